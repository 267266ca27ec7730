//! This node's [`Authority`], shared between the tasks that renew it and the requests that need it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::authority::{Authority, Time, Timing};
use super::membership::Membership;
use crate::engine::Error;

pub(super) struct SharedAuthority {
    pub timing: Timing,
    authority: Mutex<Authority>,
    /// The end of [`Authority::serving`] in microseconds, which a hit reads without the lock.
    serves_until: AtomicU64,
    /// Held for reading by each [`ChangePermit`], and for writing while this node steps down.
    changes: RwLock<()>,
    membership: Arc<Membership>,
    opened: Instant,
    opened_at: Time,
}

/// While it lives, this node does not hand its keys over.
pub(super) struct ChangePermit<'a> {
    authority: &'a SharedAuthority,
    began: Time,
    _held: RwLockReadGuard<'a, ()>,
}

impl ChangePermit<'_> {
    /// Whether nobody can have covered for this node since the permit was given.
    pub fn has_held(&self) -> bool {
        self.authority.read(|it, now| it.serving().contains(&self.began) && it.serving().end > now)
    }
}

pub(super) fn wall_time() -> Time {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl SharedAuthority {
    pub fn new(timing: Timing, vouches_until: Time, membership: Arc<Membership>) -> Self {
        Self {
            timing,
            authority: Mutex::new(Authority::new(timing, vouches_until)),
            serves_until: 0.into(),
            changes: RwLock::default(),
            membership,
            opened: Instant::now(),
            opened_at: wall_time(),
        }
    }

    pub fn now(&self) -> Time {
        self.opened_at + self.opened.elapsed()
    }

    pub fn may_serve(&self) -> bool {
        (self.now().as_micros() as u64) < self.serves_until.load(SeqCst)
    }

    pub fn reaches_etcd(&self) -> bool {
        self.read(|it, _| it.lease().is_some())
    }

    pub fn read<T>(&self, read: impl FnOnce(&Authority, Time) -> T) -> T {
        read(&self.authority.lock(), self.now())
    }

    pub fn update<T>(&self, update: impl FnOnce(&mut Authority, Time) -> T) -> T {
        let mut authority = self.authority.lock();
        let result = update(&mut authority, self.now());
        self.serves_until.store(authority.serving().end.as_micros() as u64, SeqCst);
        drop(authority);
        self.membership.wake();
        result
    }

    /// Saves how long this node may vouch after a restart, unless what is saved is near enough.
    pub async fn save(self: &Arc<Self>) -> Result<(), Error> {
        let this = Arc::clone(self);
        let save = self.membership.update(move |record| {
            let until = this.read(|it, _| it.vouches_until());
            if let Some(saved) = &mut record.etcd
                && until
                    .checked_sub(saved.vouches_until)
                    .is_none_or(|gain| gain > this.timing.forget_after / 4)
            {
                saved.vouches_until = until;
            }
        });
        save.await
    }

    /// Gives `None` if this node may not serve.
    pub async fn permit_change(&self) -> Option<ChangePermit<'_>> {
        let held = self.changes.read().await;
        let permit = ChangePermit { authority: self, began: self.now(), _held: held };
        permit.has_held().then_some(permit)
    }

    /// Waits for the changes under way, and holds off new ones.
    pub async fn pause_changes(&self) -> RwLockWriteGuard<'_, ()> {
        self.changes.write().await
    }
}
