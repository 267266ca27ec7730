//! Lists objects from the starts of their records, without reading bodies.

use bytes::Bytes;

use super::folder::FileName;
use super::io::read_at;
use super::record::{Address, HEADER_BYTES, Header};
use super::store::DiskState;
use crate::{ErrorKind, Head, Key, Listed, Page, Result, Want};

/// The most records that one page of a listing reads.
const PAGE_RECORDS: usize = 4096;
/// What is read of a record at first, and then if its key and head are longer. One that is no
/// longer than the first is read whole, and checked as for any read.
const START_BYTES: [usize; 2] = [1024, HEADER_BYTES + Key::MAX_BYTES + Head::MAX_ENCODED_BYTES];

impl DiskState {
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
                if let Some((key, head)) = self.key_and_head(hash)?
                    && key.starts_with(prefix)
                    && !head.is_expired(now)
                    && let Ok(key) = Key::new(key.to_vec())
                {
                    page.objects.push(Listed { key, size: head.size, version: head.version });
                }
            }
        }
        Ok(page)
    }

    /// Anything unusual about the start of the record is left to a whole read.
    fn key_and_head(&self, hash: u64) -> Result<Option<(Bytes, Head)>> {
        let Some(address) = self.directory.get_live(hash, &*self.context.clock, None) else {
            return Ok(None);
        };
        if !address.is_large()
            && address.span() > START_BYTES[0] as u64
            && let Some(found) =
                START_BYTES.iter().find_map(|&length| self.read_start(address, length))
        {
            return Ok(Some(found));
        }
        match self.find(hash, Want::Head) {
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
            found => Ok(found?.map(|found| (found.contents.key, found.contents.head))),
        }
    }

    /// The payload's checksum covers the body, so it cannot be used. The header has its own, the key
    /// must have the header's hash, and the size must make up the header's length.
    fn read_start(&self, address: Address, length: usize) -> Option<(Bytes, Head)> {
        let at = address.position();
        let seed = self.folder.seed();
        let segment = self.folder.file(FileName::Segment(at.segment)).ok()??;
        let bytes = Bytes::from(read_at(&segment, at.offset.into(), length).ok()?);
        let header = Header::parse(&bytes, seed, at).filter(|header| !header.is_dead())?;
        let mut rest = bytes.slice(HEADER_BYTES..);
        let key = rest.split_to(header.key(&rest, seed)?.len());
        let head = Head::decode(&mut rest).ok()?;
        let described = (key.len() + head.encoded_len()) as u64;
        (head.size.checked_add(described) == Some(header.payload_bytes())).then_some((key, head))
    }
}
