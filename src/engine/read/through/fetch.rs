//! Getting an object's entry from its origin, with single flight.
//!
//! The request that learns an object's size and validator also brings its first blocks, or all of
//! it if it is small, so no read costs a HEAD first.

use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use foldhash::HashMap;
use futures::TryStreamExt;
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::{Body, ByteRange, Clock, Head, Key, Version, Want};
use tokio::sync::{oneshot, watch};

use super::ask::is_empty;
use super::blocks::{BlockObject, FIRST_RUN_BYTES, PendingBlock, RUN_BYTES};
use super::store::{self, Writer};
use super::{Read, Standing};
use crate::engine::fence::{Generation, ReadGuard};
use crate::engine::read::Search;
use crate::engine::read::fill::{Fill, Filled};
use crate::engine::read::reread::release_spool;
use crate::engine::spool::Spooler;
use crate::engine::{Get, Hit, Lookup};
use crate::origin::{
    Answer, Content, Description, Entry, EntryKind, Fault, Known, Manifest, Origin,
};

/// The fetch that is under way for each key.
#[derive(Default)]
pub(super) struct Fetches(Mutex<HashMap<Key, Flight>>);

#[derive(Clone)]
struct Flight {
    /// Only a reader for whom the key has not changed since may join.
    generation: Arc<AtomicCell<Generation>>,
    /// A reload may give the key another origin while this one is asked.
    origin: Arc<Origin>,
    outcome: watch::Receiver<Option<Outcome>>,
}

/// What the origin said, for everyone who waited. Each head is that of an entry.
#[derive(Clone)]
pub(super) enum Outcome {
    Missing,
    Failed(Fault),
    /// The entry of that version still holds, now with this head.
    Confirmed(Version, Head),
    Headers(Head, Option<u64>),
    /// The whole object is arriving.
    Filling(Head, Fill),
    /// A manifest, and the blocks that are arriving with it.
    Blocks(Head, Vec<PendingBlock>),
    /// It is not being cached, so each reader asks the origin itself.
    Unshared,
}

pub(super) enum Joined {
    /// The reply for the reader that started the fetch.
    Own(Hit),
    Shared(Outcome),
}

/// A reader's place in a fetch. If it is the first, the fetch has yet to start.
pub(super) struct Fetch {
    outcome: watch::Receiver<Option<Outcome>>,
    first: Option<Box<Publisher>>,
}

/// The first reader's end of a fetch.
struct Publisher {
    read: Read,
    /// The head of the entry that the tiers have.
    old: Option<Head>,
    /// Whether the origin may confirm that.
    is_stale: bool,
    is_provisional: bool,
    generation: Arc<AtomicCell<Generation>>,
    outcome: watch::Sender<Option<Outcome>>,
    client: Option<oneshot::Sender<Hit>>,
}

/// The task that fetches for everyone.
struct FetchLeader {
    // Dropped first: while the fetch can be joined, the writer keeps its key's state alive.
    publisher: Box<Publisher>,
    writer: Writer,
}

impl Flight {
    /// A reader that comes after the origin has answered may have that answer only if it is fresh.
    fn admits(&self, read: &Read, guard: &ReadGuard) -> bool {
        let is_fresh =
            |head: &Head| Entry::of(head).is_some_and(|it| it.is_fresh(read.core.clock.now()));
        let outcome = self.outcome.borrow();
        let is_usable = match &*outcome {
            None => true,
            Some(Outcome::Filling(head, fill)) => fill.is_open() && is_fresh(head),
            Some(Outcome::Confirmed(_, head)) => is_fresh(head),
            Some(_) => false,
        };
        is_usable && self.origin.asks_as(&read.origin) && self.generation.load() == guard.generation
    }
}

impl Read {
    /// Joins the fetch under way, or prepares one. It gives `None` if the tiers may have got the
    /// entry since `guard` was taken, which was before `search`.
    pub(super) fn join_fetch(&self, guard: &ReadGuard, search: &Search) -> Option<Fetch> {
        let is_shared = self.get.scope == IdSet::ALL;
        let mut fetches = self.core.reads.through.fetches.0.lock();
        let running =
            fetches.get(&self.key).filter(|flight| is_shared && flight.admits(self, guard));
        if let Some(flight) = running {
            return Some(Fetch { outcome: flight.outcome.clone(), first: None });
        } else if guard.is_overtaken() {
            return None;
        }
        let (sender, outcome) = watch::channel(None);
        let generation = Arc::new(AtomicCell::new(guard.generation));
        if is_shared {
            let flight = Flight {
                generation: Arc::clone(&generation),
                origin: Arc::clone(&self.origin),
                outcome: outcome.clone(),
            };
            fetches.insert(self.key.clone(), flight);
        }
        let first = Publisher {
            read: self.clone(),
            old: search.head().cloned(),
            is_stale: matches!(Standing::of(&self.core, search, &self.origin), Standing::Stale(_)),
            is_provisional: self.is_provisional(search),
            generation,
            outcome: sender,
            client: None,
        };
        Some(Fetch { outcome, first: Some(Box::new(first)) })
    }

