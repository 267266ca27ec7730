//! Turning a rule's names into tiers and volumes.

use super::Rule;
use crate::{IdSet, Topology, Verdict};

/// A rule that cannot be followed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct RuleError {
    /// Its place in the list.
    pub rule: usize,
    /// The config key at fault.
    pub key: &'static str,
    message: String,
}

/// What a rule does when it matches.
pub(super) struct Action {
    pub verdicts: Vec<(usize, Verdict)>,
    /// The tiers whose verdict lets them receive nothing.
    pub silenced: IdSet,
    pub order: Vec<usize>,
    pub demote: Vec<(usize, IdSet)>,
    pub volumes: IdSet,
}

impl Action {
    pub fn new(index: usize, rule: &Rule, topology: &Topology) -> Result<Self, RuleError> {
        let mistake = |key, message| RuleError { rule: index, key, message };
        let tier = |key, name: &String| tier_named(topology, name).map_err(|why| mistake(key, why));
        if rule.min_size.zip(rule.max_size).is_some_and(|(min, max)| min > max) {
            let why = "min_size is above max_size, so the rule never matches; swap them";
            return Err(mistake("min_size", why.into()));
        }
        let verdicts =
            rule.verdicts.iter().map(|(name, verdict)| Ok((tier("verdicts", name)?, *verdict)));
        let verdicts: Vec<_> = verdicts.collect::<Result<_, _>>()?;
        let silenced: IdSet =
            verdicts.iter().filter(|(_, v)| !v.writes()).map(|(id, _)| *id).collect();
        let mut demote = Vec::new();
        for (from, to) in &rule.demote {
            let from_id = tier("demote", from)?;
            let mut to_ids = IdSet::EMPTY;
            for name in to {
                let id = tier("demote", name)?;
                // Only moving down rules out objects that circle between full tiers for ever.
                if id <= from_id {
                    let why = format!("{name:?} is not below {from:?}; demote to a lower quality");
                    return Err(mistake("demote", why));
                }
                if silenced.contains(id) {
                    let why = format!("this rule's verdict keeps data out of {name:?}; make it RW");
                    return Err(mistake("demote", why));
                }
                to_ids.insert(id);
            }
            demote.push((from_id, to_ids));
        }
        let volume = |name: &String| {
            let names: Vec<_> = topology.names().collect();
            let why = format!("there is no provider {name:?}; use one of {}", names.join(", "));
            topology.volume_named(name).ok_or_else(|| mistake("providers", why))
        };
        let volumes = match &rule.providers[..] {
            [] => (0..topology.volumes().len()).collect(),
            names => names.iter().map(volume).collect::<Result<_, _>>()?,
        };
        let order = rule.order.iter().map(|name| tier("order", name)).collect::<Result<_, _>>()?;
        Ok(Self { verdicts, silenced, order, demote, volumes })
    }
}

fn tier_named(topology: &Topology, name: &str) -> Result<usize, String> {
    let names: Vec<_> = topology.tiers().iter().map(|tier| &*tier.name).collect();
    names.iter().position(|&tier| tier == name).ok_or_else(|| match topology.volume_named(name) {
        Some(volume) => {
            let tier = names[topology.tier_of(volume)];
            format!("{name:?} is a volume of the tier {tier:?}; name that, or use `providers`")
        }
        None => format!("there is no tier {name:?}; use one of {}", names.join(", ")),
    })
}
