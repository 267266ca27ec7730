//! The HTTP front end, set up by an ini file.

use std::fs;

use reqwest::blocking::RequestBuilder;

use super::{Shardcached, free_address};
use crate::support::{Raw, Terrace, client, eventually, header};

const INI: &str = "\
; Saved on Windows\r\n[http]\r\nbasepath = data\r\nbaseadminpath: admin ; pages\r\nacl_default = deny\r\n\
[acl]\r\n.* = allow:*:127.0.0.0/8\r\n^locked = deny:PUT:*\r\n  deny:DELETE:127.0.0.1\r\n\
^hidden = deny:get:127.0.0.1/32\r\n^far = deny:*:10.0.0.0/8\r\n[mime-types]\r\ntar.gz = application/x-tgz\r\n";

fn start() -> (Shardcached, impl Fn(&str, &str) -> RequestBuilder) {
    let (dir, address, client) = (tempfile::tempdir().unwrap(), free_address(), client());
    fs::write(dir.path().join("shardcached.ini"), INI).unwrap();
    let server = Shardcached::alone_in(dir, &format!("-c shardcached.ini -l {address}"));
    (server, move |method: &str, path: &str| {
        client.request(method.parse().unwrap(), format!("http://{address}{path}"))
    })
}

fn outcome(request: RequestBuilder) -> (u16, String) {
    let response = request.send().unwrap();
    (response.status().as_u16(), response.text().unwrap())
}

#[test]
fn keys_are_served_under_the_base_path_as_the_acl_allows() {
    let (server, request) = start();
    for (method, path, body, status, text) in [
        ("PUT", "/data//a%20b.tar.gz?x", "value", 200, ""),
        ("GET", "/data/a b.tar.gz", "", 200, "value"),
        ("GET", "/a b.tar.gz", "", 404, "Not Found"),
        ("GET", "/data/", "", 404, "Not Found"),
        ("PUT", "/data/empty", "", 400, "Bad Request"),
        ("POST", "/data/k", "", 405, "Not Allowed"),
        ("PUT", "/data/LOCKED", "v", 403, "Forbidden"),
        ("DELETE", "/data/locked", "", 403, "Forbidden"),
        ("GET", "/data/locked", "", 404, "Not Found"),
        ("HEAD", "/data/hidden", "", 403, ""),
        ("PUT", "/data/far", "v", 200, ""),
        ("DELETE", "/data/far", "", 200, ""),
        ("DELETE", "/data/far", "", 200, ""),
        ("HEAD", "/data/far", "", 404, ""),
    ] {
        assert_eq!(
            outcome(request(method, path).body(body)),
            (status, text.into()),
            "{method} {path}"
        );
    }
    assert_eq!(server.client("").get("a b.tar.gz"), "value");

    let path = "/data/a b.tar.gz";
    let response = request("GET", path).header("range", "bytes=0-0").send().unwrap();
    let headers =
        ["server", "connection", "content-type", "content-length"].map(|it| header(&response, it));
    assert_eq!(headers, ["shardcached", "close", "application/x-tgz", "5"].map(Some));
    let head = request("HEAD", path).send().unwrap();
    let (modified, long_ago) =
        (header(&head, "last-modified").unwrap(), "Thu, 01 Jan 2015 00:00:00 GMT");
    for (name, date, status) in [
        ("if-modified-since", modified, 304),
        ("if-modified-since", long_ago, 200),
        ("if-unmodified-since", long_ago, 412),
    ] {
        assert_eq!(outcome(request("HEAD", path).header(name, date)).0, status);
    }
    let log = || fs::read_to_string(server.dir.path().join("shardcached_access.log")).unwrap();
    eventually("requests are logged", || log().contains("\"PUT /data/LOCKED HTTP/1.1\" 403"));
}

#[test]
fn the_admin_pages_show_keys_as_text() {
    let (server, request) = start();
    server.client("").set("<b>&\r\n", "four");
    let page = |path| outcome(request("GET", path)).1;
    assert_eq!(page("/admin/__health__?nohtml=1"), "OK");
    assert_eq!(page("/admin/__health__"), "<html><body>OK</body></html>");
    assert_eq!(page("/admin/__index__?nohtml=1"), "&lt;b&gt;&amp;\\x0d\\x0a;4\r\n");
    assert!(page("/admin/__index__").contains("<td>&lt;b&gt;&amp;\\x0d\\x0a</td><td>(4)</td>"));
    let start = format!(
        "active_http_requests;1\r\nnum_nodes;1\r\nnode::peer1;{}\r\ngets;0\r\nsets;1\r\n",
        server.address
    );
    assert!(page("/admin/__stats__?nohtml=1").starts_with(&start));
    assert!(page("/admin/__stats__").starts_with("<html><body><h1>peer1</h1><table>"));
    let statuses =
        [("DELETE", "/admin/__index__"), ("GET", "/admin/k"), ("GET", "/data/__stats__")];
    assert_eq!(statuses.map(|(method, path)| outcome(request(method, path)).0), [403, 404, 404]);
}

#[test]
fn a_stalled_upload_is_let_go() {
    let address = free_address();
    let config = format!(
        "limits.stall_timeout = 1\n[shardcache]\nlisten = '127.0.0.1:0'\nhttp_listen = '{address}'"
    );
    let (server, mut upload) = (Terrace::start(&config), Raw::connect_to(&address));
    upload.write("PUT /k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\nhalf");
    assert_eq!((upload.response().0, server.read("k")), (400, None));
}
