//! Finding a key's current version, for a change that depends on it.

use std::sync::Arc;

use terrace_oracle::{IdSet, Plan, Verdict};
use terrace_tiers::{Clock, Head, Want};

use super::Walk;
use crate::engine::fence::KeyLock;
use crate::engine::{Core, Error, Get, ReadMode, Unreachable};
use crate::origin::{self, Entry};

impl Core {
    /// The head of the current object, from any volume but the `excluded`, whatever the oracle
    /// says. A stale copy of an origin's object counts as none, and so does a remembered 404.
    pub async fn stored_head(
        self: &Arc<Self>,
        lock: &KeyLock<'_>,
        excluded: IdSet,
    ) -> Result<Option<Head>, Error> {
        let is_current = |entry: Entry| entry.is_current_object(self.clock.now());
        let head = self.stored_entry(lock, excluded).await?;
        Ok(head.filter(|head| !origin::is_entry(head) || Entry::of(head).is_some_and(is_current)))
    }

    /// The same, of whatever is stored under the key.
    pub(super) async fn stored_entry(
        self: &Arc<Self>,
        lock: &KeyLock<'_>,
        excluded: IdSet,
    ) -> Result<Option<Head>, Error> {
        let core = Arc::clone(self);
        let guard = lock.read_guard();
        let search = async move {
            let get = Get { want: Want::Head, ..Get::default() };
            let mut failures = Vec::new();
            let mut unread = false;
            let volumes = &core.volumes;
            let mut order: Vec<_> = volumes.ranked(IdSet::ALL).collect();
            order.sort_by_key(|&id| volumes[id].info.read_only);
            for id in order.into_iter().filter(|&id| !excluded.contains(id)) {
                let mut plan = Plan::new(&volumes.topology);
                plan.set(volumes.topology.tier_of(id), Verdict::Read, id);
                let mut walk = Walk::along(plan, get, core.clock.now());
                let found = walk.advance(&core, &guard, ReadMode::Ordered, true).await;
                if let Some(found) = found.or_else(|| walk.find_queued(&core, &guard)) {
                    return Ok(Some(found.object.head));
                }
                // A local store that lists the key may well have it, whatever `unreachable` says.
                let is_listed = volumes[id].provider.presence(&guard.state.key) == Some(true);
                unread |= walk.overload().is_some() || is_listed && !walk.failures.is_empty();
                failures.append(&mut walk.failures);
            }
            if core.policy.unreachable == Unreachable::Error && !failures.is_empty() {
                return Err(Error::Unreachable(failures));
            }
            if let Some(failure) = failures.first().filter(|_| unread) {
                return Err(Error::Unavailable(failure.to_string()));
            }
            Ok(None)
        };
        self.tasks.spawn(search).await?
    }
}
