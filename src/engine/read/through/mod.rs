//! Reading through the tiers to an origin.
//!
//! Under an object's key the tiers hold an [`Entry`]: the whole object, or the manifest of its
//! blocks. A read finds that first, and [`fetch`] gets it if it is missing or stale. Then [`reader`]
//! streams the blocks, and [`blocks`] loads those that are not at hand.
//! docs/internals/read-through.md has the reasoning.

mod block_file;
mod blocks;
mod explain;
mod fetch;
mod reader;
mod store;
mod sweep;

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, Clock, Head, Key, Labels, Object, Timestamp, Want};

use super::fill::{Fill, cut};
use super::walk::{Found, Walk};
use super::{Search, hit};
use crate::engine::fence::ReadGuard;
use crate::engine::{Core, Engine, Error, Failure, Get, Hit, Lookup, Source, Unreachable};
use crate::origin::{self, Answer, Entry, Fault, FaultKind, Kind, Mode, Origin};
use blocks::{BlockObject, PendingBlock};
use fetch::{Joined, Outcome};

/// How often a read starts again because the object changed, before it goes past the cache.
const ATTEMPTS: usize = 5;

/// What is in flight to the origins.
#[derive(Default)]
pub(super) struct State {
    fetches: fetch::Fetches,
    blocks: blocks::Blocks,
    sequences: reader::Sequences,
    readers: sweep::Readers,
}

/// One read of a key that has an origin.
#[derive(Clone)]
pub(super) struct Read {
    engine: Engine,
    core: Arc<Core>,
    origin: Arc<Origin>,
    key: Key,
    get: Get,
    mode: Mode,
}

/// What the tiers' answer means for a read.
#[derive(Clone, Copy)]
enum Standing {
    /// A client stored the object, or it is in another program's store.
    Stored,
    Fresh(Entry),
    /// The origin has to be asked, and may confirm it.
    Stale(Entry),
    /// There is an entry, but of no use to this read.
    Useless,
    /// It was fetched while a tier was failing, and that tier may have an object that it hides.
    Provisional,
    Absent,
}

/// A read's reply, or `None` if it has to start again.
type Attempt = Result<Option<Lookup>, Error>;

impl Standing {
    fn of(core: &Core, search: &Search, origin: &Origin) -> Self {
        let Some(head) = search.head() else { return Self::Absent };
        if !origin::is_entry(head) {
            return Self::Stored;
        } else if head.volatile
            && core.volumes.iter().all(|it| it.info.read_only || it.reads.is_closed())
        {
            return Self::Provisional;
        }
        let Some(entry) = Entry::of(head).filter(|entry| origin.is_source_of(entry)) else {
            return Self::Useless;
        };
        let want = search.walk.get.want;
        let lacks_headers =
            origin.is_transparent && entry.is_from_range && !matches!(want, Want::Range(_));
        match entry.kind {
            Kind::Headers(_) if want != Want::Head => Self::Useless,
            _ if entry.is_fresh(search.walk.now) && !lacks_headers => Self::Fresh(entry),
            Kind::Missing => Self::Useless,
            _ => Self::Stale(entry),
        }
    }
}

impl Core {
    /// Whether the read has more to do than serve what the tiers had, or miss.
    #[inline]
    pub(super) fn needs_origin(&self, key: &Key, search: &Search) -> bool {
        self.policy.origin_for(key).is_some_and(|origin| {
            let standing = Standing::of(self, search, origin);
            !matches!(standing, Standing::Stored | Standing::Fresh(Entry { kind: Kind::Whole, .. }))
        })
    }

    /// The hit that a client gets for `found`, whose head is that of `entry`.
    pub(super) fn entry_hit(&self, entry: &Entry, mut found: Found, now: Timestamp) -> Hit {
        entry.present(&mut found.object.head);
        found.object.body = match found.object.body {
            Body::Bytes(bytes) => {
                self.counters.origin.served_bytes.add(bytes.len() as u64);
                Body::Bytes(bytes)
            }
            Body::Stream(chunks) => {
                let counters = Arc::clone(&self.counters);
                let count =
                    move |chunk: &Bytes| counters.origin.served_bytes.add(chunk.len() as u64);
                Body::Stream(chunks.inspect_ok(count).boxed())
            }
        };
        hit(found, now)
    }
}

