//! Giving every copy of an object a new expiry.

use std::sync::Arc;

use terrace_oracle::{Event, Op};
use terrace_tiers::{Clock, ErrorKind, Key, Medium, Retime};

use super::commit::Commit;
use crate::engine::fence::{KeyState, LockScope};
use crate::engine::{Change, Engine, Error, Ttl};

impl Engine {
    pub(crate) async fn retime(&self, key: &Key, ttl: Ttl, change: Change) -> Result<bool, Error> {
        let core = self.core();
        let engine = self.clone();
        let state = core.fence.enter(key);
        core.tasks.spawn(async move { retime(&engine, &state, ttl, change).await }).await?
    }
}

async fn retime(
    engine: &Engine,
    state: &Arc<KeyState>,
    ttl: Ttl,
    change: Change,
) -> Result<bool, Error> {
    let lock = state.lock().await;
    let core = engine.core();
    let Some(mut head) = core.stored_head(&lock, change.excluded).await? else { return Ok(false) };
    if !change.condition.holds(Some(&head)) {
        return Err(Error::ConditionFailed);
    }
    let local = state.write_lock(LockScope::Local).await;
    let now = core.clock.now();
    let from = head.version;
    let expires_at = core.policy.expiry(ttl, now);
    let retime = Retime { from, to: core.clock.next_version(), expires_at, keep_until: None };
    // The new version would outlive a purge that has come since the object was found.
    if core.purges.hides_exactly(&state.key, from) {
        return Ok(false);
    }
    let changing = lock.begin_retime(retime);

    let mut commit = Commit::new(engine, &lock, &local, &change);
    let core = Arc::clone(&commit.core);
    let mut changed = false;
    let mut is_begun = false;
    // Disks go first, so that a full one can refuse the change while every copy is as it was.
    let is_disk = |id: usize| core.volumes[id].profile.medium == Medium::Disk;
    let disks = commit.reach().filter(is_disk);
    let others = commit.reach().filter(|id| !is_disk(id));
    for id in core.volumes.ranked(disks).chain(core.volumes.ranked(others)) {
        let volume = &core.volumes[id];
        let remote = state.remote_write_lock(volume.lock_scope()).await;
        // A queued copy is brought up to date when it lands.
        changed |= state.pending_copies().iter().any(|copy| copy.current_head().is_some());
        let own = Retime { keep_until: volume.keep_until(retime.to, expires_at, now), ..retime };
        match volume.retime(remote.as_ref().unwrap_or(&local), own, &head, commit.sync).await {
            Ok(took) => {
                changed |= took;
                is_begun |= took;
            }
            Err(cause)
                if cause.kind() == ErrorKind::Full
                    && is_disk(id)
                    && !is_begun
                    && !change.best_effort =>
            {
                changing.undo();
                return Err(Error::NoRoom(volume.failure(cause).to_string()));
            }
            Err(cause) => {
                is_begun = true;
                commit.invalidate_later(id, from.successor());
                commit.failures.push(volume.failure(cause));
            }
        }
    }
    let tolerated = changed && (!change.sync || change.best_effort);
    let missed = if tolerated { std::mem::take(&mut commit.failures) } else { Vec::new() };
    commit.finish().await?;
    if changed {
        head.expires_at = expires_at;
        let request = core.volumes.request_for(Op::Write, &state.key, &head, change.scope, now);
        core.policy.observe(&request, Event::Retimed);
    }
    if change.best_effort && !missed.is_empty() {
        return Err(Error::Partial(missed));
    }
    if !changed && core.stored_head(&lock, change.excluded).await?.is_some() {
        return Err(Error::ReadOnly("the only provider that holds the object".into()));
    }
    Ok(changed)
}
