//! What a cluster needs of the engine: giving up keys to other nodes, and taking theirs.
//!
//! `own` is always the volumes that no other node uses. The shared ones are left as they are.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{
    Body, Clock, Durability, ErrorKind, Head, Key, Medium, Object, Removal, Version, Want,
};

use super::fence::KeyState;
use super::placement::request;
use super::spool::Spooled;
use super::tally::{Delivery, Reason};
use super::walk::Walk;
use super::{Core, Engine, Error, Get, Put, Source, Unreachable};

/// The longest wait for what is written behind for one key.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
const FLUSH_POLL: Duration = Duration::from_millis(1);
/// How often an export starts again because the object moved between tiers.
const RESTARTS: usize = 8;
const PAGE: usize = 512;

/// Says whether a key is this node's to keep copies of.
pub(super) type Owns = Box<dyn Fn(&Key) -> bool + Send + Sync>;

/// An upload that has arrived whole, and is stored nowhere yet.
pub(crate) struct Staged(Spooled);

impl Staged {
    pub(crate) fn size(&self) -> u64 {
        self.0.size
    }

    pub(crate) fn body(&self) -> Body {
        self.0.payload.read(0..self.0.size)
    }
}

impl Engine {
    /// From now on, a read of a key that `owns` refuses leaves no copy in any tier.
    pub(crate) fn keep_only(&self, owns: impl Fn(&Key) -> bool + Send + Sync + 'static) {
        self.0.owns.get_or_init(|| Box::new(owns));
    }

    /// The writable volumes whose medium passes `keep`.
    pub(crate) fn volumes(&self, keep: impl Fn(Medium) -> bool) -> IdSet {
        self.0.volumes(|slot| !slot.volume.read_only && keep(slot.profile.medium))
    }

    /// A version above every one given here.
    pub(crate) fn next_version(&self) -> Version {
        self.0.clock.next_version()
    }

    /// Makes later writes here come after another node's `version`.
    pub(crate) fn witness(&self, version: Version) {
        self.0.clock.witness(version);
    }

    pub(crate) fn unreachable(&self) -> Unreachable {
        self.0.policy.load().unreachable
    }

    /// Whether the oracle would copy another node's object into memory here.
    pub(crate) fn would_keep(&self, key: &Key, head: Option<&Head>) -> bool {
        let (core, now) = (&self.0, self.0.clock.now());
        let request = match head {
            Some(head) => core.request_for(Op::Read, key, head, IdSet::ALL, now),
            None => request(Op::Read, key, IdSet::ALL, now),
        };
        let targets = core.plan(&core.policy.load(), &request, key).copy_targets(IdSet::ALL);
        targets.iter().any(|volume| core.slots[volume].profile.medium == Medium::Memory)
    }

    /// Tells the oracle of a read that no tier here could serve.
    pub(crate) fn observe_forwarded(&self, key: &Key) {
        let request = request(Op::Read, key, IdSet::ALL, self.0.clock.now());
        self.0.policy.load().observe(&request, Event::Miss);
    }

