//! `terrace shardcached` as a command.

use std::fs;
use std::process::Command;

use super::client::Client;
use super::{command, free_address};
use crate::support::{Terrace, eventually};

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
