//! Whether this node may serve, and stopping so that the others can.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Coordinator;
use crate::cluster::membership::state::Step;
use crate::cluster::membership::view::View;
use crate::engine::Error;

/// How long a stopping node spends on getting what it holds to the shared tiers.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(20);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long requests may still arrive that were sent before their senders heard of the handover.
const LINGER: Duration = Duration::from_millis(250);

impl Coordinator {
    /// Whether this node may act as the owner of its keys.
    pub fn may_serve(&self, view: &View) -> bool {
        view.is_clean() && self.consensus.as_ref().is_none_or(|it| it.authority.may_serve())
    }

    /// Returns once [`may_serve`](Self::may_serve) holds, or there is another state.
    pub async fn wait_to_serve(&self, view: &View) -> Result<(), Error> {
        let is_ready = |now: &View| now.epoch() != view.epoch() || self.may_serve(now);
        let waited = timeout(self.membership.me.timeout, self.membership.until(is_ready)).await;
        waited.map_err(|_| self.unready(&self.why_not_serving(view)))
    }

    /// Fails, with the reason, while this node should be sent no clients.
    pub fn ready(&self) -> Result<(), Error> {
        let view = self.membership.peek();
        let cause = if self.stopping.load(SeqCst) {
            "is stopping".into()
        } else if !self.membership.started.initialized() || view.state.ring.nodes.is_empty() {
            "has yet to reach the cluster".into()
        } else if let Some(cause) = &*self.join_failure.lock() {
            format!("has not joined the ring: {cause}")
        } else if !self.may_serve(&view) {
            self.why_not_serving(&view)
        } else if view.state.is_covered(self.membership.label()) {
            "is covered for, until it and every other node reach one another".into()
        } else {
            return Ok(());
        };
        Err(self.unready(&cause))
    }

    fn why_not_serving(&self, view: &View) -> String {
        match self.consensus.as_ref().and_then(|it| it.failure.lock().clone()) {
            None if !view.is_clean() => {
                "is dropping the keys that changed while it was away".into()
            }
            None => "holds no lease, so its keys may be stale".into(),
            Some(cause) => format!("holds no lease, so its keys may be stale ({cause})"),
        }
    }

    fn unready(&self, cause: &str) -> Error {
        Error::Unavailable(format!("the node {} {cause}", self.membership.label()))
    }

    /// Turns unready and, with etcd, has the others cover for this node while it still answers.
    pub async fn hand_over(self: &Arc<Self>) {
        self.stopping.store(true, SeqCst);
        let Some(session) = self.session() else { return };
        let me = self.membership.label();
        if self.membership.peek().state.is_live(me) && !self.volumes.shared().is_empty() {
            let _ = timeout(FLUSH_TIMEOUT, self.volumes.engine.flush_memory()).await;
        }
        let step_down = async {
            while session.consensus.authority.reaches_etcd()
                && !session.would_strand_keys(&self.membership.view().state)
                && let Err(cause) = self.decide(Step::Fail(me.to_owned())).await
            {
                tracing::warn!(cause = cause.to_string(), "cannot hand this node's keys over yet");
                sleep(LINGER).await;
            }
        };
        let _ = timeout(HANDOVER_TIMEOUT, step_down).await;
        if self.membership.peek().state.is_covered(me) {
            sleep(LINGER).await;
        }
    }
}
