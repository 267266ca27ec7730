//! An oracle's answer.

use std::fmt;

use crate::{IdSet, MAX_TIERS, Topology};

/// What one tier does for one request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Verdict {
    /// Tried on a read. It never receives data.
    Read,
    /// Never tried. It receives a write, a copy of a hit elsewhere, or the origin's reply.
    Write,
    /// Tried on a read, and then `Write` if it lacked the object. It receives a write.
    Rw,
    /// Left alone.
    #[default]
    NoSale,
}

impl Verdict {
    /// Every verdict, in the order of their discriminants.
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Rw, Self::NoSale];

    /// Whether a read tries the tier.
    pub fn reads(self) -> bool {
        matches!(self, Self::Read | Self::Rw)
    }

    /// Whether the tier may receive data.
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Rw)
    }

    /// The name used in configs, metrics and the API.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "READ",
            Self::Write => "WRITE",
            Self::Rw => "RW",
            Self::NoSale => "NO_SALE",
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A verdict and a volume for each tier, and the order in which to read them.
///
/// Tiers are indexes into [`Topology::tiers`], and volumes into [`Topology::volumes`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Plan {
    verdicts: [Verdict; MAX_TIERS],
    volumes: [u8; MAX_TIERS],
    order: [u8; MAX_TIERS],
    tiers: u8,
}

impl Plan {
    /// `NO_SALE` for every tier, best tier first.
    pub fn new(topology: &Topology) -> Self {
        let mut volumes = [0; MAX_TIERS];
        for (volume, tier) in volumes.iter_mut().zip(topology.tiers()) {
            *volume = tier.volumes.iter().next().unwrap_or_default() as u8;
        }
        Self {
            verdicts: [Verdict::NoSale; MAX_TIERS],
            volumes,
            order: std::array::from_fn(|tier| tier as u8),
            tiers: topology.tiers().len() as u8,
        }
    }

    /// Gives `tier` its verdict, and the one of its volumes that it applies to.
    pub fn set(&mut self, tier: usize, verdict: Verdict, volume: usize) {
        self.verdicts[tier] = verdict;
        self.volumes[tier] = volume as u8;
    }

    /// Moves `tiers` to the front of the order. The others keep their order, behind them.
    pub fn read_first(&mut self, tiers: &[usize]) {
        let order = &mut self.order[..usize::from(self.tiers)];
        order.sort_by_key(|&tier| {
            tiers.iter().position(|&first| first == usize::from(tier)).unwrap_or(usize::MAX)
        });
    }

    /// The verdict for `tier`.
    pub fn verdict(&self, tier: usize) -> Verdict {
        self.verdicts[tier]
    }

    /// The volume that stands for `tier`.
    pub fn volume(&self, tier: usize) -> usize {
        self.volumes[tier].into()
    }

    /// Every tier, in read order. A read passes over those that are not readable.
    pub fn order(&self) -> impl Iterator<Item = usize> + use<> {
        self.order.into_iter().take(self.tiers.into()).map(usize::from)
    }

    /// The volumes that receive a client's write.
    pub fn write_targets(&self) -> IdSet {
        let writable = self.order().filter(|&tier| self.verdict(tier).writes());
        writable.map(|tier| self.volume(tier)).collect()
    }

    /// The volumes that receive a copy after a read, given the volumes found to lack the object:
    /// every `WRITE` one, and each `RW` one that was tried and lacked it.
    pub fn copy_targets(&self, lacking: IdSet) -> IdSet {
        let receives = |&tier: &usize| match self.verdict(tier) {
            Verdict::Write => true,
            Verdict::Rw => lacking.contains(self.volume(tier)),
            Verdict::Read | Verdict::NoSale => false,
        };
        self.order().filter(receives).map(|tier| self.volume(tier)).collect()
    }

    /// Enforces what no oracle may override. A volume outside its tier or outside `allowed` is
    /// `NO_SALE`. A read-only volume receives nothing, and is read last.
    pub fn confine(&mut self, topology: &Topology, allowed: IdSet) {
        let mut read_only = IdSet::EMPTY;
        for (id, tier) in topology.tiers().iter().enumerate() {
            let volume = self.volume(id);
            if !tier.volumes.intersection(allowed).contains(volume) {
                self.set(id, Verdict::NoSale, Self::new(topology).volume(id));
            } else if topology.volumes()[volume].read_only {
                let reads = self.verdict(id).reads();
                self.verdicts[id] = if reads { Verdict::Read } else { Verdict::NoSale };
                read_only.insert(id);
            }
        }
        if !read_only.is_empty() {
            self.order[..usize::from(self.tiers)].sort_by_key(|&id| read_only.contains(id.into()));
        }
    }
}
