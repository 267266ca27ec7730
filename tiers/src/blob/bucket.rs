//! What these stores have in common: named bodies, each with one short line of ours.

use std::time::Duration;

use async_trait::async_trait;

use super::upload::Content;
use crate::{Body, Durability, Error, Labels, Medium, Result, Timestamp, Want};

/// What a store says of an object.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stat {
    pub size: u64,
    /// Terrace's line, on what Terrace wrote.
    pub stamp: Option<String>,
    /// Changes whenever the body does.
    pub tag: Option<String>,
    /// The validators to pass on to clients, as HTTP headers.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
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

/// One object in a store's listing.
pub(crate) struct Named {
    pub name: String,
    /// Its size, where the listing gives that.
    pub size: Option<u64>,
}

/// One page of a store's names. It may be short or empty before the end.
pub(crate) struct Names {
    pub names: Vec<Named>,
    /// Where the next page starts, if there is one.
    pub next: Option<String>,
}

impl Names {
    /// A page that is the last unless it has all `limit` names, and goes on after its last name.
    pub fn up_to(limit: usize, names: impl IntoIterator<Item = String>) -> Self {
        let names: Vec<_> = names.into_iter().map(|name| Named { name, size: None }).collect();
        Self {
            next: names.last().filter(|_| names.len() >= limit).map(|last| last.name.clone()),
            names,
        }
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
        Self {
            size,
            stamp: None,
            labels,
            lifetime: None,
            deadline: None,
            till_metadata: None,
            same_body: false,
            over: None,
            sync,
        }
    }
}

/// Names are UTF-8 paths with no empty, `.` or `..` segment.
#[async_trait]
pub(crate) trait Bucket: Send + Sync + 'static {
    fn medium(&self) -> Medium {
        Medium::Remote
    }

    /// What the store is known by, whatever its name in the config. It holds no secret.
    fn id(&self) -> Option<String>;

    fn fits(&self, name: &str) -> bool;

    /// Gives `want.resolve(stat.size)` of the body, in one request where it can.
    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>>;

    /// Says whether it was stored, and not refused because of [`Upload::over`].
    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool>;

    async fn delete(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()>;

    /// Finishes the removal of a `name` that was not found. A folder syncs an earlier removal.
    async fn ensure_absent(&self, _name: &str, _sync: Durability) -> Result<()> {
        Ok(())
    }

    /// Up to `limit` names that start with `prefix`. `from` is empty, or a [`Names::next`].
    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Names>;

    async fn url(&self, _name: &str, _valid_for: Duration) -> Result<Option<String>> {
        Ok(None)
    }

    async fn ping(&self) -> Result<()> {
        self.list(super::naming::RESERVED, "", 1).await.map(drop)
    }
}
