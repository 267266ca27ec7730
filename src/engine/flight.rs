//! Reads that wait. Each runs in a task of its own, which concurrent readers of the key share
//! and which outlives the client that started it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, ByteStream, Clock, Head, Key, Object, Payload, Want};
use tokio::sync::{oneshot, watch};

use super::courier::Parcel;
use super::fence::Pass;
use super::fill::Fill;
use super::tally::Delivery;
use super::walk::{Found, Walk};
use super::{Core, Error, Get, Hit, Lookup, Origin, OriginMode, Policy, Source};

/// How often a reader starts again because the object moved, before it holds writers back.
const RESTARTS: usize = 2;

type Reply = Result<Lookup, Error>;

#[derive(Default)]
pub(super) struct Flight {
    landing: watch::Sender<Option<Landing>>,
    followed: AtomicBool,
}

/// How a flight ended, for those who followed it.
#[derive(Clone)]
enum Landing {
    Miss(Walk),
    Failed(Error),
    Hit(Walk, Source, Head, Shared),
    /// The result could not be shared, so each reads for itself.
    Alone,
}

#[derive(Clone)]
enum Shared {
    Bytes(Bytes),
    Filling(Fill),
}

/// A flight's own task.
struct Pilot {
    core: Arc<Core>,
    policy: Arc<Policy>,
    pass: Pass,
    walk: Walk,
    flight: Arc<Flight>,
    reply: Option<oneshot::Sender<Reply>>,
    /// Whether a body is still arriving, which later readers may join.
    filling: bool,
}

impl Core {
    /// Goes on with `walk`, or joins the reader that is already doing so.
    pub(super) async fn fly(self: &Arc<Self>, pass: Pass, walk: Walk) -> Reply {
        let policy = self.policy.load_full();
        let key = &pass.state.key;
        if let Some(found) = walk.find_queued(self, &pass) {
            return Ok(Lookup::Hit(self.hit(&policy, key, &walk, found, IdSet::EMPTY)));
        }
        let mut flight = Arc::default();
        if walk.get.want == Want::Whole && walk.get.scope == IdSet::ALL {
            let (boarded, is_new) = pass.state.board(pass.ticket);
            if is_new {
                flight = boarded;
            } else if let Some(reply) = self.follow(&policy, key, boarded, Want::Whole).await {
                return reply;
            }
        }
        let (reply, replied) = oneshot::channel();
        let core = Arc::clone(self);
        self.spawn(
            Pilot { core, policy, pass, walk, flight, reply: Some(reply), filling: false }.run(),
        );
        replied
            .await
            .unwrap_or_else(|_| Err(Error::Unavailable("the read was not finished".into())))
    }

    /// The reply that another reader's flight gives, if it can be shared.
    async fn follow(
        &self,
        policy: &Policy,
        key: &Key,
        flight: Arc<Flight>,
        want: Want,
    ) -> Option<Reply> {
        let (mut walk, source, head, shared) = match flight.landing().await {
            Landing::Miss(walk) => return Some(self.miss(policy, key, walk)),
            Landing::Failed(error) => return Some(Err(error)),
            Landing::Hit(walk, source, head, shared) => (walk, source, head, shared),
            Landing::Alone => return None,
        };
        (walk.get.want, walk.now) = (want, self.clock.now());
        let (body, size_known) = shared.open(want)?;
        // An origin's reply may be shared while it arrives, however short its life.
        if source != Source::Origin && head.is_expired(walk.now) {
            return None;
        }
        let hit = self.hit(
            policy,
            key,
            &walk,
            Found { source, object: Object { head, body } },
            IdSet::EMPTY,
        );
        Some(Ok(Lookup::Hit(Hit { size_known, ..hit })))
    }
}

impl Flight {
    async fn landing(self: Arc<Self>) -> Landing {
        self.followed.store(true, SeqCst);
        let mut landing = self.landing.subscribe();
        // Without this handle, a pilot that dies closes the channel.
        drop(self);
        let landed = landing.wait_for(Option::is_some).await;
        landed.ok().and_then(|landing| landing.clone()).unwrap_or(Landing::Alone)
    }
}

