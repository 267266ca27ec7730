//! `flush_all`: hides at once what this front end has fetched, and then removes it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Head, Key, Label, Want};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use super::Service;
use crate::engine::{Change, Condition, Error, Get, Lookup};
use crate::gateway::Caller;

/// On a fetched object: when it was asked for, in Unix microseconds, as decimal digits.
pub(super) const ASKED_AT: Label = Label(16);
/// memcached reads a longer delay as a Unix time.
const LONGEST_DELAY_SECONDS: u64 = 30 * 24 * 3600;
const NEVER: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
/// How long a client waits for the removal. It goes on after that.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(30);
const PAGE: usize = 1000;
const REMOVALS_AT_ONCE: usize = 16;

#[derive(Default)]
pub(super) struct Flushes {
    /// When a delayed flush is due. Each `flush_all` replaces it.
    due: watch::Sender<Option<Instant>>,
    /// The time of the latest flush that has been asked for, and that has been carried out.
    begun: watch::Sender<u64>,
    done: watch::Sender<u64>,
}

impl Service {
    pub(super) fn is_flushed(&self, asked_at: u64) -> bool {
        asked_at < self.flushed_at.load(Acquire)
    }

    pub(super) fn hides(&self, head: &Head) -> bool {
        let asked_at = || str::from_utf8(head.labels.get(ASKED_AT)?).ok()?.parse().ok();
        self.flushed_at.load(Acquire) != 0 && asked_at().is_some_and(|time| self.is_flushed(time))
    }

    pub(super) async fn flush(&self, delay: u64) {
        self.counters.flushes.add(1);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let since = if delay > LONGEST_DELAY_SECONDS { now } else { Duration::ZERO };
        let delay = Duration::from_secs(delay).saturating_sub(since).min(NEVER);
        self.flushes.due.send_replace((!delay.is_zero()).then(|| Instant::now() + delay));
        if delay.is_zero() {
            let time = self.hide_all();
            let mut done = self.flushes.done.subscribe();
            let _ = timeout(REMOVAL_TIMEOUT, done.wait_for(|&done| done >= time)).await;
        }
    }

    fn hide_all(&self) -> u64 {
        let mut pending = self.pending.lock();
        let time = pending.now();
        pending.keys.clear();
        self.flushed_at.store(time, Release);
        self.flushes.begun.send_replace(time);
        time
    }

    pub(super) async fn run_delayed_flushes(self: Arc<Self>) {
        let mut changes = self.flushes.due.subscribe();
        let mut due = None;
        changes.mark_changed();
        loop {
            tokio::select! {
                _ = changes.changed() => due = *changes.borrow_and_update(),
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    due = None;
                    self.hide_all();
                }
            }
        }
    }

    pub(super) async fn run_removals(self: Arc<Self>) {
        let mut begun = self.flushes.begun.subscribe();
        loop {
            let time = *begun.borrow_and_update();
            let removed = if time == 0 { Ok(()) } else { self.remove_flushed().await };
            self.flushes.done.send_replace(time);
            match removed {
                Ok(()) => drop(begun.changed().await),
                Err(error) => {
                    tracing::warn!("a flush is not finished, and will be tried again: {error}");
                    let _ = timeout(RETRY_PAUSE, begun.changed()).await;
                }
            }
        }
    }

    async fn remove_flushed(&self) -> Result<(), Error> {
        let mut cursor = None;
        let mut outcome = Ok(());
        loop {
            let page =
                self.gateway.list(&Caller::TRUSTED, b"", cursor.as_deref(), PAGE, IdSet::ALL);
            let page = page.await?;
            let removals = stream::iter(page.objects)
                .map(|listed| async move { self.holds_unflushed(&listed.key).await.map(drop) });
            let removals: Vec<_> = removals.buffer_unordered(REMOVALS_AT_ONCE).collect().await;
            outcome = removals.into_iter().fold(outcome, Result::and);
            if !page.failures.is_empty() {
                outcome = Err(Error::Unreachable(page.failures));
            }
            cursor = page.cursor;
            if cursor.is_none() {
                return outcome;
            }
        }
    }

    /// Removes the object at `key` if it was flushed, and says whether another is there.
    pub(super) async fn holds_unflushed(&self, key: &Key) -> Result<bool, Error> {
        let get = Get { want: Want::Head, ..Get::default() };
        let head = match self.gateway.get(&Caller::TRUSTED, key, get).await? {
            Lookup::Hit(hit) if self.hides(&hit.head) => hit.head,
            found => return Ok(matches!(found, Lookup::Hit(_))),
        };
        let condition =
            Condition { if_unmodified_since: Some(head.version.time), ..Condition::default() };
        let change = Change { condition, ..Change::default() };
        match self.gateway.delete(&Caller::TRUSTED, key, change).await {
            Err(Error::ConditionFailed) => Ok(true),
            deleted => deleted.map(|()| false),
        }
    }
}
