//! A key's locks. They are taken in this order: the key lock, the local write lock, a remote one.

use std::sync::Arc;

use terrace_tiers::Key;
use tokio::sync::{Mutex, MutexGuard, OwnedMutexGuard};

use super::KeyState;

#[derive(Default)]
pub(super) struct Locks {
    key: Mutex<()>,
    local: Mutex<()>,
    /// By store, each made when it is first needed.
    remote: parking_lot::Mutex<Vec<(usize, Arc<Mutex<()>>)>>,
}

/// Which copies of a key a [`WriteLock`] covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum LockScope {
    /// Those in memory and on disk, which a change replaces together.
    Local,
    /// That in one remote store, by the number of its log, so that a slow one holds up no other.
    Remote(usize),
}

/// Held for the whole of a change, so that a key has one at a time. Readers only wait for it.
pub(in crate::engine) struct KeyLock<'a> {
    pub state: &'a Arc<KeyState>,
    _guard: MutexGuard<'a, ()>,
}

/// Held while a store's copy of a key is written or removed.
pub(in crate::engine) struct WriteLock<'a> {
    pub key: &'a Key,
    pub scope: LockScope,
    _guard: Held<'a>,
}

enum Held<'a> {
    Local { _guard: MutexGuard<'a, ()> },
    Remote { _guard: OwnedMutexGuard<()> },
}

impl KeyState {
    pub async fn lock<'a>(self: &'a Arc<Self>) -> KeyLock<'a> {
        KeyLock { state: self, _guard: self.locks.key.lock().await }
    }

    pub async fn write_lock(&self, scope: LockScope) -> WriteLock<'_> {
        let held = match scope {
            LockScope::Local => Held::Local { _guard: self.locks.local.lock().await },
            LockScope::Remote(id) => Held::Remote { _guard: self.remote(id).lock_owned().await },
        };
        WriteLock { key: &self.key, scope, _guard: held }
    }

    pub fn try_write_lock(&self, scope: LockScope) -> Option<WriteLock<'_>> {
        let held = match scope {
            LockScope::Local => Held::Local { _guard: self.locks.local.try_lock().ok()? },
            LockScope::Remote(id) => {
                Held::Remote { _guard: self.remote(id).try_lock_owned().ok()? }
            }
        };
        Some(WriteLock { key: &self.key, scope, _guard: held })
    }

    /// For the holder of the local write lock: the further lock that `scope` needs, if any.
    pub async fn remote_write_lock(&self, scope: LockScope) -> Option<WriteLock<'_>> {
        match scope {
            LockScope::Local => None,
            LockScope::Remote(_) => Some(self.write_lock(scope).await),
        }
    }

    fn remote(&self, store: usize) -> Arc<Mutex<()>> {
        let mut locks = self.locks.remote.lock();
        if let Some((_, lock)) = locks.iter().find(|(id, _)| *id == store) {
            return Arc::clone(lock);
        }
        let lock = Arc::<Mutex<()>>::default();
        locks.push((store, Arc::clone(&lock)));
        lock
    }
}
