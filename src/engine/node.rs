//! The `node` file: this node's id, the latest time it has seen, and the lock on `data_dir`.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut};
use terrace_tiers::{Checksum, Timestamp};

const MAGIC: &[u8; 8] = b"TRRCNODE";
const FORMAT: u32 = 1;
const FILE_BYTES: usize = 32;

/// How often the time is saved.
pub(super) const SAVE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct NodeFile {
    file: File,
    pub id: u32,
    saved: Timestamp,
}

impl NodeFile {
    pub fn open(data_dir: &Path) -> io::Result<Self> {
        fs::create_dir_all(data_dir)?;
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(data_dir.join("node"))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => error,
            TryLockError::WouldBlock => io::Error::other(
                "another Terrace process is using it; stop that one, or set another data_dir",
            ),
        })?;
        let mut stored = Vec::new();
        (&file).take(4096).read_to_end(&mut stored)?;
        let (id, saved) = decode(&stored)?.unwrap_or_else(|| {
            if !stored.is_empty() {
                tracing::warn!("the node file in data_dir is damaged; taking a new node id");
            }
            (rand::random(), Timestamp(0))
        });
        Ok(Self { file, id, saved })
    }

    /// Where the clock must start. If the wall clock went back while the node was down, that is
    /// past the saved time, which can be one interval old.
    pub fn not_before(&self, wall: Timestamp) -> Timestamp {
        if wall < self.saved { self.saved.after(2 * SAVE_INTERVAL) } else { wall }
    }

    pub fn save(&self, time: Timestamp) -> io::Result<()> {
        let mut stored = MAGIC.to_vec();
        stored.put_u32_le(FORMAT);
        stored.put_u32_le(self.id);
        stored.put_u64_le(time.0);
        stored.put_u64_le(Checksum::of(&stored));
        self.file.write_all_at(&stored, 0)
    }

    /// Lets another engine have the folder.
    pub fn unlock(&self) -> io::Result<()> {
        self.file.unlock()
    }
}

/// Every format starts with the same 32 checked bytes, which tells a newer file from damage.
fn decode(stored: &[u8]) -> io::Result<Option<(u32, Timestamp)>> {
    let Some((checked, sum)) = stored.get(..FILE_BYTES).and_then(<[u8]>::split_last_chunk) else {
        return Ok(None);
    };
    let intact = Checksum::of(checked) == u64::from_le_bytes(*sum);
    let Some(mut fields) = checked.strip_prefix(MAGIC).filter(|_| intact) else { return Ok(None) };
    match fields.get_u32_le() {
        FORMAT => Ok(Some((fields.get_u32_le(), Timestamp(fields.get_u64_le())))),
        format => Err(io::Error::other(format!(
            "its node file has format {format}, which this release does not know; use a newer one"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_and_time_survive_and_the_folder_is_locked() {
        let dir = tempfile::tempdir().unwrap();
        let first = NodeFile::open(dir.path()).unwrap();
        first.save(Timestamp(5_000_000)).unwrap();
        let refusal = NodeFile::open(dir.path()).err().unwrap();
        assert!(refusal.to_string().contains("another Terrace process"));
        first.unlock().unwrap();
        let second = NodeFile::open(dir.path()).unwrap();
        assert_eq!(second.id, first.id);
        assert_eq!(second.not_before(Timestamp(1)), Timestamp(7_000_000));
        assert_eq!(second.not_before(Timestamp(5_000_001)), Timestamp(5_000_001));
    }

    #[test]
    fn format_1_opens_and_a_newer_one_is_refused() {
        let file = |format: &[u8]| {
            let mut stored = [b"TRRCNODE", format, b"\x07\0\0\0\x09\0\0\0\0\0\0\0"].concat();
            stored.put_u64_le(Checksum::of(&stored));
            decode(&stored)
        };
        assert_eq!(file(b"\x01\0\0\0").unwrap(), Some((7, Timestamp(9))));
        assert!(file(b"\x02\0\0\0").unwrap_err().to_string().contains("format 2"));
    }
}
