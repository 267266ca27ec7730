//! `/v1/bazel`.

use crate::support::{Terrace, body};

const ACTION: &str =
    "/v1/bazel/ac/aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";

fn sha256(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn varint(number: usize) -> Vec<u8> {
    match number {
        0..0x80 => vec![number as u8],
        _ => [vec![number as u8 | 0x80], varint(number >> 7)].concat(),
    }
}

fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2], &varint(bytes.len())[..], bytes].concat()
}

fn digest(blob: &[u8]) -> Vec<u8> {
    [field(1, sha256(blob).as_bytes()), vec![0x10], varint(blob.len())].concat()
}

/// An `OutputFile`, a `FileNode` or a `DirectoryNode`.
fn node(blob: &[u8]) -> Vec<u8> {
    [field(1, b"name"), field(2, &digest(blob))].concat()
}

fn status(server: &Terrace, method: &str, path: &str, body: &[u8]) -> u16 {
    server.request(method, path).body(body.to_vec()).send().unwrap().status().as_u16()
}

fn upload(server: &Terrace, blob: &[u8]) {
    assert_eq!(status(server, "PUT", &format!("/v1/bazel/cas/{}", sha256(blob)), blob), 201);
}

#[test]
fn an_upload_that_differs_from_its_digest_is_not_stored() {
    for servers in [vec![Terrace::standard()], Terrace::cluster::<2>("").into()] {
        for (server, size) in servers.iter().flat_map(|it| [(it, 10), (it, 5 << 20)]) {
            let blob = body(1, size);
            let path = format!("/v1/bazel/cas/{}", sha256(&blob));
            upload(server, &blob);
            for wrong in [&body(2, size)[..], &blob[1..], b""] {
                assert_eq!(status(server, "PUT", &path, wrong), 400);
            }
            assert!(server.request("GET", &path).send().unwrap().bytes().unwrap() == blob);
        }
        assert_eq!(status(&servers[0], "PUT", "/v1/bazel/cas/abc", b"x"), 400);
        assert_eq!(status(&servers[0], "PUT", ACTION, b"not a result"), 400);
    }
}

#[test]
fn a_result_is_a_miss_while_any_blob_that_it_names_is_gone() {
    let server = Terrace::standard();
    let [file, stdout, stderr, top, nested, deep] =
        [1, 2, 3, 4, 5, 6].map(|n| body(n, 300).to_vec());
    let child = field(1, &node(&nested));
    let root = [field(1, &node(&top)), field(2, &node(&child))].concat();
    let tree = [field(1, &root), field(2, &child)].concat();
    let subfolder = field(1, &node(&deep));
    let folder = field(2, &node(&subfolder));
    let result = [
        field(2, &node(&file)),
        field(2, &node(b"")),
        field(2, &[node(b"inline"), field(5, b"inline")].concat()),
        field(3, &field(3, &digest(&tree))),
        field(3, &field(5, &digest(&folder))),
        field(6, &digest(&stdout)),
        field(8, &digest(&stderr)),
    ]
    .concat();
    let blobs = [file, stdout, stderr, top, nested, deep, tree, subfolder, folder];
    blobs.iter().for_each(|blob| upload(&server, blob));
    assert_eq!(status(&server, "PUT", ACTION, &result), 201);
    for blob in &blobs {
        assert_eq!(server.request("GET", ACTION).send().unwrap().bytes().unwrap(), result);
        server.object("DELETE", &format!("bazel/cas/{}", sha256(blob)), &[]).send().unwrap();
        assert_eq!(["GET", "HEAD"].map(|method| status(&server, method, ACTION, b"")), [404, 404]);
        upload(&server, blob);
    }
}

#[test]
fn reading_a_result_keeps_its_outputs() {
    let server =
        Terrace::start("[[provider]]\ntype = 'memory'\ncapacity = '1MiB'\neviction = 'lru'");
    let [output, unread] = [1, 2].map(|n| body(n, 20_000));
    upload(&server, &output);
    upload(&server, &unread);
    assert_eq!(status(&server, "PUT", ACTION, &field(2, &node(&output))), 201);
    for n in 10..200 {
        upload(&server, &body(n, 20_000));
        assert_eq!(status(&server, "GET", ACTION, b""), 200, "after {n}");
    }
    assert_eq!(server.read(&format!("bazel/cas/{}", sha256(&unread))), None);
}
