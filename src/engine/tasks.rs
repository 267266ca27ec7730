//! Work that must outlive the request that started it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::budget::Budget;

/// Starts tasks, and counts them so that a drain can wait for them.
#[derive(Clone)]
pub(super) struct Tasks {
    /// The engine's own runtime, which outlives the front ends' threads.
    pub runtime: Handle,
    running: Arc<Budget>,
}

impl Tasks {
    pub fn new(runtime: Handle) -> Self {
        Self { runtime, running: Budget::new(u64::MAX) }
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.spawn_boxed(task.boxed())
    }

    /// tokio's task code is large, and would otherwise be compiled again for each future.
    fn spawn_boxed<T: Send + 'static>(&self, task: BoxFuture<'static, T>) -> JoinHandle<T> {
        let counted = self.running.take(1);
        self.runtime.spawn(async move {
            let output = task.await;
            drop(counted);
            output
        })
    }

    /// Runs `work` in the caller's task, and finishes it in another if the caller goes away.
    pub fn run_to_completion<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> {
        Uncancellable { tasks: self, work: Some(work.boxed()) }
    }

    /// Waits until there has been a moment with no task running.
    pub async fn idle(&self) {
        self.running.idle().await;
    }
}

struct Uncancellable<'a, T: Send + 'static> {
    tasks: &'a Tasks,
    work: Option<BoxFuture<'static, T>>,
}

impl<T: Send> Future for Uncancellable<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(work) = &mut self.work else { return Poll::Pending };
        let output = ready!(work.poll_unpin(context));
        self.work = None;
        Poll::Ready(output)
    }
}

impl<T: Send> Drop for Uncancellable<'_, T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take().filter(|_| !std::thread::panicking()) {
            self.tasks.spawn_boxed(work);
        }
    }
}
