//! The latencies and costs that policies are scored by.

use terrace_oracle::Figures;
use terrace_tiers::eviction::Objective;

use crate::config::{Result, Section};

/// `[miss]`.
pub(super) fn read_miss(root: &mut Section<'_>) -> Result<Figures> {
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

/// The hit ratio that a memory or disk provider aims at.
pub(super) fn read_objective(section: &mut Section<'_>) -> Result<Objective> {
    let objectives = [("requests", Objective::Requests), ("bytes", Objective::Bytes)];
    Ok(section.choice("objective", &objectives)?.unwrap_or_default())
}
