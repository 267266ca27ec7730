//! A tiered object cache.
//!
//! A request flows one way: a front end translates its protocol into a call on the gateway, the
//! gateway hands it to the engine, and the engine asks the oracle what each provider does.
//!
//! To embed it, start at [`Terrace::builder`].

mod access;
mod cacheorbust;
mod cli;
mod cluster;
mod config;
mod engine;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod gateway;
mod http;
mod lab;
mod metrics;
mod outbound;
mod server;
mod shardcache;
mod till;
mod ui;

#[doc(hidden)]
pub use cli::main;
pub use config::{Config, ConfigError, ProviderSettings, Secret, Section};
pub use server::{Builder, Error, ErrorKind, Terrace};
pub use terrace_oracle as oracle;
pub use terrace_tiers as tiers;
