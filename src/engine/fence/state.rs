//! What is in flight for one key.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::{Head, Key, Retime, Version};

use super::locks::Locks;
use super::{Fence, KeyLock};
use crate::engine::copy::PendingCopy;
use crate::engine::read::Flight;

/// Where a read stands among the changes of its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Generation {
    /// This many changes came before it.
    After(u64),
    /// A change was under way, so what was read may already be replaced.
    DuringChange,
}

/// Taken before a read, to tell afterwards whether its result still holds.
#[derive(Clone)]
pub(in crate::engine) struct ReadGuard {
    pub state: Arc<KeyState>,
    pub generation: Generation,
    movements: u64,
}

impl ReadGuard {
    /// The guard of a state to which nothing has happened yet.
    pub(super) fn first(state: Arc<KeyState>) -> Self {
        Self { state, generation: Generation::After(0), movements: 0 }
    }

    /// Whether the object may have moved past the reader, which makes a miss worthless.
    pub fn is_overtaken(&self) -> bool {
        self.state.movements.load(SeqCst) != self.movements
    }
}

pub(in crate::engine) struct KeyState {
    pub key: Key,
    pub(super) locks: Locks,
    /// Advances whenever the set of volumes that hold the key may have changed.
    movements: AtomicU64,
    activity: Mutex<Activity>,
    fence: Arc<Fence>,
}

#[derive(Default)]
struct Activity {
    barrier: Barrier,
    changing: bool,
    pending: Vec<Weak<PendingCopy>>,
    flight: Weak<Flight>,
    /// The volumes that a read is already copying to.
    claimed: IdSet,
    /// The versions below this are purged.
    purged_below: Version,
}

/// What the changes so far let through.
#[derive(Clone, Copy, Default)]
struct Barrier {
    changes: u64,
    latest: Version,
    /// Versions from `from` up to `to` differ only in expiry, so a late copy is brought up to date.
    retime: Option<Retime>,
}

impl KeyState {
    pub(super) fn new(key: Key, fence: Arc<Fence>) -> Self {
        Self {
            key,
            locks: Locks::default(),
            movements: 0.into(),
            activity: Mutex::default(),
            fence,
        }
    }

    /// Waits for the change under way, if there is one.
    pub async fn read_guard(self: &Arc<Self>) -> ReadGuard {
        self.lock().await.read_guard()
    }

    /// Does not wait. During a change, the guard lets only the new version be copied.
    pub fn read_guard_now(self: &Arc<Self>) -> ReadGuard {
        ReadGuard {
            state: Arc::clone(self),
            generation: self.generation(),
            movements: self.movements.load(SeqCst),
        }
    }

    pub fn generation(&self) -> Generation {
        let activity = self.activity.lock();
        match activity.changing {
            true => Generation::DuringChange,
            false => Generation::After(activity.barrier.changes),
        }
    }

    pub fn is_changing(&self) -> bool {
        self.activity.lock().changing
    }

    /// The head under which a copy may be stored or served, unless it has been superseded.
    pub fn admit(&self, head: &Head, read_at: Generation) -> Option<Head> {
        #[cfg(test)]
        if self.fence.disabled.load(SeqCst) {
            return Some(head.clone());
        }
        let barrier = self.activity.lock().barrier;
        let mut head = head.clone();
        if let Some(change) = barrier.retime
            && (change.from..change.to).contains(&head.version)
        {
            Retime { from: head.version, ..change }.apply(&mut head);
        }
        let is_unchanged = read_at == Generation::After(barrier.changes);
        (is_unchanged || head.version >= barrier.latest).then_some(head)
    }

    /// Whether a purge covered `version` while the key had work in flight.
    pub fn is_purged(&self, version: Version) -> bool {
        version < self.activity.lock().purged_below
    }

    pub fn moved(&self) {
        self.movements.fetch_add(1, SeqCst);
    }

    pub fn add_pending(&self, copy: &Arc<PendingCopy>) {
        let pending = &mut self.activity.lock().pending;
        pending.retain(|copy| copy.strong_count() > 0);
        pending.push(Arc::downgrade(copy));
    }

