//! One provider, behind a deadline, a concurrency cap and a breaker.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_oracle::Volume;
use terrace_tiers::{
    Body, Error, ErrorKind, Head, Key, Medium, Object, Page, Profile, Provider, Result, Timestamp,
    Version, Want,
};
use tokio::sync::Semaphore;

use super::breaker::Breaker;
use super::load::Load;
use super::{ranges, verify};
use crate::engine::budget::Budget;
use crate::engine::copy::Backlog;
use crate::engine::error::HUNG;
use crate::engine::fence::LockScope;
use crate::engine::journal::VolumeLog;
use crate::engine::purge::{Purges, VolumePurges};
use crate::engine::stats::VolumeCounters;
use crate::engine::{Failure, Limits, ProviderSpec};

/// A large transfer gets a second beyond the deadline for each of these.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// A streamed body up to this size is read whole, so that damage is a miss and not a broken reply.
const COLLECT_BYTES: u64 = 256 << 10;
/// The least time that a change may wait for a place among the calls.
const WRITE_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// A provider and its settings. Whatever changes while it runs is behind an `Arc`, so that a
/// reload can make a handle with other settings that shares it.
#[derive(Clone)]
pub(in crate::engine) struct VolumeHandle {
    pub id: usize,
    pub provider: Arc<dyn Provider>,
    pub profile: Profile,
    /// What oracles know of it.
    pub info: Volume,
    /// Whether it is the built-in memory tier, and may be read without waiting.
    pub is_own_memory: bool,
    /// Whether other programs read it too, so that it may hold only plain objects.
    pub is_foreign: bool,
    pub timeout: Duration,
    write_timeout: Option<Duration>,
    max_ttl: Option<Duration>,
    default_ttl: Option<Duration>,
    max_calls: usize,
    calls: Arc<Semaphore>,
    /// Queued work gets half of the calls at most, so that reads are not starved.
    pub background_calls: Arc<Semaphore>,
    /// A store that refuses writes may still serve reads, so each has a breaker.
    pub reads: Arc<Breaker>,
    pub writes: Arc<Breaker>,
    /// The memory, and the spool space, of the copies that wait for this provider.
    pub queue: Arc<Budget>,
    pub queued_files: Arc<Budget>,
    /// The writes that a remote store has yet to take.
    pub backlog: Arc<Backlog>,
    pub(super) shapes: Arc<ranges::Shapes>,
    /// Its part of the journal.
    pub log: Arc<VolumeLog>,
    pub purges: VolumePurges,
    pub counters: Arc<VolumeCounters>,
    pub load: Arc<Load>,
    last_failure: Arc<LastFailure>,
    /// Set when a reload removes it. It then misses changes, so nothing in it is believed.
    pub retired: Arc<AtomicBool>,
}

#[derive(Default)]
struct LastFailure {
    logged_at: Mutex<Option<Instant>>,
    was_timeout: AtomicBool,
}

impl VolumeHandle {
    pub fn new(
        id: usize,
        spec: &ProviderSpec,
        provider: Arc<dyn Provider>,
        log: Arc<VolumeLog>,
        purges: &Arc<Purges>,
        limits: Limits,
    ) -> Self {
        let profile = provider.profile();
        let remote = profile.medium == Medium::Remote;
        let mut info = Volume::new(&spec.name, &spec.kind, spec.quality);
        info.capacity = profile.capacity;
        info.max_object_size =
            profile.max_object_size.min(spec.max_object_size.unwrap_or(u64::MAX));
        info.read_only = spec.read_only;
        info.figures = spec.figures;
        info.weight = spec.weight;
        let calls = spec.max_concurrency.unwrap_or(if remote { 64 } else { 1024 });
        let calls = calls.clamp(1, Semaphore::MAX_PERMITS);
        Self {
            id,
            provider,
            profile,
            is_own_memory: info.is_memory() && !spec.read_only,
            is_foreign: spec.is_foreign,
            info,
            timeout: spec.timeout.unwrap_or(Duration::from_secs(if remote { 5 } else { 30 })),
            write_timeout: spec.write_timeout,
            max_ttl: spec.max_ttl,
            default_ttl: spec.default_ttl,
            max_calls: calls,
            calls: Arc::new(Semaphore::new(calls)),
            background_calls: Arc::new(Semaphore::new(calls.div_ceil(2))),
            reads: Arc::default(),
            writes: Arc::default(),
            queue: Budget::new(limits.queue),
            queued_files: Budget::new(limits.spool / 2),
            backlog: Arc::new(Backlog::new(limits, (remote && !spec.read_only).then_some(&*log))),
            shapes: Arc::default(),
            log,
            purges: VolumePurges::new(purges, spec.purge_reach),
            counters: Arc::default(),
            load: Arc::default(),
            last_failure: Arc::default(),
            retired: Arc::default(),
        }
    }

