//! Purging by prefix.
//!
//! A purge is a prefix and a version: whatever is stored under the prefix, below that version, is
//! gone. Recording that is all that happens before the reply, so the number of objects does not
//! matter. Reads and listings then pass over what a pending purge hides, and [`sweep`] removes it
//! from each volume. Once every volume is clean, the purge is forgotten.
//!
//! Work in flight is stopped in the fence, as for a delete: a copy of a purged version is refused,
//! and no later reader joins a read or a fetch from before the purge.

mod file;
mod index;
mod sweep;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Version};
use tokio::sync::Notify;

use super::clock::SteadyClock;
use super::fence::KeyState;
use super::{Core, Engine, Error, wire};
use crate::access::KeyFilter;
use crate::metrics::{Counter, Scrape};
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use file::PURGES;
pub(crate) use file::{decode, encode};
use index::PurgeIndex;

const MAX_PENDING: usize = 1000;
const LOCKS_AT_ONCE: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Purge {
    pub prefix: Vec<u8>,
    /// The keys that the access rules let its caller delete.
    pub filter: KeyFilter,
    /// The version that the node which was asked gave it. That also tells it from other purges.
    #[serde(with = "wire")]
    pub issued: Version,
    /// The versions below this are gone. Another node's clock may be ahead of `issued`.
    #[serde(with = "wire")]
    pub below: Version,
    /// Whether it is kept, even after its sweep, for a node that has yet to hear of it.
    pub is_held: bool,
}

impl Purge {
    fn covers(&self, key: &Key) -> bool {
        key.as_bytes().starts_with(&self.prefix) && self.filter.allows(key.as_bytes())
    }

    fn includes(&self, other: &Self) -> bool {
        other.prefix.starts_with(&self.prefix)
            && (self.filter.is_empty() || self.filter == other.filter)
            && self.issued >= other.issued
            && self.below >= other.below
            && self.is_held >= other.is_held
    }
}

/// What a purge may hide and remove in one volume.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum PurgeReach {
    Everything,
    /// In another program's layout, a copy with no version may have been written after the purge.
    /// So clients' purges are refused, and one from another node does what it can.
    Versioned,
    /// It is a source of objects, like an origin, and not a cache of them.
    #[default]
    Nothing,
}

impl PurgeReach {
    fn includes(self, version: Version) -> bool {
        self == Self::Everything || self == Self::Versioned && version != Version::UNKNOWN
    }
}

/// The purges that are pending.
pub(super) struct Purges {
    /// What reads look in, or `None` while nothing is pending.
    index: ArcSwapOption<PurgeIndex>,
    pending: Mutex<Vec<Purge>>,
    /// Locked while the file is written. A node with no `data_dir` has none.
    folder: Mutex<Option<PathBuf>>,
    changed: Notify,
    accepted: Counter,
    removed: Counter,
}

impl Purges {
    /// Loads what an earlier run left pending. It blocks.
    pub fn open(data_dir: Option<&PathBuf>, clock: &SteadyClock) -> io::Result<Arc<Self>> {
        let pending = data_dir.map_or(Ok(Vec::new()), |folder| file::load(folder))?;
        pending.iter().for_each(|purge| clock.witness(purge.below));
        Ok(Arc::new(Self {
            index: ArcSwapOption::new(PurgeIndex::new(&pending)),
            pending: Mutex::new(pending),
            folder: Mutex::new(data_dir.cloned()),
            changed: Notify::new(),
            accepted: Counter::default(),
            removed: Counter::default(),
        }))
    }

    /// Whether a purge hides a stored version, counting one whose version has just been drawn.
    pub fn hides_exactly(&self, key: &Key, version: Version) -> bool {
        let _drawing = self.pending.lock();
        version != Version::UNKNOWN && self.hides(key, version)
    }

    /// A version that every purge which is not yet in force will hide.
    pub fn checkpoint(&self, clock: &SteadyClock) -> Version {
        let _drawing = self.pending.lock();
        clock.next_version()
    }

