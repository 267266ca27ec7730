//! Three nodes and etcd. A step may be held for any time, and every order of events is tried.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use stateright::{Checker, Model, Property};

use super::authority::{Absence, Authority, LeaseId, Time, Timing};
use super::membership::Nodes;
use super::membership::state::{Placement, Progress, State, Step};
use super::ring::Ring;

const LABELS: [&str; 3] = ["a", "b", "c"];
/// Time passes in whole leases.
const LEASE: Duration = Duration::from_secs(1);
const START: Time = Duration::from_secs(100);
const ONE_OWNER: &str = "no key has two owners";

/// How many more of each may happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Budget {
    leases: u8,
    steps: u8,
    reconnections: u8,
    restarts: u8,
}

struct Cluster {
    timing: Timing,
    /// The first ring has this many of the nodes. The others may join.
    founders: usize,
    budget: Budget,
    /// For each of some keys, its owner among each subset of the nodes.
    owners: Vec<[Option<usize>; 8]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct World {
    now: Time,
    budget: Budget,
    stored: Shared,
    nodes: [Node; 3],
    transaction: Option<Transaction>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Node {
    authority: Authority,
    state: Shared,
    saved_vouches_until: Time,
    lease: LeaseId,
    /// When its entry in etcd runs out.
    expires: Time,
    absence: Option<Absence>,
}

/// A step on its way to etcd, or the answer on its way back.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Transaction {
    by: usize,
    lease: LeaseId,
    epoch: u64,
    evicted: Vec<usize>,
    next: Shared,
    is_taken: Option<bool>,
}

/// A state, which is hashed once and not with each world that holds it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Shared(u64, Arc<State>);

impl Shared {
    fn new(state: State) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one(&state), Arc::new(state))
    }
}

impl Hash for Shared {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl Deref for Shared {
    type Target = State;

    fn deref(&self) -> &State {
        &self.1
    }
}

#[derive(Debug, Clone, PartialEq)]
enum Action {
    LeasePasses,
    Renew(usize),
    LoseEtcd(usize),
    Restart(usize),
    /// It learns the latest state, from etcd or from another node.
    Learn(usize),
    CollectVouchers(usize),
    Propose(usize, Step),
    ReachEtcd,
    HearFromEtcd,
}

fn number(label: &str) -> usize {
    LABELS.iter().position(|&known| known == label).unwrap()
}

impl World {
    fn vouches(&self, node: usize, epoch: u64) -> bool {
        let Node { authority, state, .. } = &self.nodes[node];
        state.epoch == epoch && authority.may_vouch(self.now, state)
    }

    fn has_entry(&self, node: usize) -> bool {
        self.now < self.nodes[node].expires
    }

    /// The step of a node that has no entry, or an old state, would only be refused.
    fn may_propose(&self, node: usize) -> bool {
        let Node { authority, state, .. } = &self.nodes[node];
        self.has_entry(node) && authority.lease().is_some() && state.epoch == self.stored.epoch
    }

    fn serves(&self, node: usize) -> bool {
        self.now < self.nodes[node].authority.serving().end
    }

    fn install(&mut self, node: usize, state: &Shared) {
        if state.epoch > self.nodes[node].state.epoch {
            self.nodes[node].state = state.clone();
        }
    }

    fn renew(&mut self, number: usize) -> Option<()> {
        let is_new = self.nodes[number].authority.lease().is_none() || !self.has_entry(number);
        if is_new {
            self.install(number, &self.stored.clone());
        }
        let node = &mut self.nodes[number];
        if is_new {
            self.budget.reconnections = self.budget.reconnections.checked_sub(1)?;
            node.authority.disconnected();
            // Only a transaction can tell one lease from the next.
            node.lease +=
                LeaseId::from(self.transaction.as_ref().is_some_and(|it| it.by == number));
        }
        node.expires = self.now + LEASE;
        node.absence = None;
        node.authority.renewed(node.lease, self.now, self.now, &node.state, LABELS[number]);
        node.saved_vouches_until = node.authority.vouches_until();
        Some(())
    }

