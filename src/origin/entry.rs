//! What is stored under the key of an origin's object.
//!
//! An entry is an object whose head has [`Label::ORIGIN_ENTRY`]. That label says what the body is,
//! and until when it may be served. docs/internals/read-through.md describes its bytes.

use std::ops::Range;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine as _};
use bytes::Buf;
use terrace_tiers::{Head, Key, Label, Labels, Timestamp};

use super::block;
use super::config::BLOCK_SIZES;
use super::freshness::{Freshness, NEVER};

const FORMAT: u8 = 1;
const MAX_BYTES: usize = 3 + 9 * 8;
/// The largest object that is cached in blocks, so that every index fits its block's key.
pub(super) const MAX_SIZE: u64 = 1 << 59;
const HAS_VALIDATOR: u8 = 1;
const IS_FROM_RANGE: u8 = 2;
/// How long a copy that a 304 could make fresh again is kept once it may not be served.
const KEPT_STALE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry {
    pub kind: EntryKind,
    pub freshness: Freshness,
    /// The time of the version that it was stored as. A client's PATCH gives it another.
    pub stored_at: Timestamp,
    /// A digest of the origin's URL, and of the configured headers if the reply varies by any.
    pub source: u64,
    /// A digest of the URL that redirects led to, or 0. A validator means nothing at another.
    pub target: u64,
    /// Whether the origin can be asked if the object has changed.
    pub has_validator: bool,
    /// Whether the headers came with a part of the object. S3 sends checksums only with all of it.
    pub is_from_range: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EntryKind {
    /// The body is the object's.
    Whole,
    /// The object's bytes are in blocks, or still at the origin.
    Blocks(Manifest),
    /// Only a HEAD has asked for the object, which has this size.
    Headers(u64),
    /// The origin has no such object.
    Missing,
}

/// How one version of an object is cut into blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub size: u64,
    pub block_size: u64,
    /// Random, and part of every block's key, so that blocks end with their manifest.
    pub generation: u64,
}

impl Manifest {
    /// The indexes of the blocks that hold `bytes`.
    pub(crate) fn blocks_of(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.block_size..bytes.end.div_ceil(self.block_size)
    }

    /// The bytes of the blocks with these indexes.
    pub(crate) fn bytes_of(&self, blocks: &Range<u64>) -> Range<u64> {
        let offset = |index: u64| index.saturating_mul(self.block_size).min(self.size);
        offset(blocks.start)..offset(blocks.end)
    }

    pub(crate) fn count(&self) -> u64 {
        self.size.div_ceil(self.block_size)
    }
}

/// Whether `head` is that of an entry, whose body is not to be served as it is.
#[inline]
pub(crate) fn is_entry(head: &Head) -> bool {
    head.labels.get(Label::ORIGIN_ENTRY).is_some()
}

/// Whether the body under `key` is a whole object's, as other programs would take it to be.
pub(crate) fn can_be_plain(key: &Key, head: &Head) -> bool {
    block::object_of(key.as_bytes()).is_none()
        && (!is_entry(head) || Entry::of(head).is_some_and(|entry| entry.kind == EntryKind::Whole))
}

/// `head` for a store that knows no entries, if it [`can_be_plain`].
pub(crate) fn as_plain_object(key: &Key, mut head: Head) -> Option<Head> {
    can_be_plain(key, &head).then(|| {
        if let Some(entry) = Entry::of(&head) {
            entry.present(&mut head);
        }
        head
    })
}

impl Entry {
    /// An entry that is never fresh, and from no origin.
    pub(super) fn blank(kind: EntryKind) -> Self {
        Self {
            kind,
            freshness: Freshness::default(),
            stored_at: Timestamp(0),
            source: 0,
            target: 0,
            has_validator: false,
            is_from_range: false,
        }
    }

    /// The entry in `head`, unless it has none that this release can read.
    pub(crate) fn of(head: &Head) -> Option<Self> {
        let mut entry = Self::decode(head.labels.get(Label::ORIGIN_ENTRY)?)?;
        if entry.stored_at != head.version.time && entry.expiry() != head.expires_at {
            // A client has set the expiry, which is absolute.
            entry.freshness = Freshness::until(head.expires_at.unwrap_or(NEVER));
        }
        Some(entry)
    }

    /// `labels` with this entry. Those of a [`Description`](super::Description) have room for it.
    pub(crate) fn added_to(&self, mut labels: Labels) -> Labels {
        labels.set(Label::ORIGIN_ENTRY, self.encode().as_bytes()).expect("room was left for it");
        labels
    }

    pub(crate) fn is_fresh(&self, now: Timestamp) -> bool {
        now < self.freshness.fresh_until
    }

    /// When it goes stale, if it ever does.
    pub(crate) fn fresh_until(&self) -> Option<Timestamp> {
        Some(self.freshness.fresh_until).filter(|&end| end != NEVER)
    }

    /// Whether it stands for an object that a client could be given now.
    pub(crate) fn is_current_object(&self, now: Timestamp) -> bool {
        self.is_fresh(now) && self.kind != EntryKind::Missing
    }

    /// When the tiers may drop it.
    pub(crate) fn expiry(&self) -> Option<Timestamp> {
        let kept = if self.has_validator { KEPT_STALE } else { Duration::ZERO };
        Some(self.freshness.end().after(kept)).filter(|&end| end != NEVER)
    }

