//! The commands that talk to a running server.

mod connection;
pub(super) mod copy;
pub(super) mod delete;
pub(super) mod explain;
pub(super) mod get;
pub(super) mod ls;
pub(super) mod migrate;
pub(super) mod purge;
pub(super) mod put;
pub(super) mod stats;
pub(super) mod trust;
pub(super) mod warm;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use percent_encoding::percent_decode;
use serde_json::{Value, json};
use terrace_tiers::Key;

use super::block_on;
use crate::console::{CommandError, Result};
use crate::frontend::http::target::encode;
use connection::Connection;

// The flags of every client command.
#[derive(clap::Args)]
struct ClientFlags {
    /// The server to ask
    #[arg(short, long, value_name = "URL", default_value = "http://127.0.0.1:5632")]
    #[arg(env = "TERRACE_SERVER", hide_env_values = true)]
    server: String,
    /// The access token; the variable keeps it out of the process list
    #[arg(long, value_name = "SECRET", env = "TERRACE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl ClientFlags {
    fn run(&self, work: impl AsyncFnOnce(Connection) -> Result) -> Result {
        let connection = Connection::new(&self.server, self.token.as_deref())?;
        block_on(tokio::runtime::Builder::new_current_thread(), work(connection))
    }
}

// The object that a command is about.
#[derive(clap::Args)]
struct KeyArg {
    /// The object's key
    key: OsString,
    /// The key is percent-encoded, as in `ls --encoded`
    #[arg(long)]
    encoded: bool,
}

impl KeyArg {
    fn key(&self) -> Result<Key> {
        Key::new(key_bytes(&self.key, self.encoded)).map_err(CommandError::usage)
    }
}

fn key_bytes(written: &OsStr, encoded: bool) -> Vec<u8> {
    if encoded { percent_decode(written.as_bytes()).collect() } else { written.as_bytes().to_vec() }
}

/// A prefix that was written on the command line. A `*` in one is most likely meant as a wildcard.
fn prefix_bytes(written: &OsStr, encoded: bool) -> Result<Vec<u8>> {
    if written.as_bytes().contains(&b'*') {
        return Err(CommandError::usage(
            "a prefix has no wildcards; leave out the *, or for a real one write %2A with --encoded",
        ));
    }
    Ok(key_bytes(written, encoded))
}

fn object_route(key: &Key) -> String {
    format!("/v1/objects/{}", encode(key.as_bytes()))
}

/// A key in JSON, as listings give it: as text, and exactly.
fn describe(key: &Key) -> Value {
    json!({ "key": String::from_utf8_lossy(key.as_bytes()), "path": encode(key.as_bytes()) })
}
