#[path = "../../../../src/cluster/authority.rs"]
#[allow(dead_code, reason = "Terrace uses more of it than the model does")]
mod authority;
#[allow(dead_code, reason = "Terrace uses more of it than the model does")]
mod membership;
mod model;
#[path = "../../../../src/cluster/ring.rs"]
mod ring;
