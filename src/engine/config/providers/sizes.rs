//! Capacities that depend on the machine, and warnings of those that exceed it.

use std::collections::HashMap;
use std::path::Path;

use bytesize::ByteSize;
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::model::EvictionModel;

use super::ProviderSettings;
use crate::config::{Result, Section, machine};

const USUAL_MEMORY_BYTES: u64 = 256 << 20;
/// What a default memory tier leaves for the rest of the process.
const RESERVED_BYTES: u64 = 64 << 20;
/// A memory tier of this size that never evicts is meant to have no bound.
const UNBOUNDED_BYTES: u64 = 1 << 40;

/// The capacity of a memory tier that states none.
pub(super) fn default_memory() -> u64 {
    let limit = machine::memory().bytes;
    (limit.saturating_sub(RESERVED_BYTES) / 2).max(limit / 8).min(USUAL_MEMORY_BYTES)
}

/// Reads `capacity` for a provider of the type `kind`.
pub(super) fn capacity(
    section: &mut Section<'_>,
    kind: &str,
    data_dir: &Path,
) -> Result<Option<u64>> {
    section.share_or_budget("capacity", |section| match kind {
        "memory" => Ok(machine::memory().bytes),
        "disk" | "file" | "sqlite" => {
            let path = section.path("path")?.unwrap_or_else(|| data_dir.to_owned());
            machine::filesystem(&path).map(|filesystem| filesystem.bytes).map_err(|cause| {
                section.error("capacity", format_args!("cannot measure {path:?}: {cause}"))
            })
        }
        _ => Err(section.error("capacity", "a share needs a store on this machine; write a size")),
    })
}

/// The capacities so far, of memory and of each filesystem.
#[derive(Default)]
pub(super) struct Totals {
    memory: u64,
    by_device: HashMap<u64, u64>,
}

impl Totals {
    pub fn add(&mut self, section: &Section<'_>, settings: &ProviderSettings) {
        match (settings.eviction, settings.capacity) {
            (EvictionModel::Memory(algorithm, _), Some(capacity)) => {
                self.add_memory(section, capacity, algorithm != Algorithm::None);
            }
            _ => self.add_disk(section, settings),
        }
    }

    fn add_memory(&mut self, section: &Section<'_>, capacity: u64, evicts: bool) {
        if capacity >= UNBOUNDED_BYTES && !evicts {
            return;
        }
        self.memory = self.memory.saturating_add(capacity);
        let limit = machine::memory();
        // The rest of the process needs some too.
        if self.memory > limit.bytes - (limit.bytes / 4).min(RESERVED_BYTES) {
            let whose = if limit.is_container {
                "the container's memory limit is"
            } else {
                "the machine has"
            };
            section.warn("capacity", format_args!(
                "the memory tiers come to {}, and {whose} {}, so the process may be killed as they fill; \
                 lower it, or write a share such as \"50%\"",
                ByteSize(self.memory),
                ByteSize(limit.bytes),
            ));
        }
    }

    fn add_disk(&mut self, section: &Section<'_>, settings: &ProviderSettings) {
        let folder = settings.folder.as_deref().filter(|_| !settings.read_only);
        let filesystem = folder.and_then(|folder| machine::filesystem(folder).ok());
        let Some(filesystem) = filesystem.filter(|filesystem| filesystem.bytes > 0) else { return };
        let total = self.by_device.entry(filesystem.device).or_default();
        *total = total.saturating_add(settings.capacity.unwrap_or(0));
        if *total > filesystem.bytes {
            section.warn(
                "capacity",
                format_args!(
                    "the disk tiers on this filesystem come to {}, and it has only {}; \
                 lower it, or write a share such as \"80%\"",
                    ByteSize(*total),
                    ByteSize(filesystem.bytes),
                ),
            );
        }
    }
}
