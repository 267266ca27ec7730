//! The stored form of a record, and the packed form of its address.

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::options::MAX_BODY_BYTES;
use crate::{Head, Key};

pub(super) const HEADER_BYTES: usize = 32;
pub(super) const ALIGN_BYTES: usize = 16;
pub(super) const MAX_RECORD_BYTES: usize = 31 << 17;
/// Written over the payload checksum of a record that was replaced or deleted. Damage cannot
/// bring the checksum back, so it cannot bring the record back.
pub(super) const DEAD_MARK: [u8; 8] = *b"--dead--";
const SYNCED: u8 = 1;

/// A point in the log. Later writes have greater positions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Position {
    pub segment: u32,
    pub offset: u32,
}

impl Position {
    pub fn to_bits(self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.offset)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { segment: (bits >> 32) as u32, offset: bits as u32 }
    }
}

/// A record's address. From the top: segment (32 bits), offset / 16 (22), length class (8),
/// whether the body has its own file (1), and a bit that is left to the snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Address(pub u64);

impl Address {
    pub fn new(at: Position, header: &Header) -> Self {
        let length = header.record_bytes().max(64) as u64;
        let exponent = u64::from(length.ilog2()) - 4;
        // A mantissa of 16 carries into the exponent, which is the right class.
        let class = ((exponent - 2) << 4) + length.div_ceil(1 << exponent) - 16;
        let large = u64::from(header.kind == RecordKind::Large);
        Self(u64::from(at.segment) << 32 | u64::from(at.offset) << 6 | class << 2 | large << 1)
    }

    pub fn position(self) -> Position {
        Position { segment: (self.0 >> 32) as u32, offset: (self.0 as u32 >> 10) << 4 }
    }

    /// The record's length, rounded up by at most a sixteenth.
    pub fn span(self) -> u64 {
        let class = (self.0 >> 2) & 0xff;
        (16 + (class & 15)) << ((class >> 4) + 2)
    }

    pub fn is_large(self) -> bool {
        self.0 & 2 != 0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordKind {
    Inline = 1,
    Large = 2,
    Tombstone = 3,
}

/// The fixed start of a record.
#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    seal: u64,
    pub hash: u64,
    payload_bytes: u32,
    key_bytes: u16,
    pub kind: RecordKind,
    /// Whether the object was promised to survive a power cut.
    pub synced: bool,
}

impl Header {
    /// Reads the header that was written at `at`. One copied from anywhere else fails its check.
    pub fn parse(bytes: &[u8], seed: u64, at: Position) -> Option<Self> {
        let mut input = bytes.get(..HEADER_BYTES)?;
        let kind = match input[30] {
            1 => RecordKind::Inline,
            2 => RecordKind::Large,
            3 => RecordKind::Tombstone,
            _ => return None,
        };
        let seal = input.get_u64_le();
        let check = input.get_u64_le();
        if check != header_check(input, seed, at) {
            return None;
        }
        let hash = input.get_u64_le();
        let payload_bytes = input.get_u32_le();
        let key_bytes = input.get_u16_le();
        let synced = input[1] & SYNCED != 0;
        let header = Self { seal, hash, payload_bytes, key_bytes, kind, synced };
        (header.record_bytes() <= MAX_RECORD_BYTES).then_some(header)
    }

    pub fn record_bytes(&self) -> usize {
        (HEADER_BYTES + self.payload_bytes as usize).next_multiple_of(ALIGN_BYTES)
    }

    /// The key at the start of `payload`, if it is whole and has this header's hash.
    pub fn key<'a>(&self, payload: &'a [u8], seed: u64) -> Option<&'a [u8]> {
        payload.get(..self.key_bytes.into()).filter(|key| xxh3_64_with_seed(key, seed) == self.hash)
    }

    pub fn payload_bytes(&self) -> u64 {
        self.payload_bytes.into()
    }

    pub fn is_dead(&self) -> bool {
        self.seal.to_le_bytes() == DEAD_MARK
    }
}

fn header_check(fields: &[u8], seed: u64, at: Position) -> u64 {
    let mut input = [0; 24];
    input[..16].copy_from_slice(fields);
    input[16..].copy_from_slice(&at.to_bits().to_le_bytes());
    xxh3_64_with_seed(&input, seed)
}

