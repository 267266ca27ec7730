//! Debian's ccache, with Terrace as its remote storage.

use std::fs;
use std::process::Command;

use crate::support::Terrace;

const FILES: usize = 8;

fn ccache(server: &Terrace, arguments: &[&str]) -> String {
    let output = Command::new("ccache")
        .args(arguments)
        .current_dir(server.path("project"))
        .env("CCACHE_DIR", server.path("local-cache"))
        .env("CCACHE_REMOTE_STORAGE", server.url("/v1/objects/ccache|connect-timeout=10000"))
        .output()
        .expect("ccache is not installed; run tests/run");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Compiles every file, and gives the object files and the number of remote hits.
fn build(server: &Terrace) -> (Vec<Vec<u8>>, usize) {
    ccache(server, &["--zero-stats"]);
    let compile = |n| {
        ccache(server, &["cc", "-c", &format!("{n}.c"), "-o", &format!("{n}.o")]);
        let path = server.path(&format!("project/{n}.o"));
        let object = fs::read(&path).unwrap();
        fs::remove_file(path).unwrap();
        object
    };
    let objects = (0..FILES).map(compile).collect();
    let stats = ccache(server, &["--print-stats"]);
    let count = |name: &str| -> usize {
        stats
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix('\t'))
            .unwrap()
            .parse()
            .unwrap()
    };
    assert_eq!(count("remote_storage_error") + count("remote_storage_timeout"), 0, "{stats}");
    assert_eq!(count("cache_miss") + count("remote_storage_hit"), FILES, "{stats}");
    (objects, count("remote_storage_hit"))
}

#[test]
#[ignore = "needs ccache; run tests/run"]
fn a_cleared_ccache_gets_every_file_back_after_kill_9() {
    let mut server = Terrace::start("");
    fs::create_dir(server.path("project")).unwrap();
    for n in 0..FILES {
        fs::write(
            server.path(&format!("project/{n}.c")),
            format!("int f(int x) {{ return x * {n}; }}\n"),
        )
        .unwrap();
    }
    let (compiled, hits) = build(&server);
    assert_eq!(hits, 0);

    fs::remove_dir_all(server.path("local-cache")).unwrap();
    server.stop("KILL");
    server.restart();
    assert!(build(&server) == (compiled, FILES));
}
