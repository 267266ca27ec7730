//! The `node` file: this node's id, the latest time it has seen, how far its journal has got,
//! and the lock on `data_dir`.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;
use terrace_tiers::{Checksum, Timestamp};

pub(in crate::engine) const NAME: &str = "node";
const MAGIC: &[u8; 8] = b"TRRCNODE";
const FORMAT: u32 = 1;
const START_BYTES: usize = 32;
const FILE_BYTES: usize = 80;

/// How often the time is saved.
pub(in crate::engine) const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// What the journal must hold. Without it, a short or missing journal would pass for a whole one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::engine) struct JournalMark {
    /// The position that was written, and the one that would survive a power cut.
    pub written: u64,
    pub synced: u64,
    /// A bit, by the hash of its name, for each provider that has pending invalidations.
    pub unconfirmed: u64,
    /// Which boot of the machine this is from, or 0.
    pub boot: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::engine) struct NodeState {
    pub id: u32,
    pub time: Timestamp,
    /// The latest version's time, which another node's clock may have pushed ahead.
    pub version: Timestamp,
    pub mark: JournalMark,
}

pub(in crate::engine) struct NodeFile {
    /// `None` for a node that runs without a `data_dir`.
    file: Mutex<Option<File>>,
    saved: Mutex<NodeState>,
    pub was_damaged: bool,
}

impl NodeFile {
    pub fn open(data_dir: &Path) -> io::Result<Self> {
        let file = open_locked(data_dir)?;
        let saved = read(&file)?;
        let was_damaged = saved.is_none() && file.metadata()?.len() > 0;
        if was_damaged {
            tracing::warn!("the node file in data_dir is damaged; taking a new node id");
        }
        let saved =
            saved.unwrap_or_else(|| NodeState { id: rand::random(), ..NodeState::default() });
        Ok(Self { file: Some(file).into(), saved: Mutex::new(saved), was_damaged })
    }

    /// For a node whose tiers all end with the process, and so need nothing remembered: if
    /// `data_dir` has never been used and cannot be written, the node does without it.
    pub fn open_if_writable(data_dir: &Path) -> io::Result<Self> {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        match Self::open(data_dir) {
            Err(cause)
                if matches!(cause.kind(), PermissionDenied | ReadOnlyFilesystem)
                    && !data_dir.join(NAME).exists() =>
            {
                tracing::info!("running without data_dir, which memory tiers do not need: {cause}");
                let saved = Mutex::new(NodeState { id: rand::random(), ..NodeState::default() });
                Ok(Self { file: None.into(), saved, was_damaged: false })
            }
            opened => opened,
        }
    }

    pub fn has_data_dir(&self) -> bool {
        self.file.lock().is_some()
    }

    /// Makes the file again if it is no longer in `data_dir`, and says whether it had to.
    pub fn restore(&self, data_dir: &Path) -> io::Result<bool> {
        let own = self.file.lock().as_ref().map(File::metadata).transpose()?;
        let Some(own) = own.map(|own| own.ino()) else { return Ok(false) };
        match fs::metadata(data_dir.join(NAME)) {
            Ok(found) if found.ino() == own => return Ok(false),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => *self.file.lock() = Some(open_locked(data_dir)?),
        }
        self.save(|_| ()).map(|()| true)
    }

    pub fn saved(&self) -> NodeState {
        *self.saved.lock()
    }

    /// Changes what is saved. It blocks.
    pub fn save(&self, change: impl FnOnce(&mut NodeState)) -> io::Result<()> {
        let mut saved = self.saved.lock();
        change(&mut saved);
        let mut stored = MAGIC.to_vec();
        let JournalMark { written, synced, unconfirmed, boot } = saved.mark;
        stored.put_u32_le(FORMAT);
        stored.put_u32_le(saved.id);
        stored.put_u64_le(saved.time.0);
        stored.put_u64_le(Checksum::of(&stored));
        [saved.version.0, written, synced, unconfirmed, boot]
            .into_iter()
            .for_each(|n| stored.put_u64_le(n));
        stored.put_u64_le(Checksum::of(&stored));
        self.file.lock().as_ref().map_or(Ok(()), |file| file.write_all_at(&stored, 0))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.lock().as_ref().map_or(Ok(()), File::sync_data)
    }

