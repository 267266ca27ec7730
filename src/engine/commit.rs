//! Making a put or a delete true in every tier before it is acknowledged.

use std::sync::Arc;

use futures::future::join_all;
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{
    Clock, Durability, ErrorKind, Head, Key, Payload, Removal, Result, Version, Want,
};

use super::courier::Parcel;
use super::fence::KeyState;
use super::placement::request;
use super::spool::Spooled;
use super::tally::Reason;
use super::{Change, Core, Error, Failure, Put, Source, slot};

/// One change of one key. Its maker holds the key's turn and local lane.
pub(super) struct Commit<'a> {
    pub core: &'a Arc<Core>,
    pub state: &'a Arc<KeyState>,
    pub sync: Durability,
    /// Whether the journal must be flushed before the reply.
    pub journalled: bool,
    pub failures: Vec<Failure>,
    spared: IdSet,
}

/// A new version, and the volumes that should have it.
struct Placed {
    head: Head,
    payload: Payload,
    targets: IdSet,
}

impl Core {
    pub(super) async fn commit_put(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        put: Put,
        body: Spooled,
    ) -> Result<Head, Error> {
        let _turn = state.turn.lock().await;
        self.check(state, &put.change).await?;
        let _lane = state.lanes[0].lock().await;
        let (policy, key, now) = (self.policy.load_full(), &state.key, self.clock.now());
        let mut head = Head::new(self.clock.next_version(), body.size, Some(body.checksum));
        head.expires_at = policy.expiry(put.ttl, now);
        (head.volatile, head.labels) = (put.volatile, put.labels);
        let mut request = self.request_for(Op::Write, key, &head, put.change.scope, now);
        let mut placed = Placed { head, payload: body.payload.clone(), targets: IdSet::EMPTY };

        // One volume goes first, alone, so that a refusal leaves the old version as it was.
        let changing = state.begin_change(placed.head.version);
        let mut commit = Commit::new(self, state, &put.change);
        let mut unsure = IdSet::EMPTY;
        let anchor = loop {
            let plan = self.plan(&policy, &request, key);
            self.tally.count_verdicts(&plan);
            placed.targets = commit.usable(plan.write_targets(), body.size, &mut request.volumes);
            let doomed = put.change.sync && !put.change.best_effort && !commit.failures.is_empty();
            let local = placed.targets.filter(|volume| !self.slots[volume].is_remote());
            let anchor = self.ranked(local).last().or(self.ranked(placed.targets).next());
            let Some(anchor) = anchor.filter(|_| !doomed) else { break None };
            let Err(cause) = commit.apply(anchor, &placed, placed.head.version).await else {
                break Some(anchor);
            };
            let (kind, remote) = (cause.kind(), self.slots[anchor].is_remote());
            let may_have_landed = match kind {
                ErrorKind::Timeout => true,
                ErrorKind::Unavailable if remote => true,
                _ => !remote && Box::pin(self.may_hold(anchor, key, placed.head.version)).await,
            };
            if may_have_landed {
                unsure.insert(anchor);
            }
            commit.failures.push(self.slots[anchor].failure(cause));
            request.volumes.remove(anchor);
            if !remote && kind != ErrorKind::TooLarge && !put.change.best_effort {
                break None;
            }
        };
        let Some(anchor) = anchor else {
            let refusal = refusal(std::mem::take(&mut commit.failures));
            match self.ranked(unsure).last() {
                // That volume has the old version or the new. No other may disagree with it.
                Some(keeper) => {
                    placed.targets = IdSet::EMPTY;
                    commit.spread(keeper, &placed, placed.head.version.successor()).await;
                    commit.finish().await?;
                }
                None => changing.undo(),
            }
            return Err(refusal);
        };
        let mut missed = std::mem::take(&mut commit.failures);
        commit.spread(anchor, &placed, placed.head.version).await;
        if put.change.best_effort {
            missed.append(&mut commit.failures);
        }
        commit.finish().await?;
        self.tally.writes.add(1);
        policy.observe(&request, Event::Stored { volumes: placed.targets });
        if put.change.best_effort && !missed.is_empty() {
            return Err(Error::Partial(missed));
        }
        Ok(placed.head)
    }

    pub(super) async fn commit_delete(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        change: Change,
    ) -> Result<(), Error> {
        let _turn = state.turn.lock().await;
        self.check(state, &change).await?;
        let _lane = state.lanes[0].lock().await;
        let version = self.clock.next_version();
        let _changing = state.begin_change(version);
        let nothing = Payload::Bytes(Default::default());
        let nowhere = Placed { head: Head::default(), payload: nothing, targets: IdSet::EMPTY };
        let mut commit = Commit::new(self, state, &change);
        commit.spread(usize::MAX, &nowhere, version).await;
        commit.finish().await?;
        self.tally.deletes.add(1);
        let request = request(Op::Write, &state.key, change.scope, self.clock.now());
        self.policy.load().observe(&request, Event::Deleted);
        Ok(())
    }

    /// Whether a write that failed may have taken effect in `volume` all the same.
    async fn may_hold(&self, volume: usize, key: &Key, version: Version) -> bool {
        let slot = &self.slots[volume];
        slot.provider.presence(key) != Some(false)
            && match slot.get(key, Want::Head).await {
                Ok(stored) => stored.is_some_and(|stored| stored.head.version == version),
                Err(_) => true,
            }
    }

