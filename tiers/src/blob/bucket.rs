//! What these stores have in common: named bodies, each with one short line of ours.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::TryStreamExt;

use crate::net::unavailable;
use crate::{Body, ByteStream, Durability, Labels, Medium, Result};

/// What a store says of an object.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Stat {
    pub size: u64,
    /// Terrace's line, on what Terrace wrote.
    pub stamp: Option<String>,
    /// Changes whenever the body does.
    pub tag: Option<String>,
    pub content_type: Option<String>,
    pub content_encoding: Option<String>,
    /// The store's own note of where the segments of a large object are.
    pub segments: Option<String>,
}

#[derive(Debug, Clone)]
pub(super) enum Part {
    Nothing,
    All,
    /// Never empty. If the object has shrunk meanwhile, the result is an error or another `Stat`.
    Range(Range<u64>),
}

pub(super) struct Upload<'a> {
    pub size: u64,
    pub stamp: Option<String>,
    pub labels: &'a Labels,
    /// When a store that expires objects by itself may do so.
    pub lifetime: Option<Duration>,
    /// What is there now. A store that can refuses the upload if that has changed.
    pub over: Option<&'a Stat>,
    pub sync: Durability,
}

/// Names are UTF-8 paths with no empty, `.` or `..` segment.
#[async_trait]
pub(super) trait Bucket: Send + Sync + 'static {
    fn medium(&self) -> Medium {
        Medium::Remote
    }

    fn fits(&self, name: &str) -> bool;

    async fn get(&self, name: &str, part: Part) -> Result<Option<(Stat, Body)>>;

    /// Says whether it was stored, and not refused because of [`Upload::over`].
    async fn put(&self, name: &str, upload: Upload<'_>, body: Body) -> Result<bool>;

    async fn delete(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()>;

    /// The first `limit` names that start with `prefix` and sort after `after`, and where the next
    /// page starts, if there is one.
    async fn list(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<(Vec<String>, Option<String>)>;

    async fn url(&self, _name: &str, _valid_for: Duration) -> Result<Option<String>> {
        Ok(None)
    }

    async fn ping(&self) -> Result<()> {
        self.list(super::naming::RESERVED, "", 1).await.map(drop)
    }
}

/// Cuts a body into parts of one size.
pub(super) struct Parts {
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