    /// Has the origin confirm or replace a stale entry, while the client is served from it.
    pub(super) fn revalidate_behind(&self, guard: &ReadGuard, search: &Search) {
        if let Some(place) = self.origin.admit_background()
            && let Some(Fetch { first: Some(first), .. }) = self.join_fetch(guard, search)
        {
            let guard = guard.clone();
            self.core.tasks.spawn(async move {
                FetchLeader::run(first, guard).await;
                drop(place);
            });
        }
    }

    /// Reads what the client was told is missing, so that the next one finds it.
    pub(super) fn fill_behind(&self, guard: ReadGuard, search: &Search) {
        let Some(place) = self.origin.admit_background() else {
            return self.core.counters.origin.failed.add(1);
        };
        let want = if self.get.want == Want::Head { Want::Whole } else { self.get.want };
        let read = Self { get: Get { want, ..self.get }, ..self.clone() };
        let fetch = read.join_fetch(&guard, search);
        let Some(fetch) = fetch.filter(|fetch| fetch.first.is_some()) else { return };
        self.core.tasks.spawn(async move {
            if let Joined::Shared(Outcome::Blocks(head, first)) = fetch.start(guard).await
                && let Some(object) = BlockObject::new(&read, &head)
                && let range = want.resolve(object.manifest.size)
                && (1..=read.core.policy.max_object_size).contains(&(range.end - range.start))
                && let Ok((_, Body::Stream(mut chunks), _)) =
                    super::reader::open(object, range, first).await
            {
                while let Ok(Some(_)) = chunks.try_next().await {}
            }
            drop(place);
        });
    }
}

impl Fetch {
    /// Starts the fetch if this reader is its first, and waits for the origin's answer.
    pub async fn start(mut self, guard: ReadGuard) -> Joined {
        if let Some(mut first) = self.first.take() {
            let (client, own) = oneshot::channel();
            first.client = Some(client);
            let tasks = first.read.core.tasks.clone();
            tasks.spawn(FetchLeader::run(first, guard));
            if let Ok(hit) = own.await {
                return Joined::Own(hit);
            }
        }
        let outcome = self.outcome.wait_for(Option::is_some).await;
        Joined::Shared(
            outcome.ok().and_then(|outcome| outcome.clone()).unwrap_or(Outcome::Unshared),
        )
    }
}

impl Publisher {
    /// Stops new readers from joining.
    fn close(&self) {
        let mut fetches = self.read.core.reads.through.fetches.0.lock();
        let key = &self.read.key;
        if fetches.get(key).is_some_and(|flight| Arc::ptr_eq(&flight.generation, &self.generation))
        {
            fetches.remove(key);
        }
    }

    /// Tells the readers. `own` is the reply of the first, if it is not to go by `outcome`.
    fn publish(&mut self, outcome: Outcome, own: Option<Hit>) {
        self.outcome.send_replace(Some(outcome));
        if let Some((client, hit)) = self.client.take().zip(own) {
            let _ = client.send(hit);
        }
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.close();
    }
}

