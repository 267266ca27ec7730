//! What an embedding program sees of a failure.

use std::fmt::Display;

use crate::config::ConfigError;
use crate::console::CommandError;
use crate::engine::{self, OpenError};

/// What went wrong, as far as the caller needs to know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The config has a mistake.
    Config,
    /// The request can never succeed as it is: its key is too long, say, or its body too large.
    Invalid,
    /// No tier has room.
    Full,
    /// A store, folder or port could not be used. Trying again may help.
    Unavailable,
}

/// A failed start or request. Its message names the cause and never holds a secret.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, cause: impl Display) -> Self {
        Self { kind, message: cause.to_string() }
    }

    pub(super) fn unavailable(cause: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, cause)
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::new(ErrorKind::Config, error)
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        let remedy = match &error {
            OpenError::DataDir { cause, .. }
                if cause.kind() == std::io::ErrorKind::ResourceBusy =>
            {
                return Self::unavailable(format_args!("{error}, or set another data_dir"));
            }
            OpenError::DataDir { .. } => "set data_dir to a writable folder of this server's own",
            _ => "check its [[provider]] section, and that its store is writable and not in use",
        };
        Self::unavailable(format_args!("{error}; {remedy}"))
    }
}

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        use engine::Error::{Invalid, NoRoom, ReadOnly, TooLarge};
        let kind = match error {
            Invalid(_) | TooLarge { .. } | ReadOnly(_) => ErrorKind::Invalid,
            NoRoom(_) => ErrorKind::Full,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error)
    }
}

impl From<Error> for CommandError {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Config { Self::usage(error) } else { Self::new(error) }
    }
}
