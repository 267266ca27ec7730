//! What the nodes agree on, and the steps from one such state to the next.
//!
//! A node that dies stays in the ring, marked as down, and each of its keys passes to the next live
//! node: that node *covers* for it. The dead node's disk is then out of date in two ways. Its own
//! keys may change, so whoever changes one records that in etcd, and the node drops those keys
//! when it returns. And it may hold keys that it was covering for another, of which nobody keeps
//! invalidations: it *forfeits* those, and drops them all.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::nodes::{NOWHERE, Nodes};
use crate::engine::Error;

/// The most forfeits that are kept for nodes that have left the ring.
const MAX_FORMER_NODES: usize = 256;
/// How far a restored state's epoch leaps, to get above any that a silent node may know.
const EPOCH_LEAP: u64 = 1 << 20;

/// Who owns what. Every step raises `epoch`, and a node takes any state above its own.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::cluster) struct State {
    pub epoch: u64,
    /// During a migration, where the keys come from.
    pub ring: Placement,
    pub migration: Option<Migration>,
    /// The epoch at which each node lost keys without handing them over. It must drop them.
    pub forfeits: BTreeMap<String, u64>,
    pub last: Option<(MigrationKind, Progress)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::cluster) struct Placement {
    pub nodes: Nodes,
    /// The dead ones, whose keys the others cover.
    pub down: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::cluster) struct Migration {
    pub kind: MigrationKind,
    pub to: Placement,
    /// The nodes whose keys are no longer waited for.
    pub abandoned: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MigrationKind {
    /// To a new list of nodes.
    Change,
    /// Back to the old list.
    Abort,
    /// Back to a node that was dead.
    Return,
}

/// The keys that a migration has found to move, and what has moved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub total: u64,
    pub moved: u64,
    pub bytes: u64,
}

/// A step that somebody asks for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    Begin(Nodes),
    /// Begins with the present nodes and this one.
    Join {
        label: String,
        address: String,
    },
    Abort,
    /// Stops waiting for the nodes that do not answer.
    End,
    /// Every node has handed over its keys in this epoch.
    Finish(u64, Progress),
    /// Has the others cover for the node, whose lease has run out or which steps down.
    Fail(String),
    Return(String),
    /// The node with this label now has this address.
    Move(String, String),
    // These two are never sent to another node.
    /// Takes a covered node out of the ring.
    Forget(String),
    /// Marks every node as down, so that one that was not live can come in.
    FailAll,
}

impl Placement {
    pub fn live(&self) -> impl Iterator<Item = &str> {
        self.nodes.labels().filter(|&label| !self.down.contains(label))
    }

    pub fn has_live(&self, label: &str) -> bool {
        self.nodes.contains_key(label) && !self.down.contains(label)
    }
}

impl State {
    pub fn of(nodes: Nodes, epoch: u64) -> Self {
        Self { epoch, ring: Placement { nodes, down: BTreeSet::new() }, ..Self::default() }
    }

    /// Where requests go.
    pub fn target(&self) -> &Placement {
        self.migration.as_ref().map_or(&self.ring, |migration| &migration.to)
    }

    /// Every node's label and address.
    pub fn addresses(&self) -> BTreeMap<&str, &str> {
        let all = self.ring.nodes.iter().chain(self.target().nodes.iter());
        all.map(|(label, address)| (label.as_str(), address.as_str())).collect()
    }

    pub fn names(&self, label: &str) -> bool {
        self.ring.nodes.contains_key(label) || self.target().nodes.contains_key(label)
    }

    pub fn has_abandoned(&self, label: &str) -> bool {
        self.migration.as_ref().is_some_and(|migration| migration.abandoned.contains(label))
    }

    /// The nodes that a migration waits for.
    pub fn participants(&self) -> BTreeSet<&str> {
        let live = self.ring.live().chain(self.target().live());
        live.filter(|label| !self.has_abandoned(label)).collect()
    }

    /// Whether `label` is one of the [`participants`](Self::participants).
    pub fn is_live(&self, label: &str) -> bool {
        (self.ring.has_live(label) || self.target().has_live(label)) && !self.has_abandoned(label)
    }

    pub fn is_covered(&self, label: &str) -> bool {
        self.names(label) && !self.ring.has_live(label) && !self.target().has_live(label)
    }

