//! Explaining and locating a key, which change nothing.

use std::time::Duration;

use futures::future::join_all;
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Want};

use super::Walk;
use crate::engine::volume::within;
use crate::engine::{Engine, Error, Explanation, Get, Location, Lookup, TierPlan};
use crate::origin;

impl Engine {
    pub(crate) async fn explain(&self, key: &Key, scope: IdSet, probe: bool) -> Explanation {
        let core = &self.core();
        let plan = Walk::new(core, key, Get { scope, ..Get::default() }).plan;
        let tiers = core.volumes.topology.tiers();
        let planned = tiers.iter().enumerate().map(|(id, tier)| async move {
            let volume = plan.volume(id);
            let handle = &core.volumes[volume];
            // A directory lists a purged copy until it has been removed.
            let mut present = handle.presence(key).filter(|&is| !is || !handle.purges.covers(key));
            if present.is_none() && (probe || !handle.is_remote() && handle.purges.covers(key)) {
                let handle = handle.clone();
                let key = key.clone();
                let asked = core.tasks.spawn(async move {
                    // The journal alone would say no, even for a store that does not answer.
                    if !handle.log.may_trust(&key) {
                        handle.get(&key, Want::Head).await.ok()?;
                    }
                    handle.holds(&key).await
                });
                present = asked.await.ok().flatten();
            }
            TierPlan {
                name: tier.name.clone(),
                quality: tier.quality,
                provider: core.volumes[volume].info.name.clone(),
                verdict: plan.verdict(id).to_string(),
                present,
            }
        });
        let readable = plan.order().filter(|&tier| plan.verdict(tier).reads());
        let planned = join_all(planned).await;
        let silent = planned.iter().filter(|tier| probe && tier.present.is_none());
        let silent = silent.map(|tier| format!("{} is down, or did not answer.", tier.provider));
        let notes = silent.chain(core.policy.oracle.describe()).collect();
        Explanation {
            policy: core.policy.name.clone(),
            order: readable.map(|tier| tiers[tier].name.clone()).collect(),
            tiers: planned,
            notes,
            moving_from: None,
            origin: core.explain_origin(key, probe).await,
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
        let core = self.core();
        let tasks = core.tasks.clone();
        let state = core.fence.enter(key);
        let unasked = IdSet::ALL.filter(|volume| !scope.contains(volume));
        let sign = async move {
            let key = &state.key;
            let lock = state.lock().await;
            let current = core.stored_head(&lock, unasked).await?.map(|head| head.version);
            for id in core.volumes.ranked(scope) {
                let volume = &core.volumes[id];
                if let Ok(Some(url)) =
                    within(volume.timeout, volume.provider.url(key, valid_for)).await
                    && let Ok(Some(stored)) = volume.get(key, Want::Head).await
                    && Some(stored.head.version) == current
                    && origin::can_be_plain(key, &stored.head)
                {
                    return Ok(Location::Signed(url));
                }
            }
            Ok(Location::Here)
        };
        tasks.spawn(sign).await?
    }
}
