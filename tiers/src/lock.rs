//! A lock whose readers do not contend.

use std::sync::PoisonError;

use crossbeam::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

/// Each thread reads through one of eight locks, and a writer takes them all. Like the tiers'
/// other locks, it is not poisoned by a panic.
#[derive(Default)]
pub(crate) struct SpreadLock<T>(ShardedLock<T>);

impl<T> SpreadLock<T> {
    pub fn new(value: T) -> Self {
        Self(ShardedLock::new(value))
    }

    pub fn read(&self) -> ShardedLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> ShardedLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
