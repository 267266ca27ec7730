//! Changing the memory tier's budget while it runs.
//!
//! A tier that is over its new budget may hold the excess for the time being, so a put still makes
//! room only for itself. A task evicts the excess, and lowers the allowance as it goes.

use super::Memory;
use crate::Resize;
use crate::eviction::Algorithm;

/// The evictions between two turns for the worker's other tasks.
const STEPS: usize = 64;

impl Memory {
    pub(super) fn set_limits(&self, limits: Resize) {
        let mut usage = self.usage.lock();
        usage.capacity = limits.capacity.unwrap_or(usage.capacity);
        usage.max_items = limits.max_items.unwrap_or(u64::MAX);
        usage.max_object_size = limits.max_object_size;
        if self.eviction != Algorithm::None {
            usage.excess_bytes = usage.bytes.saturating_sub(usage.capacity);
            usage.excess_objects = usage.objects.saturating_sub(usage.max_items);
        }
    }

    pub(super) async fn shrink(&self) {
        for (step, shard) in self.shards.iter().cycle().enumerate() {
            if !self.lower_excess(0, 0) {
                return;
            }
            if !self.expire_any(self.context.clock.now())
                && let Some(eviction) = self.evict_one(shard, None)
            {
                self.lower_excess(eviction.bytes, 1);
                if let Some(backpressure) = eviction.backpressure {
                    backpressure.await;
                }
            }
            if step % STEPS == STEPS - 1 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes what was evicted off the allowance, and says whether any of that is left.
    fn lower_excess(&self, bytes: u64, objects: u64) -> bool {
        let mut usage = self.usage.lock();
        let is_over = usage.bytes > usage.capacity || usage.objects > usage.max_items;
        let lower = |excess: u64, by| if is_over { excess.saturating_sub(by) } else { 0 };
        usage.excess_bytes = lower(usage.excess_bytes, bytes);
        usage.excess_objects = lower(usage.excess_objects, objects);
        is_over && self.eviction != Algorithm::None
    }
}
