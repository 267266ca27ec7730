//! Changing the config of a running server.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use crate::support::{PATIENCE, Terrace, body, eventually, two_tiers};

fn config(policy: &str) -> String {
    two_tiers(policy, "256KiB", "1GiB")
}

fn policy(server: &Terrace) -> String {
    server.json("/v1/explain/k")["policy"].as_str().unwrap().into()
}

#[test]
fn saving_a_new_policy_under_load_fails_no_request_and_loses_no_object() {
    let (server, done, started) =
        (Terrace::start(&config("cascade")), AtomicBool::new(false), Instant::now());
    let client = |id: u64| {
        let (key, mut written) = (move |n| format!("{id}/{n}"), 0);
        while !done.load(SeqCst) && started.elapsed() < PATIENCE {
            server.put(&key(written), body(written, 4000));
            assert_eq!(server.read(&key(written / 2)), Some(body(written / 2, 4000)));
            written += 1;
        }
        (0..written).for_each(|n| assert_eq!(server.read(&key(n)), Some(body(n, 4000))));
        assert!(written > 0);
    };
    std::thread::scope(|threads| {
        for id in 0..3 {
            threads.spawn(move || client(id));
        }
        for (round, name) in
            ["inclusive", "frequency", "cascade", "inclusive"].into_iter().enumerate()
        {
            if round % 2 == 0 {
                fs::write(server.path("terrace.toml"), config(name)).unwrap();
            } else {
                fs::write(server.path("new.toml"), config(name)).unwrap();
                fs::rename(server.path("new.toml"), server.path("terrace.toml")).unwrap();
            }
            eventually("the policy changes", || policy(&server) == name);
        }
        done.store(true, SeqCst);
    });
}

#[test]
fn a_bad_file_keeps_the_old_config_and_a_fixed_setting_asks_for_a_restart() {
    let server = Terrace::start(&config("cascade"));
    let reload = |text: String| {
        fs::write(server.path("terrace.toml"), text).unwrap();
        let response = server.request("POST", "/v1/admin/reload").send().unwrap();
        (response.status(), response.text().unwrap())
    };
    let (status, problem) = reload(config("cascde"));
    assert!(
        status == 400 && problem.contains("line 2") && problem.contains("cascade"),
        "{problem}"
    );
    assert_eq!(
        (&*policy(&server), server.metric("terrace_config_last_reload_successful", &[])),
        ("cascade", 0.0)
    );

    let rule = "[[oracle.rule]]\nkey_prefix = 'video/'\nverdicts = { ram = 'no_sale' }";
    let (status, notices) = reload(config("rules") + "[limits]\nqueue = 1000000\n" + rule);
    assert!(status == 200 && notices.contains("restart"), "{notices}");
    assert_eq!(server.json("/v1/explain/video/a")["tiers"][0]["verdict"], "NO_SALE");
    server.put("video/a", "v");
    assert_eq!(server.get("video/a").unwrap().0, "disk");
}

#[test]
fn sighup_reloads() {
    let server = Terrace::standard();
    server.signal("HUP");
    eventually("it has reloaded", || {
        server.metric("terrace_config_reloads_total", &[("result", "ok")]) > 0.0
    });
}
