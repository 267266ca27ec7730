//! What these stores have in common: named bodies, each with one short line of ours.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::TryStreamExt;
use futures::future::BoxFuture;

use crate::net::unavailable;
use crate::{Body, ByteStream, Durability, Error, Labels, Medium, Result, Timestamp};

/// What a store says of an object.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stat {
    pub size: u64,
    /// Terrace's line, on what Terrace wrote.
    pub stamp: Option<String>,
    /// Changes whenever the body does.
    pub tag: Option<String>,
    pub content_type: Option<String>,
    pub content_encoding: Option<String>,
    /// The store's own note of where the segments of a large object are.
    pub segments: Option<String>,
    /// The expiry that the store or the layout keeps, beside any in the stamp.
    pub expires_at: Option<Timestamp>,
    pub till_metadata: Option<String>,
    /// Why the object cannot be served. It can still be replaced or removed.
    pub damage: Option<Error>,
}

#[derive(Debug, Clone)]
pub(crate) enum Part {
    Nothing,
    All,
    /// Never empty. If the object has shrunk meanwhile, the result is an error or another `Stat`.
    Range(Range<u64>),
}

impl Part {
    /// The bytes to give of a body of `size`.
    pub fn within(self, size: u64) -> Range<u64> {
        match self {
            Self::Nothing => 0..0,
            Self::All => 0..size,
            Self::Range(range) => range,
        }
    }
}

/// One page of a store's names, in order.
pub(crate) struct Names {
    pub names: Vec<String>,
    /// What the next page comes after, if there is one.
    pub next: Option<String>,
}

impl Names {
    /// A page that is the last unless it has all `limit` names.
    pub fn up_to(limit: usize, names: impl IntoIterator<Item = String>) -> Self {
        let names: Vec<_> = names.into_iter().collect();
        Self { next: names.last().filter(|_| names.len() >= limit).cloned(), names }
    }
}

pub(crate) struct Upload<'a> {
    pub size: u64,
    pub stamp: Option<String>,
    pub labels: &'a Labels,
    /// When a store that expires objects by itself may do so.
    pub lifetime: Option<Duration>,
    /// The same, as a time.
    pub deadline: Option<Timestamp>,
    /// The metadata, if it is also to go where Till looks for it.
    pub till_metadata: Option<String>,
    /// Whether the body is the one that is there now, so that a store may leave it in place.
    pub same_body: bool,
    /// What is there now. A store that can refuses the upload if that has changed.
    pub over: Option<&'a Stat>,
    pub sync: Durability,
}

impl<'a> Upload<'a> {
    /// A new object with no stamp and no expiry.
    pub fn new(size: u64, labels: &'a Labels, sync: Durability) -> Self {
        let (stamp, lifetime, deadline, till_metadata, same_body, over) = Default::default();
        Self { size, stamp, labels, lifetime, deadline, till_metadata, same_body, over, sync }
    }
}

/// Removes the pieces of an upload that fails or is given up on, in a task of its own.
pub(crate) struct AbortGuard(Option<BoxFuture<'static, ()>>);

impl AbortGuard {
    pub fn new(remove: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Some(Box::pin(remove)))
    }

    /// From now on the pieces may be in use.
    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for AbortGuard {
    fn drop(&mut self) {
        if let (Some(remove), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(remove);
        }
    }
}

/// Names are UTF-8 paths with no empty, `.` or `..` segment.
#[async_trait]
pub(crate) trait Bucket: Send + Sync + 'static {
    fn medium(&self) -> Medium {
        Medium::Remote
    }

    fn fits(&self, name: &str) -> bool;

    async fn get(&self, name: &str, part: Part) -> Result<Option<(Stat, Body)>>;

    /// Says whether it was stored, and not refused because of [`Upload::over`].
    async fn put(&self, name: &str, upload: Upload<'_>, body: Body) -> Result<bool>;

    async fn delete(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()>;

    /// Makes an earlier, unsynced removal of `name` survive a power cut.
    async fn sync_absence(&self, _name: &str) -> Result<()> {
        Ok(())
    }

    /// The first `limit` names that start with `prefix` and sort after `after`.
    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names>;

    async fn url(&self, _name: &str, _valid_for: Duration) -> Result<Option<String>> {
        Ok(None)
    }

    async fn ping(&self) -> Result<()> {
        self.list(super::naming::RESERVED, "", 1).await.map(drop)
    }
}

/// Cuts a body into parts of one size.
pub(crate) struct Parts {
    chunks: ByteStream,
    spare: Bytes,
    left: u64,
    part_bytes: u64,
}

impl Parts {
    pub fn new(body: Body, size: u64, part_bytes: u64) -> Self {
        Self { chunks: body.into_stream(), spare: Bytes::new(), left: size, part_bytes }
    }

    pub fn is_done(&self) -> bool {
        self.left == 0
    }

    pub async fn next(&mut self) -> Result<Bytes> {
        let length = self.left.min(self.part_bytes) as usize;
        let mut part = BytesMut::with_capacity(length);
        while part.len() < length {
            if self.spare.is_empty() {
                self.spare = self
                    .chunks
                    .try_next()
                    .await?
                    .ok_or_else(|| unavailable("the body was cut short"))?;
            }
            part.extend_from_slice(&self.spare.split_to(self.spare.len().min(length - part.len())));
        }
        self.left -= length as u64;
        Ok(part.freeze())
    }
}
