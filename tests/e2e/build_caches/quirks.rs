//! What clients rely on and seldom exercise, sent as their sources send it.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE, Engine as _};

use super::{WRITER, tokens};
use crate::support::{Raw, Terrace, header};

#[test]
fn webdav_finds_every_folder_and_only_stored_objects() {
    let server = Terrace::standard();
    server.put("a&b/c", "12345");
    let propfind = |key, depth| {
        let reply = server.object("PROPFIND", key, &[("depth", depth)]).body("<allprop/>");
        let reply = reply.send().unwrap();
        (reply.status().as_u16(), reply.text().unwrap())
    };
    for folder in ["", "never/used/"] {
        let (status, xml) = propfind(folder, "0");
        assert!(status == 207 && xml.contains("<collection/>") && xml.contains(" GMT<"), "{xml}");
    }
    let (_, xml) = propfind("a&b/c", "0");
    assert!(xml.contains("/a&amp;b/c<") && xml.contains("<getcontentlength>5<"), "{xml}");
    assert_eq!((propfind("absent", "0").0, propfind("a/", "1").0), (404, 400));
    assert_eq!(server.object("MKCOL", "new/", &[]).send().unwrap().status(), 201);
    assert_eq!(server.json("/v1/stats")["writes"], 1);
}

#[test]
fn bazel_may_rewrite_a_key_and_store_an_empty_blob() {
    let server = Terrace::standard();
    let mut connection = Raw::connect(&server);
    for body in ["result", "result", ""] {
        assert_eq!(connection.call("PUT", "bazel/cas/0", "", body).0, 201);
        assert_eq!(connection.call("GET", "bazel/cas/0", "", ""), (200, body.to_owned()));
    }
}

#[test]
fn bazel_may_write_its_password_in_the_url_safe_alphabet() {
    let server = Terrace::start(&tokens("bazel/"));
    let encoded = [BASE64_STANDARD, BASE64_URL_SAFE].map(|to| to.encode(format!("?>?:{WRITER}")));
    assert_ne!(encoded[0], encoded[1]);
    for credential in encoded {
        let put = server.object("PUT", "bazel/ac/0", &[]);
        let put = put.header("authorization", format!("Basic {credential}"));
        assert_eq!(put.send().unwrap().status(), 201);
    }
}

#[test]
fn nix_gets_its_encoding_back_and_can_resume() {
    let server = Terrace::standard();
    let put = server.object("PUT", "nix/a.narinfo", &[("content-encoding", "br")]);
    assert_eq!(put.body("not brotli").send().unwrap().status(), 201);
    let reply = server.object("GET", "nix/a.narinfo", &[("range", "bytes=4-")]).send().unwrap();
    assert_eq!(header(&reply, "content-encoding"), Some("br"));
    assert_eq!(header(&reply, "accept-ranges"), Some("bytes"));
    assert_eq!(reply.text().unwrap(), "brotli");
}
