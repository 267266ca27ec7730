//! Filling the cache behind misses: one fetch for each key, from a bounded queue.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use terrace_tiers::{Key, Labels, Timestamp};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::Service;
use super::fetch::{Fetched, Fetcher};
use super::flush::ASKED_AT;
use crate::engine::{Change, Condition, Error, Put, Tags, Ttl};
use crate::gateway::Caller;

pub(super) struct Job {
    key: Key,
    url: Vec<u8>,
    ttl: Duration,
    caller: Caller,
    asked_at: u64,
}

/// The keys whose fetches are queued or running, and when each was asked for.
#[derive(Default)]
pub(super) struct Pending {
    pub keys: HashMap<Key, u64>,
    latest: u64,
}

impl Pending {
    /// The time in microseconds, and later than any that it gave before.
    pub fn now(&mut self) -> u64 {
        self.latest = Timestamp::from(SystemTime::now()).0.max(self.latest + 1);
        self.latest
    }
}

impl Service {
    /// Queues a fetch unless one is pending, and says whether there was room.
    pub(super) fn enqueue(&self, key: &Key, url: Vec<u8>, ttl: Duration, caller: Caller) -> bool {
        let mut pending = self.pending.lock();
        if pending.keys.contains_key(key) {
            return true;
        }
        let asked_at = pending.now();
        if self.queue.try_send(Job { key: key.clone(), url, ttl, caller, asked_at }).is_err() {
            self.counters.refused.add(1);
            return false;
        }
        pending.keys.insert(key.clone(), asked_at);
        self.counters.queued.add(1);
        true
    }

    pub(super) fn queue_size(&self) -> usize {
        self.queue.max_capacity() - self.queue.capacity()
    }

    pub(super) async fn run_fetches(self: Arc<Self>, mut jobs: mpsc::Receiver<Job>) {
        let service = Arc::clone(&self);
        let build = move || {
            Fetcher::new(&service.options.allow, service.options.keepalive)
                .map_err(|e| e.to_string())
        };
        let fetcher = match tokio::task::spawn_blocking(build).await {
            Ok(Ok(fetcher)) => Arc::new(fetcher),
            failed => {
                return tracing::error!("nothing can be fetched: {:?}", failed.map(Result::err));
            }
        };
        let mut running = JoinSet::new();
        loop {
            if running.len() >= self.options.fetchers {
                running.join_next().await;
            }
            let Some(job) = jobs.recv().await else { return };
            running.spawn(Arc::clone(&self).run(job, Arc::clone(&fetcher)));
        }
    }

    async fn run(self: Arc<Self>, job: Job, fetcher: Arc<Fetcher>) {
        let fill = Box::pin(self.fill(&job, &fetcher));
        let outcome = self.gateway.fetch_alone(&job.key, fill).await.unwrap_or(Ok(false));
        // Before it is counted, so that whoever sees the count can ask again.
        let mut pending = self.pending.lock();
        if pending.keys.get(&job.key) == Some(&job.asked_at) {
            pending.keys.remove(&job.key);
        }
        drop(pending);
        match outcome {
            Ok(fetched) => self.counters.fetched.add(fetched.into()),
            Err(_) if self.is_flushed(job.asked_at) => {}
            Err(cause) => {
                self.counters.failed.add(1);
                // The URL may hold a secret.
                tracing::warn!(key = job.key.to_string(), cause, "a fetch failed");
            }
        }
    }

    /// Says whether it fetched. A fetch that ended between the miss and this job has done its work.
    async fn fill(&self, job: &Job, fetcher: &Fetcher) -> Result<bool, String> {
        let Job { key, asked_at, .. } = job;
        if self.is_flushed(*asked_at) || self.holds_unflushed(key).await.unwrap_or(false) {
            return Ok(false);
        }
        let Fetched { size, chunks } = fetcher.fetch(&job.url).await?;
        if job.ttl.is_zero() {
            return Ok(true);
        }
        let mut labels = Labels::default();
        labels.set(ASKED_AT, asked_at.to_string().as_bytes()).map_err(|e| e.to_string())?;
        // What a client has stored meanwhile is newer than this reply.
        let condition = Condition { if_none_match: Some(Tags::Any), ..Condition::default() };
        let change = Change { condition, ..Change::default() };
        let put = Put { change, size, ttl: Ttl::After(job.ttl), labels, volatile: false };
        let chunks = chunks
            .map(|chunk| if self.is_flushed(*asked_at) { Err("flushed".into()) } else { chunk });
        match self.gateway.put(&job.caller, key, put, chunks).await {
            Ok(_) if self.is_flushed(*asked_at) => self.holds_unflushed(key).await.map(|_| false),
            Ok(_) | Err(Error::ConditionFailed) => Ok(true),
            Err(error) => Err(error),
        }
        .map_err(|error| error.to_string())
    }
}
