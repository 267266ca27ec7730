//! How far a migration has got, on this node and in the whole cluster.

use parking_lot::Mutex;

use super::Coordinator;
use crate::cluster::membership::state::Progress;
use crate::cluster::membership::view::View;
use crate::cluster::message::Handover;
use crate::cluster::peer::Health;
use crate::cluster::{MigrationReport, MigrationState};

/// This node's part in the latest migration.
#[derive(Default)]
pub(in crate::cluster) struct OwnHandover(Mutex<Handover>);

impl OwnHandover {
    pub fn get(&self) -> Handover {
        self.0.lock().clone()
    }

    /// Does nothing if a later epoch has begun.
    pub fn update(&self, epoch: u64, update: impl FnOnce(&mut Handover)) {
        let mut handover = self.0.lock();
        if handover.epoch < epoch {
            *handover = Handover { epoch, ..Handover::default() };
        }
        if handover.epoch == epoch {
            update(&mut handover);
        }
    }

    /// Shows what holds this node up, or that nothing does any more.
    pub fn report(&self, epoch: u64, error: Option<String>) {
        self.update(epoch, |handover| {
            if let Some(cause) = error.as_ref().filter(|_| handover.error.is_none()) {
                tracing::warn!(cause, "moving keys is held up");
            }
            handover.error = error;
        });
    }
}

impl Coordinator {
    /// Asks every node that a running migration waits for.
    pub async fn migration(&self) -> MigrationReport {
        let view = self.membership.view();
        if view.state.migration.is_some() {
            self.survey(view.live_peers()).await;
        }
        self.known_migration(&self.membership.peek())
    }

    /// From what each node last said.
    pub fn known_migration(&self, view: &View) -> MigrationReport {
        let state = &view.state;
        let mut report = MigrationReport {
            state: MigrationState::Idle,
            epoch: state.epoch,
            kind: state.last.map(|(kind, _)| kind),
            nodes: state.ring.nodes.clone(),
            to: None,
            progress: state.last.map(|(_, progress)| progress).unwrap_or_default(),
            waiting_for: Vec::new(),
            error: None,
        };
        let Some(running) = &state.migration else { return report };
        report.state = MigrationState::Running;
        report.kind = Some(running.kind);
        report.to = Some(running.to.nodes.clone());
        report.progress = Progress::default();
        for label in state.participants() {
            let peer = view.peers.get(label);
            let handover =
                peer.map_or_else(|| self.handover.get(), |peer| peer.handover.lock().clone());
            let handover = Some(handover).filter(|it| it.epoch == state.epoch).unwrap_or_default();
            let sum = &mut report.progress;
            let Progress { total, moved, bytes } = handover.progress;
            sum.total =
                sum.total.saturating_add(if handover.done { moved } else { total.max(moved) });
            sum.moved = sum.moved.saturating_add(moved);
            sum.bytes = sum.bytes.saturating_add(bytes);
            let is_down = peer.is_some_and(|peer| peer.health() == Health::Down);
            if is_down || !handover.done {
                report.waiting_for.push(label.to_owned());
            }
            let error = if is_down { Some("it cannot be reached".into()) } else { handover.error };
            report.error = report.error.or(error.map(|error| format!("{label}: {error}")));
        }
        report
    }
}
