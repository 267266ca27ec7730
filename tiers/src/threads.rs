//! One store's share of the blocking pool.
//!
//! A call that times out leaves its thread behind. Without a bound, one hung filesystem would in
//! time take every thread from the other tiers.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::Result;
use crate::net::unavailable;

const THREADS: usize = 64;

#[derive(Clone)]
pub(crate) struct Threads(Arc<Semaphore>);

impl Default for Threads {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(THREADS)))
    }
}

impl Threads {
    /// Runs `work` on the blocking pool, or right here on a thread outside any runtime.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Ok(runtime) = Handle::try_current() else { return work() };
        let permit = Arc::clone(&self.0).acquire_owned().await;
        let done = runtime.spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        done.await.map_err(unavailable)?
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn calls_that_were_given_up_on_keep_their_places() {
        let threads = Threads::default();
        let (unhang, hang) = crossbeam::channel::bounded::<()>(0);
        for _ in 0..2 * THREADS {
            let hang = hang.clone();
            assert!(threads.run(move || Ok(hang.recv())).now_or_never().is_none());
            tokio::task::yield_now().await;
        }
        assert_eq!(threads.0.available_permits(), 0);
        drop(unhang);
        assert_eq!(threads.run(|| Ok(7)).await.unwrap(), 7);
    }
}
