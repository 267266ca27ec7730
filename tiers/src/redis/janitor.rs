//! Keeping Redis within its budget, and its indexes in step with what it has expired.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use deadpool_redis::redis::cmd;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::store::{GROUPS, Store, version_text};
use crate::{ErrorKind, Key, Object, Result, Want};

const INTERVAL: Duration = Duration::from_secs(1);
const MAX_GROUPS_PER_ROUND: usize = 16;
const SCAN_STEP: usize = 256;
const EVICTIONS_AT_ONCE: usize = 32;
const ROUND_TIMEOUT: Duration = Duration::from_secs(600);

/// Chooses the groups to tidy: one a round while nothing happens, and more as things do.
#[derive(Default)]
struct Schedule {
    /// The last group chosen from all, and from those known to hold objects. The two alternate, so
    /// that both another process's writes and the expiry of a few objects are soon noticed.
    last: [usize; 2],
    side: usize,
}

impl Schedule {
    fn next(&mut self, has_objects: impl Fn(usize) -> bool) -> usize {
        self.side ^= 1;
        let after = |steps| (self.last[self.side] + steps) % GROUPS;
        let chosen = (1..=GROUPS).map(after).find(|&group| self.side == 0 || has_objects(group));
        let chosen = chosen.unwrap_or(after(1));
        self.last[self.side] = chosen;
        chosen
    }
}

impl Store {
    /// Errors are left to the engine's own calls to report.
    pub(super) async fn maintain(self: Arc<Self>) {
        let count = |group| self.run(group, Vec::new(), &[b"tidy"]);
        while !join_all((0..GROUPS).map(&count)).await.iter().any(Result::is_ok) {
            sleep(INTERVAL).await;
        }
        let mut schedule = Schedule::default();
        let mut cursors = vec![0; GROUPS];
        let mut found_changes = 0;
        let mut due = Instant::now() + INTERVAL;
        loop {
            let round = async {
                if Instant::now() >= due {
                    let activity = self.writes.swap(0, Relaxed) as usize + 4 * found_changes;
                    let before = self.totals.lock().clone();
                    let groups: Vec<_> = (0..MAX_GROUPS_PER_ROUND.min(1 + activity))
                        .map(|_| schedule.next(|group| before[group].objects > 0))
                        .collect();
                    let tidied =
                        join_all(groups.iter().map(|&group| self.tidy(group, cursors[group])))
                            .await;
                    for (&group, next) in groups.iter().zip(tidied) {
                        cursors[group] = next.unwrap_or(0);
                    }
                    let after = self.totals.lock().clone();
                    found_changes =
                        groups.iter().filter(|&&group| after[group] != before[group]).count();
                    due = Instant::now() + INTERVAL;
                }
                self.shrink().await;
            };
            let _ = timeout(ROUND_TIMEOUT, round).await;
            let _ = timeout_at(due, self.grown.notified()).await;
        }
    }

    /// Drops from one page of a group's indexes what Redis has expired or evicted, and gives the
    /// next page's cursor.
    async fn tidy(&self, group: usize, cursor: u64) -> Result<u64> {
        let mut scan = cmd("ZSCAN");
        scan.arg(self.name(group, "k", b"")).arg(cursor).arg("COUNT").arg(SCAN_STEP);
        let (next, keys_and_scores): (u64, Vec<Vec<u8>>) = self.client.query(group, &scan).await?;
        let records =
            keys_and_scores.chunks(2).map(|pair| self.name(group, "o:", &pair[0])).collect();
        self.run(group, records, &[b"tidy"]).await.map(|_| next)
    }

    /// The number of objects of average size that must go.
    pub(super) fn excess(&self, more_bytes: u64, more_objects: u64) -> u64 {
        let (bytes, objects) = self.total();
        let limits = *self.limits.lock();
        let over =
            |used: u64, limit: Option<u64>| limit.map_or(0, |limit| used.saturating_sub(limit));
        let by_size =
            over(bytes + more_bytes, limits.capacity).div_ceil(bytes / objects.max(1) + 1);
        by_size.max(over(objects + more_objects, limits.max_items))
    }

    /// Evicts the oldest writes until the budget holds, from the groups where that works.
    async fn shrink(self: &Arc<Self>) {
        let mut is_stuck = [false; GROUPS];
        while self.options.evict && self.excess(0, 0) > 0 {
            let totals = self.totals.lock().clone();
            let mut groups: Vec<_> = (0..GROUPS)
                .filter(|&group| totals[group].objects > 0 && !is_stuck[group])
                .collect();
            groups.sort_by_key(|&group| totals[group].oldest_ms);
            groups.truncate(EVICTIONS_AT_ONCE.min(self.excess(0, 0) as usize));
            if groups.is_empty() {
                return;
            }
            let evicted = join_all(groups.iter().map(|&group| self.evict_oldest(group))).await;
            for (group, result) in groups.into_iter().zip(evicted) {
                is_stuck[group] = !matches!(result, Ok(true));
            }
        }
    }

    /// Says whether it got anywhere.
    async fn evict_oldest(self: &Arc<Self>, group: usize) -> Result<bool> {
        let oldest: Vec<Vec<u8>> = self
            .client
            .query(group, cmd("ZRANGE").arg(self.name(group, "a", b"")).arg(0).arg(0))
            .await?;
        let Some(key) = oldest.into_iter().next().and_then(|key| Key::new(key).ok()) else {
            return self.tidy(group, 0).await.map(|_| false);
        };
        let head = match self.read(&key, Want::Head).await {
            Ok(found) => found.map(|object| object.head),
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                self.client
                    .query::<()>(group, cmd("DEL").arg(self.name(group, "o:", key.as_bytes())))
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
        let removed = self.change("copy", &key, "", &[&version]).await?;
        self.evictions.fetch_add((live.is_some() && removed).into(), Relaxed);
        Ok(true)
    }
}
