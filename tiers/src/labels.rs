//! The small values that travel with every copy of an object.

use bytes::{BufMut, Bytes};

/// Names one value in [`Labels`]. The numbers are part of every stored format.
///
/// 1 to 15 are reserved for this crate, 16 to 127 for Terrace's front ends, and 128 to 255 are
/// free for embedding programs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label(pub u8);

impl Label {
    /// The client's own metadata.
    pub const META: Self = Self(1);
    /// The body's media type.
    pub const CONTENT_TYPE: Self = Self(2);
    /// The body's content coding.
    pub const CONTENT_ENCODING: Self = Self(3);
    /// The `ETag` that the object has in an origin or in another program's store.
    #[doc(hidden)]
    pub const ETAG: Self = Self(4);
    /// Its `Last-Modified` there.
    #[doc(hidden)]
    pub const LAST_MODIFIED: Self = Self(5);
    /// The other headers of an origin's reply.
    #[doc(hidden)]
    pub const ORIGIN_HEADERS: Self = Self(13);
    /// Marks what the server keeps of an origin's object, whose body may not be the object's.
    #[doc(hidden)]
    pub const ORIGIN_ENTRY: Self = Self(14);

    /// The length of the longest value.
    pub fn max_bytes(self) -> usize {
        match self {
            Self::META => 4096,
            Self::ORIGIN_HEADERS => Labels::MAX_BYTES,
            _ => 1024,
        }
    }
}

/// A value that cannot be a label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidLabel {
    /// The value is longer than [`Label::max_bytes`], or than the room left in the block.
    #[error("is {length} bytes long, and the limit is {limit}")]
    TooLong {
        /// The value's length.
        length: usize,
        /// The most that fits.
        limit: usize,
    },
    /// The value holds a byte that a header could not carry.
    #[error("holds the byte 0x{0:02x}, and only printable ASCII is allowed")]
    NotPrintable(u8),
}

/// Metadata, content type, encoding and front ends' attributes, in one block. Cheap to clone.
///
/// Every value is printable ASCII. The block is a run of entries: the label's number, the
/// value's length as a little-endian `u16`, and the value. Unknown labels are carried along.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Labels(Bytes);

const ENTRY_OVERHEAD: usize = 3;

impl Labels {
    /// The length of the longest block.
    pub const MAX_BYTES: usize = 8192;

    /// Reads a block, or gives `None` if it is malformed.
    pub fn from_block(block: Bytes) -> Option<Self> {
        let labels = Self(block);
        let mut length = 0;
        for (_, value) in labels.iter() {
            if unprintable(value).is_some() {
                return None;
            }
            length += ENTRY_OVERHEAD + value.len();
        }
        (length == labels.0.len() && length <= Self::MAX_BYTES).then_some(labels)
    }

    /// The block, as it is stored.
    pub fn as_block(&self) -> &[u8] {
        &self.0
    }

    /// The value of `label`.
    pub fn get(&self, label: Label) -> Option<&[u8]> {
        self.iter().find(|(found, _)| *found == label).map(|(_, value)| value)
    }

    /// Every label and its value.
    pub fn iter(&self) -> impl Iterator<Item = (Label, &[u8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&[label, low, high], tail) = rest.split_first_chunk()?;
            let (value, tail) = tail.split_at_checked(u16::from_le_bytes([low, high]).into())?;
            rest = tail;
            Some((Label(label), value))
        })
    }

    /// All but `label`. If that is the last, the result shares this block.
    #[doc(hidden)]
    pub fn without(&self, label: Label) -> Self {
        let Some(value) = self.get(label) else { return self.clone() };
        let end = value.as_ptr_range().end.addr() - self.0.as_ptr().addr();
        let before = self.0.slice(..end - value.len() - ENTRY_OVERHEAD);
        Self(if end == self.0.len() { before } else { [&before, &self.0[end..]].concat().into() })
    }

    /// Sets or replaces the value of `label`.
    pub fn set(&mut self, label: Label, value: &[u8]) -> Result<(), InvalidLabel> {
        if let Some(byte) = unprintable(value) {
            return Err(InvalidLabel::NotPrintable(byte));
        }
        let others = || self.iter().filter(|(found, _)| *found != label);
        let used: usize = others().map(|(_, value)| ENTRY_OVERHEAD + value.len()).sum();
        let limit = label.max_bytes().min(Self::MAX_BYTES.saturating_sub(used + ENTRY_OVERHEAD));
        if value.len() > limit || limit == 0 {
            return Err(InvalidLabel::TooLong { length: value.len(), limit });
        }
        let mut block = Vec::with_capacity(used + ENTRY_OVERHEAD + value.len());
        for (label, value) in others().chain([(label, value)]) {
            block.put_u8(label.0);
            block.put_u16_le(value.len() as u16);
            block.put_slice(value);
        }
        self.0 = block.into();
        Ok(())
    }
}

fn unprintable(value: &[u8]) -> Option<u8> {
    value.iter().copied().find(|byte| !(b' '..=b'~').contains(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_replaced_and_the_others_are_kept() {
        let mut labels = Labels::default();
        labels.set(Label::META, b"one").unwrap();
        labels.set(Label(200), b"x").unwrap();
        labels.set(Label::META, b"two").unwrap();
        assert_eq!(labels.as_block(), b"\xc8\x01\x00x\x01\x03\x00two");
        assert_eq!(labels.get(Label::META), Some(&b"two"[..]));
        assert_eq!(labels.get(Label::CONTENT_TYPE), None);
        assert_eq!(labels.without(Label::META).as_block(), b"\xc8\x01\x00x");
        assert_eq!(labels.without(Label(200)).as_block(), b"\x01\x03\x00two");
    }

    #[test]
    fn long_and_unprintable_values_are_refused() {
        let mut labels = Labels::default();
        assert_eq!(labels.set(Label::META, &[b'a'; 4096]), Ok(()));
        let too_long = InvalidLabel::TooLong { length: 4097, limit: 4096 };
        assert_eq!(labels.set(Label::META, &[b'a'; 4097]), Err(too_long));
        assert_eq!(labels.set(Label::META, b"a\r\n"), Err(InvalidLabel::NotPrintable(b'\r')));
    }

    #[test]
    fn a_malformed_block_is_refused() {
        for block in [&b"\x01\x05\x00abc"[..], b"\x01", b"\x01\x01\x00\n"] {
            assert_eq!(Labels::from_block(Bytes::from_static(block)), None);
        }
    }
}
