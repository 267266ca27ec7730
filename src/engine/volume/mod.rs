//! The providers as the engine uses them.

mod breaker;
mod call;
mod change;
mod handle;
mod load;
mod marks;
mod ranges;
mod read;
mod vacant;
mod verify;

use std::ops::Index;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use terrace_oracle::{IdSet, Topology};
use terrace_tiers::Medium;

use super::purge::Purges;
use super::safeguard::Safeguard;
pub(super) use call::{down, within};
pub(super) use handle::VolumeHandle;
pub(super) use marks::is_stored_after;

/// The volumes under one config, by id, and the tiers that they form.
pub(super) struct Volumes {
    pub topology: Arc<Topology>,
    handles: Vec<Option<VolumeHandle>>,
    vacant: VolumeHandle,
    /// Memory that has left the config, and is in no tier while it is emptied.
    pub leaving: IdSet,
    /// The volumes that share their tier.
    pub with_siblings: IdSet,
    /// The longest `max_ttl` of the local tiers, if every memory and disk has one.
    local_ttl: Option<Duration>,
    successor: OnceLock<Arc<Volumes>>,
}

impl Volumes {
    pub fn new(
        topology: Topology,
        volumes: Vec<VolumeHandle>,
        leaving: IdSet,
        purges: &Arc<Purges>,
    ) -> Self {
        let mut private = volumes.iter().filter(|volume| volume.is_private());
        let is_bound = private.all(|volume| volume.local_ttl().is_some());
        let longest = volumes.iter().filter_map(VolumeHandle::local_ttl).max();
        let shared = topology.tiers().iter().filter(|tier| tier.volumes.iter().count() > 1);
        let with_siblings = shared.flat_map(|tier| tier.volumes.iter()).collect();
        let mut handles = vec![None; topology.volumes().len()];
        for volume in volumes {
            let id = volume.id;
            handles[id] = Some(volume);
        }
        Self {
            topology: Arc::new(topology),
            handles,
            vacant: vacant::handle(purges),
            leaving,
            with_siblings,
            local_ttl: longest.filter(|_| is_bound && Safeguard::TtlBound.is_on()),
            successor: OnceLock::new(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &VolumeHandle> {
        self.handles.iter().flatten()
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

    /// `volumes`, best tier first, after any that are leaving.
    pub fn ranked(&self, volumes: IdSet) -> impl Iterator<Item = usize> {
        let tiers = self.topology.tiers().iter().map(|tier| tier.volumes);
        std::iter::once(self.leaving)
            .chain(tiers)
            .flat_map(move |ids| ids.intersection(volumes).iter())
    }

    /// The other volumes of `id`'s tier.
    pub fn siblings(&self, id: usize) -> IdSet {
        if !self.with_siblings.contains(id) {
            return IdSet::EMPTY;
        }
        self.topology.tiers()[self.topology.tier_of(id)].volumes.filter(|other| other != id)
    }

    pub fn tier_name(&self, volume: usize) -> &str {
        &self.topology.tiers()[self.topology.tier_of(volume)].name
    }

    /// Call it before any request can use `next`.
    pub fn supersede_with(&self, next: Arc<Self>) {
        self.successor.get_or_init(|| next);
    }

    /// The volumes of the latest config, if a reload has replaced these.
    pub fn newer(&self) -> Option<&Self> {
        let mut latest: &Self = self.successor.get()?;
        while let Some(later) = latest.successor.get() {
            latest = later;
        }
        Some(latest)
    }
}

impl Index<usize> for Volumes {
    type Output = VolumeHandle;

    fn index(&self, id: usize) -> &VolumeHandle {
        self.handles.get(id).and_then(Option::as_ref).unwrap_or(&self.vacant)
    }
}
