//! Loading the blocks of an object that no local tier has: from the other tiers, or the origin.
//!
//! A generation's blocks never change, so any reader may share any load, and a block that lands
//! after its manifest has gone is only wasted space.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Shared, join_all};
use parking_lot::Mutex;
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, ByteRange, Clock, Head, Key, Payload, Timestamp, Want};

use super::Read;
use super::sweep::{manifest_in, sweep};
use crate::config::machine;
use crate::engine::budget::{Budget, Lease};
use crate::engine::placement::request;
use crate::engine::read::Search;
use crate::engine::{Get, Source};
use crate::origin::{Chunks, Entry, Fault, FaultKind, Known, Manifest, Pinned, block};

/// The most that one request brings when it has all that a read lacks, or may have.
pub(super) const FIRST_RUN_BYTES: u64 = 8 << 20;
/// What each request of a longer read brings. Short runs let a small window fill many connections.
pub(super) const RUN_BYTES: u64 = 2 << 20;
/// The memory for blocks that are loading or waiting for their readers. A read may always have one.
const MEMORY_BYTES: u64 = 128 << 20;
/// How long a block outlives the entry that it came under, since a 304 renews only the entry.
const KEPT_LONGER: Duration = Duration::from_secs(30 * 24 * 3600);
/// How long a block waits for a local tier to catch up, before its copy is dropped.
const ROOM_TIMEOUT: Duration = Duration::from_secs(2);

/// The blocks that are loading, by key.
pub(super) struct Blocks {
    loading: Mutex<HashMap<Key, PendingBlock>>,
    memory: Arc<Budget>,
}

impl Default for Blocks {
    fn default() -> Self {
        Self { loading: Mutex::default(), memory: Budget::new(machine::memory().fit(MEMORY_BYTES)) }
    }
}

#[derive(Clone)]
pub(super) struct PendingBlock {
    pub index: u64,
    result: Shared<oneshot::Receiver<Result<(Source, Bytes), Fault>>>,
    _memory: Arc<Lease>,
}

/// The duty to load one block.
struct Claim {
    object: Arc<BlockObject>,
    index: u64,
    key: Key,
    result: Option<oneshot::Sender<Result<(Source, Bytes), Fault>>>,
    /// Whether the block's memory is within the budget.
    is_budgeted: bool,
    _memory: Arc<Lease>,
}

/// One generation of an object that is cached in blocks.
pub(super) struct BlockObject {
    pub read: Read,
    pub entry: Entry,
    pub manifest: Manifest,
    pinned: Pinned,
    expires_at: Option<Timestamp>,
}

impl PendingBlock {
    pub fn is_ready(&self) -> bool {
        self.result.clone().now_or_never().is_some()
    }

    pub async fn wait(&self) -> Result<(Source, Bytes), Fault> {
        let abandoned = |_| Fault::new(FaultKind::Final, "a block", "its load was abandoned");
        self.result.clone().await.map_err(abandoned)?
    }
}

impl Claim {
    fn length(&self) -> usize {
        let bytes = self.object.manifest.bytes_of(&(self.index..self.index + 1));
        (bytes.end - bytes.start) as usize
    }

    fn resolve(&mut self, result: Result<(Source, Bytes), Fault>) {
        if let Some(readers) = self.result.take() {
            let _ = readers.send(result);
        }
    }

    /// Hands a block from the origin to its readers, and then to the tiers.
    fn complete(mut self, bytes: Bytes) {
        self.resolve(Ok((Source::Origin, bytes.clone())));
        let core = Arc::clone(&self.object.read.core);
        let is_behind = core.volumes.iter().any(|it| !it.is_remote() && !it.queue.has_room());
        if !(is_behind && self.is_budgeted) {
            return self.store(bytes);
        }
        // The block keeps its memory meanwhile, which slows the read-ahead to the disk's pace.
        core.tasks.clone().spawn(async move {
            let _ = tokio::time::timeout(ROOM_TIMEOUT, core.copies.local_room(IdSet::ALL)).await;
            self.store(bytes);
        });
    }

    fn store(self, bytes: Bytes) {
        let Read { core, get, .. } = &self.object.read;
        let mut head = Head::new(core.clock.next_version(), bytes.len() as u64, None);
        head.expires_at = self.object.expires_at;
        let guard = core.fence.enter(&self.key).read_guard_now();
        core.store_fetched(&guard, head, Payload::Bytes(bytes), get.scope);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.object.blocks().loading.lock().remove(&self.key);
    }
}

impl BlockObject {
    /// The object whose manifest is in `head`, if one is.
    pub fn new(read: &Read, head: &Head) -> Option<Arc<Self>> {
        let entry = Entry::of(head)?;
        let manifest = manifest_in(head).filter(|_| block::fit(&read.key))?;
        let traffic = Arc::clone(&read.core.counters.origin.traffic);
        let pinned = Pinned::new(&read.origin, &read.key, Known::new(head, &entry), traffic);
        let expires_at = head.expires_at.map(|end| end.after(KEPT_LONGER));
        Some(Arc::new(Self { read: read.clone(), entry, manifest, pinned, expires_at }))
    }

