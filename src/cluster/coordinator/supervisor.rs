//! The steps that a node with etcd takes unasked, so that the ring repairs itself.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::session::{RETRY, Session};
use crate::cluster::authority::Time;
use crate::cluster::etcd::{Member, Members};
use crate::cluster::membership::state::{MigrationKind, State, Step};
use crate::cluster::membership::view::View;
use crate::engine::Error;

/// How long each node leaves a step to those before it by label, for the first few.
const STAGGER: Duration = Duration::from_millis(500);
const MAX_STAGGERS: usize = 8;
/// How many leases a migration waits for a dead node, if only that node's disk has its keys.
const MIGRATION_PATIENCE: u32 = 4;

pub(in crate::cluster) struct Supervisor<'a> {
    session: Session<'a>,
    /// The address in the ring that is known to lead to this node.
    checked_address: Option<String>,
    /// When each live node was first seen to hold no lease.
    missing: BTreeMap<String, Instant>,
    /// When to ask again how long each covered node has been absent.
    next_check: BTreeMap<String, Time>,
    last_failure: Option<String>,
}

impl<'a> Supervisor<'a> {
    pub async fn run(session: Session<'a>) -> Infallible {
        let mut this = Self {
            session,
            checked_address: None,
            missing: BTreeMap::new(),
            next_check: BTreeMap::new(),
            last_failure: None,
        };
        loop {
            if session.consensus.authority.reaches_etcd() {
                let failure = this.look().await.err().map(|cause| cause.to_string());
                if failure.is_some() && failure != this.last_failure {
                    tracing::info!(cause = failure, "a step will be tried again");
                }
                this.last_failure = failure;
            }
            sleep(RETRY).await;
        }
    }

    async fn look(&mut self) -> Result<(), Error> {
        let Session { coordinator, consensus } = self.session;
        let view = coordinator.membership.view();
        let members = consensus.etcd.members();
        let unreached = self.publish_unreached(&view, &members).await?;
        let mut steps = Vec::from_iter(self.correct_address(&view, &members).await);
        steps.extend(self.leave_or_return(&view, &members, &unreached));
        steps.extend(self.cover(&view, &members));
        steps.extend(self.take_over(&view, &members).await?);
        steps.extend(self.forget(&view, &members).await?);
        let mut outcome = Ok(());
        for step in steps {
            // Each was chosen for this state, so the rest wait for the next look.
            if coordinator.membership.epoch() == view.epoch()
                && !matches!(view.state.after(&step, &BTreeMap::new()), Ok(None))
            {
                outcome = outcome.and(coordinator.request_step(step).await);
            }
        }
        outcome
    }

