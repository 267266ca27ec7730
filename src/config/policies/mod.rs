//! `[oracle]`, and the list of policies.

mod rules;

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_oracle::{Cascade, Frequency, Inclusive, Oracle, Topology};

use super::{Catalog, Result, Section, choices};
use crate::engine::{Policy, ReadMode, Unreachable};

/// Reads one policy's own keys, and builds an oracle with no history.
type Read = fn(&mut Section<'_>, &Topology, &Catalog) -> Result<Arc<dyn Oracle>>;

#[rustfmt::skip]
const POLICIES: &[(&str, Read)] = &[
    ("cascade", |_, _, _| Ok(Arc::new(Cascade))),
    ("frequency", frequency),
    ("inclusive", |_, _, _| Ok(Arc::new(Inclusive))),
    ("rules", rules::read),
];

/// Keys that only some policies read. They may stay in the file while another policy is tried.
const POLICY_KEYS: &[&str] = &["fallback", "promote_after", "rule"];

const DEFAULT_POLICY: &str = "inclusive";
const MAX_COUNTED_READS: u64 = 1_000_000;
const DEFAULT_MAX_OBJECT_BYTES: u64 = 5 << 30;

pub(crate) type ReadPolicy =
    Box<dyn Fn(&mut Section<'_>, &Topology, &Catalog) -> Result<Arc<dyn Oracle>> + Send + Sync>;

pub(super) fn built_in() -> BTreeMap<String, ReadPolicy> {
    POLICIES.iter().map(|&(name, read)| (name.to_owned(), Box::new(read) as ReadPolicy)).collect()
}

/// The policy, with defaults for what other sections set, and a digest of its oracle's keys.
pub(super) fn read(
    root: &mut Section<'_>,
    catalog: &Catalog,
    topology: &Topology,
) -> Result<(Policy, u64)> {
    use ReadMode::{Hedge, Ordered, Race};
    root.table("oracle", |section| {
        let ((name, oracle), digest) = section.digest(|keys| oracle(keys, topology, catalog))?;
        let read =
            section.choice("read", &[("ordered", Ordered), ("race", Race), ("hedge", Hedge)]);
        let policy = Policy {
            name,
            oracle,
            read: read?.unwrap_or_default(),
            unreachable: Unreachable::default(),
            default_ttl: None,
            max_object_size: DEFAULT_MAX_OBJECT_BYTES,
            origins: Vec::new(),
        };
        for key in POLICY_KEYS {
            section.ignore(key, format_args!("the policy is {}", policy.name));
        }
        Ok((policy, digest))
    })
}

/// The name of the section's `policy`, and a new oracle of it.
pub(super) fn oracle(
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
) -> Result<(String, Arc<dyn Oracle>)> {
    let default = if section.has("rule") { "rules" } else { DEFAULT_POLICY };
    let chosen = section.choice("policy", &choices(&catalog.policies))?;
    let (name, read) = chosen.unwrap_or((default, &catalog.policies[default]));
    Ok((name.to_owned(), read(section, topology, catalog)?))
}

/// The oracle that `policy` falls back on.
fn fallback(
    policy: &str,
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
) -> Result<Arc<dyn Oracle>> {
    let mut others = choices(&catalog.policies);
    others.retain(|&(name, _)| name != policy);
    let chosen = section.choice("fallback", &others)?;
    chosen.map_or(&catalog.policies[DEFAULT_POLICY], |(_, read)| read)(section, topology, catalog)
}

fn frequency(section: &mut Section<'_>, _: &Topology, _: &Catalog) -> Result<Arc<dyn Oracle>> {
    let promote_after = section.integer("promote_after", 1..=MAX_COUNTED_READS)?;
    Ok(Arc::new(Frequency::new(promote_after.unwrap_or(2))))
}
