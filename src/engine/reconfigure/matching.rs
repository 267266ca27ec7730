//! Telling which providers of a changed config are the ones that are running.

use std::collections::BTreeSet;
use std::path::PathBuf;

use terrace_oracle::{Figures, IdSet, MAX_VOLUMES, TopologyError};

use crate::engine::{ProviderSpec, StoreConfig};

/// What reading a config again needs to know of the engine.
#[derive(Debug, Clone)]
pub(crate) struct RunningProviders {
    /// These two stay as they were until a restart.
    pub data_dir: PathBuf,
    pub miss: Figures,
    pub(super) providers: Vec<RunningProvider>,
    /// The ids that have been given out are those below this.
    pub(super) id_count: usize,
    /// The volumes that have left the config, and are still being emptied.
    pub(super) leaving: IdSet,
}

#[derive(Debug, Clone)]
pub(super) struct RunningProvider {
    pub id: usize,
    pub name: String,
    pub kind: String,
    pub read_only: bool,
    pub store: StoreConfig,
}

type IsMatch = fn(&RunningProvider, &ProviderSpec) -> bool;

/// What becomes of each provider of a config, in its order.
#[derive(Debug, Clone, Default)]
pub(crate) struct Assignment {
    pub ids: Vec<usize>,
    pub id_count: usize,
    /// The volumes that go on with the store that they have open.
    pub(super) kept: IdSet,
    /// The changed keys that only a restart applies.
    pub(super) restart_keys: Vec<String>,
}

impl Assignment {
    /// For a start, where each provider's id is its place in the config.
    pub(crate) fn in_order(count: usize) -> Self {
        Self { ids: (0..count).collect(), id_count: count, ..Self::default() }
    }
}

impl RunningProvider {
    /// Whether `spec` means this very store, under any name.
    fn has_store_of(&self, spec: &ProviderSpec) -> bool {
        match &self.store.folder {
            Some(folder) => spec.store.folder.as_ref() == Some(folder),
            None => self.store.keys == spec.store.keys && !self.store.is_custom,
        }
    }

    /// Otherwise a second provider is opened in its place, while it is still open. That would
    /// empty a memory, a disk's lock forbids it, and a program's own type may not bear it.
    fn stays_open_for(&self, spec: &ProviderSpec) -> bool {
        let is_same = self.has_store_of(spec);
        self.store.is_custom
            || self.kind == "memory"
            || is_same && (self.store.folder.is_some() || self.read_only == spec.read_only)
    }
}

impl RunningProviders {
    /// Gives each of `specs` its id. What cannot change in a running store is set back in them.
    ///
    /// A new provider gets an id that this run has not used, while there is one, so that an id
    /// which a front end resolved earlier does not come to mean another store.
    pub(crate) fn assign(&self, specs: &mut [ProviderSpec]) -> Result<Assignment, TopologyError> {
        let mut matches: Vec<Option<&RunningProvider>> = vec![None; specs.len()];
        let mut taken = IdSet::EMPTY;
        let tests: [IsMatch; 3] = [
            |running, spec| running.name == spec.name && running.has_store_of(spec),
            RunningProvider::has_store_of,
            |running, spec| running.name == spec.name,
        ];
        for is_match in tests {
            for (spec, found) in specs.iter().zip(&mut matches).filter(|(_, found)| found.is_none())
            {
                *found = self.providers.iter().find(|running| {
                    !taken.contains(running.id)
                        && running.kind == spec.kind
                        && is_match(running, spec)
                });
                found.iter().for_each(|running| taken.insert(running.id));
            }
        }

        let is_vacant = |&id: &usize| {
            !self.leaving.contains(id) && self.providers.iter().all(|running| running.id != id)
        };
        let mut free = (self.id_count..MAX_VOLUMES).chain((0..self.id_count).filter(is_vacant));
        let mut assignment = Assignment { id_count: self.id_count, ..Assignment::default() };
        for (spec, found) in specs.iter_mut().zip(matches) {
            let id = found.map(|running| running.id).or_else(|| free.next());
            let id = id.ok_or(TopologyError::Count)?;
            assignment.ids.push(id);
            assignment.id_count = assignment.id_count.max(id + 1);
            if let Some(running) = found.filter(|running| running.stays_open_for(spec)) {
                assignment.kept.insert(id);
                assignment.restart_keys.extend(hold_back(running, spec));
            }
        }
        Ok(assignment)
    }
}

/// Undoes the changes in `spec` that its open store cannot take, and names their keys.
fn hold_back(running: &RunningProvider, spec: &mut ProviderSpec) -> Vec<String> {
    let before = &running.store.keys;
    let after = std::mem::replace(&mut spec.store.keys, before.clone());
    let names: BTreeSet<_> = before.keys().chain(after.keys()).map(String::as_str).collect();
    let changed = names.into_iter().filter(|&name| before.get(name) != after.get(name));
    let flipped = std::mem::replace(&mut spec.read_only, running.read_only) != running.read_only;
    let changed = changed.chain(flipped.then_some("read_only"));
    changed.map(|key| format!("provider.{}.{key}", spec.name)).collect()
}
