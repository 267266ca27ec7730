//! Linked queues over one slab of nodes.

use std::sync::atomic::AtomicU8;

pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Node {
    pub hash: u64,
    pub size: u64,
    pub newer: u32,
    pub older: u32,
    /// Which queue holds it, if any does.
    pub queue: Option<QueueId>,
    /// Hits since it was last considered for eviction, up to 3.
    pub hits: AtomicU8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueId {
    /// S3-FIFO's small queue, ARC's recency list, and the only queue of the others.
    New,
    /// S3-FIFO's main queue and ARC's frequency list.
    Proven,
}

pub(super) struct Queue {
    newest: u32,
    pub oldest: u32,
    pub bytes: u64,
    pub len: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { newest: NONE, oldest: NONE, bytes: 0, len: 0 }
    }
}

impl Queue {
    pub fn push(&mut self, nodes: &mut [Node], id: u32) {
        let node = &mut nodes[id as usize];
        (node.newer, node.older) = (NONE, self.newest);
        self.bytes += node.size;
        self.len += 1;
        match std::mem::replace(&mut self.newest, id) {
            NONE => self.oldest = id,
            previous => nodes[previous as usize].newer = id,
        }
    }

    pub fn unlink(&mut self, nodes: &mut [Node], id: u32) {
        let Node { newer, older, size, .. } = nodes[id as usize];
        self.bytes -= size;
        self.len -= 1;
        match newer {
            NONE => self.newest = older,
            _ => nodes[newer as usize].older = older,
        }
        match older {
            NONE => self.oldest = newer,
            _ => nodes[older as usize].newer = newer,
        }
    }
}
