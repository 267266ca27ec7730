//! Jumps of the wall clock.

use std::time::UNIX_EPOCH;

use super::{FILES, set, store, with_failpoints};
use crate::support::{Terrace, eventually, header};

const YEAR: i64 = 365 * 24 * 3600;

fn put(server: &Terrace, key: &str, body: &'static str, ttl: &str) {
    let reply = server.object("PUT", key, &[("x-terrace-ttl", ttl)]).body(body).send().unwrap();
    assert_eq!(reply.status(), 201);
}

#[test]
fn no_jump_revives_an_object_or_reorders_writes() {
    let mut server = with_failpoints(&(store("8MiB") + FILES));
    put(&server, "hour", "v", "1h");
    put(&server, "kept", "first", "never");
    set(&server, "clock", 7200);
    eventually("the jump expires it", || server.read("hour").is_none());
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    // Back to now, to 1970, and far ahead and back.
    for (offset, signal) in [(0, "TERM"), (-now, "KILL"), (200 * YEAR, "TERM"), (-YEAR, "KILL")] {
        set(&server, "clock", offset);
        assert_eq!(server.read("hour"), None, "{offset}");
        server.stop(signal);
        server.restart();
        assert_eq!(server.read("hour"), None, "{offset}");
        server.put("kept", offset.to_string());
        for tier in ["disk", "far"] {
            let reply = server.object("GET", "kept", &[("x-terrace-providers", tier)]).send();
            assert_eq!(reply.unwrap().text().unwrap(), offset.to_string());
        }
        put(&server, "new", "v", "1h");
        let reply = server.object("GET", "new", &[]).send().unwrap();
        let left: u64 = header(&reply, "x-terrace-ttl").unwrap().parse().unwrap();
        assert!((3500..=3600).contains(&left), "{offset}: {left}");
    }
    put(&server, "brief", "v", "50ms");
    eventually("time still passes", || server.read("brief").is_none());
    assert!(!server.log().contains("panicked"));
}
