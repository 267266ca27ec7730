//! What the reclaiming thread looks after every second, whether or not space is short.

use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::MutexGuard;

use super::expiry;
use super::folder::{FileName, Whereabouts};
use super::log::Log;
use super::store::DiskState;
use crate::Result;

const INTERVAL: Duration = Duration::from_millis(900);
/// How long a cache waits for a folder that was moved away, before it makes another.
const ABSENCE: Duration = Duration::from_secs(10);

pub(super) struct Upkeep {
    done_at: Instant,
    /// When the folder was last in its place.
    seen_at: Instant,
    is_failing: bool,
}

impl Upkeep {
    pub fn new() -> Self {
        Self { done_at: Instant::now(), seen_at: Instant::now(), is_failing: false }
    }

    pub fn run_if_due(&mut self, store: &DiskState, log: &mut MutexGuard<Log>) {
        if self.done_at.elapsed() < INTERVAL {
            return;
        }
        let result = self.check_folder(store, log);
        if let Some(error) = result.as_ref().err().filter(|_| !self.is_failing) {
            tracing::warn!(tier = &*store.context.name, %error, "its folder is unusable");
        }
        self.is_failing = result.is_err();
        store.measure_room(log);
        store.publish(log);
        if log.reads.is_due() {
            log.learn(store);
        }
        expiry::upkeep(store, log);
        MutexGuard::unlocked(log, || store.release_stalled_readers());
        self.done_at = Instant::now();
    }

    /// Makes the folder again if it is gone, and forgets the segments that were removed from it.
    /// Files that are open would otherwise go on taking writes that no restart could find.
    fn check_folder(&mut self, store: &DiskState, log: &mut Log) -> Result<()> {
        let folder = &store.folder;
        let failed = |error| folder.error("check its folder", error);
        let is_missing = |id| Ok(folder.length(FileName::Segment(id))?.is_none());
        match folder.whereabouts().map_err(failed)? {
            Whereabouts::InPlace => folder.restore_owner(),
            Whereabouts::Away if self.seen_at.elapsed() < ABSENCE => return Ok(()),
            // A store's objects may have no other copy, so it waits for as long as it takes.
            Whereabouts::Away | Whereabouts::Replaced if !log.limits.evict => {
                return folder.check_in_place().map_err(failed);
            }
            Whereabouts::Away | Whereabouts::Removed | Whereabouts::Replaced => {
                folder.remake()?;
                tracing::warn!(
                    tier = &*store.context.name,
                    "its folder is gone; made an empty one"
                );
            }
        }
        self.seen_at = Instant::now();
        let ids = || log.space.segments().keys().copied();
        if !ids().next_back().map_or(Ok(false), is_missing).map_err(failed)? {
            return Ok(());
        }
        let mut missing = HashSet::default();
        for id in ids() {
            missing.extend(is_missing(id).map_err(failed)?.then_some(id));
        }
        forget_segments(store, log, &missing).map_err(failed)
    }
}

fn forget_segments(store: &DiskState, log: &mut Log, ids: &HashSet<u32>) -> std::io::Result<()> {
    log.seal();
    let objects = log.space.objects;
    for entry in store.directory.all_entries() {
        if ids.contains(&entry.address.position().segment) {
            store.directory.remove(entry.hash);
            log.retire(store, entry.address);
        }
    }
    store.count_damage(objects - log.space.objects);
    for &id in ids {
        log.unlink(store, id)?;
        log.space.remove(id);
    }
    log.space.snapshot_bytes = store.folder.length(FileName::Snapshot)?.unwrap_or(0);
    log.repair(store)
}