    pub fn hides(&self, key: &Key, version: Version) -> bool {
        self.index.load().as_ref().is_some_and(|index| index.hides(key, version))
    }

    /// Changes the pending purges, for every read from then on.
    fn change<T>(&self, change: impl FnOnce(&mut Vec<Purge>) -> T) -> T {
        let mut pending = self.pending.lock();
        let outcome = change(&mut pending);
        self.index.store(PurgeIndex::new(&pending));
        self.changed.notify_one();
        outcome
    }

    /// Writes the pending purges, as they are by then, so that they survive a power cut.
    async fn save(self: &Arc<Self>) -> io::Result<()> {
        let purges = Arc::clone(self);
        tokio::task::spawn_blocking(move || purges.write()).await?
    }

    /// The same, blocking.
    pub fn write(&self) -> io::Result<()> {
        let folder = self.folder.lock();
        let pending = self.pending.lock().clone();
        folder.as_deref().map_or(Ok(()), |folder| file::save(folder, &pending))
    }

    pub fn collect(&self, scrape: &mut Scrape) {
        let pending = self.pending.lock().len() as f64;
        let help = "Purges that some tier or node has yet to finish.";
        scrape.gauge("terrace_purges_pending", help, &[], pending);
        scrape.counter(
            "terrace_purges_total",
            "Purges that this node took.",
            &[],
            self.accepted.get(),
        );
        let help = "Copies that purges have removed from the tiers.";
        scrape.counter("terrace_purged_copies_total", help, &[], self.removed.get());
    }
}

/// The pending purges, as they bear on one volume.
#[derive(Clone)]
pub(super) struct VolumePurges {
    purges: Arc<Purges>,
    reach: PurgeReach,
}

/// Taken before a read and asked after it. Asking afresh would miss a purge that removed the copy,
/// and was forgotten, while the read had it in hand.
pub(super) struct PurgeSnapshot {
    index: Guard<Option<Arc<PurgeIndex>>>,
    reach: PurgeReach,
}

impl VolumePurges {
    pub fn new(purges: &Arc<Purges>, reach: PurgeReach) -> Self {
        Self { purges: Arc::clone(purges), reach }
    }

    #[inline]
    pub fn snapshot(&self) -> PurgeSnapshot {
        PurgeSnapshot { index: self.purges.index.load(), reach: self.reach }
    }

    /// The same, for a read on behalf of `target`: it hides nothing if purges leave that alone.
    pub fn on_behalf_of(self, target: &Self) -> Self {
        if target.reach == PurgeReach::Nothing { target.clone() } else { self }
    }

    pub fn reaches(&self, version: Version) -> bool {
        self.reach.includes(version)
    }

    /// Whether some version of `key` is hidden here.
    pub fn covers(&self, key: &Key) -> bool {
        self.reach != PurgeReach::Nothing && self.purges.hides(key, Version::UNKNOWN)
    }
}

impl PurgeSnapshot {
    /// The same, to keep across a wait. A thread has only a few of the cheap kind.
    pub fn owned(self) -> Self {
        Self { index: Guard::from_inner(Guard::into_inner(self.index)), ..self }
    }

    #[inline]
    pub fn hides(&self, key: &Key, version: Version) -> bool {
        self.index
            .as_ref()
            .is_some_and(|index| self.reach.includes(version) && index.hides(key, version))
    }
}

impl Core {
    /// Whether a purge covers a version of a key that has work in flight.
    pub(super) fn is_purged(&self, state: &KeyState, version: Version) -> bool {
        state.is_purged(version) || self.purges.hides(&state.key, version)
    }

    /// Tells the fence of `purges`, for each key in flight that one covers, and gives those keys'
    /// states. Only for a purge that `is_new` can a fetch under way be from before it.
    async fn fence_purged(&self, purges: &[Purge], is_new: bool) -> Vec<Arc<KeyState>> {
        let Some(index) = PurgeIndex::new(purges) else { return Vec::new() };
        let covered = self.fence.keys().into_iter().filter_map(|key| {
            let below = index.covering(&key).map(|purge| purge.below).max()?;
            Some((self.fence.enter(&key), below))
        });
        let covered: Vec<_> = covered.collect();
        let fenced = stream::iter(covered).map(|(state, below)| async move {
            let lock = state.lock().await;
            lock.purge(below);
            if is_new {
                lock.disown_reads();
            }
            drop(lock);
            state
        });
        fenced.buffer_unordered(LOCKS_AT_ONCE).collect().await
    }
}