    /// Shares the queues, breakers and counts of the same store's handle from before a reload.
    pub fn inherit(&mut self, earlier: &Self) {
        if self.max_calls == earlier.max_calls {
            self.calls = Arc::clone(&earlier.calls);
            self.background_calls = Arc::clone(&earlier.background_calls);
        }
        self.reads = Arc::clone(&earlier.reads);
        self.writes = Arc::clone(&earlier.writes);
        self.queue = Arc::clone(&earlier.queue);
        self.queued_files = Arc::clone(&earlier.queued_files);
        self.counters = Arc::clone(&earlier.counters);
        self.backlog = Arc::clone(&earlier.backlog);
        self.shapes = Arc::clone(&earlier.shapes);
        self.load = Arc::clone(&earlier.load);
        self.last_failure = Arc::clone(&earlier.last_failure);
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }

    /// Whether only this process changes it. Others may share a folder of files, or SQLite.
    pub(super) fn is_private(&self) -> bool {
        !self.is_remote() && !self.info.read_only && !matches!(&*self.info.kind, "file" | "sqlite")
    }

    /// Its `max_ttl`, if it keeps copies on this machine.
    pub(super) fn local_ttl(&self) -> Option<Duration> {
        self.max_ttl.filter(|_| !self.is_remote() && !self.info.read_only)
    }

    /// Whether the copy with this head is believed here.
    pub fn trusts_head(&self, key: &Key, head: &Head) -> bool {
        self.log.trusts_head(key, head) && !self.is_retired()
    }

    pub fn is_remote(&self) -> bool {
        self.profile.medium == Medium::Remote
    }

    pub fn is_up(&self) -> bool {
        self.reads.is_closed() && self.writes.is_closed()
    }

    pub fn takes(&self, size: u64) -> bool {
        !self.info.read_only && size <= self.info.max_object_size
    }

    /// Which of a key's write locks guards this provider.
    pub fn lock_scope(&self) -> LockScope {
        if self.is_remote() { LockScope::Remote(self.log.number) } else { LockScope::Local }
    }

    pub fn failure(&self, mut cause: Error) -> Failure {
        let hangs = !self.is_up() && self.last_failure.was_timeout.load(Relaxed);
        if cause.kind() == ErrorKind::Unavailable && hangs {
            cause = Error::new(ErrorKind::Unavailable, HUNG);
        }
        Failure { provider: self.info.name.clone(), cause }
    }

