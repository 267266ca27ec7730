//! The providers as the engine uses them.

mod breaker;
mod change;
mod handle;
mod load;
mod ranges;
mod verify;

use std::ops::Index;
use std::sync::Arc;

use terrace_oracle::{IdSet, Topology};
use terrace_tiers::Medium;

pub(super) use handle::{VolumeHandle, down, within};

/// The volumes under one config, by id, and the tiers that they form.
pub(super) struct Volumes {
    pub topology: Arc<Topology>,
    handles: Vec<VolumeHandle>,
}

impl Volumes {
    pub fn new(topology: Topology, handles: Vec<VolumeHandle>) -> Self {
        Self { topology: Arc::new(topology), handles }
    }

    pub fn iter(&self) -> impl Iterator<Item = &VolumeHandle> {
        self.handles.iter()
    }

    /// The ids of the volumes that pass `keep`.
    pub fn select(&self, keep: impl Fn(&VolumeHandle) -> bool) -> IdSet {
        self.iter().filter(|volume| keep(volume)).map(|volume| volume.id).collect()
    }

    pub fn writable(&self) -> IdSet {
        self.select(|volume| !volume.info.read_only)
    }

    pub fn in_memory(&self) -> IdSet {
        self.select(|volume| volume.profile.medium == Medium::Memory)
    }

    /// `volumes`, best tier first.
    pub fn ranked(&self, volumes: IdSet) -> impl Iterator<Item = usize> {
        self.topology.tiers().iter().flat_map(move |tier| tier.volumes.intersection(volumes).iter())
    }

    pub fn tier_name(&self, volume: usize) -> &str {
        &self.topology.tiers()[self.topology.tier_of(volume)].name
    }
}

impl Index<usize> for Volumes {
    type Output = VolumeHandle;

    fn index(&self, id: usize) -> &VolumeHandle {
        &self.handles[id]
    }
}
