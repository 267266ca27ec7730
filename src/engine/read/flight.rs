//! Reads that wait, with single flight: the first reader of a key starts a leader task, and
//! concurrent readers share its result. The task outlives the client that started it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, ByteStream, Clock, Head, Key, Object, Payload, Want};
use tokio::sync::{oneshot, watch};

use super::fill::Fill;
use super::reread::watch_for_damage;
use super::walk::{Found, Walk};
use crate::engine::copy::PendingCopy;
use crate::engine::fence::ReadGuard;
use crate::engine::stats::Delivery;
use crate::engine::{Core, Error, Failure, Get, Hit, Lookup, Origin, OriginMode, Source, origin};

/// How often a reader starts again because the object moved, before it holds writers back.
const RESTARTS: usize = 2;

type ReadReply = Result<Lookup, Error>;

#[derive(Default)]
pub(in crate::engine) struct Flight {
    result: watch::Sender<Option<FlightResult>>,
    followed: AtomicBool,
}

/// How a flight ended, for those who followed it.
#[derive(Clone)]
enum FlightResult {
    Miss(Walk),
    Failed(Error),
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
    reply: Option<oneshot::Sender<ReadReply>>,
    /// Whether a body is still arriving, which later readers may join.
    filling: bool,
}

impl Core {
    /// Goes on with `walk`, or joins the reader that is already doing so.
    pub(super) async fn read_in_flight(
        self: &Arc<Self>,
        guard: ReadGuard,
        walk: Walk,
    ) -> ReadReply {
        let key = &guard.state.key;
        if let Some(found) = walk.find_queued(self, &guard) {
            return Ok(Lookup::Hit(self.hit(key, &walk, found, IdSet::EMPTY)));
        }
        let mut flight = Arc::default();
        if walk.get.want == Want::Whole && walk.get.scope == IdSet::ALL {
            let (joined, is_new) = guard.state.join_flight(guard.generation);
            if is_new {
                flight = joined;
            } else if let Some(reply) = self.follow(key, joined, Want::Whole).await {
                return reply;
            }
        }
        let (reply, replied) = oneshot::channel();
        let core = Arc::clone(self);
        self.tasks
            .spawn(Leader { core, guard, walk, flight, reply: Some(reply), filling: false }.run());
        replied
            .await
            .unwrap_or_else(|_| Err(Error::Unavailable("the read was not finished".into())))
    }

