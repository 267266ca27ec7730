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

use super::fence::{KeyState, LockScope, WriteLock};
use super::placement::request;
use super::read::Walk;
use super::spool::Spooled;
use super::stats::{Delivery, Reason};
use super::volume::VolumeHandle;
use super::{Core, Engine, Error, Get, Put, Source, Unreachable};

/// The longest wait for what is written behind for one key.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
const FLUSH_POLL: Duration = Duration::from_millis(1);
/// How often an export starts again because the object moved between tiers.
const RESTARTS: usize = 8;
const PAGE: usize = 512;

/// Which copies this node may make.
pub(crate) trait Ownership: Send + Sync + 'static {
    /// Whether a read of `key` may leave copies.
    fn owns(&self, key: &Key) -> bool;
    /// Whether it owns `key`, or has yet to hand it over.
    fn has(&self, key: &Key) -> bool;
    /// Whether those answers can be relied on now.
    fn is_certain(&self) -> bool;
    /// Whether other nodes use `volume` too.
    fn shares(&self, volume: usize, is_remote: bool) -> bool;
}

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
    /// From now on, only the copies that `owns` allows are made.
    pub(crate) fn keep_only(&self, owns: impl Ownership) {
        self.core().copies.keep_only(Box::new(owns));
    }

    /// The writable volumes whose medium passes `keep`.
    pub(crate) fn volumes(&self, keep: impl Fn(Medium) -> bool) -> IdSet {
        self.core().volumes.select(|volume| !volume.info.read_only && keep(volume.profile.medium))
    }

    /// A version above every one given here.
    pub(crate) fn next_version(&self) -> Version {
        self.core().clock.next_version()
    }

    /// Makes later writes here come after another node's `version`.
    pub(crate) fn witness(&self, version: Version) {
        self.core().clock.witness(version);
    }

    pub(crate) fn unreachable(&self) -> Unreachable {
        self.core().policy.unreachable
    }

    /// Whether the oracle would copy another node's object into memory here.
    pub(crate) fn would_keep(&self, key: &Key, head: Option<&Head>) -> bool {
        let core = self.core();
        let now = core.clock.now();
        let request = match head {
            Some(head) => core.volumes.request_for(Op::Read, key, head, IdSet::ALL, now),
            None => request(Op::Read, key, IdSet::ALL, now),
        };
        let targets = core.plan(&request, key).copy_targets(IdSet::ALL);
        targets.iter().any(|volume| core.volumes[volume].profile.medium == Medium::Memory)
    }

    /// Tells the oracle of a read that no tier here could serve.
    pub(crate) fn observe_forwarded(&self, key: &Key) {
        let request = request(Op::Read, key, IdSet::ALL, self.core().clock.now());
        self.core().policy.observe(&request, Event::Miss);
    }

    /// The first half of [`put`](Self::put).
    pub(crate) async fn stage<E: Display>(
        &self,
        put: &Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Staged, Error> {
        Ok(Staged(self.receive(put, body).await?))
    }

    pub(crate) async fn put_staged(
        &self,
        key: &Key,
        put: Put,
        body: Staged,
    ) -> Result<Head, Error> {
        self.put_spooled(key, put, body.0).await
    }

    /// Waits until `volumes` have confirmed the changes of `key` so far. It fails if one is unhealthy.
    pub(crate) async fn flush_key(&self, key: &Key, volumes: IdSet) -> Result<(), Error> {
        let core = self.core();
        let started = tokio::time::Instant::now();
        for volume in volumes.iter() {
            let handle = &core.volumes[volume];
            while !handle.log.may_trust(key) {
                if !handle.is_up() || started.elapsed() > FLUSH_TIMEOUT {
                    return Err(unconfirmed(handle));
                }
                tokio::time::sleep(FLUSH_POLL).await;
            }
        }
        Ok(())
    }

    /// Whether `volumes` have confirmed the changes of `key` so far.
    pub(crate) fn is_flushed(&self, key: &Key, volumes: IdSet) -> bool {
        let core = self.0.core.load();
        core.volumes.iter().all(|volume| !volumes.contains(volume.id) || volume.log.may_trust(key))
    }

    pub(crate) fn are_up(&self, volumes: IdSet) -> bool {
        self.0.core.load().volumes.iter().all(|it| !volumes.contains(it.id) || it.is_up())
    }

    /// Takes on another node's pending invalidations: `volumes` may hold each key below its version.
    pub(crate) async fn distrust(
        &self,
        volumes: IdSet,
        keys: &[(Key, Version)],
    ) -> Result<(), Error> {
        let core = self.core();
        for (key, below) in keys {
            core.clock.witness(*below);
            volumes.iter().for_each(|volume| core.volumes[volume].log.invalidate(key, *below));
        }
        core.journal.flush(Durability::Power).await.map_err(Error::Unavailable)
    }

    /// Demotes what only memory holds, and waits for the queued copies.
    pub(crate) async fn flush_memory(&self) {
        self.demote_memory().await;
        self.core().finish_writes(false).await;
        self.core().tasks.idle().await;
    }

    /// Fails while one of `volumes` has yet to confirm a change of a key that passes `of`.
    pub(crate) fn check_flushed(
        &self,
        volumes: IdSet,
        of: impl Fn(&Key) -> bool,
    ) -> Result<(), Error> {
        let core = self.core();
        let mut volumes = volumes.iter().map(|id| &core.volumes[id]);
        let behind = volumes.find(|volume| volume.log.due(usize::MAX).iter().any(&of));
        behind.map_or(Ok(()), |volume| Err(unconfirmed(volume)))
    }

    /// Calls `visit` with every key in `own`, page by page. A key may come more than once.
    pub(crate) async fn scan<F: Future<Output = ()>>(
        &self,
        own: IdSet,
        mut visit: impl FnMut(Vec<Key>) -> F,
    ) -> Result<(), Error> {
        let core = self.core();
        // Blocks do not move, and are out of reach once their manifest has been forgotten.
        let objects = |mut keys: Vec<Key>| {
            keys.retain(|key| crate::origin::block::object_of(key.as_bytes()).is_none());
            keys
        };
        let order: Vec<_> = core.volumes.ranked(own).collect();
        for id in order {
            let handle = &core.volumes[id];
            let mut cursor = None;
            loop {
                let page = handle.list(b"", cursor.as_deref(), PAGE);
                let page = page.await.map_err(|e| Error::Unreachable(vec![handle.failure(e)]))?;
                visit(objects(page.objects.into_iter().map(|listed| listed.key).collect())).await;
                let Some(next) = page.cursor else { break };
                cursor = Some(next);
            }
            // What this tier evicted meanwhile may not have reached the next one yet.
            visit(objects(core.fence.keys())).await;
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
        let core = self.core();
        let tasks = core.tasks.clone();
        let state = core.fence.enter(key);
        tasks.spawn(async move { core.export(&state, want, own).await }).await?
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
        let core = self.core();
        let tasks = core.tasks.clone();
        let state = core.fence.enter(key);
        tasks.spawn(async move { core.import(&state, head, body.0, wanted, own).await }).await?
    }

    /// Removes `key` from `own`, along with any copy on its way there.
    pub(crate) async fn forget(&self, key: &Key, own: IdSet) -> Result<(), Error> {
        let core = self.core();
        let tasks = core.tasks.clone();
        let state = core.fence.enter(key);
        let forget = async move {
            let lock = state.lock().await;
            let local = state.write_lock(LockScope::Local).await;
            let _changing = lock.begin_change(core.clock.next_version());
            core.copies.cancel_writes(&state.key);
            core.drop_copies(&state, &local, own).await
        };
        tasks.spawn(forget).await?
    }
}

impl Core {
    async fn export(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        want: Want,
        own: IdSet,
    ) -> Result<Option<(Object, IdSet)>, Error> {
        let key = &state.key;
        let lock = state.lock().await;
        let volumes: Vec<_> = self.volumes.ranked(own).collect();
        for _ in 0..RESTARTS {
            let guard = lock.read_guard();
            let mut found = None;
            let mut holders = IdSet::EMPTY;
            for &volume in &volumes {
                let want = if found.is_none() { want } else { Want::Head };
                let handle = &self.volumes[volume];
                if let Some(copy) = undamaged(handle, handle.get_trusted(key, want).await)? {
                    holders.insert(volume);
                    found.get_or_insert(copy);
                }
            }
            let queued =
                Walk::new(self, key, Get { want, ..Get::default() }).find_queued(self, &guard);
            if let Some(queued) = queued.filter(|_| found.is_none()) {
                // It is between tiers, so where it is now says nothing of where it belongs.
                return Ok(Some((queued.object, IdSet::EMPTY)));
            } else if !guard.is_overtaken() {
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
        let key = &state.key;
        let lock = state.lock().await;
        let local = state.write_lock(LockScope::Local).await;
        self.clock.witness(head.version);
        if head.version != Version::UNKNOWN && self.is_purged(state, head.version) {
            return Ok(());
        }
        for volume in own.iter().filter(|_| head.version != Version::UNKNOWN) {
            let handle = &self.volumes[volume];
            let here = undamaged(handle, handle.get_trusted(key, Want::Head).await)?;
            if here.is_some_and(|here| here.head.version > head.version) {
                return Ok(());
            }
        }
        let now = self.clock.now();
        head.checksum = Some(body.checksum);
        head.keep_until = None;
        let open = own.filter(|volume| self.volumes[volume].takes(head.size));
        let request = self.volumes.request_for(Op::Write, key, &head, open, now);
        let targets = match wanted.filter(|volume| open.contains(volume)) {
            same if same == wanted && !same.is_empty() => same,
            _ => self.plan(&request, key).write_targets(),
        };
        if targets.iter().any(|volume| !self.volumes[volume].log.trusts(key, head.version)) {
            head.version = self.clock.next_version();
        }
        let _changing = lock.begin_change(head.version);
        self.drop_copies(state, &local, own.filter(|volume| !targets.contains(volume))).await?;
        let lowest_first: Vec<_> = self.volumes.ranked(targets).collect();
        for &volume in lowest_first.iter().rev() {
            let handle = &self.volumes[volume];
            let remote = state.remote_write_lock(handle.lock_scope()).await;
            let own_head = handle.own_head(head.clone(), now);
            let stored = handle
                .store(
                    remote.as_ref().unwrap_or(&local),
                    &own_head,
                    &body.payload,
                    Durability::Power,
                )
                .await;
            let delivery = if stored.is_ok() { Delivery::Ok } else { Delivery::Failed };
            self.copies.count(Source::Volume(volume), volume, Reason::Migrate, delivery);
            stored.map_err(|cause| Error::NotStored(vec![handle.failure(cause)]))?;
            if handle.log.confirm(key, head.version) {
                self.journal.flush(Durability::Power).await.map_err(Error::Unavailable)?;
            }
        }
        if targets.is_empty() {
            return Err(Error::NotStored(Vec::new()));
        }
        self.policy.observe(&request, Event::Stored { volumes: targets });
        Ok(())
    }

    /// Deletes the key without a tombstone, so that an aborted migration can store the same
    /// version again.
    async fn drop_copies(
        &self,
        state: &KeyState,
        local: &WriteLock<'_>,
        volumes: IdSet,
    ) -> Result<(), Error> {
        for volume in volumes.iter() {
            let handle = &self.volumes[volume];
            let remote = state.remote_write_lock(handle.lock_scope()).await;
            if let Some(copy) = undamaged(handle, handle.get(&state.key, Want::Head).await)? {
                let removal = match copy.head.version {
                    // A store does not count what another program wrote as a copy.
                    Version::UNKNOWN => Removal::Below(Version::UNKNOWN.successor()),
                    version => Removal::Copy(version),
                };
                let removed = handle
                    .remove(remote.as_ref().unwrap_or(local), removal, Durability::Process)
                    .await;
                removed.map_err(|e| Error::NotStored(vec![handle.failure(e)]))?;
            }
        }
        Ok(())
    }
}

fn unconfirmed(volume: &VolumeHandle) -> Error {
    Error::Unavailable(format!("{} has yet to confirm an earlier change", volume.info.name))
}

/// What `volume` answered to a read. A damaged copy counts as none.
fn undamaged(
    volume: &VolumeHandle,
    read: terrace_tiers::Result<Option<Object>>,
) -> Result<Option<Object>, Error> {
    match read {
        Err(cause) if cause.kind() == ErrorKind::Corrupt => Ok(None),
        read => read.map_err(|cause| Error::Unreachable(vec![volume.failure(cause)])),
    }
}
