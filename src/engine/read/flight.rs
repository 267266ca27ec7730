//! Reads of the tiers that wait, with single flight: the first reader of a key starts a leader
//! task, and concurrent readers share its result. The task outlives the client that started it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use terrace_oracle::IdSet;
use terrace_tiers::{Body, ByteStream, Clock, Head, Object, Want};
use tokio::sync::{oneshot, watch};

use super::Search;
use super::fill::{Fill, Filled};
use super::reread::{release_spool, watch_for_damage};
use super::walk::{Found, Walk};
use crate::engine::copy::PendingCopy;
use crate::engine::fence::ReadGuard;
use crate::engine::stats::Delivery;
use crate::engine::{Core, Error, Source};

/// How often a reader starts again because the object moved, before it holds writers back.
const RESTARTS: usize = 2;

#[derive(Default)]
pub(in crate::engine) struct Flight {
    result: watch::Sender<Option<FlightResult>>,
    followed: AtomicBool,
}

/// How a flight ended, for those who followed it.
#[derive(Clone)]
enum FlightResult {
    Miss(Walk),
    Hit(Walk, Source, Head, SharedBody),
    /// The result could not be shared, so each reads for itself.
    Unshared,
}

#[derive(Clone)]
enum SharedBody {
    Bytes(Bytes),
    Filling(Fill),
}

/// The task that reads for everyone in a flight.
struct Leader {
    core: Arc<Core>,
    guard: ReadGuard,
    walk: Walk,
    flight: Arc<Flight>,
    client: Option<oneshot::Sender<Search>>,
}

impl Core {
    /// Goes on with `walk`, or joins the reader that is already doing so. Range and HEAD reads
    /// are not coalesced.
    pub(super) async fn search_in_flight(
        self: &Arc<Self>,
        guard: ReadGuard,
        walk: Walk,
    ) -> Result<Search, Error> {
        if let Some(found) = walk.find_queued(self, &guard) {
            return Ok(Search::uncopied(walk, Some(found)));
        }
        let mut flight = Arc::default();
        if walk.get.want == Want::Whole && walk.get.scope == IdSet::ALL {
            let (joined, is_new) = guard.state.join_flight(guard.generation);
            if is_new {
                flight = joined;
            } else if let Some(search) = self.follow(joined).await {
                return Ok(search);
            }
        }
        let (client, result) = oneshot::channel();
        let core = Arc::clone(self);
        self.tasks.spawn(Leader { core, guard, walk, flight, client: Some(client) }.run());
        result.await.map_err(|_| Error::Unavailable("the read was not finished".into()))
    }

    /// The result of another reader's flight, if it can be shared.
    async fn follow(&self, flight: Arc<Flight>) -> Option<Search> {
        let (mut walk, source, head, shared) = match flight.result().await {
            FlightResult::Miss(walk) => return Some(Search::uncopied(walk, None)),
            FlightResult::Hit(walk, source, head, shared) => (walk, source, head, shared),
            FlightResult::Unshared => return None,
        };
        walk.now = self.clock.now();
        if head.is_expired(walk.now) {
            return None;
        }
        let body = match shared {
            SharedBody::Bytes(bytes) => Body::Bytes(bytes),
            SharedBody::Filling(fill) => Body::Stream(fill.read(0..head.size)?),
        };
        Some(Search::uncopied(walk, Some(Found { source, object: Object { head, body } })))
    }
}

impl Flight {
    async fn result(self: Arc<Self>) -> FlightResult {
        self.followed.store(true, SeqCst);
        let mut result = self.result.subscribe();
        // Without this handle, a leader that dies closes the channel.
        drop(self);
        let finished = result.wait_for(Option::is_some).await;
        finished.ok().and_then(|result| result.clone()).unwrap_or(FlightResult::Unshared)
    }
}

impl Leader {
    async fn run(mut self) {
        match self.search().await {
            Some(found) => self.serve(found).await,
            None => {
                let miss = Search::uncopied(self.walk.clone(), None);
                self.finish(FlightResult::Miss(self.walk.clone()), miss);
            }
        }
    }

