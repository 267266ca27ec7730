//! Catching what providers evict.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{self, BoxFuture, join_all};
use terrace_oracle::{Event, IdSet, Op, View};
use terrace_tiers::{
    Body, Clock, Demotion, EvictionSink, Head, Key, Medium, Object, Payload, Want,
};

use super::PendingCopy;
use crate::engine::fence::ReadGuard;
use crate::engine::stats::{Delivery, Reason};
use crate::engine::{Core, Engine, Error, Running, Source};

/// The longest that an evicting provider is held back by a full queue.
const PACE_TIMEOUT: Duration = Duration::from_secs(5);
const LIST_PAGE: usize = 256;

/// One provider's way into the engine, which does not exist yet when the provider opens.
pub(in crate::engine) struct DemotionSink {
    volume: usize,
    retired: Arc<AtomicBool>,
    engine: OnceLock<Weak<Running>>,
}

impl DemotionSink {
    pub fn new(volume: usize, retired: Arc<AtomicBool>) -> Self {
        Self { volume, retired, engine: OnceLock::new() }
    }

    pub fn connect(&self, engine: &Engine) {
        self.engine.get_or_init(|| Arc::downgrade(&engine.0));
    }
}

impl EvictionSink for DemotionSink {
    fn evicting(&self, key: &Key, head: &Head) -> Option<Box<dyn Demotion>> {
        let core = self.engine.get()?.upgrade()?.core.load_full();
        let evicted = Evicted::claim(core, self.volume, key, head)?;
        // After the claim, by which time the id may have passed to another store.
        if self.retired.load(SeqCst) { None } else { Some(evicted) }
    }
}

/// An object that is leaving a volume, and that the oracle wants elsewhere.
struct Evicted {
    core: Arc<Core>,
    guard: ReadGuard,
    from: usize,
    head: Head,
    targets: IdSet,
}

impl Demotion for Evicted {
    fn deliver(self: Box<Self>, body: Body) -> BoxFuture<'static, ()> {
        let core = Arc::clone(&self.core);
        let targets = self.targets;
        let spooling = match body {
            Body::Bytes(bytes) => {
                let source = Source::Volume(self.from);
                let payload = Payload::Bytes(bytes);
                self.send(PendingCopy::new(&self.guard, source, self.head.clone(), payload));
                None
            }
            Body::Stream(_) => Some(core.tasks.spawn(self.spool_and_send(body))),
        };
        let is_crowded = |id| !core.volumes[id].is_remote() && !core.volumes[id].queue.has_room();
        if spooling.is_none() && !targets.iter().any(is_crowded) {
            return future::ready(()).boxed();
        }
        async move {
            if let Some(spooling) = spooling {
                let _ = spooling.await;
            }
            let runtime = core.tasks.runtime.clone();
            let paced = runtime.spawn(async move {
                tokio::time::timeout(PACE_TIMEOUT, core.copies.local_room(targets)).await
            });
            let _ = paced.await;
        }
        .boxed()
    }

    fn deliver_unhurried(self: Box<Self>, body: Body) -> BoxFuture<'static, ()> {
        let core = Arc::clone(&self.core);
        let targets = self.targets;
        let delivered = self.deliver(body);
        async move {
            delivered.await;
            for id in targets.iter() {
                if !core.volumes[id].queue.has_room() {
                    let waiting = Arc::clone(&core);
                    let room = async move {
                        tokio::time::timeout(PACE_TIMEOUT, waiting.volumes[id].queue.room()).await
                    };
                    let _ = core.tasks.runtime.spawn(room).await;
                }
            }
        }
        .boxed()
    }
}

impl Evicted {
    /// Asks the oracle where an evicted object goes.
    fn claim(core: Arc<Core>, from: usize, key: &Key, head: &Head) -> Option<Box<Self>> {
        let now = core.clock.now();
        if head.volatile || head.is_expired(now) {
            return None;
        }
        let guard = core.fence.enter(key).read_guard_now();
        let source = &core.volumes[from];
        if !source.trusts_head(key, head) || source.purges.snapshot().hides(key, head.version) {
            return None;
        }
        let mut request = core.volumes.request_for(Op::Write, key, head, IdSet::ALL, now);
        request.volumes = core.volumes.preferring_healthy(&request);
        let mut view = core.volumes.view(key);
        view.changing = guard.state.is_changing();
        view.demoting = true;
        let mut targets = if core.volumes.leaving.contains(from) {
            // It is in no tier, so nothing is below it. The object goes where a write of it would.
            core.plan(&request, key).write_targets().filter(|id| view.presence(id) != Some(true))
        } else {
            core.policy.oracle.demote(&request, from, &view)
        };
        targets = targets.intersection(core.volumes.select(|volume| volume.takes(head.size)));
        targets.remove(from);
        if !view.changing {
            let others = request.volumes.filter(|id| id != from);
            targets = targets.filter(|id| !core.volumes.sibling_holds(id, key, others));
        }
        core.policy.observe(&request, Event::Evicted { volume: from, demoted_to: targets });
        core.copies.relying_on(from, key, head).iter().for_each(|volume| targets.insert(volume));
        (!targets.is_empty())
            .then(|| Box::new(Self { core, guard, from, head: head.clone(), targets }))
    }

