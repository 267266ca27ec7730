//! Sharing a worker among its connections.

use std::task::{Context, Poll};

/// Lets the worker's other connections go first. tokio's `yield_now` would also poll for I/O.
pub(super) fn to_back_of_queue<T>(cx: &Context<'_>) -> Poll<T> {
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Counts a connection's work, and has it give way each time that reaches `LIMIT`.
#[derive(Default)]
pub(super) struct WorkCount<const LIMIT: usize>(usize);

impl<const LIMIT: usize> WorkCount<LIMIT> {
    pub fn add(&mut self, amount: usize) {
        self.0 += amount;
    }

    pub fn poll_proceed(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.0 < LIMIT {
            return Poll::Ready(());
        }
        self.0 = 0;
        to_back_of_queue(cx)
    }
}