impl Engine {
    /// Hides every object that is now under `prefix` and passes `filter`. With `is_held`, the purge
    /// is remembered until [`release_purge`](Self::release_purge).
    pub(crate) async fn purge(
        &self,
        prefix: Vec<u8>,
        filter: KeyFilter,
        is_held: bool,
    ) -> Result<Purge, Error> {
        self.add_purge(move |now| Purge { prefix, filter, issued: now, below: now, is_held }).await
    }

    /// Takes another node's purge. One that `is_unacknowledged` also covers all that this node has
    /// written so far. One that comes late must spare what clients have written since.
    pub(crate) async fn adopt_purge(
        &self,
        purge: Purge,
        is_unacknowledged: bool,
    ) -> Result<(), Error> {
        self.core().clock.witness(purge.issued);
        let adopt =
            move |now| Purge { below: if is_unacknowledged { now } else { purge.issued }, ..purge };
        self.add_purge(adopt).await.map(drop)
    }

    async fn add_purge(
        &self,
        make: impl FnOnce(Version) -> Purge + Send + 'static,
    ) -> Result<Purge, Error> {
        let core = self.core();
        let tasks = core.tasks.clone();
        let add = async move {
            let purge = core.purges.change(|pending| {
                let mut purge = make(core.clock.next_version());
                if let Some(known) = pending.iter().find(|known| known.issued == purge.issued) {
                    purge.below = purge.below.max(known.below);
                    purge.is_held |= known.is_held;
                } else if pending.iter().filter(|old| !purge.includes(old)).count() >= MAX_PENDING {
                    return Err(Error::Unavailable(format!(
                        "{MAX_PENDING} purges are pending already; wait, purge a prefix that \
                         includes them, or bring back the tier or node that holds them up"
                    )));
                } else {
                    core.purges.accepted.add(1);
                }
                pending.retain(|old| !purge.includes(old));
                pending.push(purge.clone());
                Ok(purge)
            })?;
            let fenced = core.fence_purged(std::slice::from_ref(&purge), true);
            let (saved, _) = tokio::join!(core.purges.save(), fenced);
            saved.map(|()| purge).map_err(|cause| {
                Error::Unavailable(format!(
                    "the purge is in force, but may not survive a restart, since data_dir cannot \
                     be written: {cause}"
                ))
            })
        };
        tasks.spawn(add).await?
    }

    /// Fails if a purge would leave objects that a delete removes.
    pub(crate) fn check_purgeable(&self) -> Result<(), Error> {
        let core = self.core();
        let unable = core.volumes.iter().find(|it| it.purges.reach == PurgeReach::Versioned);
        unable.map_or(Ok(()), |volume| {
            Err(Error::Conflict(format!(
                "{} has another program's layout, which does not say when an object was written, so \
                 it cannot be purged; delete the keys that `terrace ls` gives",
                volume.info.name
            )))
        })
    }

    pub(crate) fn pending_purges(&self) -> Vec<Purge> {
        self.core().purges.pending.lock().clone()
    }

    pub(crate) fn held_purges(&self) -> Vec<Purge> {
        self.core().purges.pending.lock().iter().filter(|purge| purge.is_held).cloned().collect()
    }

    /// Lets the purge that was `issued` be forgotten, once it has been swept.
    pub(crate) fn release_purge(&self, issued: Version) {
        self.core().purges.change(|pending| {
            pending.iter_mut().filter(|it| it.issued == issued).for_each(|it| it.is_held = false);
        });
    }

    /// The volumes from which a purge removes anything.
    pub(crate) fn purged_volumes(&self) -> IdSet {
        self.core().volumes.select(|volume| volume.purges.reach != PurgeReach::Nothing)
    }
}