    fn blocks(&self) -> &Blocks {
        &self.read.core.reads.through.blocks
    }

    pub fn key(&self, index: u64) -> Key {
        block::key(&self.read.key, self.manifest.generation, index).expect("its blocks' keys fit")
    }

    /// How many blocks make up `bytes`, or one if that is more.
    pub fn blocks_in(&self, bytes: u64) -> u64 {
        (bytes / self.manifest.block_size).max(1)
    }

    pub fn is_local(&self, key: &Key) -> bool {
        let Read { core, get, .. } = &self.read;
        let mut usable =
            core.volumes.iter().filter(|it| get.scope.contains(it.id) && !it.is_remote());
        usable.any(|volume| volume.presence(key) == Some(true))
    }

    /// The bytes `part` of a block, counted from its start, if a tier has it.
    ///
    /// `read_bytes` is the length of the whole read. One that is longer than a memory tier would only
    /// push its own blocks out again, so it copies none there.
    pub async fn find(
        &self,
        index: u64,
        key: &Key,
        part: Range<u64>,
        read_bytes: u64,
    ) -> Option<(Source, Body)> {
        let volumes = &self.read.core.volumes;
        let capacity = |id: usize| volumes[id].info.capacity.unwrap_or(u64::MAX);
        let of_tier =
            |id| volumes.siblings(id).iter().map(capacity).fold(capacity(id), u64::saturating_add);
        let too_small = volumes.select(|it| {
            it.is_own_memory && of_tier(it.id) < read_bytes && it.presence(key) == Some(false)
        });
        let scope = self.read.get.scope.filter(|id| !too_small.contains(id));
        let search = self.search(index, key, part, scope).await?;
        let found = search.found?;
        self.read.core.count_hit(key, &search.walk, &found, search.copied_to);
        Some((found.source, found.object.body))
    }

    async fn search(
        &self,
        index: u64,
        key: &Key,
        part: Range<u64>,
        scope: IdSet,
    ) -> Option<Search> {
        let bytes = self.manifest.bytes_of(&(index..index + 1));
        let length = bytes.end - bytes.start;
        let range = Want::Range(ByteRange::Span { start: part.start, end: part.end });
        let want = if part.start == 0 && part.end >= length { Want::Whole } else { range };
        let mut search = self.read.core.search(key, Get { want, scope }).await.ok()?;
        search.found.take_if(|found| found.object.head.size != length);
        Some(search)
    }

    /// Starts loading `indexes`, as far as no one else is and memory allows. With `is_needed`, the
    /// result has the first of them in any case.
    pub fn load(self: &Arc<Self>, indexes: Range<u64>, is_needed: bool) -> Vec<PendingBlock> {
        let (claims, pending) = self.claim(indexes, is_needed);
        if !claims.is_empty() {
            self.read.core.tasks.spawn(Arc::clone(self).load_claimed(claims));
        }
        pending
    }

    /// Takes the first run of whole blocks out of a reply that has the bytes `sent`.
    pub fn take_reply(self: &Arc<Self>, sent: Range<u64>, chunks: Chunks) -> Vec<PendingBlock> {
        let manifest = self.manifest;
        let first = sent.start.div_ceil(manifest.block_size);
        let is_to_the_end = sent.end == manifest.size;
        let end = if is_to_the_end { manifest.count() } else { sent.end / manifest.block_size };
        // A suffix may take in one block more than it is long.
        let most = self.blocks_in(FIRST_RUN_BYTES) + 1;
        let (claims, pending) = self.claim(first..end.min(first + most), true);
        let Read { core, get, .. } = &self.read;
        for claim in &claims {
            let request = request(Op::Read, &claim.key, get.scope, core.clock.now());
            core.policy.observe(&request, Event::Miss);
        }
        let object = Arc::clone(self);
        core.tasks
            .spawn(async move { object.fetch(claims.into(), Some((sent.start, chunks))).await });
        pending
    }

