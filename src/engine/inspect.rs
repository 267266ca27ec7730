//! Listing and explaining, which change nothing.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use terrace_oracle::{IdSet, View};
use terrace_tiers::{Key, Listed, Want};

use super::slot::within;
use super::walk::Walk;
use super::{
    Core, Engine, Error, Explanation, Get, Listing, Location, Lookup, TierPlan, Unreachable,
};

/// How long a listing waits for queued objects to reach a local tier, where it can see them.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(1);
/// The most provider pages behind one page of a listing.
const MAX_SCANS: usize = 128;
const PROBES_AT_ONCE: usize = 16;

impl Engine {
    pub(crate) async fn explain(&self, key: &Key, scope: IdSet, probe: bool) -> Explanation {
        let (core, policy) = (&self.0, self.0.policy.load_full());
        let plan = Walk::new(core, &policy, key, Get { scope, ..Get::default() }).plan;
        let tiers = core.topology.tiers();
        let planned = tiers.iter().enumerate().map(|(id, tier)| async move {
            let volume = plan.volume(id);
            let mut present = core.view(key).presence(volume);
            if probe && present.is_none() {
                let (asker, key) = (Arc::clone(core), key.clone());
                present =
                    core.spawn(async move { asker.holds(volume, &key).await }).await.ok().flatten();
            }
            TierPlan {
                name: tier.name.clone(),
                quality: tier.quality,
                provider: core.slots[volume].volume.name.clone(),
                verdict: plan.verdict(id).to_string(),
                present,
            }
        });
        let readable = plan.order().filter(|&tier| plan.verdict(tier).reads());
        Explanation {
            policy: policy.name.clone(),
            order: readable.map(|tier| tiers[tier].name.clone()).collect(),
            tiers: join_all(planned).await,
            notes: policy.oracle.describe(),
            moving_from: None,
        }
    }

    /// A signed URL works for `valid_for`, or until the object expires if that is sooner.
    pub(crate) async fn locate(
        &self,
        key: &Key,
        scope: IdSet,
        valid_for: Duration,
    ) -> Result<Location, Error> {
        let valid_for = match self.get(key, Get { want: Want::Head, scope }).await? {
            Lookup::Hit(hit) => hit.ttl.map_or(valid_for, |ttl| ttl.min(valid_for)),
            Lookup::Miss(failures) => return Ok(Location::Nowhere(failures)),
        };
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        let unasked = IdSet::ALL.filter(|volume| !scope.contains(volume));
        let sign = async move {
            let (key, _turn) = (&state.key, state.turn.lock().await);
            let current = core.stored_head(&state, unasked).await?.map(|head| head.version);
            for slot in core.ranked(scope).map(|volume| &core.slots[volume]) {
                if let Ok(Some(url)) = within(slot.timeout, slot.provider.url(key, valid_for)).await
                    && let Ok(Some(stored)) = slot.get(key, Want::Head).await
                    && Some(stored.head.version) == current
                {
                    return Ok(Location::Signed(url));
                }
            }
            Ok(Location::Here)
        };
        self.0.spawn(sign).await?
    }

    pub(crate) async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let (core, prefix, cursor) =
            (Arc::clone(&self.0), prefix.to_vec(), cursor.map(<[u8]>::to_vec));
        let list = async move { core.list(&prefix, cursor.as_deref(), limit.max(1), scope).await };
        self.0.runtime.spawn(list).await?
    }
}

impl Core {
    /// Whether `volume` has a good copy of `key`, or `None` if it does not answer.
    pub(super) async fn holds(&self, volume: usize, key: &Key) -> Option<bool> {
        if let Some(present) = self.view(key).presence(volume) {
            return Some(present);
        }
        if self.journal.trusted_from(volume, key).is_none() {
            return Some(false);
        }
        let stored = self.slots[volume].get(key, Want::Head).await.ok()?;
        Some(stored.is_some_and(|stored| self.journal.trusts(volume, key, stored.head.version)))
    }

    /// Lists the volumes one after another. A cursor is the volume's place in that order, then a
    /// marker and the provider's own cursor if it has one.
    async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let volumes: Vec<_> = self.ranked(scope).collect();
        let (mut place, mut inner) = match cursor {
            None => (0, None),
            Some(&[place]) if usize::from(place) < volumes.len() => (place.into(), None),
            Some(&[place, 1, ref inner @ ..]) if usize::from(place) < volumes.len() => {
                (place.into(), Some(inner.to_vec()))
            }
            Some(_) => {
                return Err(Error::Invalid("the cursor is not one that this listing gave".into()));
            }
        };
        let local = self.slots.iter().filter(|slot| !slot.is_remote());
        let _ = tokio::time::timeout(SETTLE_TIMEOUT, join_all(local.map(|slot| slot.queue.idle())))
            .await;

        let mut listing = Listing::default();
        for _ in 0..MAX_SCANS {
            let room = limit.saturating_sub(listing.objects.len());
            let Some(&volume) = volumes.get(place).filter(|_| room > 0) else { break };
            let (slot, settled) = (&self.slots[volume], self.journal.watch(volume));
            match slot
                .call(&slot.reads, 0, slot.provider.list(prefix, inner.as_deref(), room))
                .await
            {
                Ok(page) => {
                    let own =
                        stream::iter(page.objects).map(|listed| self.own(volume, &volumes, listed));
                    let own: Vec<_> = own.buffered(PROBES_AT_ONCE).collect().await;
                    for listed in own.into_iter().flatten() {
                        // The page may be from before a delete that has since reached the store.
                        let is_suspect = settled.lock().contains(&listed.key);
                        if !is_suspect || self.holds(volume, &listed.key).await != Some(false) {
                            listing.objects.push(listed);
                        }
                    }
                    inner = page.cursor;
                }
                Err(cause) => {
                    listing.failures.push(slot.failure(cause));
                    inner = None;
                }
            }
            place += usize::from(inner.is_none());
        }
        if self.policy.load().unreachable == Unreachable::Error && !listing.failures.is_empty() {
            return Err(Error::Unreachable(listing.failures));
        }
        listing.cursor = (place < volumes.len()).then(|| match inner {
            Some(inner) => [&[place as u8, 1], &inner[..]].concat(),
            None => vec![place as u8],
        });
        Ok(listing)
    }

    /// `listed`, if `volume` is the one to report it. That is the lowest local volume that has
    /// the key, since reads change it least, or else the best of the others.
    async fn own(&self, volume: usize, volumes: &[usize], listed: Listed) -> Option<Listed> {
        let rank = |volume: usize| {
            let (slot, place) = (&self.slots[volume], volumes.iter().position(|&v| v == volume));
            let place = place.unwrap_or_default() as isize;
            (slot.volume.read_only, slot.is_remote(), if slot.is_remote() { place } else { -place })
        };
        for &other in volumes {
            if rank(other) < rank(volume) && self.holds(other, &listed.key).await == Some(true) {
                return None;
            }
        }
        self.journal.trusts(volume, &listed.key, listed.version).then_some(listed)
    }
}
