//! One fetch of a key in the whole cluster, for front ends that fetch for themselves.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::Key;
use tokio::time::Instant;

use super::Cluster;
use super::message::{KeyOp, Reply};
use super::owner::Outcome;

/// How long a node that has died holds up the others' fetches of its key.
const RESERVATION: Duration = Duration::from_secs(30);
/// Beyond this many at once, fetches go ahead unreserved.
const MAX_RESERVATIONS: usize = 1 << 16;

/// When each reservation of this node's keys ends, by the key's hash.
#[derive(Default)]
pub(super) struct Fetches(Mutex<HashMap<u64, Instant>>);

impl Fetches {
    /// Takes or, unless `wanted`, gives up the reservation. It says whether that was free.
    pub fn reserve(&self, key: &Key, wanted: bool) -> bool {
        let mut keys = self.0.lock();
        let now = Instant::now();
        let is_free = keys.get(&key.stable_hash()).is_none_or(|&until| until <= now);
        if !wanted {
            keys.remove(&key.stable_hash());
        } else if is_free && keys.len() < MAX_RESERVATIONS {
            keys.insert(key.stable_hash(), now + RESERVATION);
        }
        is_free
    }

    pub fn expire(&self, now: Instant) {
        self.0.lock().retain(|_, until| *until > now);
    }
}

impl Cluster {
    /// Runs `fetch`, unless another node is fetching `key`.
    pub(crate) async fn fetch_alone<T>(
        self: &Arc<Self>,
        key: &Key,
        fetch: impl Future<Output = T>,
    ) -> Option<T> {
        if let Ok(Outcome::Replied(Reply::Found(false), _)) =
            self.route(key, KeyOp::Reserve(true), None).await
        {
            return None;
        }
        let fetched = fetch.await;
        // Failing that, it runs out.
        let _ = self.route(key, KeyOp::Reserve(false), None).await;
        Some(fetched)
    }
}