impl Shared {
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

impl Pilot {
    async fn run(mut self) {
        let policy = Arc::clone(&self.policy);
        match (self.search().await, policy.origin_for(&self.pass.state.key)) {
            (Some(found), _) => self.serve(found).await,
            (None, Some(origin)) if self.may_fetch().await => self.fetch(origin).await,
            (None, _) => self.miss(),
        }
        self.pass.state.close_flight(&self.flight);
    }

    /// A read that is kept to some volumes must not put the origin's copy over what the others
    /// hold. A HEAD of that kind only asks what is there.
    async fn may_fetch(&mut self) -> bool {
        match self.walk.get {
            Get { scope, .. } if scope == IdSet::ALL => true,
            Get { want: Want::Head, .. } => false,
            _ => {
                let _turn = self.pass.state.turn.lock().await;
                matches!(self.core.stored_head(&self.pass.state, IdSet::EMPTY).await, Ok(None))
            }
        }
    }

    /// A miss counts only if the object cannot have slipped from a tier not yet read into one
    /// already read.
    async fn search(&mut self) -> Option<Found> {
        let (core, state, mode) = (&self.core, Arc::clone(&self.pass.state), self.policy.read);
        let mut turn = None;
        for attempt in 0..=RESTARTS {
            let found = self.walk.advance(core, &self.pass, mode, false).await;
            if let Some(found) = found.or_else(|| self.walk.find_queued(core, &self.pass)) {
                return Some(found);
            }
            if !self.pass.is_overtaken() || attempt == RESTARTS {
                break;
            }
            let held = state.turn.lock().await;
            self.pass = state.pass_in_turn();
            turn = (attempt + 1 == RESTARTS).then_some(held);
            self.walk = Walk::new(core, &self.policy, &state.key, self.walk.get);
        }
        drop(turn);
        self.walk.advance(core, &self.pass, mode, true).await
    }

    async fn serve(&mut self, found: Found) {
        let Found { source, object: Object { head, body } } = found;
        let (core, key) = (&self.core, &self.pass.state.key);
        let whole = self.walk.get.want == Want::Whole;
        let (body, landing) = match body {
            Body::Stream(chunks) if whole => return self.stream(source, head, chunks).await,
            Body::Bytes(bytes) if whole => {
                let shared = Shared::Bytes(bytes.clone());
                (Body::Bytes(bytes), Landing::Hit(self.walk.clone(), source, head.clone(), shared))
            }
            Body::Stream(chunks) => {
                let part = core.watch_for_damage(key, source, head.version, chunks);
                (Body::Stream(part), Landing::Alone)
            }
            part => (part, Landing::Alone),
        };
        let found = Found { source, object: Object { head, body } };
        let enter = || Some(self.pass.clone());
        if let Some(hit) = core.serve_now(&self.policy, key, &self.walk, found, enter) {
            self.land(landing, Ok(Lookup::Hit(hit)));
        }
    }

    /// Serves a large body, through the spool if anyone else needs it too.
    async fn stream(&mut self, source: Source, head: Head, chunks: ByteStream) {
        let (core, state) = (Arc::clone(&self.core), Arc::clone(&self.pass.state));
        let chunks = core.watch_for_damage(&state.key, source, head.version, chunks);
        let mut targets = core.copy_targets(&self.policy, &state.key, &self.walk, source, &head);
        let costly = matches!(source, Source::Volume(volume) if core.slots[volume].is_remote());
        let mut shared = costly && self.flight.followed.load(SeqCst);
        if !core.has_spool_for(head.size) {
            core.count_undelivered(source, targets, Delivery::Dropped);
            (targets, shared) = (IdSet::EMPTY, false);
        }
        let inbound = state.claim(targets);
        if inbound.targets.is_empty() && !shared {
            return self.land_hit(
                source,
                &head,
                Body::Stream(chunks),
                Landing::Alone,
                IdSet::EMPTY,
            );
        }
        self.filling = true;
        let (fill, filler) = Fill::new(Some(head.size));
        let body = Body::Stream(fill.read(0..head.size));
        let landing = Landing::Hit(self.walk.clone(), source, head.clone(), Shared::Filling(fill));
        self.land_hit(source, &head, body, landing, inbound.targets);
        match filler.pump(&core.spool, chunks, head.size).await {
            Ok(body) => core.copy(Parcel::spooled(&self.pass, source, head, body), inbound),
            Err(_) => core.count_undelivered(source, inbound.targets, Delivery::Failed),
        }
    }