    fn me(&self) -> &'a str {
        self.session.coordinator.membership.label()
    }

    /// Tells the others, through etcd, which of them this node cannot reach.
    async fn publish_unreached(
        &self,
        view: &View,
        members: &Members,
    ) -> Result<BTreeSet<String>, Error> {
        let consensus = self.session.consensus;
        let lease = consensus.timing().lease;
        let unreached = view.peers.values().filter(|peer| {
            peer.down_for() >= lease
                && members.get(&peer.label).is_some_and(|entry| entry.since.elapsed() >= lease)
        });
        let unreached = unreached.map(|peer| peer.label.clone()).collect();
        let member = Member { unreached, ..self.session.member() };
        if let Some(lease) = consensus.authority.read(|it, _| it.lease())
            && members.get(self.me()).is_some_and(|entry| entry.member != member)
        {
            consensus.etcd.publish(&member, lease).await?;
        }
        Ok(member.unreached)
    }

    /// Corrects the ring if the address there, which may be an alias, no longer leads to this node.
    async fn correct_address(&mut self, view: &View, members: &Members) -> Option<Step> {
        let coordinator = self.session.coordinator;
        let address = &coordinator.membership.address;
        let listed = *view.state.addresses().get(self.me())?;
        if listed == address || self.checked_address.as_deref() == Some(listed) {
            return None;
        } else if coordinator.is_reached_at(listed).await {
            self.checked_address = Some(listed.to_owned());
            return None;
        }
        let mut others = members.iter().filter(|&(label, _)| label != self.me());
        let is_free = others.all(|(_, entry)| entry.member.address != *address);
        is_free.then(|| Step::Move(self.me().to_owned(), address.clone()))
    }

    /// A node steps down if it is cut off from most of the live ones, in either direction. It takes
    /// its keys back only when it is cut off from none.
    fn leave_or_return(
        &self,
        view: &View,
        members: &Members,
        unreached: &BTreeSet<String>,
    ) -> Option<Step> {
        let Session { coordinator, consensus } = self.session;
        let me = self.me();
        let others = members.iter().filter(|&(label, _)| label != me && view.state.is_live(label));
        let is_cut = |(label, member): &(&String, &Member)| {
            unreached.contains(*label) || member.unreached.contains(me)
        };
        let cut =
            others.clone().map(|(label, entry)| (label, &entry.member)).filter(is_cut).count();
        if view.state.is_live(me) {
            // Until it is steady, the complaints may be about the time before it restarted.
            let is_steady = consensus.authority.read(|it, now| it.is_steady(now));
            return (is_steady && 2 * cut > others.count()).then(|| Step::Fail(me.to_owned()));
        }
        let is_clean = !view.must_sweep && !view.must_read_invalidations;
        (cut == 0 && is_clean && !coordinator.stopping.load(SeqCst))
            .then(|| Step::Return(me.to_owned()))
    }

    /// Covers for the live nodes whose leases have run out.
    fn cover(&mut self, view: &View, members: &Members) -> Vec<Step> {
        let live = view.state.participants();
        let (leased, dead): (Vec<&str>, Vec<&str>) =
            live.iter().partition(|&&label| members.contains_key(label));
        self.missing.retain(|label, _| dead.contains(&label.as_str()));
        let Some(rank) = leased.iter().position(|&label| label == self.me()) else {
            return Vec::new();
        };
        let mut delay = STAGGER * rank.min(MAX_STAGGERS) as u32;
        if self.session.would_strand_keys(&view.state) {
            delay += MIGRATION_PATIENCE * self.session.consensus.timing().lease;
        }
        let mut steps = Vec::new();
        for &label in &dead {
            let missing = self.missing.entry(label.to_owned()).or_insert_with(Instant::now);
            // Nodes of release 0.1.0 serve on without etcd while they are in the majority.
            let may_be_serving = dead.len() > leased.len()
                && view.peers.get(label).is_some_and(|peer| peer.is_released() && !peer.refuses());
            if missing.elapsed() >= delay && !may_be_serving {
                steps.push(Step::Fail(label.to_owned()));
            }
        }
        steps
    }

    /// When no live node is left to cover for the others, one that is not live does.
    async fn take_over(&self, view: &View, members: &Members) -> Result<Option<Step>, Error> {
        let Session { coordinator, consensus } = self.session;
        let live = view.state.participants();
        if live.iter().any(|&label| members.contains_key(label))
            || !(view.state.names(self.me()) || coordinator.is_joining.load(SeqCst))
        {
            return Ok(None);
        }
        for label in live {
            let now = consensus.authority.now();
            let absence = consensus.etcd.absence(label, now).await?;
            if absence.is_some_and(|it| consensus.timing().has_stopped_vouching(it, now)) {
                return Ok(Some(Step::FailAll));
            }
        }
        Ok(None)
    }

    /// The first live node takes out of the ring those that have been absent for `forget_after`.
    async fn forget(&mut self, view: &View, members: &Members) -> Result<Option<Step>, Error> {
        let consensus = self.session.consensus;
        let absent =
            |label: &String| view.state.ring.down.contains(label) && !members.contains_key(label);
        self.next_check.retain(|label, _| absent(label));
        if view.state.migration.is_some() || view.state.ring.live().next() != Some(self.me()) {
            return Ok(None);
        }
        for label in view.state.ring.down.iter().filter(|label| absent(label)) {
            let now = consensus.authority.now();
            if self.next_check.get(label).is_none_or(|&next| next <= now)
                && let Some(absence) = consensus.etcd.absence(label, now).await?
            {
                let due = absence.since.saturating_add(consensus.timing().forget_after);
                if due <= now {
                    return Ok(Some(Step::Forget(label.clone())));
                }
                self.next_check.insert(label.clone(), due);
            }
        }
        Ok(None)
    }
}

impl Session<'_> {
    /// Whether covering for a node now would lose keys that a restart would let it hand over.
    pub(super) fn would_strand_keys(self, state: &State) -> bool {
        self.coordinator.volumes.shared().is_empty()
            && state.migration.as_ref().is_some_and(|running| running.kind != MigrationKind::Return)
    }
}
