//! The journal's stored form, which docs/internals/architecture.md describes.

use std::io;

use bytes::{Buf, BufMut};
use terrace_tiers::{Checksum, Key, Timestamp, Version};

use super::invalidations::JournalEntry;

const MAGIC: &[u8; 4] = b"TRJL";
const FORMAT: u8 = 1;
const PENDING: u8 = 1;
const CONFIRMED: u8 = 2;
const FLOOR: u8 = 3;
const START: u8 = 4;
/// No record is longer, so a search through damage does a bounded amount of work at each byte.
const MAX_BODY_BYTES: u32 = 8192;

pub(super) fn encode(provider: &str, entry: &JournalEntry, out: &mut Vec<u8>) {
    let (kind, key, version) = match entry {
        JournalEntry::Pending(key, version) => (PENDING, key.as_bytes(), version),
        JournalEntry::Confirmed(key, version) => (CONFIRMED, key.as_bytes(), version),
        JournalEntry::Floor(version) => (FLOOR, &[][..], version),
    };
    let mut body = vec![FORMAT, kind];
    body.put_u64_le(version.time.0);
    body.put_u32_le(version.node);
    body.put_u16_le(key.len() as u16);
    body.put_slice(key);
    body.put_slice(provider.as_bytes());
    seal(&body, out);
}

/// A file's first record, which gives its position.
pub(super) fn start(position: u64) -> Vec<u8> {
    let mut record = Vec::new();
    seal(&[&[FORMAT, START][..], &position.to_le_bytes()].concat(), &mut record);
    record
}

pub(super) fn seal(body: &[u8], out: &mut Vec<u8>) {
    out.put_slice(MAGIC);
    out.put_u32_le(body.len() as u32);
    out.put_u64_le(Checksum::of(body));
    out.put_slice(body);
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct FileContents {
    pub entries: Vec<(String, JournalEntry)>,
    /// The position after the last good record.
    pub position: u64,
    /// Whether records are missing before the end. A torn last record was never acknowledged.
    pub damaged: bool,
    pub torn: bool,
}

/// Reads up to the first bad record. What follows it may be part of a client's key.
pub(super) fn decode(mut file: &[u8]) -> io::Result<FileContents> {
    let mut contents = FileContents::default();
    while let Some((body, rest)) = frame(file) {
        if let Some(format) = body.first().filter(|&&format| format != FORMAT) {
            return Err(io::Error::other(format!(
                "its journal has format {format}, which this release does not know; use a newer one"
            )));
        }
        if let Some(Ok(start)) = body.strip_prefix(&[FORMAT, START]).map(<[u8; 8]>::try_from) {
            contents.position = u64::from_le_bytes(start).min(u64::MAX >> 1);
        } else {
            let Some(entry) = entry(body) else { break };
            contents.entries.push(entry);
        }
        contents.position += (file.len() - rest.len()) as u64;
        file = rest;
    }
    contents.torn = !file.is_empty();
    contents.damaged = (0..file.len()).any(|skipped| frame(&file[skipped..]).is_some());
    Ok(contents)
}

fn frame(file: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut rest = file.strip_prefix(MAGIC)?;
    let length = rest.try_get_u32_le().ok()?;
    let sum = rest.try_get_u64_le().ok()?;
    let parts = rest.split_at_checked(length as usize).filter(|_| length <= MAX_BODY_BYTES);
    parts.filter(|(body, _)| Checksum::of(body) == sum)
}

fn entry(mut body: &[u8]) -> Option<(String, JournalEntry)> {
    let [_, kind] = body.try_get_u16().ok()?.to_be_bytes();
    let time = Timestamp(body.try_get_u64_le().ok()?);
    let version = Version { time, node: body.try_get_u32_le().ok()? };
    let key_length = body.try_get_u16_le().ok()?;
    let (key, provider) = body.split_at_checked(key_length.into())?;
    let key = || Key::new(key.to_vec()).ok();
    let entry = match kind {
        PENDING => JournalEntry::Pending(key()?, version),
        CONFIRMED => JournalEntry::Confirmed(key()?, version),
        FLOOR => JournalEntry::Floor(version),
        _ => return None,
    };
    Some((String::from_utf8(provider.to_vec()).ok()?, entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(body: &[u8]) -> Vec<u8> {
        [b"TRJL", &(body.len() as u32).to_le_bytes()[..], &Checksum::of(body).to_le_bytes(), body]
            .concat()
    }

    #[test]
    fn format_1_keeps_its_bytes_and_a_newer_one_is_refused() {
        let stored = record(b"\x01\x01\x07\0\0\0\0\0\0\0\x02\0\0\0\x01\0kfar");
        let pending =
            JournalEntry::Pending(Key::new("k").unwrap(), Version { time: Timestamp(7), node: 2 });
        let mut encoded = Vec::new();
        encode("far", &pending, &mut encoded);
        assert_eq!(encoded, stored);
        assert_eq!(decode(&stored).unwrap().entries, [("far".to_owned(), pending)]);
        assert!(decode(&record(b"\x02")).unwrap_err().to_string().contains("format 2"));
    }

    #[test]
    fn a_torn_tail_is_not_damage_but_a_bad_record_before_the_end_is() {
        let mut file = Vec::new();
        (0..2).for_each(|_| encode("far", &JournalEntry::Floor(Version::UNKNOWN), &mut file));
        let torn = decode(&file[..file.len() - 1]).unwrap();
        assert_eq!((torn.entries.len(), torn.damaged), (1, false));
        file[20] ^= 1;
        assert_eq!(
            decode(&file).unwrap(),
            FileContents { damaged: true, torn: true, ..FileContents::default() }
        );
    }
}