impl Engine {
    /// Reads `key` from its origin, if it has one, and neither looks in the tiers nor stores.
    pub(crate) async fn read_origin(&self, key: &Key, want: Want) -> Option<Result<Lookup, Error>> {
        let core = self.core();
        let get = Get { want, ..Get::default() };
        let read = Read::new(self, &core, core.policy.origin_for(key)?, key, get);
        core.counters.misses.add(1);
        Some(read.pass_through().await)
    }

    /// A read that waits for the key's origin, even if clients do not.
    pub(in crate::engine) async fn get_waiting_for_origin(
        &self,
        key: &Key,
        get: Get,
    ) -> Result<Lookup, Error> {
        let core = self.core();
        let Some(origin) = core.policy.origin_for(key) else { return self.get(key, get).await };
        Box::pin(Read { mode: Mode::Wait, ..Read::new(self, &core, origin, key, get) }.run(None))
            .await
    }

    /// The origin that serves `key`, if any does.
    pub(crate) fn origin_for(&self, key: &[u8]) -> Option<Arc<Origin>> {
        origin::find(&self.0.core.load().policy.origins, key).cloned()
    }
}

impl Read {
    pub fn new(
        engine: &Engine,
        core: &Arc<Core>,
        origin: &Arc<Origin>,
        key: &Key,
        get: Get,
    ) -> Self {
        let core = Arc::clone(core);
        Self {
            engine: engine.clone(),
            core,
            origin: Arc::clone(origin),
            key: key.clone(),
            get,
            mode: origin.mode,
        }
    }

    /// `unlocked` is what the tiers had, if they could say so at once.
    pub async fn run(self, unlocked: Option<Search>) -> Result<Lookup, Error> {
        if let Some(search) = unlocked
            && let Standing::Fresh(entry) = Standing::of(&self.core, &search, &self.origin)
            && let Some(lookup) = self.serve(entry, search).await?
        {
            return Ok(lookup);
        }
        for _ in 0..ATTEMPTS {
            if let Some(lookup) = Box::pin(self.attempt()).await? {
                return Ok(lookup);
            }
        }
        self.pass_through().await
    }

    async fn attempt(&self) -> Attempt {
        let core = &self.core;
        let guard = core.fence.enter(&self.key).read_guard().await;
        // Behind the fence, so that a write which is recorded after this voids the fetch.
        if self.origin.is_transparent && core.pending_writes.contains(&self.key, core.clock.now()) {
            core.counters.misses.add(1);
            return self.pass_through().await.map(Some);
        }
        let search = core.search_fenced(guard.clone(), self.get).await?;
        let standing = Standing::of(&self.core, &search, &self.origin);
        let stale = match standing {
            Standing::Stored => return core.conclude(&self.key, search).map(Some),
            Standing::Fresh(entry) => return self.serve(entry, search).await,
            Standing::Stale(entry) => Some(entry),
            Standing::Provisional => {
                self.withdraw(&guard, search.head().cloned()).await;
                return Ok(None);
            }
            Standing::Useless | Standing::Absent => None,
        };
        if self.is_in_doubt(&search) {
            if core.policy.unreachable == Unreachable::Error && !search.walk.failures.is_empty() {
                return core.miss(&self.key, search.walk).map(Some);
            } else if core.volumes.in_memory().is_empty() && self.origin.mode == Mode::Wait {
                core.count_miss(&self.key, &search.walk);
                return self.pass_through().await.map(Some);
            }
        }
        let now = search.walk.now;
        if !self.may_fetch(&guard).await {
            return core.miss(&self.key, search.walk).map(Some);
        }
        if let Some(entry) = stale
            && !entry.is_fresh(now)
            && now < entry.freshness.while_revalidating_until
        {
            self.revalidate_behind(&guard, &search);
            core.counters.origin.stale.add(1);
            return self.serve(entry, search).await;
        }
        if self.mode == Mode::Background {
            self.fill_behind(guard, &search);
            return core.miss(&self.key, search.walk).map(Some);
        }
        self.wait_for_origin(guard, search, stale).await
    }

