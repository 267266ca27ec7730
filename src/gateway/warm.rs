//! The job that warms the tiers with a prefix or a list of keys. A node runs one at a time.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, abortable};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_oracle::IdSet;
use terrace_tiers::Key;
use tokio::time::{Instant, sleep_until};

use super::{Caller, Gateway};
use crate::access::Action;
use crate::engine::{CopyState, Error, Failure, Warmed};
use crate::metrics::{Collect, Counter, Scrape};
use crate::origin::Origin;

const PAGE: usize = 1000;

pub(crate) enum WarmSource {
    Keys(Vec<Key>),
    /// The keys under a prefix: those of these providers, or else of its origin or of every tier.
    Prefix(Vec<u8>, Option<IdSet>),
}

pub(crate) struct WarmOptions {
    pub tier: Option<String>,
    pub parallel: usize,
    pub objects_per_second: Option<u64>,
    pub bytes_per_second: Option<u64>,
}

/// A job's progress. Its JSON is part of the HTTP API.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct WarmJob {
    /// Counts this run's jobs from 1.
    pub id: u64,
    pub state: CopyState,
    /// How many keys there are, once that is known.
    pub expected: Option<u64>,
    pub loaded: u64,
    pub bytes: u64,
    pub skipped: u64,
    pub missing: u64,
    pub failed: u64,
    /// The latest failure.
    pub error: Option<String>,
}

#[derive(Default)]
pub(super) struct Warming {
    latest: Mutex<Option<LatestJob>>,
    loaded: Counter,
    skipped: Counter,
    missing: Counter,
    failed: Counter,
}

struct LatestJob {
    progress: WarmJob,
    /// What all of its keys start with, which a token must cover to see or stop it.
    prefix: Vec<u8>,
    abort: AbortHandle,
}

impl Collect for Warming {
    fn collect(&self, scrape: &mut Scrape) {
        let Self { loaded, skipped, missing, failed, .. } = self;
        for (result, count) in
            [("loaded", loaded), ("skipped", skipped), ("missing", missing), ("failed", failed)]
        {
            let help = "Keys that warming has dealt with, by result.";
            scrape.counter(
                "terrace_warmed_objects_total",
                help,
                &[("result", result)],
                count.get(),
            );
        }
    }
}

impl Gateway {
    pub(crate) fn start_warm(
        &self,
        caller: &Caller,
        source: WarmSource,
        options: WarmOptions,
    ) -> Result<WarmJob, Error> {
        let (prefix, expected) = match &source {
            WarmSource::Keys(keys) => (common_prefix(keys), Some(keys.len() as u64)),
            WarmSource::Prefix(prefix, _) => (prefix.clone(), None),
        };
        self.check(caller, Action::Admin(Some(&prefix)))?;
        self.engine.warmed_volumes(options.tier.as_deref())?;
        let mut latest = self.warming.latest.lock();
        if latest.as_ref().is_some_and(|job| job.progress.state == CopyState::Running) {
            return Err(Error::Conflict(
                "a job is warming already; wait for it, or cancel it".into(),
            ));
        }
        let id = latest.as_ref().map_or(0, |job| job.progress.id) + 1;
        let warmer =
            Warmer { gateway: self.clone(), id, options, next_start: Mutex::new(Instant::now()) };
        let (job, abort) = abortable(warmer.run(source));
        let progress = WarmJob { id, expected, ..WarmJob::default() };
        *latest = Some(LatestJob { progress: progress.clone(), prefix, abort });
        self.engine.spawn_job(job.map(drop));
        Ok(progress)
    }

    /// The running job, or the last one. With `cancel`, a running one is ended first.
    pub(crate) fn warm_job(&self, caller: &Caller, cancel: bool) -> Result<Option<WarmJob>, Error> {
        let mut latest = self.warming.latest.lock();
        self.check(caller, Action::Admin(latest.as_ref().map(|job| &job.prefix[..])))?;
        Ok(latest.as_mut().map(|job| {
            if cancel && job.progress.state == CopyState::Running {
                job.abort.abort();
                job.progress.state = CopyState::Failed;
                job.progress.error = Some("it was cancelled".into());
            }
            job.progress.clone()
        }))
    }
}

fn common_prefix(keys: &[Key]) -> Vec<u8> {
    let common = keys.iter().map(Key::as_bytes).reduce(|common, key| {
        &common[..common.iter().zip(key).take_while(|(a, b)| a == b).count()]
    });
    common.unwrap_or_default().to_vec()
}

struct Warmer {
    gateway: Gateway,
    id: u64,
    options: WarmOptions,
    /// When the rate limits let the next object start.
    next_start: Mutex<Instant>,
}

impl Warmer {
    async fn run(self, source: WarmSource) {
        let this = Arc::new(self);
        let listed = match source {
            WarmSource::Keys(keys) => {
                this.warm_all(keys).await;
                Ok(())
            }
            WarmSource::Prefix(prefix, from) => this.warm_prefix(&prefix, from).await,
        };
        this.report(|job| {
            job.error = listed.err().map(|cause| cause.to_string()).or(job.error.take());
            job.state = if job.error.is_some() { CopyState::Failed } else { CopyState::Done };
        });
    }

