//! Finds the expired objects among those that are known by small ids.

use crate::Timestamp;

/// The deadline of what has none.
pub(crate) const NEVER: Timestamp = Timestamp(u64::MAX);
/// This many neighbouring ids share a leaf, so that an object costs one or two bytes.
const GROUP: usize = 16;

/// A binary tree in which no object below a node expires before that node's time. Removing an
/// object leaves the times too early, until [`take_due`](Self::take_due) corrects them.
#[derive(Default)]
pub(crate) struct ExpiryIndex {
    /// The root is at 1, the children of `n` are at `2n` and `2n + 1`, and the second half is the
    /// leaves. It is empty until some object has a deadline.
    nodes: Vec<Timestamp>,
}

impl ExpiryIndex {
    /// No object expires before this.
    pub fn earliest(&self) -> Timestamp {
        self.nodes.get(1).copied().unwrap_or(NEVER)
    }

    pub fn note(&mut self, id: u32, deadline: Timestamp) {
        if deadline == NEVER {
            return;
        }
        let group = id as usize / GROUP;
        if group >= self.leaves() {
            self.grow((group + 1).next_power_of_two());
        }
        let mut node = self.leaves() + group;
        while node > 0 && self.nodes[node] > deadline {
            self.nodes[node] = deadline;
            node /= 2;
        }
    }

    /// The expired ids of one group, which the caller must remove, or `None` if no group is due.
    pub fn take_due(
        &mut self,
        now: Timestamp,
        deadline_of: impl Fn(usize) -> Option<Timestamp>,
    ) -> Option<Vec<u32>> {
        if self.earliest() > now || self.earliest() == NEVER {
            return None;
        }
        let mut node = 1;
        while node < self.leaves() {
            node = 2 * node + usize::from(self.nodes[2 * node + 1] < self.nodes[2 * node]);
        }
        let first = (node - self.leaves()) * GROUP;
        let mut expired = Vec::new();
        self.nodes[node] = NEVER;
        for id in first..first + GROUP {
            match deadline_of(id).filter(|&deadline| deadline != NEVER) {
                Some(deadline) if deadline <= now => expired.push(id as u32),
                Some(deadline) => self.nodes[node] = self.nodes[node].min(deadline),
                None => {}
            }
        }
        while node > 1 {
            node /= 2;
            self.join(node);
        }
        Some(expired)
    }

    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    fn grow(&mut self, leaves: usize) {
        let old = std::mem::replace(&mut self.nodes, vec![NEVER; 2 * leaves]);
        let old_leaves = &old[old.len() / 2..];
        self.nodes[leaves..][..old_leaves.len()].copy_from_slice(old_leaves);
        (1..leaves).rev().for_each(|node| self.join(node));
    }

    fn join(&mut self, node: usize) {
        self.nodes[node] = self.nodes[2 * node].min(self.nodes[2 * node + 1]);
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_gives_all_that_has_expired_and_nothing_else() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut index = ExpiryIndex::default();
        let mut deadlines = vec![None; 1000];
        for now in 1..2000 {
            let id = random.random_range(0..now.min(1000) as usize);
            let deadline = Timestamp(now + random.random_range(0..500));
            deadlines[id] = Some(deadline);
            index.note(id as u32, deadline);
            while let Some(ids) = index.take_due(Timestamp(now), |id| *deadlines.get(id)?) {
                ids.iter().for_each(|&id| {
                    assert_eq!(deadlines[id as usize].take(), Some(Timestamp(now)))
                });
            }
            assert!(deadlines.iter().flatten().all(|deadline| deadline.0 > now));
        }
    }
}
