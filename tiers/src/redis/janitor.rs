//! Keeping Redis within its budget, and its indexes in step with what it has expired.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use deadpool_redis::redis::cmd;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::store::{GROUPS, Store, version_text};
use crate::{ErrorKind, Key, Object, Result, Want};

const INTERVAL: Duration = Duration::from_secs(1);
const GROUPS_PER_ROUND: usize = 16;
const EVICTIONS_AT_ONCE: usize = 32;
const ROUND_TIMEOUT: Duration = Duration::from_secs(600);

impl Store {
    pub(super) async fn maintain(self: Arc<Self>) {
        let mut cursors = vec![0; GROUPS];
        let mut groups = 0..GROUPS;
        let mut due = Instant::now();
        loop {
            let round = async {
                if Instant::now() >= due {
                    let tidied = groups.clone().map(|group| self.tidy(group, cursors[group]));
                    let next = try_join_all(tidied).await?;
                    cursors[groups.clone()].copy_from_slice(&next);
                    groups = groups.end % GROUPS..groups.end % GROUPS + GROUPS_PER_ROUND;
                    due = Instant::now() + INTERVAL;
                }
                self.shrink().await
            };
            // The engine's own calls report a store that is down.
            if !matches!(timeout(ROUND_TIMEOUT, round).await, Ok(Ok(()))) {
                sleep(INTERVAL).await;
            }
            let _ = timeout_at(due, self.grown.notified()).await;
        }
    }

    async fn tidy(&self, group: usize, cursor: u64) -> Result<u64> {
        self.change(group, "tidy", b"", &[cursor.to_string().as_bytes()]).await
    }

    /// The number of objects of average size that must go.
    pub(super) fn excess(&self, more_bytes: u64, more_objects: u64) -> u64 {
        let (bytes, objects) = self.total();
        let over =
            |used: u64, limit: Option<u64>| limit.map_or(0, |limit| used.saturating_sub(limit));
        let by_size =
            over(bytes + more_bytes, self.options.capacity).div_ceil(bytes / objects.max(1) + 1);
        by_size.max(over(objects + more_objects, self.options.max_items))
    }

    /// Evicts the oldest writes until the budget holds.
    async fn shrink(self: &Arc<Self>) -> Result<()> {
        while self.options.evict && self.excess(0, 0) > 0 {
            let totals = self.totals.lock().clone();
            let mut groups: Vec<_> =
                (0..GROUPS).filter(|&group| totals[group].objects > 0).collect();
            groups.sort_by_key(|&group| totals[group].oldest_ms);
            groups.truncate(EVICTIONS_AT_ONCE.min(self.excess(0, 0) as usize));
            if !try_join_all(groups.into_iter().map(|group| self.evict_oldest(group)))
                .await?
                .contains(&true)
            {
                break;
            }
        }
        Ok(())
    }

    /// Says whether it got anywhere.
    async fn evict_oldest(self: &Arc<Self>, group: usize) -> Result<bool> {
        let oldest: Vec<Vec<u8>> =
            self.client.query(cmd("ZRANGE").arg(self.name(group, "a", b"")).arg(0).arg(0)).await?;
        let Some(key) = oldest.into_iter().next().and_then(|key| Key::new(key).ok()) else {
            return self.tidy(group, 0).await.map(|_| false);
        };
        let head = match self.read(&key, Want::Head).await {
            Ok(found) => found.map(|object| object.head),
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                self.client
                    .query::<()>(cmd("DEL").arg(self.name(group, "o:", key.as_bytes())))
                    .await?;
                None
            }
            Err(error) if error.kind() == ErrorKind::UnknownFormat => return Ok(false),
            Err(error) => return Err(error),
        };
        let live = head.as_ref().filter(|head| !head.is_expired(self.context.clock.now()));
        if let Some(demotion) = live.and_then(|head| self.context.evictions.evicting(&key, head)) {
            match self.read(&key, Want::Whole).await? {
                Some(Object { head: current, body }) if Some(&current) == live => {
                    demotion.deliver(body).await
                }
                _ => return Ok(true),
            }
        }
        let version = version_text(head.as_ref().map(|head| head.version).unwrap_or_default());
        let removed = self.change(group, "copy", key.as_bytes(), &[&version]).await?;
        self.evictions.fetch_add(if live.is_some() { removed } else { 0 }, Relaxed);
        Ok(true)
    }
}