    /// When this provider's own copy must end, if that is before the object does.
    /// `default_ttl` runs from the write, so that a later copy does not start it again.
    pub fn keep_until(
        &self,
        version: Version,
        expires_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Option<Timestamp> {
        let written = if version == Version::UNKNOWN { now } else { version.time };
        let default =
            self.default_ttl.filter(|_| expires_at.is_none()).map(|ttl| written.after(ttl));
        let limit = self.max_ttl.map(|ttl| now.after(ttl)).into_iter().chain(default).min()?;
        expires_at.is_none_or(|expiry| limit < expiry).then_some(limit)
    }

    /// `head` as this provider stores it.
    pub fn own_head(&self, mut head: Head, now: Timestamp) -> Head {
        head.keep_until = self.keep_until(head.version, head.expires_at, now);
        head
    }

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
    /// it has no directory, or the copy may be a hidden one.
    pub fn presence(&self, key: &Key) -> Option<bool> {
        let is_listed = self.provider.presence(key)? && self.log.may_trust(key);
        (!is_listed || !self.log.has_floor()).then_some(is_listed)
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

    /// Runs one change that moves about `bytes`.
    pub(super) async fn call_to_write<T>(
        &self,
        bytes: u64,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let transfer = Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let deadline = self.write_timeout.unwrap_or(self.timeout).saturating_add(transfer);
        // Waiting behind other uploads is no fault of the store's, and has a bound of its own.
        let busy = |_| {
            Error::new(
                ErrorKind::Unavailable,
                "it is busy with other calls; raise `max_concurrency`",
            )
        };
        let permit = tokio::time::timeout(deadline.max(WRITE_QUEUE_TIMEOUT), self.calls.acquire());
        let _permit =
            if self.writes.is_closed() { Some(permit.await.map_err(busy)?) } else { None };
        self.guarded(&self.writes, deadline, call).await
    }

    /// Runs one call, whose wait for a place counts against its deadline.
    async fn call<T>(
        &self,
        breaker: &Breaker,
        deadline: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limited = async {
            let _permit = self.calls.acquire().await;
            call.await
        };
        self.guarded(breaker, deadline, limited).await
    }

    /// Runs one call, unless `breaker` is open.
    async fn guarded<T>(
        &self,
        breaker: &Breaker,
        deadline: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !breaker.is_closed() {
            return Err(down());
        }
        let result = within(deadline, call).await;
        match &result {
            Ok(_) => breaker.close(),
            Err(error) => {
                breaker.count_failure(error);
                self.log_failure(error);
            }
        }
        result
    }

    /// Asks the store whether it works, and sets the breakers by the answer.
    pub async fn probe(&self) {
        let was_up = self.is_up();
        match within(self.timeout, self.provider.ping()).await {
            Ok(()) => {
                self.reads.close();
                self.writes.close();
                if !was_up {
                    tracing::info!(tier = self.info.name, "the store answers again");
                }
            }
            Err(error) => {
                self.log_failure(&error);
                if self.is_remote() {
                    self.reads.open();
                    self.writes.open();
                } else {
                    // A disk that cannot be written may well be read.
                    self.reads.close();
                }
            }
        }
    }

    /// Whether a call has failed within about `period`.
    pub fn failed_within(&self, period: Duration) -> bool {
        self.last_failure.logged_at.lock().is_some_and(|at| at.elapsed() < period + LOG_INTERVAL)
    }

    pub fn log_failure(&self, error: &Error) {
        self.counters.failures.add(1);
        self.last_failure.was_timeout.store(error.kind() == ErrorKind::Timeout, Relaxed);
        let mut logged_at = self.last_failure.logged_at.lock();
        if logged_at.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(tier = self.info.name, cause = error.to_string(), "a call failed");
        }
    }

    /// Refreshes the fill and recent latency that oracles see.
    pub fn sample_load(&self) {
        let space = self.provider.usage().bytes.zip(self.profile.capacity);
        let fill = space.map(|(bytes, capacity)| bytes as f64 / capacity as f64);
        self.load.sample(fill, self.counters.read_times.get());
    }
}

/// The error of a call that was not made.
pub(in crate::engine) fn down() -> Error {
    Error::new(ErrorKind::Unavailable, "it is down, and is left alone until it answers a probe")
}

pub(in crate::engine) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    let late = |_| Error::new(ErrorKind::Timeout, format_args!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}
