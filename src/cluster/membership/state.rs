//! What the nodes agree on, and the steps from one such state to the next.
//!
//! A node that dies stays in the ring, marked as down, and each of its keys passes to the next live
//! node: that node *covers* for it. The dead node's disk is then out of date in two ways. Its own
//! keys may change, so whoever changes one notes that in etcd, and the node drops the noted keys
//! when it returns. And it may hold keys that it was covering for another, of which nobody keeps
//! notes: it *forfeits* those, and drops them all.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Nodes;
use crate::engine::Error;

/// Who owns what. Every step raises `epoch`, and a node takes any state above its own.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::cluster) struct State {
    pub epoch: u64,
    /// During a migration, where the keys come from.
    pub ring: Placement,
    pub migration: Option<Migration>,
    /// The epoch at which each node lost keys without handing them over. It must drop them.
    pub forfeits: BTreeMap<String, u64>,
    pub last: Option<(Kind, Progress)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::cluster) struct Placement {
    pub nodes: Nodes,
    /// The dead ones, whose keys the others cover.
    pub down: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::cluster) struct Migration {
    pub kind: Kind,
    pub to: Placement,
    /// The nodes whose keys are no longer waited for.
    pub abandoned: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// To a new list of nodes.
    Change,
    /// Back to the old list.
    Abort,
    /// Back to a node that was dead.
    Return,
}

/// The keys that a migration has found to move, and what has moved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub total: u64,
    pub moved: u64,
    pub bytes: u64,
}

/// A step that somebody asks for.
#[derive(Debug, Clone, Serialize, Deserialize)]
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
    /// The node's lease has run out.
    Fail(String),
    Return(String),
    /// The node with this label now has this address.
    Move(String, String),
}

