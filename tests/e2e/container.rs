//! Flags and variables in place of a config, memory limits, a read-only root, and the image.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::programs::{checkout, succeed};
use crate::support::stores::{Daemon, free_port};
use crate::support::{BINARY, Terrace, body, client, signal};

const MEMORY: &str = "[[provider]]\ntype = 'memory'\n";

/// What `terrace check` prints with `words`, which are variables and flags, with spaces closed up.
fn check(dir: &Path, words: &str) -> Result<String, String> {
    let (variables, flags): (Vec<_>, Vec<_>) =
        words.split_whitespace().partition(|word| word.starts_with("TERRACE_"));
    let mut command = Command::new(BINARY);
    command.envs(variables.iter().filter_map(|variable| variable.split_once('=')));
    let output = command.arg("check").args(flags).current_dir(dir).output().unwrap();
    let text =
        |bytes| String::from_utf8_lossy(bytes).split_whitespace().collect::<Vec<_>>().join(" ");
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Starts a server in a mount namespace of its own, after `script` has run there.
fn start_after_mounts(script: &str, config: &str) -> Terrace {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("mounts"), format!("set -e\n{script}\nexec \"$@\"")).unwrap();
    Terrace::start_after("set -- unshare -rm sh mounts \"$@\"", dir, config)
}

const LIMIT_128_MIB: &str = "mount -t tmpfs none /sys/fs/cgroup; mkdir /sys/fs/cgroup/memory
    echo 134217728 | tee /sys/fs/cgroup/memory.max >/sys/fs/cgroup/memory/memory.limit_in_bytes";

#[test]
fn flags_beat_variables_and_both_beat_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let redis = "[[provider]]\ntype = 'redis'\nquality = 350\nurl = 'redis://127.0.0.1:1'";
    fs::write(dir.path().join("one"), format!("{MEMORY}capacity = '1MiB'\n{redis}")).unwrap();
    fs::write(dir.path().join("two"), format!("{MEMORY}{MEMORY}name = 'other'")).unwrap();
    for (words, tiers) in [
        ("--memory 8MiB", "ram memory 400 8.0 MiB ram disk disk 300 4.0 GiB disk"),
        (
            "TERRACE_MEMORY=2MiB TERRACE_DISK=3MiB --disk 5MiB",
            "400 2.0 MiB ram disk disk 300 5.0 MiB disk",
        ),
        ("TERRACE_DISK=0 TERRACE_ORIGIN= --memory 8MiB", "PROVIDERS ram memory 400 8.0 MiB ram"),
        ("--memory 0 --disk 9MiB", "PROVIDERS disk disk 300 9.0 MiB disk"),
        (
            "TERRACE_CONFIG=one TERRACE_MEMORY=7MiB --disk 9MiB",
            "7.0 MiB memory disk disk 399 9.0 MiB disk redis redis 350 - redis",
        ),
    ] {
        let printed = check(dir.path(), words).unwrap();
        assert!(printed.ends_with(tiers), "{words}: {printed}");
    }
    for (words, cause) in [
        ("TERRACE_MEMORY=lots", "TERRACE_MEMORY: provider.capacity: must be a size"),
        ("-c one --memory 101%", "--memory: provider.capacity: a share must"),
        ("--listen nowhere", "--listen: http.listen: must be an address"),
        ("--origin ftp://a/", "--origin: origin.url"),
        ("--memory 0 --disk 0", "leaves no tier"),
        ("-c two --memory 1MiB", "cannot tell which"),
        ("TERRACE_LISTEN=0.0.0.0:1", "--open"),
        ("", "--config"),
    ] {
        let said = check(dir.path(), words).unwrap_err();
        assert!(said.contains(cause), "{words}: {said}");
    }
    check(dir.path(), "TERRACE_LISTEN=0.0.0.0:1 TERRACE_OPEN=true").unwrap();
}

#[test]
fn check_warns_of_tiers_larger_than_the_machine_and_of_an_unread_file() {
    let dir = tempfile::tempdir().unwrap();
    let warning = |words| check(dir.path(), words).unwrap();
    assert!(!warning("--memory 10% --disk 10%").contains("Warning"));
    assert!(warning("--memory 1PiB --disk 0").contains("the memory tiers come to 1.0 PiB"));
    assert!(warning("--disk 100PiB").contains("the disk tiers on this filesystem"));
    fs::write(dir.path().join("terrace.toml"), "").unwrap();
    assert!(warning("--disk 0").contains("./terrace.toml is not read"));
    assert!(!warning("--disk 0 -c terrace.toml").contains("not read"));
}

