//! A read depends on none of its copies, and a small one copies little.

use std::io::Read;

use super::web::{Reply, Web, tagged};
use super::{KIB, MIB, get, part};
use crate::support::{Terrace, body, eventually, two_tiers};

#[test]
fn a_body_that_the_spool_or_the_limit_has_no_room_for_passes_through() {
    let data = body(1, 9 * MIB);
    let whole = Reply::new(200, data.clone());
    let web = Web::start(move |request| match &*request.path {
        "/base/chunked" => whole.clone().with("transfer-encoding", "chunked"),
        _ => whole.clone(),
    });
    let tiers = two_tiers("inclusive", "8MiB", "64MiB") + &*web.section("");
    for limit in ["[limits]\nspool = '12MiB'", "[http]\nmax_object_size = '5MiB'"] {
        let server = Terrace::start(&format!("{limit}\n{tiers}"));
        for key in ["o/sized", "o/chunked"] {
            assert!(server.read(key).unwrap() == data, "{limit} {key}");
        }
        assert!(part(&server, "o/sized", 7 * MIB..7 * MIB + 9) == data[7 * MIB..][..9]);
        // With no length there is no Content-Range to send, so the range is ignored.
        assert!(get(&server, "o/chunked", &[("range", "bytes=0-9")]).bytes().unwrap() == data);
        server.admin("drain");
        assert_eq!(server.metric("terrace_tier_objects", &[]), 0.0);
        assert!(server.metric("terrace_copies_total", &[("result", "dropped")]) >= 3.0);
    }
}

#[test]
fn a_slow_reader_holds_no_spool() {
    let data = body(1, 24 * MIB);
    let object = Reply::new(200, data.clone());
    let web = Web::start(move |_| object.clone());
    let mut server =
        Terrace::start(&(two_tiers("inclusive", "256MiB", "256MiB") + &*web.section("")));
    // First from the origin, and then from the disk while it is copied to memory.
    for _ in 0..2 {
        let mut slow = get(&server, "o/a", &[]);
        server.admin("drain");
        eventually("the spool is empty", || server.metric("terrace_spool_bytes", &[]) == 0.0);
        let mut received = Vec::new();
        slow.read_to_end(&mut received).unwrap();
        assert!(received == data);
        server.stop("KILL");
        server.restart();
    }
    assert_eq!(web.take_asked().len(), 1);
}

#[test]
fn ranges_promote_an_object_only_once_they_add_up() {
    let data = body(1, 12 * MIB);
    let web = Web::serving(tagged(&data, "1"));
    let mut server =
        Terrace::start(&(two_tiers("inclusive", "256MiB", "256MiB") + &*web.section("")));
    server.put("k", data);
    server.stop("TERM");
    server.restart();
    let promoted = |reads| {
        (0..reads).for_each(|_| drop(part(&server, "k", MIB..MIB + 4 * KIB)));
        server.admin("drain");
        server.metric("terrace_copies_total", &[("reason", "promote")])
    };
    assert_eq!((promoted(30), promoted(30)), (0.0, 1.0));
}
