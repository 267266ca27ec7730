//! Changing one volume's copy of a key. Each change takes the key's write lock as proof.

use terrace_tiers::{
    Durability, ErrorKind, Head, Key, Payload, Removal, Result, Retime, Version, Want,
};

use super::VolumeHandle;
use super::{marks, ranges};
use crate::engine::fence::{KeyState, WriteLock};

impl VolumeHandle {
    /// Does [`store`](Self::store) if that takes no waiting.
    pub fn store_now(&self, lock: &WriteLock, head: &Head, body: &Payload) -> Option<Result<()>> {
        let Payload::Bytes(bytes) = body else { return None };
        let result = self.provider.put_now(self.key(lock), head, bytes)?;
        match &result {
            Ok(()) => self.counters.written_bytes.add(head.size),
            Err(error) => self.log_failure(error),
        }
        Some(result)
    }

    pub async fn store(
        &self,
        lock: &WriteLock<'_>,
        head: &Head,
        body: &Payload,
        sync: Durability,
    ) -> Result<()> {
        if sync == Durability::Process
            && let Some(result) = self.store_now(lock, head, body)
        {
            return result;
        }
        let key = self.key(lock);
        // A shared store would keep its hidden copy of the same version, which has no mark.
        let is_below_floor = self.log.floor().is_some_and(|floor| head.version < floor);
        if is_below_floor && !self.is_private() {
            self.remove(lock, Removal::Copy(head.version), Durability::Process).await?;
        }
        let summed = match self.provider.presence(key) {
            None => Some(Box::pin(ranges::with_block_sums(head, body)).await?),
            Some(_) => None,
        };
        let head = summed.as_ref().unwrap_or(head);
        self.write(key, head.size, self.provider.put(key, head, body, sync)).await?;
        summed.iter().for_each(|head| self.shapes.remember(key, head));
        self.counters.written_bytes.add(head.size);
        Ok(())
    }

    pub async fn remove(
        &self,
        lock: &WriteLock<'_>,
        which: Removal,
        sync: Durability,
    ) -> Result<()> {
        let key = self.key(lock);
        // An absence that was never synced could be undone by a power cut.
        if sync == Durability::Process && self.provider.presence(key) == Some(false) {
            return Ok(());
        }
        self.call_to_write(0, self.provider.delete(key, which, sync)).await
    }

    /// Records that the store holds nothing of `key` below `version`. True if a flush is needed.
    ///
    /// A retired volume's log may have passed to another store, which has yet to hear of the change.
    pub fn confirm(&self, key: &Key, version: Version) -> bool {
        if self.is_retired() && self.is_remote() {
            self.log.invalidate_behind(key, version);
            return true;
        }
        self.log.confirm(key, version)
    }

    /// Removes the copy if it is still `version`.
    pub async fn remove_copy(&self, state: &KeyState, version: Version) -> Result<()> {
        let lock = state.write_lock(self.lock_scope()).await;
        let stored = self.get(&state.key, Want::Head).await?;
        if self.info.read_only || stored.is_none_or(|stored| stored.head.version != version) {
            return Ok(());
        }
        self.remove(&lock, Removal::Copy(version), Durability::Process).await
    }

    /// Leaves the volume with the new expiry or without the object, and says which.
    pub async fn retime(
        &self,
        lock: &WriteLock<'_>,
        change: Retime,
        current: &Head,
        sync: Durability,
    ) -> Result<bool> {
        let key = self.key(lock);
        if self.provider.presence(key) == Some(false) {
            return Ok(false);
        }
        // A store renews another program's copy whatever `from` is, and that may be stale.
        let is_trusted = self.log.trusts(key, Version::UNKNOWN)
            || self.get_trusted(key, Want::Head).await?.is_some();
        if is_trusted && !self.purges.snapshot().hides(key, change.from) {
            let retime = async |from| {
                let call = self.provider.retime(key, Retime { from, ..change }, sync);
                self.write(key, current.size, call).await
            };
            if retime(change.from).await? {
                return Ok(true);
            }
            // Another process that shares a store gives the copy there a version of its own.
            if let Ok(Some(stored)) = self.get(key, Want::Head).await
                && stored.head.version < change.to
                && is_same_object(&stored.head, current)
                && retime(stored.head.version).await?
            {
                return Ok(true);
            }
        }
        // On a remote store a queued copy may have landed first, already up to date; it stays.
        self.remove(lock, Removal::Below(change.from.successor()), sync).await?;
        Ok(false)
    }

    /// Runs a call that stores `key`. One that times out may still land, so the journal is told.
    async fn write<T>(
        &self,
        key: &Key,
        bytes: u64,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = self.call_to_write(bytes, call).await;
        let timed_out = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Timeout);
        if timed_out && !self.profile.fences_late_writes {
            self.log.write_timed_out(key);
        }
        result
    }

    fn key<'a>(&self, lock: &WriteLock<'a>) -> &'a Key {
        debug_assert_eq!(lock.scope, self.lock_scope());
        lock.key
    }
}

fn is_same_object(a: &Head, b: &Head) -> bool {
    let [theirs, ours] =
        [a, b].map(|head| head.labels.iter().filter(|(id, _)| !marks::is_mark(*id)));
    (a.size, a.checksum) == (b.size, b.checksum) && theirs.eq(ours)
}
