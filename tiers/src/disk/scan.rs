//! Walks the records of one segment, finding its way again after damage.

use std::fs::File;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::io::read_at;
use super::record::{ALIGN_BYTES, Address, HEADER_BYTES, Header, Position, Record};

const WINDOW_BYTES: usize = 1 << 20;
const MAX_SEGMENT_BYTES: u64 = 64 << 20;

/// A record with a sound header. Its payload is not checked yet.
pub(super) struct Scanned {
    pub header: Header,
    pub address: Address,
    bytes: Bytes,
}

impl Scanned {
    pub fn verify(self) -> Option<Record> {
        Record::verify(self.header, self.bytes)
    }
}

pub(super) struct Scan {
    file: Arc<File>,
    seed: u64,
    at: Position,
    end: u64,
    /// The bytes from `at` on that have been read.
    window: Bytes,
    /// How many stretches held no sound header.
    pub gaps: u64,
    /// Whether the file ended inside a record.
    pub torn: bool,
}

impl Scan {
    pub fn new(file: Arc<File>, seed: u64, at: Position, end: u64) -> Self {
        let end = end.min(MAX_SEGMENT_BYTES);
        Self { file, seed, at, end, window: Bytes::new(), gaps: 0, torn: false }
    }

    pub fn next_record(&mut self) -> io::Result<Option<Scanned>> {
        let mut in_gap = false;
        while self.fill(HEADER_BYTES)? {
            let Some(header) = Header::parse(&self.window, self.seed, self.at) else {
                self.gaps += u64::from(!in_gap);
                in_gap = true;
                self.take(ALIGN_BYTES);
                continue;
            };
            if !self.fill(header.record_bytes())? {
                break;
            }
            let address = Address::new(self.at, &header);
            return Ok(Some(Scanned { header, address, bytes: self.take(header.record_bytes()) }));
        }
        self.torn = !in_gap && !self.window.is_empty();
        Ok(None)
    }

    /// Reads until the window has `length` bytes, and says whether the file had that many.
    fn fill(&mut self, length: usize) -> io::Result<bool> {
        let offset = u64::from(self.at.offset);
        let left = self.end.saturating_sub(offset) as usize;
        if self.window.len() < length.min(left) {
            self.window = read_at(&self.file, offset, length.max(WINDOW_BYTES).min(left))?.into();
        }
        Ok(self.window.len() >= length)
    }

    fn take(&mut self, length: usize) -> Bytes {
        self.at.offset += length as u32;
        self.window.split_to(length)
    }
}
