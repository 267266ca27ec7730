//! `terrace shardcached` as a command.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use super::client::{Client, OK, SET};
use super::{Shardcached, command, free_address};
use crate::support::{Terrace, body, client, eventually, signal};

/// Stops the daemon whose id it holds when dropped.
struct Detached(String);

impl Drop for Detached {
    fn drop(&mut self) {
        let _ = Command::new("sh").args(["-c", &format!("kill {}", self.0)]).status();
    }
}

#[test]
fn the_example_in_shardcaches_readme_works() {
    let (dir, address) = (tempfile::tempdir().unwrap(), free_address());
    let flags = format!("-n peer1:{address} -m peer1 -l {}", free_address());
    let started = command(dir.path(), &format!("{flags} -p pid")).output().unwrap();
    assert!(started.status.success(), "{started:?}");
    let daemon = Detached(fs::read_to_string(dir.path().join("pid")).unwrap());
    let mut client = Client::connect(&address, "");
    client.set("key", "value\n");
    assert_eq!(client.get("key"), "value\n");

    for (flags, cause) in [(format!("{flags} -p pid"), "pidfile"), (flags, "cannot listen on")] {
        let second = command(dir.path(), &flags).output().unwrap();
        assert!(
            !second.status.success() && String::from_utf8_lossy(&second.stderr).contains(cause),
            "{second:?}"
        );
    }
    drop(daemon);
    eventually("the daemon has stopped", || !dir.path().join("pid").exists());
}

#[test]
fn the_printed_config_starts_the_same_server() {
    let (dir, address) = (tempfile::tempdir().unwrap(), free_address());
    let flags = format!(
        "--nodes=peer1:{address} --me=peer1 --nohttp --secret=${{s}} -s 1048576 -E 5 -w 3 -M -L -vv \
         --type=fs --options=storage_path=values,tmp_path=/tmp --api 127.0.0.1:0 --print-config"
    );
    let printed = String::from_utf8(command(dir.path(), &flags).output().unwrap().stdout).unwrap();
    assert!(
        printed.contains("# shardcache.num_workers is ignored") && printed.contains("\"arc\""),
        "{printed}"
    );
    let server = Terrace::start(&printed);
    Client::connect(&address, "${s}").set("FOO", "v");
    assert_eq!(fs::read(server.path("values/464f/464f4f")).unwrap(), b"v");
    assert_eq!(server.get("FOO").unwrap().0, "storage");
    eventually("a read has filled the cache", || server.get("FOO").unwrap().0 == "cache");
}

#[test]
fn a_mistake_is_named_before_anything_starts() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("bad.ini"), "[acl]\n.* = permit:GET:*").unwrap();
    for (flags, cause) in [
        ("-m a", "node list is missing"),
        ("-n a:127.0.0.1:1", "-m"),
        ("-n a:127.0.0.1:1 -m b", "lacks this node, b"),
        ("-n a:127.0.0.1:1,a:127.0.0.1:2 -m a", "twice"),
        ("-n a:127.0.0.1:1 -m a -c bad.ini", "not allow or deny"),
        ("-n a:127.0.0.1:1 -m a -c absent.ini", "absent.ini"),
        ("-n a:127.0.0.1:1 -m a --api 0.0.0.0:1", "loopback"),
    ] {
        let output = command(dir.path(), &format!("{flags} -l 127.0.0.1:1")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(cause), "{flags}: {said}");
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn no_way_of_ending_leaves_a_pidfile_that_blocks_the_restart() {
    let mut server = Shardcached::alone("-p pid");
    for (name, is_clean) in [("QUIT", true), ("KILL", false), ("TERM", true)] {
        signal(&server.process.0, name);
        assert_eq!(server.process.0.wait().unwrap().success(), is_clean);
        assert_eq!(server.dir.path().join("pid").exists(), !is_clean);
        server = Shardcached::start(
            server.dir,
            &format!("-H -p pid -m peer1 -n peer1:{}", server.address),
        );
    }
}

#[test]
fn sighup_reopens_the_access_log() {
    let http = free_address();
    let server =
        Shardcached::alone_in(tempfile::tempdir().unwrap(), &format!("-l {http} -a access"));
    let [log, rotated] = ["access", "access.1"].map(|name| server.dir.path().join(name));
    let is_logged = |key: &str| {
        client().get(format!("http://{http}/{key}")).send().unwrap();
        eventually("the request is logged", || fs::read_to_string(&log).unwrap().contains(key));
    };
    is_logged("before");
    fs::rename(&log, &rotated).unwrap();
    signal(&server.process.0, "HUP");
    eventually("the log is made again", || log.exists());
    is_logged("after");
    assert!(!fs::read_to_string(rotated).unwrap().contains("after"));
}

#[test]
#[ignore = "needs root, or else checks nothing; run tests/run"]
fn root_opens_the_port_and_the_files_before_it_becomes_the_user() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can change its user");
    }
    let is_free = |address: &String| std::net::TcpListener::bind(address).is_ok();
    let address = (900..1000).map(|port| format!("127.0.0.1:{port}")).find(is_free).unwrap();
    let flags = format!("-H -u nobody -p pid -m a -n a:{address}");
    let mut dir = tempfile::tempdir().unwrap();
    // The second folder is one that the user cannot even enter.
    for mode in [0o755, 0o700] {
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(mode)).unwrap();
        let mut server = Shardcached::start(dir, &flags);
        let pidfile = fs::metadata(server.dir.path().join("pid")).unwrap();
        assert_ne!(pidfile.uid(), 0);
        for thread in fs::read_dir(format!("/proc/{}/task", server.process.0.id())).unwrap() {
            let status = fs::read_to_string(thread.unwrap().path().join("status"));
            let uid = pidfile.uid();
            assert!(
                status.ok().is_none_or(|it| it.contains(&format!("Uid:\t{uid}\t{uid}\t{uid}")))
            );
        }
        assert_eq!(server.client("").call(SET, &[b"spooled", &body(1, 5 << 20)]), OK);
        signal(&server.process.0, "TERM");
        assert!(server.process.0.wait().unwrap().success());
        dir = server.dir;
    }
}
