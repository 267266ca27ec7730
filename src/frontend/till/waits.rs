//! Keeping two servers from waiting for each other.
//!
//! A change holds its key's lock while it waits for a peer, and a request from that peer may need
//! the same lock. The last request to close such a cycle always finds its server waiting here, so
//! giving up on those requests breaks every cycle.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_tiers::Key;

/// How long a peer's request may take while this server waits for a peer about the same key.
const DEADLOCK_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Waits(Mutex<HashMap<Key, usize>>);

pub(super) struct Waiting<'a>(&'a Waits, &'a Key);

impl Waits {
    pub(super) fn begin<'a>(&'a self, key: &'a Key) -> Waiting<'a> {
        *self.0.lock().entry(key.clone()).or_default() += 1;
        Waiting(self, key)
    }

    /// Does `work` for a peer, or gives `None` if that may be what the peer is waiting for.
    pub(crate) async fn serve<T>(&self, key: &Key, work: impl Future<Output = T>) -> Option<T> {
        let stuck = async {
            loop {
                tokio::time::sleep(DEADLOCK_TIMEOUT).await;
                if self.0.lock().contains_key(key) {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = stuck => None,
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Self(Waits(keys), key) = self;
        let mut keys = keys.lock();
        match keys.get_mut(key) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(keys.remove(key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use terrace_tiers::testing::key;

    use super::*;

    #[tokio::test]
    async fn only_work_on_a_key_that_is_waited_for_is_given_up() {
        let waits = Waits::default();
        let name = key("k");
        let other = key("other");
        let waiting = waits.begin(&name);
        drop(waits.begin(&name));
        assert_eq!(waits.serve(&name, std::future::pending::<()>()).await, None);
        assert_eq!(waits.serve(&name, async {}).await, Some(()));
        assert_eq!(waits.serve(&other, tokio::time::sleep(2 * DEADLOCK_TIMEOUT)).await, Some(()));
        drop(waiting);
        assert!(waits.0.lock().is_empty());
    }
}
