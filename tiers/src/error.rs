//! Provider errors, classed by the engine's next move.

use std::{fmt, io};

/// The result of a provider call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as far as the caller needs to know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The store has no room. Nothing was changed.
    Full,
    /// The store can never hold this object or key. Nothing was changed.
    TooLarge,
    /// The stored bytes are damaged. The engine reads on and repairs them from another tier.
    Corrupt,
    /// The data is in a format version that this release does not know. It is left as it is.
    UnknownFormat,
    /// The store did not answer in time. A write may still land.
    Timeout,
    /// The store is down, refused the call or failed. A write may have landed.
    Unavailable,
    /// This process has no descriptor to spare. The store itself is well.
    #[doc(hidden)]
    Overloaded,
}

/// A failed provider call. Its message names the cause and never holds a secret.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    concerns_one_key: bool,
}

impl Error {
    /// An error of `kind`, caused by `cause`.
    pub fn new(kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self { kind, message: cause.to_string(), concerns_one_key: false }
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Marks it as no sign that the store as a whole is failing, as when one object is refused.
    #[doc(hidden)]
    pub fn of_one_key(self) -> Self {
        Self { concerns_one_key: true, ..self }
    }

    /// Whether calls for other keys may well succeed.
    #[doc(hidden)]
    pub fn concerns_one_key(&self) -> bool {
        self.concerns_one_key || self.kind == ErrorKind::TooLarge || self.is_unreadable()
    }

    /// Whether the store answered, with data that this release cannot use.
    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(self.kind, ErrorKind::Corrupt | ErrorKind::UnknownFormat)
    }
}

/// These are the same on every Unix.
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::Full,
            io::ErrorKind::TimedOut => ErrorKind::Timeout,
            _ if matches!(error.raw_os_error(), Some(ENFILE | EMFILE)) => ErrorKind::Overloaded,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error)
    }
}
