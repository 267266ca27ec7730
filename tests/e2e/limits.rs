//! Clients that ask for too much, or take too long.

use std::time::Instant;

use crate::support::{PATIENCE, Raw, Terrace, body, eventually, header, two_tiers};

const CROWD: usize = 1000;
/// The cap on the server's heap and stacks, in KiB. Passing it aborts the server.
const MEMORY_CAP: &str = "ulimit -d 524288";

fn dropped(server: &Terrace, reason: &str) -> f64 {
    server.metric("terrace_http_connections_dropped_total", &[("reason", reason)])
}

fn capped(ram: &str) -> Terrace {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let limit = rustix::process::Rlimit { current: limit.maximum, ..limit };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    let config = format!("http.workers = 2\n{}", two_tiers("inclusive", ram, "4GiB"));
    let commands = format!("{MEMORY_CAP}\nexport TOKIO_WORKER_THREADS=2");
    Terrace::start_after(&commands, tempfile::tempdir().unwrap(), &config)
}

fn assert_serving(server: &Terrace) {
    for size in [100, 5_000_000] {
        server.put("other", body(1, size));
        assert!(server.read("other") == Some(body(1, size)));
    }
    println!("peak memory: {} MiB", server.memory("VmHWM") >> 20);
}

#[test]
fn stored_pages_are_sandboxed_whoever_serves_them() {
    let server = Terrace::standard();
    for kind in ["text/html", "image/svg+xml", ""] {
        server.object("PUT", "k", &[("content-type", kind)]).body("<script>").send().unwrap();
        for headers in [&[][..], &[("range", "bytes=0-")]] {
            let reply = server.object("GET", "k", headers).send().unwrap();
            assert_eq!(header(&reply, "content-security-policy"), Some("sandbox"));
            assert_eq!(header(&reply, "x-content-type-options"), Some("nosniff"));
        }
    }
}

#[test]
fn an_upload_that_is_sure_to_be_refused_is_not_invited() {
    let server = Terrace::start("[[access.rule]]\naction = 'deny'\nkey_prefix = 'release/'");
    let (expect, terabyte) = ("Expect: 100-continue\r\n", "Content-Length: 1000000000000\r\n");
    for (key, headers, status) in [
        ("k", format!("{expect}{terabyte}"), 413),
        ("k", terabyte.to_owned(), 413),
        ("release/1", format!("{expect}Content-Length: 1\r\n"), 403),
        ("k", format!("{expect}Content-Length: 1\r\n"), 100),
    ] {
        let mut raw = Raw::connect(&server);
        raw.head("PUT", key, &headers);
        assert_eq!(raw.response().0, status, "{key} {headers}");
    }
    assert_serving(&server);
}

#[test]
fn a_head_past_its_limits_is_refused() {
    let server = Terrace::standard();
    server.put("k", "0123456789");
    let lines = |count| (0..count).map(|n| format!("X-{n}: v\r\n")).collect::<String>();
    let long = |bytes| format!("Cookie: {}\r\n", "c".repeat(bytes));
    let ranges = format!("Range: bytes={}0-0\r\n", "0-0,".repeat(5000));
    for (headers, status) in [
        (lines(95), 200),
        (lines(96), 431),
        (long(100_000), 200),
        (ranges, 200),
        (format!("{}: v\r\n", "n".repeat(65_535)), 200),
        (format!("{}: v\r\n", "n".repeat(65_536)), 431),
    ] {
        let mut raw = Raw::connect(&server);
        raw.head("GET", "k", &headers);
        assert_eq!(raw.response().0, status, "{}", headers.len());
    }
    let mut raw = Raw::connect(&server);
    raw.write(format!("GET /healthz HTTP/1.1\r\nCookie: {}", "c".repeat(128 << 10)));
    assert_eq!(raw.response().0, 431);
}

