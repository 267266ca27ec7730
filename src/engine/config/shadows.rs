//! `[[shadow]]`.

use terrace_oracle::Topology;

use super::{ALGORITHMS, Catalog, check_name, policies};
use crate::config::{Result, Section};
use crate::simulation::{LIVE, Trial};

const MAX_SHADOWS: usize = 8;

/// The shadows, and a digest of their keys.
pub(super) fn read(
    root: &mut Section<'_>,
    catalog: &Catalog,
    topology: &Topology,
) -> Result<(Vec<Trial>, u64)> {
    root.reloadable("shadow");
    let mut names = vec![LIVE.to_owned()];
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
    root.digest(|root| root.tables("shadow", read_one))
}
