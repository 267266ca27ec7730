//! Checking every byte of a folder that no server is using.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashSet;
use futures::TryStreamExt;
use futures::executor::block_on;

use super::directory::SHARDS;
use super::folder::{DiskFolder, FileName};
use super::options::DiskLimits;
use super::read::Flaw;
use super::record::{Position, Record, RecordKind};
use super::scan::Scan;
use super::snapshot::SnapshotReader;
use super::store::DiskState;
use super::{DiskOptions, recover};
use crate::{Context, Demotion, ErrorKind, EvictionSink, Head, Key, Result, Timestamp, Want};

/// A fault in one file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Damage {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it, to be read after its name.
    pub problem: String,
}

impl Damage {
    /// A `problem` of the file at `path`.
    pub fn new(path: PathBuf, problem: impl Display) -> Self {
        Self { path, problem: problem.to_string() }
    }
}

/// What [`verify`] found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// How many objects are sound, counting expired ones.
    pub objects: u64,
    /// The length of their bodies.
    pub bytes: u64,
    /// What is not sound.
    pub damage: Vec<Damage>,
    /// The files that are not the tier's.
    pub foreign: Vec<PathBuf>,
}

struct NoSink;

impl EvictionSink for NoSink {
    fn evicting(&self, _: &Key, _: &Head) -> Option<Box<dyn Demotion>> {
        None
    }
}

/// Checks the disk tier in `path`, or gives `None` if there is none. It changes nothing, and
/// must be called outside any async runtime.
pub fn verify(path: &Path) -> Result<Option<Report>> {
    let options = DiskOptions { read_only: true, ..DiskOptions::new(path.into(), 1 << 40) };
    let (folder, names) = DiskFolder::open(&options)?;
    if names.is_empty() {
        return Ok(None);
    }
    let context = Context::new("verify", Arc::new(|| Timestamp(0)), Arc::new(NoSink));
    let limits = DiskLimits::new(options.capacity, None, false)?;
    let store = DiskState::new(context, limits, options.objective, folder);
    recover::recover(&store, &names).map_err(|error| store.folder.error("be read", error))?;
    let store = Arc::new(store);
    let mut check =
        Verifier { store: &store, report: Report::default(), reported: HashSet::default() };
    check.files(path, &names).map_err(|error| store.folder.error("be read", error))?;
    check.objects()?;
    Ok(Some(check.report))
}

struct Verifier<'a> {
    store: &'a Arc<DiskState>,
    report: Report,
    reported: HashSet<Position>,
}

impl Verifier<'_> {
    fn note(&mut self, name: FileName, problem: impl Display) {
        self.report.damage.push(Damage::new(self.store.folder.path(name), problem));
    }

    fn note_record(&mut self, at: Position) {
        if self.reported.insert(at) {
            let problem = format_args!("has a damaged record at byte {}", at.offset);
            self.note(FileName::Segment(at.segment), problem);
        }
    }

    fn files(&mut self, path: &Path, names: &[FileName]) -> io::Result<()> {
        let own: HashSet<_> = names.iter().map(|&name| self.store.folder.path(name)).collect();
        let all =
            path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        self.report.foreign = all.into_iter().filter(|path| !own.contains(path)).collect();
        for &name in names {
            match name {
                FileName::Segment(id) => self.segment(id)?,
                FileName::Snapshot
                    if self.snapshot(names.contains(&FileName::Stopped)).is_none() =>
                {
                    self.note(
                        name,
                        "is damaged; nothing is lost, but the next start scans the log",
                    );
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Finds the objects whose segments are short or missing, which start-up leaves out.
    fn snapshot(&mut self, stopped: bool) -> Option<()> {
        let mut reader = SnapshotReader::open(self.store)?;
        reader.summary()?;
        let mut lost = std::collections::BTreeMap::<_, u64>::new();
        let segments = self.store.log.lock().space.segments().clone();
        for _ in 0..SHARDS {
            for at in reader.shard()?.into_iter().map(|entry| entry.address.position()) {
                let problem = match segments.get(&at.segment) {
                    Some(segment) if segment.length <= at.offset.into() => "is cut short",
                    None if stopped => "is missing",
                    _ => continue,
                };
                *lost.entry((at.segment, problem)).or_default() += 1;
            }
        }
        for ((id, problem), count) in lost {
            self.note(
                FileName::Segment(id),
                format_args!("{problem}, which loses {count} objects"),
            );
        }
        Some(())
    }

    fn segment(&mut self, segment: u32) -> io::Result<()> {
        let Some(file) = self.store.folder.file(FileName::Segment(segment))? else { return Ok(()) };
        let start = Position { segment, offset: 0 };
        let length = file.metadata()?.len();
        let mut scan = Scan::new(file, self.store.folder.seed(), start, length);
        while let Some(scanned) = scan.next_record()? {
            let header = scanned.header;
            let at = scanned.address.position();
            let is_object = !header.is_dead() && header.kind != RecordKind::Tombstone;
            if is_object && scanned.verify().and_then(Record::contents).is_none() {
                self.note_record(at);
            }
        }
        if scan.gaps > 0 {
            let problem = format_args!("has stretches that hold no record: {}", scan.gaps);
            self.note(FileName::Segment(segment), problem);
        }
        Ok(())
    }

    /// Reads each object as a client would, in the order of the log.
    fn objects(&mut self) -> Result<()> {
        let store = self.store;
        let mut addresses: Vec<_> =
            store.directory.all_entries().map(|entry| entry.address).collect();
        addresses.sort_unstable_by_key(|address| address.position());
        for address in addresses {
            let read = |want| store.read(address, want).map_err(|e| store.folder.error("read", e));
            let at = address.position();
            let found = read(Want::Whole)?;
            let found = match found {
                Ok(found) => found,
                Err(Flaw::Dead) => continue,
                Err(Flaw::Damaged) if read(Want::Head)?.is_err() => {
                    self.note_record(at);
                    continue;
                }
                Err(Flaw::Damaged) => {
                    self.note(FileName::Body(at), "is missing or cut short");
                    continue;
                }
            };
            let key = found.contents.key.clone();
            let size = found.contents.head.size;
            let chunks = store.object(found, Want::Whole).body.into_stream();
            match block_on(chunks.try_for_each(|_| async { Ok(()) })) {
                Ok(()) => {
                    self.report.objects += 1;
                    self.report.bytes += size;
                }
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    let key = key.escape_ascii();
                    self.note(
                        FileName::Body(at),
                        format_args!("is damaged, which loses \"{key}\""),
                    );
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
