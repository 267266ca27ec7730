//! Everything about an object but its key and body, and the stored form of that.

use bytes::{Buf, BufMut, Bytes};

use crate::{Error, ErrorKind, Label, Labels, Result, Timestamp};

/// Orders the writes of a key across restarts and nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    /// A hybrid clock: the time of the write, moved forward where needed to keep order.
    pub time: Timestamp,
    /// The node that took the write, which breaks ties.
    pub node: u32,
}

impl Version {
    /// The version of data that another program wrote. It is older than every other.
    pub const UNKNOWN: Self = Self { time: Timestamp(0), node: 0 };

    /// The lowest version above this one.
    pub fn successor(self) -> Self {
        match self.node.checked_add(1) {
            Some(node) => Self { node, ..self },
            None => Self { time: Timestamp(self.time.0.saturating_add(1)), node: 0 },
        }
    }
}

/// What travels with every copy of an object. Cheap to clone.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head {
    /// Which write this is.
    pub version: Version,
    /// The length of the whole body, in bytes.
    pub size: u64,
    /// [`Checksum`](crate::Checksum) of the whole body. Only other programs' layouts lack one.
    pub checksum: Option<u64>,
    /// When the object expires, in every tier.
    pub expires_at: Option<Timestamp>,
    /// When this one copy expires, if its provider's `max_ttl` ends it sooner.
    pub keep_until: Option<Timestamp>,
    /// Whether the object lives in memory tiers only.
    pub volatile: bool,
    /// Metadata, content type, encoding and attributes.
    pub labels: Labels,
}

const FORMAT: u8 = 1;
/// The same fields, in a head that has [`Label::ORIGIN_ENTRY`]. Release 0.1.0 would carry that label
/// along and serve the body, and it refuses this number.
const ENTRY_FORMAT: u8 = FORMAT | 0x80;
const HAS_CHECKSUM: u8 = 1;
const HAS_EXPIRY: u8 = 2;
const HAS_KEEP_UNTIL: u8 = 4;
const HAS_LABELS: u8 = 8;
const VOLATILE: u8 = 16;
const ALL_FLAGS: u8 = 31;
const FIXED_BYTES: usize = 22;

impl Head {
    /// The length of the longest encoded head.
    pub const MAX_ENCODED_BYTES: usize = FIXED_BYTES + 3 * 8 + 2 + Labels::MAX_BYTES;

    /// The head of a body of `size` bytes, with no expiry and no labels.
    pub fn new(version: Version, size: u64, checksum: Option<u64>) -> Self {
        Self { version, size, checksum, ..Self::default() }
    }

    /// When this copy stops being served.
    pub fn deadline(&self) -> Option<Timestamp> {
        self.expires_at.into_iter().chain(self.keep_until).min()
    }

