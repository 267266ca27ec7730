//! One provider as the engine uses it: behind a deadline, a concurrency cap and a breaker.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;
use terrace_oracle::Volume;
use terrace_tiers::{
    Body, Durability, Error, ErrorKind, Head, Key, Medium, Object, Payload, Profile, Provider,
    Result, Timestamp, Version, Want,
};
use tokio::sync::Semaphore;

use super::breaker::Breaker;
use super::budget::Budget;
use super::{Failure, Limits, ProviderSpec, ranges, verify};
use crate::metrics::{Buckets, Counter, Histogram};

/// A large transfer gets a second beyond the deadline for each of these.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// A streamed body up to this size is read whole, so that damage is a miss and not a broken reply.
const COLLECT_BYTES: u64 = 256 << 10;
const LOG_INTERVAL: Duration = Duration::from_secs(5);
const UNKNOWN: u64 = u64::MAX;

pub(super) struct Slot {
    pub provider: Arc<dyn Provider>,
    pub profile: Profile,
    pub volume: Volume,
    /// Whether it is the built-in memory tier, and may be read without waiting.
    pub is_own_memory: bool,
    /// Which of a key's lanes guards this provider.
    pub lane: usize,
    pub timeout: Duration,
    write_timeout: Option<Duration>,
    max_ttl: Option<Duration>,
    default_ttl: Option<Duration>,
    calls: Semaphore,
    /// Queued work gets half of the calls at most, so that reads are not starved.
    pub background_calls: Semaphore,
    /// A store that refuses writes may still serve reads, so each has a breaker.
    pub reads: Breaker,
    pub writes: Breaker,
    /// The memory, and the spool space, of the copies that wait for this provider.
    pub queue: Arc<Budget>,
    pub queued_files: Arc<Budget>,
    pub read_times: Histogram,
    pub written_bytes: Counter,
    pub failures: Counter,
    /// Evictions that an operator asked for.
    pub evicted: Counter,
    /// Damage that the engine found, beside what the provider counts.
    pub corrupt: AtomicU64,
    pub fill: AtomicCell<f64>,
    mean_nanos: AtomicU64,
    p95_nanos: AtomicU64,
    sampled: Mutex<Buckets>,
    last_logged: Mutex<Option<Instant>>,
    /// Whether its latest failure was a timeout.
    hangs: AtomicBool,
}

