//! The journal's two files. Each holds everything, so that damage to one loses nothing.
//!
//! A position counts all the bytes ever written. The node file has the last one, which is how a
//! file that was cut short, removed or put back from a backup is told from a whole one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use terrace_tiers::{Checksum, Durability};

use super::codec;
use super::invalidations::Invalidations;
use super::node::{JournalMark, NodeFile};

pub(super) const NAMES: [&str; 2] = ["journal-a", "journal-b"];
/// The files are rewritten once they have grown by this much, and doubled.
const REWRITE_BYTES: u64 = 4 << 20;

/// Within one boot, whatever was written can be read back, synced or not.
static BOOT: LazyLock<u64> =
    LazyLock::new(|| fs::read("/proc/sys/kernel/random/boot_id").map_or(0, |id| Checksum::of(&id)));

/// A provider's bit in [`JournalMark::unconfirmed`].
pub(super) fn bit(provider: &str) -> u64 {
    1 << (Checksum::of(provider.as_bytes()) % 64)
}

#[derive(Default)]
pub(super) struct LoadedJournal {
    pub(super) by_provider: BTreeMap<String, Invalidations>,
    /// The files that lack records.
    pub damaged: Vec<&'static str>,
    /// The providers that had pending invalidations, if that is known.
    pub(super) unconfirmed: Option<u64>,
    position: u64,
}

impl LoadedJournal {
    pub fn is_lost(&self) -> bool {
        self.damaged.len() == NAMES.len()
    }
}

/// Reads both files. There is no `mark` if the node file is damaged.
pub(super) fn load(dir: &Path, mark: Option<JournalMark>) -> io::Result<LoadedJournal> {
    let is_new = || NAMES.iter().all(|name| !dir.join(name).exists());
    let mark = mark.filter(|mark| mark.written > 0 || is_new());
    let this_boot = mark.filter(|mark| mark.boot == *BOOT && mark.boot != 0);
    let expected = this_boot.map(|mark| mark.written).or(mark.map(|mark| mark.synced));
    let mut loaded = LoadedJournal {
        unconfirmed: this_boot.map(|mark| mark.unconfirmed),
        position: mark.map_or(0, |mark| mark.written),
        ..LoadedJournal::default()
    };
    for name in NAMES {
        let contents = match fs::read(dir.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => codec::FileContents::default(),
            stored => codec::decode(&stored?)?,
        };
        // Without the mark, a file can at least be seen to start and end properly.
        let is_short =
            expected.map_or(contents.position == 0 || contents.torn, |end| contents.position < end);
        if contents.damaged || is_short {
            loaded.damaged.push(name);
        }
        loaded.position = loaded.position.max(contents.position);
        let mut by_provider = BTreeMap::<String, Invalidations>::new();
        for (provider, entry) in contents.entries {
            by_provider.entry(provider).or_default().apply(&entry);
        }
        for (provider, invalidations) in by_provider {
            let merged = loaded.by_provider.entry(provider).or_default();
            invalidations.entries().for_each(|entry| merged.apply(&entry));
        }
    }
    Ok(loaded)
}

pub(super) struct JournalFiles {
    dir: PathBuf,
    node: Arc<NodeFile>,
    /// Empty until the first write and after a failed one, when the files are written afresh.
    open: Vec<File>,
    position: u64,
    rewrite_at: u64,
}

impl JournalFiles {
    pub fn new(dir: &Path, node: Arc<NodeFile>, loaded: &LoadedJournal) -> Self {
        Self {
            dir: dir.to_owned(),
            node,
            open: Vec::new(),
            position: loaded.position,
            rewrite_at: 0,
        }
    }

    /// Has the next write replace the files.
    pub fn close(&mut self) {
        self.open.clear();
    }

    /// Appends `records`, or replaces the files with `everything`, which includes them.
    pub fn write(
        &mut self,
        records: &[u8],
        unconfirmed: u64,
        sync: Durability,
        everything: impl FnOnce() -> Vec<u8>,
    ) -> io::Result<()> {
        if !self.node.has_data_dir() {
            return Ok(());
        }
        let open = std::mem::take(&mut self.open);
        self.position += records.len() as u64;
        let afresh = open.is_empty() || self.position > self.rewrite_at;
        if afresh {
            self.replace(&everything())?;
        } else {
            for mut file in &open {
                file.write_all(records)?;
                if sync == Durability::Power {
                    file.sync_data()?;
                }
            }
            self.open = open;
        }
        let written = self.position;
        let is_synced = afresh || sync == Durability::Power;
        self.node.save(|saved| {
            let synced = if is_synced { written } else { saved.mark.synced };
            saved.mark = JournalMark { written, synced, unconfirmed, boot: *BOOT };
        })?;
        if afresh { self.node.sync() } else { Ok(()) }
    }

    fn replace(&mut self, records: &[u8]) -> io::Result<()> {
        let contents = [&codec::start(self.position), records].concat();
        self.position += contents.len() as u64;
        let fresh = self.dir.join("journal-new");
        let replace = |name: &&str| {
            let mut file = File::create(&fresh)?;
            file.write_all(&contents)?;
            file.sync_data()?;
            fs::rename(&fresh, self.dir.join(name))?;
            Ok(file)
        };
        let open = NAMES.iter().map(replace).collect::<io::Result<_>>()?;
        File::open(&self.dir)?.sync_all()?;
        self.open = open;
        self.rewrite_at = self.position + contents.len() as u64 + REWRITE_BYTES;
        Ok(())
    }
}