impl FetchLeader {
    async fn run(publisher: Box<Publisher>, guard: ReadGuard) {
        let read = publisher.read.clone();
        let stale = publisher.old.clone().filter(|_| publisher.is_stale);
        let generation = Arc::clone(&publisher.generation);
        let old = publisher.old.as_ref();
        let writer = Writer::new(&read, guard, old, publisher.is_provisional, generation).await;
        let mut leader = Self { publisher, writer };

        let entry = stale.as_ref().and_then(Entry::of);
        let stale = stale.as_ref().zip(entry.as_ref());
        let known = stale.map(|(head, entry)| Known::new(head, entry));
        let answer = match read.ask(first_request(&read), known).await {
            Ok(answer) => answer,
            Err(fault) => return leader.finish(Outcome::Failed(fault), None),
        };
        // An origin that heeds no condition still shows that the blocks are of its version.
        let is_kept = |description: &Description, size| {
            description.is_divisible && known.is_some_and(|it| it.is_described(description, size))
        };
        let manifest = |description: &Description, size: u64| match entry {
            Some(Entry { kind: EntryKind::Blocks(old), .. })
                if is_kept(description, Some(size)) =>
            {
                old
            }
            _ => Manifest { size, block_size: read.origin.block_size, generation: rand::random() },
        };
        match answer {
            Answer::Missing(description) => {
                leader.writer.store_bodiless(&description, EntryKind::Missing).await;
                leader.finish(Outcome::Missing, None);
            }
            Answer::Unchanged(description) => match stale {
                Some((old, entry)) => leader.confirm(old, entry.kind, &description).await,
                None => leader.finish(Outcome::Unshared, None),
            },
            Answer::Headers(mut description, size) => {
                description.is_storable &= size.is_some();
                let kind = match size {
                    Some(size) if is_in_blocks(&read, &description, size) => {
                        EntryKind::Blocks(manifest(&description, size))
                    }
                    _ => EntryKind::Headers(size.unwrap_or(0)),
                };
                let head = leader.writer.store_bodiless(&description, kind).await;
                leader.finish(Outcome::Headers(head, size), None);
            }
            Answer::Content(content) => {
                // An origin that was asked for a range and sent everything knows no ranges.
                let has_ranges = content.range.is_some() || first_request(&read) == Want::Whole;
                let size = content.size.filter(|_| has_ranges);
                match size.filter(|&size| is_in_blocks(&read, &content.description, size)) {
                    Some(size) => leader.split(manifest(&content.description, size), content).await,
                    None => leader.keep_whole(content).await,
                }
            }
        }
    }

    fn finish(&mut self, outcome: Outcome, own: Option<Hit>) {
        self.close();
        self.publisher.publish(outcome, own);
    }

    /// A reader that missed the tiers before the entry got there, and now finds no fetch to join,
    /// sees that the key has moved and looks again.
    fn close(&self) {
        self.writer.note_stored();
        self.publisher.close();
    }

    /// The readers are served from their own copies, and the entry is stored again behind them.
    async fn confirm(&mut self, old: &Head, kind: EntryKind, description: &Description) {
        let mut head = store::head(description, kind, self.writer.version, old.size);
        head.checksum = old.checksum;
        self.publisher.publish(Outcome::Confirmed(old.version, head.clone()), None);
        if !description.is_storable {
            self.writer.replace(None).await;
        } else if is_worth_renewing(&self.publisher.read, description, old.size) {
            self.writer.store_again(old.version, head).await;
        }
        self.close();
    }

    /// Stores a manifest, and cuts the blocks that came with it out of the reply.
    async fn split(&mut self, manifest: Manifest, content: Content) {
        let head =
            self.writer.store_bodiless(&content.description, EntryKind::Blocks(manifest)).await;
        let sent = content.range.unwrap_or(0..manifest.size);
        let object = BlockObject::new(&self.publisher.read, &head);
        let first = object.map(|object| object.take_reply(sent, content.chunks));
        self.finish(Outcome::Blocks(head, first.unwrap_or_default()), None);
    }

    /// Caches the object in one piece if that can be done, and else passes it through.
    async fn keep_whole(&mut self, mut content: Content) {
        let read = self.publisher.read.clone();
        self.writer.replace(None).await;
        let mut spooler = self.reserve(&read, &content).await;
        if !content.is_whole() {
            // A part that no validator ties to the rest is of use only to a client that wants no more.
            let wanted = read.get.want.resolve(content.size.unwrap_or(0));
            let is_enough = content.range.as_ref().is_some_and(|sent| {
                wanted.is_empty() || sent.start <= wanted.start && wanted.end <= sent.end
            });
            if spooler.is_none() && !is_enough {
                return self.finish(Outcome::Unshared, None);
            } else if spooler.is_some() {
                let size = content.size;
                drop(content);
                content = match read.ask(Want::Whole, None).await {
                    Ok(Answer::Content(content)) => content,
                    Ok(_) => return self.finish(Outcome::Unshared, None),
                    Err(fault) => return self.finish(Outcome::Failed(fault), None),
                };
                if content.size != size {
                    drop(spooler);
                    spooler = self.reserve(&read, &content).await;
                }
            }
        }
        match spooler {
            Some(spooler) => self.fill(&read, content, spooler).await,
            None => {
                let own = match read.relay(Answer::Content(content)) {
                    Ok(Lookup::Hit(hit)) => Some(hit),
                    _ => None,
                };
                self.finish(Outcome::Unshared, own);
            }
        }
    }

