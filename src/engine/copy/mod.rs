//! Carrying objects and invalidations to tiers, off the client's path.

mod backlog;
mod bulk;
mod demotion;
mod evacuate;
mod invalidate;
mod queue;
mod write_behind;

use std::sync::Arc;

use terrace_tiers::{Checksum, Head, Payload};

use super::Source;
use super::fence::{Generation, KeyState, ReadGuard};
use super::spool::Spooled;
pub(super) use backlog::Backlog;
pub(super) use demotion::DemotionSink;
pub(super) use queue::CopyQueue;
pub(super) use write_behind::pending_mark;

/// An object on its way to some tiers. Readers can have it until the last of them has.
pub(super) struct PendingCopy {
    state: Arc<KeyState>,
    read_at: Generation,
    pub source: Source,
    head: Head,
    pub payload: Payload,
}

impl PendingCopy {
    pub fn new(guard: &ReadGuard, source: Source, mut head: Head, payload: Payload) -> Arc<Self> {
        if let (None, Payload::Bytes(bytes)) = (head.checksum, &payload) {
            head.checksum = Some(Checksum::of(bytes));
        }
        let state = Arc::clone(&guard.state);
        let copy = Arc::new(Self { state, read_at: guard.generation, source, head, payload });
        guard.state.add_pending(&copy);
        copy
    }

    pub fn spooled(guard: &ReadGuard, source: Source, mut head: Head, body: Spooled) -> Arc<Self> {
        head.checksum = Some(body.checksum);
        Self::new(guard, source, head, body.payload)
    }

    /// The head under which it may be stored or served, unless a change has superseded it.
    pub fn current_head(&self) -> Option<Head> {
        self.state.admit(&self.head, self.read_at)
    }
}
