//! A tiered object cache.
//!
//! A request flows one way: a front end translates its protocol into a call on the gateway, the
//! gateway hands it to the engine, and the engine asks the oracle what each provider does.

#![allow(dead_code, unused_imports)]

mod engine;
mod gateway;
mod metrics;

pub use terrace_oracle as oracle;
pub use terrace_tiers as tiers;