/// A record whose payload matches its checksum.
#[derive(Clone)]
pub(super) struct Record {
    pub header: Header,
    payload: Bytes,
}

/// The payload of an object's record.
#[derive(Clone)]
pub(super) struct RecordContents {
    pub key: Bytes,
    pub head: Head,
    /// The body, or the block checksums of a large one.
    pub rest: Bytes,
}

impl Record {
    pub fn object(kind: RecordKind, hash: u64, key: &Key, head: &Head, rest: &[u8]) -> Self {
        let key = key.as_bytes();
        let mut payload = Vec::with_capacity(key.len() + head.encoded_len() + rest.len());
        payload.put_slice(key);
        head.encode(&mut payload);
        payload.put_slice(rest);
        Self::new(kind, hash, key.len() as u16, payload.into())
    }

    pub fn tombstone(hash: u64) -> Self {
        Self::new(RecordKind::Tombstone, hash, 0, Bytes::new())
    }

    /// A record with a key of one byte, and a sound checksum over any payload.
    #[cfg(any(test, feature = "testing"))]
    pub fn forged(kind: RecordKind, hash: u64, payload: Vec<u8>) -> Self {
        Self::new(kind, hash, 1, payload.into())
    }

    fn new(kind: RecordKind, hash: u64, key_bytes: u16, payload: Bytes) -> Self {
        let seal = xxh3_64_with_seed(&payload, hash);
        let payload_bytes = payload.len() as u32;
        Self {
            header: Header { seal, hash, payload_bytes, key_bytes, kind, synced: false },
            payload,
        }
    }

    /// Checks the record at the start of `bytes`, whose header is `header`.
    pub fn verify(header: Header, mut bytes: Bytes) -> Option<Self> {
        if bytes.len() < header.record_bytes() {
            return None;
        }
        bytes.advance(HEADER_BYTES);
        bytes.truncate(header.payload_bytes as usize);
        let intact = xxh3_64_with_seed(&bytes, header.hash) == header.seal;
        intact.then_some(Self { header, payload: bytes })
    }

    /// Whether its hash is that of its key in the folder with `seed`.
    pub fn is_hashed_with(&self, seed: u64) -> bool {
        self.header.key(&self.payload, seed).is_some()
    }

    /// Splits the payload, or gives `None` if it is not an object's.
    pub fn contents(self) -> Option<RecordContents> {
        let mut rest = self.payload;
        let key_bytes = usize::from(self.header.key_bytes);
        let key = (key_bytes <= rest.len()).then(|| rest.split_to(key_bytes))?;
        let head = Head::decode(&mut rest).ok()?;
        let whole = match self.header.kind {
            RecordKind::Large => head.size <= MAX_BODY_BYTES,
            _ => head.size == rest.len() as u64,
        };
        whole.then_some(RecordContents { key, head, rest })
    }

    /// Appends the bytes to store at `at`.
    pub fn write(&self, seed: u64, at: Position, out: &mut Vec<u8>) {
        let header = &self.header;
        let end = out.len() + header.record_bytes();
        let mut fields = [0; 16];
        let mut cursor = &mut fields[..];
        cursor.put_u64_le(header.hash);
        cursor.put_u32_le(header.payload_bytes);
        cursor.put_u16_le(header.key_bytes);
        cursor.put_slice(&[header.kind as u8, if header.synced { SYNCED } else { 0 }]);
        out.put_u64_le(header.seal);
        out.put_u64_le(header_check(&fields, seed, at));
        out.put_slice(&fields);
        out.put_slice(&self.payload);
        out.resize(end, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_keeps_its_position_and_covers_its_record() {
        let at = Position { segment: u32::MAX, offset: (64 << 20) - 16 };
        let mut header = Record::tombstone(0).header;
        for length in (64..=MAX_RECORD_BYTES as u64).step_by(ALIGN_BYTES) {
            header.payload_bytes = (length - HEADER_BYTES as u64) as u32;
            let address = Address::new(at, &header);
            assert_eq!((address.position(), address.is_large()), (at, false));
            assert!((length..=length + length / 16).contains(&address.span()), "{length}");
        }
    }
}
