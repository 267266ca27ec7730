//! One object in one allocation.

use bytes::{Buf, BufMut, Bytes};
use futures::TryStreamExt;

use super::buffer::{Buffer, BufferWriter};
use crate::eviction::NEVER;
use crate::{ByteStream, Error, ErrorKind, Head, Key, Labels, Result, Timestamp, Version};

/// What an object costs beside its key, stored head and body: its slots in the index, the entries
/// and the eviction order, the evicted keys that are followed for it, and the allocator's share.
const OVERHEAD_BYTES: u64 = 112;
/// The first two bytes hold the key's length less one, and above it these flags.
const KEY_MASK: u16 = (1 << 12) - 1;
const _: () = assert!(Key::MAX_BYTES <= 1 << 12);
/// A deadline follows the key.
const EXPIRES: u16 = 1 << 12;
/// The head follows in its stored form. Otherwise it is only a version and a checksum, and its
/// expiry is the deadline.
const FULL_HEAD: u16 = 1 << 13;
const SHORT_HEAD_BYTES: usize = 20;
/// Where the stored form of a head has the length of the body.
const STORED_SIZE_OFFSET: usize = 14;

/// What an object counts as.
pub(crate) fn cost(key_bytes: usize, head: &Head) -> u64 {
    head.size.saturating_add(prefix_bytes(key_bytes, head) as u64 + OVERHEAD_BYTES)
}

fn is_plain(head: &Head) -> bool {
    let is_bare = head.labels.as_block().is_empty() && head.keep_until.is_none();
    is_bare && head.checksum.is_some() && !head.volatile
}

fn prefix_bytes(key_bytes: usize, head: &Head) -> usize {
    let head_bytes = if is_plain(head) { SHORT_HEAD_BYTES } else { head.encoded_len() };
    2 + key_bytes + 8 * usize::from(head.deadline().is_some()) + head_bytes
}

/// Flags, key, deadline, head and body.
#[derive(Clone)]
pub(super) struct MemoryEntry(Buffer);

impl MemoryEntry {
    pub fn new(key: &Key, head: &Head, body: &[u8]) -> Result<Self> {
        let mut draft = Self::begin(key, head)?;
        draft.push(body).and_then(|()| draft.finish()).map(Self).ok_or_else(wrong_length)
    }

    /// Builds an entry with no second copy of a large body.
    pub async fn from_stream(key: &Key, head: &Head, mut body: ByteStream) -> Result<Self> {
        let mut draft = Self::begin(key, head)?;
        while let Some(chunk) = body.try_next().await? {
            draft.push(&chunk).ok_or_else(wrong_length)?;
        }
        draft.finish().map(Self).ok_or_else(wrong_length)
    }

    fn begin(key: &Key, head: &Head) -> Result<BufferWriter> {
        let key = key.as_bytes();
        let deadline = head.deadline();
        let mut prefix = Vec::with_capacity(prefix_bytes(key.len(), head));
        let flags = if is_plain(head) { 0 } else { FULL_HEAD } | deadline.map_or(0, |_| EXPIRES);
        prefix.put_u16_le(flags | (key.len() - 1) as u16);
        prefix.put_slice(key);
        deadline.into_iter().for_each(|deadline| prefix.put_u64_le(deadline.0));
        if is_plain(head) {
            prefix.put_u64_le(head.version.time.0);
            prefix.put_u32_le(head.version.node);
            prefix.put_u64_le(head.checksum.unwrap_or_default());
        } else {
            head.encode(&mut prefix);
        }
        let draft = BufferWriter::new(head.size.saturating_add(prefix.len() as u64));
        let draft = draft.and_then(|mut draft| draft.push(&prefix).map(|()| draft));
        draft.ok_or_else(|| Error::new(ErrorKind::TooLarge, "memory takes objects of up to 64 GiB"))
    }

    pub fn cost(&self) -> u64 {
        self.0.as_ref().len() as u64 + OVERHEAD_BYTES
    }

    pub fn body_bytes(&self) -> u64 {
        let deadline_bytes = if self.flags() & EXPIRES == 0 { 0 } else { 8 };
        let rest = &self.0.as_ref()[2 + self.key().len() + deadline_bytes..];
        match self.flags() & FULL_HEAD {
            0 => (rest.len() - SHORT_HEAD_BYTES) as u64,
            _ => (&rest[STORED_SIZE_OFFSET..]).get_u64_le(),
        }
    }

    pub fn key(&self) -> &[u8] {
        &self.0.as_ref()[2..][..usize::from(self.flags() & KEY_MASK) + 1]
    }

    /// [`NEVER`], if it has none.
    pub fn deadline(&self) -> Timestamp {
        if self.flags() & EXPIRES == 0 {
            return NEVER;
        }
        Timestamp((&self.0.as_ref()[2 + self.key().len()..]).get_u64_le())
    }

    /// The head and the body, which share the entry's allocation.
    pub fn open(&self) -> Result<(Head, Bytes)> {
        let flags = self.flags();
        let mut rest = self.0.share();
        rest.advance(2 + self.key().len());
        let expires_at = (flags & EXPIRES != 0).then(|| Timestamp(rest.get_u64_le()));
        if flags & FULL_HEAD != 0 {
            return Ok((Head::decode(&mut rest)?, rest));
        }
        let version = Version { time: Timestamp(rest.get_u64_le()), node: rest.get_u32_le() };
        let checksum = Some(rest.get_u64_le());
        let size = rest.len() as u64;
        let labels = Labels::default();
        Ok((
            Head { version, size, checksum, expires_at, keep_until: None, volatile: false, labels },
            rest,
        ))
    }

    /// Whether both are one stored version. A held clone keeps its address from being reused.
    pub fn is(&self, other: &Self) -> bool {
        self.0.as_ref().as_ptr() == other.0.as_ref().as_ptr()
    }

    fn flags(&self) -> u16 {
        self.0.as_ref().get_u16_le()
    }
}

fn wrong_length() -> Error {
    Error::new(ErrorKind::Corrupt, "the memory tier was given a body of the wrong length")
}
