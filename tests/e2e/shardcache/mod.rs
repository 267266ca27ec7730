//! Shardcache's front ends, `terrace shardcached`, and Shardcache's stored data.

mod binary;
mod client;
mod daemon;
mod http;
mod storage;
mod version_2;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::BINARY;
use crate::support::stores::{Daemon, free_port};
use client::Client;

fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

fn command(dir: &Path, flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("shardcached").args(flags.split_whitespace()).current_dir(dir);
    command
}

/// `terrace shardcached` in the foreground. It is killed when dropped.
struct Shardcached {
    process: Daemon,
    address: String,
    dir: TempDir,
}

impl Shardcached {
    /// A lone node with no HTTP.
    fn alone(flags: &str) -> Self {
        Self::alone_in(tempfile::tempdir().unwrap(), &format!("-H {flags}"))
    }

    fn alone_in(dir: TempDir, flags: &str) -> Self {
        Self::start(dir, &format!("-n peer1:{} -m peer1 {flags}", free_address()))
    }

    fn start(dir: TempDir, flags: &str) -> Self {
        let (mut command, log) = (command(dir.path(), flags), dir.path().join("log"));
        command.arg("-f").stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let (mut process, mut line) = (Daemon(command.spawn().unwrap()), String::new());
        let mut announced = BufReader::new(process.0.stdout.as_mut().unwrap());
        while !line.contains("shardcache://") {
            line.clear();
            let ended = announced.read_line(&mut line).unwrap() == 0;
            assert!(!ended, "{}", std::fs::read_to_string(&log).unwrap());
        }
        Self { process, address: line.trim().split_once("://").unwrap().1.into(), dir }
    }

    fn client(&self, secret: &'static str) -> Client {
        Client::connect(&self.address, secret)
    }
}