    /// The first half of [`put`](Self::put).
    pub(crate) async fn stage<E: Display>(
        &self,
        put: &Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Staged, Error> {
        Ok(Staged(self.0.receive(body, put.size, self.0.size_limit(put)?).await?))
    }

    pub(crate) async fn put_staged(
        &self,
        key: &Key,
        put: Put,
        body: Staged,
    ) -> Result<Head, Error> {
        self.put_spooled(key, put, body.0).await
    }

    /// Waits until `volumes` have confirmed the changes of `key` so far. It fails if one is sick.
    pub(crate) async fn flush_key(&self, key: &Key, volumes: IdSet) -> Result<(), Error> {
        let (core, started) = (&self.0, tokio::time::Instant::now());
        for volume in volumes.iter() {
            let slot = &core.slots[volume];
            while core.journal.trusted_from(volume, key).is_none() {
                if !slot.is_up() || started.elapsed() > FLUSH_TIMEOUT {
                    return Err(core.unconfirmed(volume));
                }
                tokio::time::sleep(FLUSH_POLL).await;
            }
        }
        Ok(())
    }

    /// Fails while one of `volumes` has yet to confirm a change of a key that passes `of`.
    pub(crate) fn check_flushed(
        &self,
        volumes: IdSet,
        of: impl Fn(&Key) -> bool,
    ) -> Result<(), Error> {
        let owing = |&volume: &usize| self.0.journal.due(volume, usize::MAX).iter().any(&of);
        volumes.iter().find(owing).map_or(Ok(()), |volume| Err(self.0.unconfirmed(volume)))
    }

    /// Calls `visit` with every key in `own`, page by page. A key may come more than once.
    pub(crate) async fn scan<F: Future<Output = ()>>(
        &self,
        own: IdSet,
        mut visit: impl FnMut(Vec<Key>) -> F,
    ) -> Result<(), Error> {
        let volumes: Vec<_> = self.0.ranked(own).collect();
        for slot in volumes.into_iter().map(|volume| &self.0.slots[volume]) {
            let mut cursor = None;
            loop {
                let page =
                    slot.call(&slot.reads, 0, slot.provider.list(b"", cursor.as_deref(), PAGE));
                let page = page.await.map_err(|e| Error::Unreachable(vec![slot.failure(e)]))?;
                visit(page.objects.into_iter().map(|listed| listed.key).collect()).await;
                let Some(next) = page.cursor else { break };
                cursor = Some(next);
            }
            // What this tier evicted meanwhile may not have reached the next one yet.
            visit(self.0.fence.keys()).await;
        }
        Ok(())
    }

    /// The object as `own` has it, and the volumes that hold it.
    pub(crate) async fn export(
        &self,
        key: &Key,
        want: Want,
        own: IdSet,
    ) -> Result<Option<(Object, IdSet)>, Error> {
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        self.0.spawn(async move { core.export(&state, want, own).await }).await?
    }

    /// Stores another node's object as it is, durably: in the volumes `wanted`, or with none where
    /// the oracle says. A newer version here stays.
    pub(crate) async fn import(
        &self,
        key: &Key,
        head: Head,
        body: Staged,
        wanted: IdSet,
        own: IdSet,
    ) -> Result<(), Error> {
        if head.checksum.is_some_and(|sum| sum != body.0.checksum) {
            return Err(Error::Unavailable(format!("{key} was damaged on its way between nodes")));
        }
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        self.0.spawn(async move { core.import(&state, head, body.0, wanted, own).await }).await?
    }

    /// Removes `key` from `own`, along with any copy on its way there.
    pub(crate) async fn forget(&self, key: &Key, own: IdSet) -> Result<(), Error> {
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        let forget = async move {
            let _turn = state.turn.lock().await;
            let _lane = state.lanes[0].lock().await;
            let _changing = state.begin_change(core.clock.next_version());
            core.drop_copies(&state, own).await
        };
        self.0.spawn(forget).await?
    }
}

impl Core {
    fn unconfirmed(&self, volume: usize) -> Error {
        let name = &self.slots[volume].volume.name;
        Error::Unavailable(format!("{name} has yet to confirm an earlier change"))
    }

    /// A volume's copy, whether or not it is still current. A damaged one counts as none.
    async fn copy_in(&self, volume: usize, key: &Key, want: Want) -> Result<Option<Object>, Error> {
        match self.slots[volume].get(key, want).await {
            Err(cause) if cause.kind() == ErrorKind::Corrupt => Ok(None),
            read => read.map_err(|e| Error::Unreachable(vec![self.slots[volume].failure(e)])),
        }
    }

    /// The journal is also asked first, since a note may be settled during the read.
    async fn trusted_copy_in(
        &self,
        volume: usize,
        key: &Key,
        want: Want,
    ) -> Result<Option<Object>, Error> {
        let was_trusted = self.journal.trusted_from(volume, key).is_some();
        let copy = self.copy_in(volume, key, want).await?;
        Ok(copy.filter(|copy| was_trusted && self.journal.trusts(volume, key, copy.head.version)))
    }

