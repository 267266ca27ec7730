//! The keys of blocks.
//!
//! A block is an ordinary object whose key is that of its object, then [`MARK`], the manifest's
//! generation in 16 hex digits, a dot and the block's index in 12. So whatever goes by prefix
//! takes in the blocks, and only the manifest leads a reader to them.

use terrace_tiers::Key;

/// The number in it is the format's version.
const MARK: &str = ".terrace-block-1.";
const SUFFIX_BYTES: usize = MARK.len() + 16 + 1 + 12;

/// Whether the keys of `object`'s blocks would be short enough.
pub(crate) fn fit(object: &Key) -> bool {
    object.as_bytes().len() + SUFFIX_BYTES <= Key::MAX_BYTES
}

/// The key of one block, if the object's blocks [`fit`].
pub(crate) fn key(object: &Key, generation: u64, index: u64) -> Option<Key> {
    let mut key = prefix(object, generation);
    key.extend(format!("{index:012x}").bytes());
    Key::new(key).ok()
}

/// What the keys of one generation's blocks start with.
pub(crate) fn prefix(object: &Key, generation: u64) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(object.as_bytes().len() + SUFFIX_BYTES);
    prefix.extend(object.as_bytes());
    prefix.extend(format!("{MARK}{generation:016x}.").bytes());
    prefix
}

/// The key of the object, if `key` is that of one of its blocks.
#[inline]
pub(crate) fn object_of(key: &[u8]) -> Option<&[u8]> {
    let (object, suffix) = key.split_last_chunk::<SUFFIX_BYTES>()?;
    let numbers = suffix.strip_prefix(MARK.as_bytes())?;
    let is_block = numbers.iter().enumerate().all(|(place, byte)| match place {
        16 => *byte == b'.',
        _ => byte.is_ascii_hexdigit(),
    });
    (is_block && !object.is_empty()).then_some(object)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_keeps_its_bytes() {
        let block = key(&Key::new("a/b").unwrap(), 0xfe, 0x1a).unwrap();
        assert_eq!(block.as_bytes(), b"a/b.terrace-block-1.00000000000000fe.00000000001a");
        assert_eq!(object_of(block.as_bytes()), Some(&b"a/b"[..]));
    }

    #[test]
    fn a_key_that_only_resembles_a_block_is_none() {
        for key in ["a/b", "a.terrace-block-1.00000000000000fe/00000000001a", &"x".repeat(99)] {
            assert_eq!(object_of(key.as_bytes()), None, "{key}");
        }
    }

    #[test]
    fn the_longest_key_that_fits_has_blocks() {
        for length in [4050, 4051] {
            let object = Key::new(vec![b'k'; length]).unwrap();
            assert_eq!(fit(&object), length == 4050);
            assert_eq!(key(&object, u64::MAX, 1 << 47).is_some(), length == 4050);
        }
    }
}