    fn propose(&mut self, by: usize, step: &Step, timing: Timing) -> Option<()> {
        let state = self.nodes[by].state.clone();
        let mut live = state.participants().into_iter().map(number);
        let is_allowed = match step {
            Step::Finish(..) => live.all(|node| self.nodes[node].state.epoch == state.epoch),
            Step::FailAll => {
                let mut absences = live.filter_map(|node| self.nodes[node].absence);
                !state.is_live(LABELS[by])
                    && absences.any(|it| timing.has_stopped_vouching(it, self.now))
            }
            _ => true,
        };
        let next = state.after(step, &BTreeMap::new()).ok()??;
        let node = &mut self.nodes[by];
        (is_allowed && node.authority.may_take(step, &state, &next, LABELS[by], self.now))
            .then_some(())?;
        let evicted: Vec<_> = state.evicted_by(step, &next).map(number).collect();
        let lease = node.authority.propose(evicted.contains(&by))?;
        node.saved_vouches_until = node.authority.vouches_until();
        self.budget.steps = self.budget.steps.checked_sub(1)?;
        let next = Shared::new(next);
        self.transaction =
            Some(Transaction { by, lease, epoch: state.epoch, evicted, next, is_taken: None });
        Some(())
    }
}

impl Cluster {
    fn new(founders: usize, budget: Budget, cover_after: Duration) -> Self {
        let owners_of = |key: String| -> [Option<usize>; 8] {
            std::array::from_fn(|subset| {
                let nodes: Vec<_> = (0..3).filter(|node| subset >> node & 1 == 1).collect();
                let ring = Ring::new(nodes.iter().map(|&node| LABELS[node]));
                ring.owner(key.as_bytes()).map(|owner| nodes[owner])
            })
        };
        let mut owners: Vec<_> = (0..100).map(|key| owners_of(format!("key-{key}"))).collect();
        owners.sort_unstable();
        owners.dedup();
        assert_eq!(owners.len(), 6, "one key for each order in which the nodes stand in for it");
        Self {
            timing: Timing { cover_after, ..Timing::new(LEASE, 2 * LEASE) },
            founders,
            budget,
            owners,
        }
    }

    fn has_one_owner(&self, world: &World) -> bool {
        let subset =
            |placement: &Placement| placement.live().map(|label| 1 << number(label)).sum::<usize>();
        let serving = (0..3).filter(|&node| world.serves(node)).map(|node| {
            let state = &world.nodes[node].state;
            (node, state.epoch, subset(&state.ring), subset(state.target()))
        });
        let serving: Vec<_> = serving.collect();
        self.owners.iter().all(|owner| {
            // A new owner first claims the key from its old one, which thereby learns of the step.
            let owners = serving.iter().filter(|&&(node, epoch, ring, target)| {
                owner[target] == Some(node)
                    && owner[ring].is_none_or(|source| world.nodes[source].state.epoch >= epoch)
            });
            owners.count() <= 1
        })
    }
}

impl Model for Cluster {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        let list: Vec<_> =
            LABELS[..self.founders].iter().map(|it| format!("{it}:{it}:1")).collect();
        let stored = Shared::new(State::of(Nodes::parse(&list.join(",")).unwrap(), 1));
        let nodes = LABELS.map(|label| {
            let mut authority = Authority::new(self.timing, Time::ZERO);
            authority.renewed(0, START - LEASE, START - LEASE, &stored, label);
            authority.renewed(0, START, START, &stored, label);
            Node {
                saved_vouches_until: authority.vouches_until(),
                authority,
                state: stored.clone(),
                lease: 0,
                expires: START + LEASE,
                absence: None,
            }
        });
        vec![World { now: START, budget: self.budget, stored, nodes, transaction: None }]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        actions.extend([Action::LeasePasses, Action::ReachEtcd, Action::HearFromEtcd]);
        for node in 0..3 {
            actions.extend([Action::Renew(node), Action::LoseEtcd(node), Action::Restart(node)]);
            actions.push(Action::Learn(node));
            actions.push(Action::CollectVouchers(node));
            if world.transaction.is_none() && world.budget.steps > 0 && world.may_propose(node) {
                let finish = Step::Finish(world.nodes[node].state.epoch, Progress::default());
                let join = Step::Join { label: "c".into(), address: "c:1".into() };
                let about = |label: &str| [Step::Fail(label.into()), Step::Return(label.into())];
                let steps = LABELS.into_iter().flat_map(about).chain([finish, join, Step::FailAll]);
                actions.extend(steps.map(|step| Action::Propose(node, step)));
            }
        }
    }

