//! A lock for each key, which exists only while somebody holds it or waits for it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::Key;
use tokio::sync::{Mutex as Lock, OwnedMutexGuard};

/// A lock, and how many hold it or wait for it.
type Entry = (Arc<Lock<()>>, usize);

#[derive(Default)]
pub(super) struct KeyLocks(Mutex<HashMap<Key, Entry>>);

pub(super) struct KeyGuard<'a> {
    locks: &'a KeyLocks,
    key: &'a Key,
    /// `None` while it waits.
    held: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    /// Whether somebody holds the lock or waits for it.
    pub fn is_locked(&self, key: &Key) -> bool {
        self.0.lock().contains_key(key)
    }

    pub async fn lock<'a>(&'a self, key: &'a Key) -> KeyGuard<'a> {
        let lock = {
            let mut locks = self.0.lock();
            let (lock, users) = locks.entry(key.clone()).or_default();
            *users += 1;
            Arc::clone(lock)
        };
        let mut guard = KeyGuard { locks: self, key, held: None };
        guard.held = Some(lock.lock_owned().await);
        guard
    }
}

impl Drop for KeyGuard<'_> {
    fn drop(&mut self) {
        self.held.take();
        let mut locks = self.locks.0.lock();
        if let Some((_, users)) = locks.get_mut(self.key) {
            *users -= 1;
            if *users == 0 {
                locks.remove(self.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_key_has_one_holder_and_leaves_no_entry_behind() {
        let locks = KeyLocks::default();
        let [key, other] = ["a", "b"].map(|name| Key::new(name).unwrap());
        let held = locks.lock(&key).now_or_never().unwrap();
        assert!(locks.lock(&key).now_or_never().is_none());
        assert!(locks.lock(&other).now_or_never().is_some());
        drop(held);
        assert!(locks.0.lock().is_empty());
    }
}
