//! Which name a key is stored under.

use xxhash_rust::xxh3::xxh3_128;

use super::bucket::Bucket;
use crate::Key;

/// Starts every name that is not a key.
pub(super) const RESERVED: &str = ".terrace";
/// Holds the objects whose keys cannot be names.
pub(super) const HASHED: &str = ".terrace/keys/";

/// The key as a name, if it can be one. Only `raw` allows what stores treat differently.
pub(super) fn plain<'a>(key: &'a Key, raw: bool, bucket: &dyn Bucket) -> Option<&'a str> {
    let name = std::str::from_utf8(key.as_bytes()).ok()?;
    let allowed =
        |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c) || raw && !c.is_control();
    let segment_is_plain =
        |segment: &str| !matches!(segment, "" | "." | "..") && !segment.starts_with(RESERVED);
    (name.chars().all(allowed) && name.split('/').all(segment_is_plain) && bucket.fits(name))
        .then_some(name)
}

pub(super) fn hashed(key: &Key) -> String {
    format!("{HASHED}{:032x}", xxh3_128(key.as_bytes()))
}

pub(super) fn sidecar(id: u128) -> String {
    format!("{RESERVED}/heads/{id:032x}")
}
