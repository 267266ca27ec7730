//! Whether a caller is still waiting for its replies.
//!
//! A request can reach its callee long after the caller has given up on it: a kernel or a proxy may
//! have held it, or the callee may have been frozen. A change must not be made then, since newer
//! ones may have been acknowledged meanwhile. So the callee first sends a ping that carries its own
//! time, and goes ahead only within [`PROMISE`] of a time that came back. For its part, a caller
//! that has answered such a ping reports no change as failed until that much time has passed. The
//! two clocks need only run at the same speed.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

const PROMISE: Duration = Duration::from_secs(1);
/// What the caller adds, for the change itself.
const MARGIN: Duration = Duration::from_millis(250);
const PINGS: usize = 5;

pub(super) struct Liveness {
    opened: Instant,
    heard: watch::Sender<Heard>,
}

#[derive(Default)]
struct Heard {
    /// When this end sent the latest ping that has been answered.
    echoed: Option<Instant>,
    /// When this end last answered one.
    promised: Option<Instant>,
    closed: bool,
}

impl Default for Liveness {
    fn default() -> Self {
        Self { opened: Instant::now(), heard: watch::Sender::default() }
    }
}

impl Liveness {
    pub fn pinged(&self) {
        self.heard.send_modify(|heard| heard.promised = Some(Instant::now()));
    }

    pub fn echoed(&self, id: u64) {
        let sent = self.opened.checked_add(Duration::from_micros(id));
        let sent = sent.filter(|&sent| sent <= Instant::now());
        self.heard.send_modify(|heard| heard.echoed = heard.echoed.max(sent));
    }

    pub fn close(&self) {
        self.heard.send_modify(|heard| heard.closed = true);
    }

    /// Whether the other end is still waiting. `ping` sends a ping with the given id.
    pub async fn confirm(&self, ping: impl Fn(u64)) -> bool {
        let is_known =
            |heard: &Heard| heard.closed || heard.echoed.is_some_and(|it| it.elapsed() < PROMISE);
        let mut heard = self.heard.subscribe();
        for _ in 0..PINGS {
            if !is_known(&heard.borrow()) {
                ping(self.opened.elapsed().as_micros() as u64);
            }
            if let Ok(Ok(heard)) = timeout(PROMISE, heard.wait_for(is_known)).await {
                return !heard.closed;
            }
        }
        false
    }

    /// Returns once the other end can no longer begin a change on this end's word.
    pub async fn outlast_promise(&self) {
        let promised = self.heard.borrow().promised;
        if let Some(promised) = promised {
            sleep_until(promised + PROMISE + MARGIN).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_the_echo_of_a_recent_ping_shows_that_the_caller_waits() {
        let liveness = Liveness { opened: Instant::now() - 2 * PROMISE, ..Liveness::default() };
        liveness.echoed(0);
        liveness.echoed(u64::MAX);
        assert_eq!(liveness.confirm(|_| {}).now_or_never(), None);
        assert!(liveness.confirm(|id| liveness.echoed(id)).await);
        liveness.close();
        assert!(!liveness.confirm(|id| liveness.echoed(id)).await);
    }

    #[tokio::test]
    async fn a_caller_that_answered_a_ping_holds_back_a_failure() {
        let liveness = Liveness::default();
        assert!(liveness.outlast_promise().now_or_never().is_some());
        liveness.pinged();
        assert!(liveness.outlast_promise().now_or_never().is_none());
    }
}