    /// Room for the whole object, if it is worth having. A copy that there is none for is counted.
    async fn reserve<'a>(&self, read: &'a Read, content: &Content) -> Option<Spooler<'a>> {
        let core = &read.core;
        let is_whole_wanted = read.get.want == Want::Whole;
        // A range cannot be placed before the length is known.
        let is_needed = content.size.is_none() && !is_whole_wanted;
        if !content.description.is_storable && !is_needed {
            return None;
        }
        let size = content.size.unwrap_or(0);
        let head = store::head(&content.description, EntryKind::Whole, self.writer.version, size);
        // Readers that are already waiting share one fetch even of an object that no tier wants.
        // The table of fetches and the first reader have a receiver each.
        let is_awaited = self.publisher.outcome.receiver_count() > 2;
        let is_worth = is_needed
            || is_awaited && is_whole_wanted && content.is_whole()
            || !core.origin_targets(&read.key, &head, read.get.scope).is_empty();
        let fits = is_worth && size <= core.policy.max_object_size;
        let spooler = if fits { core.spool.reserve(content.size).await } else { None };
        if spooler.is_none() {
            self.writer.count_dropped();
        }
        spooler
    }

    async fn fill(&mut self, read: &Read, content: Content, spooler: Spooler<'_>) {
        let Content { description, size, chunks, .. } = content;
        let mut head =
            store::head(&description, EntryKind::Whole, self.writer.version, size.unwrap_or(0));
        let (fill, filler) = Fill::new(size);
        let want = read.get.want;
        let range =
            size.map(|size| want.resolve(size)).or((want == Want::Whole).then_some(0..u64::MAX));
        let own = range.and_then(|range| fill.read(range));
        let own = own.map(|chunks| read.origin_hit(head.clone(), Body::Stream(chunks), size));
        self.publisher.publish(Outcome::Filling(head.clone(), fill), own);
        let limit = read.core.policy.max_object_size;
        // A body of unknown length may outgrow the spool, and then goes at its readers' pace.
        let chunks =
            if size.is_some() { chunks.into_stream() } else { chunks.into_client_stream() };
        match filler.pump(spooler, chunks, limit).await {
            Filled::Spooled(body) => {
                head.size = body.size;
                head.checksum = Some(body.checksum);
                if description.is_storable {
                    self.writer.store(head, body.payload);
                }
                self.close();
                release_spool(&read.core, self.writer.state(), self.writer.version, filler).await;
            }
            Filled::Relayed => self.writer.count_dropped(),
            Filled::Failed(cause) => read.count_failure(&cause),
        }
    }
}

/// Renewing an entry rewrites its body. A large one stays stale, and so is confirmed at each read,
/// unless it would be fresh and enough of it has been read.
fn is_worth_renewing(read: &Read, description: &Description, size: u64) -> bool {
    let now = read.core.clock.now();
    if size <= read.origin.block_size {
        return description.entry.freshness.end() > now;
    }
    description.entry.is_fresh(now)
        && read.core.reads.ranges_read.earn_copy(&read.key, read.get.want, size)
}

fn is_in_blocks(read: &Read, description: &Description, size: u64) -> bool {
    description.is_storable && description.is_divisible && size > read.origin.block_size
}

/// What to ask for when the object's size is not known: the first run of the wanted blocks.
fn first_request(read: &Read) -> Want {
    let block = read.origin.block_size;
    let (start, end) = match read.get.want {
        want if is_empty(want) => return Want::Head,
        // S3 sends an object's checksums only with all of it.
        Want::Whole if read.origin.is_transparent => return Want::Whole,
        Want::Whole | Want::Head => (0, u64::MAX),
        Want::Range(ByteRange::Span { start, end }) => (start - start % block, end),
        // Wherever the blocks' edges fall, this has the whole of those that hold the suffix.
        Want::Range(ByteRange::Suffix(length)) => {
            let length = length.saturating_add(block - 1).min(i64::MAX as u64);
            return Want::Range(ByteRange::Suffix(length));
        }
    };
    // What is known to be long is better spread over many requests from the start.
    let is_long = end != u64::MAX && end - start > FIRST_RUN_BYTES;
    let most = if is_long { RUN_BYTES } else { FIRST_RUN_BYTES };
    let blocks = (end - start).min(most).div_ceil(block);
    Want::Range(ByteRange::Span { start, end: start.saturating_add(blocks * block) })
}
