//! Choosing what to evict from memory. These structures are deterministic and hold no keys or
//! bodies, so a simulator can run them as the memory tier does.

mod density;
mod expiry;
mod ghost;
mod lists;
mod queue;
#[cfg(test)]
mod tests;

use density::Density;
pub(crate) use expiry::{ExpiryIndex, NEVER};
use lists::Lists;
pub use terrace_reuse::Objective;

/// An eviction algorithm.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// The recommended one. It learns which objects bring the most hits for their size.
    #[default]
    Auto,
    /// Least recently used.
    Lru,
    /// Adaptive replacement: it balances recency against frequency, in bytes.
    Arc,
    /// A small queue filters out objects that are read only once.
    S3Fifo,
    /// One queue, and a hand that passes over objects that were read.
    Sieve,
    /// Nothing is evicted.
    None,
}

/// The eviction order of a set of objects, each known by a small id that is reused once removed.
///
/// To store an object: [`admit`](Self::admit), take [`victim`](Self::victim)s and
/// [`remove`](Self::remove) them until it fits, then [`insert`](Self::insert).
pub(crate) enum Evictor {
    Density(Density),
    Lists(Lists),
}

/// What an [`Evictor`] remembered of a key that is about to be inserted.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Admission {
    Density(density::DensityAdmission),
    Lists(lists::ListAdmission),
}

macro_rules! either {
    ($evictor:expr, $order:ident => $call:expr) => {
        match $evictor {
            Evictor::Density($order) => $call,
            Evictor::Lists($order) => $call,
        }
    };
}

impl Evictor {
    /// An empty order for a cache of about `capacity` bytes.
    pub fn new(algorithm: Algorithm, objective: Objective, capacity: u64) -> Self {
        match algorithm {
            Algorithm::Auto => Self::Density(Density::new(objective)),
            _ => Self::Lists(Lists::new(algorithm, capacity)),
        }
    }

    /// Looks the key up among those evicted lately, before making room pushes it out of them.
    pub fn admit(&mut self, hash: u64, size: u64) -> Admission {
        match self {
            Self::Density(order) => Admission::Density(order.admit(hash, size)),
            Self::Lists(order) => Admission::Lists(order.admit(hash, size)),
        }
    }

    /// Whether an object is better evicted on arrival than given `share` of the bytes held.
    pub fn declines(&mut self, admission: Admission, share: f32) -> bool {
        match (self, admission) {
            (Self::Density(order), Admission::Density(admission)) => {
                order.declines(admission, share)
            }
            _ => false,
        }
    }

    /// Adds an object that this evictor admitted, and gives its id.
    pub fn insert(&mut self, admission: Admission) -> u32 {
        match (self, admission) {
            (Self::Density(order), Admission::Density(admission)) => order.insert(admission),
            (Self::Lists(order), Admission::Lists(admission)) => order.insert(admission),
            _ => unreachable!("an evictor keeps its algorithm"),
        }
    }

    /// Records a hit if this algorithm can do so through a shared reference, and says whether.
    pub fn touch_shared(&self, id: u32) -> bool {
        either!(self, order => order.touch_shared(id))
    }

    /// Records a hit.
    pub fn touch(&mut self, id: u32) {
        match self {
            Self::Density(order) => _ = order.touch_shared(id),
            Self::Lists(order) => order.touch(id),
        }
    }

    /// Gives an object's place to its new version of `size` bytes, even if it had been a victim.
    pub fn replace(&mut self, id: u32, size: u64) {
        either!(self, order => order.replace(id, size));
    }

    /// Takes the next object to evict out of the order. Its id stays valid until it is removed.
    pub fn victim(&mut self) -> Option<u32> {
        either!(self, order => order.victim())
    }

    /// Forgets an object.
    pub fn remove(&mut self, id: u32) {
        either!(self, order => order.remove(id));
    }
}
