//! Which name a key is stored under, in each layout.

use xxhash_rust::xxh3::xxh3_128;

use super::bucket::Bucket;
use crate::{Key, Layout, is_till_key};

/// Starts every name that is not a key.
pub(super) const RESERVED: &str = ".terrace";
/// Holds the objects whose keys cannot be names.
pub(super) const HASHED: &str = ".terrace/keys/";

pub(super) fn name(key: &Key, layout: Layout, bucket: &dyn Bucket) -> String {
    plain(key, layout)
        .filter(|name| bucket.fits(name))
        .map_or_else(|| format!("{HASHED}{:032x}", xxh3_128(key.as_bytes())), String::from)
}

/// The key as a name, if it can be one. Only `raw` allows what stores treat differently.
fn plain(key: &Key, layout: Layout) -> Option<&str> {
    let name = std::str::from_utf8(key.as_bytes()).ok()?;
    let allowed = match layout {
        Layout::Terrace => name.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c)),
        Layout::Raw => !name.contains(char::is_control),
        Layout::Till => is_till_key(key.as_bytes()),
    };
    let segment_is_plain =
        |segment: &str| !matches!(segment, "" | "." | "..") && !segment.starts_with(RESERVED);
    (allowed && name.split('/').all(segment_is_plain)).then_some(name)
}

pub(super) fn sidecar(id: u128) -> String {
    format!("{RESERVED}/heads/{id:032x}")
}