    /// Whether a tier that did not answer may hold an object that a client stored. The origin's is
    /// then kept as volatile, so that it overwrites nothing, and only until every tier is up.
    fn is_in_doubt(&self, search: &Search) -> bool {
        let has_failed = !search.walk.failed.intersection(self.core.volumes.writable()).is_empty();
        search.head().map_or(has_failed, |head| head.volatile)
    }

    /// Removes a provisional entry, unless the key has changed since `guard`.
    async fn withdraw(&self, guard: &ReadGuard, head: Option<Head>) {
        let lock = guard.state.lock().await;
        if let Some(head) = head.filter(|_| guard.state.generation() == guard.generation) {
            self.engine.remove_entry(&lock, self.core.clock.next_version(), true).await;
            if let Some(manifest) = sweep::manifest_in(&head) {
                sweep::sweep(&self.core, &self.key, manifest);
            }
        }
    }

    /// A read that is kept to some volumes must not put the origin's copy over what the others
    /// hold. A HEAD of that kind only asks what is there.
    async fn may_fetch(&self, guard: &ReadGuard) -> bool {
        match self.get {
            Get { scope, .. } if scope == IdSet::ALL => true,
            Get { want: Want::Head, .. } => false,
            _ => {
                let lock = guard.state.lock().await;
                let stored = self.core.stored_head(&lock, IdSet::EMPTY).await;
                let is_bodiless = |entry: Entry| matches!(entry.kind, Kind::Headers(_));
                stored
                    .is_ok_and(|head| head.is_none_or(|it| Entry::of(&it).is_some_and(is_bodiless)))
            }
        }
    }

    async fn wait_for_origin(
        &self,
        guard: ReadGuard,
        search: Search,
        stale: Option<Entry>,
    ) -> Attempt {
        let core = &self.core;
        let Some(fetch) = self.join_fetch(&guard, &search) else {
            return Ok(None);
        };
        // The oracle must hear of the miss before it hears that the object is stored.
        if stale.is_none() {
            core.count_miss(&self.key, &search.walk);
        }
        let joined = fetch.start(guard).await;
        if let Some(entry) = stale {
            match &joined {
                Joined::Shared(Outcome::Confirmed(version, head)) => {
                    let mut search = search;
                    let ours = search.found.as_mut().map(|found| &mut found.object.head);
                    let ours = ours.filter(|ours| ours.version == *version);
                    let Some((ours, entry)) = ours.zip(Entry::of(head)) else { return Ok(None) };
                    *ours = head.clone();
                    return self.serve(entry, search).await;
                }
                Joined::Shared(Outcome::Failed(fault)) if self.may_stand_in(&entry, fault) => {
                    core.counters.origin.stale.add(1);
                    return self.serve(entry, search).await;
                }
                _ => core.count_miss(&self.key, &search.walk),
            }
        }
        self.take(joined, search.walk).await
    }

    fn may_stand_in(&self, entry: &Entry, fault: &Fault) -> bool {
        let now = self.core.clock.now();
        entry.is_fresh(now)
            || fault.kind == FaultKind::Outage && now < entry.freshness.on_error_until
    }

    /// This read's share of what the origin said.
    async fn take(&self, joined: Joined, walk: Walk) -> Attempt {
        let outcome = match joined {
            Joined::Own(hit) => return Ok(Some(Lookup::Hit(hit))),
            Joined::Shared(outcome) => outcome,
        };
        match outcome {
            Outcome::Missing => self.core.absent(walk).map(Some),
            Outcome::Failed(fault) => Err(self.error(fault)),
            Outcome::Unshared => self.pass_through().await.map(Some),
            Outcome::Confirmed(..) => Ok(None),
            Outcome::Headers(head, size) => Ok(self.bodiless(head, size).map(Lookup::Hit)),
            Outcome::Filling(head, fill) => self.follow(head, &fill).await,
            Outcome::Blocks(head, first) => self.serve_blocks(head, Source::Origin, first).await,
        }
    }

