//! The version fence: state for each key that has work in flight, and for no other.
//!
//! A copy takes a [`Ticket`] before it reads, and shows it, holding the target's lane, before it
//! writes. A change of the key voids all tickets and then takes the same lanes. So a copy either
//! lands before the change, which then replaces it, or does not land.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::{Head, Key, Retime, Version};
use tokio::sync::Mutex as Lock;

use super::courier::Parcel;
use super::flight::Flight;

const STRIPES: usize = 1 << 14;
const SHARDS: usize = 64;
/// A stripe counts its live states below this bit, and all that it ever had from this bit up.
const SEQUENCE_STEP: u64 = 1 << 24;

type Shard = CachePadded<Mutex<HashMap<Key, Weak<KeyState>>>>;

pub(super) struct Fence {
    stripes: Box<[AtomicU64]>,
    shards: Box<[Shard]>,
    lanes: usize,
    /// Lets every copy through, to show that the tests notice.
    #[cfg(test)]
    pub disabled: std::sync::atomic::AtomicBool,
}

/// Proof that nothing was in flight for a key. Getting it takes no lock and writes nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Quiet(u64);

impl Fence {
    pub fn new(lanes: usize) -> Self {
        Self {
            stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            lanes,
            #[cfg(test)]
            disabled: false.into(),
        }
    }

    /// Two equal results mean that nothing happened to the key between them.
    pub fn quiet(&self, key: &Key) -> Option<Quiet> {
        let stripe = self.stripe(key).load(SeqCst);
        stripe.is_multiple_of(SEQUENCE_STEP).then_some(Quiet(stripe))
    }

    pub fn enter(self: &Arc<Self>, key: &Key) -> Arc<KeyState> {
        self.find_or_create(key).0
    }

    /// Enters with a ticket that is as good as one taken at `quiet`, if nothing happened since.
    pub fn enter_since(self: &Arc<Self>, key: &Key, quiet: Quiet) -> Option<Pass> {
        let (state, stripe) = self.find_or_create(key);
        (stripe == Some(quiet)).then_some(Pass { state, ticket: Ticket(Some(0)), movements: 0 })
    }

    /// The keys that have work in flight.
    pub fn keys(&self) -> Vec<Key> {
        self.shards.iter().flat_map(|shard| Vec::from_iter(shard.lock().keys().cloned())).collect()
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    fn find_or_create(self: &Arc<Self>, key: &Key) -> (Arc<KeyState>, Option<Quiet>) {
        let mut shard = self.shard(key).lock();
        if let Some(state) = shard.get(key).and_then(Weak::upgrade) {
            return (state, None);
        }
        let stripe = self.stripe(key).fetch_add(SEQUENCE_STEP + 1, SeqCst);
        let state = Arc::new(KeyState {
            key: key.clone(),
            turn: Lock::new(()),
            lanes: (0..self.lanes).map(|_| Lock::new(())).collect(),
            movements: AtomicU64::new(0),
            record: Mutex::default(),
            fence: Arc::clone(self),
        });
        shard.insert(key.clone(), Arc::downgrade(&state));
        (state, Some(Quiet(stripe)))
    }

    fn stripe(&self, key: &Key) -> &AtomicU64 {
        &self.stripes[key.stable_hash() as usize % STRIPES]
    }

    fn shard(&self, key: &Key) -> &Shard {
        &self.shards[key.stable_hash() as usize % SHARDS]
    }
}

/// The number of changes that came before a read, or `None` if one was under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(Option<u64>);

/// A reader's place behind the fence.
#[derive(Clone)]
pub(super) struct Pass {
    pub state: Arc<KeyState>,
    pub ticket: Ticket,
    movements: u64,
}

impl Pass {
    /// Whether the object may have moved past the reader, which makes a miss worthless.
    pub fn is_overtaken(&self) -> bool {
        self.state.movements.load(SeqCst) != self.movements
    }
}

pub(super) struct KeyState {
    pub key: Key,
    /// Held for the whole of a change. Readers only pass through it.
    pub turn: Lock<()>,
    /// Each is held while its providers' copy changes: one for all local ones, one per remote.
    pub lanes: Box<[Lock<()>]>,
    movements: AtomicU64,
    record: Mutex<Record>,
    fence: Arc<Fence>,
}

#[derive(Default)]
struct Record {
    barrier: Barrier,
    changing: bool,
    parcels: Vec<Weak<Parcel>>,
    flight: Weak<Flight>,
    /// The volumes that a read is already copying to.
    inbound: IdSet,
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
    /// Waits for the change under way, if there is one.
    pub async fn pass(self: &Arc<Self>) -> Pass {
        let _turn = self.turn.lock().await;
        self.pass_in_turn()
    }