    /// A miss counts only if the object cannot have slipped from a tier not yet read into one
    /// already read.
    async fn search(&mut self) -> Option<Found> {
        let core = &self.core;
        let state = Arc::clone(&self.guard.state);
        let mode = self.core.policy.read;
        let mut lock = None;
        for attempt in 0..=RESTARTS {
            let found = self.walk.advance(core, &self.guard, mode, false).await;
            if let Some(found) = found.or_else(|| self.walk.find_queued(core, &self.guard)) {
                return Some(found);
            }
            if !self.guard.is_overtaken() || attempt == RESTARTS {
                break;
            }
            let held = state.lock().await;
            self.guard = held.read_guard();
            lock = (attempt + 1 == RESTARTS).then_some(held);
            self.walk = Walk::new(core, &state.key, self.walk.get);
        }
        drop(lock);
        self.walk.advance(core, &self.guard, mode, true).await
    }

    async fn serve(&mut self, found: Found) {
        let Found { source, object: Object { head, body } } = found;
        let core = &self.core;
        let key = &self.guard.state.key;
        let is_whole = self.walk.get.want == Want::Whole;
        let is_remote = matches!(source, Source::Volume(id) if core.volumes[id].is_remote());
        let (body, result) = match body {
            Body::Stream(chunks) => {
                let chunks = watch_for_damage(core, key, source, head.version, chunks);
                if is_whole && is_remote {
                    return self.stream(source, head, chunks).await;
                }
                (Body::Stream(chunks), FlightResult::Unshared)
            }
            Body::Bytes(bytes) if is_whole => {
                let shared = SharedBody::Bytes(bytes.clone());
                let result = FlightResult::Hit(self.walk.clone(), source, head.clone(), shared);
                (Body::Bytes(bytes), result)
            }
            part => (part, FlightResult::Unshared),
        };
        let found = Found { source, object: Object { head, body } };
        let copied_to = core.start_copies(key, &self.walk, &found, || Some(self.guard.clone()));
        let copied_to = copied_to.unwrap_or(IdSet::EMPTY);
        self.finish(result, Search { walk: self.walk.clone(), found: Some(found), copied_to });
    }

    /// Serves a large body from a remote store, which is costly to read twice: through the spool
    /// if a copy or another reader needs it too, and there is room.
    async fn stream(&mut self, source: Source, head: Head, chunks: ByteStream) {
        let core = Arc::clone(&self.core);
        let state = Arc::clone(&self.guard.state);
        let claim = state.claim(core.copy_targets(&state.key, &self.walk, source, &head));
        let is_needed = !claim.targets.is_empty() || self.flight.followed.load(SeqCst);
        let spooler = if is_needed { core.spool.reserve(Some(head.size)).await } else { None };
        let search = |chunks, copied_to| Search {
            walk: self.walk.clone(),
            found: Some(Found {
                source,
                object: Object { head: head.clone(), body: Body::Stream(chunks) },
            }),
            copied_to,
        };
        let (fill, filler) = Fill::new(Some(head.size));
        let Some((spooler, own)) = spooler.zip(fill.read(0..head.size)) else {
            core.copies.count_undelivered(source, claim.targets, Delivery::Dropped);
            let direct = search(chunks, IdSet::EMPTY);
            return self.finish(FlightResult::Unshared, direct);
        };
        let own = search(own, claim.targets);
        let shared = SharedBody::Filling(fill);
        // The flight stays open, so that later readers may join while the body arrives.
        self.publish(FlightResult::Hit(self.walk.clone(), source, head.clone(), shared), own);
        let version = head.version;
        match filler.pump(spooler, chunks, head.size).await {
            Filled::Spooled(body) => {
                core.copies.copy(PendingCopy::spooled(&self.guard, source, head, body), claim);
                state.close_flight(&self.flight);
                return release_spool(&core, &state, version, filler).await;
            }
            Filled::Relayed => {
                core.copies.count_undelivered(source, claim.targets, Delivery::Dropped)
            }
            Filled::Failed(_) => {
                core.copies.count_undelivered(source, claim.targets, Delivery::Failed)
            }
        }
        state.close_flight(&self.flight);
    }

    fn finish(&mut self, result: FlightResult, search: Search) {
        // Before the reply, or the same client's next read could be given this result again.
        self.guard.state.close_flight(&self.flight);
        self.publish(result, search);
    }

    fn publish(&mut self, result: FlightResult, search: Search) {
        self.flight.result.send_replace(Some(result));
        if let Some(client) = self.client.take() {
            let _ = client.send(search);
        }
    }
}