impl Placement {
    pub fn live(&self) -> impl Iterator<Item = &str> {
        self.nodes.labels().filter(|&label| !self.down.contains(label))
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

    /// Equal on two nodes that route alike.
    pub fn digest(&self) -> u64 {
        let labels = self.ring.live().chain([";"]).chain(self.target().live());
        terrace_tiers::Checksum::of(labels.collect::<Vec<_>>().join(",").as_bytes())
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
                let mut nodes = self.ring.nodes.clone();
                nodes.add(label, address).map_err(Error::Invalid)?;
                next.begin(nodes, absent)?;
            }
            (Step::Begin(_) | Step::Join { .. }, Some(running)) => {
                let to = running.to.nodes.labels().collect::<Vec<_>>().join(", ");
                return conflict(&format!(
                    "a migration to {to} is already running; wait for it, or abort it"
                ));
            }
            (Step::Abort | Step::End, None) => return conflict("no migration is running"),
            (Step::Abort, Some(running)) => match running.kind {
                Kind::Abort => {}
                Kind::Return => return conflict("a node is taking its keys back; wait for it"),
                Kind::Change if !running.abandoned.is_empty() => {
                    return conflict("the migration has been ended, and cannot be aborted now");
                }
                Kind::Change => {
                    let to = std::mem::replace(&mut next.ring, running.to.clone());
                    next.migrate(Kind::Abort, to);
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
            (Step::Fail(label), _) if !self.participants().contains(label.as_str()) => {}
            (Step::Fail(label), None) if self.ring.live().count() > 1 => {
                next.ring.down.insert(label.clone());
                next.forfeits.insert(label.clone(), next.epoch);
            }
            (Step::Fail(label), Some(Migration { kind: Kind::Return, .. })) => next.give_up(label),
            (Step::Return(label), None) if self.ring.down.contains(label) => {
                let mut to = self.ring.clone();
                to.down.remove(label);
                next.migrate(Kind::Return, to);
            }
            (Step::Move(label, address), _) => {
                let target = next.migration.as_mut().map(|migration| &mut migration.to);
                for Placement { nodes, .. } in target.into_iter().chain([&mut next.ring]) {
                    if nodes.contains_key(label) {
                        nodes.retain(|other| other != label);
                        nodes.add(label, address).map_err(Error::Invalid)?;
                    }
                }
            }
            _ => {}
        }
        Ok((next != Self { epoch: next.epoch, ..self.clone() }).then_some(next))
    }

    fn begin(&mut self, nodes: Nodes, absent: &BTreeMap<String, String>) -> Result<(), Error> {
        if nodes.is_empty() {
            return Err(Error::Invalid("the node list is empty".into()));
        } else if nodes == self.ring.nodes {
            return Ok(());
        }
        for label in nodes.labels() {
            let dead = self.ring.down.contains(label).then_some("the others are covering for it");
            if let Some(cause) = absent.get(label).map(String::as_str).or(dead) {
                return Err(Error::Unavailable(format!(
                    "{label} cannot take keys: {cause}; start it, or leave it out of the list"
                )));
            }
            self.forfeits.remove(label);
        }
        // Nobody notes from here on which of their keys change, so an abort must not bring them back.
        let down = std::mem::take(&mut self.ring.down);
        self.ring.nodes.retain(|label| !down.contains(label));
        self.migrate(Kind::Change, Placement { nodes, down: BTreeSet::new() });
        Ok(())
    }

    fn migrate(&mut self, kind: Kind, to: Placement) {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(labels: &str) -> Nodes {
        let entries: Vec<_> = labels.chars().map(|label| format!("{label}:{label}:1")).collect();
        Nodes::parse(&entries.join(",")).unwrap()
    }

    fn step(state: &State, step: Step, absent: &str) -> Result<Option<State>, Error> {
        let absent = absent.chars().map(|label| (label.into(), "it is off".into())).collect();
        state.after(&step, &absent)
    }

    fn growing() -> State {
        step(&State::of(nodes("abc"), 0), Step::Begin(nodes("abcd")), "").unwrap().unwrap()
    }

    fn refusal(state: &State, asked: Step, absent: &str) -> String {
        step(state, asked, absent).unwrap_err().to_string()
    }

    #[test]
    fn an_abort_is_a_migration_back() {
        let aborting = step(&growing(), Step::Abort, "").unwrap().unwrap();
        assert_eq!(
            (&aborting.ring.nodes, &aborting.target().nodes),
            (&nodes("abcd"), &nodes("abc"))
        );
        let finish = |epoch| step(&aborting, Step::Finish(epoch, Progress::default()), "").unwrap();
        assert_eq!(finish(1), None, "the reports were for the migration that was aborted");
        assert_eq!(finish(2).unwrap().ring.nodes, nodes("abc"));
    }

    #[test]
    fn a_step_that_does_not_apply_names_the_cause() {
        let idle = State::of(nodes("abc"), 0);
        assert!(refusal(&growing(), Step::Begin(nodes("ab")), "").contains("already running"));
        assert!(refusal(&idle, Step::Abort, "").contains("no migration"));
        assert!(refusal(&idle, Step::Begin(nodes("abd")), "d").contains("d cannot take keys"));
        assert_eq!(step(&idle, Step::Begin(nodes("abc")), "").unwrap(), None);
    }

    #[test]
    fn ending_gives_up_only_on_the_absent() {
        assert_eq!(step(&growing(), Step::End, "").unwrap(), None);
        let ended = step(&growing(), Step::End, "b").unwrap().unwrap();
        assert_eq!(ended.participants(), ["a", "c", "d"].into());
        assert_eq!(ended.forfeits, [("b".to_owned(), 2)].into());
        assert!(refusal(&ended, Step::Abort, "").contains("has been ended"));
    }

    #[test]
    fn a_node_is_covered_until_it_has_returned() {
        let fail = |state: &State| step(state, Step::Fail("b".into()), "").unwrap();
        assert_eq!(fail(&growing()), None, "its disk may hold keys that have yet to move");
        assert_eq!(fail(&State::of(nodes("b"), 0)), None);
        let covered = fail(&State::of(nodes("abc"), 0)).unwrap();
        assert_eq!(covered.target().live().collect::<Vec<_>>(), ["a", "c"]);
        let returning = step(&covered, Step::Return("b".into()), "").unwrap().unwrap();
        assert_eq!(returning.target().live().count(), 3);
        assert_eq!(fail(&returning).unwrap().target(), &covered.ring);
        let replaced = step(&covered, Step::Begin(nodes("acd")), "b").unwrap().unwrap();
        assert!(!replaced.names("b"));
    }
}