    /// The bodies of this key that are on their way to some tier, newest first.
    pub fn pending_copies(&self) -> Vec<Arc<PendingCopy>> {
        self.activity.lock().pending.iter().rev().filter_map(Weak::upgrade).collect()
    }

    /// The read in progress, or a new one, and whether it is new. A reader from before the latest
    /// change gets a flight that nobody else can join.
    pub fn join_flight(&self, read_at: Generation) -> (Arc<Flight>, bool) {
        let mut activity = self.activity.lock();
        if let Some(flight) = activity.flight.upgrade() {
            return (flight, false);
        }
        let flight = Arc::new(Flight::default());
        if read_at == Generation::After(activity.barrier.changes) {
            activity.flight = Arc::downgrade(&flight);
        }
        (flight, true)
    }

    /// Stops new readers from joining `flight`.
    pub fn close_flight(&self, flight: &Arc<Flight>) {
        let current = &mut self.activity.lock().flight;
        if std::ptr::eq(current.as_ptr(), Arc::as_ptr(flight)) {
            *current = Weak::new();
        }
    }

    /// Claims those of `targets` that no other read is copying to.
    pub fn claim(self: &Arc<Self>, targets: IdSet) -> CopyClaim {
        let claimed = &mut self.activity.lock().claimed;
        let targets = targets.filter(|volume| !claimed.contains(volume));
        targets.iter().for_each(|volume| claimed.insert(volume));
        CopyClaim { state: Arc::clone(self), targets }
    }
}

impl Drop for KeyState {
    fn drop(&mut self) {
        self.fence.leave(&self.key);
    }
}

impl KeyLock<'_> {
    pub fn read_guard(&self) -> ReadGuard {
        self.state.read_guard_now()
    }

    /// Refuses copies of the versions `below`.
    pub fn purge(&self, below: Version) {
        let purged_below = &mut self.state.activity.lock().purged_below;
        *purged_below = below.max(*purged_below);
    }

    /// Lets no later reader share a read or a fetch that is under way, and has no such fetch stored.
    pub fn disown_reads(&self) {
        let mut activity = self.state.activity.lock();
        activity.barrier.changes += 1;
        activity.flight = Weak::new();
        activity.claimed = IdSet::EMPTY;
        self.state.moved();
    }

    /// Starts a write or delete.
    pub fn begin_change(&self, version: Version) -> ChangeGuard<'_> {
        self.begin(version, |_| None)
    }

    /// Starts a change of expiry.
    pub fn begin_retime(&self, change: Retime) -> ChangeGuard<'_> {
        self.begin(change.to, |before| {
            let from = before.retime.map_or(change.from.max(before.latest), |earlier| earlier.from);
            Some(Retime { from, ..change })
        })
    }

    fn begin(
        &self,
        latest: Version,
        retime: impl Fn(&Barrier) -> Option<Retime>,
    ) -> ChangeGuard<'_> {
        let mut activity = self.state.activity.lock();
        let before = activity.barrier;
        activity.barrier = Barrier { changes: before.changes + 1, latest, retime: retime(&before) };
        activity.changing = true;
        activity.flight = Weak::new();
        activity.claimed = IdSet::EMPTY;
        self.state.moved();
        ChangeGuard { state: self.state, before }
    }
}

/// A change under way.
pub(in crate::engine) struct ChangeGuard<'a> {
    state: &'a KeyState,
    before: Barrier,
}

impl ChangeGuard<'_> {
    /// For a change that touched nothing: the copies that it fenced off are good again.
    pub fn undo(self) {
        self.state.activity.lock().barrier = self.before;
    }
}

impl Drop for ChangeGuard<'_> {
    fn drop(&mut self) {
        self.state.activity.lock().changing = false;
        self.state.moved();
    }
}

/// One read's claim to copy into some volumes.
pub(in crate::engine) struct CopyClaim {
    state: Arc<KeyState>,
    pub targets: IdSet,
}

impl Drop for CopyClaim {
    fn drop(&mut self) {
        let claimed = &mut self.state.activity.lock().claimed;
        self.targets.iter().for_each(|volume| claimed.remove(volume));
    }
}
