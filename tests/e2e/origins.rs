//! One Terrace as the origin of another.

use crate::support::{Terrace, body, header, two_tiers};

#[test]
fn a_miss_is_fetched_once_into_every_tier_and_stays_under_the_prefix() {
    let (origin, large) = (Terrace::standard(), body(1, 6 << 20));
    origin.put("images/a", large.clone());
    origin.put("secret", "v");
    let section = format!(
        "[[origin]]\nkey_prefix = 'img/'\nurl = '{}'\nttl = '1h'",
        origin.url("/v1/objects/images/")
    );
    let server = Terrace::start(&(two_tiers("inclusive", "64MiB", "64MiB") + section.as_str()));
    assert!(server.get("img/a") == Some(("origin".into(), large.clone())));
    server.admin("drain");
    for tier in ["ram", "disk"] {
        let response =
            server.object("GET", "img/a", &[("x-terrace-providers", tier)]).send().unwrap();
        assert!(
            header(&response, "x-terrace-tier") == Some(tier)
                && header(&response, "x-terrace-ttl").is_some()
        );
        assert!(response.bytes().unwrap() == large);
    }
    assert_eq!((server.read("img/..%2Fsecret"), server.read("img/absent")), (None, None));
    assert_eq!(origin.metric("terrace_reads_total", &[]), 2.0);
}