    async fn fetch(&mut self, origin: &Origin) {
        let (core, state) = (Arc::clone(&self.core), Arc::clone(&self.pass.state));
        let (key, limit) = (&state.key, self.policy.max_object_size);
        // Reads of a part fly alone through the tiers, but the origin sends all of it to all.
        if self.walk.get.want != Want::Whole && self.walk.get.scope == IdSet::ALL {
            let (flight, is_new) = state.board(self.pass.ticket);
            if is_new {
                self.flight = flight;
            } else if let Some(reply) =
                core.follow(&self.policy, key, flight, self.walk.get.want).await
            {
                return self.land(Landing::Alone, reply);
            }
        }
        self.filling = true;
        let background = origin.mode == OriginMode::Background;
        let admitted = origin.try_admit();
        if background {
            self.miss();
            if admitted.is_none() {
                return core.tally.origin_failed.add(1);
            }
        }
        // Drawn in turn, so that any write which overlaps the fetch has a higher version.
        let turn = state.turn.lock().await;
        let version = core.clock.next_version();
        let cacheable = state.ticket() == self.pass.ticket;
        drop(turn);
        let default_ttl = self.policy.default_ttl;
        let reply = match origin.fetch(key, admitted, limit, default_ttl).await {
            Ok(Some(reply)) => reply,
            Ok(None) => {
                core.tally.origin_missing.add(1);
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
            let shared = Shared::Filling(fill);
            let landing = Landing::Hit(self.walk.clone(), Source::Origin, head.clone(), shared);
            self.land_hit(Source::Origin, &head, body, landing, IdSet::EMPTY);
        }
        let body = match filler.pump(&core.spool, reply.chunks, limit).await {
            Ok(body) => body,
            Err(cause) => return self.fail(cause),
        };
        core.tally.origin_found.add(1);
        (head.size, head.checksum) = (body.size, Some(body.checksum));
        let payload: Payload = body.payload.clone();
        if cacheable && reply.storable {
            let targets = core.copy_targets(&self.policy, key, &self.walk, Source::Origin, &head);
            let request =
                core.request_for(Op::Write, key, &head, self.walk.get.scope, self.walk.now);
            self.policy.observe(&request, Event::Stored { volumes: targets });
            let parcel = Parcel::spooled(&self.pass, Source::Origin, head.clone(), body);
            core.copy(parcel, state.claim(targets));
        }
        let part = payload.read(want.resolve(head.size));
        self.land_hit(Source::Origin, &head, part, Landing::Alone, IdSet::EMPTY);
    }

    fn miss(&mut self) {
        if self.reply.is_some() {
            let miss = self.core.miss(&self.policy, &self.pass.state.key, self.walk.clone());
            self.land(Landing::Miss(self.walk.clone()), miss);
        }
    }

    fn fail(&mut self, cause: terrace_tiers::Error) {
        self.core.tally.origin_failed.add(1);
        self.filling = false;
        let key = self.pass.state.key.to_string();
        tracing::warn!(key, cause = cause.to_string(), "the origin failed");
        if self.reply.is_some() {
            self.walk.count(&self.core, None);
            let error =
                Error::Origin(super::Failure { provider: super::origin::NAME.into(), cause });
            self.land(Landing::Failed(error.clone()), Err(error));
        }
    }

    fn land_hit(&mut self, source: Source, head: &Head, body: Body, landing: Landing, to: IdSet) {
        if self.reply.is_some() {
            let size_known =
                !matches!(&landing, Landing::Hit(.., Shared::Filling(fill)) if fill.size.is_none());
            let found = Found { source, object: Object { head: head.clone(), body } };
            let hit = self.core.hit(&self.policy, &self.pass.state.key, &self.walk, found, to);
            self.land(landing, Ok(Lookup::Hit(Hit { size_known, ..hit })));
        }
    }

    fn land(&mut self, landing: Landing, reply: Reply) {
        // Before the reply, or the same client's next read could be given this result again.
        if !self.filling {
            self.pass.state.close_flight(&self.flight);
        }
        self.flight.landing.send_replace(Some(landing));
        if let Some(leader) = self.reply.take() {
            let _ = leader.send(reply);
        }
    }
}
