//! Origins: the HTTP servers and buckets that hold what the cache is put in front of.
//!
//! This module speaks to them, and defines the form in which their objects are cached. It knows
//! nothing of tiers: `engine::read::through` decides when to ask, and stores the answers.

mod address;
mod answer;
pub(crate) mod block;
mod client;
pub(crate) mod config;
mod entry;
mod fault;
mod freshness;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod headers;
mod list;
mod range;
mod retry;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::Key;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) use address::{with_query, without_query};
pub(crate) use answer::{Answer, Content, Description, Known};
pub(crate) use entry::{Entry, EntryKind, Manifest, as_plain_object, can_be_plain, is_entry};
pub(crate) use fault::{Fault, FaultKind, Refusal};
pub(crate) use headers::{age, headers};
pub(crate) use range::{Chunks, Pinned};

use crate::metrics::Counter;

/// What an origin is called where a tier's name would stand.
pub(crate) const NAME: &str = "origin";
const MAX_BACKGROUND_FETCHES: usize = 256;
/// After so many [`Breaks`], an object is cached whole for [`WHOLE_FOR`].
const MAX_BREAKS: u8 = 2;
const WHOLE_FOR: Duration = Duration::from_secs(600);
const MAX_UNSTEADY_KEYS: usize = 4096;

/// What a client gets when no tier has the object.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The origin's reply.
    #[default]
    Wait,
    /// A miss. The cache is filled for the next client.
    Background,
}

/// One `[[origin]]`, or the upstream of the S3 endpoint.
pub(crate) struct Origin {
    pub key_prefix: Vec<u8>,
    pub mode: Mode,
    pub block_size: u64,
    /// Whether a request's query is part of its key.
    pub keys_have_queries: bool,
    /// Whether clients expect the very replies that the origin would give them, as those of the
    /// S3 endpoint do. Every header is then kept, and `ttl` alone says how long a copy is fresh.
    pub is_transparent: bool,
    address: address::Address,
    rules: freshness::Rules,
    client: client::Client,
    /// Digests of the URL, and of the URL with the configured headers. See [`Entry::source`].
    sources: [u64; 2],
    background: Arc<Semaphore>,
    /// By the key's hash.
    unsteady: Mutex<HashMap<u64, Breaks>>,
}

/// The generations in a row of one object that ended under a transfer.
#[derive(Clone, Copy)]
struct Breaks {
    count: u8,
    last_generation: u64,
    last_at: Instant,
}

/// The traffic to all origins. It outlives a reload.
#[derive(Default)]
pub(crate) struct Traffic {
    /// Retries, second requests and redirects included.
    pub requests: Counter,
    pub fetched_bytes: Counter,
}

/// The origin with the longest prefix of `key`.
pub(crate) fn find<'a>(origins: &'a [Arc<Origin>], key: &[u8]) -> Option<&'a Arc<Origin>> {
    let matching = origins.iter().filter(|origin| key.starts_with(&origin.key_prefix));
    matching.max_by_key(|origin| origin.key_prefix.len())
}

impl Origin {
    /// Where it is, without any part of its URL that could be a secret.
    pub(crate) fn name(&self) -> &str {
        &self.client.name
    }

    /// How long it may be silent.
    pub(crate) fn timeout(&self) -> Duration {
        self.client.timeout
    }

    /// Whether `entry` answers the request that this origin would send today.
    pub(crate) fn is_source_of(&self, entry: &Entry) -> bool {
        self.sources.contains(&entry.source)
    }

    /// Whether `other` sends the same requests to the same place.
    pub(crate) fn asks_as(&self, other: &Self) -> bool {
        self.sources == other.sources
    }

    /// A place among the fetches that no client waits for, if one is free.
    pub(crate) fn admit_background(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.background).try_acquire_owned().ok()
    }

    /// Records that the object changed under a transfer. Servers behind one name may each give it
    /// a validator of their own, and then no transfer by blocks would ever finish.
    pub(crate) fn note_break(&self, key: &Key, generation: u64) {
        let mut unsteady = self.unsteady.lock();
        if unsteady.len() >= MAX_UNSTEADY_KEYS {
            unsteady.clear();
        }
        let earlier =
            unsteady.get(&key.stable_hash()).filter(|it| it.last_at.elapsed() < WHOLE_FOR);
        let is_new = |earlier: &Breaks| u8::from(earlier.last_generation != generation);
        let count = earlier.map_or(1, |earlier| earlier.count.saturating_add(is_new(earlier)));
        let breaks = Breaks { count, last_generation: generation, last_at: Instant::now() };
        unsteady.insert(key.stable_hash(), breaks);
    }

    /// Records that a transfer of several requests came to its end.
    pub(crate) fn note_transfer(&self, key: &Key) {
        self.unsteady.lock().remove(&key.stable_hash());
    }

    fn is_unsteady(&self, key: &Key) -> bool {
        let breaks = self.unsteady.lock().get(&key.stable_hash()).copied();
        breaks.is_some_and(|it| it.count >= MAX_BREAKS && it.last_at.elapsed() < WHOLE_FOR)
    }
}
