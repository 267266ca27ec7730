//! Which changes to a config need a restart.
//!
//! Every key does, unless its reader calls [`Section::reloadable`](super::Section::reloadable).
//! So a key that a reload does not apply is reported without anyone having to remember it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};

use toml::de::DeTable;

use super::section::hash_value;

/// What the readers have said of keys, by their dotted paths.
#[derive(Default)]
pub(super) struct Restarts {
    /// A reload applies these, and everything under them.
    pub reloadable: BTreeSet<String>,
    /// A reader asked whether these are written, so even an empty table means something.
    pub switches: BTreeSet<String>,
}

/// A digest of each written key that only a restart applies.
#[derive(Debug, Clone, Default)]
pub(crate) struct Fixed(BTreeMap<String, u64>);

impl Fixed {
    pub(super) fn new(root: &DeTable<'_>, restarts: &Restarts) -> Self {
        let mut fixed = Self::default();
        fixed.add("", root, restarts);
        fixed
    }

    fn add(&mut self, prefix: &str, table: &DeTable<'_>, restarts: &Restarts) {
        for (key, value) in table {
            let path = format!("{prefix}{}", key.get_ref());
            if restarts.reloadable.contains(&path) {
                continue;
            }
            if let Some(inner) = value.get_ref().as_table() {
                self.add(&format!("{path}."), inner, restarts);
                if restarts.switches.contains(&path) {
                    self.0.insert(path, 0);
                }
            } else {
                let mut hasher = DefaultHasher::new();
                hash_value(value.get_ref(), &mut hasher);
                self.0.insert(path, hasher.finish());
            }
        }
    }

    /// The keys that differ in `new`. A section that came or went stands for all of its keys.
    pub(crate) fn changes(&self, new: &Self) -> Vec<String> {
        let keys: BTreeSet<_> = self.0.keys().chain(new.0.keys()).collect();
        let mut changed: Vec<String> = Vec::new();
        for key in keys.into_iter().filter(|&key| self.0.get(key) != new.0.get(key)) {
            if !changed.iter().any(|section| key.starts_with(&format!("{section}."))) {
                changed.push(key.clone());
            }
        }
        changed
    }
}
