//! The promises, under crashes, damage, faults and load.
//!
//! These are the short forms. `tests/long` runs the long ones, and `TERRACE_SEED` varies either.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

pub mod checker;
mod clock;
mod crashes;
mod damage;
mod disk_faults;
mod histories;
mod power;
mod providers;
mod soak;
mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use crate::support::programs::succeed;
use crate::support::{BINARY, Terrace};
use checker::{random, scaled};

const ENOSPC: i32 = 28;
const EIO: i32 = 5;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/reliability/failpoints.c");
    let version = terrace::tiers::Checksum::of(&fs::read(&source).unwrap());
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("failpoints-{version:x}.so"));
    let draft = library.with_extension(std::process::id().to_string());
    let flags = ["-shared", "-fPIC", "-O1", "-Wall", "-pthread", "-o"];
    succeed(Command::new("cc").args(flags).arg(&draft).arg(source).arg("-ldl"));
    fs::rename(draft, &library).unwrap();
    library
});

/// A server with the failpoints of `failpoints.c`.
fn with_failpoints(config: &str) -> Terrace {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("points")).unwrap();
    let commands = format!("export FAILPOINTS=points LD_PRELOAD='{}'", LIBRARY.display());
    Terrace::start_after(&commands, dir, config)
}

fn set(server: &Terrace, point: &str, rule: impl ToString) {
    fs::write(server.path("points/draft"), rule.to_string()).unwrap();
    fs::rename(server.path("points/draft"), server.path("points").join(point)).unwrap();
}

fn clear(server: &Terrace, point: &str) {
    let _ = fs::remove_file(server.path("points").join(point));
}

/// Memory over a disk that never evicts, so that any loss is a fault.
fn store(capacity: &str) -> String {
    format!(
        "[[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 3\ncapacity = '1MiB'\n\
         [[provider]]\nname = 'disk'\ntype = 'disk'\nquality = 2\ncapacity = '{capacity}'\n\
         eviction = 'none'\n"
    )
}

const FILES: &str = "[[provider]]\nname = 'far'\ntype = 'file'\nquality = 1\npath = 'far'\n";
const DISK: &str = "terrace-data/disk";

fn redis(server: &crate::support::stores::Redis) -> String {
    format!("[[provider]]\nname = 'far'\ntype = 'redis'\nquality = 1\nurl = '{}'\n", server.url())
}

/// The files in `folder` whose names end in `suffix`, in order.
fn files(folder: PathBuf, suffix: &str) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.is_file() && path.to_str().unwrap().ends_with(suffix)).collect();
    paths.sort();
    paths
}

/// The exit status and output of `terrace verify`.
fn verify(server: &Terrace) -> (i32, String) {
    let mut command = Command::new(BINARY);
    let output = command.arg("verify").current_dir(server.path("")).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}
