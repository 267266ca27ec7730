//! The version fence, which stops a slow copy from undoing a later write or delete.
//!
//! A copy reads an object from one volume and, some time later, stores it in another. If the key
//! is deleted in between, storing it would bring the object back. So each key has a
//! [`Generation`], which every change advances. A copy notes the generation before it reads, and
//! [`KeyState::admit`] compares it again while the copy holds the target's [`WriteLock`]. A change
//! advances the generation first, and then takes the same locks. A copy therefore either lands
//! before the change, which then replaces it, or is refused.
//!
//! Only keys with work in flight have any state. A read of any other key takes no lock: it
//! compares an [`IdleSnapshot`] from before the read with one from after it.

mod locks;
mod state;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::Key;

pub(super) use locks::{KeyLock, LockScope, WriteLock};
pub(super) use state::{CopyClaim, Generation, KeyState, ReadGuard};

const STRIPES: usize = 1 << 14;
const SHARDS: usize = 64;
/// A stripe counts its live states below this bit, and all that it ever had from this bit up.
const SEQUENCE_STEP: u64 = 1 << 24;

type StateShard = CachePadded<Mutex<HashMap<Key, Weak<KeyState>>>>;

pub(super) struct Fence {
    stripes: Box<[AtomicU64]>,
    shards: Box<[StateShard]>,
    /// Lets every copy through, to show that the tests notice.
    #[cfg(test)]
    pub disabled: std::sync::atomic::AtomicBool,
}

/// Proof that nothing was in flight for a key. Getting it takes no lock and writes nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct IdleSnapshot(u64);

impl Fence {
    pub fn new() -> Self {
        Self {
            stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            shards: (0..SHARDS).map(|_| StateShard::default()).collect(),
            #[cfg(test)]
            disabled: false.into(),
        }
    }

    /// Two equal results mean that nothing happened to the key between them.
    pub fn idle(&self, key: &Key) -> Option<IdleSnapshot> {
        let stripe = self.stripe(key).load(SeqCst);
        stripe.is_multiple_of(SEQUENCE_STEP).then_some(IdleSnapshot(stripe))
    }

    pub fn enter(self: &Arc<Self>, key: &Key) -> Arc<KeyState> {
        self.find_or_create(key).0
    }

    /// A guard that is as good as one taken at `idle`, if nothing has happened to the key since.
    pub fn enter_since(self: &Arc<Self>, key: &Key, idle: IdleSnapshot) -> Option<ReadGuard> {
        let (state, stripe) = self.find_or_create(key);
        (stripe == Some(idle)).then(|| ReadGuard::first(state))
    }

    /// The keys that have work in flight.
    pub fn keys(&self) -> Vec<Key> {
        self.shards.iter().flat_map(|shard| Vec::from_iter(shard.lock().keys().cloned())).collect()
    }

    /// Waits for the changes that are under way now.
    pub async fn changes_ended(self: &Arc<Self>) {
        for key in self.keys() {
            self.enter(&key).lock().await;
        }
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    fn find_or_create(self: &Arc<Self>, key: &Key) -> (Arc<KeyState>, Option<IdleSnapshot>) {
        let mut shard = self.shard(key).lock();
        if let Some(state) = shard.get(key).and_then(Weak::upgrade) {
            return (state, None);
        }
        let stripe = self.stripe(key).fetch_add(SEQUENCE_STEP + 1, SeqCst);
        let state = Arc::new(KeyState::new(key.clone(), Arc::clone(self)));
        shard.insert(key.clone(), Arc::downgrade(&state));
        (state, Some(IdleSnapshot(stripe)))
    }

    /// Forgets a key whose state is being dropped.
    fn leave(&self, key: &Key) {
        let mut shard = self.shard(key).lock();
        // A successor may already have taken the entry.
        if shard.get(key).is_some_and(|state| state.strong_count() == 0) {
            shard.remove(key);
        }
        self.stripe(key).fetch_sub(1, SeqCst);
    }

    fn stripe(&self, key: &Key) -> &AtomicU64 {
        &self.stripes[key.stable_hash() as usize % STRIPES]
    }

    fn shard(&self, key: &Key) -> &StateShard {
        &self.shards[key.stable_hash() as usize % SHARDS]
    }
}
