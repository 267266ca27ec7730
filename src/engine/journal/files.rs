//! The journal's two files. Each holds everything, so that damage to one loses nothing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use terrace_tiers::Durability;

use super::codec;
use super::ledger::Ledger;

const NAMES: [&str; 2] = ["journal-a", "journal-b"];
/// The files are rewritten once they have grown by this much, and doubled.
const REWRITE_BYTES: usize = 4 << 20;

/// Each provider's ledger, and whether both files were damaged.
pub(super) fn load(dir: &Path) -> io::Result<(BTreeMap<String, Ledger>, bool)> {
    let mut merged = BTreeMap::<String, Ledger>::new();
    let (mut intact, mut damaged) = (false, false);
    for name in NAMES {
        let contents = match fs::read(dir.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            stored => codec::decode(&stored?)?,
        };
        if contents.damaged {
            tracing::warn!(file = name, "a journal file in data_dir is damaged");
        }
        intact |= !contents.damaged;
        damaged |= contents.damaged;
        let mut ledgers = BTreeMap::<String, Ledger>::new();
        for (provider, entry) in contents.entries {
            ledgers.entry(provider).or_default().apply(&entry);
        }
        for (provider, ledger) in ledgers {
            let merged = merged.entry(provider).or_default();
            ledger.entries().for_each(|entry| merged.apply(&entry));
        }
    }
    Ok((merged, damaged && !intact))
}

pub(super) struct Files {
    dir: PathBuf,
    /// Empty until the first write and after a failed one, when the files are written afresh.
    open: Vec<File>,
    bytes: usize,
    rewrite_at: usize,
}

impl Files {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), open: Vec::new(), bytes: 0, rewrite_at: 0 }
    }

    /// Appends `records`, or replaces the files with `everything`, which includes them.
    pub fn write(
        &mut self,
        records: &[u8],
        sync: Durability,
        everything: impl FnOnce() -> Vec<u8>,
    ) -> io::Result<()> {
        let open = std::mem::take(&mut self.open);
        self.bytes += records.len();
        if open.is_empty() || self.bytes > self.rewrite_at {
            return self.replace(&everything());
        }
        for mut file in &open {
            file.write_all(records)?;
            if sync == Durability::Power {
                file.sync_data()?;
            }
        }
        self.open = open;
        Ok(())
    }

    fn replace(&mut self, records: &[u8]) -> io::Result<()> {
        let replace = |name: &&str| {
            let fresh = self.dir.join("journal-new");
            let mut file = File::create(&fresh)?;
            file.write_all(records)?;
            file.sync_data()?;
            fs::rename(fresh, self.dir.join(name))?;
            Ok(file)
        };
        let open = NAMES.iter().map(replace).collect::<io::Result<_>>()?;
        File::open(&self.dir)?.sync_all()?;
        (self.open, self.bytes) = (open, records.len());
        self.rewrite_at = 2 * records.len() + REWRITE_BYTES;
        Ok(())
    }
}
