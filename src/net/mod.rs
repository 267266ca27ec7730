//! What servers and clients of every protocol share.

pub(crate) mod allow;
mod limits;
pub(crate) mod outbound;
pub(crate) mod s3;

use std::sync::{Arc, LazyLock};

use futures::future::BoxFuture;
use rustls::crypto::CryptoProvider;

pub(crate) use limits::ClientLimits;

/// Stops a server when it is awaited, letting the requests in flight finish.
pub(crate) type Stop = BoxFuture<'static, ()>;

#[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
pub(crate) static CRYPTO: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));
