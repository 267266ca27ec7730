//! Small sets of tiers or volumes.

/// A set of tier or volume indexes, each below 64.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct IdSet(u64);

impl IdSet {
    /// No index.
    pub const EMPTY: Self = Self(0);
    /// Every index.
    pub const ALL: Self = Self(u64::MAX);

    /// Adds `id`, which must be below 64.
    pub fn insert(&mut self, id: usize) {
        self.0 |= 1 << id;
    }

    /// Takes out `id`, which must be below 64.
    pub fn remove(&mut self, id: usize) {
        self.0 &= !(1 << id);
    }

    /// Whether `id` is in the set.
    pub fn contains(self, id: usize) -> bool {
        id < 64 && self.0 & (1 << id) != 0
    }

    /// Whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The indexes in both sets.
    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The indexes in either set.
    #[doc(hidden)]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The indexes, lowest first.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let id = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(id)
        })
    }

    /// The indexes for which `keep` holds.
    pub fn filter(self, mut keep: impl FnMut(usize) -> bool) -> Self {
        self.iter().filter(|&id| keep(id)).collect()
    }
}

impl FromIterator<usize> for IdSet {
    fn from_iter<I: IntoIterator<Item = usize>>(ids: I) -> Self {
        let mut set = Self::EMPTY;
        ids.into_iter().for_each(|id| set.insert(id));
        set
    }
}
