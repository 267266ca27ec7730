//! Why the engine refused or failed a request.

use std::fmt;

use serde::{Deserialize, Serialize};
use terrace_tiers::ErrorKind;

/// Why a call was not made. It is no timeout, since nothing can land late.
pub(super) const HUNG: &str = "it stopped answering, and is left alone until it answers a probe";

/// A failed request. Its message names the cause and never holds a secret.
#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
pub(crate) enum Error {
    /// The request itself is wrong.
    #[error("{0}")]
    Invalid(String),
    /// The caller has no token that this server knows.
    #[error("{0}")]
    Unauthenticated(String),
    /// The caller may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// The upload ended early or broke.
    #[error("the upload was cut short, so nothing was stored: {0}")]
    Upload(String),
    #[error("the object is larger than {limit} bytes, the most that this cache takes")]
    TooLarge { limit: u64 },
    #[error("the stored object does not meet the request's condition")]
    ConditionFailed,
    /// The request does not fit what the cluster is doing.
    #[error("{0}")]
    Conflict(String),
    /// The object is there, but only where it cannot be changed.
    #[error("{0} is read-only")]
    ReadOnly(String),
    #[error("no room: {0}")]
    NoRoom(String),
    /// A change could not be made as promised.
    #[error("the change was not stored: {}", List(.0))]
    NotStored(Vec<Failure>),
    /// A best-effort change was made, though not everywhere.
    #[error("the change was not stored everywhere: {}", List(.0))]
    Partial(Vec<Failure>),
    /// Nothing hit, a tier failed, and `unreachable = "error"`.
    #[error("the object may be in a tier that failed: {}", List(.0))]
    Unreachable(Vec<Failure>),
    #[error("the origin failed: {}", .0.cause)]
    Origin(Failure),
    /// The engine is overloaded or stopping, or its own files cannot be written.
    #[error("{0}")]
    Unavailable(String),
    /// The S3 endpoint's upstream gave this error, which its client should get as it is.
    #[error("the origin answered {}", .0.status)]
    Refused(Box<crate::origin::Refusal>),
}

/// One provider's or origin's part in a failed request.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Failure {
    /// The provider's name, or `origin`.
    pub provider: String,
    #[serde(with = "super::wire")]
    pub cause: terrace_tiers::Error,
}

impl Failure {
    pub(crate) fn timed_out(&self) -> bool {
        self.cause.kind() == ErrorKind::Timeout
    }

    /// Whether the provider timed out, now or so lately that it was not asked.
    pub(crate) fn hangs(&self) -> bool {
        self.timed_out() || self.cause.to_string() == HUNG
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.provider, self.cause)
    }
}

struct List<'a>(&'a [Failure]);

impl fmt::Display for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("the oracle chose no tier that could take it");
        }
        f.write_str(&self.0.iter().map(Failure::to_string).collect::<Vec<_>>().join("; "))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Unavailable(format!("the request was not finished: {error}"))
    }
}

/// Why the engine could not start, or take a changed config.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("cannot use data_dir {path}: {cause}")]
    DataDir { path: String, cause: std::io::Error },
    #[error("cannot open provider {0}")]
    Provider(Failure),
    #[error("the cache is stopping")]
    Stopping,
    #[error(transparent)]
    Topology(#[from] terrace_oracle::TopologyError),
}
