//! Reading what a script returns. Anything unexpected is an error that says what was expected.

use rhai::{Array, Dynamic, Map};

use crate::{IdSet, Oracle, Plan, Request, Verdict, View};

type Result<T> = std::result::Result<T, String>;

/// `#{ verdicts: #{ tier: "RW" }, order: ["tier"] }`. As with a rule, the fallback decides for the
/// other tiers as if those that take no data were not there.
pub(super) fn plan(
    answer: Dynamic,
    request: &Request<'_>,
    view: &dyn View,
    fallback: &dyn Oracle,
) -> Result<Plan> {
    let topology = view.topology();
    let mut verdicts = Vec::new();
    let mut order = Vec::new();
    for (field, value) in map(answer, "return #{ verdicts: #{ ... }, order: [...] } or nothing")? {
        match field.as_str() {
            "verdicts" => {
                for (name, word) in map(value, "`verdicts` must be a map from tier to verdict")? {
                    verdicts.push((tier(&name, view)?, verdict(word)?));
                }
            }
            "order" => order = tiers(value, view)?,
            _ => return Err(format!("unknown field `{field}`; use `verdicts` and `order`")),
        }
    }
    let silenced: IdSet = verdicts.iter().filter(|(_, v)| !v.writes()).map(|&(t, _)| t).collect();
    let mut narrowed = *request;
    let all: IdSet = (0..topology.volumes().len()).collect();
    narrowed.volumes =
        all.intersection(request.volumes).filter(|id| !silenced.contains(topology.tier_of(id)));
    let mut plan = fallback.plan(&narrowed, view);
    for (tier, verdict) in verdicts {
        topology.pick(tier, request).into_iter().for_each(|volume| plan.set(tier, verdict, volume));
    }
    plan.read_first(&order);
    Ok(plan)
}

/// A tier's name, or a list of them. Only lower tiers are allowed, so that nothing goes in circles.
pub(super) fn demotion(
    answer: Dynamic,
    request: &Request<'_>,
    from: usize,
    view: &dyn View,
) -> Result<IdSet> {
    let topology = view.topology();
    let targets = tiers(answer, view)?;
    if let Some(&above) = targets.iter().find(|&&tier| tier <= topology.tier_of(from)) {
        return Err(format!("{} is not below the tier that evicts", topology.tiers()[above].name));
    }
    let volumes = targets.into_iter().filter_map(|tier| topology.pick(tier, request));
    Ok(volumes.filter(|&volume| view.presence(volume) != Some(true)).collect())
}

fn map(value: Dynamic, remedy: &str) -> Result<Map> {
    let kind = value.type_name();
    value.flatten().try_cast().ok_or_else(|| format!("got a value of type {kind}; {remedy}"))
}

fn text(value: Dynamic, wanted: &str) -> Result<String> {
    value.flatten().into_string().map_err(|kind| format!("got {kind}, and not {wanted}"))
}

fn tiers(value: Dynamic, view: &dyn View) -> Result<Vec<usize>> {
    let names = value.flatten().try_cast_result::<Array>().unwrap_or_else(|one| vec![one]);
    names.into_iter().map(|name| tier(&text(name, "a tier's name")?, view)).collect()
}

fn tier(name: &str, view: &dyn View) -> Result<usize> {
    let found = view.topology().tiers().iter().position(|tier| tier.name == name);
    found.ok_or_else(|| format!("no tier is named {name:?}"))
}

fn verdict(value: Dynamic) -> Result<Verdict> {
    let word = text(value, "a verdict")?;
    let found = Verdict::ALL.into_iter().find(|verdict| verdict.name().eq_ignore_ascii_case(&word));
    found.ok_or_else(|| format!("{word:?} is not READ, WRITE, RW or NO_SALE"))
}