    /// Stores the new version in `volume` or, with none, removes what is below `below`. The caller
    /// holds the lane. It says whether the journal needs a flush.
    async fn replace(
        &self,
        state: &KeyState,
        volume: usize,
        new: Option<(Head, Payload)>,
        below: Version,
        sync: Durability,
    ) -> Result<bool> {
        match new {
            Some((head, payload)) => {
                let head = self.slots[volume].own_head(head, self.clock.now());
                self.store(volume, &state.key, &head, &payload, sync).await?;
            }
            None => self.remove(volume, &state.key, Removal::Below(below), sync).await?,
        }
        Ok(self.journal.confirm(volume, &state.key, below))
    }
}

impl<'a> Commit<'a> {
    pub fn new(core: &'a Arc<Core>, state: &'a Arc<KeyState>, change: &Change) -> Self {
        let sync = if change.sync { Durability::Power } else { Durability::Process };
        Self { core, state, sync, journalled: false, failures: Vec::new(), spared: change.spared }
    }

    /// The volumes that the change must reach.
    pub fn reach(&self) -> IdSet {
        self.core.volumes(|slot| !slot.volume.read_only).filter(|id| !self.spared.contains(id))
    }

    /// Those of the `chosen` that can take `size` bytes now. The sick ones leave `open`.
    fn usable(&mut self, chosen: IdSet, size: u64, open: &mut IdSet) -> IdSet {
        chosen.filter(|volume| {
            let slot = &self.core.slots[volume];
            if slot.takes(size) && !slot.writes.is_closed() {
                self.failures.push(slot.failure(slot::down()));
                open.remove(volume);
            }
            slot.takes(size) && open.contains(volume)
        })
    }

    async fn apply(&mut self, volume: usize, placed: &Placed, below: Version) -> Result<()> {
        self.journalled |= self.replace(volume, placed, below).await?;
        Ok(())
    }

    async fn replace(&self, volume: usize, placed: &Placed, below: Version) -> Result<bool> {
        let new =
            placed.targets.contains(volume).then(|| (placed.head.clone(), placed.payload.clone()));
        let (slot, sync) = (&self.core.slots[volume], self.sync);
        if !slot.is_remote() {
            return self.core.replace(self.state, volume, new, below, sync).await;
        }
        let (core, state) = (Arc::clone(self.core), Arc::clone(self.state));
        let replaced = self.core.spawn(async move {
            let _lane = state.lanes[core.slots[volume].lane].lock().await;
            core.replace(&state, volume, new, below, sync).await
        });
        replaced.await.map_err(std::io::Error::from)?
    }

    /// Brings every volume but `done` into line: the targets get the new version, and the others
    /// lose what they have below `below`. What is not confirmed now is noted in the journal.
    async fn spread(&mut self, done: usize, placed: &Placed, below: Version) {
        let (core, key) = (self.core, &self.state.key);
        let rest = self.reach().filter(|volume| volume != done);
        let waited = rest.filter(|v| !core.slots[v].is_remote() || self.sync == Durability::Power);
        let behind = rest.filter(|volume| !waited.contains(volume));
        behind.iter().for_each(|volume| self.note(volume, below));

        let results =
            join_all(waited.iter().map(|volume| self.replace(volume, placed, below))).await;
        for (volume, result) in waited.iter().zip(results) {
            match result {
                Ok(journalled) => self.journalled |= journalled,
                Err(cause) => {
                    self.note(volume, below);
                    core.settle_behind(self.state, volume);
                    if placed.targets.contains(volume) && cause.kind() != ErrorKind::TooLarge {
                        self.failures.push(core.slots[volume].failure(cause));
                    }
                }
            }
        }

        let mut parcel = None;
        for volume in behind.iter() {
            let queued = placed.targets.contains(volume) && {
                let parcel = parcel.get_or_insert_with(|| {
                    let (head, payload) = (placed.head.clone(), detached(&placed.payload));
                    Parcel::new(&self.state.pass_in_turn(), Source::Volume(done), head, payload)
                });
                core.send(parcel, volume, Reason::WriteBehind, ())
            };
            if !queued && core.journal.owed(volume, key).is_some() {
                core.settle_behind(self.state, volume);
            }
        }
    }

    pub fn note(&mut self, volume: usize, below: Version) {
        self.core.journal.note(volume, &self.state.key, below);
        self.journalled = true;
    }

    pub async fn finish(self) -> Result<(), Error> {
        if self.journalled {
            self.core.journal.flush(self.sync).await.map_err(Error::Unavailable)?;
        }
        if self.failures.is_empty() { Ok(()) } else { Err(refusal(self.failures)) }
    }
}

/// A small upload is a slice of its connection's buffer, which a queue must not keep alive.
fn detached(payload: &Payload) -> Payload {
    match payload {
        Payload::Bytes(bytes) if bytes.len() < 256 << 10 => Payload::Bytes(bytes.to_vec().into()),
        other => other.clone(),
    }
}

fn refusal(failures: Vec<Failure>) -> Error {
    let first_of = |kind| failures.iter().find(|failure| failure.cause.kind() == kind);
    if let Some(full) = first_of(ErrorKind::Full) {
        Error::NoRoom(full.to_string())
    } else if let (Some(unfit), 1) = (first_of(ErrorKind::TooLarge), failures.len()) {
        Error::Invalid(unfit.to_string())
    } else {
        Error::NotStored(failures)
    }
}
