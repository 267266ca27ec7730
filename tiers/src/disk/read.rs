//! Finds, checks and serves records.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;

use super::folder::FileName;
use super::io::{read_at, read_cached};
use super::large::Blocks;
use super::record::{Address, Header, Record, RecordContents};
use super::store::DiskState;
use crate::{Body, Error, ErrorKind, Key, Listed, Object, Page, Result, Want};

/// The most records that one page of a listing reads.
const PAGE_RECORDS: usize = 4096;

/// A checked record, and its body's file if that was asked for.
pub(super) struct CheckedRecord {
    pub place: Address,
    pub header: Header,
    pub contents: RecordContents,
    pub body: Option<Arc<File>>,
}

/// Why a record that the directory pointed at cannot be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    Dead,
    Damaged,
}

impl DiskState {
    fn check(&self, place: Address, bytes: Bytes) -> Result<CheckedRecord, Flaw> {
        let header = Header::parse(&bytes, self.folder.seed, place.position());
        let header = header.ok_or(Flaw::Damaged)?;
        if header.is_dead() {
            return Err(Flaw::Dead);
        }
        let contents = Record::verify(header, bytes).and_then(Record::contents);
        Ok(CheckedRecord { place, header, contents: contents.ok_or(Flaw::Damaged)?, body: None })
    }

    fn locate(&self, hash: u64, want: Want) -> Option<Address> {
        if want == Want::Head { self.directory.get(hash) } else { self.directory.touch(hash) }
    }

    /// Reads from the page cache. Anything unusual is left to [`get`](Self::get).
    pub fn get_now(self: &Arc<Self>, key: &Key, want: Want) -> Option<Option<Object>> {
        let Some(place) = self.locate(self.hash(key), want) else { return Some(None) };
        let at = place.position();
        let body = match place.is_large() && want != Want::Head {
            true => Some(self.folder.opened(FileName::Body(at))?),
            false => None,
        };
        let segment = self.folder.opened(FileName::Segment(at.segment))?;
        let bytes = read_cached(&segment, at.offset.into(), place.span() as usize)?;
        let found = self.check(place, bytes.into()).ok()?;
        Some(self.serve(key, CheckedRecord { body, ..found }, want))
    }

    pub fn get(self: &Arc<Self>, key: &Key, want: Want) -> Result<Option<Object>> {
        Ok(self.find(self.hash(key), want)?.and_then(|found| self.serve(key, found, want)))
    }

    /// Reads the current record of `hash`, following it if it moves meanwhile.
    pub fn find(&self, hash: u64, want: Want) -> Result<Option<CheckedRecord>> {
        while let Some(place) = self.locate(hash, want) {
            let read = self.read(place, want).map_err(|error| self.folder.error("read", error));
            match read? {
                Ok(found) => return Ok(Some(found)),
                Err(flaw) => self.discard(hash, place, flaw)?,
            }
        }
        Ok(None)
    }

    pub fn read(&self, place: Address, want: Want) -> std::io::Result<Result<CheckedRecord, Flaw>> {
        let at = place.position();
        let Some(segment) = self.folder.file(FileName::Segment(at.segment))? else {
            return Ok(Err(Flaw::Damaged));
        };
        let bytes = read_at(&segment, at.offset.into(), place.span() as usize)?;
        Ok(match self.check(place, bytes.into()) {
            Ok(found) if place.is_large() && want != Want::Head => {
                match self.folder.file(FileName::Body(at))? {
                    Some(file) if file.metadata()?.len() >= found.contents.head.size => {
                        Ok(CheckedRecord { body: Some(file), ..found })
                    }
                    _ => Err(Flaw::Damaged),
                }
            }
            checked => checked,
        })
    }

    /// Drops a flawed record for good, and reports damage. If the record is no longer current,
    /// the reader only lost a race with a writer, and nothing is wrong.
    pub fn discard(&self, hash: u64, place: Address, flaw: Flaw) -> Result<()> {
        let mut log = self.log.lock();
        if self.directory.get(hash) != Some(place) {
            return Ok(());
        }
        log.erase(self, hash)?;
        if flaw == Flaw::Dead {
            return Ok(());
        }
        self.count_damage(1);
        Err(self.damage())
    }

    pub fn damage(&self) -> Error {
        self.error(ErrorKind::Corrupt, "held a damaged copy of the object")
    }

    /// Whether `contents` is an unexpired copy of `key`.
    pub fn is_live_copy(&self, key: &Key, contents: &RecordContents) -> bool {
        let expired = contents.head.deadline().is_some_and(|end| end <= self.context.clock.now());
        contents.key == key.as_bytes() && !expired
    }

    fn serve(self: &Arc<Self>, key: &Key, found: CheckedRecord, want: Want) -> Option<Object> {
        self.is_live_copy(key, &found.contents).then(|| self.object(found, want))
    }

    pub fn object(self: &Arc<Self>, found: CheckedRecord, want: Want) -> Object {
        let RecordContents { head, rest, .. } = found.contents;
        let body = match found.body {
            None => Body::Bytes(want.slice(rest)),
            Some(file) => {
                let blocks = Blocks {
                    store: Arc::clone(self),
                    hash: found.header.hash,
                    place: found.place,
                    file: Some(file),
                    size: head.size,
                    checksums: rest,
                };
                blocks.body(want.resolve(head.size))
            }
        };
        Object { head, body }
    }

    /// Lists in the order of the keys' hashes, which moving a record does not change.
    pub fn list(&self, prefix: &[u8], first: u64, limit: usize) -> Result<Page> {
        let now = self.context.clock.now();
        let mut page = Page::default();
        let mut next = Some(first);
        let mut records = 0;
        while let Some(first) = next {
            let hashes;
            (hashes, next) = self.directory.run_from(first);
            for hash in hashes {
                if page.objects.len() >= limit || records == PAGE_RECORDS {
                    page.cursor = Some(hash.to_be_bytes().to_vec());
                    return Ok(page);
                }
                records += 1;
                let RecordContents { key, head, .. } = match self.find(hash, Want::Head) {
                    Ok(Some(found)) => found.contents,
                    Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
                    _ => continue,
                };
                if key.starts_with(prefix)
                    && !head.is_expired(now)
                    && let Ok(key) = Key::new(key.to_vec())
                {
                    page.objects.push(Listed { key, size: head.size, version: head.version });
                }
            }
        }
        Ok(page)
    }
}
