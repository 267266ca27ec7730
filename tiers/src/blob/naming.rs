//! Which name a key is stored under, in each layout.

use xxhash_rust::xxh3::xxh3_128;

use super::bucket::Bucket;
use crate::compat::shardcache_names;
use crate::{Key, Layout, is_till_key};

/// Starts every name that is not a key.
pub(crate) const RESERVED: &str = ".terrace";
/// Holds the objects whose keys cannot be names.
pub(crate) const HASHED: &str = ".terrace/keys/";
/// Never exists. Reading it shows whether a store answers.
pub(super) const PROBE: &str = ".terrace/probe";

/// Whether `name` can be asked for. A store may list others, such as `logs//x` or `a/../b`.
pub(super) fn is_addressable(name: &str) -> bool {
    !name.contains(char::is_control) && name.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

pub(crate) fn name(key: &Key, layout: Layout, bucket: &dyn Bucket) -> String {
    let name = match layout {
        Layout::Shardcache => Some(shardcache_names::name(key.as_bytes())),
        _ => plain(key, layout).map(String::from),
    };
    name.filter(|name| bucket.fits(name))
        .unwrap_or_else(|| format!("{HASHED}{:032x}", xxh3_128(key.as_bytes())))
}

/// The key of an object that another program stored as `name`.
pub(crate) fn foreign_key(name: &str, layout: Layout) -> Option<Key> {
    match layout {
        Layout::Shardcache => shardcache_names::key(name),
        _ => Key::new(name.to_owned()).ok(),
    }
}

/// What starts the name of every key that starts with `prefix`.
pub(crate) fn start(prefix: &[u8], layout: Layout) -> Vec<u8> {
    match layout {
        Layout::Shardcache => shardcache_names::start(prefix).into(),
        _ => prefix.into(),
    }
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
    let is_reserved = name.split('/').any(|segment| segment.starts_with(RESERVED));
    (allowed && is_addressable(name) && !is_reserved).then_some(name)
}

pub(crate) fn sidecar(id: u128) -> String {
    format!("{RESERVED}/heads/{id:032x}")
}
