//! The trait that every policy implements, and what it gets to see.

use std::time::Duration;

use crate::{IdSet, Plan, Topology};

/// Decides what each tier does for each request. Any thread may call it at any time.
pub trait Oracle: Send + Sync + 'static {
    /// A verdict and a volume for each tier, and the read order. It must change no state.
    ///
    /// A read is planned twice: with no size, to find the object, and again with its size, for
    /// the tiers that receive a copy. The second plan is left out if every volume has the object.
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan;

    /// The volumes that should receive an object which the volume `from` is evicting.
    fn demote(&self, _request: &Request<'_>, _from: usize, _view: &dyn View) -> IdSet {
        IdSet::EMPTY
    }

    /// Hears how a request ended, after its last plan, to count and learn.
    fn observe(&self, _request: &Request<'_>, _event: Event) {}

    /// What a policy that learns currently does, and why, in sentences for an operator.
    fn describe(&self) -> Vec<String> {
        Vec::new()
    }

    /// How many calls it could not answer itself, and left to a fallback.
    fn failures(&self) -> u64 {
        0
    }
}

/// What a client is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    /// Fetching an object.
    Read,
    /// Storing an object. A demotion is a write too.
    Write,
}

/// One request, as an oracle sees it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Read or write.
    pub op: Op,
    /// The object's key.
    pub key: &'a [u8],
    /// XXH3-64 of the key.
    pub key_hash: u64,
    /// The length of the body, once known.
    pub size: Option<u64>,
    /// The time that the object has left, if it is known to expire.
    pub ttl: Option<Duration>,
    /// The volumes that this request may use. The engine treats the others as `NO_SALE`.
    pub volumes: IdSet,
    /// The current time, since the Unix epoch or the start of a trace.
    pub now: Duration,
}

impl<'a> Request<'a> {
    /// A request of unknown size and expiry that may use every volume.
    pub fn new(op: Op, key: &'a [u8], key_hash: u64, now: Duration) -> Self {
        Self { op, key, key_hash, size: None, ttl: None, volumes: IdSet::ALL, now }
    }
}

/// What is known of the volumes without I/O. Volumes are indexes into [`Topology::volumes`].
pub trait View {
    /// The tiers and their volumes. They stay the same for the life of an oracle, except that a
    /// shadow's capacities shrink with its sample.
    fn topology(&self) -> &Topology;

    /// Whether the volume's directory has the request's key, or `None` for a store without one.
    fn presence(&self, volume: usize) -> Option<bool>;

    /// Whether the volume is answering.
    fn is_healthy(&self, volume: usize) -> bool;

    /// How full the volume is, from 0 to 1, if known.
    fn fill(&self, volume: usize) -> Option<f64>;

    /// How long its recent reads took, if there were any.
    fn latency(&self, volume: usize) -> Option<Duration>;
}

/// How a request ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A read was served.
    Hit {
        /// The volume that served it.
        volume: usize,
        /// The volumes that are sent a copy.
        copied_to: IdSet,
    },
    /// No tier had the object.
    Miss,
    /// A write, or an origin's reply, was stored.
    Stored {
        /// The volumes that were sent it.
        volumes: IdSet,
    },
    /// A client gave the object a new expiry, which is the request's `ttl`.
    Retimed,
    /// A client deleted the object.
    Deleted,
    /// A volume evicted the object for space.
    Evicted {
        /// The volume that evicted it.
        volume: usize,
        /// The volumes that are sent it.
        demoted_to: IdSet,
    },
}
