//! The records of the large bodies that were read a moment ago, so that each range of one does not
//! read and check its record again.
//!
//! The directory still says which record is current, and an address is never used twice under one
//! seed, so a record that is found here cannot be stale.

use parking_lot::Mutex;

use super::record::{Address, Header, RecordContents};
use super::verified::TRUSTED_FOR;
use crate::Timestamp;

const CELLS: usize = 256;
/// The record of a body of about 1 GiB. With it, all of them take 2 MiB at most.
const MAX_RECORD_BYTES: u64 = 8 << 10;

pub(super) struct RecentRecords(Box<[Mutex<Option<RecentRecord>>]>);

struct RecentRecord {
    seed: u64,
    address: Address,
    read_at: Timestamp,
    header: Header,
    contents: RecordContents,
}

impl Default for RecentRecords {
    fn default() -> Self {
        Self((0..CELLS).map(|_| Mutex::default()).collect())
    }
}

impl RecentRecords {
    /// The record of `hash` at `address`, from here or else from `read`.
    pub fn get_or_read(
        &self,
        hash: u64,
        seed: u64,
        address: Address,
        now: Timestamp,
        read: impl FnOnce() -> Option<(Header, RecordContents)>,
    ) -> Option<(Header, RecordContents)> {
        let cell = &self.0[hash as usize % CELLS];
        if let Some(recent) = &*cell.lock()
            && (recent.seed, recent.address) == (seed, address)
            && now.since(recent.read_at) < TRUSTED_FOR
        {
            return Some((recent.header, recent.contents.clone()));
        }
        let (header, contents) = read()?;
        if address.span() <= MAX_RECORD_BYTES {
            let contents = contents.clone();
            *cell.lock() = Some(RecentRecord { seed, address, read_at: now, header, contents });
        }
        Some((header, contents))
    }
}
