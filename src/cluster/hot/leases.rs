//! The owner's side of hot copies: who may have one, and taking them back.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use futures::future::join_all;
use parking_lot::Mutex;
use terrace_tiers::Key;
use tokio::time::{Instant, sleep, timeout_at};

use crate::cluster::membership::Membership;
use crate::cluster::membership::view::View;
use crate::cluster::message::{Reply, Request};
use crate::cluster::peer::Peer;
use crate::metrics::Counter;

const SHARDS: usize = 16;
/// The most keys with leases in one shard. Beyond that, none is granted.
const MAX_KEYS: usize = 1 << 14;
const RETRY: Duration = Duration::from_millis(50);

type Holder = (Arc<Peer>, Instant);
type Shard = Mutex<HashMap<u64, Vec<Holder>>>;

/// The nodes that hold a lease and until when, by the key's hash.
pub(in crate::cluster) struct Leases {
    shards: [CachePadded<Shard>; SHARDS],
    membership: Arc<Membership>,
    duration: Duration,
    pub recalls: Counter,
    /// The times that a change waited for a lease to run out.
    pub waits: Counter,
}

impl Leases {
    pub fn new(membership: Arc<Membership>, duration: Duration) -> Self {
        let shards = Default::default();
        Self {
            shards,
            membership,
            duration,
            recalls: Counter::default(),
            waits: Counter::default(),
        }
    }

    /// Must come before the read that it covers, so that no later change misses it.
    pub fn grant(&self, key: &Key, to: &Arc<Peer>) -> Option<Duration> {
        let until = Instant::now() + self.duration;
        let mut keys = self.shard(key).lock();
        if keys.len() >= MAX_KEYS {
            return None;
        }
        let holders = keys.entry(key.stable_hash()).or_default();
        match holders.iter_mut().find(|(holder, _)| Arc::ptr_eq(holder, to)) {
            Some((_, earlier)) => *earlier = until.max(*earlier + Duration::from_nanos(1)),
            None => holders.push((Arc::clone(to), until)),
        }
        Some(self.duration)
    }

    pub fn expire(&self, now: Instant) {
        for shard in &self.shards {
            shard.lock().retain(|_, holders| {
                holders.retain(|&(_, until)| until > now);
                !holders.is_empty()
            });
        }
    }

    /// For a node that has dropped all its copies.
    pub fn end_all(&self, peer: &Arc<Peer>) {
        for shard in &self.shards {
            shard
                .lock()
                .values_mut()
                .for_each(|it| it.retain(|(holder, _)| !Arc::ptr_eq(holder, peer)));
        }
    }

    /// They stay listed until [`end`](Self::end), so that a second writer waits for them too.
    fn holders(&self, key: &Key) -> Vec<Holder> {
        self.shard(key).lock().get(&key.stable_hash()).cloned().unwrap_or_default()
    }

    fn end(&self, key: &Key, (peer, until): &Holder) {
        if let Some(holders) = self.shard(key).lock().get_mut(&key.stable_hash()) {
            holders.retain(|(holder, ends)| !Arc::ptr_eq(holder, peer) || ends != until);
        }
    }

    fn shard(&self, key: &Key) -> &Shard {
        &self.shards[key.stable_hash() as usize % SHARDS]
    }

    /// Returns once no node can serve a copy of `key` from before now.
    pub async fn recall(&self, view: &View, key: &Key) {
        let unknown_until = view.since + self.duration;
        if !view.copies_forgotten.initialized() && Instant::now() < unknown_until {
            // Another owner, or this one before a restart, may have granted leases.
            let forget = |peer| self.insist(view, peer, Request::InvalidateAll, unknown_until);
            let all: Vec<_> = view.peers.values().map(|peer| forget(peer)).collect();
            view.copies_forgotten.get_or_init(async || drop(join_all(all).await)).await;
        }
        let holders = self.holders(key);
        let recalls = holders.iter().map(async |holder| {
            self.recalls.add(1);
            self.insist(view, &holder.0, Request::Invalidate(key.clone()), holder.1).await;
            self.end(key, holder);
        });
        join_all(recalls).await;
    }

    /// Tries until `peer` has done as asked, or its lease has run out. A refused connection proves
    /// nothing, since a firewall may have refused it.
    async fn insist(&self, view: &View, peer: &Peer, request: Request, until: Instant) {
        let attempts = async {
            while !self.serves_no_copies(peer) {
                let answer = self.membership.ask(view, peer, &request).await;
                if matches!(answer, Ok(Some((Reply::Done, _)))) {
                    return;
                }
                sleep(RETRY).await;
            }
        };
        if Instant::now() < until && timeout_at(until, attempts).await.is_err() {
            self.waits.add(1);
        }
    }

    /// A node stops serving copies before it is covered for, unless it is of release 0.1.0.
    fn serves_no_copies(&self, peer: &Peer) -> bool {
        self.membership.peek().state.is_covered(&peer.label)
            && (!peer.is_released() || peer.refuses())
    }
}
