//! Reading one volume, and believing only the copies that are not known to be stale.

use std::sync::atomic::Ordering::Relaxed;

use terrace_tiers::{Body, ErrorKind, Head, Key, Object, Page, Result, Version, Want};

use super::{VolumeHandle, ranges, verify};

/// A streamed body up to this size is read whole, so that damage is a miss and not a broken reply.
const COLLECT_BYTES: u64 = 256 << 10;

impl VolumeHandle {
    /// Reads a copy that is not known to be stale.
    ///
    /// The journal is asked before the read as well as after it. Otherwise a read could fetch an
    /// old copy just before it is removed, and find the invalidation confirmed by the time it asks.
    pub async fn get_trusted(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        if !self.log.may_trust(key) || self.is_retired() {
            return Ok(None);
        }
        let purged = self.purges.snapshot().owned();
        let found = self.get(key, want).await?;
        let is_good = |head: &Head| self.trusts_head(key, head) && !purged.hides(key, head.version);
        Ok(found.filter(|found| is_good(&found.head)))
    }

    /// Does [`get_trusted`](Self::get_trusted) if that takes no waiting, and the provider vouches
    /// for its bytes.
    pub fn get_trusted_now(&self, key: &Key, want: Want) -> Option<Result<Option<Object>>> {
        if !self.log.may_trust(key) || self.is_retired() {
            return Some(Ok(None));
        }
        let purged = self.purges.snapshot();
        let result = self.provider.get_now(key, want)?;
        if let Ok(Some(Object { head, body })) = &result {
            let range = want.resolve(head.size);
            if matches!(body, Body::Stream(_)) && range.end - range.start <= COLLECT_BYTES {
                return None;
            } else if !self.trusts_head(key, head) || purged.hides(key, head.version) {
                return Some(Ok(None));
            }
        }
        Some(result.inspect_err(|error| self.log_failure(error)))
    }

    /// Whether its directory lists a copy that may be current, or `None` if only a read could tell:
    /// it has no directory, the copy may be a hidden one, or the directory is unsure.
    pub fn presence(&self, key: &Key) -> Option<bool> {
        let is_listed = self.provider.presence(key)? && self.log.may_trust(key);
        (!is_listed || !self.log.has_floor() && self.provider.is_surely_listed(key))
            .then_some(is_listed)
    }

    /// Whether it has a good copy of `key`, or `None` if it does not answer.
    pub async fn holds(&self, key: &Key) -> Option<bool> {
        match self.presence(key) {
            Some(false) => Some(false),
            Some(true) if !self.purges.covers(key) => Some(true),
            _ => Some(self.get_trusted(key, Want::Head).await.ok()?.is_some()),
        }
    }

    /// Reads whatever is stored, current or not. It checks the body, unless the provider has a
    /// directory and does that itself.
    pub async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let unchecked = self.provider.presence(key).is_none();
        let read = async {
            let found = match want {
                Want::Range(_) if unchecked => {
                    Box::pin(ranges::get(&*self.provider, &self.shapes, key, want, self.timeout))
                        .await?
                }
                _ => self.read(key, want, unchecked).await?,
            };
            let Some((Object { head, mut body }, length)) = found else { return Ok(None) };
            if length <= COLLECT_BYTES {
                body = Body::Bytes(body.into_bytes().await?);
            }
            Ok(Some(Object { head, body }))
        };
        let result = self.call(&self.reads, self.timeout, read).await;
        if unchecked && result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt) {
            self.counters.corrupt.fetch_add(1, Relaxed);
        }
        result
    }

    /// The object, and the length of its part.
    async fn read(&self, key: &Key, want: Want, unchecked: bool) -> Result<Option<(Object, u64)>> {
        let Some(Object { head, body }) = self.provider.get(key, want).await? else {
            return Ok(None);
        };
        if unchecked && want == Want::Head {
            self.shapes.remember(key, &head);
        }
        let range = want.resolve(head.size);
        let length = range.end - range.start;
        let checksum = head.checksum.filter(|_| unchecked && length == head.size);
        let body = verify::body(body, length, checksum, self.timeout)?;
        Ok(Some((Object { head, body }, length)))
    }

    /// One page of whatever is stored, current or not.
    pub async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let mut page =
            self.call(&self.reads, self.timeout, self.provider.list(prefix, cursor, limit)).await?;
        // A `raw` listing has no versions, so where the journal would go by one, it is looked up.
        for listed in &mut page.objects {
            let key = &listed.key;
            if listed.version == Version::UNKNOWN
                && self.log.may_trust(key)
                && !self.log.trusts(key, listed.version)
                && let Ok(Some(found)) = self.get(key, Want::Head).await
            {
                listed.version = found.head.version;
            }
        }
        Ok(page)
    }
}
