//! Rebuilds the directory at start-up: the snapshot, then the log after it.

use std::io;

use foldhash::{HashMap, HashSet};

use super::directory::{Directory, SHARDS};
use super::folder::Name;
use super::ledger::{Footprint, Segment};
use super::log::Log;
use super::options::allocated;
use super::record::{Kind, Position, Record};
use super::scan::Scan;
use super::snapshot::Reader;
use super::store::Store;

type Segments = HashMap<u32, Segment>;

pub(super) fn recover(store: &mut Store, names: &[Name]) -> io::Result<()> {
    let mut log = Log::default();
    let mut segments = Segments::default();
    for &name in names {
        match name {
            Name::Segment(id) => {
                let length = store.folder.length(name)?.unwrap_or(0);
                segments.insert(id, Segment { length, ..Segment::default() });
            }
            Name::Temporary(_) | Name::Stopped => store.folder.remove(name)?,
            Name::Body(_) | Name::Snapshot | Name::Owner(_) => {}
        }
    }
    let mut start = Position::default();
    if let Some(length) =
        store.folder.length(Name::Snapshot)?.filter(|_| names.contains(&Name::Snapshot))
    {
        if let Some(loaded) = load_snapshot(store, segments.clone(), names.contains(&Name::Stopped))
        {
            (start, segments, log.ledger.objects) = loaded;
            log.ledger.snapshot_bytes = length;
        } else {
            tracing::warn!(tier = &*store.context.name, "the index snapshot is damaged; scanning");
            store.directory = Directory::new();
            store.folder.remove(Name::Snapshot)?;
        }
    }
    log.last_segment = segments.keys().copied().fold(start.segment, u32::max);
    for (id, segment) in segments {
        log.ledger.insert(id, segment);
        // The last process may have left any of them unsynced.
        log.unsynced.insert(id);
    }
    let later: Vec<u32> = log.ledger.segments().range(start.segment..).map(|(&id, _)| id).collect();
    for segment in later {
        replay(store, &mut log, start.max(Position { segment, offset: 0 }))?;
    }
    match_bodies(store, &mut log, names)?;
    store.publish(&log);
    *store.log.get_mut() = log;
    Ok(())
}

/// Fills the directory, and gives where replay starts, the segments and the number of objects.
fn load_snapshot(
    store: &Store,
    mut segments: Segments,
    stopped: bool,
) -> Option<(Position, Segments, u64)> {
    let mut reader = Reader::open(store)?;
    let (end, histories) = reader.summary()?;
    for (id, history) in histories {
        segments.entry(id).and_modify(|segment| segment.history = history);
    }
    let (mut objects, mut lost) = (0, 0);
    for shard in 0..SHARDS {
        let mut entries = reader.shard()?;
        entries.retain(|(_, place, _)| {
            let at = place.position();
            match segments.get_mut(&at.segment) {
                Some(segment) if u64::from(at.offset) < segment.length => {
                    segment.live_bytes += place.span();
                    return true;
                }
                Some(_) => lost += 1,
                // After a crash, a missing segment may just have been reclaimed.
                None => lost += u64::from(stopped),
            }
            false
        });
        objects += entries.len() as u64;
        store.directory.restore(shard, &entries);
    }
    store.count_damage(lost);
    Some((end, segments, objects))
}

fn replay(store: &Store, log: &mut Log, start: Position) -> io::Result<()> {
    let id = start.segment;
    let length = log.ledger.segments()[&id].length;
    let Some(file) = store.folder.file(Name::Segment(id))? else { return Ok(()) };
    log.replay_bytes += length.saturating_sub(start.offset.into());
    let mut scan = Scan::new(file, store.folder.seed, start, length);
    let mut damaged = 0;
    while let Some(scanned) = scan.next_record()? {
        let (header, place) = (scanned.header, scanned.place);
        let mut footprint = Footprint::default();
        let old = if header.is_dead() || header.kind == Kind::Tombstone {
            store.directory.remove(header.hash)
        } else if let Some(contents) = scanned.verify().and_then(Record::contents) {
            footprint = Footprint::of(&contents.head, header.kind);
            log.ledger.hold(place);
            store.directory.insert(header.hash, place, false)
        } else {
            // It replaces nothing: if it was acknowledged, the older record is marked dead.
            damaged += 1;
            None
        };
        log.ledger.update(id, |segment| segment.history.add(place, footprint));
        if let Some(old) = old {
            log.retire(store, old);
        }
    }
    store.count_damage(damaged + scan.gaps + u64::from(scan.torn && id != log.last_segment));
    // A mark that cannot be written stays owed, and reads need not wait for it.
    let _ = log.repair(store);
    Ok(())
}

/// Counts the files of large bodies, and removes those that no record owns.
fn match_bodies(store: &Store, log: &mut Log, names: &[Name]) -> io::Result<()> {
    let body = |name: &Name| if let Name::Body(at) = name { Some(*at) } else { None };
    let mut orphans: HashSet<Position> = names.iter().filter_map(body).collect();
    if orphans.is_empty() {
        return Ok(());
    }
    for (_, place, _) in (0..SHARDS).flat_map(|shard| store.directory.entries(shard)) {
        let at = place.position();
        if place.is_large() && orphans.remove(&at) {
            let length = store.folder.length(Name::Body(at))?.unwrap_or(0);
            log.ledger.update(at.segment, |segment| segment.body_bytes += allocated(length));
        }
    }
    orphans.into_iter().try_for_each(|at| store.folder.remove(Name::Body(at)))
}
