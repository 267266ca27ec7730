//! Large bodies that the kernel sends straight from files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use crate::support::{Raw, Terrace, eventually};

const DISK: &str = "[[provider]]\ntype = 'disk'\ncapacity = '256MiB'";

/// Text in which no long stretch repeats.
fn text(size: usize) -> String {
    let mut text: String = (0..size.div_ceil(8)).map(|n| format!("{n:07x},")).collect();
    text.truncate(size);
    text
}

fn sent_unread(server: &Terrace) -> f64 {
    server.metric("terrace_http_sendfile_bytes_total", &[])
}

/// A server with `body` on disk as "large", in a file that is old enough to be sent unread.
fn stored(body: &str) -> (Terrace, File) {
    let server = Terrace::start(DISK);
    server.put("large", body.to_owned());
    let paths =
        fs::read_dir(server.path("terrace-data/disk")).unwrap().map(|it| it.unwrap().path());
    let path = paths.into_iter().find(|path| path.extension().is_some_and(|it| it == "body"));
    let file = File::options().write(true).open(path.unwrap()).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    eventually("it is sent unread", || {
        assert!(server.read("large").unwrap() == body);
        sent_unread(&server) > 0.0
    });
    (server, file)
}

#[test]
fn pipelined_bodies_and_ranges_of_every_length_are_exact() {
    let body = text((3 << 20) + 17);
    let (server, _) = stored(&body);
    server.put("small", "small");
    let before = sent_unread(&server);
    let mut raw = Raw::connect(&server);
    let lengths = [1, 32_767, 32_768, 1 << 20, (1 << 20) + 32_767, (1 << 20) + 32_768, 3 << 20];
    for length in lengths {
        raw.head("GET", "large", &format!("Range: bytes=17-{}\r\n", 16 + length));
        raw.head("GET", "small", "");
    }
    for length in lengths {
        let (status, part) = raw.response();
        assert!(status == 206 && part == body[17..17 + length], "{length}");
        assert_eq!(raw.response(), (200, "small".into()));
    }
    assert!(sent_unread(&server) > before);
}

#[test]
fn damage_after_a_check_breaks_the_transfer() {
    let changes: [fn(&File); 2] =
        [|file| file.write_all_at(b"!", 700_000).unwrap(), |file| file.set_len(700_000).unwrap()];
    for change in changes {
        let (server, file) = stored(&text(1 << 20));
        change(&file);
        let reply = server.object("GET", "large", &[]).send();
        assert!(reply.and_then(|reply| reply.error_for_status()?.bytes()).is_err());
        assert_eq!(server.read("large"), None);
        assert_eq!(server.metric("terrace_tier_corrupt_total", &[]), 1.0);
    }
}

#[test]
fn a_file_that_is_cut_short_under_a_slow_reader_ends_only_that_transfer() {
    let size = 16 << 20;
    let (server, file) = stored(&text(size));
    let before = sent_unread(&server);
    let mut raw = Raw::connect(&server);
    raw.head("GET", "large", "");
    eventually("the transfer has begun", || sent_unread(&server) > before);
    file.set_len(0).unwrap();
    assert!(raw.bytes_until_closed() < size);
    server.put("other", "v");
    assert_eq!(server.read("other").unwrap(), "v");
}

#[test]
fn a_hot_body_in_memory_is_sent_from_a_copy_until_it_is_replaced() {
    let server = Terrace::start("[[provider]]\ntype = 'memory'");
    for body in [text(100_000), text(100_000).replace(',', ";")] {
        server.put("hot", body.clone());
        let before = sent_unread(&server);
        eventually("it is sent unread", || {
            assert!((0..20).all(|_| server.read("hot").unwrap() == body));
            sent_unread(&server) > before
        });
    }
}
