//! A tiered object cache.
//!
//! A request flows one way: a front end translates its protocol into a call on the gateway, the
//! gateway hands it to the engine, and the engine asks the oracle what each provider does.
//!
//! To embed it, start at [`Terrace::builder`].

mod access;
mod cli;
mod cluster;
mod config;
mod console;
mod engine;
mod frontend;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(any(test, feature = "fuzzing"))]
mod fuzzing;
mod gateway;
mod metrics;
mod net;
mod origin;
mod server;
mod simulation;

#[doc(hidden)]
pub use cli::main;
pub use config::{Config, ConfigError, Secret, Section};
pub use engine::config::ProviderSettings;
pub use server::{Builder, Error, ErrorKind, Terrace};
pub use terrace_oracle as oracle;
pub use terrace_tiers as tiers;

/// The pages of the manual that have Rust examples, so that `cargo test` compiles those.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/guides/embedding.md")]
    struct Embedding;
    #[doc = include_str!("../docs/guides/from-shardcache.md")]
    struct FromShardcache;
}
