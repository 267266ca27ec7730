//! Serde forms of the `tiers` types that requests and replies carry from node to node.

use bytes::Bytes;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use terrace_tiers::{ByteRange, Error, ErrorKind, Head, Key, Labels, Timestamp, Version, Want};

/// A type that travels as another. A field of it says `#[serde(with = "wire")]`.
pub(crate) trait Carried: Sized {
    type Form: Serialize + for<'de> Deserialize<'de>;

    fn pack(&self) -> Self::Form;
    fn unpack(form: Self::Form) -> Option<Self>;
}

pub(crate) fn serialize<T: Carried, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    value.pack().serialize(to)
}

pub(crate) fn deserialize<'de, T: Carried, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::unpack(T::Form::deserialize(from)?).ok_or_else(|| D::Error::custom("a malformed value"))
}

macro_rules! carried {
    ($($type:ty as $form:ty: $pack:expr, $unpack:expr;)*) => {$(
        impl Carried for $type {
            type Form = $form;

            fn pack(&self) -> $form {
                ($pack as fn(&Self) -> $form)(self)
            }

            fn unpack(form: $form) -> Option<Self> {
                ($unpack as fn($form) -> Option<Self>)(form)
            }
        }
    )*};
}

carried! {
    Key as Vec<u8>: |key| key.as_bytes().to_vec(), |bytes| Key::new(bytes).ok();
    Labels as Vec<u8>: |labels| labels.as_block().to_vec(), |block| Labels::from_block(block.into());
    Option<Timestamp> as Option<u64>: |time| time.map(|time| time.0), |time| Some(time.map(Timestamp));
    Version as (u64, u32):
        |version| (version.time.0, version.node),
        |(time, node)| Some(Version { time: Timestamp(time), node });
    Head as Vec<u8>:
        |head| {
            let mut encoded = Vec::with_capacity(head.encoded_len());
            head.encode(&mut encoded);
            encoded
        },
        |encoded| Head::decode(&mut Bytes::from(encoded)).ok();
    Error as (bool, String):
        |error| (error.kind() == ErrorKind::Timeout, error.to_string()),
        |(late, cause)| {
            Some(Error::new(if late { ErrorKind::Timeout } else { ErrorKind::Unavailable }, cause))
        };
    Want as (u8, u64, u64):
        |want| match *want {
            Want::Whole => (0, 0, 0),
            Want::Head => (1, 0, 0),
            Want::Range(ByteRange::Span { start, end }) => (2, start, end),
            Want::Range(ByteRange::Suffix(length)) => (3, length, 0),
        },
        |form| match form {
            (0, ..) => Some(Want::Whole),
            (1, ..) => Some(Want::Head),
            (2, start, end) => Some(Want::Range(ByteRange::Span { start, end })),
            (3, length, _) => Some(Want::Range(ByteRange::Suffix(length))),
            _ => None,
        };
}