#[test]
fn variables_are_enough_to_stand_in_front_of_a_server_and_outlast_a_reload() {
    let origin = Terrace::standard();
    origin.put("k", "from the origin");
    let variables = format!(
        "unset TERRACE_CONFIG; export TERRACE_PORT=tcp://10.0.0.1:5632 TERRACE_DATA_DIR=here \
         TERRACE_LISTEN=127.0.0.1:0 TERRACE_ORIGIN={}; set -- \"$1\"",
        origin.url("/v1/objects/")
    );
    let server = Terrace::start_after(&variables, tempfile::tempdir().unwrap(), "");
    let reload = server.request("POST", "/v1/admin/reload").send().unwrap().text().unwrap();
    assert!(!reload.contains("restart"), "{reload}");
    assert_eq!(server.read("k").unwrap(), "from the origin");
    assert!(server.path("here/node").exists() && server.log().contains("terrace.toml is not read"));
}

#[test]
#[ignore = "needs user namespaces; run tests/run"]
fn sizes_follow_the_containers_memory_limit() {
    let capacity =
        |server: &Terrace| server.json("/v1/stats")["tiers"][0]["capacity_bytes"].clone();
    let server = start_after_mounts(LIMIT_128_MIB, "");
    assert_eq!(capacity(&server), 32 << 20);
    let before = server.memory("RssAnon");
    let object = body(1, 1 << 20);
    (0..150).for_each(|n| server.put(&n.to_string(), object.clone()));
    assert!(
        server.memory("RssAnon") < before + (80 << 20) && !server.log().contains("memory limit")
    );

    let server = start_after_mounts(LIMIT_128_MIB, &format!("{MEMORY}capacity = '100%'"));
    assert_eq!(capacity(&server), 128 << 20);
    assert!(server.log().contains("the container's memory limit is 128.0 MiB"));
}

#[test]
#[ignore = "needs user namespaces; run tests/run"]
fn memory_alone_needs_no_writable_folder() {
    let read_only = "mount --bind . .; mount -o remount,bind,ro \"$PWD\"; cd \"$PWD\"";
    let mut server = start_after_mounts(read_only, MEMORY);
    for size in [10, 9 << 20] {
        server.put("k", body(1, size));
        assert!(server.read("k") == Some(body(1, size)));
    }
    assert!(server.stop("TERM").success());
    assert!(!server.path("terrace-data").exists() && !server.log().contains("cannot"));
}

#[test]
#[ignore = "needs root and strip; run tests/run"]
fn the_images_last_steps_serve_from_a_bare_root() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can change its root and user");
    }
    let file = fs::read_to_string(checkout("Containerfile")).unwrap();
    let step = |name: &str| file.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("root");
    succeed(Command::new(checkout("packaging/rootfs")).arg(BINARY).arg(&root));
    succeed(Command::new("chown").arg(step("USER ")).arg(root.join("data")));
    let address = format!("127.0.0.1:{}", free_port());
    let url = format!("http://{address}/v1/objects/k");
    for is_first in [true, false] {
        let mut chroot = Command::new("/usr/sbin/chroot");
        chroot.env_clear().envs(step("ENV ").split(' ').filter_map(|pair| pair.split_once('=')));
        chroot.arg(format!("--userspec={}", step("USER "))).arg(&root);
        chroot.args(serde_json::from_str::<Vec<String>>(step("ENTRYPOINT ")).unwrap());
        chroot.args(["--listen", &address]).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut server = Daemon(chroot.spawn().unwrap());
        BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        if is_first {
            client().put(&url).body("kept").send().unwrap();
        }
        assert_eq!(client().get(&url).send().unwrap().text().unwrap(), "kept");
        signal(&server.0, "TERM");
        assert!(server.0.wait().unwrap().success());
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_flag_and_the_aws_variables_make_an_s3_endpoint() {
    let moto = crate::support::stores::ObjectStore::moto();
    let put = client().put(format!("{}/cache/k", moto.url)).header("x-amz-acl", "public-read");
    put.body("v").send().unwrap();
    // The endpoint's port is fixed, so it gets a loopback address that nothing else uses.
    let port = free_port();
    let host = format!("127.1.{}.{}", port >> 8, port & 0xff);
    let launch = format!(
        "export AWS_ENDPOINT_URL={} AWS_REGION=us-east-1 AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test
         set -- \"$1\" --listen {host}:0 --s3 'other, cach*'",
        moto.url
    );
    let server = Terrace::start_after(&launch, tempfile::tempdir().unwrap(), "");
    assert_eq!(
        client().get(format!("http://{host}:5633/cache/k")).send().unwrap().text().unwrap(),
        "v"
    );
    assert_eq!(server.read("s3/cache/k").unwrap(), "v");
}