    async fn warm_prefix(
        self: &Arc<Self>,
        prefix: &[u8],
        from: Option<IdSet>,
    ) -> Result<(), Error> {
        let engine = &self.gateway.engine;
        let origins = if from.is_none() { engine.origins_under(prefix) } else { Vec::new() };
        let mut has_bucket = false;
        for origin in &origins {
            let start =
                if prefix.starts_with(&origin.key_prefix) { prefix } else { &origin.key_prefix };
            has_bucket |= self.warm_bucket(origin, start, origins.len() == 1).await?;
        }
        // A prefix that lies within one bucket has no other keys.
        if has_bucket && prefix.starts_with(&origins[0].key_prefix) {
            return Ok(());
        }
        let listed = self.warm_stored(prefix, from, !has_bucket).await?;
        match origins.first() {
            Some(origin) if listed == 0 && !has_bucket => Err(Error::Invalid(format!(
                "{} cannot be listed; send a list of keys, or a prefix within one bucket",
                origin.name()
            ))),
            _ => Ok(()),
        }
    }

    /// Says whether the origin can be listed. With `is_all`, its keys are all that the job has.
    async fn warm_bucket(
        self: &Arc<Self>,
        origin: &Origin,
        prefix: &[u8],
        is_all: bool,
    ) -> Result<bool, Error> {
        let mut cursor = None;
        let mut listed = 0;
        loop {
            let Some(page) = origin.list(prefix, cursor.as_deref()).await else { return Ok(false) };
            let failed =
                |cause| Error::Origin(Failure { provider: origin.name().to_owned(), cause });
            let (keys, next) = page.map_err(|fault| failed(fault.cause))?;
            listed += keys.len() as u64;
            self.warm_page(keys, (is_all && next.is_none()).then_some(listed)).await;
            cursor = next;
            if cursor.is_none() {
                return Ok(true);
            }
        }
    }

    /// Warms what providers list, and says how many keys that was.
    async fn warm_stored(
        self: &Arc<Self>,
        prefix: &[u8],
        from: Option<IdSet>,
        is_all: bool,
    ) -> Result<u64, Error> {
        let mut cursor = None;
        let mut listed = 0;
        let engine = &self.gateway.engine;
        let filled = engine.warmed_volumes(self.options.tier.as_deref())?;
        // In a cluster, each node's store may be its own.
        let lone = engine.lone_source(from, filled).filter(|_| self.gateway.cluster.is_none());
        loop {
            let (keys, next) = match lone {
                Some(volume) => engine.keys_in(volume, prefix, cursor.as_deref(), PAGE).await?,
                None => self.list(prefix, cursor.as_deref(), from.unwrap_or(IdSet::ALL)).await?,
            };
            listed += keys.len() as u64;
            self.warm_page(keys, (is_all && next.is_none()).then_some(listed)).await;
            cursor = next;
            if cursor.is_none() {
                return Ok(listed);
            }
        }
    }

    /// One page of keys, and the cursor of the next.
    async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        scope: IdSet,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>), Error> {
        let page = self.gateway.list(&Caller::TRUSTED, prefix, cursor, PAGE, scope).await?;
        if !page.failures.is_empty() {
            return Err(Error::Unreachable(page.failures));
        }
        Ok((page.objects.into_iter().map(|listed| listed.key).collect(), page.cursor))
    }

    /// `expected` is the job's number of keys, if this page has made that known.
    async fn warm_page(self: &Arc<Self>, keys: Vec<Key>, expected: Option<u64>) {
        self.report(|job| job.expected = expected);
        self.warm_all(keys).await;
    }

    async fn warm_all(self: &Arc<Self>, keys: Vec<Key>) {
        let warm = |key| Arc::clone(self).warm_one(key);
        stream::iter(keys).for_each_concurrent(self.options.parallel, warm).await;
    }

    async fn warm_one(self: Arc<Self>, key: Key) {
        let WarmOptions { tier, objects_per_second, bytes_per_second, .. } = &self.options;
        let gateway = &self.gateway;
        // A job over what is held never waits, and must still let other tasks run.
        tokio::task::consume_budget().await;
        if objects_per_second.or(*bytes_per_second).is_some() {
            sleep_until(self.reserve(1, *objects_per_second)).await;
        }
        let outcome = match &gateway.cluster {
            None => gateway.engine.warm(&key, tier.as_deref()).await,
            Some(cluster) => cluster.warm(&key, tier.as_deref()).await,
        };
        if let Ok(Warmed::Loaded(bytes)) = outcome {
            self.reserve(bytes, *bytes_per_second);
        }
        let counters = &gateway.warming;
        self.report(|job| {
            let (count, counter) = match outcome {
                Ok(Warmed::Loaded(bytes)) => {
                    job.bytes += bytes;
                    (&mut job.loaded, &counters.loaded)
                }
                Ok(Warmed::Skipped) => (&mut job.skipped, &counters.skipped),
                Ok(Warmed::Missing) => (&mut job.missing, &counters.missing),
                Err(cause) => {
                    job.error = Some(format!("{key}: {cause}"));
                    (&mut job.failed, &counters.failed)
                }
            };
            *count += 1;
            counter.add(1);
        });
    }

    /// Takes the time that `amount` needs at `per_second`, and gives when that starts.
    fn reserve(&self, amount: u64, per_second: Option<u64>) -> Instant {
        let seconds = per_second.map_or(0.0, |rate| amount as f64 / rate as f64);
        let mut next_start = self.next_start.lock();
        let start = Instant::now().max(*next_start);
        *next_start = start + Duration::from_secs_f64(seconds.min(u32::MAX.into()));
        start
    }

    fn report(&self, update: impl FnOnce(&mut WarmJob)) {
        let mut latest = self.gateway.warming.latest.lock();
        let own = latest.as_mut().map(|job| &mut job.progress);
        own.filter(|job| job.id == self.id && job.state == CopyState::Running).map(update);
    }
}
