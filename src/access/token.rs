//! `[[access.token]]`.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use subtle::ConstantTimeEq;

use super::{Action, KeyPair, Reason, Refusal};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Permission {
    Read,
    Write,
    Admin,
}

/// The SHA-256 of a secret. Comparing these gives away neither a secret's bytes nor its length.
#[derive(Clone, Copy)]
pub(super) struct Digest([u8; 32]);

impl Digest {
    pub(super) fn of(secret: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, secret).as_ref());
        Self(bytes)
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }

    /// The token in an `Authorization` header. Basic's user name is ignored.
    pub(super) fn of_header(value: &[u8]) -> Option<Self> {
        let (scheme, rest) = value.split_at(value.iter().position(|&byte| byte == b' ')?);
        if scheme.eq_ignore_ascii_case(b"bearer") {
            Some(Self::of(rest.trim_ascii()))
        } else if scheme.eq_ignore_ascii_case(b"basic") {
            // Bazel writes it in the URL-safe alphabet.
            let pair =
                [STANDARD, URL_SAFE].iter().find_map(|b| b.decode(rest.trim_ascii()).ok())?;
            Some(Self::of(&pair[pair.iter().position(|&byte| byte == b':')? + 1..]))
        } else {
            None
        }
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(..)")
    }
}

pub(crate) struct Token {
    digest: Digest,
    allow: Vec<Permission>,
    pub(super) key_prefix: Vec<u8>,
    pub(super) pair: Option<KeyPair>,
}

impl Token {
    pub(crate) fn new(secret: &str, allow: Vec<Permission>, key_prefix: Vec<u8>) -> Self {
        Self { digest: Digest::of(secret.as_bytes()), allow, key_prefix, pair: None }
    }

    /// A token that S3's clients can sign with as well.
    pub(crate) fn with_id(id: &str, secret: &str, allow: Vec<Permission>, prefix: Vec<u8>) -> Self {
        Self { pair: Some(KeyPair::new(id, secret)), ..Self::new(secret, allow, prefix) }
    }

    fn permits(&self, action: Action) -> bool {
        let has = |permission| self.allow.contains(&permission);
        match action {
            Action::Enter => true,
            Action::Get(_) | Action::Head(_) | Action::Inspect(_) => has(Permission::Read),
            Action::Put(_) | Action::Retime(_) | Action::Delete(_) => has(Permission::Write),
            Action::Stats => has(Permission::Read) || has(Permission::Admin),
            Action::Admin(_) => has(Permission::Admin),
        }
    }

    fn covers(&self, action: Action) -> bool {
        matches!(action, Action::Enter)
            || action.key().unwrap_or_default().starts_with(&self.key_prefix)
    }
}

/// The entries for one secret or key pair, which may have several.
fn entries<'a>(tokens: &'a [Token], digest: &Digest) -> impl Iterator<Item = &'a Token> {
    tokens.iter().filter(|token| {
        token.digest.is(digest) || token.pair.as_ref().is_some_and(|pair| pair.digest.is(digest))
    })
}

pub(super) fn judge(tokens: &[Token], digest: &Digest, action: Action) -> Result<(), Refusal> {
    let (mut known, mut permitted, mut covered) = (false, false, false);
    for token in entries(tokens, digest) {
        known = true;
        permitted |= token.permits(action);
        covered |= token.permits(action) && token.covers(action);
    }
    if covered {
        Ok(())
    } else if permitted {
        Err((Reason::Permission, "this reaches outside the token's key_prefix".into()))
    } else if known {
        let needed = match action {
            Action::Put(_) | Action::Retime(_) | Action::Delete(_) => "write",
            Action::Admin(_) => "admin",
            _ => "read",
        };
        Err((Reason::Permission, format!("the token lacks the `{needed}` permission")))
    } else {
        Err((Reason::Token, "this server does not know the token".into()))
    }
}

/// The token's own prefix, if that is all it may read under `prefix`.
pub(super) fn narrow<'a>(tokens: &'a [Token], digest: &Digest, prefix: &'a [u8]) -> &'a [u8] {
    let readable = entries(tokens, digest).filter(|token| token.allow.contains(&Permission::Read));
    let overlapping: Vec<&[u8]> = readable
        .map(|token| &token.key_prefix[..])
        .filter(|own| own.starts_with(prefix) || prefix.starts_with(own))
        .collect();
    match overlapping[..] {
        [own] if own.len() > prefix.len() => own,
        _ => prefix,
    }
}
