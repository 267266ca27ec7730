#[path = "../../../../src/cluster/membership/nodes.rs"]
mod nodes;
#[path = "../../../../src/cluster/membership/state/mod.rs"]
pub mod state;

pub(crate) use nodes::Nodes;
