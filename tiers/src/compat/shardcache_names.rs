//! The names of Shardcache's files: the key in hex, in a folder named for its first and last bytes.

use crate::Key;
use crate::net::hex;

pub fn name(key: &[u8]) -> String {
    let ends = match *key {
        [first, .., last] => [first, last],
        _ => [key.first().copied().unwrap_or(0), 0],
    };
    format!("{}/{}", hex(&ends), hex(key))
}

/// The key of the file that Shardcache stored as `name`.
pub fn key(name: &str) -> Option<Key> {
    let digits = name.rsplit_once('/')?.1.as_bytes().chunks(2);
    let byte = |digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok();
    let key: Vec<_> = digits.map(byte).collect::<Option<_>>()?;
    // On x86 the original writes `ff` for every byte above 0x7f, so this could be any of many keys.
    Key::new(key).ok().filter(|key| !key.as_bytes().contains(&0xff))
}

/// What starts the name of every key that starts with `prefix`.
pub fn start(prefix: &[u8]) -> String {
    hex(&prefix[..prefix.len().min(1)])
}
