//! A shared allowance, given back when its holders are dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Notify;

pub(super) struct Budget {
    limit: u64,
    used: AtomicU64,
    times_emptied: AtomicU64,
    released: Notify,
}

/// A share of a [`Budget`].
pub(super) struct Lease {
    budget: Arc<Budget>,
    amount: u64,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: 0.into(), times_emptied: 0.into(), released: Notify::new() })
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    pub fn has_room(&self) -> bool {
        self.used() < self.limit
    }

    /// Takes `amount` even if that passes the limit.
    pub fn take(self: &Arc<Self>, amount: u64) -> Lease {
        self.used.fetch_add(amount, SeqCst);
        Lease { budget: Arc::clone(self), amount }
    }

    pub fn try_take(self: &Arc<Self>, amount: u64) -> Option<Lease> {
        let mut lease = Lease { budget: Arc::clone(self), amount: 0 };
        lease.grow_to(amount).then_some(lease)
    }

    /// Waits until the budget is below its limit.
    pub async fn room(&self) {
        self.wait_until(|| self.has_room()).await;
    }

    /// Waits until there has been a moment with nothing taken.
    pub async fn idle(&self) {
        let before = self.times_emptied.load(SeqCst);
        self.wait_until(|| self.used() == 0 || self.times_emptied.load(SeqCst) != before).await;
    }

    async fn wait_until(&self, done: impl Fn() -> bool) {
        loop {
            let released = self.released.notified();
            if done() {
                return;
            }
            released.await;
        }
    }
}

impl Lease {
    /// Raises the share to `amount`, and says whether that fitted.
    pub fn grow_to(&mut self, amount: u64) -> bool {
        self.grow_within(amount, self.budget.limit)
    }

    /// The same, as if the budget were `limit`.
    pub fn grow_within(&mut self, amount: u64, limit: u64) -> bool {
        let more = amount.saturating_sub(self.amount);
        let fits = |used: u64| used.checked_add(more).filter(|&used| used <= limit);
        let grown = more == 0 || self.budget.used.fetch_update(SeqCst, SeqCst, fits).is_ok();
        self.amount += if grown { more } else { 0 };
        grown
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let before = self.budget.used.fetch_sub(self.amount, SeqCst);
        if before == self.amount {
            self.budget.times_emptied.fetch_add(1, SeqCst);
        }
        if before == self.amount || before >= self.budget.limit {
            self.budget.released.notify_waiters();
        }
    }
}
