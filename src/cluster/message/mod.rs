//! What nodes say to each other, in postcard's encoding.
//!
//! A request travels with its sender's epoch. Providers go by name, since only their names need
//! be the same on every node.
//!
//! Released nodes speak link version 1, whose bytes never change. To add a message, put its variant
//! last, where [`Request::since`] takes it for a new one. A node that is too old is then never sent it: the call
//! gives [`Reply::Unsupported`]. A new kind of reply to an old request may go only to a
//! caller whose [`version`](link::CallingNode::version) is above [`link::RELEASED`].

#[cfg(test)]
mod golden;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use terrace_oracle::{IdSet, Topology};
use terrace_tiers::{Head, Key, Version};

use super::link;
use super::membership::state::{Progress, State, Step};
use crate::engine::{Change, Error, Failure, Get, Location, Put, Ttl, UpstreamWrite, wire};

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// For the key's owner, which never sends it on.
    Key(#[serde(with = "wire")] Key, KeyOp, [Scope; 2]),
    List {
        prefix: Vec<u8>,
        cursor: Option<Vec<u8>>,
        limit: usize,
        scope: Scope,
    },
    /// Drop the hot copy of this key.
    Invalidate(#[serde(with = "wire")] Key),
    InvalidateAll,
    /// From a key's new owner to its old one: send the object.
    Export(#[serde(with = "wire")] Key),
    /// The new owner has the object, of so many bytes, or does not want it.
    Release(#[serde(with = "wire")] Key, Option<u64>),
    Status,
    State,
    Install(Box<State>),
    Decide(Step),
    // Version 2.
    /// Say which process this is.
    Instance,
    /// Promise not to cover for this instance of the sender for one lease. The reply is `Found`.
    Vouch {
        instance: String,
    },
    /// The sender is stopping, and serves no hot copy any more.
    Leaving,
    /// Take the purges in the body. If their client has yet to be answered, they also cover all
    /// that the receiver has written.
    Purge {
        is_unacknowledged: bool,
    },
    /// Send the purges that are pending.
    HeldPurges,
    /// For the key's owner: load it, into the tier of this name if there is one.
    Warm(#[serde(with = "wire")] Key, Option<String>),
}

/// What the owner of a key does with it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum KeyOp {
    /// With `keep`, the sender would like to keep a hot copy.
    Get {
        get: Get,
        keep: bool,
    },
    Put(Put),
    Delete(Change),
    Retime(Ttl, Change),
    Evict(#[serde(skip)] IdSet),
    Explain(#[serde(skip)] IdSet, bool),
    Locate(#[serde(skip)] IdSet, Duration),
    /// Fetch the key from its old owner.
    Pull,
    /// Take, or give up, the right to fetch the key from elsewhere.
    Reserve(bool),
    /// Record a write to the key's origin, or its end, and drop the cached copy.
    UpstreamWrite(UpstreamWrite),
}

/// The names of some providers, or `None` for all.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Scope(Option<Vec<String>>);

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Done,
    Failed(Error),
    /// The receiver has a newer state, which the sender should take and then try again.
    Newer(Box<State>),
    /// The receiver needs the sender's state first.
    Behind,
    Hit {
        #[serde(with = "wire")]
        head: Head,
        /// The provider that served it, or `None` for the origin.
        provider: Option<String>,
        size_known: bool,
        ttl: Option<Duration>,
        /// For how long, from when it asked, the sender may serve a copy.
        lease: Option<Duration>,
    },
    Miss(Vec<Failure>),
    Stored(#[serde(with = "wire")] Head),
    Found(bool),
    /// As JSON, whose form is already fixed.
    Explained(String),
    Located(Location),
    Page {
        objects: Vec<Entry>,
        cursor: Option<Vec<u8>>,
        failures: Vec<Failure>,
    },
    Exported {
        #[serde(with = "wire")]
        head: Head,
        providers: Vec<String>,
    },
    /// The old owner has nothing of the key, and gave it no version above this.
    Released(#[serde(with = "wire")] Version),
    Status(Status),
    // Version 2.
    /// The node is too old to know the request, which was not sent.
    Unsupported,
    Warmed(crate::engine::Warmed),
    Instance(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Entry(
    #[serde(with = "wire")] pub Key,
    pub u64,
    #[serde(with = "wire")] pub Version,
);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Status {
    pub epoch: u64,
    pub digest: u64,
    #[serde(with = "wire")]
    pub clock: Version,
    /// Whether it holds no keys that it has forfeited.
    pub swept: bool,
    pub reaches_etcd: bool,
    pub handover: Handover,
}

/// One node's part in the migration of one epoch.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Handover {
    pub epoch: u64,
    pub done: bool,
    pub progress: Progress,
    /// What holds it up.
    pub error: Option<String>,
}

impl Request {
    /// The first link version that has this request.
    pub fn since(&self) -> u64 {
        match self {
            Self::Key(_, op, _) => op.since(),
            Self::List { .. }
            | Self::Invalidate(_)
            | Self::InvalidateAll
            | Self::Export(_)
            | Self::Release(..)
            | Self::Status
            | Self::State
            | Self::Install(_)
            | Self::Decide(_) => link::RELEASED,
            _ => link::LATEST,
        }
    }

    /// Whether it must not take effect once its sender has reported it as failed.
    pub fn is_change(&self) -> bool {
        match self {
            Self::Key(_, op, _) => op.is_change(),
            request => matches!(request, Self::Decide(_) | Self::Purge { is_unacknowledged: true }),
        }
    }
}

impl KeyOp {
    pub fn is_change(&self) -> bool {
        use KeyOp::{Explain, Get, Locate, Pull, Reserve};
        !matches!(self, Get { .. } | Explain(..) | Locate(..) | Pull | Reserve(_))
    }

    fn since(&self) -> u64 {
        match self {
            Self::Get { .. }
            | Self::Put(_)
            | Self::Delete(_)
            | Self::Retime(..)
            | Self::Evict(_)
            | Self::Explain(..)
            | Self::Locate(..)
            | Self::Pull
            | Self::Reserve(_) => link::RELEASED,
            Self::UpstreamWrite(_) => link::LATEST,
        }
    }

    /// The sets of volumes in it, which travel beside it as names.
    fn sets(&mut self) -> impl Iterator<Item = &mut IdSet> {
        let (first, second) = match self {
            Self::Get { get, .. } => (Some(&mut get.scope), None),
            Self::Put(Put { change, .. }) | Self::Delete(change) | Self::Retime(_, change) => {
                (Some(&mut change.scope), Some(&mut change.excluded))
            }
            Self::Evict(scope) | Self::Explain(scope, _) | Self::Locate(scope, _) => {
                (Some(scope), None)
            }
            Self::Pull | Self::Reserve(_) | Self::UpstreamWrite(_) => (None, None),
        };
        first.into_iter().chain(second)
    }

    pub fn into_request(mut self, key: &Key, topology: &Topology) -> Request {
        let mut scopes = <[Scope; 2]>::default();
        self.sets().zip(&mut scopes).for_each(|(set, scope)| *scope = Scope::new(*set, topology));
        Request::Key(key.clone(), self, scopes)
    }

    /// Fills in the sets of volumes, on arrival.
    pub fn resolve(&mut self, scopes: &[Scope; 2], topology: &Topology) -> Result<(), Error> {
        self.sets()
            .zip(scopes)
            .try_for_each(|(set, scope)| scope.resolve(topology).map(|it| *set = it))
    }
}

impl Scope {
    pub fn new(volumes: IdSet, topology: &Topology) -> Self {
        Self((volumes != IdSet::ALL).then(|| names(volumes, topology)))
    }

    pub fn resolve(&self, topology: &Topology) -> Result<IdSet, Error> {
        self.0.as_ref().map_or(Ok(IdSet::ALL), |names| volumes(names, topology))
    }
}

pub(super) fn names(volumes: IdSet, topology: &Topology) -> Vec<String> {
    let known = volumes.iter().map_while(|volume| topology.volumes().get(volume));
    let known = known.filter(|volume| !volume.name.is_empty());
    known.map(|volume| volume.name.clone()).collect()
}

pub(super) fn volumes(names: &[String], topology: &Topology) -> Result<IdSet, Error> {
    let unknown = |name| Error::Invalid(format!("the key's owner has no provider named {name:?}"));
    names.iter().map(|name| topology.volume_named(name).ok_or_else(|| unknown(name))).collect()
}

impl Reply {
    /// Turns an error that a caller of link `version` could not decode into one that it can.
    pub fn for_version(self, version: u64) -> Self {
        match self {
            Self::Failed(error) if version == link::RELEASED && !is_released(&error) => {
                Self::Failed(Error::Unavailable(error.to_string()))
            }
            reply => reply,
        }
    }

    /// What a reply means to a caller that expected another kind.
    pub fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Unsupported => {
                Error::Unavailable("another node is too old for this request; upgrade it".into())
            }
            _ => Error::Unavailable("another node gave a reply that does not fit".into()),
        }
    }

    pub fn done(self) -> Result<(), Error> {
        if matches!(self, Self::Done) { Ok(()) } else { Err(self.into_error()) }
    }
}

/// An error's first byte is its variant's position, and version 1 ends with `Unavailable`.
fn is_released(error: &Error) -> bool {
    encode(error).first() <= encode(&Error::Unavailable(String::new())).first()
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    // It fails only for a sequence of unknown length, and no message has one.
    postcard::to_extend(message, Vec::with_capacity(128)).unwrap_or_default()
}
