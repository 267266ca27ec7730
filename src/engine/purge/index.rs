//! Finding the purges that cover a key, in time that grows with the logarithm of their number.

use std::sync::Arc;

use terrace_tiers::{Key, Version};

use super::Purge;

pub(super) struct PurgeIndex {
    /// In the order of their prefixes.
    purges: Vec<Purge>,
    /// For each, the nearest one before it whose prefix its own starts with.
    parents: Vec<Option<usize>>,
    /// No version from this one on is hidden.
    newest: Version,
}

impl PurgeIndex {
    pub fn new(pending: &[Purge]) -> Option<Arc<Self>> {
        let newest = pending.iter().map(|purge| purge.below).max()?;
        let mut purges = pending.to_vec();
        purges.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        let mut parents: Vec<Option<usize>> = Vec::new();
        for (place, purge) in purges.iter().enumerate() {
            let mut earlier = std::iter::successors(place.checked_sub(1), |&at| parents[at]);
            let parent = earlier.find(|&at| purge.prefix.starts_with(&purges[at].prefix));
            parents.push(parent);
        }
        Some(Arc::new(Self { purges, parents, newest }))
    }

    /// Every prefix of a key is also a prefix of the last entry that sorts at or before the key,
    /// so only that entry and its parents can match.
    pub fn covering<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Purge> {
        let after = self.purges.partition_point(|purge| &purge.prefix[..] <= key.as_bytes());
        let places = std::iter::successors(after.checked_sub(1), |&at| self.parents[at]);
        places.map(|at| &self.purges[at]).filter(|purge| purge.covers(key))
    }

    pub fn hides(&self, key: &Key, version: Version) -> bool {
        version < self.newest && self.covering(key).any(|purge| version < purge.below)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use terrace_tiers::Timestamp;

    use super::*;

    #[test]
    fn it_agrees_with_trying_every_purge() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut draw = |shortest| {
            let length = random.random_range(shortest..5);
            let bytes: Vec<_> = (0..length).map(|_| random.random_range(b'a'..=b'c')).collect();
            (bytes, Version { time: Timestamp(random.random_range(0..20)), node: 0 })
        };
        for count in 1..100 {
            let purge = |(prefix, below)| Purge {
                prefix,
                filter: Default::default(),
                issued: below,
                below,
                is_held: false,
            };
            let purges: Vec<_> = (0..count).map(|_| purge(draw(0))).collect();
            let index = PurgeIndex::new(&purges).unwrap();
            for (key, version) in (0..50).map(|_| draw(1)) {
                let expected =
                    purges.iter().any(|it| key.starts_with(&it.prefix) && version < it.below);
                assert_eq!(index.hides(&Key::new(key).unwrap(), version), expected);
            }
        }
    }
}
