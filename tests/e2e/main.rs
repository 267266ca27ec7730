//! End-to-end tests of the real binary. `tests/run` also runs those that need other programs.

mod access;
mod bad_input;
mod blob_stores;
mod build_caches;
mod cacheorbust;
mod cli;
mod cluster;
mod embed;
mod front_ends;
mod lab;
mod limits;
mod objects;
mod origins;
mod redis;
mod reliability;
mod reload;
mod saved_configs;
mod shardcache;
mod stored_formats;
mod support;
mod tiers;
mod till;
mod tls;
