//! Holding this node's label in etcd, under a lease.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{sleep, timeout};

use super::Coordinator;
use crate::cluster::authority::{LeaseId, Timing};
use crate::cluster::etcd::{Etcd, Member, failure};
use crate::cluster::link::Openings;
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
    pub(super) step_unanswered: Notify,
    /// When etcd was found to have lost the state.
    pub(super) lost_since: Mutex<Option<Instant>>,
}

impl Consensus {
    pub fn new(etcd: Etcd, authority: Arc<SharedAuthority>) -> Self {
        Self {
            etcd,
            authority,
            tried: SetOnce::new(),
            failure: Mutex::default(),
            has_registered: false.into(),
            step_unanswered: Notify::new(),
            lost_since: Mutex::default(),
        }
    }

    pub(super) fn timing(&self) -> Timing {
        self.authority.timing
    }

    /// How often the lease is renewed, and etcd asked for changes.
    pub(super) fn interval(&self) -> Duration {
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
            never = self.follow_invalidations() => Ok(never),
            () = consensus.step_unanswered.notified() => Err(failure("a step went unanswered")),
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
        // Nobody recorded the changes that another process made under this label.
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
