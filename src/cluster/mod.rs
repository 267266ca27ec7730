//! Many nodes as one cache: each key has an owner on a ring, and any node takes any request.
//!
//! [`route`] sends a request to the owner, where [`owner`] carries it out. [`membership`] holds the
//! state that the nodes agree on, [`coordinator`] changes it, and [`migration`] moves keys when it
//! has changed. docs/guides/cluster.md has the guarantees.

mod answer;
mod authority;
pub(crate) mod config;
mod coordinator;
mod etcd;
mod fetches;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod hot;
mod key_locks;
pub(crate) mod link;
mod listing;
mod membership;
mod message;
mod migration;
mod owner;
mod ownership;
mod peer;
mod purge;
mod report;
mod ring;
mod route;
mod shared_authority;
mod volumes;
mod warm;

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::Checksum;
use tokio::io::AsyncRead;
use tokio::task::JoinSet;

use crate::config::Secret;
use crate::engine::{Engine, Error};
use authority::Timing;
use coordinator::{Consensus, Coordinator, Supervisor};
pub(crate) use etcd::EtcdOptions;
use hot::{HotCopies, Leases};
use key_locks::KeyLocks;
use link::{Accepted, Identity, Openings};
use membership::Membership;
use membership::record::{EtcdRecord, SavedState};
pub(crate) use membership::state::{MigrationKind, Step};
pub(crate) use membership::{Nodes, check_label};
use message::Request;
use migration::Migrator;
pub(crate) use report::{ClusterStats, MigrationReport, MigrationState};
use shared_authority::{SharedAuthority, wall_time};
use volumes::NodeVolumes;

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// `[cluster]`.
pub(crate) struct ClusterOptions {
    pub me: String,
    pub secret: Secret,
    /// The first ring. With etcd it may be empty.
    pub nodes: Nodes,
    /// Where the others reach this node, if that is not its HTTP address.
    pub address: Option<String>,
    pub etcd: Option<EtcdOptions>,
    pub join: Join,
    /// The volumes that every node uses. By default, the remote ones.
    pub shared: Option<IdSet>,
    pub tls: bool,
    pub timeout: Duration,
    pub hot_capacity: u64,
    pub hot_after: u8,
    pub hot_lease: Duration,
    pub owner_down: OwnerDown,
}

/// What becomes of a read whose owner is down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerDown {
    Miss,
    /// It goes to the key's origin, if there is one, and stores nothing.
    Origin,
}

/// Whether a node starts a migration when it starts.
pub(crate) enum Join {
    Never,
    /// To add itself, if it was taken out while it was away. With etcd, the ones below do that too.
    IfForgotten,
    /// To add itself, if it has never been in the ring.
    Once,
    /// To add itself, if it is not in the ring.
    Always,
    /// To these nodes, if the ring is still the configured one.
    With(Nodes),
}

/// This node's part in a cluster.
pub(crate) struct Cluster {
    options: ClusterOptions,
    engine: Engine,
    membership: Arc<Membership>,
    coordinator: Arc<Coordinator>,
    migrator: Migrator,
    volumes: NodeVolumes,
    /// Held by each change of one of this node's keys, until it can be acknowledged.
    changes: KeyLocks,
    hot: Arc<HotCopies>,
    leases: Arc<Leases>,
    fetches: fetches::Fetches,
    counters: report::ClusterCounters,
    openings: Openings,
    tasks: Mutex<JoinSet<Infallible>>,
}

impl Cluster {
    /// Loads what this node remembers. Requests wait until [`start`](Self::start).
    pub(crate) async fn open(
        options: ClusterOptions,
        engine: Engine,
        data_dir: PathBuf,
        http: &std::net::TcpListener,
    ) -> Result<Arc<Self>, String> {
        // This comes before any wait, since the engine soon retries the writes of an earlier run.
        let owned = Arc::new(ownership::Owned::new(options.shared));
        engine.keep_only(Arc::clone(&owned));
        let dir = data_dir.clone();
        let me = Identity::new(&options.me, options.secret.expose(), options.timeout);
        let tls = options.tls;
        let etcd = options.etcd.clone();
        let node_id = engine.next_version().node;
        let load = move || {
            let me = Arc::new(if tls { me.with_tls()? } else { me });
            let client = etcd.as_ref().map(etcd::Client::new).transpose()?;
            Ok::<_, String>((me, client, SavedState::load(&dir)?, instance(&dir, node_id)))
        };
        let loaded = tokio::task::spawn_blocking(load).await;
        let (me, client, saved, instance) = loaded.map_err(|panic| panic.to_string())??;
        let record = options.reconcile(saved);
        let vouches_until = record.etcd.as_ref().map(|it| it.vouches_until).unwrap_or_default();
        let http = http.local_addr().map_err(|cause| cause.to_string())?;
        let address = options.address.clone().unwrap_or_else(|| http.to_string());
        let hot =
            Arc::new(HotCopies::new(options.hot_capacity, options.hot_after, options.hot_lease));
        let membership =
            Arc::new(Membership::new(me, address, instance, data_dir, record, Arc::clone(&hot)));
        let leases = Arc::new(Leases::new(Arc::clone(&membership), options.hot_lease));
        let consensus = options.etcd.as_ref().zip(client).map(|(etcd, client)| {
            let timing = Timing::new(etcd.lease, etcd.forget_after);
            let authority = SharedAuthority::new(timing, vouches_until, Arc::clone(&membership));
            Consensus::new(etcd::Etcd::new(client, etcd, &options.me), Arc::new(authority))
        });
        owned.follow(
            Arc::clone(&membership),
            consensus.as_ref().map(|it| Arc::clone(&it.authority)),
        );
        let volumes = NodeVolumes::new(engine.clone(), options.shared);
        let coordinator =
            Arc::new(Coordinator::new(Arc::clone(&membership), consensus, volumes.clone()));
        let migrator =
            Migrator::new(volumes.clone(), Arc::clone(&coordinator), Arc::clone(&leases));
        Ok(Arc::new(Self {
            options,
            engine,
            membership,
            coordinator,
            migrator,
            volumes,
            changes: KeyLocks::default(),
            hot,
            leases,
            fetches: Default::default(),
            counters: Default::default(),
            openings: Default::default(),
            tasks: Default::default(),
        }))
    }

