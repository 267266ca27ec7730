//! The hashes of recently evicted keys.

use std::collections::VecDeque;

use foldhash::HashMap;

#[derive(Default)]
pub(super) struct Ghost {
    order: VecDeque<u64>,
    /// Each hash's latest position in all that was ever pushed.
    positions: HashMap<u64, u64>,
    popped: u64,
}

impl Ghost {
    /// Remembers `hash`, and forgets all but the latest `limit`.
    pub fn push(&mut self, hash: u64, limit: usize) {
        self.positions.insert(hash, self.popped + self.order.len() as u64);
        self.order.push_back(hash);
        for oldest in self.order.drain(..self.order.len().saturating_sub(limit)) {
            if self.positions.get(&oldest) == Some(&self.popped) {
                self.positions.remove(&oldest);
            }
            self.popped += 1;
        }
    }

    pub fn take(&mut self, hash: u64) -> bool {
        self.positions.remove(&hash).is_some()
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }
}
