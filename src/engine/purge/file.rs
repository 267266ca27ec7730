//! The `purges` file in `data_dir`, which is there only while some purge is pending. Nodes send
//! one another the same bytes. docs/internals/architecture.md describes them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use terrace_tiers::Checksum;

use super::Purge;

const NAME: &str = "purges";
const MAGIC: &[u8; 8] = b"TRRCPURG";
const FORMAT: u32 = 1;

pub(crate) fn encode(purges: &[Purge]) -> Vec<u8> {
    let start = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    let mut bytes = postcard::to_extend(purges, start).expect("a purge has nothing that can fail");
    bytes.extend(Checksum::of(&bytes).to_le_bytes());
    bytes
}

/// Every format starts and ends alike, which tells a newer one from damage.
pub(crate) fn decode(bytes: &[u8]) -> Result<Vec<Purge>, String> {
    let damaged = || "is damaged".to_owned();
    let checked = bytes.split_last_chunk();
    let checked =
        checked.filter(|(checked, sum)| Checksum::of(checked) == u64::from_le_bytes(**sum));
    let rest = checked.and_then(|(checked, _)| checked.strip_prefix(MAGIC)?.split_first_chunk());
    let (format, purges) = rest.ok_or_else(damaged)?;
    match u32::from_le_bytes(*format) {
        FORMAT => postcard::from_bytes(purges).map_err(|_| damaged()),
        other => Err(format!("has format {other}, which this release does not know")),
    }
}

pub(super) fn load(data_dir: &Path) -> io::Result<Vec<Purge>> {
    match fs::read(data_dir.join(NAME)) {
        Err(absent) if absent.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        stored => decode(&stored?).map_err(|fault| {
            io::Error::other(format!(
                "its file `{NAME}` {fault}; to start, remove that file, and then repeat the latest purges"
            ))
        }),
    }
}

pub(super) fn save(data_dir: &Path, purges: &[Purge]) -> io::Result<()> {
    let path = data_dir.join(NAME);
    if purges.is_empty() {
        return if path.exists() { fs::remove_file(path) } else { Ok(()) };
    }
    let fresh = path.with_extension("new");
    let mut file = File::create(&fresh)?;
    file.write_all(&encode(purges))?;
    file.sync_data()?;
    fs::rename(fresh, path)?;
    File::open(data_dir)?.sync_all()
}

/// One purge of `img/` that spares `img/keep/` and what ends in `.x`, without its checksum.
#[cfg(any(test, feature = "fuzzing"))]
const FORMAT_1: &[u8] =
    b"TRRCPURG\x01\0\0\0\x01\x04img/\x02\0\x01\x09img/keep/\0\0\0\x01\x04\\.x$\xac\x02\x07\xad\x02\x08\x01";

#[cfg(any(test, feature = "fuzzing"))]
fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &Checksum::of(bytes).to_le_bytes()].concat()
}

/// Whatever is accepted can be written and read again.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const PURGES: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "purges",
    run: |input| {
        if let Ok(purges) = decode(&with_checksum(input)) {
            assert_eq!(decode(&encode(&purges)), Ok(purges));
        }
    },
    seeds: || vec![FORMAT_1.to_vec()],
};

#[cfg(test)]
mod tests {
    use terrace_tiers::testing::key;
    use terrace_tiers::{Timestamp, Version};

    use super::*;

    #[test]
    fn format_1_keeps_its_bytes() {
        let stored = with_checksum(FORMAT_1);
        let [purge] = &decode(&stored).unwrap()[..] else { panic!("there is one") };
        let covered =
            ["img/a", "img/keep/a", "img/a.x", "doc"].map(|name| purge.covers(&key(name)));
        assert_eq!(covered, [true, false, false, false]);
        assert_eq!(purge.issued, Version { time: Timestamp(300), node: 7 });
        assert_eq!((purge.below, purge.is_held), (Version { time: Timestamp(301), node: 8 }, true));
        assert_eq!(encode(std::slice::from_ref(purge)), stored);
    }

    #[test]
    fn damage_and_a_newer_format_are_refused() {
        let mut stored = with_checksum(FORMAT_1);
        stored[14] ^= 1;
        assert_eq!(decode(&stored).unwrap_err(), "is damaged");
        assert!(decode(&with_checksum(b"TRRCPURG\x02\0\0\0")).unwrap_err().contains("format 2"));
    }
}
