//! `[oracle]`, and the list of policies.

mod rules;

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_oracle::{Adaptive, AdaptiveOptions, Cascade, Frequency, Inclusive, Oracle, Topology};

use super::{Catalog, choices};
use crate::config::{Result, Section};
use crate::engine::{Policy, ReadMode, Unreachable};
use crate::simulation::{LIVE, Trial};

/// Reads one policy's own keys, and builds an oracle with no history.
type Read = fn(&mut Section<'_>, &Topology, &Catalog) -> Result<Arc<dyn Oracle>>;

#[rustfmt::skip]
const POLICIES: &[(&str, Read)] = &[
    ("adaptive", adaptive),
    ("cascade", |_, _, _| Ok(Arc::new(Cascade))),
    ("frequency", frequency),
    ("inclusive", |_, _, _| Ok(Arc::new(Inclusive))),
    ("rules", rules::read),
    ("script", script),
];

/// Keys that only some policies read. They may stay in the file while another policy is tried.
const POLICY_KEYS: &[&str] =
    &["fallback", "history", "max_steps", "promote_after", "rule", "script", "second_cost"];

const DEFAULT_POLICY: &str = "inclusive";
const MAX_COUNTED_READS: u64 = 1_000_000;
const LEAST_HISTORY_BYTES: u64 = 64 << 10;
const DEFAULT_MAX_OBJECT_BYTES: u64 = 5 << 30;

pub(crate) type ReadPolicy =
    Box<dyn Fn(&mut Section<'_>, &Topology, &Catalog) -> Result<Arc<dyn Oracle>> + Send + Sync>;

pub(super) fn built_in() -> BTreeMap<String, ReadPolicy> {
    POLICIES.iter().map(|&(name, read)| (name.to_owned(), Box::new(read) as ReadPolicy)).collect()
}

/// The policy, with defaults for what other sections set, a digest of its oracle's keys, and,
/// if there are shadows, a second oracle of it to score beside them.
pub(super) fn read(
    root: &mut Section<'_>,
    catalog: &Catalog,
    topology: &Topology,
) -> Result<(Policy, u64, Option<Trial>)> {
    use ReadMode::{Hedge, Ordered, Race};
    root.reloadable("oracle");
    let has_shadows = root.has("shadow");
    root.table("oracle", |section| {
        let build = |keys: &mut Section<'_>| {
            oracle(keys, topology, catalog, catalog.tried_policy.as_deref())
        };
        let ((name, oracle), digest) = section.digest(build)?;
        let live = has_shadows.then(|| build(section)).transpose()?;
        let live = live.map(|(policy, oracle)| Trial {
            name: LIVE.into(),
            policy,
            oracle,
            eviction: None,
        });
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
            watchers: Vec::new(),
        };
        ignore_unused(section, &policy.name);
        Ok((policy, digest, live))
    })
}

pub(super) fn ignore_unused(section: &mut Section<'_>, policy: &str) {
    for key in POLICY_KEYS {
        section.ignore(key, format_args!("the policy is {policy}"));
    }
}

/// The name of the section's `policy`, or of the one to build `instead`, and a new oracle of it.
pub(super) fn oracle(
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
    instead: Option<&str>,
) -> Result<(String, Arc<dyn Oracle>)> {
    let implied =
        [("script", "script"), ("rule", "rules")].into_iter().find(|(key, _)| section.has(key));
    let default = instead.or(implied.map(|(_, policy)| policy)).unwrap_or(DEFAULT_POLICY);
    let chosen =
        section.choice("policy", &choices(&catalog.policies))?.filter(|_| instead.is_none());
    let (name, read) = chosen.unwrap_or((default, &catalog.policies[default]));
    Ok((name.to_owned(), read(section, topology, catalog)?))
}

/// The oracle that `rules` or `script` falls back on. One key names it, so it can have none itself.
fn fallback(
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
) -> Result<Arc<dyn Oracle>> {
    let mut others = choices(&catalog.policies);
    others.retain(|&(name, _)| !["rules", "script"].contains(&name));
    let chosen = section.choice("fallback", &others)?;
    chosen.map_or(&catalog.policies[DEFAULT_POLICY], |(_, read)| read)(section, topology, catalog)
}

fn frequency(section: &mut Section<'_>, _: &Topology, _: &Catalog) -> Result<Arc<dyn Oracle>> {
    let promote_after = section.integer("promote_after", 1..=MAX_COUNTED_READS)?;
    Ok(Arc::new(Frequency::new(promote_after.unwrap_or(2))))
}

fn adaptive(
    section: &mut Section<'_>,
    topology: &Topology,
    _: &Catalog,
) -> Result<Arc<dyn Oracle>> {
    let mut options = AdaptiveOptions::default();
    options.second_cost = section.number("second_cost")?.unwrap_or(options.second_cost);
    if options.second_cost == 0.0 {
        return Err(section.error("second_cost", "must be above zero, or no write would pay"));
    }
    options.history = section.size("history")?.unwrap_or(options.history);
    if options.history < LEAST_HISTORY_BYTES {
        return Err(
            section.error("history", "is too small to learn from; write at least \"64KiB\"")
        );
    }
    Ok(Arc::new(Adaptive::new(options, topology)))
}

#[cfg(not(feature = "rhai"))]
fn script(section: &mut Section<'_>, _: &Topology, _: &Catalog) -> Result<Arc<dyn Oracle>> {
    let remedy = "build it with the `rhai` feature, or choose another policy";
    Err(section.error("script", format_args!("this build of Terrace runs no scripts; {remedy}")))
}

#[cfg(feature = "rhai")]
fn script(
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
) -> Result<Arc<dyn Oracle>> {
    const DEFAULT_STEPS: u64 = 10_000;
    const MAX_STEPS: u64 = 1_000_000;
    let fallback = fallback(section, topology, catalog)?;
    let steps = section.integer("max_steps", 1..=MAX_STEPS)?.unwrap_or(DEFAULT_STEPS);
    let path = section.required("script", Section::path)?;
    let script =
        terrace_oracle::Script::new(&section.required("script", Section::file)?, steps, fallback);
    let at_fault = |mistake| section.error("script", format_args!("{}: {mistake}", path.display()));
    Ok(Arc::new(script.map_err(at_fault)?))
}
