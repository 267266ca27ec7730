//! Catching what providers evict.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{self, BoxFuture, join_all};
use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{
    Body, Clock, Demotion, EvictionSink, Head, Key, Medium, Object, Payload, Want,
};

use super::courier::Parcel;
use super::fence::Pass;
use super::placement::KeyView;
use super::tally::{Delivery, Reason};
use super::{Core, Engine, Error, Source};

/// The longest that an evicting provider is held back by a full queue.
const PACE_TIMEOUT: Duration = Duration::from_secs(5);
const LIST_PAGE: usize = 256;

/// One provider's way into the engine, which does not exist yet when the provider opens.
pub(super) struct Sink {
    volume: usize,
    core: OnceLock<Weak<Core>>,
}

impl Sink {
    pub fn new(volume: usize) -> Self {
        Self { volume, core: OnceLock::new() }
    }

    pub fn connect(&self, core: &Arc<Core>) {
        self.core.get_or_init(|| Arc::downgrade(core));
    }
}

impl EvictionSink for Sink {
    fn evicting(&self, key: &Key, head: &Head) -> Option<Box<dyn Demotion>> {
        Some(self.core.get()?.upgrade()?.claim_evicted(self.volume, key, head)?)
    }
}

struct Claim {
    core: Arc<Core>,
    pass: Pass,
    from: usize,
    head: Head,
    targets: IdSet,
}

impl Demotion for Claim {
    fn deliver(self: Box<Self>, body: Body) -> BoxFuture<'static, ()> {
        let (core, source) = (Arc::clone(&self.core), Source::Volume(self.from));
        let targets = self.targets;
        let spooling = match body {
            Body::Bytes(bytes) => {
                self.send(Parcel::new(
                    &self.pass,
                    source,
                    self.head.clone(),
                    Payload::Bytes(bytes),
                ));
                None
            }
            Body::Stream(_) => Some(core.spawn(self.spool_and_send(body))),
        };
        let crowded =
            targets.filter(|v| !core.slots[v].is_remote() && !core.slots[v].queue.has_room());
        if spooling.is_none() && crowded.is_empty() {
            return future::ready(()).boxed();
        }
        async move {
            if let Some(spooling) = spooling {
                let _ = spooling.await;
            }
            let runtime = core.runtime.clone();
            let paced = runtime.spawn(async move {
                tokio::time::timeout(PACE_TIMEOUT, core.queue_room(targets)).await
            });
            let _ = paced.await;
        }
        .boxed()
    }
}

impl Claim {
    fn send(&self, parcel: Arc<Parcel>) {
        for volume in self.targets.iter() {
            self.core.send(&parcel, volume, Reason::Demote, ());
        }
    }

    async fn spool_and_send(self: Box<Self>, body: Body) {
        let source = Source::Volume(self.from);
        let spooled = self.core.spool.take_in(body, self.head.size).await;
        match spooled.ok().filter(|body| self.head.checksum.is_none_or(|sum| sum == body.checksum))
        {
            Some(body) => self.send(Parcel::spooled(&self.pass, source, self.head.clone(), body)),
            None => self.targets.iter().for_each(|volume| {
                self.core.count_delivery(source, volume, Reason::Demote, Delivery::Failed);
            }),
        }
    }
}

impl Core {
    /// Asks the oracle where an evicted object goes.
    fn claim_evicted(self: Arc<Self>, from: usize, key: &Key, head: &Head) -> Option<Box<Claim>> {
        let now = self.clock.now();
        if head.volatile || head.is_expired(now) {
            return None;
        }
        let pass = self.fence.enter(key).pass_in_turn();
        if !self.journal.trusts(from, key, head.version) {
            return None;
        }
        let (policy, request) =
            (self.policy.load(), self.request_for(Op::Write, key, head, IdSet::ALL, now));
        let view = KeyView { changing: pass.state.is_changing(), ..self.view(key) };
        let mut targets = policy.oracle.demote(&request, from, &view);
        targets = targets.intersection(self.volumes(|slot| slot.takes(head.size)));
        targets.remove(from);
        policy.observe(&request, Event::Evicted { volume: from, demoted_to: targets });
        (!targets.is_empty())
            .then(|| Box::new(Claim { core: self, pass, from, head: head.clone(), targets }))
    }

    /// Waits until the queues of the local ones of `volumes` have room.
    pub(super) async fn queue_room(&self, volumes: IdSet) {
        for slot in volumes.iter().map_while(|volume| self.slots.get(volume)) {
            if !slot.is_remote() {
                slot.queue.room().await;
            }
        }
    }

    /// Offers `volume`'s copy of `key` to the oracle as if it were evicted, and gives its head.
    async fn offer(
        self: &Arc<Self>,
        volume: usize,
        pass: &Pass,
    ) -> terrace_tiers::Result<Option<Head>> {
        let key = &pass.state.key;
        let Some(Object { head, body }) = self.slots[volume].get(key, Want::Whole).await? else {
            return Ok(None);
        };
        if let Some(mut claim) = Arc::clone(self).claim_evicted(volume, key, &head) {
            // The read came before the claim, so only the reader's ticket covers it.
            claim.pass = pass.clone();
            claim.deliver(body).await;
        }
        Ok(Some(head))
    }

    /// Sends down what would otherwise end with the process.
    pub(super) async fn demote_memory(self: &Arc<Self>) {
        if self.volumes(|slot| slot.profile.medium != Medium::Memory).is_empty() {
            return;
        }
        for volume in self.ranked(self.volumes(|slot| slot.profile.medium == Medium::Memory)) {
            let mut cursor = None;
            while let Ok(page) =
                self.slots[volume].provider.list(b"", cursor.as_deref(), LIST_PAGE).await
            {
                for listed in page.objects {
                    let _ = self.offer(volume, &self.fence.enter(&listed.key).pass().await).await;
                    // Nothing may be dropped now, so remote queues are waited for too.
                    join_all(self.slots.iter().map(|slot| slot.queue.room())).await;
                }
                cursor = page.cursor;
                if cursor.is_none() {
                    break;
                }
            }
            self.work.idle().await;
        }
    }
}

impl Engine {
    /// Evicts from the best volume in `scope` that has the key.
    pub(crate) async fn evict(&self, key: &Key, scope: IdSet) -> Result<(), Error> {
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        let evict = async move {
            let _turn = state.turn.lock().await;
            for volume in
                core.ranked(scope.intersection(core.volumes(|slot| !slot.volume.read_only)))
            {
                let failed = |cause| Error::NotStored(vec![core.slots[volume].failure(cause)]);
                if let Some(head) =
                    core.offer(volume, &state.pass_in_turn()).await.map_err(failed)?
                {
                    core.remove_copy(&state, volume, head.version).await.map_err(failed)?;
                    core.slots[volume].evicted.add(1);
                    break;
                }
            }
            Ok(())
        };
        self.0.spawn(evict).await?
    }
}