#[test]
fn a_connection_over_the_limit_is_told_so_until_one_closes() {
    let server = Terrace::start("limits.connections = 3");
    let served = || {
        let mut raw = Raw::connect(&server);
        (raw.call("GET", "k", "", ""), raw)
    };
    let mut held: Vec<_> = (0..3).map(|_| served()).collect();
    assert!(held.iter().all(|((status, _), _)| *status == 404));
    let (status, problem) = served().0;
    assert!(status == 503 && problem.contains("`connections`"), "{problem}");
    held.clear();
    eventually("there is room", || served().0.0 == 404);
    assert!(dropped(&server, "limit") >= 1.0);
}

#[test]
fn idle_and_stalled_clients_are_let_go() {
    let limits = "[limits]\nidle_timeout = 2\nheader_timeout = 2\nstall_timeout = 2\n";
    let server = Terrace::start(&(two_tiers("inclusive", "8MiB", "256MiB") + limits));
    server.put("large", body(1, 32 << 20));
    let [mut idle, mut head, mut upload, mut download] = [(); 4].map(|()| Raw::connect(&server));
    assert_eq!(idle.call("GET", "k", "", "").0, 404);
    head.write("GET /healthz HTTP/1.1\r\nHost: loc");
    upload.head("PUT", "k", "Content-Length: 10\r\n");
    download.head("GET", "large", "");
    assert_eq!(idle.bytes_until_closed(), 0);
    assert_eq!(head.response().0, 408);
    let (status, problem) = upload.response();
    assert!(status == 400 && problem.contains("nothing arrived"), "{problem}");
    eventually("the download is cut", || dropped(&server, "stall") == 1.0);
    assert!(download.bytes_until_closed() < 32 << 20);
}

#[test]
fn a_thousand_slow_uploads_fit_under_a_memory_cap() {
    let (server, part) = (capped("32MiB"), body(1, 900_000));
    let upload = |n: usize| {
        let mut raw = Raw::connect(&server);
        let size = if n.is_multiple_of(2) { 1_000_000 } else { 1_000_000_000 };
        raw.head("PUT", &n.to_string(), &format!("Content-Length: {size}\r\n"));
        raw.write(&part);
        raw
    };
    let mut crowd: Vec<_> = (0..CROWD).map(upload).collect();
    assert_serving(&server);
    assert!(server.descriptors() > CROWD);
    crowd[998].write(&part[..100_000]);
    assert_eq!(crowd[998].response().0, 201);
    drop(crowd);
    let spool = server.path("terrace-data/spool");
    eventually("the spool is empty", || spool.read_dir().unwrap().count() == 0);
}

#[test]
fn a_stalled_range_counts_as_the_whole_object_that_it_holds() {
    let config = "limits.stall_timeout = '1h'\n\
                  [[provider]]\ntype = 'memory'\ncapacity = '70MiB'\nmax_object_size = '64MiB'";
    let (server, whole) = (Terrace::start(config), body(1, 60 << 20));
    let _stalled = [(); 3].map(|()| {
        server.put("k", whole.clone());
        let mut raw = Raw::connect(&server);
        raw.head("GET", "k", "Range: bytes=1-16000000\r\n");
        raw
    });
    eventually("a download is cut to free memory", || dropped(&server, "stall") > 0.0);
}

/// Each download is of a new version, so that it holds memory which no tier accounts for.
#[test]
fn a_thousand_stalled_downloads_fit_under_a_memory_cap() {
    let (server, started) = (capped("64MiB"), Instant::now());
    let (in_memory, on_disk) = (body(1, 7 << 20), body(2, 16 << 20));
    server.put("disk", on_disk);
    let mut crowd = Vec::new();
    for n in 0..CROWD {
        if n % 25 == 0 {
            let volatile = server.object("PUT", "ram", &[("x-terrace-volatile", "1")]);
            assert_eq!(volatile.body(in_memory.clone()).send().unwrap().status(), 201);
        }
        let mut raw = Raw::connect(&server);
        raw.head("GET", if n % 2 == 0 { "disk" } else { "ram" }, "");
        crowd.push(raw);
    }
    assert_serving(&server);
    eventually("downloads are cut to free memory", || dropped(&server, "stall") > 0.0);
    assert!(started.elapsed() < PATIENCE, "that was only the usual timeout");
}
