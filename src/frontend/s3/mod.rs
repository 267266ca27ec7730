//! The S3 endpoint: a caching proxy for an S3 service, which holds the truth.
//!
//! [`server`] takes each request through the same steps. [`request`] decodes it, [`operation`]
//! names it, [`signature`] says who sent it and [`permissions`] whether they may. Then [`read`]
//! answers from the cache, or [`upstream`] sends it on, within [`write`] if it changes an object.
//!
//! [`write`]: mod@write

mod checksum;
mod chunked;
mod config;
mod error;
mod forward;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod metrics;
mod operation;
mod outgoing;
mod permissions;
mod read;
mod request;
mod server;
mod signature;
mod upload;
mod upstream;
mod write;
mod xml;

use std::sync::{Arc, OnceLock};

use super::{Context, FrontEnd, Parts};
use crate::config::{Result, Section};

#[derive(Default)]
pub(crate) struct S3FrontEnd {
    /// Set by the first config that is accepted with an `[s3]`.
    running: Arc<OnceLock<Arc<config::Endpoint>>>,
}

impl FrontEnd for S3FrontEnd {
    fn read(&self, root: &mut Section<'_>, context: &Context) -> Result<Parts> {
        config::read(root, context, &self.running)
    }

    fn samples(&self) -> &'static [&'static str] {
        &["s3 = { buckets = 'b', endpoint = 'http://127.0.0.1', anonymous = true }"]
    }
}
