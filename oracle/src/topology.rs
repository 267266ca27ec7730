//! How providers group into tiers.

use std::cmp::Reverse;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{IdSet, Request};

/// The most tiers that one cache can have.
pub const MAX_TIERS: usize = 16;
/// The most providers that one cache can have.
pub const MAX_VOLUMES: usize = 64;

/// One configured provider.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Volume {
    /// Its name in the config.
    pub name: String,
    /// Its `type` in the config.
    pub kind: String,
    /// The tag that groups it into a tier.
    pub quality: Option<u32>,
    /// Its budget in bytes, which is by default also its weight within the tier.
    pub capacity: Option<u64>,
    /// The largest body that it takes.
    pub max_object_size: u64,
    /// Whether it is never changed.
    pub read_only: bool,
    /// What the operator says that using it costs.
    pub figures: Figures,
    /// Its weight within the tier, if that is not its capacity.
    #[doc(hidden)]
    pub weight: Option<f64>,
}

/// What a provider, or a miss, costs. Costs are in any one unit, such as dollars.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Figures {
    /// How long a read takes.
    pub latency: Option<Duration>,
    /// The cost of one read.
    pub read_cost: f64,
    /// The cost of one write.
    pub write_cost: f64,
    /// The cost of writing 1 GiB.
    pub write_cost_per_gib: f64,
    /// Whether a hit counts once, or once for each byte.
    #[doc(hidden)]
    pub objective: terrace_reuse::Objective,
}

impl Figures {
    /// The cost of `writes` that together store `bytes`.
    pub fn cost_of_writing(&self, writes: f64, bytes: f64) -> f64 {
        self.write_cost * writes + self.write_cost_per_gib * bytes / f64::from(1 << 30)
    }
}

impl Volume {
    /// A writable volume with no limits.
    pub fn new(name: &str, kind: &str, quality: Option<u32>) -> Self {
        Self {
            name: name.to_owned(),
            kind: kind.to_owned(),
            quality,
            capacity: None,
            max_object_size: u64::MAX,
            read_only: false,
            figures: Figures::default(),
            weight: None,
        }
    }

    /// Whether it is of the built-in `memory` type.
    #[doc(hidden)]
    pub fn is_memory(&self) -> bool {
        self.kind == "memory"
    }
}

/// The volumes that share one quality.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tier {
    /// The name of its first volume.
    pub name: String,
    /// Its tag, or `None` for the tier of unmarked providers.
    pub quality: Option<u32>,
    /// Its volumes.
    pub volumes: IdSet,
}

/// Providers that cannot form tiers.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TopologyError {
    /// There are no providers, or too many providers or tiers.
    #[error("a cache needs 1 to {MAX_VOLUMES} providers, in at most {MAX_TIERS} tiers")]
    Count,
    /// Two providers have one name.
    #[error("two providers are named {name:?}; give each a name of its own")]
    RepeatedName {
        /// The later provider.
        volume: usize,
        /// The name.
        name: String,
    },
    /// Providers of different types would be volumes of one tier.
    #[error(
        "{first:?} and {second:?} would be volumes of one tier, but differ in type; \
         give each a quality of its own"
    )]
    MixedTypes {
        /// The later provider.
        volume: usize,
        /// The name of the earlier one.
        first: String,
        /// The name of the later one.
        second: String,
    },
}

/// The volumes, in config order, and the tiers that they form, best first.
#[derive(Debug, Clone, PartialEq)]
pub struct Topology {
    volumes: Vec<Volume>,
    tiers: Vec<Tier>,
    tier_of: Vec<usize>,
    miss: Figures,
}

impl Topology {
    /// Groups `volumes` by quality: highest first, and the unmarked ones last.
    pub fn new(volumes: Vec<Volume>) -> Result<Self, TopologyError> {
        let mut qualities: Vec<_> = volumes.iter().map(|volume| volume.quality).collect();
        qualities.sort_by_key(|&quality| Reverse(quality));
        qualities.dedup();
        if volumes.is_empty() || volumes.len() > MAX_VOLUMES || qualities.len() > MAX_TIERS {
            return Err(TopologyError::Count);
        }
        for (volume, later) in volumes.iter().enumerate() {
            for earlier in &volumes[..volume] {
                if earlier.name == later.name {
                    return Err(TopologyError::RepeatedName { volume, name: later.name.clone() });
                }
                if earlier.quality == later.quality && earlier.kind != later.kind {
                    let first = earlier.name.clone();
                    let second = later.name.clone();
                    return Err(TopologyError::MixedTypes { volume, first, second });
                }
            }
        }
        let rank = |volume: &Volume| qualities.partition_point(|&better| better > volume.quality);
        let tier_of: Vec<_> = volumes.iter().map(rank).collect();
        let tiers = qualities.iter().enumerate().map(|(tier, &quality)| {
            let members: IdSet = (0..volumes.len()).filter(|&id| tier_of[id] == tier).collect();
            let first = members.iter().next().unwrap_or_default();
            Tier { name: volumes[first].name.clone(), quality, volumes: members }
        });
        Ok(Self { tiers: tiers.collect(), volumes, tier_of, miss: Figures::default() })
    }

