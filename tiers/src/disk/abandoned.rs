//! Puts whose callers gave up while they were queued.
//!
//! Such a put still lands. Its key must not seem absent until then, or the engine would skip the
//! delete that has to queue behind it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// No longer than the writer's queue and batch together.
#[derive(Default)]
pub(super) struct Abandoned {
    any: AtomicBool,
    puts: Mutex<Vec<(u64, Weak<()>)>>,
}

impl Abandoned {
    /// Watches a put, which holds `queued` until it has landed or failed.
    pub fn watch(&self, hash: u64, queued: &Arc<()>) -> AbandonGuard<'_> {
        AbandonGuard { abandoned: self, hash, queued: Arc::downgrade(queued) }
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.any.load(SeqCst) && self.with_puts(|puts| puts.iter().any(|put| put.0 == hash))
    }

    fn with_puts<T>(&self, action: impl FnOnce(&mut Vec<(u64, Weak<()>)>) -> T) -> T {
        let mut puts = self.puts.lock();
        puts.retain(|(_, queued)| queued.upgrade().is_some());
        let result = action(&mut puts);
        self.any.store(!puts.is_empty(), SeqCst);
        result
    }
}

/// Notes its put as abandoned if it is dropped first.
pub(super) struct AbandonGuard<'a> {
    abandoned: &'a Abandoned,
    hash: u64,
    queued: Weak<()>,
}

impl Drop for AbandonGuard<'_> {
    fn drop(&mut self) {
        if self.queued.upgrade().is_some() {
            self.abandoned.with_puts(|puts| puts.push((self.hash, self.queued.clone())));
        }
    }
}
