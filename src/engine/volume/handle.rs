//! One provider as the engine holds it, with its settings, queues and counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use terrace_oracle::Volume;
use terrace_tiers::{Head, Key, Medium, Profile, Provider, Timestamp, Version};
use tokio::sync::Semaphore;

use super::breaker::Breaker;
use super::call::LastFailure;
use super::load::Load;
use super::ranges;
use crate::engine::budget::Budget;
use crate::engine::copy::Backlog;
use crate::engine::fence::LockScope;
use crate::engine::journal::VolumeLog;
use crate::engine::purge::{Purges, VolumePurges};
use crate::engine::stats::VolumeCounters;
use crate::engine::{Limits, ProviderSpec};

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
    pub(super) write_timeout: Option<Duration>,
    max_ttl: Option<Duration>,
    default_ttl: Option<Duration>,
    max_calls: usize,
    pub(super) calls: Arc<Semaphore>,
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
    pub(super) last_failure: Arc<LastFailure>,
    /// Set when a reload removes it. It then misses changes, so nothing in it is believed.
    pub retired: Arc<AtomicBool>,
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

    /// Refreshes the fill and recent latency that oracles see.
    pub fn sample_load(&self) {
        let space = self.provider.usage().bytes.zip(self.profile.capacity);
        let fill = space.map(|(bytes, capacity)| bytes as f64 / capacity as f64);
        self.load.sample(fill, self.counters.read_times.get());
    }
}