    /// Whether this copy's deadline has come.
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
    }

    /// The number of bytes that [`encode`](Self::encode) writes.
    pub fn encoded_len(&self) -> usize {
        let labels = self.labels.as_block().len();
        let optional = self.optional_fields().iter().filter(|(_, value)| value.is_some()).count();
        FIXED_BYTES + 8 * optional + if labels == 0 { 0 } else { 2 + labels }
    }

    /// Appends the stored form, little-endian: format version (`u8`), flags (`u8`), version
    /// (`u64`, `u32`), size (`u64`), then those present of checksum, expiry and keep-until
    /// (`u64` each) and labels (`u16` length, block). It has no checksum of its own.
    pub fn encode(&self, out: &mut impl BufMut) {
        let labels = self.labels.as_block();
        let optional = self.optional_fields();
        let mut flags = if self.volatile { VOLATILE } else { 0 };
        flags |= if labels.is_empty() { 0 } else { HAS_LABELS };
        flags |= optional.iter().filter_map(|(flag, value)| value.and(Some(flag))).sum::<u8>();
        let format = self.labels.get(Label::ORIGIN_ENTRY).map_or(FORMAT, |_| ENTRY_FORMAT);
        out.put_slice(&[format, flags]);
        out.put_u64_le(self.version.time.0);
        out.put_u32_le(self.version.node);
        out.put_u64_le(self.size);
        optional.iter().filter_map(|(_, value)| *value).for_each(|value| out.put_u64_le(value));
        if !labels.is_empty() {
            out.put_u16_le(labels.len() as u16);
            out.put_slice(labels);
        }
    }

    /// Takes one head off the front of `input`. Its labels share `input`'s buffer.
    pub fn decode(input: &mut Bytes) -> Result<Self> {
        match input.first() {
            Some(&format) if format != FORMAT && format != ENTRY_FORMAT => Err(Error::new(
                ErrorKind::UnknownFormat,
                format_args!("object format {format} is not known to this release"),
            )),
            _ => Self::decode_current(input)
                .ok_or_else(|| Error::new(ErrorKind::Corrupt, "malformed object header")),
        }
    }

    fn decode_current(input: &mut Bytes) -> Option<Self> {
        let [_, flags] = input.try_get_u16().ok()?.to_be_bytes();
        let time = Timestamp(input.try_get_u64_le().ok()?);
        let version = Version { time, node: input.try_get_u32_le().ok()? };
        let size = input.try_get_u64_le().ok()?;
        let mut optional = |flag| (flags & flag != 0).then(|| input.try_get_u64_le()).transpose();
        let checksum = optional(HAS_CHECKSUM).ok()?;
        let expires_at = optional(HAS_EXPIRY).ok()?.map(Timestamp);
        let keep_until = optional(HAS_KEEP_UNTIL).ok()?.map(Timestamp);
        let mut labels = Labels::default();
        if flags & HAS_LABELS != 0 {
            let length = usize::from(input.try_get_u16_le().ok()?);
            labels = Labels::from_block((length <= input.len()).then(|| input.split_to(length))?)?;
        }
        let volatile = flags & VOLATILE != 0;
        (flags & !ALL_FLAGS == 0).then_some(Self {
            version,
            size,
            checksum,
            expires_at,
            keep_until,
            volatile,
            labels,
        })
    }

    fn optional_fields(&self) -> [(u8, Option<u64>); 3] {
        [
            (HAS_CHECKSUM, self.checksum),
            (HAS_EXPIRY, self.expires_at.map(|time| time.0)),
            (HAS_KEEP_UNTIL, self.keep_until.map(|time| time.0)),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &[u8] = b"\x01\x0b\x07\0\0\0\0\0\0\0\x02\0\0\0\x03\0\0\0\0\0\0\0\
        \x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x04\0\x01\x01\0m";

    #[test]
    fn format_1_keeps_its_bytes() {
        let mut head = Head::new(Version { time: Timestamp(7), node: 2 }, 3, Some(4));
        head.expires_at = Some(Timestamp(5));
        head.labels.set(Label::META, b"m").unwrap();
        let mut encoded = Vec::new();
        head.encode(&mut encoded);
        assert_eq!(encoded, FORMAT_1);
        assert_eq!(head.encoded_len(), FORMAT_1.len());
        assert_eq!(Head::decode(&mut Bytes::from_static(FORMAT_1)).unwrap(), head);
    }

    #[test]
    fn format_129_is_for_an_origins_entry() {
        let format_129 = [b"\x81\x08", &[0; 20][..], b"\x04\0\x0e\x01\0e"].concat();
        let mut head = Head::default();
        head.labels.set(Label::ORIGIN_ENTRY, b"e").unwrap();
        let mut encoded = Vec::new();
        head.encode(&mut encoded);
        assert_eq!(encoded, format_129);
        assert_eq!(Head::decode(&mut encoded.into()).unwrap(), head);
    }

    #[test]
    fn a_short_head_is_damage_and_a_newer_one_is_not() {
        for length in 0..FORMAT_1.len() {
            let error = Head::decode(&mut Bytes::from_static(&FORMAT_1[..length])).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupt);
        }
        let error = Head::decode(&mut Bytes::from_static(b"\x02")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::UnknownFormat);
    }
}
