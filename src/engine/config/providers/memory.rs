//! `type = "memory"`.

use terrace_tiers::eviction::Algorithm;
use terrace_tiers::memory::{Memory, MemoryOptions};

use super::EvictionModel;
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;
use crate::engine::config::figures::read_objective;

pub(crate) const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("auto", Algorithm::Auto),
    ("lru", Algorithm::Lru),
    ("arc", Algorithm::Arc),
    ("s3fifo", Algorithm::S3Fifo),
    ("sieve", Algorithm::Sieve),
    ("none", Algorithm::None),
];

pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let mut options =
        MemoryOptions::new(*common.capacity.get_or_insert_with(super::sizes::default_memory));
    options.max_items = common.max_items;
    options.max_object_size = common.max_object_size;
    options.eviction = section.choice("eviction", ALGORITHMS)?.unwrap_or_default();
    options.objective = read_objective(section)?;
    common.eviction = EvictionModel::Memory(options.eviction, options.objective);
    Ok(Box::new(|context| Ok(Memory::shared(options, context))))
}
