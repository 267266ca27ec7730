//! What the remote providers share.

use std::fmt::Display;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;

use crate::{Error, ErrorKind};

const MAX_CAUSE_CHARS: usize = 400;

#[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
pub(crate) fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Makes `ring` the process's TLS provider, unless it has one.
pub fn install_tls_provider() {
    let _ = Arc::unwrap_or_clone(crypto()).install_default();
}

/// A store's own words, cut to a length that suits a log line.
pub(crate) fn unavailable(cause: impl Display) -> Error {
    Error::new(
        ErrorKind::Unavailable,
        cause.to_string().chars().take(MAX_CAUSE_CHARS).collect::<String>(),
    )
}

/// Names the root cause and leaves out the URL, which may hold a password.
pub fn http_failure(error: reqwest::Error) -> Error {
    let kind = if error.is_timeout() { ErrorKind::Timeout } else { ErrorKind::Unavailable };
    let error = error.without_url();
    let root =
        std::iter::successors(std::error::Error::source(&error), |cause| (*cause).source()).last();
    Error::new(kind, root.map_or_else(|| error.to_string(), |root| format!("{error}: {root}")))
}

/// `bytes` in lower-case hex.
pub fn hex(bytes: &[u8]) -> String {
    let digits = |byte: &u8| [byte >> 4, byte & 15].map(|it| b"0123456789abcdef"[usize::from(it)]);
    let digits = bytes.iter().map(digits).collect::<Vec<_>>().into_flattened();
    String::from_utf8(digits).unwrap_or_default()
}
