//! Holding a lease in etcd, and keeping this node's state and etcd's the same.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{sleep, timeout};

use super::Coordinator;
use crate::cluster::authority::{LeaseId, Timing};
use crate::cluster::etcd::{Etcd, Member, Stored, failure};
use crate::cluster::link::Openings;
use crate::cluster::membership::state::{State, Step};
use crate::cluster::message::{Reply, Request};
use crate::cluster::peer::Peer;
use crate::cluster::purge;
use crate::cluster::shared_authority::SharedAuthority;
use crate::engine::Error;

pub(super) const RETRY: Duration = Duration::from_millis(250);

/// What a node with etcd has besides.
pub(in crate::cluster) struct Consensus {
    pub etcd: Etcd,
    pub authority: Arc<SharedAuthority>,
    /// Set once the first session has begun or failed.
    pub(super) tried: SetOnce<()>,
    /// Why this node has no session.
    pub(super) failure: Mutex<Option<String>>,
    has_registered: AtomicBool,
    /// Ends the session, so that a step whose outcome is unknown can no longer land.
    in_doubt: Notify,
    /// When etcd was found to have lost the state.
    lost_since: Mutex<Option<Instant>>,
}

impl Consensus {
    pub fn new(etcd: Etcd, authority: Arc<SharedAuthority>) -> Self {
        Self {
            etcd,
            authority,
            tried: SetOnce::new(),
            failure: Mutex::default(),
            has_registered: false.into(),
            in_doubt: Notify::new(),
            lost_since: Mutex::default(),
        }
    }

    pub(super) fn timing(&self) -> Timing {
        self.authority.timing
    }

    /// How often the lease is renewed, and etcd asked for changes.
    fn interval(&self) -> Duration {
        (self.timing().lease / 5).min(Duration::from_secs(1))
    }
}

/// The coordinator of a node with etcd.
#[derive(Clone, Copy)]
pub(in crate::cluster) struct Session<'a> {
    pub(super) coordinator: &'a Arc<Coordinator>,
    pub consensus: &'a Consensus,
}

