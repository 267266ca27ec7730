//! Fuzz targets for the stored formats.

use bytes::Bytes;

pub use crate::blob::STAMP;
pub use crate::compat::till_folder::TILL_RECORD;
pub use crate::disk::DISK_FOLDER;
use crate::{Head, Label, Timestamp};

/// A parser, fed with any bytes.
pub struct Target {
    /// What it is called on the command line.
    pub name: &'static str,
    /// Parses the input, and panics only if the parser is wrong.
    pub run: fn(&[u8]),
    /// Inputs to start from. There is at least one.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Whatever decodes as a head encodes as one that is equal.
pub const HEAD: Target = Target {
    name: "head",
    run: |input| {
        let Ok(head) = Head::decode(&mut Bytes::copy_from_slice(input)) else { return };
        let again = encoded(&head);
        assert_eq!(again.len(), head.encoded_len());
        assert_eq!(Head::decode(&mut again.into()).unwrap(), head);
    },
    seeds: || vec![encoded(&Head::default()), encoded(&full_head(b"body"))],
};

pub(crate) fn encoded(head: &Head) -> Vec<u8> {
    let mut bytes = Vec::new();
    head.encode(&mut bytes);
    bytes
}

/// A head of `body` with every field set.
pub(crate) fn full_head(body: &[u8]) -> Head {
    let mut head = super::head(1, body);
    (head.expires_at, head.keep_until) = (Some(Timestamp(u64::MAX)), Some(Timestamp(1 << 62)));
    head.labels.set(Label::META, b"meta").unwrap();
    head
}
