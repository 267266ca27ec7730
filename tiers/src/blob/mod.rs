//! Stores that keep each body as a plain named object: S3, Swift, a folder and SQL tables.

pub(crate) mod bucket;
pub(crate) mod folder;
mod http;
mod listing;
pub(crate) mod naming;
mod objects;
mod s3;
#[cfg(feature = "sql")]
pub(crate) mod sql;
mod stamp;
mod store_id;
mod swift;
mod swift_login;
#[cfg(test)]
mod tests;
pub(crate) mod upload;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::JoinSet;

use crate::compat::till_folder::TillFolder;
use crate::{
    Context, Durability, Head, Key, Layout, Object, Page, Payload, Profile, Provider, Removal,
    Result, Retime, Want,
};
use bucket::Bucket;
use objects::{ATTEMPTS, Objects, kept_changing};
pub use s3::S3Options;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub use stamp::STAMP;
pub use swift::SwiftOptions;
pub use swift_login::SwiftLogin;
use upload::Content;

/// What every [`Blobs`] can be told.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BlobOptions {
    /// How the objects are arranged.
    pub layout: Layout,
    /// Whether it is never changed, not even by a sweep.
    pub read_only: bool,
    /// How often expired objects are removed.
    pub sweep_interval: Duration,
    /// Whether the first sweep is at start-up, and not an interval later.
    pub sweep_at_start: bool,
}

impl Default for BlobOptions {
    fn default() -> Self {
        Self {
            layout: Layout::Terrace,
            read_only: false,
            sweep_interval: Duration::from_secs(24 * 3600),
            sweep_at_start: false,
        }
    }
}

/// Objects in one of those stores. Each constructor must be called within a Tokio runtime.
pub struct Blobs {
    objects: Arc<Objects>,
    _sweeper: JoinSet<()>,
}

impl Blobs {
    /// Objects in an S3 bucket.
    pub fn s3(s3: S3Options, options: BlobOptions, context: Context) -> Result<Self> {
        Ok(Self::new(s3::S3::new(s3)?, options, context))
    }

    /// Objects in a Swift or Cloud Files container.
    pub fn swift(swift: SwiftOptions, options: BlobOptions, context: Context) -> Result<Self> {
        Ok(Self::new(swift::Swift::new(swift)?, options, context))
    }

    /// One file for each object, in a folder that is made if it is missing.
    pub fn folder(path: PathBuf, options: BlobOptions, context: Context) -> Self {
        match options.layout {
            Layout::Till => Self::new(TillFolder::new(path, options.read_only), options, context),
            layout => Self::new(
                folder::Folder::new(path, layout != Layout::Terrace, options.read_only),
                options,
                context,
            ),
        }
    }

    /// Objects in an SQLite file, which is made if it is missing.
    #[cfg(feature = "sql")]
    pub fn sqlite(path: &std::path::Path, options: BlobOptions, context: Context) -> Self {
        Self::new(sql::Sql::sqlite(path, options.read_only), options, context)
    }

    /// Objects in the MySQL or MariaDB database at `mysql://user:password@host/database`.
    #[cfg(feature = "sql")]
    pub fn mysql(url: &str, options: BlobOptions, context: Context) -> Result<Self> {
        Ok(Self::new(sql::Sql::mysql(url, options.read_only)?, options, context))
    }

    fn new(bucket: impl Bucket, options: BlobOptions, context: Context) -> Self {
        let objects = Arc::new(Objects::new(Box::new(bucket), options, context));
        let swept = Arc::clone(&objects);
        let mut sweeper = JoinSet::new();
        sweeper.spawn(async move {
            if swept.options.read_only {
                return;
            }
            let interval = swept.options.sweep_interval;
            let mut pause = if swept.options.sweep_at_start { Duration::ZERO } else { interval };
            loop {
                tokio::time::sleep(std::mem::replace(&mut pause, interval)).await;
                if let Err(error) = swept.sweep().await {
                    tracing::warn!(
                        tier = &*swept.context.name,
                        cause = error.to_string(),
                        "a sweep failed"
                    );
                }
            }
        });
        Self { objects, _sweeper: sweeper }
    }

    /// Removes the expired objects now, without waiting for `sweep_interval`.
    pub async fn sweep(&self) -> Result<()> {
        self.objects.sweep().await
    }
}

#[async_trait]
impl Provider for Blobs {
    fn profile(&self) -> Profile {
        Profile::new(self.objects.bucket.medium())
    }

    fn store_id(&self) -> Option<String> {
        self.objects.bucket.id()
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        Ok(self.objects.read(key, want).await?.map(|(_, object)| object))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        let name = self.objects.name(key);
        let _changing = self.objects.stripe(&name).read().await;
        for _ in 0..ATTEMPTS {
            let old = self.objects.stat(&name).await?;
            let stamp = old.as_ref().map(Objects::old_stamp).transpose()?.flatten();
            if stamp.is_some_and(|stamp| stamp.head().version > head.version)
                || self
                    .objects
                    .write(key, head, Content::Payload(body.clone()), old.as_ref(), sync)
                    .await?
            {
                return Ok(());
            }
        }
        Err(kept_changing())
    }

    async fn delete(&self, key: &Key, removal: Removal, sync: Durability) -> Result<()> {
        let name = self.objects.name(key);
        let stat = match (self.objects.stat(&name).await?, removal) {
            (Some(stat), _)
                if stat.stamp.is_some() || self.objects.options.layout.serves_others() =>
            {
                stat
            }
            (None, Removal::Below(_)) => {
                return self.objects.bucket.ensure_absent(&name, sync).await;
            }
            _ => return Ok(()),
        };
        let version =
            Objects::old_stamp(&stat)?.map(|stamp| stamp.head().version).unwrap_or_default();
        let goes = match removal {
            Removal::Below(below) => version < below,
            // What another program stored is no copy of ours to evict.
            Removal::Copy(copy) => version == copy && stat.stamp.is_some(),
        };
        if goes { self.objects.remove(&name, &stat, sync).await } else { Ok(()) }
    }

    /// The head is part of the object, so most stores write the body again.
    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        let _changing = self.objects.stripe(&self.objects.name(key)).read().await;
        let Some((old, Object { mut head, body })) = self.objects.read(key, Want::Whole).await?
        else {
            return Ok(false);
        };
        let from = if old.stamp.is_some() { change.from } else { head.version };
        Ok(Retime { from, ..change }.apply(&mut head)
            && self.objects.write(key, &head, Content::Stream(body), Some(&old), sync).await?)
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        self.objects.list(prefix, cursor, limit).await
    }

    async fn list_keys(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>)> {
        self.objects.list_keys(prefix, cursor, limit).await
    }

    async fn url(&self, key: &Key, valid_for: Duration) -> Result<Option<String>> {
        self.objects.bucket.url(&self.objects.name(key), valid_for).await
    }

    async fn ping(&self) -> Result<()> {
        self.objects.bucket.ping().await
    }
}