    /// Lets another engine have the folder.
    pub fn unlock(&self) -> io::Result<()> {
        self.file.lock().as_ref().map_or(Ok(()), File::unlock)
    }
}

impl NodeState {
    /// Where the clock must start. If the wall clock went back while the node was down, that is
    /// past the saved time, which can be one interval old.
    pub fn not_before(&self, wall: Timestamp) -> Timestamp {
        if wall < self.time { self.time.after(2 * SAVE_INTERVAL) } else { wall }
    }

    /// The same for versions.
    pub fn versions_after(&self) -> Timestamp {
        if self.version > self.time { self.version.after(SAVE_INTERVAL) } else { self.version }
    }
}

fn open_locked(data_dir: &Path) -> io::Result<File> {
    fs::create_dir_all(data_dir)?;
    let mut options = File::options();
    let file = options.read(true).write(true).create(true).open(data_dir.join(NAME))?;
    file.try_lock().map_err(in_use)?;
    Ok(file)
}

pub(in crate::engine) fn in_use(error: TryLockError) -> io::Error {
    match error {
        TryLockError::Error(error) => error,
        TryLockError::WouldBlock => io::Error::new(
            io::ErrorKind::ResourceBusy,
            "another Terrace process is using it; stop that one",
        ),
    }
}

/// What the file holds, or `None` if it is empty or damaged.
pub(in crate::engine) fn read(file: &File) -> io::Result<Option<NodeState>> {
    let mut stored = Vec::new();
    file.take(4096).read_to_end(&mut stored)?;
    decode(&stored)
}

/// Every format starts with the same 32 checked bytes, which tells a newer file from damage.
pub(in crate::engine) fn decode(stored: &[u8]) -> io::Result<Option<NodeState>> {
    let checked = |length| {
        let (checked, sum) = stored.get(..length)?.split_last_chunk()?;
        (Checksum::of(checked) == u64::from_le_bytes(*sum)).then_some(checked)
    };
    let Some(mut start) = checked(START_BYTES).and_then(|start| start.strip_prefix(MAGIC)) else {
        return Ok(None);
    };
    let format = start.get_u32_le();
    if format != FORMAT {
        return Err(io::Error::other(format!(
            "its node file has format {format}, which this release does not know; use a newer one"
        )));
    }
    Ok(checked(FILE_BYTES).map(|all| {
        let mut rest = &all[START_BYTES..];
        let [version, written, synced, unconfirmed, boot] = [(); 5].map(|()| rest.get_u64_le());
        let id = start.get_u32_le();
        let time = Timestamp(start.get_u64_le());
        NodeState {
            id,
            time,
            version: Timestamp(version),
            mark: JournalMark { written, synced, unconfirmed, boot },
        }
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_and_time_survive_and_the_folder_is_locked() {
        let dir = tempfile::tempdir().unwrap();
        let first = NodeFile::open(dir.path()).unwrap();
        first.save(|saved| saved.time = Timestamp(5_000_000)).unwrap();
        let refusal = NodeFile::open(dir.path()).err().unwrap();
        assert!(refusal.to_string().contains("another Terrace process"));
        first.unlock().unwrap();
        let second = NodeFile::open(dir.path()).unwrap().saved();
        assert_eq!(second, first.saved());
        assert_eq!(second.not_before(Timestamp(1)), Timestamp(7_000_000));
        assert_eq!(second.not_before(Timestamp(5_000_001)), Timestamp(5_000_001));
    }

    #[test]
    fn format_1_opens_and_a_newer_one_is_refused() {
        let file = |format: &[u8]| {
            let mut stored = [b"TRRCNODE", format, b"\x07\0\0\0\x09\0\0\0\0\0\0\0"].concat();
            stored.put_u64_le(Checksum::of(&stored));
            (1..=5).for_each(|field| stored.put_u64_le(field));
            stored.put_u64_le(Checksum::of(&stored));
            decode(&stored)
        };
        let mark = JournalMark { written: 2, synced: 3, unconfirmed: 4, boot: 5 };
        let saved = NodeState { id: 7, time: Timestamp(9), version: Timestamp(1), mark };
        assert_eq!(file(b"\x01\0\0\0").unwrap(), Some(saved));
        assert!(file(b"\x02\0\0\0").unwrap_err().to_string().contains("format 2"));
    }
}
