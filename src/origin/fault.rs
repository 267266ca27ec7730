//! Why an origin gave no object.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use terrace_tiers::{Error, ErrorKind};

/// A failed exchange. Its message names the origin and the cause, and never holds a secret.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub kind: FaultKind,
    pub cause: Error,
    /// The reply itself, from an origin whose clients expect it.
    pub refusal: Option<Box<Refusal>>,
}

/// What the caller may do about a [`Fault`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FaultKind {
    /// The origin is down or overloaded. It may be asked again, and a stale copy may stand in.
    Outage,
    /// The origin no longer gives the version that was asked for, or no longer gives it in parts.
    Changed,
    /// Its headers are more than a cached object can carry.
    HeadersTooLarge,
    /// Asking again would not help.
    Final,
}

/// An error reply, to be passed on as it is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub status: u16,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, origin: &str, cause: impl Display) -> Self {
        let cause = Error::new(ErrorKind::Unavailable, format_args!("{origin}: {cause}"));
        Self { kind, cause, refusal: None }
    }

    pub(super) fn timeout(origin: &str, waited: std::time::Duration) -> Self {
        let cause = format!("{origin}: no answer within {waited:?}");
        Self {
            kind: FaultKind::Outage,
            cause: Error::new(ErrorKind::Timeout, cause),
            refusal: None,
        }
    }

    /// Whether to ask again. A reader that has waited out `timeout` is not made to wait again.
    pub(super) fn may_pass(&self) -> bool {
        self.kind == FaultKind::Outage && self.cause.kind() != ErrorKind::Timeout
    }
}