    fn next_state(&self, before: &World, action: Action) -> Option<World> {
        let mut world = before.clone();
        let now = world.now;
        match action {
            Action::LeasePasses => {
                world.budget.leases = world.budget.leases.checked_sub(1)?;
                world.now += LEASE;
                for node in world.nodes.iter_mut().filter(|node| node.expires <= world.now) {
                    node.absence.get_or_insert(Absence { since: world.now, resigned: false });
                }
            }
            Action::Renew(node) => world.renew(node)?,
            Action::LoseEtcd(node) => world.nodes[node].authority.disconnected(),
            Action::Restart(number) => {
                world.budget.restarts = world.budget.restarts.checked_sub(1)?;
                let node = &mut world.nodes[number];
                node.authority = Authority::new(self.timing, node.saved_vouches_until);
            }
            Action::Learn(node) => world.install(node, &before.stored),
            Action::CollectVouchers(by) => {
                let state = &before.nodes[by].state;
                let mut asked = (0..3).filter(|&node| node == by || state.is_live(LABELS[node]));
                (state.is_live(LABELS[by]) && asked.all(|node| before.vouches(node, state.epoch)))
                    .then_some(())?;
                world.nodes[by].authority.vouched(now, now);
            }
            Action::Propose(node, step) => world.propose(node, &step, self.timing)?,
            Action::ReachEtcd => {
                let it = world.transaction.as_mut().filter(|it| it.is_taken.is_none())?;
                let is_taken = before.stored.epoch == it.epoch
                    && before.has_entry(it.by)
                    && before.nodes[it.by].lease == it.lease
                    && it.evicted.iter().all(|&node| node == it.by || !before.has_entry(node));
                it.is_taken = Some(is_taken);
                if is_taken {
                    world.stored = it.next.clone();
                }
            }
            Action::HearFromEtcd => {
                let Transaction { by, next, is_taken, .. } = world.transaction.take()?;
                if is_taken? {
                    world.install(by, &next);
                }
                let node = &mut world.nodes[by];
                node.authority.concluded();
                node.saved_vouches_until = node.authority.vouches_until();
            }
        }
        (world != *before).then_some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_OWNER, Self::has_one_owner),
            Property::sometimes("a node serves without etcd", |_, world: &World| {
                (0..3).any(|node| world.serves(node) && !world.has_entry(node))
            }),
            Property::sometimes("a node is covered for", |_, world: &World| {
                !world.stored.ring.down.is_empty()
            }),
        ]
    }
}

const BUDGET: Budget = Budget { leases: 2, steps: 2, reconnections: 1, restarts: 1 };

#[test]
fn no_key_ever_has_two_owners() {
    let long_enough_to_join_and_cover = Budget { steps: 3, restarts: 0, ..BUDGET };
    let long_enough_to_take_over = Budget { leases: 4, ..BUDGET };
    for (founders, budget) in
        [(3, BUDGET), (2, long_enough_to_join_and_cover), (1, long_enough_to_take_over)]
    {
        let checker = Cluster::new(founders, budget, LEASE).checker().spawn_dfs().join();
        println!("{founders} founders: {} states", checker.unique_state_count());
        checker.assert_properties();
    }
}

#[test]
fn covering_without_waiting_for_vouchers_to_run_out_gives_two_owners() {
    let checker = Cluster::new(3, BUDGET, Duration::ZERO).checker().spawn_bfs().join();
    let actions = checker.assert_any_discovery(ONE_OWNER).into_actions();
    println!("{actions:?}");
    assert!(actions.iter().any(|action| matches!(action, Action::CollectVouchers(_))));
}
