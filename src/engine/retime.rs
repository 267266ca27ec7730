//! Giving every copy of an object a new expiry.

use std::sync::Arc;

use terrace_oracle::{Event, Op};
use terrace_tiers::{Clock, Durability, Head, Key, Removal, Result, Retime, Version, Want};

use super::commit::Commit;
use super::fence::KeyState;
use super::ranges::BLOCK_SUMS;
use super::{Change, Core, Engine, Error, Ttl};

impl Engine {
    pub(crate) async fn retime(&self, key: &Key, ttl: Ttl, change: Change) -> Result<bool, Error> {
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        self.0.spawn(async move { core.commit_retime(&state, ttl, change).await }).await?
    }
}

impl Core {
    async fn commit_retime(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        ttl: Ttl,
        change: Change,
    ) -> Result<bool, Error> {
        let _turn = state.turn.lock().await;
        let Some(head) = self.stored_head(state, change.spared).await? else { return Ok(false) };
        if !change.condition.holds(Some(&head)) {
            return Err(Error::ConditionFailed);
        }
        let _lane = state.lanes[0].lock().await;
        let (now, from) = (self.clock.now(), head.version);
        let expires_at = self.policy.load().expiry(ttl, now);
        let retime = Retime { from, to: self.clock.next_version(), expires_at, keep_until: None };
        let _changing = state.begin_retime(retime);

        let mut commit = Commit::new(self, state, &change);
        let mut changed = false;
        for volume in self.ranked(commit.reach()) {
            let slot = &self.slots[volume];
            let _lane =
                if slot.is_remote() { Some(state.lanes[slot.lane].lock().await) } else { None };
            // A queued copy is brought up to date when it lands.
            changed |= state.parcels().iter().any(|p| state.admit(&p.head, p.ticket).is_some());
            let own = Retime { keep_until: slot.keep_until(retime.to, expires_at, now), ..retime };
            match self.retime_copy(volume, &state.key, own, &head, commit.sync).await {
                Ok(took) => changed |= took,
                Err(cause) => {
                    commit.note(volume, from.successor());
                    commit.failures.push(slot.failure(cause));
                }
            }
        }
        let tolerated = changed && (!change.sync || change.best_effort);
        let missed = if tolerated { std::mem::take(&mut commit.failures) } else { Vec::new() };
        commit.finish().await?;
        if changed {
            let mut head = head;
            head.expires_at = expires_at;
            let request = self.request_for(Op::Write, &state.key, &head, change.scope, now);
            self.policy.load().observe(&request, Event::Retimed);
        }
        if change.best_effort && !missed.is_empty() {
            return Err(Error::Partial(missed));
        }
        if !changed && self.stored_head(state, change.spared).await?.is_some() {
            return Err(Error::ReadOnly("the only provider that holds the object".into()));
        }
        Ok(changed)
    }

    /// Leaves `volume` with the new expiry or without the object, and says which.
    async fn retime_copy(
        &self,
        volume: usize,
        key: &Key,
        change: Retime,
        current: &Head,
        sync: Durability,
    ) -> Result<bool> {
        let slot = &self.slots[volume];
        if slot.provider.presence(key) == Some(false) {
            return Ok(false);
        }
        let is_trusted = match self.journal.trusted_from(volume, key) {
            None => false,
            Some(Version::UNKNOWN) => true,
            // A store renews another program's copy whatever `from` is, and that may be stale.
            Some(lowest) => {
                slot.get(key, Want::Head).await?.is_some_and(|copy| copy.head.version >= lowest)
            }
        };
        if is_trusted {
            let retime = async |from| {
                let call = slot.provider.retime(key, Retime { from, ..change }, sync);
                self.doubt_if_late(volume, key, slot.call(&slot.writes, current.size, call).await)
            };
            if retime(change.from).await? {
                return Ok(true);
            }
            // Another process that shares a store gives the copy there a version of its own.
            if let Ok(Some(stored)) = slot.get(key, Want::Head).await
                && stored.head.version < change.to
                && is_same_object(&stored.head, current)
                && retime(stored.head.version).await?
            {
                return Ok(true);
            }
        }
        // On a remote store a queued copy may have landed first, already up to date; it stays.
        self.remove(volume, key, Removal::Below(change.from.successor()), sync).await?;
        Ok(false)
    }
}

fn is_same_object(a: &Head, b: &Head) -> bool {
    let [theirs, ours] = [a, b].map(|head| head.labels.iter().filter(|(id, _)| *id != BLOCK_SUMS));
    (a.size, a.checksum) == (b.size, b.checksum) && theirs.eq(ours)
}
