//! When a node may act as the owner of its keys, and when it may take another's, with etcd.
//!
//! A node serves for one lease after etcd has confirmed its entry, and the others cover for it only
//! in a transaction that finds that entry gone. So while etcd answers, no key has two owners.
//!
//! While etcd is down, a node serves for one lease after *every* live node has vouched for it. A
//! node vouches only while it has lost etcd itself, and these rules keep that safe:
//!
//! - Only a live node takes a step, and from then on it vouches for nobody in the old epoch. So a
//!   node that has missed a step can never again collect every voucher.
//! - A node covers for another only after a whole lease as a live node that reaches etcd. By then
//!   every voucher has run out that it gave itself, or that was given before it was live.
//! - Nobody vouches for longer than `forget_after` after losing etcd. Only then, or if one of them
//!   has stopped cleanly, may a node that is not live take over from all that are.
//!
//! This file does no I/O and reads no clock, so that tests/model can explore it.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::membership::state::{State, Step};

/// The time since 1970, as of this process's start, and from then on by the monotonic clock.
pub(super) type Time = Duration;
pub(super) type LeaseId = i64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Timing {
    pub lease: Duration,
    /// How long a node waits before it covers for another. Anything below `lease` is unsafe.
    pub cover_after: Duration,
    pub forget_after: Duration,
}

/// What etcd remembers of a node that holds no lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Absence {
    pub since: Time,
    /// It stopped cleanly, and will not vouch until it has reached etcd again.
    pub resigned: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Authority {
    timing: Timing,
    session: Option<Session>,
    /// The latest unbroken time in which nobody can have been covering for this node.
    serving: Range<Time>,
    vouches_until: Time,
    proposal: Option<Proposal>,
    has_resigned: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Session {
    lease: LeaseId,
    since: Time,
    /// Since when this node has been live, and its latest forfeit at that time.
    live: Option<(Time, Option<u64>)>,
}

/// A step that was sent to etcd, and may yet land. It cannot once its lease has been replaced.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Proposal {
    lease: LeaseId,
    /// Whether it gives this node's keys to the others.
    is_leaving: bool,
}

impl Timing {
    pub fn new(lease: Duration, forget_after: Duration) -> Self {
        Self { lease, cover_after: lease, forget_after }
    }

    /// Whether a node that is absent can no longer serve, nor let any other serve, without etcd.
    pub fn has_stopped_vouching(&self, absence: Absence, now: Time) -> bool {
        let vouching = if absence.resigned { Duration::ZERO } else { self.forget_after };
        now.saturating_sub(absence.since) >= vouching + self.lease
    }
}

impl Authority {
    /// `vouches_until` is what [`vouches_until`](Self::vouches_until) gave before a restart.
    pub fn new(timing: Timing, vouches_until: Time) -> Self {
        let serving = Time::ZERO..Time::ZERO;
        Self { timing, session: None, serving, vouches_until, proposal: None, has_resigned: false }
    }

    /// Notes that etcd, asked at `asked`, had this node's entry under `lease`, and then `state`.
    pub fn renewed(&mut self, lease: LeaseId, asked: Time, now: Time, state: &State, me: &str) {
        self.proposal.take_if(|proposal| proposal.lease != lease);
        let session = self.session.get_or_insert(Session { lease, since: now, live: None });
        let forfeit = state.forfeits.get(me).copied();
        let unbroken = session.live.filter(|&(_, before)| before == forfeit);
        session.live = state.is_live(me).then(|| unbroken.unwrap_or((now, forfeit)));
        self.vouches_until = asked + self.timing.forget_after;
        self.extend(asked, now);
    }

    pub fn disconnected(&mut self) {
        self.session = None;
    }

    /// Gives up everything until the next renewal, as when another process has this node's label.
    pub fn resign(&mut self) {
        *self = Self { has_resigned: true, ..Self::new(self.timing, Time::ZERO) };
    }

    pub fn lease(&self) -> Option<LeaseId> {
        self.session.as_ref().map(|session| session.lease)
    }

    /// Whether this node has reached etcd, without a break, for a whole lease.
    pub fn is_steady(&self, now: Time) -> bool {
        self.session.as_ref().is_some_and(|session| now >= session.since + self.timing.lease)
    }

    /// It must be saved before a proposal is sent, and before this node resigns.
    pub fn vouches_until(&self) -> Time {
        if self.proposal.is_some() { Time::ZERO } else { self.vouches_until }
    }

