//! The list of front ends, beside Terrace's own API.

use crate::frontend::{FrontEnd, build_caches, cacheorbust, s3, shardcache, till};

/// A new value of each. Their ports are announced in this order.
pub(crate) fn all() -> Vec<Box<dyn FrontEnd>> {
    vec![
        Box::new(build_caches::BuildCaches),
        Box::new(till::TillFrontEnd::default()),
        Box::new(cacheorbust::CacheOrBust),
        Box::new(shardcache::Shardcache::default()),
        Box::new(s3::S3FrontEnd::default()),
    ]
}
