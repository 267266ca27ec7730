//! Which name a key is stored under, in each layout.

use xxhash_rust::xxh3::xxh3_128;

use super::bucket::Bucket;
use crate::{Key, Layout, is_till_key};

/// Starts every name that is not a key.
pub(super) const RESERVED: &str = ".terrace";
/// Holds the objects whose keys cannot be names.
pub(super) const HASHED: &str = ".terrace/keys/";

pub(super) fn name(key: &Key, layout: Layout, bucket: &dyn Bucket) -> String {
    let name = match layout {
        Layout::Shardcache => Some(shardcache_path(key.as_bytes())),
        _ => plain(key, layout).map(String::from),
    };
    name.filter(|name| bucket.fits(name))
        .unwrap_or_else(|| format!("{HASHED}{:032x}", xxh3_128(key.as_bytes())))
}

/// The key of an object that another program stored as `name`.
pub(super) fn foreign_key(name: &str, layout: Layout) -> Option<Key> {
    if layout != Layout::Shardcache {
        return Key::new(name.to_owned()).ok();
    }
    let digits = name.rsplit_once('/')?.1.as_bytes().chunks(2);
    let byte = |digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok();
    let key: Vec<_> = digits.map(byte).collect::<Option<_>>()?;
    // On x86 the original writes `ff` for every byte above 0x7f, so this could be any of many keys.
    Key::new(key).ok().filter(|key| !key.as_bytes().contains(&0xff))
}

/// What starts the name of every key that starts with `prefix`.
pub(super) fn start(prefix: &[u8], layout: Layout) -> Vec<u8> {
    match layout {
        Layout::Shardcache => hex(&prefix[..prefix.len().min(1)]).into(),
        _ => prefix.into(),
    }
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The folder is named for the key's first and last bytes.
fn shardcache_path(key: &[u8]) -> String {
    let ends = match *key {
        [first, .., last] => [first, last],
        _ => [key.first().copied().unwrap_or(0), 0],
    };
    format!("{}/{}", hex(&ends), hex(key))
}

/// The key as a name, if it can be one. Only `raw` allows what stores treat differently.
fn plain(key: &Key, layout: Layout) -> Option<&str> {
    let name = std::str::from_utf8(key.as_bytes()).ok()?;
    let allowed = match layout {
        Layout::Terrace => name.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c)),
        Layout::Raw => !name.contains(char::is_control),
        Layout::Till => is_till_key(key.as_bytes()),
        Layout::Shardcache => false,
    };
    let segment_is_plain =
        |segment: &str| !matches!(segment, "" | "." | "..") && !segment.starts_with(RESERVED);
    (allowed && name.split('/').all(segment_is_plain)).then_some(name)
}

pub(super) fn sidecar(id: u128) -> String {
    format!("{RESERVED}/heads/{id:032x}")
}