    /// For the holder of the turn.
    pub fn pass_in_turn(self: &Arc<Self>) -> Pass {
        Pass {
            state: Arc::clone(self),
            ticket: self.ticket(),
            movements: self.movements.load(SeqCst),
        }
    }

    pub fn ticket(&self) -> Ticket {
        let record = self.record.lock();
        Ticket((!record.changing).then_some(record.barrier.changes))
    }

    pub fn is_changing(&self) -> bool {
        self.record.lock().changing
    }

    /// Starts a write or delete. The caller holds the turn.
    pub fn begin_change(&self, version: Version) -> Changing<'_> {
        self.begin(version, |_| None)
    }

    /// Starts a change of expiry. The caller holds the turn.
    pub fn begin_retime(&self, change: Retime) -> Changing<'_> {
        self.begin(change.to, |before| {
            let from = before.retime.map_or(change.from.max(before.latest), |earlier| earlier.from);
            Some(Retime { from, ..change })
        })
    }

    fn begin(&self, latest: Version, retime: impl Fn(&Barrier) -> Option<Retime>) -> Changing<'_> {
        let mut record = self.record.lock();
        let before = record.barrier;
        record.barrier = Barrier { changes: before.changes + 1, latest, retime: retime(&before) };
        record.changing = true;
        record.flight = Weak::new();
        record.inbound = IdSet::EMPTY;
        self.moved();
        Changing { state: self, before }
    }

    /// The head under which a copy may be stored or served, unless it has been superseded.
    pub fn admit(&self, head: &Head, ticket: Ticket) -> Option<Head> {
        #[cfg(test)]
        if self.fence.disabled.load(SeqCst) {
            return Some(head.clone());
        }
        let barrier = self.record.lock().barrier;
        let mut head = head.clone();
        if let Some(change) = barrier.retime
            && (change.from..change.to).contains(&head.version)
        {
            Retime { from: head.version, ..change }.apply(&mut head);
        }
        (ticket.0 == Some(barrier.changes) || head.version >= barrier.latest).then_some(head)
    }

    pub fn moved(&self) {
        self.movements.fetch_add(1, SeqCst);
    }

    pub fn add_parcel(&self, parcel: &Arc<Parcel>) {
        let parcels = &mut self.record.lock().parcels;
        parcels.retain(|parcel| parcel.strong_count() > 0);
        parcels.push(Arc::downgrade(parcel));
    }

    /// The bodies of this key that are on their way to some tier, newest first.
    pub fn parcels(&self) -> Vec<Arc<Parcel>> {
        self.record.lock().parcels.iter().rev().filter_map(Weak::upgrade).collect()
    }

    /// The read in progress, or a new one, and whether it is new. A ticket from before the latest
    /// change gets a flight that nobody else can join.
    pub fn board(&self, ticket: Ticket) -> (Arc<Flight>, bool) {
        let mut record = self.record.lock();
        if let Some(flight) = record.flight.upgrade() {
            return (flight, false);
        }
        let flight = Arc::new(Flight::default());
        if ticket.0 == Some(record.barrier.changes) {
            record.flight = Arc::downgrade(&flight);
        }
        (flight, true)
    }

    /// Stops new readers from joining `flight`.
    pub fn close_flight(&self, flight: &Arc<Flight>) {
        let current = &mut self.record.lock().flight;
        if std::ptr::eq(current.as_ptr(), Arc::as_ptr(flight)) {
            *current = Weak::new();
        }
    }

    /// Claims those of `targets` that no other read is copying to.
    pub fn claim(self: &Arc<Self>, targets: IdSet) -> Inbound {
        let inbound = &mut self.record.lock().inbound;
        let targets = targets.filter(|volume| !inbound.contains(volume));
        targets.iter().for_each(|volume| inbound.insert(volume));
        Inbound { state: Arc::clone(self), targets }
    }
}

impl Drop for KeyState {
    fn drop(&mut self) {
        let mut shard = self.fence.shard(&self.key).lock();
        // A successor may already have taken the entry.
        if shard.get(&self.key).is_some_and(|state| state.strong_count() == 0) {
            shard.remove(&self.key);
        }
        self.fence.stripe(&self.key).fetch_sub(1, SeqCst);
    }
}

/// A change under way.
pub(super) struct Changing<'a> {
    state: &'a KeyState,
    before: Barrier,
}

impl Changing<'_> {
    /// For a change that touched nothing: the copies that it fenced off are good again.
    pub fn undo(self) {
        self.state.record.lock().barrier = self.before;
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.state.record.lock().changing = false;
        self.state.moved();
    }
}

/// One read's claim to copy into some volumes.
pub(super) struct Inbound {
    state: Arc<KeyState>,
    pub targets: IdSet,
}

impl Drop for Inbound {
    fn drop(&mut self) {
        let inbound = &mut self.state.record.lock().inbound;
        self.targets.iter().for_each(|volume| inbound.remove(volume));
    }
}
