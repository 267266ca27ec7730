//! Nix, with Terrace as a binary cache.

use std::fs;
use std::process::Command;

use crate::support::programs::succeed;
use crate::support::{Terrace, body};

fn nix(server: &Terrace, store: &str, arguments: &[&str]) -> String {
    let mut nix = Command::new("nix");
    nix.args(["--extra-experimental-features", "nix-command", "--option", "substituters", ""]);
    nix.arg("--store").arg(server.path(store)).args(arguments).current_dir(server.path(""));
    // Nix remembers what a cache has, under the home folder.
    nix.env("HOME", server.path(store)).env_remove("XDG_CACHE_HOME");
    succeed(nix.env("NIX_CONFIG", "build-users-group =").env("no_proxy", "*"))
}

#[test]
#[ignore = "needs Nix; run tests/run"]
fn nix_copies_a_path_from_one_store_to_another() {
    let server = Terrace::standard();
    // Over 1 MiB, so that the upload waits for 100 Continue.
    let content = body(1, 3 << 20);
    fs::write(server.path("payload"), &content).unwrap();
    let added = nix(&server, "first", &["store", "add-file", "payload"]);
    let path = added.lines().next().unwrap();
    let cache = server.url("/v1/objects/nix");
    let options = "compression=none&narinfo-compression=br&write-nar-listing=1";
    nix(&server, "first", &["copy", "--to", &format!("{cache}?{options}"), path]);
    nix(&server, "second", &["copy", "--no-check-sigs", "--from", &cache, path]);
    assert!(fs::read(server.path(&format!("second{path}"))).unwrap() == content);
}
