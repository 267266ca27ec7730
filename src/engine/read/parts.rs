//! Offering a hit's body as parts of files, which a front end can send without reading them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use terrace_tiers::{Body, FileBody, Head, Key, Result, Want};

use super::Found;
use crate::engine::{Core, Hit, Source};

/// A shorter part is cheaper to copy than to send from its file.
pub(crate) const LEAST_FILE_BYTES: u64 = 32 << 10;

pub(crate) type HitParts = BoxStream<'static, Result<Part>>;

pub(crate) enum Part {
    Bytes(Bytes),
    /// At least [`LEAST_FILE_BYTES`] of a file.
    File(Arc<dyn FileBody>, Range<u64>),
}

impl Part {
    pub fn length(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }
}

impl Core {
    /// The `want`ed bytes of what was `found`, if its tier has them in a file of their own.
    #[inline]
    pub(super) fn parts_of(&self, key: &Key, found: &Found, want: Want) -> Option<HitParts> {
        let Body::Stream(_) = found.object.body else { return None };
        let head = &found.object.head;
        let range = want.resolve(head.size);
        let file = self.file_of(key, found.source, range.clone(), |stored| {
            (stored.version, stored.size) == (head.version, head.size)
        })?;
        Some(stream::iter([Ok(Part::File(file, range))]).boxed())
    }

    /// Adds `parts` to a hit on an origin's object, and counts them as they are served.
    pub(super) fn with_origin_parts(&self, hit: Hit, parts: Option<HitParts>) -> Hit {
        let parts = parts.map(|parts| {
            let counters = Arc::clone(&self.counters);
            parts.inspect_ok(move |part| counters.origin.served_bytes.add(part.length())).boxed()
        });
        Hit { parts, ..hit }
    }

    /// `is_same` tells whether the tier still has the object that was found there.
    pub(super) fn file_of(
        &self,
        key: &Key,
        source: Source,
        range: Range<u64>,
        is_same: impl FnOnce(&Head) -> bool,
    ) -> Option<Arc<dyn FileBody>> {
        let Source::Volume(volume) = source else { return None };
        if range.end - range.start < LEAST_FILE_BYTES {
            return None;
        }
        let (head, file) = self.volumes[volume].provider.file_now(key, range)?;
        is_same(&head).then_some(file)
    }
}
