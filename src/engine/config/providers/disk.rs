//! `type = "disk"`.

use std::sync::Arc;

use terrace_tiers::disk::{Disk, DiskOptions};

use super::EvictionModel;
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;
use crate::engine::config::figures::read_objective;

const DEFAULT_CAPACITY_BYTES: u64 = 4 << 30;
const MIN_CAPACITY_BYTES: u64 = 512 << 10;

pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let capacity = *common.capacity.get_or_insert(DEFAULT_CAPACITY_BYTES);
    if capacity < MIN_CAPACITY_BYTES {
        return Err(section.error("capacity", "is too small for a disk; write at least \"512KiB\""));
    }
    // The prefix keeps a provider's name clear of the engine's own folders.
    let folder = match common.name.as_str() {
        "disk" => "disk".to_owned(),
        name => format!("disk-{name}"),
    };
    let path = section.path("path")?.unwrap_or_else(|| common.data_dir.join(folder));
    common.folder = Some(path.clone());
    let mut options = DiskOptions::new(path, capacity);
    options.max_items = common.max_items;
    options.evict = super::evicts(section)?;
    options.objective = read_objective(section)?;
    common.eviction = EvictionModel::Disk { evicts: options.evict, objective: options.objective };
    options.read_only = common.read_only;
    Ok(Box::new(|context| Ok(Arc::new(Disk::open(options, context)?))))
}