    /// Makes the entry's `head` that of the object: with its size, and ending with its freshness.
    pub(crate) fn present(&self, head: &mut Head) {
        head.labels = head.labels.without(Label::ORIGIN_ENTRY);
        head.expires_at = self.fresh_until();
        head.size = self.object_size(head);
        head.checksum = head.checksum.filter(|_| self.kind == EntryKind::Whole);
    }

    /// The size of the object that the entry in `head` stands for.
    pub(crate) fn object_size(&self, head: &Head) -> u64 {
        match self.kind {
            EntryKind::Blocks(Manifest { size, .. }) | EntryKind::Headers(size) => size,
            EntryKind::Whole | EntryKind::Missing => head.size,
        }
    }

    pub(super) fn encode(&self) -> String {
        let Freshness { fresh_until, while_revalidating_until, on_error_until } = self.freshness;
        let times = [self.stored_at, fresh_until, while_revalidating_until, on_error_until];
        let mut numbers = Vec::from(times.map(|time| time.0));
        numbers.extend([self.source, self.target]);
        let kind = match self.kind {
            EntryKind::Whole => 1,
            EntryKind::Blocks(Manifest { size, block_size, generation }) => {
                numbers.extend([size, block_size, generation]);
                2
            }
            EntryKind::Headers(size) => {
                numbers.push(size);
                3
            }
            EntryKind::Missing => 4,
        };
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let flags =
            flag(self.has_validator, HAS_VALIDATOR) | flag(self.is_from_range, IS_FROM_RANGE);
        let mut bytes = vec![FORMAT, kind, flags];
        bytes.extend(numbers.into_iter().flat_map(u64::to_le_bytes));
        BASE64_STANDARD_NO_PAD.encode(bytes)
    }

    pub(super) fn decode(text: &[u8]) -> Option<Self> {
        let mut buffer = [0; MAX_BYTES];
        let length = BASE64_STANDARD_NO_PAD.decode_slice(text, &mut buffer).ok()?;
        let (&[FORMAT, kind, flags], mut rest) = buffer[..length].split_first_chunk()? else {
            return None;
        };
        let mut next = || rest.try_get_u64_le().ok();
        let stored_at = Timestamp(next()?);
        let freshness = Freshness {
            fresh_until: Timestamp(next()?),
            while_revalidating_until: Timestamp(next()?),
            on_error_until: Timestamp(next()?),
        };
        let source = next()?;
        let target = next()?;
        let kind = match kind {
            1 => EntryKind::Whole,
            2 => EntryKind::Blocks(Manifest {
                size: next().filter(|&size| size <= MAX_SIZE)?,
                block_size: next().filter(|size| BLOCK_SIZES.contains(size))?,
                generation: next()?,
            }),
            3 => EntryKind::Headers(next()?),
            4 => EntryKind::Missing,
            _ => return None,
        };
        let has_validator = flags & HAS_VALIDATOR != 0;
        let is_from_range = flags & IS_FROM_RANGE != 0;
        Some(Self { kind, freshness, stored_at, source, target, has_validator, is_from_range })
    }
}

#[cfg(test)]
mod tests {
    use terrace_tiers::Version;

    use super::*;

    const MANIFEST: Manifest = Manifest { size: 10_000, block_size: 4096, generation: 9 };
    const ENTRY: Entry = Entry {
        kind: EntryKind::Blocks(MANIFEST),
        freshness: Freshness {
            fresh_until: Timestamp(2),
            while_revalidating_until: Timestamp(3),
            on_error_until: Timestamp(4),
        },
        stored_at: Timestamp(1),
        source: 5,
        target: 6,
        has_validator: true,
        is_from_range: false,
    };

    #[test]
    fn format_1_keeps_its_bytes_and_another_is_refused() {
        let text = |format: u8| {
            let numbers = [1_u64, 2, 3, 4, 5, 6, 10_000, 4096, 9].map(u64::to_le_bytes);
            BASE64_STANDARD_NO_PAD.encode([&[format, 2, 1], numbers.as_flattened()].concat())
        };
        assert_eq!(ENTRY.encode(), text(1));
        assert_eq!(Entry::decode(text(1).as_bytes()), Some(ENTRY));
        assert_eq!(Entry::decode(text(2).as_bytes()), None);
        assert_eq!(Entry::decode(&text(1).as_bytes()[..96]), None);
    }

    #[test]
    fn an_expiry_that_a_client_set_replaces_the_origins_lifetime() {
        let mut head = Head::new(Version { time: Timestamp(1), node: 0 }, 0, None);
        head.labels = ENTRY.added_to(Labels::default());
        head.expires_at = Some(Timestamp(50));
        assert_eq!(Entry::of(&head), Some(ENTRY));
        head.version.time = Timestamp(7);
        assert_eq!(Entry::of(&head).unwrap().freshness, Freshness::until(Timestamp(50)));
    }

    #[test]
    fn blocks_cover_a_range_and_end_with_the_object() {
        assert_eq!(MANIFEST.blocks_of(&(4095..4097)), 0..2);
        assert_eq!(MANIFEST.blocks_of(&(4096..8192)), 1..2);
        assert_eq!(MANIFEST.bytes_of(&(1..MANIFEST.count())), 4096..10_000);
    }
}