impl Slot {
    /// Opens the provider, which may block.
    pub fn open(
        spec: ProviderSpec,
        context: terrace_tiers::Context,
        limits: Limits,
        remotes_before: usize,
    ) -> Result<Self, Failure> {
        let provider =
            (spec.open)(context).map_err(|cause| Failure { provider: spec.name.clone(), cause })?;
        let profile = provider.profile();
        let remote = profile.medium == Medium::Remote;
        let mut volume = Volume::new(&spec.name, &spec.kind, spec.quality);
        volume.capacity = profile.capacity;
        volume.max_object_size =
            profile.max_object_size.min(spec.max_object_size.unwrap_or(u64::MAX));
        volume.read_only = spec.read_only;
        volume.figures = spec.figures;
        let calls = spec.max_concurrency.unwrap_or(if remote { 64 } else { 1024 });
        let calls = calls.clamp(1, Semaphore::MAX_PERMITS);
        Ok(Self {
            provider,
            profile,
            is_own_memory: spec.kind == "memory" && !spec.read_only,
            volume,
            lane: if remote { remotes_before + 1 } else { 0 },
            timeout: spec.timeout.unwrap_or(Duration::from_secs(if remote { 5 } else { 30 })),
            write_timeout: spec.write_timeout,
            max_ttl: spec.max_ttl,
            default_ttl: spec.default_ttl,
            calls: Semaphore::new(calls),
            background_calls: Semaphore::new(calls.div_ceil(2)),
            reads: Breaker::default(),
            writes: Breaker::default(),
            queue: Budget::new(limits.queue),
            queued_files: Budget::new(limits.spool / 2),
            read_times: Histogram::default(),
            written_bytes: Counter::default(),
            failures: Counter::default(),
            evicted: Counter::default(),
            corrupt: 0.into(),
            fill: AtomicCell::new(f64::NAN),
            mean_nanos: UNKNOWN.into(),
            p95_nanos: UNKNOWN.into(),
            sampled: Mutex::default(),
            last_logged: Mutex::default(),
            hangs: false.into(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.profile.medium == Medium::Remote
    }

    pub fn is_up(&self) -> bool {
        self.reads.is_closed() && self.writes.is_closed()
    }

    pub fn takes(&self, size: u64) -> bool {
        !self.volume.read_only && size <= self.volume.max_object_size
    }

    pub fn failure(&self, mut cause: Error) -> Failure {
        if cause.kind() == ErrorKind::Unavailable && !self.is_up() && self.hangs.load(Relaxed) {
            cause = Error::new(ErrorKind::Unavailable, super::error::HUNG);
        }
        Failure { provider: self.volume.name.clone(), cause }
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

    /// Reads without waiting, where the provider vouches for its bytes.
    pub fn get_now(&self, key: &Key, want: Want) -> Option<Result<Option<Object>>> {
        let result = self.provider.get_now(key, want)?;
        if let Ok(Some(Object { head, body: Body::Stream(_) })) = &result {
            let range = want.resolve(head.size);
            if range.end - range.start <= COLLECT_BYTES {
                return None;
            }
        }
        Some(result.inspect_err(|error| self.log_failure(error)))
    }

    /// Reads, and checks the body unless the provider has a directory and does that itself.
    pub async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let unchecked = self.provider.presence(key).is_none();
        let read = async {
            let found = match want {
                Want::Range(_) if unchecked => {
                    Box::pin(ranges::get(&*self.provider, key, want, self.timeout)).await?
                }
                _ => self.read(key, want, unchecked).await?,
            };
            let Some((Object { head, mut body }, length)) = found else { return Ok(None) };
            if length <= COLLECT_BYTES {
                body = Body::Bytes(body.into_bytes().await?);
            }
            Ok(Some(Object { head, body }))
        };
        let result = self.call(&self.reads, 0, read).await;
        if unchecked && result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt) {
            self.corrupt.fetch_add(1, Relaxed);
        }
        result
    }

    /// The object, and the length of its part.
    async fn read(&self, key: &Key, want: Want, unchecked: bool) -> Result<Option<(Object, u64)>> {
        let Some(Object { head, body }) = self.provider.get(key, want).await? else {
            return Ok(None);
        };
        let range = want.resolve(head.size);
        let length = range.end - range.start;
        let checksum = head.checksum.filter(|_| unchecked && length == head.size);
        let body = verify::body(body, length, checksum, self.timeout)?;
        Ok(Some((Object { head, body }, length)))
    }

    pub fn put_now(&self, key: &Key, head: &Head, payload: &Payload) -> Option<Result<()>> {
        let Payload::Bytes(bytes) = payload else { return None };
        let result = self.provider.put_now(key, head, bytes)?;
        Some(
            result.map(|()| self.written_bytes.add(head.size)).inspect_err(|e| self.log_failure(e)),
        )
    }

    pub async fn put(
        &self,
        key: &Key,
        head: &Head,
        body: &Payload,
        sync: Durability,
    ) -> Result<()> {
        let summed = match self.provider.presence(key) {
            None => Some(Box::pin(ranges::with_block_sums(head, body)).await?),
            Some(_) => None,
        };
        let head = summed.as_ref().unwrap_or(head);
        self.call(&self.writes, head.size, self.provider.put(key, head, body, sync)).await?;
        self.written_bytes.add(head.size);
        Ok(())
    }

    /// Runs one call that moves about `bytes`, unless `breaker` is open.
    pub async fn call<T>(
        &self,
        breaker: &Breaker,
        bytes: u64,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !breaker.is_closed() {
            return Err(down());
        }
        let timeout = self.write_timeout.filter(|_| std::ptr::eq(breaker, &self.writes));
        let deadline = timeout
            .unwrap_or(self.timeout)
            .saturating_add(Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND));
        let limited = async {
            let _permit = self.calls.acquire().await;
            call.await
        };
        let result = within(deadline, limited).await;
        match &result {
            Ok(_) => breaker.close(),
            Err(error) => {
                if matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Unavailable) {
                    breaker.count_failure();
                }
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
                    tracing::info!(tier = self.volume.name, "the store answers again");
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

    pub fn log_failure(&self, error: &Error) {
        self.failures.add(1);
        self.hangs.store(error.kind() == ErrorKind::Timeout, Relaxed);
        let mut last = self.last_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(tier = self.volume.name, cause = error.to_string(), "a call failed");
        }
    }

    /// Refreshes the fill and recent latency that oracles see.
    pub fn sample(&self) {
        if let (Some(bytes), Some(capacity)) = (self.provider.usage().bytes, self.profile.capacity)
        {
            self.fill.store(bytes as f64 / capacity as f64);
        }
        let (mut sampled, all) = (self.sampled.lock(), self.read_times.get());
        let recent = all.since(*sampled);
        let nanos = |time: Option<Duration>| time.map_or(UNKNOWN, |time| time.as_nanos() as u64);
        if recent.count() > 0 {
            self.mean_nanos.store(nanos(recent.mean()), Relaxed);
            self.p95_nanos.store(nanos(recent.quantile(0.95)), Relaxed);
        }
        if recent.count() >= 100 {
            *sampled = all;
        }
    }

    pub fn latency(&self) -> Option<Duration> {
        load_duration(&self.mean_nanos)
    }

    pub fn p95(&self) -> Option<Duration> {
        load_duration(&self.p95_nanos)
    }
}

fn load_duration(nanos: &AtomicU64) -> Option<Duration> {
    Some(nanos.load(Relaxed)).filter(|&nanos| nanos != UNKNOWN).map(Duration::from_nanos)
}

/// The error of a call that was not made.
pub(super) fn down() -> Error {
    Error::new(ErrorKind::Unavailable, "it is down, and is left alone until it answers a probe")
}

pub(super) async fn within<T>(limit: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::new(ErrorKind::Timeout, format_args!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}
