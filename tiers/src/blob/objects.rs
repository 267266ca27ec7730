//! Terrace's objects, in a [`Bucket`].

use std::time::Duration;

use tokio::sync::{RwLock, Semaphore};

use super::bucket::{Bucket, Stat, Upload};
use super::listing::Deadlines;
use super::stamp::Stamp;
use super::upload::Content;
use super::{BlobOptions, naming};
use crate::net::unavailable;
use crate::{
    Context, Durability, Error, ErrorKind, Head, Key, Label, Labels, Layout, Object, Payload,
    Result, Version, Want, set_till_metadata,
};

/// How often a call starts again because the object changed under it.
pub(super) const ATTEMPTS: usize = 5;
/// A larger body that is written again from the store buffers a part, so only a few are at once.
const SMALL_BYTES: u64 = 1 << 20;
const LARGE_REWRITES: usize = 4;
const STRIPES: usize = 256;
const MAX_SIDECAR_BYTES: u64 = 32 << 10;

pub(super) struct Objects {
    pub bucket: Box<dyn Bucket>,
    pub options: BlobOptions,
    pub context: Context,
    pub deadlines: Deadlines,
    large_rewrites: Semaphore,
    /// Changes share a stripe. The sweep needs it alone, so as not to delete a fresh version.
    stripes: Vec<RwLock<()>>,
}

pub(super) fn kept_changing() -> Error {
    unavailable("the object kept changing during the call").of_one_key()
}

impl Objects {
    pub fn new(bucket: Box<dyn Bucket>, options: BlobOptions, context: Context) -> Self {
        let stripes = (0..STRIPES).map(|_| RwLock::new(())).collect();
        Self {
            bucket,
            options,
            context,
            deadlines: Deadlines::default(),
            large_rewrites: Semaphore::new(LARGE_REWRITES),
            stripes,
        }
    }

    pub fn name(&self, key: &Key) -> String {
        naming::name(key, self.options.layout, &*self.bucket)
    }

    pub fn stripe(&self, name: &str) -> &RwLock<()> {
        &self.stripes[crate::Checksum::of(name.as_bytes()) as usize % STRIPES]
    }

    pub async fn stat(&self, name: &str) -> Result<Option<Stat>> {
        Ok(self.bucket.get(name, Want::Head).await?.map(|(stat, _)| stat))
    }

    /// The stamp of an object that is to be replaced or removed. A damaged one counts as oldest.
    pub fn old_stamp(stat: &Stat) -> Result<Option<Stamp>> {
        match stat.stamp.as_ref().map(|line| Stamp::decode(line.as_bytes())).transpose() {
            Err(error) if error.kind() == ErrorKind::Corrupt => Ok(None),
            stamp => stamp,
        }
    }

    /// The key and head of a stored object, unless it has expired or is another program's.
    pub async fn describe(&self, name: &str, stat: &Stat) -> Result<Option<(Key, Head)>> {
        let Some(line) = &stat.stamp else { return self.describe_foreign(name, stat) };
        let mut stamp = Stamp::decode(line.as_bytes())?;
        self.note_deadline(name, stamp.head());
        if stamp.head().is_expired(self.context.clock.now()) {
            return Ok(None);
        }
        if let Stamp::Short(_, id) = stamp
            && let Some((sidecar, body)) =
                self.bucket.get(&naming::sidecar(id), Want::Whole).await?
            && sidecar.size <= MAX_SIDECAR_BYTES
        {
            stamp = Stamp::decode(&body.into_bytes().await?)?;
        }
        match stamp {
            Stamp::Whole(head, key) if head.size == stat.size => Ok(Some((key, head))),
            _ => Err(Error::new(
                ErrorKind::Corrupt,
                "the object does not match its Terrace metadata",
            )),
        }
    }

