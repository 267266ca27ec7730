//! Rebuilds the directory at start-up: the snapshot, then the log after it.

use std::io;

use foldhash::{HashMap, HashSet};
use terrace_reuse::Mark;

use super::directory::{DirectoryEntry, SHARDS};
use super::folder::FileName;
use super::log::Log;
use super::options::allocated;
use super::record::{Position, Record, RecordKind};
use super::scan::Scan;
use super::snapshot::SnapshotReader;
use super::space::{Footprint, Segment};
use super::store::DiskState;

type Segments = HashMap<u32, Segment>;

pub(super) fn recover(store: &DiskState, names: &[FileName]) -> io::Result<()> {
    let mut log = store.log.lock();
    let mut segments = Segments::default();
    for &name in names {
        match name {
            FileName::Segment(id) => {
                let length = store.folder.length(name)?.unwrap_or(0);
                segments.insert(id, Segment { length, ..Segment::default() });
            }
            FileName::Temporary(_) | FileName::Stopped => store.folder.remove(name)?,
            FileName::Body(_) | FileName::Snapshot | FileName::Owner(_) => {}
        }
    }
    let mut start = Position::default();
    if let Some(length) =
        store.folder.length(FileName::Snapshot)?.filter(|_| names.contains(&FileName::Snapshot))
    {
        if let Some(loaded) =
            load_snapshot(store, segments.clone(), names.contains(&FileName::Stopped))
        {
            (start, segments, log.space.objects) = loaded;
            log.space.snapshot_bytes = length;
        } else {
            tracing::warn!(tier = &*store.context.name, "the index snapshot is damaged; scanning");
            store.directory.clear();
            store.folder.remove(FileName::Snapshot)?;
        }
    }
    log.last_segment = segments.keys().copied().fold(start.segment, u32::max);
    for (id, segment) in segments {
        log.space.insert(id, segment);
        // The last process may have left any of them unsynced.
        log.unsynced.insert(id);
    }
    let later: Vec<u32> = log.space.segments().range(start.segment..).map(|(&id, _)| id).collect();
    for segment in later {
        replay(store, &mut log, start.max(Position { segment, offset: 0 }))?;
    }
    match_bodies(store, &mut log, names)?;
    log.learn(store);
    log.allow_excess();
    store.measure_room(&mut log);
    store.publish(&log);
    Ok(())
}

/// Fills the directory, and gives where replay starts, the segments and the number of objects.
fn load_snapshot(
    store: &DiskState,
    mut segments: Segments,
    stopped: bool,
) -> Option<(Position, Segments, u64)> {
    let mut reader = SnapshotReader::open(store)?;
    let (end, totals_by_segment) = reader.summary()?;
    for (id, totals) in totals_by_segment {
        segments.entry(id).and_modify(|segment| {
            segment.totals = totals;
            segment.lacks_deadlines = totals.expiring_bytes > 0;
        });
    }
    let mut objects = 0;
    let mut lost = 0;
    for shard in 0..SHARDS {
        let mut entries = reader.shard()?;
        entries.retain(|entry| {
            let at = entry.address.position();
            match segments.get(&at.segment) {
                Some(segment) if u64::from(at.offset) < segment.length => return true,
                Some(_) => lost += 1,
                // After a crash, a missing segment may just have been reclaimed.
                None => lost += u64::from(stopped),
            }
            false
        });
        for DirectoryEntry { address, .. } in store.directory.restore(shard, entries) {
            let segment = segments.entry(address.position().segment);
            segment.and_modify(|segment| segment.live_bytes += address.span());
            objects += 1;
        }
    }
    store.count_damage(lost);
    Some((end, segments, objects))
}

fn replay(store: &DiskState, log: &mut Log, start: Position) -> io::Result<()> {
    let id = start.segment;
    let length = log.space.segments()[&id].length;
    let Some(file) = store.folder.file(FileName::Segment(id))? else { return Ok(()) };
    log.replay_bytes += length.saturating_sub(start.offset.into());
    let mut scan = Scan::new(file, store.folder.seed(), start, length);
    let now = store.context.clock.now();
    let mut damaged = 0;
    while let Some(scanned) = scan.next_record()? {
        let header = scanned.header;
        let address = scanned.address;
        let mut footprint = Footprint::default();
        let old = if header.is_dead() || header.kind == RecordKind::Tombstone {
            store.directory.remove(header.hash)
        } else if let Some(contents) = scanned.verify().and_then(Record::contents) {
            footprint = Footprint::of(&contents.head, header.kind);
            log.space.hold(address);
            let mark = Mark::first(header.hash, address.span() + footprint.body_bytes, 0);
            store.directory.insert(header.hash, address, footprint, now, |_| mark.into())
        } else {
            // It replaces nothing: if it was acknowledged, the older record is marked dead.
            damaged += 1;
            None
        };
        log.space.update(id, |segment| segment.totals.add(address, footprint));
        if let Some(old) = old {
            log.retire(store, old);
        }
    }
    store.count_damage(damaged + scan.gaps + u64::from(scan.torn && id != log.last_segment));
    // A mark that cannot be written stays pending, and reads need not wait for it.
    let _ = log.repair(store);
    Ok(())
}

/// Counts the files of large bodies, and removes those that no record owns.
fn match_bodies(store: &DiskState, log: &mut Log, names: &[FileName]) -> io::Result<()> {
    let body = |name: &FileName| if let FileName::Body(at) = name { Some(*at) } else { None };
    let mut orphans: HashSet<Position> = names.iter().filter_map(body).collect();
    if orphans.is_empty() {
        return Ok(());
    }
    let now = store.context.clock.now();
    for DirectoryEntry { hash, address, .. } in store.directory.all_entries() {
        let at = address.position();
        if address.is_large() && orphans.remove(&at) {
            let length = store.folder.length(FileName::Body(at))?.unwrap_or(0);
            log.space.update(at.segment, |segment| segment.body_bytes += allocated(length));
            let footprint = Footprint { deadline: None, body_bytes: allocated(length) };
            store.directory.describe(hash, address, footprint, now);
        }
    }
    orphans.into_iter().try_for_each(|at| store.folder.remove(FileName::Body(at)))
}
