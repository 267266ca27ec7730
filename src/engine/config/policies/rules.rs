//! `policy = "rules"` and `[[oracle.rule]]`.

use std::sync::Arc;

use terrace_oracle::{Inclusive, Op, Oracle, Rule, Rules, Topology, Verdict};

use crate::config::{Result, Section};
use crate::engine::config::Catalog;

pub(super) fn read(
    section: &mut Section<'_>,
    topology: &Topology,
    catalog: &Catalog,
) -> Result<Arc<dyn Oracle>> {
    let fallback = super::fallback(section, topology, catalog)?;
    let rules = section.tables("rule", |keys| {
        let mut rule = rule(keys)?;
        // Trying each rule alone puts a mistake on its line. The trial needs no read counters.
        let min_reads = rule.min_reads.take();
        Rules::new(vec![rule.clone()], Arc::new(Inclusive), topology)
            .map_err(|mistake| keys.error(mistake.key, &mistake))?;
        rule.min_reads = min_reads;
        Ok(rule)
    })?;
    let rules = Rules::new(rules, fallback, topology);
    Ok(Arc::new(rules.map_err(|mistake| section.error("rule", mistake))?))
}

fn rule(keys: &mut Section<'_>) -> Result<Rule> {
    let verdicts = Verdict::ALL.map(|verdict| (verdict.name(), verdict));
    let mut rule = Rule::default();
    rule.key_prefix = keys.text("key_prefix")?.map(String::into_bytes);
    rule.key_regex = keys.regex("key_regex")?;
    rule.op = keys.choice("op", &[("read", Op::Read), ("write", Op::Write)])?;
    rule.min_size = keys.size("min_size")?;
    rule.max_size = keys.size("max_size")?;
    rule.min_reads = keys.integer("min_reads", 1..=super::MAX_COUNTED_READS)?;
    rule.verdicts = keys.entries("verdicts", |tiers, tier| {
        Ok((tier.to_owned(), tiers.required(tier, |tiers, tier| tiers.choice(tier, &verdicts))?))
    })?;
    rule.order = keys.list("order")?.unwrap_or_default();
    rule.demote = keys.entries("demote", |tiers, tier| {
        Ok((tier.to_owned(), tiers.required(tier, Section::list)?))
    })?;
    rule.providers = keys.list("providers")?.unwrap_or_default();
    if rule.providers.is_empty() && keys.has("providers") {
        return Err(keys.error("providers", "is empty; name one, or leave it out to allow all"));
    }
    Ok(rule)
}
