//! How a command fails: one line, with the cause and the remedy, and an exit status.

use std::fmt::Display;
use std::io;

use super::output;
use crate::config::ConfigError;

pub(crate) type Result<T = ()> = std::result::Result<T, CommandError>;

pub(crate) struct CommandError {
    pub status: u8,
    pub message: Option<String>,
}

impl CommandError {
    pub(crate) fn new(message: impl Display) -> Self {
        Self { status: 1, message: Some(message.to_string()) }
    }

    /// A mistake in the flags or the config.
    pub(crate) fn usage(message: impl Display) -> Self {
        Self { status: 2, ..Self::new(message) }
    }

    /// The cache answered, and does not have the object.
    pub(crate) fn miss(message: impl Display) -> Self {
        Self { status: 3, ..Self::new(message) }
    }

    pub(crate) fn report(&self) {
        self.message.iter().for_each(output::note);
    }

    /// A failed write of the result. A reader such as `head` may leave early, which is no fault.
    pub(crate) fn output(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self { status: 0, message: None },
            _ => Self::new(format_args!("cannot write the output: {cause}; send it elsewhere")),
        }
    }
}

impl From<ConfigError> for CommandError {
    fn from(mistake: ConfigError) -> Self {
        Self::usage(mistake)
    }
}

impl From<clap::Error> for CommandError {
    fn from(error: clap::Error) -> Self {
        let report = error.to_string();
        let is_cause = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
        let parts = report.trim_start_matches("error: ").split("\n\n").filter(is_cause);
        let parts: Vec<_> =
            parts.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        Self::usage(format_args!("{}; run it with --help for the usage", parts.join("; ")))
    }
}
