//! Where one request or reply on a connection ends, and the next begins.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::{PATIENCE, Raw, Terrace};

const DISK: &str = "[[provider]]\ntype = 'disk'\ncapacity = '256MiB'\n";
const DELETE: &str = "DELETE /v1/objects/kept HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// All that the server sends for `requests`, after which the client closes its own side.
fn exchange(server: &Terrace, requests: &str) -> String {
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(requests.as_bytes()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).unwrap();
    replies
}

fn statuses(replies: &str) -> Vec<&str> {
    replies.split("HTTP/1.1 ").skip(1).map(|reply| &reply[..3]).collect()
}

#[test]
fn a_pipelined_head_does_not_take_the_body_of_a_get_that_is_still_waiting() {
    let server = Terrace::start(DISK);
    // A body of this size is read by another thread, so both requests are parsed before it comes.
    let body = "x".repeat(200_000);
    server.put("k", body.clone());
    let request = |method| format!("{method} /v1/objects/k HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let replies = exchange(&server, &["GET", "HEAD", "GET", "HEAD"].map(request).concat());
    let replies = replies.split("HTTP/1.1 200").skip(1);
    let lengths: Vec<_> = replies.map(|it| it.split_once("\r\n\r\n").unwrap().1.len()).collect();
    assert_eq!(lengths, [body.len(), 0, body.len(), 0]);
}

#[test]
fn a_late_head_gets_its_408_after_the_body_that_is_being_sent() {
    let server = Terrace::start(&format!("limits.header_timeout = 1\n{DISK}"));
    let body = "x".repeat(24 << 20);
    server.put("large", body.clone());
    let mut raw = Raw::connect(&server);
    raw.write("GET /v1/objects/large HTTP/1.1\r\nHost: localhost\r\n\r\nGET /heal");
    // A later connection's timeout shows that as much time has passed.
    assert_eq!(Raw::connect(&server).response().0, 408);
    assert!(raw.response() == (200, body));
    assert_eq!(raw.response().0, 408);
}

#[test]
fn a_body_is_never_taken_for_a_request() {
    let server = Terrace::standard();
    server.put("kept", "v");
    let sized = format!("Content-Length: {}\r\n\r\n{DELETE}", DELETE.len());
    let chunked = "Transfer-Encoding: chunked\r\n\r\n";
    let size = DELETE.len();
    for (start, rest, expected) in [
        ("GET /v1/objects/kept", sized.clone(), &["200", "200"][..]),
        ("POST /healthz", format!("{chunked}{size:x}\r\n{DELETE}\r\n0\r\n\r\n"), &["405", "200"]),
        ("PUT /v1/objects/%zz", format!("Expect: 100-continue\r\n{sized}"), &["400", "200"]),
        ("PUT /v1/objects/new", format!("{chunked}1\r\nab\r\n{DELETE}"), &["400"]),
        ("PUT /v1/objects/new", format!("{chunked}zz\r\n{DELETE}"), &["400"]),
        (
            "PUT /v1/objects/new",
            format!("Content-Length: 5\r\n{chunked}0\r\n\r\n{DELETE}"),
            &["400"],
        ),
        ("PUT /v1/objects/new", format!("Content-Length: 999\r\n\r\n{DELETE}"), &["400"]),
        ("GET /v1/objects/kept", format!("Connection: close\r\n\r\n{DELETE}"), &["200"]),
    ] {
        let next = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
        let requests = format!("{start} HTTP/1.1\r\nHost: localhost\r\n{rest}{next}");
        assert_eq!(statuses(&exchange(&server, &requests)), expected, "{requests}");
        assert!(server.read("kept").is_some() && server.read("new").is_none(), "{requests}");
    }
}

#[test]
fn requests_that_arrive_a_byte_at_a_time_or_all_at_once_are_served_in_order() {
    let server = Terrace::standard();
    let round = |n| {
        format!(
            "PUT /v1/objects/k HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n\
             1\r\nv\r\n4\r\n{n:04}\r\n0\r\n\r\nGET /v1/objects/k HTTP/1.1\r\nHost: localhost\r\n\r\n"
        )
    };
    let mut raw = Raw::connect(&server);
    round(0).bytes().for_each(|byte| raw.write([byte]));
    raw.write((1..300).map(round).collect::<String>());
    for n in 0..300 {
        assert_eq!((raw.response().0, raw.response()), (201, (200, format!("v{n:04}"))));
    }
}

#[test]
fn http_1_0_keeps_its_connection_only_if_it_asks() {
    let server = Terrace::standard();
    for (header, count) in [("", 1), ("Connection: keep-alive\r\n", 2)] {
        let replies =
            exchange(&server, &format!("GET /healthz HTTP/1.0\r\n{header}\r\n").repeat(2));
        assert_eq!(replies.matches("HTTP/1.0 200").count(), count, "{replies}");
    }
}

#[test]
fn a_reply_says_so_if_its_connection_ends_with_it() {
    let offer = "Host: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n";
    let reply = exchange(&Terrace::standard(), &format!("GET /healthz HTTP/1.1\r\n{offer}\r\n"));
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("connection: close"), "{reply}");
}

#[test]
fn bytes_that_follow_the_last_request_do_not_cut_its_reply_short() {
    let server = Terrace::start(DISK);
    let body = "x".repeat(24 << 20);
    server.put("large", body.clone());
    let mut socket = TcpStream::connect(&server.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(b"GET /v1/objects/large HTTP/1.0\r\n\r\n").unwrap();
    socket.read_exact(&mut [0; 12]).unwrap();
    socket.write_all(b"\r\n").unwrap();
    let mut rest = String::new();
    socket.read_to_string(&mut rest).unwrap();
    assert!(rest.ends_with(&body));
}
