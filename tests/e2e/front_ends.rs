//! One server with every front end, and the one access check behind them all.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::stores::free_port;
use crate::support::{PATIENCE, Terrace};

const TOKEN: &str = "a-token-for-the-tests";
const KEYS: [&str; 2] = ["k", "turbo/t/k"];

struct Doors {
    server: Terrace,
    sections: String,
    /// The ports of memcached, Shardcache's binary protocol and Shardcache's HTTP.
    ports: [u16; 3],
}

fn exchange(address: &str, request: &[u8]) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(request).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let _ = socket.read_to_end(&mut reply);
    String::from_utf8_lossy(&reply).into_owned()
}

impl Doors {
    fn start() -> Self {
        let ports @ [memcached, binary, http] = [(); 3].map(|()| free_port());
        let sections = format!(
            "[cacheorbust]\nport = {memcached}\n\
             [shardcache]\nlisten = '127.0.0.1:{binary}'\nhttp_listen = '127.0.0.1:{http}'\n"
        );
        let server = Terrace::start(&sections);
        KEYS.iter().for_each(|key| server.put(key, "the body"));
        Self { server, sections, ports }
    }

    fn configure(&self, access: &str) {
        fs::write(self.server.path("terrace.toml"), format!("{}{access}", self.sections)).unwrap();
        let reload = self.server.request("POST", "/v1/admin/reload").bearer_auth(TOKEN).send();
        assert_eq!(reload.unwrap().status(), 200);
    }

    fn port(&self, which: usize) -> String {
        format!("127.0.0.1:{}", self.ports[which])
    }

    fn http(address: &str, line: &str, headers: &str) -> String {
        let request = format!(
            "{line} HTTP/1.1\r\n{headers}X-Till-Lifespan: 9999\r\nContent-Length: 1\r\n\r\nx"
        );
        exchange(address, request.as_bytes())
    }

    /// Whether each way of reading gives the object away, with no token.
    fn reads(&self) -> Vec<bool> {
        let get = |address: &str, path| {
            exchange(address, format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())
        };
        let paths = [
            "/v1/objects/k",
            "/api/v1/object/k",
            "/api/v1/k",
            "/api/v1/peer/aw",
            "/v8/artifacts/k?slug=t",
        ];
        let others = [
            get(&self.port(2), "/k"),
            exchange(&self.port(0), b"get k\r\n"),
            exchange(&self.port(1), b"shc\x01\x01\x00\x01k\x00\x00\x00"),
        ];
        let replies = paths.map(|path| get(&self.server.address, path)).into_iter().chain(others);
        replies.map(|reply| reply.contains("the body")).collect()
    }

    /// Each HTTP request that changes something must get `status`.
    fn assert_changes_get(&self, headers: &str, status: &str) {
        for line in [
            "PUT /v1/objects/k",
            "POST /api/v1/object/k",
            "PUT /api/v1/object/k",
            "GET /api/v1/object/k",
            "DELETE /api/v1/peer/aw",
            "POST /api/v1/server/0b8e7b2c-2f0e-4c57-9c3e-0d6f6d1a2b3c",
            "PUT /v8/artifacts/k?slug=t",
            "POST /v1/admin/migration/abort",
        ] {
            let reply = Self::http(&self.server.address, line, headers);
            assert!(reply[9..].starts_with(status), "{line} {headers}: {reply}");
        }
        for line in ["PUT /k", "DELETE /k"] {
            assert!(Self::http(&self.port(2), line, headers)[9..].starts_with("403"), "{line}");
        }
    }
}

#[test]
fn tokens_rules_and_the_browser_guard_hold_at_every_door() {
    let doors = Doors::start();
    assert_eq!(doors.reads(), [true; 8]);
    doors.assert_changes_get("Host: localhost\r\nOrigin: https://other.example\r\n", "403");
    doors.assert_changes_get("Host: other.example\r\nOrigin: http://other.example\r\n", "403");

    let token = format!("[[access.token]]\nsecret = '{TOKEN}'\nallow = ['read', 'admin']\n");
    doors.configure(&token);
    assert_eq!(doors.reads(), [false; 8]);
    doors.assert_changes_get("Host: localhost\r\n", "401");

    doors.configure(&format!("[access]\ntokenless = ['cacheorbust', 'shardcache']\n{token}"));
    assert_eq!(doors.reads(), [false, false, false, false, false, true, true, true]);
    let invited =
        Doors::http(&doors.port(2), "PUT /new", "Host: localhost\r\nExpect: 100-continue\r\n");
    assert!(invited.contains(" 200 "), "{invited}");

    doors.configure("[[access.rule]]\naction = 'deny'\ncidr = '127.0.0.0/8'\n");
    assert_eq!(doors.reads(), [false; 8]);
    doors.assert_changes_get("Host: localhost\r\n", "403");
}