    /// Starts the background work, once the others can reach this node. It waits a bounded time
    /// for their answers.
    pub(crate) async fn start(self: &Arc<Self>) {
        let view = self.membership.view();
        // A node that does not answer now offers its purges when it can.
        let _ = purge::catch_up(&self.engine, view.epoch(), view.peers.values().cloned().collect())
            .await;
        self.spawn(Self::offer_held_purges);
        self.spawn(
            |it| async move { it.coordinator.arrive(&it.options.join, &it.options.nodes).await },
        );
        self.spawn(|it| async move { it.coordinator.heartbeat().await });
        self.spawn(|it| async move { it.migrator.follow_states().await });
        self.spawn(Self::expire_leases);
        self.spawn(|it| async move {
            let Some(session) = it.coordinator.session() else {
                return std::future::pending().await;
            };
            tokio::select! {
                never = session.maintain(&it.openings) => never,
                never = session.collect_vouchers() => never,
                never = Supervisor::run(session) => never,
            }
        });
        if tokio::time::timeout(3 * self.options.timeout, self.coordinator.arrived.wait())
            .await
            .is_err()
        {
            tracing::warn!("the cluster has yet to answer; this node keeps trying");
        }
    }

    fn spawn<F>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = Infallible> + Send + 'static,
    {
        self.tasks.lock().spawn(task(Arc::clone(self)).boxed());
    }

    async fn expire_leases(self: Arc<Self>) -> Infallible {
        loop {
            tokio::time::sleep(EXPIRY_INTERVAL).await;
            self.hot.expire(std::time::Instant::now());
            self.leases.expire(tokio::time::Instant::now());
            self.fetches.expire(tokio::time::Instant::now());
        }
    }

    /// Takes a step that an operator asks for, and gives the migration as it then is.
    pub(crate) async fn migrate(&self, step: Step) -> Result<MigrationReport, Error> {
        self.coordinator.migrate(step).await
    }

    /// Serves a link that another node has opened, until it ends.
    pub(crate) async fn serve(self: Arc<Self>, link: Accepted, input: impl AsyncRead + Unpin) {
        if let Err(cause) = link.serve(input, &self.membership.me, &self, &self.openings).await {
            tracing::debug!(cause = cause.to_string(), "a link from another node has ended");
        }
    }

    /// Fails, with the reason, while this node cannot serve, cannot join, or is stopping.
    pub(crate) fn ready(&self) -> Result<(), Error> {
        self.coordinator.ready()
    }

    /// Gives this node's keys to the others if it can, and then ends their links once their requests
    /// in flight are done. It goes on forwarding its own clients' requests.
    pub(crate) async fn hand_over(&self) {
        self.coordinator.hand_over().await;
        self.hot.close();
        // Otherwise the owners would wait for its leases to run out.
        let peers = self.membership.view().live_peers();
        let told =
            join_all(peers.iter().map(|peer| peer.call(0, &Request::Leaving)).collect::<Vec<_>>());
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, told).await;
        self.openings.close();
    }

    /// Ends the background work.
    pub(crate) fn halt(&self) {
        self.tasks.lock().abort_all();
    }

    /// Gives up the lease in etcd. This node's tiers must be closed.
    pub(crate) async fn leave(&self) {
        if let Some(session) = self.coordinator.session() {
            session.resign().await;
        }
    }
}

impl ClusterOptions {
    /// The record to start with, given the one that was `saved`.
    fn reconcile(&self, saved: Option<SavedState>) -> SavedState {
        let mut record = saved.unwrap_or_default();
        if self.etcd.is_none() || record.state.epoch == 0 {
            record.reconcile(&self.nodes);
        }
        let state = &record.state;
        record.etcd = self.etcd.as_ref().map(|etcd| match record.etcd.take() {
            Some(saved) => saved,
            None if state.epoch == 0 => EtcdRecord::default(),
            // It was saved by release 0.1.0, or with a static list.
            None => EtcdRecord {
                instance: None,
                caught_up: Some(state.epoch - u64::from(state.migration.is_some())),
                vouches_until: wall_time() + etcd.forget_after,
            },
        });
        record
    }
}

/// A name for this process. Only a later one on this boot of this machine, with this very
/// `data_dir`, has the same. It blocks on I/O.
fn instance(data_dir: &Path, node_id: u32) -> String {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let folder = std::fs::metadata(data_dir).map(|it| (it.dev(), it.ino())).unwrap_or_default();
    format!("{:016x}", Checksum::of(format!("{boot} {folder:?} {node_id}").as_bytes()))
}
