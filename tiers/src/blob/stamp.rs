//! The line of metadata that carries an object's head, and the sidecar for what does not fit in it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Buf, BufMut, Bytes};

use crate::{Checksum, Error, ErrorKind, Head, Key, Labels, Result};

const FORMAT: u8 = 1;
/// Swift's limit on one value, and the lowest of the stores'.
const MAX_CHARS: usize = 256;
const INLINE: u8 = 0;
const IN_SIDECAR: u8 = 1;

pub(super) enum Stamp {
    Whole(Head, Key),
    /// The head without its labels, and the id of the sidecar that has the whole stamp.
    Short(Head, u128),
}

impl Stamp {
    pub fn head(&self) -> &Head {
        let (Self::Whole(head, _) | Self::Short(head, _)) = self;
        head
    }

    /// The line for an object, and the id and contents of its sidecar if it needs one.
    pub fn for_object(key: &Key, head: &Head) -> (String, Option<(u128, String)>) {
        let whole = Self::Whole(head.clone(), key.clone()).encode();
        if whole.len() <= MAX_CHARS {
            return (whole, None);
        }
        let id = rand::random();
        (
            Self::Short(Head { labels: Labels::default(), ..head.clone() }, id).encode(),
            Some((id, whole)),
        )
    }

    fn encode(&self) -> String {
        let mut bytes =
            vec![FORMAT, if matches!(self, Self::Whole(..)) { INLINE } else { IN_SIDECAR }];
        self.head().encode(&mut bytes);
        match self {
            Self::Whole(_, key) => bytes.put_slice(key.as_bytes()),
            Self::Short(_, id) => bytes.put_u128_le(*id),
        }
        bytes.put_u64_le(Checksum::of(&bytes));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(line: &[u8]) -> Result<Self> {
        let damaged = || Error::new(ErrorKind::Corrupt, "the object's Terrace metadata is damaged");
        let bytes = URL_SAFE_NO_PAD.decode(line).map_err(|_| damaged())?;
        let (checked, sum) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let intact = Checksum::of(checked) == u64::from_le_bytes(*sum);
        let (&[format, kind], rest) =
            checked.split_first_chunk().filter(|_| intact).ok_or_else(damaged)?;
        if format != FORMAT {
            let cause = format!("object metadata format {format} is not known to this release");
            return Err(Error::new(ErrorKind::UnknownFormat, cause));
        }
        let mut rest = Bytes::copy_from_slice(rest);
        let head = Head::decode(&mut rest)?;
        match kind {
            INLINE => Ok(Self::Whole(head, Key::new(rest).map_err(|_| damaged())?)),
            _ => Ok(Self::Short(head, rest.try_get_u128_le().map_err(|_| damaged())?)),
        }
    }
}

/// Reads the input as a line, and again as the contents of one with a sound checksum.
#[cfg(any(test, feature = "testing"))]
pub const STAMP: crate::testing::fuzz::Target = crate::testing::fuzz::Target {
    name: "blob-stamp",
    run: |input| {
        let sealed = URL_SAFE_NO_PAD.encode([input, &Checksum::of(input).to_le_bytes()].concat());
        for stamp in [input, sealed.as_bytes()].into_iter().flat_map(Stamp::decode) {
            assert_eq!(Stamp::decode(stamp.encode().as_bytes()).unwrap().head(), stamp.head());
        }
    },
    seeds: || {
        use crate::testing::fuzz::{encoded, full_head};
        let head = encoded(&full_head(b"body"));
        [INLINE, IN_SIDECAR].map(|kind| [&[FORMAT, kind], &head[..], &[b'k'; 16]].concat()).into()
    },
};

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Version;

    #[test]
    fn format_1_keeps_its_bytes_and_a_newer_one_is_refused() {
        let line = |format: u8| {
            let mut bytes =
                [&[format, 0, 1, 0][..], &[0; 12], &[3, 0, 0, 0, 0, 0, 0, 0], b"k"].concat();
            bytes.put_u64_le(Checksum::of(&bytes));
            URL_SAFE_NO_PAD.encode(bytes)
        };
        let key = Key::new("k").unwrap();
        let head = Head::new(Version::UNKNOWN, 3, None);
        assert_eq!(Stamp::for_object(&key, &head), (line(1), None));
        assert_eq!(Stamp::decode(line(1).as_bytes()).unwrap().head(), &head);
        assert_eq!(
            Stamp::decode(line(2).as_bytes()).err().unwrap().kind(),
            ErrorKind::UnknownFormat
        );
    }
}
