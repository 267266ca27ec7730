//! Other programs, run to their end.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program from PyPI, which `tests/install` keeps off the path.
pub fn from_pip(name: &str) -> Command {
    Command::new(checkout("target/tools/pip/bin").join(name))
}

/// What `command` prints, on both streams. It must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("{command:?}: {error}; run tests/run"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {}\n{text}", output.status);
    text
}
