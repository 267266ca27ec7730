//! Object keys.

use std::fmt;
use std::hash::{Hash, Hasher};

use bytes::Bytes;

/// The name of an object: 1 to [`Key::MAX_BYTES`] arbitrary bytes. Cheap to clone.
///
/// `Display` and `Debug` escape every byte outside printable ASCII, so a key is safe to log.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    stable_hash: u64,
    bytes: Bytes,
}

/// A key that is empty or too long.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a key must be 1 to {} bytes long, and this one is {length}", Key::MAX_BYTES)]
pub struct InvalidKey {
    length: usize,
}

impl Key {
    /// The length of the longest key.
    pub const MAX_BYTES: usize = 4096;

    /// Checks the length of `bytes` and makes a key of them.
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, InvalidKey> {
        let bytes = bytes.into();
        if bytes.is_empty() || bytes.len() > Self::MAX_BYTES {
            return Err(InvalidKey { length: bytes.len() });
        }
        Ok(Self { stable_hash: xxhash_rust::xxh3::xxh3_64(&bytes), bytes })
    }

    /// The key's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// XXH3-64 of the key: the same in every process and release.
    ///
    /// It is unseeded, so a client can craft collisions. Index tables with a seeded hash instead.
    pub fn stable_hash(&self) -> u64 {
        self.stable_hash
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes.hash(state);
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn length_is_bounded_on_both_sides() {
        assert!(Key::new("").is_err());
        assert!(Key::new(vec![0; 4096]).is_ok());
        assert!(Key::new(vec![0; 4097]).is_err());
    }

    #[test]
    fn control_bytes_are_escaped_for_logs() {
        assert_eq!(Key::new(&b"a\n\xff"[..]).unwrap().to_string(), "a\\n\\xff");
    }
}