    fn claim(
        self: &Arc<Self>,
        indexes: Range<u64>,
        is_needed: bool,
    ) -> (Vec<Claim>, Vec<PendingBlock>) {
        let blocks = self.blocks();
        let mut claims = Vec::new();
        let mut pending = Vec::new();
        let mut loading = blocks.loading.lock();
        for index in indexes {
            let key = self.key(index);
            // The result is of others' loads or of new ones, so that a new run is not cut short.
            match loading.get(&key) {
                Some(other) if claims.is_empty() => {
                    pending.push(other.clone());
                    continue;
                }
                None if claims.len() == pending.len() => {}
                _ => break,
            }
            let budgeted = blocks.memory.try_take(self.manifest.block_size);
            let is_budgeted = budgeted.is_some();
            let forced = || (is_needed && pending.is_empty()).then(|| blocks.memory.take(0));
            let Some(memory) = budgeted.or_else(forced).map(Arc::new) else { break };
            let (result, receiver) = oneshot::channel();
            let block =
                PendingBlock { index, result: receiver.shared(), _memory: Arc::clone(&memory) };
            loading.insert(key.clone(), block.clone());
            pending.push(block);
            let object = Arc::clone(self);
            claims.push(Claim {
                object,
                index,
                key,
                result: Some(result),
                is_budgeted,
                _memory: memory,
            });
        }
        drop(loading);
        (claims, pending)
    }

    /// Looks in the tiers, and then fetches each run of adjacent missing blocks in one request.
    async fn load_claimed(self: Arc<Self>, claims: Vec<Claim>) {
        let missing = join_all(claims.into_iter().map(|claim| self.load_from_tiers(claim))).await;
        let mut runs: Vec<VecDeque<Claim>> = Vec::new();
        for claim in missing.into_iter().flatten() {
            match runs.last_mut() {
                Some(run) if run.back().is_some_and(|last| last.index + 1 == claim.index) => {
                    run.push_back(claim);
                }
                _ => runs.push([claim].into()),
            }
        }
        join_all(runs.into_iter().map(|run| self.fetch(run, None))).await;
    }

    /// Gives the claim back if no tier has the block.
    async fn load_from_tiers(&self, mut claim: Claim) -> Option<Claim> {
        let core = &self.read.core;
        let Some(Search { walk, found, copied_to }) =
            self.search(claim.index, &claim.key, 0..u64::MAX, self.read.get.scope).await
        else {
            return Some(claim);
        };
        if let Some(mut found) = found {
            let body = std::mem::replace(&mut found.object.body, Body::Bytes(Bytes::new()));
            if let Ok(bytes) = body.into_bytes().await {
                core.count_hit(&claim.key, &walk, &found, copied_to);
                claim.resolve(Ok((found.source, bytes)));
                return None;
            }
        }
        core.count_miss(&claim.key, &walk);
        Some(claim)
    }

    /// Fetches adjacent blocks. `reply` has begun to bring them, from an offset at or before theirs.
    async fn fetch(&self, mut run: VecDeque<Claim>, reply: Option<(u64, Chunks)>) {
        let Some((first, last)) = run.front().zip(run.back()) else { return };
        let bytes = self.manifest.bytes_of(&(first.index..last.index + 1));
        let is_counted = reply.is_some();
        let Err(fault) = self.receive(&mut run, bytes, reply).await else {
            return self.read.core.counters.origin.found.add((!is_counted).into());
        };
        self.read.count_failure(&fault.cause);
        if fault.kind == FaultKind::Changed {
            // Before any reader hears of it, so that its next read gets the new version.
            self.discard().await;
        }
        for mut claim in run {
            // The claim goes first, so that a reader that tries again does not join it.
            let readers = claim.result.take();
            drop(claim);
            if let Some(readers) = readers {
                let _ = readers.send(Err(fault.clone()));
            }
        }
    }

    async fn receive(
        &self,
        run: &mut VecDeque<Claim>,
        bytes: Range<u64>,
        reply: Option<(u64, Chunks)>,
    ) -> Result<(), Fault> {
        let (start, chunks) = reply.map_or((bytes.start, None), |(at, chunks)| (at, Some(chunks)));
        let mut reader = self.pinned.read(start..bytes.end, chunks);
        let mut unwanted = (bytes.start - start) as usize;
        let mut block = Vec::new();
        while let Some(chunk) = reader.next().await? {
            let mut rest = &chunk[unwanted.min(chunk.len())..];
            unwanted = unwanted.saturating_sub(chunk.len());
            while let Some(length) = run.front().map(Claim::length).filter(|_| !rest.is_empty()) {
                block.reserve_exact(length - block.len());
                let part;
                (part, rest) = rest.split_at(rest.len().min(length - block.len()));
                block.extend_from_slice(part);
                if let Some(claim) = run.pop_front_if(|_| block.len() == length) {
                    claim.complete(std::mem::take(&mut block).into());
                }
            }
        }
        Ok(())
    }

    /// Drops the manifest, unless the key has got something else since.
    async fn discard(&self) {
        let Read { engine, core, key, .. } = &self.read;
        let state = core.fence.enter(key);
        let lock = state.lock().await;
        let stored = core.stored_entry(&lock, IdSet::EMPTY).await;
        if let Some(head) =
            stored.ok().flatten().filter(|it| manifest_in(it) == Some(self.manifest))
        {
            engine.remove_entry(&lock, core.clock.next_version(), head.volatile).await;
            sweep(core, key, self.manifest);
        }
    }
}