    fn send(&self, copy: Arc<PendingCopy>) {
        for volume in self.targets.iter() {
            self.core.copies.send(&copy, volume, Reason::Demote, ());
        }
    }

    async fn spool_and_send(self: Box<Self>, body: Body) {
        let source = Source::Volume(self.from);
        let spooled = self.core.spool.take_in(body, self.head.size).await;
        match spooled.ok().filter(|body| self.head.checksum.is_none_or(|sum| sum == body.checksum))
        {
            Some(body) => {
                self.send(PendingCopy::spooled(&self.guard, source, self.head.clone(), body))
            }
            None => self.targets.iter().for_each(|volume| {
                self.core.copies.count(source, volume, Reason::Demote, Delivery::Failed);
            }),
        }
    }
}

/// What an offer does about a remote volume whose queue is full.
enum IfCrowded<'a> {
    Send,
    Wait,
    /// It leaves that volume out, and notes the key here for another offer.
    Defer(&'a mut Vec<(usize, Key)>),
}

/// Offers `volume`'s copy of a key to the oracle as if it were evicted, and gives its head.
async fn offer(
    core: &Arc<Core>,
    volume: usize,
    guard: &ReadGuard,
    if_crowded: IfCrowded<'_>,
) -> terrace_tiers::Result<Option<Head>> {
    let key = &guard.state.key;
    let Some(Object { head, body }) = core.volumes[volume].get(key, Want::Whole).await? else {
        return Ok(None);
    };
    if let Some(mut evicted) = Evicted::claim(Arc::clone(core), volume, key, &head) {
        // The read came before the claim, so only the reader's guard covers it.
        evicted.guard = guard.clone();
        let is_crowded = |id| core.volumes[id].is_remote() && !core.volumes[id].queue.has_room();
        let crowded = evicted.targets.filter(is_crowded);
        match if_crowded {
            IfCrowded::Wait => {
                for id in crowded.iter() {
                    core.volumes[id].queue.room().await;
                }
            }
            IfCrowded::Defer(deferred) if !crowded.is_empty() => {
                deferred.push((volume, key.clone()));
                evicted.targets = evicted.targets.filter(|id| !crowded.contains(id));
            }
            IfCrowded::Defer(_) | IfCrowded::Send => {}
        }
        evicted.deliver(body).await;
    }
    Ok(Some(head))
}

impl Engine {
    /// Sends down what would otherwise end with the process.
    pub(in crate::engine) async fn demote_memory(&self) {
        let core = self.core();
        for volume in core.volumes.leaving.iter() {
            self.evacuate(volume).await;
        }
        if core.volumes.iter().all(|volume| volume.profile.medium == Medium::Memory) {
            return;
        }
        // What a slow remote store must take comes last, so that it holds up nothing else.
        let mut deferred = Vec::new();
        for volume in core.volumes.ranked(core.volumes.in_memory()) {
            let mut cursor = None;
            while let Ok(page) =
                core.volumes[volume].provider.list(b"", cursor.as_deref(), LIST_PAGE).await
            {
                for listed in page.objects {
                    let guard = core.fence.enter(&listed.key).read_guard().await;
                    let _ = offer(&core, volume, &guard, IfCrowded::Defer(&mut deferred)).await;
                }
                cursor = page.cursor;
                if cursor.is_none() {
                    break;
                }
            }
            // The next volume may be among the targets. A remote queue must not hold it up.
            let local = core.volumes.iter().filter(|volume| !volume.is_remote());
            join_all(local.map(|volume| volume.queue.idle())).await;
        }
        for (volume, key) in deferred {
            let guard = core.fence.enter(&key).read_guard().await;
            let _ = offer(&core, volume, &guard, IfCrowded::Wait).await;
        }
    }

    /// Evicts from the best volume in `scope` that has the key.
    pub(crate) async fn evict(&self, key: &Key, scope: IdSet) -> Result<(), Error> {
        let core = self.core();
        let state = core.fence.enter(key);
        let tasks = core.tasks.clone();
        let evict = async move {
            let lock = state.lock().await;
            for id in core.volumes.ranked(scope.intersection(core.volumes.writable())) {
                let volume = &core.volumes[id];
                let failed = |cause| Error::NotStored(vec![volume.failure(cause)]);
                if let Some(head) =
                    offer(&core, id, &lock.read_guard(), IfCrowded::Send).await.map_err(failed)?
                {
                    volume.remove_copy(&state, head.version).await.map_err(failed)?;
                    volume.counters.evicted.add(1);
                    break;
                }
            }
            Ok(())
        };
        tasks.spawn(evict).await?
    }
}
