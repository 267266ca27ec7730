//! Placement policy for Terrace: for every request, what each tier does.
//!
//! An [`Oracle`] is synchronous, does no I/O and takes time as an input, so the live server, its
//! shadows and the simulator all run the same code.

mod adaptive;
mod oracle;
mod plan;
mod policies;
mod reads;
mod rules;
#[cfg(feature = "rhai")]
mod script;
mod set;
#[cfg(test)]
mod tests;
mod topology;

pub use adaptive::{Adaptive, AdaptiveOptions};
pub use oracle::{Event, Op, Oracle, Request, View};
pub use plan::{Plan, Verdict};
pub use policies::{Cascade, Frequency, Inclusive};
pub use rules::{Rule, RuleError, Rules};
#[cfg(feature = "rhai")]
pub use script::{Script, ScriptError};
pub use set::IdSet;
pub use topology::{Figures, MAX_TIERS, MAX_VOLUMES, Tier, Topology, TopologyError, Volume};
