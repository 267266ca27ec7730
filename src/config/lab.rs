//! `[[shadow]]` and `[access_log]`, and the figures that policies are scored by.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use terrace_oracle::Figures;

use super::providers::{ALGORITHMS, check_name};
use super::{Catalog, Result, Section, Setup, policies};
use crate::lab::{LIVE, LogSettings, Trial};

const MAX_SHADOWS: usize = 8;
const DEFAULT_LOG_BYTES: u64 = 1 << 30;

/// `[miss]`.
pub(super) fn read_miss(root: &mut Section<'_>) -> Result<Figures> {
    root.needs_restart("miss");
    root.table("miss", |miss| {
        let mut figures = Figures::default();
        figures.latency = miss.duration("latency")?;
        figures.read_cost = miss.number("cost")?.unwrap_or_default();
        Ok(figures)
    })
}

/// The figures of one provider.
pub(super) fn read_figures(section: &mut Section<'_>) -> Result<Figures> {
    let mut figures = Figures::default();
    figures.latency = section.duration("latency")?;
    figures.read_cost = section.number("read_cost")?.unwrap_or_default();
    figures.write_cost = section.number("write_cost")?.unwrap_or_default();
    figures.write_cost_per_gib = section.number("write_cost_per_gib")?.unwrap_or_default();
    Ok(figures)
}

/// `live` is the live policy, with an oracle of its own.
pub(super) fn read_shadows(
    root: &mut Section<'_>,
    catalog: &Catalog,
    live: Option<Trial>,
    setup: &mut Setup,
) -> Result<()> {
    let (topology, mut names) = (&setup.topology, vec![LIVE.to_owned()]);
    let read_one = |section: &mut Section<'_>| {
        let (policy, oracle) = policies::oracle(section, topology, catalog, None)?;
        let name = section.text("name")?.unwrap_or_else(|| policy.clone());
        check_name(&name).map_err(|remedy| section.error("name", remedy))?;
        if names.contains(&name) {
            return Err(section.error("name", format_args!("{name:?} is taken; choose another")));
        }
        if names.len() > MAX_SHADOWS {
            return Err(section.error("name", format_args!("keep at most {MAX_SHADOWS} shadows")));
        }
        names.push(name.clone());
        let eviction = section.choice("eviction", ALGORITHMS)?;
        section.ignore("read", "a shadow reads no store");
        policies::ignore_unused(section, &policy);
        Ok(Trial { name, policy, oracle, eviction })
    };
    let (shadows, digest) = root.digest(|root| root.tables("shadow", read_one))?;
    if !shadows.is_empty() {
        setup.lab.trials = live.into_iter().chain(shadows).collect();
        setup.lab.trials_digest =
            BuildHasherDefault::<DefaultHasher>::new().hash_one((digest, setup.oracle_digest));
    }
    Ok(())
}

pub(super) fn read_access_log(root: &mut Section<'_>, setup: &mut Setup) -> Result<()> {
    let is_on = root.has("access_log");
    let settings = root.table("access_log", |log| {
        let path = log.path("path")?;
        let max_size = log.budget("max_size")?.unwrap_or(DEFAULT_LOG_BYTES);
        let salt = log.secret("salt")?.map(|salt| salt.expose().to_owned());
        let hashes = log.flag("hash_keys")?.unwrap_or(salt.is_some());
        Ok(LogSettings {
            path: path.unwrap_or_else(|| setup.settings.data_dir.join("access.csv")),
            max_size,
            salt: hashes.then(|| salt.unwrap_or_default()),
            providers: setup.topology.volumes().iter().map(|volume| volume.name.clone()).collect(),
        })
    })?;
    setup.lab.log = is_on.then_some(settings);
    Ok(())
}