    /// The reply that another reader's flight gives, if it can be shared.
    async fn follow(&self, key: &Key, flight: Arc<Flight>, want: Want) -> Option<ReadReply> {
        let (mut walk, source, head, shared) = match flight.result().await {
            FlightResult::Miss(walk) => return Some(self.miss(key, walk)),
            FlightResult::Failed(error) => return Some(Err(error)),
            FlightResult::Hit(walk, source, head, shared) => (walk, source, head, shared),
            FlightResult::Unshared => return None,
        };
        walk.get.want = want;
        walk.now = self.clock.now();
        let (body, size_known) = shared.open(want)?;
        // An origin's reply may be shared while it arrives, however short its life.
        if source != Source::Origin && head.is_expired(walk.now) {
            return None;
        }
        let hit =
            self.hit(key, &walk, Found { source, object: Object { head, body } }, IdSet::EMPTY);
        Some(Ok(Lookup::Hit(Hit { size_known, ..hit })))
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

impl SharedBody {
    /// The wanted bytes and whether the size is known, unless finding them takes the size.
    fn open(self, want: Want) -> Option<(Body, bool)> {
        match self {
            Self::Bytes(bytes) => Some((Body::Bytes(want.slice(bytes)), true)),
            Self::Filling(fill) => {
                let size = fill.size.or((want == Want::Whole).then_some(u64::MAX))?;
                Some((Body::Stream(fill.read(want.resolve(size))), fill.size.is_some()))
            }
        }
    }
}

impl Leader {
    async fn run(mut self) {
        let policy = Arc::clone(&self.core.policy);
        match (self.search().await, policy.origin_for(&self.guard.state.key)) {
            (Some(found), _) => self.serve(found).await,
            (None, Some(origin)) if self.may_fetch().await => self.fetch(origin).await,
            (None, _) => self.miss(),
        }
        self.guard.state.close_flight(&self.flight);
    }

    /// A read that is kept to some volumes must not put the origin's copy over what the others
    /// hold. A HEAD of that kind only asks what is there.
    async fn may_fetch(&mut self) -> bool {
        match self.walk.get {
            Get { scope, .. } if scope == IdSet::ALL => true,
            Get { want: Want::Head, .. } => false,
            _ => {
                let lock = self.guard.state.lock().await;
                matches!(self.core.stored_head(&lock, IdSet::EMPTY).await, Ok(None))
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
        let whole = self.walk.get.want == Want::Whole;
        let (body, result) = match body {
            Body::Stream(chunks) if whole => return self.stream(source, head, chunks).await,
            Body::Bytes(bytes) if whole => {
                let shared = SharedBody::Bytes(bytes.clone());
                (
                    Body::Bytes(bytes),
                    FlightResult::Hit(self.walk.clone(), source, head.clone(), shared),
                )
            }
            Body::Stream(chunks) => {
                let part = watch_for_damage(core, key, source, head.version, chunks);
                (Body::Stream(part), FlightResult::Unshared)
            }
            part => (part, FlightResult::Unshared),
        };
        let found = Found { source, object: Object { head, body } };
        let enter = || Some(self.guard.clone());
        if let Some(hit) = core.serve_now(key, &self.walk, found, enter) {
            self.finish(result, Ok(Lookup::Hit(hit)));
        }
    }

    /// Serves a large body, through the spool if anyone else needs it too.
    async fn stream(&mut self, source: Source, head: Head, chunks: ByteStream) {
        let core = Arc::clone(&self.core);
        let state = Arc::clone(&self.guard.state);
        let chunks = watch_for_damage(&core, &state.key, source, head.version, chunks);
        let mut targets = core.copy_targets(&state.key, &self.walk, source, &head);
        let costly = matches!(source, Source::Volume(volume) if core.volumes[volume].is_remote());
        let mut shared = costly && self.flight.followed.load(SeqCst);
        if !core.spool.has_room_for_copy(head.size) {
            core.copies.count_undelivered(source, targets, Delivery::Dropped);
            targets = IdSet::EMPTY;
            shared = false;
        }
        let claim = state.claim(targets);
        if claim.targets.is_empty() && !shared {
            return self.finish_with_hit(
                source,
                &head,
                Body::Stream(chunks),
                FlightResult::Unshared,
                IdSet::EMPTY,
            );
        }
        self.filling = true;
        let (fill, filler) = Fill::new(Some(head.size));
        let body = Body::Stream(fill.read(0..head.size));
        let result =
            FlightResult::Hit(self.walk.clone(), source, head.clone(), SharedBody::Filling(fill));
        self.finish_with_hit(source, &head, body, result, claim.targets);
        match filler.pump(&core.spool, chunks, head.size).await {
            Ok(body) => {
                core.copies.copy(PendingCopy::spooled(&self.guard, source, head, body), claim)
            }
            Err(_) => core.copies.count_undelivered(source, claim.targets, Delivery::Failed),
        }
    }

    async fn fetch(&mut self, origin: &Origin) {
        let core = Arc::clone(&self.core);
        let state = Arc::clone(&self.guard.state);
        let key = &state.key;
        let limit = self.core.policy.max_object_size;
        // Range and HEAD reads are not coalesced in the tiers. An origin fetch gets the whole
        // object, so they can share one.
        if self.walk.get.want != Want::Whole && self.walk.get.scope == IdSet::ALL {
            let (flight, is_new) = state.join_flight(self.guard.generation);
            if is_new {
                self.flight = flight;
            } else if let Some(reply) = core.follow(key, flight, self.walk.get.want).await {
                return self.finish(FlightResult::Unshared, reply);
            }
        }
        self.filling = true;
        let background = origin.mode == OriginMode::Background;
        let admitted = origin.try_admit();
        if background {
            self.miss();
            if admitted.is_none() {
                return core.counters.origin_failed.add(1);
            }
        }
        // Drawn under the key lock, so that any write which overlaps the fetch has a higher version.
        let lock = state.lock().await;
        let version = core.clock.next_version();
        let cacheable = state.generation() == self.guard.generation;
        drop(lock);
        let default_ttl = self.core.policy.default_ttl;
        let reply = match origin.fetch(key, admitted, limit, default_ttl).await {
            Ok(Some(reply)) => reply,
            Ok(None) => {
                core.counters.origin_missing.add(1);
                self.filling = false;
                return self.miss();
            }
            Err(cause) => return self.fail(cause),
        };
        let mut head = Head::new(version, reply.size.unwrap_or(0), None);
        head.expires_at = reply.ttl.map(|ttl| core.clock.now().after(ttl));
        head.labels = reply.labels;

        let (fill, filler) = Fill::new(reply.size);
        let want = self.walk.get.want;
        if !background && (want == Want::Whole || reply.size.is_some()) {
            let range = reply.size.map_or(0..u64::MAX, |size| want.resolve(size));
            let body = Body::Stream(fill.read(range));
            let shared = SharedBody::Filling(fill);
            let result = FlightResult::Hit(self.walk.clone(), Source::Origin, head.clone(), shared);
            self.finish_with_hit(Source::Origin, &head, body, result, IdSet::EMPTY);
        }
        let body = match filler.pump(&core.spool, reply.chunks, limit).await {
            Ok(body) => body,
            Err(cause) => return self.fail(cause),
        };
        core.counters.origin_found.add(1);
        head.size = body.size;
        head.checksum = Some(body.checksum);
        let payload: Payload = body.payload.clone();
        if cacheable && reply.storable {
            let targets = core.copy_targets(key, &self.walk, Source::Origin, &head);
            let request =
                core.volumes.request_for(Op::Write, key, &head, self.walk.get.scope, self.walk.now);
            self.core.policy.observe(&request, Event::Stored { volumes: targets });
            let copy = PendingCopy::spooled(&self.guard, Source::Origin, head.clone(), body);
            core.copies.copy(copy, state.claim(targets));
        }
        let part = payload.read(want.resolve(head.size));
        self.finish_with_hit(Source::Origin, &head, part, FlightResult::Unshared, IdSet::EMPTY);
    }

    fn miss(&mut self) {
        if self.reply.is_some() {
            let miss = self.core.miss(&self.guard.state.key, self.walk.clone());
            self.finish(FlightResult::Miss(self.walk.clone()), miss);
        }
    }

    fn fail(&mut self, cause: terrace_tiers::Error) {
        self.core.counters.origin_failed.add(1);
        self.filling = false;
        let key = self.guard.state.key.to_string();
        tracing::warn!(key, cause = cause.to_string(), "the origin failed");
        if self.reply.is_some() {
            self.walk.count(&self.core, None);
            let error = Error::Origin(Failure { provider: origin::NAME.into(), cause });
            self.finish(FlightResult::Failed(error.clone()), Err(error));
        }
    }

    fn finish_with_hit(
        &mut self,
        source: Source,
        head: &Head,
        body: Body,
        result: FlightResult,
        to: IdSet,
    ) {
        if self.reply.is_some() {
            let size_known = !matches!(&result, FlightResult::Hit(.., SharedBody::Filling(fill)) if fill.size.is_none());
            let found = Found { source, object: Object { head: head.clone(), body } };
            let hit = self.core.hit(&self.guard.state.key, &self.walk, found, to);
            self.finish(result, Ok(Lookup::Hit(Hit { size_known, ..hit })));
        }
    }

    fn finish(&mut self, result: FlightResult, reply: ReadReply) {
        // Before the reply, or the same client's next read could be given this result again.
        if !self.filling {
            self.guard.state.close_flight(&self.flight);
        }
        self.flight.result.send_replace(Some(result));
        if let Some(client) = self.reply.take() {
            let _ = client.send(reply);
        }
    }
}