    /// Serves an entry from the tiers.
    async fn serve(&self, entry: Entry, search: Search) -> Attempt {
        let core = &self.core;
        let Search { walk, found, copied_to } = search;
        let Some(found) = found else { return Ok(None) };
        let has_blocks = matches!(entry.kind, Kind::Blocks(_)) && self.get.want != Want::Head;
        if has_blocks {
            // Each block counts as a read. The oracle alone hears of the manifest, to keep it.
            if let Source::Volume(volume) = found.source
                && !core.volumes[volume].is_retired()
            {
                let others = core.volumes.iter().filter(|it| it.id != volume);
                others.for_each(|other| other.provider.touch(&self.key));
                let head = &found.object.head;
                let request =
                    core.volumes.request_for(Op::Read, &self.key, head, self.get.scope, walk.now);
                core.policy.oracle.observe(&request, Event::Hit { volume, copied_to });
            }
            return self.serve_blocks(found.object.head, found.source, Vec::new()).await;
        }
        core.count_hit(&self.key, &walk, &found, copied_to);
        Ok(Some(match entry.kind {
            Kind::Missing => Lookup::Miss(Vec::new()),
            _ => Lookup::Hit(core.entry_hit(&entry, found, walk.now)),
        }))
    }

    /// `first` has the blocks that came with the manifest.
    async fn serve_blocks(&self, head: Head, source: Source, first: Vec<PendingBlock>) -> Attempt {
        let Some(object) = BlockObject::new(self, &head) else { return Ok(None) };
        let entry = object.entry;
        let range = self.get.want.resolve(object.manifest.size);
        let (source, body, parts) = match range.is_empty() {
            true => (source, Body::Bytes(Bytes::new()), None),
            false => match reader::open(object, range, first).await {
                Ok(opened) => opened,
                Err(fault) if fault.kind == FaultKind::Changed => return Ok(None),
                Err(fault) => return Err(self.error(fault)),
            },
        };
        let found = Found { source, object: Object { head, body } };
        let hit = self.core.entry_hit(&entry, found, self.core.clock.now());
        Ok(Some(Lookup::Hit(self.core.with_origin_parts(hit, parts))))
    }

    /// Reads along with a whole object that is on its way from the origin.
    async fn follow(&self, mut head: Head, fill: &Fill) -> Attempt {
        if self.get.want == Want::Whole {
            let chunks = fill.read(0..fill.size.unwrap_or(u64::MAX));
            let hit = chunks.map(|chunks| self.origin_hit(head, Body::Stream(chunks), fill.size));
            return Ok(hit.map(Lookup::Hit));
        }
        let size = fill.final_size().await.map_err(origin_error)?;
        let Some(size) = size else {
            return self.bodiless(head, None).map(Lookup::Hit).map(Some).ok_or(self.unplaceable());
        };
        head.size = size;
        let chunks = fill.read(self.get.want.resolve(size));
        Ok(chunks
            .map(|chunks| Lookup::Hit(self.origin_hit(head, Body::Stream(chunks), Some(size)))))
    }

    /// The hit for a read that needs none of the object's bytes, if this is one.
    fn bodiless(&self, head: Head, size: Option<u64>) -> Option<Hit> {
        let needs_none = self.get.want.resolve(size.unwrap_or(u64::MAX)).is_empty();
        needs_none.then(|| self.origin_hit(head, Body::Bytes(Bytes::new()), size))
    }

    /// The hit for an entry's `head` that is fresh from the origin.
    fn origin_hit(&self, head: Head, body: Body, size: Option<u64>) -> Hit {
        let now = self.core.clock.now();
        let entry = Entry::of(&head);
        let found = Found { source: Source::Origin, object: Object { head, body } };
        let mut hit = match entry {
            Some(entry) => self.core.entry_hit(&entry, found, now),
            None => hit(found, now),
        };
        hit.head.size = size.unwrap_or(0);
        Hit { size_known: size.is_some(), ..hit }
    }