    async fn export(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        want: Want,
        own: IdSet,
    ) -> Result<Option<(Object, IdSet)>, Error> {
        let (key, _turn) = (&state.key, state.turn.lock().await);
        let volumes: Vec<_> = self.ranked(own).collect();
        for _ in 0..RESTARTS {
            let (pass, mut found, mut holders) = (state.pass_in_turn(), None, IdSet::EMPTY);
            for &volume in &volumes {
                let want = if found.is_none() { want } else { Want::Head };
                if let Some(copy) = self.trusted_copy_in(volume, key, want).await? {
                    holders.insert(volume);
                    found.get_or_insert(copy);
                }
            }
            let queued = Walk::new(self, &self.policy.load(), key, Get { want, ..Get::default() })
                .find_queued(self, &pass);
            if let Some(queued) = queued.filter(|_| found.is_none()) {
                // It is between tiers, so where it is now says nothing of where it belongs.
                return Ok(Some((queued.object, IdSet::EMPTY)));
            } else if !pass.is_overtaken() {
                return Ok(found.map(|object| (object, holders)));
            }
        }
        Err(Error::Unavailable(format!("{key} keeps moving between tiers")))
    }

    async fn import(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        mut head: Head,
        body: Spooled,
        wanted: IdSet,
        own: IdSet,
    ) -> Result<(), Error> {
        let (key, _turn) = (&state.key, state.turn.lock().await);
        let _lane = state.lanes[0].lock().await;
        self.clock.witness(head.version);
        for volume in own.iter().filter(|_| head.version != Version::UNKNOWN) {
            let here = self.trusted_copy_in(volume, key, Want::Head).await?;
            if here.is_some_and(|here| here.head.version > head.version) {
                return Ok(());
            }
        }
        let (policy, now) = (self.policy.load_full(), self.clock.now());
        (head.checksum, head.keep_until) = (Some(body.checksum), None);
        let open = own.filter(|volume| self.slots[volume].takes(head.size));
        let request = self.request_for(Op::Write, key, &head, open, now);
        let targets = match wanted.filter(|volume| open.contains(volume)) {
            same if same == wanted && !same.is_empty() => same,
            _ => self.plan(&policy, &request, key).write_targets(),
        };
        if targets.iter().any(|volume| !self.journal.trusts(volume, key, head.version)) {
            head.version = self.clock.next_version();
        }
        let _changing = state.begin_change(head.version);
        self.drop_copies(state, own.filter(|volume| !targets.contains(volume))).await?;
        let lowest_first: Vec<_> = self.ranked(targets).collect();
        for &volume in lowest_first.iter().rev() {
            let slot = &self.slots[volume];
            let _lane = self.remote_lane(state, volume).await;
            let own_head = slot.own_head(head.clone(), now);
            let stored = self.store(volume, key, &own_head, &body.payload, Durability::Power).await;
            let delivery = if stored.is_ok() { Delivery::Ok } else { Delivery::Failed };
            self.count_delivery(Source::Volume(volume), volume, Reason::Migrate, delivery);
            stored.map_err(|cause| Error::NotStored(vec![slot.failure(cause)]))?;
            if self.journal.confirm(volume, key, head.version) {
                self.journal.flush(Durability::Power).await.map_err(Error::Unavailable)?;
            }
        }
        if targets.is_empty() {
            return Err(Error::NotStored(Vec::new()));
        }
        policy.observe(&request, Event::Stored { volumes: targets });
        Ok(())
    }

    /// Leaves no mark that would refuse the same version if it comes back.
    async fn drop_copies(&self, state: &KeyState, volumes: IdSet) -> Result<(), Error> {
        for volume in volumes.iter() {
            let _lane = self.remote_lane(state, volume).await;
            if let Some(copy) = self.copy_in(volume, &state.key, Want::Head).await? {
                let removal = match copy.head.version {
                    // A store does not count what another program wrote as a copy.
                    Version::UNKNOWN => Removal::Below(Version::UNKNOWN.successor()),
                    version => Removal::Copy(version),
                };
                let removed = self.remove(volume, &state.key, removal, Durability::Process).await;
                removed.map_err(|e| Error::NotStored(vec![self.slots[volume].failure(e)]))?;
            }
        }
        Ok(())
    }

    async fn remote_lane<'a>(
        &self,
        state: &'a KeyState,
        volume: usize,
    ) -> Option<tokio::sync::MutexGuard<'a, ()>> {
        let slot = &self.slots[volume];
        if slot.is_remote() { Some(state.lanes[slot.lane].lock().await) } else { None }
    }
}