    /// The same for an object with no stamp, from what its layout keeps.
    fn describe_foreign(&self, name: &str, stat: &Stat) -> Result<Option<(Key, Head)>> {
        if !self.options.layout.serves_others() || self.has_expired(stat) {
            return Ok(None);
        }
        stat.damage.clone().map_or(Ok(()), Err)?;
        let mut head = Head::new(Version::UNKNOWN, stat.size, None);
        for (label, value) in [
            (Label::CONTENT_TYPE, &stat.content_type),
            (Label::CONTENT_ENCODING, &stat.content_encoding),
        ] {
            if let Some(value) = value {
                let bad = |cause| Error::new(ErrorKind::Corrupt, format!("a header {cause}"));
                head.labels.set(label, value.as_bytes()).map_err(bad)?;
            }
        }
        if self.options.layout == Layout::Raw {
            for (label, value) in
                [(Label::ETAG, &stat.etag), (Label::LAST_MODIFIED, &stat.last_modified)]
            {
                // One that a label cannot hold is left out, and the object is still served.
                let _ = value.as_ref().map(|value| head.labels.set(label, value.as_bytes()));
            }
        }
        if self.options.layout == Layout::Till {
            head.expires_at = stat.expires_at;
            set_till_metadata(&mut head, stat.till_metadata.as_deref().unwrap_or("").as_bytes());
        }
        Ok(naming::foreign_key(name, self.options.layout).map(|key| (key, head)))
    }

    /// Whether the stamp says so, or else Till did.
    pub fn has_expired(&self, stat: &Stat) -> bool {
        let now = self.context.clock.now();
        match stat.stamp {
            Some(_) => matches!(Self::old_stamp(stat), Ok(Some(old)) if old.head().is_expired(now)),
            None => {
                self.options.layout == Layout::Till && stat.expires_at.is_some_and(|t| t <= now)
            }
        }
    }

    pub async fn read(&self, key: &Key, want: Want) -> Result<Option<(Stat, Object)>> {
        let name = self.name(key);
        for _ in 0..ATTEMPTS {
            let Some((stat, body)) = self.bucket.get(&name, want).await? else {
                return Ok(None);
            };
            let head = match self.describe(&name, &stat).await {
                Ok(Some((found, head))) if found == *key => head,
                Ok(_) => return Ok(None),
                // A new version takes the old one's sidecar away.
                Err(_) if self.stat(&name).await?.is_none_or(|now| now.stamp != stat.stamp) => {
                    continue;
                }
                Err(error) => return Err(error),
            };
            return Ok(Some((stat, Object { head, body })));
        }
        Err(kept_changing())
    }

    /// Stores over `old`, and says whether that was still there. A stream is `old`'s own body.
    pub async fn write(
        &self,
        key: &Key,
        head: &Head,
        content: Content,
        old: Option<&Stat>,
        sync: Durability,
    ) -> Result<bool> {
        let name = self.name(key);
        let same_body = matches!(content, Content::Stream(_));
        let is_large_rewrite = same_body && head.size > SMALL_BYTES;
        let _large = if is_large_rewrite { self.large_rewrites.acquire().await.ok() } else { None };
        self.note_deadline(&name, head);
        let lifetime = head.deadline().map(|deadline| deadline.since(self.context.clock.now()));
        let (stamp, sidecar) = Stamp::for_object(key, head);
        let new = Stat { stamp: Some(stamp.clone()), ..Stat::default() };
        if let Some((id, whole)) = sidecar {
            let lifetime =
                lifetime.map(|lifetime| lifetime.saturating_add(Duration::from_secs(3600)));
            let size = whole.len() as u64;
            let labels = &Labels::default();
            let upload = Upload { lifetime, ..Upload::new(size, labels, sync) };
            self.bucket
                .put(&naming::sidecar(id), upload, Content::Payload(Payload::Bytes(whole.into())))
                .await?;
        }
        let upload = Upload {
            stamp: Some(stamp),
            lifetime,
            deadline: head.deadline(),
            till_metadata: (head.labels.get(Label::META))
                .filter(|_| self.options.layout == Layout::Till)
                .map(|metadata| String::from_utf8_lossy(metadata).into_owned()),
            same_body,
            over: old,
            ..Upload::new(head.size, &head.labels, sync)
        };
        // A request that was sent twice, since its reply was lost, is refused by its own first effect.
        let stored = self.bucket.put(&name, upload, content).await?
            || self.stat(&name).await?.is_some_and(|now| now.stamp == new.stamp);
        if let Some(unused) = if stored { old } else { Some(&new) } {
            self.remove_sidecar(unused).await;
        }
        Ok(stored)
    }

    pub async fn remove(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()> {
        self.bucket.delete(name, stat, sync).await?;
        self.remove_sidecar(stat).await;
        Ok(())
    }

    /// A sidecar that stays behind wastes a few kilobytes, and is never read.
    async fn remove_sidecar(&self, of: &Stat) {
        if let Ok(Some(Stamp::Short(_, id))) = Self::old_stamp(of) {
            let _ = self
                .bucket
                .delete(&naming::sidecar(id), &Stat::default(), Durability::Process)
                .await;
        }
    }
}
