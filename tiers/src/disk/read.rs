//! Finds, checks and serves records.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::blocks::Blocks;
use super::folder::FileName;
use super::io::{close, read_at, read_cached};
use super::record::{Address, Header, Record, RecordContents};
use super::store::DiskState;
use crate::{Body, Error, ErrorKind, FileBody, Head, Key, Object, Result, Want};

/// A range of a large body up to this size is read at once, if it needs no check.
const SMALL_RANGE_BYTES: u64 = 32 << 10;

/// A checked record, and its body's file if that was asked for.
pub(super) struct CheckedRecord {
    pub address: Address,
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
    fn check(&self, address: Address, bytes: Bytes) -> Result<CheckedRecord, Flaw> {
        let header = Header::parse(&bytes, self.folder.seed(), address.position());
        let header = header.ok_or(Flaw::Damaged)?;
        if header.is_dead() {
            return Err(Flaw::Dead);
        }
        let contents = Record::verify(header, bytes).and_then(Record::contents);
        Ok(CheckedRecord { address, header, contents: contents.ok_or(Flaw::Damaged)?, body: None })
    }

    fn locate(&self, hash: u64, want: Want) -> Option<Address> {
        let counts = (want != Want::Head).then_some(&*self.read_counts);
        self.directory.get_live(hash, &*self.context.clock, counts)
    }

    /// Reads from the page cache. Anything unusual is left to [`get`](Self::get).
    pub fn get_now(self: &Arc<Self>, key: &Key, want: Want) -> Option<Option<Object>> {
        let hash = self.hash(key);
        let Some(address) = self.locate(hash, want) else { return Some(None) };
        Some(self.serve(key, self.read_now(hash, address, want)?, want))
    }

    fn read_now(&self, hash: u64, address: Address, want: Want) -> Option<CheckedRecord> {
        let at = address.position();
        let body = match address.is_large() && want != Want::Head {
            true => Some(self.folder.opened(FileName::Body(at))?),
            false => None,
        };
        let read = || {
            let segment = self.folder.opened(FileName::Segment(at.segment))?;
            let bytes = read_cached(&segment, at.offset.into(), address.span() as usize)?;
            self.check(address, bytes.into()).ok().map(|found| (found.header, found.contents))
        };
        // Another process may mark a read-only folder's records dead, which only a read shows.
        let (header, contents) = if body.is_some() && !self.folder.read_only {
            let now = self.context.clock.now();
            self.recent.get_or_read(hash, self.folder.seed(), address, now, read)?
        } else {
            read()?
        };
        Some(CheckedRecord { address, header, contents, body })
    }

    pub fn file_now(
        self: &Arc<Self>,
        key: &Key,
        range: Range<u64>,
    ) -> Option<(Head, Arc<dyn FileBody>)> {
        let hash = self.hash(key);
        let address = self.locate(hash, Want::Head).filter(|it| it.is_large())?;
        let found = self.read_now(hash, address, Want::Whole)?;
        let RecordContents { key: stored_key, head, rest, .. } = found.contents;
        let open = self.open_body(found.header.hash, address, head.size, found.body?);
        let blocks = Blocks::new(Arc::clone(self), open, rest);
        let is_offered = stored_key == key.as_bytes() && blocks.can_be_sent(range.start);
        is_offered.then(|| (head, Arc::new(blocks) as _))
    }

    pub fn get(self: &Arc<Self>, key: &Key, want: Want) -> Result<Option<Object>> {
        Ok(self.find(self.hash(key), want)?.and_then(|found| self.serve(key, found, want)))
    }

    /// Reads the current record of `hash`, following it if it moves meanwhile.
    pub fn find(&self, hash: u64, want: Want) -> Result<Option<CheckedRecord>> {
        while let Some(address) = self.locate(hash, want) {
            let read = self.read(address, want).map_err(|error| self.folder.error("read", error));
            match read? {
                Ok(found) => return Ok(Some(found)),
                Err(flaw) => self.discard(hash, address, flaw)?,
            }
        }
        Ok(None)
    }

    pub fn read(
        &self,
        address: Address,
        want: Want,
    ) -> std::io::Result<Result<CheckedRecord, Flaw>> {
        let at = address.position();
        let Some(segment) = self.folder.file(FileName::Segment(at.segment))? else {
            return Ok(Err(Flaw::Damaged));
        };
        let bytes = read_at(&segment, at.offset.into(), address.span() as usize)?;
        Ok(match self.check(address, bytes.into()) {
            Ok(found) if address.is_large() && want != Want::Head => {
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
    pub fn discard(&self, hash: u64, address: Address, flaw: Flaw) -> Result<()> {
        let mut log = self.log.lock();
        if self.directory.get(hash) != Some(address) {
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
        let Some(file) = found.body else {
            return Object { head, body: Body::Bytes(want.slice(rest)) };
        };
        let range = want.resolve(head.size);
        if (1..=SMALL_RANGE_BYTES).contains(&(range.end - range.start))
            && let position = found.address.position().to_bits()
            && let now = self.context.clock.now()
            && let Some(bytes) = self.verified.read(&file, position, head.size, range.clone(), now)
        {
            close(file);
            return Object { head, body: Body::Bytes(bytes) };
        }
        let open = self.open_body(found.header.hash, found.address, head.size, file);
        Object { head, body: Blocks::new(Arc::clone(self), open, rest).body(range) }
    }
}