    /// Asks the origin for just what the client wants, and stores nothing.
    async fn pass_through(&self) -> Result<Lookup, Error> {
        let read = self.clone();
        let asked = self.core.tasks.spawn(async move {
            let want = if is_empty(read.get.want) { Want::Head } else { read.get.want };
            read.ask(want, None).await
        });
        let answer = asked.await?.map_err(|fault| self.error(fault))?;
        self.relay(answer)
    }

    /// The reply that `answer` gives this read alone.
    fn relay(&self, answer: Answer) -> Result<Lookup, Error> {
        let head = |mut description: origin::Description| {
            description.entry.freshness = Default::default();
            store::head(&description, Kind::Whole, self.core.clock.next_version(), 0)
        };
        let hit = match answer {
            Answer::Missing(_) => return Ok(Lookup::Miss(Vec::new())),
            Answer::Headers(description, size) => self.bodiless(head(description), size),
            Answer::Unchanged(_) => None,
            Answer::Content(content) => {
                let range = match (content.size, self.get.want) {
                    (Some(size), want) => want.resolve(size),
                    (None, Want::Head) => 0..0,
                    (None, Want::Whole) => 0..u64::MAX,
                    (None, Want::Range(_)) => return Err(self.unplaceable()),
                };
                let offset = content.range.map_or(0, |sent| sent.start);
                let body = Body::Stream(cut(content.chunks.into_client_stream(), offset, range));
                Some(self.origin_hit(head(content.description), body, content.size))
            }
        };
        let misfit =
            || Fault::new(FaultKind::Final, self.origin.name(), "the object keeps changing");
        hit.map(Lookup::Hit).ok_or_else(|| self.error(misfit()))
    }

    /// Asks the origin, and counts and logs how that ended. A body is counted when it has come.
    async fn ask(&self, want: Want, known: Option<origin::Known<'_>>) -> Result<Answer, Fault> {
        let core = &self.core;
        let counters = &core.counters.origin;
        let now = core.clock.now();
        let default_ttl = core.policy.default_ttl;
        let answer =
            self.origin.ask(&self.key, want, known, now, default_ttl, &counters.traffic).await;
        match &answer {
            Ok(Answer::Missing(_)) => counters.missing.add(1),
            Ok(Answer::Unchanged(_)) => counters.unchanged.add(1),
            Ok(Answer::Headers(..) | Answer::Content(_)) => counters.found.add(1),
            Err(fault) => self.count_failure(&fault.cause),
        }
        answer
    }

    /// A range cannot be placed in a body of unknown length that the spool cannot hold.
    fn unplaceable(&self) -> Error {
        Error::TooLarge { limit: self.core.policy.max_object_size }
    }

    fn count_failure(&self, cause: &terrace_tiers::Error) {
        self.core.counters.origin.failed.add(1);
        tracing::warn!(key = self.logged_key(), cause = cause.to_string(), "the origin failed");
    }

    /// A query may hold a token.
    fn logged_key(&self) -> String {
        origin::without_query(self.key.as_bytes()).escape_ascii().to_string()
    }

    fn error(&self, fault: Fault) -> Error {
        match fault {
            Fault { refusal: Some(refusal), .. } => Error::Refused(refusal),
            Fault { kind: FaultKind::HeadersTooLarge, .. } if self.origin.is_transparent => {
                Error::TooLarge { limit: Labels::MAX_BYTES as u64 }
            }
            Fault { cause, .. } => origin_error(cause),
        }
    }
}

fn origin_error(cause: terrace_tiers::Error) -> Error {
    Error::Origin(Failure { provider: origin::NAME.into(), cause })
}

/// Whether `want` is no byte of any object.
fn is_empty(want: Want) -> bool {
    want.resolve(u64::MAX).is_empty()
}