    /// Whether this node vouches for those that are in `state`, as it is itself. In epoch 0 it has
    /// only its config's list, and has yet to hear of any step.
    pub fn may_vouch(&self, now: Time, state: &State) -> bool {
        self.session.is_none()
            && (now < self.vouches_until() || state.epoch == 0 && !self.has_resigned)
    }

    /// Notes that every live node, this one too, has vouched for this one since `asked`.
    pub fn vouched(&mut self, asked: Time, now: Time) {
        self.extend(asked, now);
    }

    fn extend(&mut self, asked: Time, now: Time) {
        let start = if now < self.serving.end { self.serving.start } else { now };
        self.serving = start..self.serving.end.max(asked + self.timing.lease);
    }

    /// The latest unbroken time in which this node may act as the owner of its keys.
    pub fn serving(&self) -> Range<Time> {
        match self.proposal {
            Some(Proposal { is_leaving: true, .. }) => Time::ZERO..Time::ZERO,
            _ => self.serving.clone(),
        }
    }

    /// Whether this node may take `step`, which leads from `state` to `next`.
    pub fn may_take(&self, step: &Step, state: &State, next: &State, me: &str, now: Time) -> bool {
        let Some(session) = self.session.as_ref().filter(|_| self.proposal.is_none()) else {
            return false;
        };
        if matches!(step, Step::FailAll) {
            self.is_steady(now)
        } else if !state.is_live(me) {
            state.participants().is_empty()
        } else if state.evicted_by(step, next).all(|label| label == me) {
            true
        } else {
            session.live.is_some_and(|(since, forfeit)| {
                now >= since + self.timing.cover_after && forfeit == state.forfeits.get(me).copied()
            })
        }
    }

    /// Notes that a step is about to be sent. Its transaction must require the lease that this gives.
    pub fn propose(&mut self, is_leaving: bool) -> Option<LeaseId> {
        let lease = self.lease()?;
        self.proposal = Some(Proposal { lease, is_leaving });
        Some(lease)
    }

    /// Notes that etcd refused the step, or that this node has saved the state that it led to.
    pub fn concluded(&mut self) {
        self.proposal = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::Nodes;

    const LEASE: Duration = Duration::from_secs(5);
    const START: Time = Duration::from_secs(1000);

    fn connected() -> (Authority, State) {
        let state = State::of(Nodes::parse("a:h:1,b:h:2").unwrap(), 1);
        let mut authority = Authority::new(Timing::new(LEASE, 10 * LEASE), Time::ZERO);
        authority.renewed(1, START, START, &state, "a");
        (authority, state)
    }

    #[test]
    fn a_node_covers_only_after_a_whole_lease_in_touch_with_etcd() {
        let (mut authority, state) = connected();
        let may_fail = |authority: &Authority, label: &str, now| {
            let step = Step::Fail(label.into());
            let next = state.after(&step, &Default::default()).unwrap().unwrap();
            authority.may_take(&step, &state, &next, "a", now)
        };
        assert!(may_fail(&authority, "a", START) && !may_fail(&authority, "b", START));
        assert!(may_fail(&authority, "b", START + LEASE));
        authority.disconnected();
        authority.renewed(2, START + LEASE, START + LEASE, &state, "a");
        assert!(!may_fail(&authority, "b", START + LEASE));
    }

    #[test]
    fn a_step_in_doubt_stops_vouching_until_its_lease_is_replaced() {
        let (mut authority, state) = connected();
        authority.propose(true);
        authority.renewed(1, START, START, &state, "a");
        authority.disconnected();
        assert!(!authority.may_vouch(START, &state) && authority.serving().is_empty());
        authority.renewed(2, START, START, &state, "a");
        assert!(!authority.may_vouch(START, &state));
        authority.disconnected();
        assert!(authority.may_vouch(START, &state));
        assert!(!authority.may_vouch(START + 10 * LEASE, &state));
    }

    #[test]
    fn a_lapse_shows_even_after_a_renewal() {
        let (mut authority, _) = connected();
        authority.vouched(START + LEASE / 2, START + LEASE / 2);
        assert_eq!(authority.serving().start, START);
        authority.vouched(START + 2 * LEASE, START + 2 * LEASE);
        assert_eq!(authority.serving(), START + 2 * LEASE..START + 3 * LEASE);
    }
}
