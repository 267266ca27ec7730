//! A listing's cursor may hold the last key that was scanned, which the caller may not see.

use std::sync::LazyLock;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

/// Starts a sealed cursor, and no other.
const MARK: &[u8] = b"\xffsealed";

static KEY: LazyLock<LessSafeKey> = LazyLock::new(|| {
    let key = UnboundKey::new(&CHACHA20_POLY1305, &rand::random::<[u8; 32]>());
    LessSafeKey::new(key.expect("the key has the right length"))
});

pub(super) fn seal(mut cursor: Vec<u8>) -> Vec<u8> {
    let nonce: [u8; NONCE_LEN] = rand::random();
    KEY.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut cursor)
        .expect("a cursor is far below the cipher's limit");
    [MARK, &nonce, &cursor].concat()
}

/// The cursor as the engine gave it, or `None` if another process sealed it.
pub(crate) fn unseal(cursor: &[u8]) -> Option<Vec<u8>> {
    let Some(sealed) = cursor.strip_prefix(MARK) else { return Some(cursor.to_vec()) };
    let (&nonce, sealed) = sealed.split_first_chunk()?;
    let (nonce, mut sealed) = (Nonce::assume_unique_for_key(nonce), sealed.to_vec());
    KEY.open_in_place(nonce, Aad::empty(), &mut sealed).ok().map(|cursor| cursor.to_vec())
}