    /// The live nodes that `step`, which leads to `next`, takes keys from without a handover.
    pub fn evicted_by<'a>(
        &'a self,
        step: &Step,
        next: &'a Self,
    ) -> impl Iterator<Item = &'a str> + use<'a> {
        let is_orderly = matches!(step, Step::Finish(..));
        self.participants().into_iter().filter(move |label| !is_orderly && !next.is_live(label))
    }

    /// The covered nodes whose invalidations are not complete in `next`. Those are kept only
    /// for a node's own keys, and it gains keys when another leaves the list.
    pub fn outdated_by<'a>(&self, next: &'a Self) -> Vec<&'a str> {
        let before = &self.target().nodes;
        let has_shrunk = before.labels().any(|label| !next.target().nodes.contains_key(label));
        let covered = next.target().down.iter().map(String::as_str);
        covered.filter(|&label| has_shrunk || !before.contains_key(label)).collect()
    }

    /// The state to give an etcd that has lost this one, and has `stored` instead. The nodes that
    /// forfeit in it must drop everything. Unless this state `is_latest`, that is all of them.
    pub fn restored(&self, stored: Option<&Self>, is_latest: bool) -> Self {
        let highest = stored.map_or(self.epoch, |stored| stored.epoch.max(self.epoch));
        let epoch = highest.saturating_add(if is_latest { 1 } else { EPOCH_LEAP });
        let mut next = Self { epoch, ..self.clone() };
        let strangers = stored.into_iter().flat_map(|stored| stored.participants());
        for label in self.addresses().into_keys().chain(strangers) {
            if !is_latest || !self.is_live(label) || self.ring.down.contains(label) {
                next.forfeits.insert(label.to_owned(), epoch);
            }
        }
        next
    }

    /// The state after `step`, or `None` if that changes nothing. `absent` says why each node
    /// that cannot take part cannot.
    pub fn after(
        &self,
        step: &Step,
        absent: &BTreeMap<String, String>,
    ) -> Result<Option<Self>, Error> {
        let mut next = Self { epoch: self.epoch.saturating_add(1), ..self.clone() };
        let conflict = |cause: &str| Err(Error::Conflict(cause.to_owned()));
        match (step, &self.migration) {
            (Step::Begin(nodes), None) => next.begin(nodes.clone(), absent)?,
            (Step::Join { label, address }, None) if !self.names(label) => {
                next.join(label, address, absent)?;
            }
            (Step::Begin(_) | Step::Join { .. }, Some(running)) => {
                let to = running.to.nodes.labels().collect::<Vec<_>>().join(", ");
                return conflict(&format!(
                    "a migration to {to} is already running; wait for it, or abort it"
                ));
            }
            (Step::Abort | Step::End, None) => return conflict("no migration is running"),
            (Step::Abort, Some(running)) => match running.kind {
                MigrationKind::Abort => {}
                MigrationKind::Return => {
                    return conflict("a node is taking its keys back; wait for it");
                }
                MigrationKind::Change if !running.abandoned.is_empty() => {
                    return conflict("the migration has been ended, and cannot be aborted now");
                }
                MigrationKind::Change => {
                    let to = std::mem::replace(&mut next.ring, running.to.clone());
                    next.migrate(MigrationKind::Abort, to);
                }
            },
            (Step::End, Some(_)) => {
                let gone = self.participants().into_iter().filter(|&l| absent.contains_key(l));
                gone.for_each(|label| next.give_up(label));
            }
            (Step::Finish(epoch, progress), Some(running)) if *epoch == self.epoch => {
                (next.ring, next.migration) = (running.to.clone(), None);
                next.last = Some((running.kind, *progress));
            }
            (Step::Fail(label), _)
                if self.is_live(label) && self.target().live().any(|other| other != label) =>
            {
                next.cover(label);
            }
            (Step::FailAll, _) => {
                self.participants().into_iter().for_each(|label| next.cover(label));
                next.ring = next.target().clone();
                next.ring.down = next.ring.nodes.keys().cloned().collect();
                next.migration = None;
            }
            (Step::Return(label), None) if self.ring.down.contains(label) => {
                require(label, absent)?;
                let mut to = self.ring.clone();
                to.down.remove(label);
                next.migrate(MigrationKind::Return, to);
            }
            (Step::Move(label, address), _) if self.names(label) => {
                next.vacate(address, label)?;
                next.relocate(label, address)?;
            }
            (Step::Forget(label), None) if self.ring.down.contains(label) => {
                next.ring.down.remove(label);
                next.ring.nodes.retain(|other| other != label);
                next.forfeits.insert(label.clone(), next.epoch);
            }
            _ => {}
        }
        if next == (Self { epoch: next.epoch, ..self.clone() }) {
            return Ok(None);
        }
        if !next.target().nodes.labels().eq(self.target().nodes.labels()) {
            // A covered node may hold keys that are no longer its own, and of which no invalidations are kept.
            for label in next.target().down.clone() {
                next.forfeits.insert(label, next.epoch);
            }
        }
        next.prune_forfeits();
        Ok(Some(next))
    }

    /// The covered nodes stay in the ring, and stay covered.
    fn join(
        &mut self,
        label: &str,
        address: &str,
        absent: &BTreeMap<String, String>,
    ) -> Result<(), Error> {
        self.ring.live().chain([label]).try_for_each(|label| require(label, absent))?;
        if self
            .ring
            .down
            .iter()
            .any(|down| self.ring.nodes.get(down).is_some_and(|at| at == address))
        {
            self.vacate(address, label)?;
        }
        let mut to = self.ring.clone();
        to.nodes.add(label, address).map_err(Error::Invalid)?;
        self.forfeits.remove(label);
        self.migrate(MigrationKind::Change, to);
        Ok(())
    }

    /// It holds during a migration too: taking a node out of both rings gives each key an old owner
    /// that has its latest version or none, and changes no other key's new owner.
    fn cover(&mut self, label: &str) {
        for placement in self.placements().filter(|it| it.nodes.contains_key(label)) {
            placement.down.insert(label.to_owned());
        }
        self.forfeits.insert(label.to_owned(), self.epoch);
    }

    /// Leaves any other node that had `address` with none, until it says where it is now.
    fn vacate(&mut self, address: &str, taker: &str) -> Result<(), Error> {
        let listed = self.ring.nodes.iter().chain(self.target().nodes.iter());
        let others = listed.filter(|&(label, at)| at == address && label != taker);
        let others: BTreeSet<_> = others.map(|(label, _)| label.clone()).collect();
        for (number, label) in others.iter().enumerate() {
            self.relocate(label, &format!("moved-{}-{number}{NOWHERE}", self.epoch))?;
        }
        Ok(())
    }

    fn relocate(&mut self, label: &str, address: &str) -> Result<(), Error> {
        for Placement { nodes, .. } in self.placements().filter(|it| it.nodes.contains_key(label)) {
            nodes.retain(|other| other != label);
            nodes.add(label, address).map_err(Error::Invalid)?;
        }
        Ok(())
    }

    fn placements(&mut self) -> impl Iterator<Item = &mut Placement> {
        self.migration.iter_mut().map(|migration| &mut migration.to).chain([&mut self.ring])
    }

    fn prune_forfeits(&mut self) {
        let former = self.forfeits.iter().filter(|(label, _)| !self.names(label));
        let mut former: Vec<_> = former.map(|(label, &epoch)| (epoch, label.clone())).collect();
        former.sort();
        for (_, label) in former.iter().rev().skip(MAX_FORMER_NODES) {
            self.forfeits.remove(label);
        }
    }

    fn begin(&mut self, nodes: Nodes, absent: &BTreeMap<String, String>) -> Result<(), Error> {
        if nodes.is_empty() {
            return Err(Error::Invalid("the node list is empty".into()));
        } else if nodes == self.ring.nodes {
            return Ok(());
        }
        for label in nodes.labels() {
            require(label, absent)?;
            if self.ring.down.contains(label) {
                return Err(cannot_take_keys(label, "the others are covering for it"));
            }
            self.forfeits.remove(label);
        }
        // Nobody records from here on which of their keys change, so an abort must not bring them back.
        let down = std::mem::take(&mut self.ring.down);
        self.ring.nodes.retain(|label| !down.contains(label));
        self.migrate(MigrationKind::Change, Placement { nodes, down: BTreeSet::new() });
        Ok(())
    }

    fn migrate(&mut self, kind: MigrationKind, to: Placement) {
        self.migration = Some(Migration { kind, to, abandoned: BTreeSet::new() });
    }

    fn give_up(&mut self, label: &str) {
        self.forfeits.insert(label.to_owned(), self.epoch);
        if self.ring.down.contains(label) {
            // It died again on its way back, so the others go on covering for it.
            self.migration = None;
        } else if let Some(migration) = &mut self.migration {
            migration.abandoned.insert(label.to_owned());
        }
    }
}

fn require(label: &str, absent: &BTreeMap<String, String>) -> Result<(), Error> {
    absent.get(label).map_or(Ok(()), |cause| Err(cannot_take_keys(label, cause)))
}

fn cannot_take_keys(label: &str, cause: &str) -> Error {
    Error::Unavailable(format!(
        "{label} cannot take keys: {cause}; start it, or leave it out of the list"
    ))
}

#[cfg(test)]
mod tests;
