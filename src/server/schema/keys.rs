//! Collects the config's keys, by running its readers on sample configs.
//!
//! A reader asks for each of its keys whether or not it is written, so a sample need only lead it
//! into every repeated section, provider type and policy. The test beside the schema names any key
//! that no sample reaches.

use std::collections::BTreeMap;

use crate::config::{ValueKind, keys_asked};
use crate::server::setup::{Features, Setup};

/// The table whose keys depend on the value of [`VARIANT_KEY`].
const VARIANT_TABLE: &str = "provider";
pub(super) const VARIANT_KEY: &str = "type";
/// Stands for every key of a table whose keys are the user's own.
pub(super) const ENTRY: &str = "*";

/// One config on each line. Front ends have their own.
const SAMPLES: &str = include_str!("samples.txt");

pub(super) struct Key {
    pub kind: ValueKind,
    /// Whether every sample that had the key's table needed it.
    pub is_required: bool,
}

/// The keys of each table, by its path and, within a provider, by the provider's type.
pub(super) type Tables = BTreeMap<(String, Option<String>), BTreeMap<String, Key>>;

pub(super) fn samples(features: &Features) -> impl Iterator<Item = String> {
    let core = SAMPLES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let others = features.front_ends.iter().flat_map(|front_end| front_end.samples());
    core.chain(others.copied()).map(|sample| sample.replace("; ", "\n"))
}

pub(super) fn collect() -> Tables {
    let features = Features::default();
    let mut tables = Tables::new();
    for sample in samples(&features) {
        let (asked, _) = keys_asked(&sample, |root| Setup::read(root, &features, None));
        let mut found = Tables::new();
        let mut maps = Vec::new();
        for asked in asked.into_iter().filter(|asked| !matches!(asked.kind, ValueKind::Ignored)) {
            let is_in_provider = asked.table.split('.').next() == Some(VARIANT_TABLE);
            let variant = provider_type(&sample).filter(|_| is_in_provider);
            if matches!(asked.kind, ValueKind::Map) {
                maps.push(format!("{}.{}", asked.table, asked.key));
            }
            let name = if maps.contains(&asked.table) { ENTRY.to_owned() } else { asked.key };
            let keys = found.entry((asked.table, variant)).or_default();
            let key = keys.entry(name).or_insert(Key { kind: asked.kind, is_required: false });
            key.is_required |= asked.is_required;
        }
        for (table, keys) in found {
            merge(tables.entry(table).or_default(), keys);
        }
    }
    tables
}

fn provider_type(sample: &str) -> Option<String> {
    let table: toml::Table = sample.parse().ok()?;
    Some(table.get(VARIANT_TABLE)?.get(0)?.get(VARIANT_KEY)?.as_str()?.to_owned())
}

/// Adds what one sample `found` in a table to what the earlier ones did.
fn merge(known: &mut BTreeMap<String, Key>, found: BTreeMap<String, Key>) {
    let is_first = known.is_empty();
    for (name, key) in known.iter_mut() {
        key.is_required &= found.get(name).is_some_and(|key| key.is_required);
    }
    for (name, key) in found {
        match (known.get_mut(&name).map(|known| &mut known.kind), key.kind) {
            (Some(ValueKind::Choice(names)), ValueKind::Choice(mut more)) => {
                more.retain(|name| !names.contains(name));
                names.extend(more);
            }
            (Some(_), _) => {}
            (None, kind) => {
                known.insert(name, Key { kind, is_required: is_first && key.is_required });
            }
        }
    }
}
