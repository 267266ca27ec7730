//! What front ends ask of the engine, and what they get back.
//!
//! In a cluster, requests travel to other nodes: see `cluster::message`.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use terrace_oracle::IdSet;
use terrace_tiers::{Body, Checksum, Head, Label, Labels, Timestamp, Version, Want};

use super::{Failure, HitParts, wire};

/// How to read.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Get {
    #[serde(with = "wire")]
    pub want: Want,
    /// The volumes that the read may use.
    #[serde(skip)]
    pub scope: IdSet,
}

impl Default for Get {
    fn default() -> Self {
        Self { want: Want::Whole, scope: IdSet::ALL }
    }
}

/// How a read ended.
#[derive(Debug)]
pub(crate) enum Lookup {
    Hit(Hit),
    /// No tier served it. The miss is degraded if some could not be asked.
    Miss(Vec<Failure>),
}

pub(crate) struct Hit {
    pub head: Head,
    /// The bytes `want.resolve(head.size)`. A stream that ends in an error must break the reply.
    pub body: Body,
    /// The same bytes, for a front end that can send files. It takes this or `body`.
    pub parts: Option<HitParts>,
    pub source: Source,
    /// False while an origin sends a body of unknown length; `head.size` then means nothing.
    pub size_known: bool,
    /// The time that the object has left.
    pub ttl: Option<Duration>,
}

impl fmt::Debug for Hit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut hit = f.debug_struct("Hit");
        hit.field("head", &self.head).field("source", &self.source).finish_non_exhaustive()
    }
}

/// Where an object came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// An index into the topology's volumes.
    Volume(usize),
    Origin,
}

/// How long an object lives.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Ttl {
    /// The configured `default_ttl`.
    #[default]
    Default,
    Never,
    After(Duration),
}

/// What a put, a delete and a change of expiry have in common.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Change {
    /// The volumes that may receive data. Older copies go from all of them regardless.
    #[serde(skip)]
    pub scope: IdSet,
    /// Wait for every chosen tier and for fsync, or fail.
    pub sync: bool,
    pub condition: Condition,
    /// One volume is enough, whatever the others do. If some fail, the error is
    /// [`Partial`](super::Error::Partial).
    pub best_effort: bool,
    /// The volumes that are neither asked nor changed, as a peer's change must not go on to peers.
    #[serde(skip)]
    pub excluded: IdSet,
}

impl Default for Change {
    fn default() -> Self {
        Self {
            scope: IdSet::ALL,
            sync: false,
            condition: Condition::default(),
            best_effort: false,
            excluded: IdSet::EMPTY,
        }
    }
}

/// How to store.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Put {
    pub change: Change,
    /// The declared length, if any. A body of another length is stored nowhere.
    pub size: Option<u64>,
    pub ttl: Ttl,
    #[serde(with = "wire")]
    pub labels: Labels,
    /// Memory tiers only, and never demoted.
    pub volatile: bool,
}

/// What must be true of the stored object for a change to go ahead, checked atomically with it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Condition {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
    /// Compared with [`modified_at`].
    #[serde(with = "wire")]
    pub if_unmodified_since: Option<Timestamp>,
}

/// A set of objects, by the [`id`](Tags::id) of their entity tags.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Tags {
    Any,
    Checksums(Vec<u64>),
}

impl Tags {
    /// The checksum that a tag of Terrace's own spells, or else a digest of the tag.
    pub(crate) fn id(tag: &[u8]) -> u64 {
        let hex = tag.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        let hex = hex.filter(|hex| hex.len() == 16).and_then(|hex| str::from_utf8(hex).ok());
        hex.and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or_else(|| Checksum::of(tag))
    }

    pub(crate) fn contain(&self, head: &Head) -> bool {
        let mut ids = head.labels.get(Label::ETAG).map(Self::id).into_iter().chain(head.checksum);
        match self {
            Self::Any => true,
            Self::Checksums(wanted) => ids.any(|id| wanted.contains(&id)),
        }
    }
}

/// When the object last changed: as its origin or store says, or else by its version.
pub(crate) fn modified_at(head: &Head) -> Option<Timestamp> {
    let stated = head.labels.get(Label::LAST_MODIFIED).and_then(|date| str::from_utf8(date).ok());
    let stated = stated.and_then(|date| httpdate::parse_http_date(date).ok()).map(Timestamp::from);
    stated.or((head.version != Version::UNKNOWN).then_some(head.version.time))
}

impl Condition {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn holds(&self, stored: Option<&Head>) -> bool {
        let matches = |tags: &Tags| stored.is_some_and(|head| tags.contain(head));
        let unmodified = |since| stored.and_then(modified_at).is_none_or(|at| at <= since);
        let expected = match &self.if_match {
            Some(tags) => matches(tags),
            None => self.if_unmodified_since.is_none_or(unmodified),
        };
        expected && !self.if_none_match.as_ref().is_some_and(matches)
    }
}
