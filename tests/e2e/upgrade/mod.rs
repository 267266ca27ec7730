//! What worked with the last release works with this build. `tests/upgrade` runs these alone.

mod commands;
mod configs;
mod data;
mod http;
mod ring;
mod samples;

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::Terrace;
use crate::support::programs::checkout;

/// The release's binary, which `tests/build-release` makes.
fn old_binary() -> PathBuf {
    let named = std::env::var_os("TERRACE_RELEASE_BINARY").map(PathBuf::from);
    let path = named.unwrap_or_else(|| checkout("target/tools/release/terrace"));
    path.canonicalize().unwrap_or_else(|error| panic!("{path:?}: {error}; run tests/upgrade"))
}

/// A path in the release's source.
fn old_source(path: &str) -> PathBuf {
    checkout("target/tools/release/source").join(path)
}

fn text(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{path:?}: {error}; run tests/upgrade"))
}

/// Starts the release. A restart starts it again, until [`upgrade`].
fn start_old_in(dir: TempDir, config: &str) -> Terrace {
    let swap_binary = format!("shift; set -- '{}' \"$@\"", old_binary().display());
    Terrace::start_after(&swap_binary, dir, config)
}

fn start_old(config: &str) -> Terrace {
    start_old_in(tempfile::tempdir().unwrap(), config)
}

/// Starts the release on the port that the config names, which each restart keeps.
fn start_old_on_its_port(config: &str) -> Terrace {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("flags"), "").unwrap();
    start_old_in(dir, config)
}

/// Starts this build in the folder of a stopped release.
fn upgrade(server: &mut Terrace) {
    fs::remove_file(server.path("launch")).unwrap();
    server.restart();
}

/// A port that takes connections and never answers, and its address.
fn silent_port() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

/// Asserts that `new` has every field of `old`, with a value of the same type.
#[track_caller]
fn assert_keeps_fields(old: &Value, new: &Value, place: &str) {
    match (old, new) {
        (Value::Null, _) => {}
        // Latency is sampled on a timer, and is null until then.
        (Value::Number(_), Value::Null) if place.ends_with(".read_seconds") => {}
        (Value::Object(old), Value::Object(new)) => {
            for (name, old) in old {
                let new = new.get(name).unwrap_or_else(|| panic!("{place}: `{name}` is gone"));
                assert_keeps_fields(old, new, &format!("{place}.{name}"));
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            for (old, new) in old.iter().zip(new) {
                assert_keeps_fields(old, new, &format!("{place}[]"));
            }
        }
        _ => assert!(
            std::mem::discriminant(old) == std::mem::discriminant(new),
            "{place} was {old}, and is {new}"
        ),
    }
}