    /// The same tiers, where a miss has these figures.
    pub fn with_miss(self, miss: Figures) -> Self {
        Self { miss, ..self }
    }

    /// The same tiers, where each volume has the capacity and largest body that `limits` gives.
    #[doc(hidden)]
    pub fn with_limits(mut self, limits: impl Fn(usize, &Volume) -> (Option<u64>, u64)) -> Self {
        for (id, volume) in self.volumes.iter_mut().enumerate() {
            (volume.capacity, volume.max_object_size) = limits(id, volume);
        }
        self
    }

    /// The same tiers, where each volume has the id that `ids` gives it, and there are at least
    /// `count` ids. One that no volume has is in no tier.
    #[doc(hidden)]
    pub fn with_ids(mut self, ids: &[usize], count: usize) -> Self {
        let count = ids.iter().map(|id| id + 1).fold(count, usize::max);
        let vacant = Volume { read_only: true, max_object_size: 0, ..Volume::new("", "", None) };
        let mut volumes = vec![vacant; count];
        let mut tier_of = vec![0; count];
        for ((volume, tier), &id) in self.volumes.into_iter().zip(self.tier_of).zip(ids) {
            volumes[id] = volume;
            tier_of[id] = tier;
        }
        for tier in &mut self.tiers {
            tier.volumes = tier.volumes.iter().map(|place| ids[place]).collect();
        }
        Self { volumes, tier_of, tiers: self.tiers, miss: self.miss }
    }

    /// The names of the providers.
    #[doc(hidden)]
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.volumes.iter().map(|volume| &*volume.name).filter(|name| !name.is_empty())
    }

    /// What a miss costs the application.
    pub fn miss(&self) -> &Figures {
        &self.miss
    }

    /// The providers, in config order at first. A provider keeps its index across reloads, so a new
    /// one comes last, and a removed one leaves a nameless, read-only volume that is in no tier.
    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
    }

    /// The tiers, best first.
    pub fn tiers(&self) -> &[Tier] {
        &self.tiers
    }

    /// The tier that `volume` belongs to. A volume that is in none counts as in the first.
    pub fn tier_of(&self, volume: usize) -> usize {
        self.tier_of.get(volume).copied().unwrap_or(0)
    }

    /// The volume of `tier` that the request's key belongs to, among those that it may use.
    ///
    /// This is rendezvous hashing on the volumes' names, weighted by capacity, so adding or
    /// removing a volume moves only that volume's keys. A volume with no capacity weighs as much
    /// as the tier's largest. A read-only volume is picked only if there is no other.
    pub fn pick(&self, tier: usize, request: &Request<'_>) -> Option<usize> {
        let members = self.tiers[tier].volumes;
        let open = members.intersection(request.volumes);
        if open.iter().nth(1).is_none() {
            return open.iter().next();
        }
        let writable = open.filter(|id| !self.volumes[id].read_only);
        let open = if writable.is_empty() { open } else { writable };
        let weight = |id: usize| {
            let Volume { weight, capacity, .. } = self.volumes[id];
            weight.or(capacity.map(|bytes| bytes as f64))
        };
        let largest = || members.iter().filter_map(weight).max_by(f64::total_cmp);
        let score = |id: usize| {
            let volume = &self.volumes[id];
            let hash = xxh3_64_with_seed(volume.name.as_bytes(), request.key_hash);
            let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            weight(id).or_else(largest).unwrap_or(1.0) / -uniform.ln()
        };
        open.iter().map(|id| (id, score(id))).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(id, _)| id)
    }

    /// The volume called `name`.
    pub fn volume_named(&self, name: &str) -> Option<usize> {
        self.volumes.iter().position(|volume| volume.name == name && !name.is_empty())
    }
}
