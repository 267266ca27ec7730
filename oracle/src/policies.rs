//! The fixed policies. They read a higher quality as faster.

use crate::reads::Reads;
use crate::{Event, IdSet, Op, Oracle, Plan, Request, Verdict, View};

/// Writes go to every tier. A hit is copied to the tiers above it, and to lower ones known to
/// lack it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Inclusive;

/// Writes go to the best tier that can take the object, an eviction goes one tier down, and a hit
/// is copied to the top.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cascade;

/// [`Inclusive`], except that only objects which have been read often enough enter the top tier.
pub struct Frequency {
    promote_after: u32,
    reads: Reads,
}

impl Oracle for Inclusive {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        plan_with(request, view, |_| true)
    }

    /// Nothing as a rule. But what another policy wrote to one tier alone is not lost.
    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        let lacking = |&volume: &usize| view.presence(volume) == Some(false);
        takers_below(request, from, view).filter(lacking).take(1).collect()
    }
}

impl Oracle for Cascade {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let best = takers(request, view, 0).next();
        plan_with(request, view, |volume| Some(volume) == best)
    }

    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        let next = takers_below(request, from, view).next();
        next.filter(|&volume| view.presence(volume) != Some(true)).into_iter().collect()
    }
}

impl Frequency {
    /// Copies an object to the top tier on its `promote_after`-th read. A miss is a read too.
    pub fn new(promote_after: u32) -> Self {
        Self { promote_after, reads: Reads::new(promote_after) }
    }
}

impl Oracle for Frequency {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let earned = request.op == Op::Read
            && self.reads.count(request).saturating_add(1) >= self.promote_after;
        let top_receives = earned || takers(request, view, 1).next().is_none();
        plan_with(request, view, |volume| top_receives || view.topology().tier_of(volume) > 0)
    }

    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        Inclusive.demote(request, from, view)
    }

    fn observe(&self, request: &Request<'_>, event: Event) {
        self.reads.observe(request, event);
    }
}

/// Reads from every tier, best first, and stores in the volumes that `receives` picks.
pub(crate) fn plan_with(
    request: &Request<'_>,
    view: &dyn View,
    receives: impl Fn(usize) -> bool,
) -> Plan {
    let topology = view.topology();
    let mut plan = Plan::new(topology);
    for tier in 0..topology.tiers().len() {
        let Some(volume) = topology.pick(tier, request) else { continue };
        let verdict = match (request.op, receives(volume)) {
            (Op::Write, true) => Verdict::Write,
            (Op::Write, false) => Verdict::NoSale,
            // A tier below the hit is never tried, so only WRITE gets it a copy.
            (Op::Read, true) if tier > 0 && view.presence(volume) == Some(false) => Verdict::Write,
            (Op::Read, true) => Verdict::Rw,
            (Op::Read, false) => Verdict::Read,
        };
        plan.set(tier, verdict, volume);
    }
    plan
}

/// The key's volume in each tier from `first` down, where it can take the object now.
pub(crate) fn takers(
    request: &Request<'_>,
    view: &dyn View,
    first: usize,
) -> impl Iterator<Item = usize> {
    let topology = view.topology();
    let volumes = (first..topology.tiers().len()).filter_map(|tier| topology.pick(tier, request));
    volumes.filter(move |&id| {
        let volume = &topology.volumes()[id];
        let fits = request.size.is_none_or(|size| size <= volume.max_object_size);
        fits && !volume.read_only && view.is_healthy(id)
    })
}

fn takers_below(
    request: &Request<'_>,
    from: usize,
    view: &dyn View,
) -> impl Iterator<Item = usize> {
    takers(request, view, view.topology().tier_of(from) + 1)
}
