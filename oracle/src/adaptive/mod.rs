//! The `adaptive` policy: an object goes to the best tier where it would pay for its space and its
//! write. [`terrace_reuse`] says how likely it is to be read, and each tier's [`filter`] what pays.

mod filter;
mod learner;

use crossbeam::sync::{ShardedLock, ShardedLockReadGuard};

use crate::policies::{plan_with, takers};
use crate::{Event, IdSet, Op, Oracle, Plan, Request, Topology, View};
use learner::Learner;

/// How to set up [`Adaptive`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct AdaptiveOptions {
    /// What a second of waiting costs, in the unit of the providers' costs. By default 1.
    pub second_cost: f64,
    /// The most memory for remembering keys, in bytes. By default 64 MiB.
    pub history: u64,
}

impl Default for AdaptiveOptions {
    fn default() -> Self {
        Self { second_cost: 1.0, history: 64 << 20 }
    }
}

/// Learns admission, promotion and demotion from the traffic, to minimise the expected wait for
/// a read plus the cost of writes.
pub struct Adaptive {
    /// Each thread reads through a lock of its own.
    learner: ShardedLock<Learner>,
}

impl Adaptive {
    /// A policy that knows nothing yet, and so begins as `cascade`.
    pub fn new(options: AdaptiveOptions, topology: &Topology) -> Self {
        Self { learner: ShardedLock::new(Learner::new(options, topology)) }
    }

    fn learner(&self) -> ShardedLockReadGuard<'_, Learner> {
        self.learner.read().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The learner, having caught up with what it has observed. Only a plan sees the tiers' state.
    fn current(&self, view: &dyn View) -> ShardedLockReadGuard<'_, Learner> {
        let learner = self.learner();
        if !learner.is_due() {
            return learner;
        }
        drop(learner);
        if let Ok(mut learner) = self.learner.try_write() {
            learner.learn(view);
        }
        self.learner()
    }
}

impl Oracle for Adaptive {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let learner = self.current(view);
        let topology = view.topology();
        let is_write = request.op == Op::Write;
        let mut above_copy = takers(request, view, 0)
            .take_while(|&volume| is_write || view.presence(volume) != Some(true));
        let home = above_copy.find(|&volume| learner.admits(topology.tier_of(volume), request));
        // A write must land somewhere, and the top tier is the cheapest place to lose it from.
        let home = home.or_else(|| takers(request, view, 0).next().filter(|_| is_write));
        plan_with(request, view, |volume| {
            Some(volume) == home || takes_everything(topology, volume)
        })
    }

    fn demote(&self, request: &Request<'_>, from: usize, view: &dyn View) -> IdSet {
        let learner = self.current(view);
        let topology = view.topology();
        takers(request, view, topology.tier_of(from) + 1)
            .take_while(|&v| view.presence(v) != Some(true) && !takes_everything(topology, v))
            .find(|&volume| learner.admits(topology.tier_of(volume), request))
            .or_else(|| {
                let lacking = |&volume: &usize| view.presence(volume) == Some(false);
                takers(request, view, topology.tier_of(from) + 1)
                    .filter(|&volume| takes_everything(topology, volume))
                    .find(lacking)
            })
            .into_iter()
            .collect()
    }

    fn observe(&self, request: &Request<'_>, event: Event) {
        self.learner().observe(request, event);
    }

    fn describe(&self) -> Vec<String> {
        self.learner().describe()
    }
}

/// With no budget and no cost of writing, nothing is gained by holding an object back.
fn takes_everything(topology: &Topology, volume: usize) -> bool {
    let volume = &topology.volumes()[volume];
    let is_free = volume.figures.cost_of_writing(1.0, 1.0) == 0.0;
    volume.capacity.is_none() && !volume.is_memory() && is_free
}