impl Session<'_> {
    /// Holds a lease whenever etcd answers.
    pub async fn maintain(self, openings: &Openings) -> Infallible {
        let consensus = self.consensus;
        loop {
            let Err(cause) = self.hold_lease(openings).await;
            consensus.authority.update(|it, _| it.disconnected());
            let cause = cause.to_string();
            if consensus.failure.lock().replace(cause.clone()).is_none() {
                tracing::warn!(cause, "serving on with the last ring, if every node agrees");
            }
            let _ = consensus.tried.set(());
            sleep(RETRY).await;
            consensus.etcd.reload_certificates().await;
        }
    }

    async fn hold_lease(self, openings: &Openings) -> Result<Infallible, Error> {
        let Self { coordinator, consensus } = self;
        // A node that cannot save the state cannot serve, and a lease would keep it from being covered.
        coordinator.membership.update(|_| {}).await?;
        let lease = self.register(openings).await?;
        // Only now can nobody declare this node dead, so only now is the state worth reading.
        self.refresh().await?;
        let instance = Some(coordinator.membership.instance.clone());
        let remember = coordinator.membership.update(move |record| {
            if let Some(saved) = &mut record.etcd {
                saved.instance = instance;
            }
        });
        remember.await?;
        let changed = Notify::new();
        if self.renew(lease).await? {
            changed.notify_one();
        }
        if consensus.failure.lock().take().is_some() {
            tracing::info!("etcd answers again");
        }
        let _ = consensus.tried.set(());
        // Taking a state waits for the changes under way, which must not hold up the renewals.
        let renewals = async {
            loop {
                sleep(consensus.interval()).await;
                if self.renew(lease).await? {
                    changed.notify_one();
                }
            }
        };
        let states = async {
            loop {
                // Failing that, this node vouches for less time after a restart.
                let _ = consensus.authority.save().await;
                if timeout(consensus.interval(), changed.notified()).await.is_ok() {
                    self.refresh().await?;
                }
            }
        };
        tokio::select! {
            ended = renewals => ended,
            ended = states => ended,
            never = self.follow_notes() => Ok(never),
            () = consensus.in_doubt.notified() => Err(failure("a step went unanswered")),
        }
    }

    pub(super) fn member(self) -> Member {
        let membership = &self.coordinator.membership;
        let instance = Some(membership.instance.clone());
        Member { address: membership.address.clone(), instance, ..Member::default() }
    }

    /// Takes this node's label, under a new lease.
    async fn register(self, openings: &Openings) -> Result<LeaseId, Error> {
        let Self { coordinator, consensus } = self;
        let Consensus { etcd, authority, .. } = consensus;
        let membership = &coordinator.membership;
        let mut member = self.member();
        etcd.read().await?;
        let members = etcd.members();
        let held = members.get(membership.label());
        let saved = membership.record().await.etcd.unwrap_or_default();
        let is_upgrade = |other: &Member| {
            saved.is_inherited() && other.instance.is_none() && other.address == membership.address
        };
        match held.map(|held| &held.member) {
            None => {}
            // The lock on data_dir shows that the process which wrote this has ended.
            Some(other) if other.instance == member.instance || is_upgrade(other) => {
                member.is_waiting = other.is_waiting
            }
            Some(other) => {
                authority.update(|it, _| it.resign());
                authority.save().await?;
                // Of two processes behind one name, the label goes to the one that the name leads to.
                member.is_waiting = other.address == member.address
                    && !consensus.has_registered.load(SeqCst)
                    && coordinator.is_reached_at(&member.address).await;
                if !member.is_waiting {
                    openings.hang_up();
                    let label = membership.label();
                    let address = other.address.escape_debug();
                    return Err(failure(format!(
                        "the node at {address} already has the label {label}"
                    )));
                }
            }
        }
        // Nobody noted the changes that another process made under this label.
        let holder = etcd.last_holder().await?;
        let is_outdated = holder.is_some() && holder != member.instance && holder != saved.instance;
        if is_outdated {
            let forget = membership.update(|record| {
                if let Some(saved) = &mut record.etcd {
                    saved.caught_up = None;
                }
            });
            forget.await?;
        }
        let lease = etcd.register(&member, held, is_outdated, consensus.timing().lease).await?;
        consensus.has_registered.store(true, SeqCst);
        if member.is_waiting {
            let cause = "it waits until another process with its label has stopped serving";
            tracing::warn!(cause, "this node cannot serve yet");
            *consensus.failure.lock() = Some(cause.into());
            let _ = consensus.tried.set(());
            let since = Instant::now();
            while since.elapsed() < consensus.timing().lease {
                sleep(consensus.interval()).await;
                etcd.keep_alive(lease).await?;
            }
            etcd.publish(&self.member(), lease).await?;
        }
        Ok(lease)
    }

    /// Extends the lease, and only counts on that once etcd has shown that the label is still this
    /// node's. It says whether the state may have changed: asking cannot fall silent, as a watch can.
    async fn renew(self, lease: LeaseId) -> Result<bool, Error> {
        let Consensus { etcd, authority, .. } = self.consensus;
        let membership = &self.coordinator.membership;
        let asked = authority.now();
        etcd.keep_alive(lease).await?;
        let has_changed = etcd.has_changed().await?;
        if has_changed {
            etcd.read().await?;
        }
        if etcd.members().get(membership.label()).is_none_or(|entry| entry.lease != lease) {
            return Err(failure("this node's entry was removed or replaced"));
        }
        let view = membership.view();
        authority.update(|it, now| it.renewed(lease, asked, now, &view.state, membership.label()));
        Ok(has_changed || etcd.epoch() > view.epoch())
    }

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

    /// The notes of changed keys were lost with the state, so the covered nodes must drop all that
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

    /// Reads the notes in etcd whenever the state calls for that, and clears those that are done.
    async fn follow_notes(self) -> Infallible {
        let etcd = &self.consensus.etcd;
        let Coordinator { membership, volumes, .. } = &**self.coordinator;
        let mut is_new = true;
        loop {
            let view = membership.view();
            let work = async {
                if is_new {
                    etcd.repeat_unconfirmed().await?;
                }
                if is_new || view.must_read_notes {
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
                    let due = membership.until(|view| view.must_read_notes);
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
        let Consensus { etcd, authority, in_doubt, .. } = self.consensus;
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
        let is_taken = outcome.await.inspect_err(|_: &Error| in_doubt.notify_one())?;
        authority.update(|it, _| it.concluded());
        let _ = authority.save().await;
        Ok(is_taken)
    }

    /// Keeps this node serving while no live node reaches etcd.
    pub async fn collect_vouchers(self) -> Infallible {
        let authority = &self.consensus.authority;
        let membership = &self.coordinator.membership;
        self.consensus.tried.wait().await;
        loop {
            let view = membership.view();
            let asked = authority.now();
            let vouches = async |peer: &Arc<Peer>| {
                let request = Request::Vouch { instance: membership.instance.clone() };
                match membership.ask(&view, peer, &request).await {
                    Ok(Some((Reply::Found(vouches), _))) => vouches,
                    Ok(Some((Reply::Unsupported, _))) => {
                        let status = self.coordinator.exchange(peer).await;
                        status.is_ok_and(|it| !it.reaches_etcd && it.epoch == view.epoch())
                    }
                    _ => false,
                }
            };
            let live = view.live_peers();
            if authority.read(|it, now| it.may_vouch(now, &view.state))
                && !view.state.participants().is_empty()
                && !join_all(live.iter().map(&vouches).collect::<Vec<_>>()).await.contains(&false)
            {
                authority.update(|it, now| {
                    // This node may have taken a step, or lost its label, while it asked.
                    if it.may_vouch(now, &view.state) && membership.epoch() == view.epoch() {
                        it.vouched(asked, now);
                    }
                });
            }
            sleep(RETRY.min(self.consensus.interval() / 2)).await;
        }
    }

    /// Whether this node vouches for `instance` of the node `label`, which is in `epoch`.
    pub fn vouch(self, label: &str, instance: &str, epoch: u64) -> bool {
        let members = self.consensus.etcd.members();
        let holder = members.get(label).and_then(|entry| entry.member.instance.as_deref());
        holder.is_none_or(|holder| holder == instance)
            && self.consensus.authority.read(|it, now| {
                let view = self.coordinator.membership.peek();
                view.epoch() == epoch && it.may_vouch(now, &view.state)
            })
    }

    /// Gives up the lease, if etcd answers. Otherwise it runs out.
    pub async fn resign(self) {
        let Consensus { etcd, authority, .. } = self.consensus;
        let Some(lease) = authority.read(|it, _| it.lease()) else { return };
        authority.update(|it, _| it.resign());
        if authority.save().await.is_ok() {
            let _ = etcd.resign(lease, authority.now()).await;
        }
    }
}
