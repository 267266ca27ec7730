//! Telling the writes that only refill a miss from those that change an object.

use super::{TraceOp, TraceRequest};

const SLOTS: usize = 1 << 16;

/// The hashes of recent misses.
pub(crate) struct Refills(Box<[u64]>);

impl Default for Refills {
    fn default() -> Self {
        Self(vec![0; SLOTS].into())
    }
}

impl Refills {
    pub fn mark(&mut self, access: &mut TraceRequest<'_>) {
        let missed = &mut self.0[access.hash as usize % SLOTS];
        match (access.op, access.size) {
            (TraceOp::Read, None) => *missed = access.hash,
            (TraceOp::Write, _) if *missed == access.hash => {
                (*missed, access.op) = (0, TraceOp::Refill)
            }
            _ => {}
        }
    }
}
