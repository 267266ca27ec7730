//! Keeping this node's state and etcd's the same.

use std::convert::Infallible;
use std::time::Instant;

use tokio::time::{sleep, timeout};

use super::Coordinator;
use super::session::{Consensus, RETRY, Session};
use crate::cluster::etcd::{Stored, failure};
use crate::cluster::membership::state::{State, Step};
use crate::cluster::purge;
use crate::engine::Error;

impl Session<'_> {
    /// Takes etcd's state. If etcd has none, or has lost the latest, it gets this node's.
    pub async fn refresh(self) -> Result<(), Error> {
        let membership = &self.coordinator.membership;
        let mut is_restored = false;
        loop {
            let mine = membership.view();
            let stored = self.consensus.etcd.read().await?;
            match &stored.state {
                Some(state)
                    if !stored.is_rewound
                        && (state.epoch > mine.epoch() || *state == mine.state) =>
                {
                    *self.consensus.lost_since.lock() = None;
                    return membership.install(state.clone()).await;
                }
                _ if is_restored => return Err(failure("the state that it was given is gone")),
                _ => self.restore(&stored).await?,
            }
            is_restored = true;
        }
    }

    /// The invalidations were lost with the state, so the covered nodes must drop all that
    /// they hold. If a live node does not answer, it may know of later steps, in which any node may
    /// have been covered. Then they all must.
    async fn restore(self, stored: &Stored) -> Result<(), Error> {
        let Self { coordinator, consensus } = self;
        let membership = &coordinator.membership;
        let statuses =
            coordinator.survey(membership.view().peers.values().cloned().collect()).await;
        let record = membership.record().await;
        let mut mine = record.state;
        if mine.epoch == 0 {
            if mine.ring.nodes.is_empty() {
                let nodes = &mut mine.ring.nodes;
                nodes.add(membership.label(), &membership.address).map_err(Error::Invalid)?;
            }
            return consensus.etcd.restore(stored, &State { epoch: 1, ..mine }, &[]).await;
        }
        let agrees = |label: &&str| match statuses.get(*label) {
            Some(status) => status.as_ref().is_ok_and(|status| status.epoch == mine.epoch),
            None => *label == membership.label(),
        };
        // A ring that comes from a static list has never had a node covered.
        let is_first_use = record.etcd.is_some_and(|saved| saved.is_inherited());
        // With no live node there is none that would know of a later step.
        let witnesses = match mine.participants() {
            live if live.is_empty() => mine.addresses().into_keys().collect(),
            live => live,
        };
        // Other nodes may have served by whatever etcd has instead.
        let is_other_ring = stored.state.as_ref().is_some_and(|stored| *stored != mine);
        let is_latest = is_first_use || !is_other_ring && witnesses.iter().all(agrees);
        let lost_for = consensus.lost_since.lock().get_or_insert_with(Instant::now).elapsed();
        if !is_latest && !is_other_ring && lost_for < 2 * consensus.timing().lease {
            return Err(failure(
                "it has lost the ring, and some nodes have yet to say what it was",
            ));
        }
        tracing::warn!(every_node_answered = is_latest, "etcd lacks the ring, and is given it");
        let next = mine.restored(stored.state.as_ref(), is_latest);
        let outdated = next.forfeits.iter().filter(|&(_, &epoch)| epoch == next.epoch);
        let outdated: Vec<_> = outdated.map(|(label, _)| label.as_str()).collect();
        consensus.etcd.restore(stored, &next, &outdated).await
    }

    /// Reads the invalidations in etcd whenever the state calls for that, and clears those that are done.
    pub(super) async fn follow_invalidations(self) -> Infallible {
        let etcd = &self.consensus.etcd;
        let Coordinator { membership, volumes, .. } = &**self.coordinator;
        let mut is_new = true;
        loop {
            let view = membership.view();
            let work = async {
                if is_new {
                    etcd.repeat_unconfirmed().await?;
                }
                if is_new || view.must_read_invalidations {
                    if view.is_returning(membership.label()) {
                        // Once they all know that this node is back, later purges are sent to it.
                        self.coordinator.survey(view.live_peers()).await;
                        purge::catch_up(&volumes.engine, view.epoch(), view.live_peers()).await?;
                    }
                    etcd.drop_changed(volumes).await?;
                    etcd.adopt_unconfirmed(&view, volumes).await?;
                    let epoch = view.epoch();
                    let done = membership.update(move |record| {
                        if let Some(saved) = &mut record.etcd {
                            saved.caught_up = Some(epoch);
                        }
                    });
                    done.await?;
                }
                etcd.clear_confirmed(volumes).await
            };
            let outcome = work.await;
            match outcome {
                Ok(()) => {
                    is_new = false;
                    let due = membership.until(|view| view.must_read_invalidations);
                    let _ = timeout(self.consensus.interval(), due).await;
                }
                Err(cause) => {
                    self.coordinator.handover.report(view.epoch(), Some(cause.to_string()));
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Has etcd take `step`, and then takes `next` here. It says whether `before` was still current.
    pub(super) async fn commit(
        self,
        before: &State,
        step: &Step,
        next: &State,
    ) -> Result<bool, Error> {
        let Consensus { etcd, authority, step_unanswered, .. } = self.consensus;
        let membership = &self.coordinator.membership;
        let me = membership.label();
        let members = etcd.members();
        let wait = |cause: String| Err(Error::Unavailable(format!("{cause}; try again shortly")));
        let mut evicted = before.evicted_by(step, next);
        if let Some(label) = evicted.find(|&label| label != me && members.contains_key(label)) {
            return wait(format!("{label} still holds its lease in etcd"));
        }
        etcd.outdate(before.epoch, &before.outdated_by(next)).await?;
        let is_leaving = before.evicted_by(step, next).any(|label| label == me);
        let _paused = if is_leaving { Some(authority.pause_changes().await) } else { None };
        let lease = authority.update(|it, now| {
            it.may_take(step, before, next, me, now).then(|| it.propose(is_leaving)).flatten()
        });
        let Some(lease) = lease else {
            return wait(format!(
                "{me} has not been in the ring and in touch with etcd for long enough"
            ));
        };
        let outcome = async {
            authority.save().await?;
            let is_taken = etcd.swap(before, step, next, lease).await?;
            if is_taken {
                membership.install(next.clone()).await?;
            }
            Ok(is_taken)
        };
        let is_taken = outcome.await.inspect_err(|_: &Error| step_unanswered.notify_one())?;
        authority.update(|it, _| it.concluded());
        let _ = authority.save().await;
        Ok(is_taken)
    }
}
