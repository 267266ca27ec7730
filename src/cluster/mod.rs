//! Many nodes as one cache: each key has an owner on a ring, and any node takes any request.
//!
//! [`route`] sends a request to the owner, where [`owner`] carries it out. [`membership`] holds the
//! state that the nodes agree on, [`coordinator`] changes it, and [`migration`] moves keys when it
//! has changed. docs/guides/cluster.md has the guarantees.

mod answer;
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
mod peer;
mod purge;
mod report;
mod ring;
mod route;
mod warm;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_oracle::IdSet;
use tokio::io::AsyncRead;
use tokio::task::JoinSet;

use crate::config::Secret;
use crate::engine::{Engine, Error};
use coordinator::Coordinator;
pub(crate) use etcd::EtcdOptions;
use hot::{HotCopies, Leases};
use link::{Accepted, Identity, Openings};
use membership::Membership;
use membership::record::Record;
pub(crate) use membership::state::{Kind, Step};
pub(crate) use membership::{Nodes, check_label};
use migration::Migrator;
pub(crate) use report::{ClusterStats, MigrationReport, MigrationState};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// `[cluster]`.
pub(crate) struct Options {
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
}

/// Whether a node starts a migration when it starts.
#[derive(Clone)]
pub(crate) enum Join {
    Never,
    /// To add itself, if it has never been in the ring.
    Once,
    /// To add itself, if it is not in the ring.
    Always,
    /// To these nodes, if the ring is still the configured one.
    With(Nodes),
}

/// This node's part in a cluster.
pub(crate) struct Cluster {
    options: Options,
    engine: Engine,
    membership: Arc<Membership>,
    coordinator: Arc<Coordinator>,
    migrator: Arc<Migrator>,
    hot: Arc<HotCopies>,
    leases: Arc<Leases>,
    fetches: fetches::Fetches,
    counters: report::Counters,
    openings: Openings,
    tasks: Mutex<JoinSet<()>>,
}

impl Cluster {
    /// Loads what this node remembers. Requests wait until [`start`](Self::start).
    pub(crate) async fn open(
        options: Options,
        engine: Engine,
        data_dir: PathBuf,
        http: &std::net::TcpListener,
    ) -> Result<Arc<Self>, String> {
        let dir = data_dir.clone();
        let me = Identity::new(&options.me, options.secret.expose(), options.timeout);
        let tls = options.tls;
        let load = move || {
            let me = if tls { me.with_tls()? } else { me };
            Ok::<_, String>((Arc::new(me), Record::load(&dir)?.unwrap_or_default()))
        };
        let loaded = tokio::task::spawn_blocking(load).await;
        let (me, mut record) = loaded.map_err(|panic| panic.to_string())??;
        if options.etcd.is_none() || record.state.epoch == 0 {
            record.reconcile(&options.nodes);
        }
        let etcd = options.etcd.as_ref().map(etcd::Etcd::new).transpose()?;
        let http = http.local_addr().map_err(|cause| cause.to_string())?;
        let address = options.address.clone().unwrap_or_else(|| http.to_string());
        let hot =
            Arc::new(HotCopies::new(options.hot_capacity, options.hot_after, options.hot_lease));
        let membership = Arc::new(Membership::new(me, address, data_dir, record, Arc::clone(&hot)));
        let leases = Arc::new(Leases::new(Arc::clone(&membership), options.hot_lease));
        let coordinator = Arc::new(Coordinator::new(Arc::clone(&membership), etcd, engine.clone()));
        let migrator = Migrator::new(
            engine.clone(),
            Arc::clone(&coordinator),
            Arc::clone(&leases),
            options.shared,
        );
        let owners = Arc::clone(&membership);
        engine.keep_only(move |key| owners.peek().owns(key));
        Ok(Arc::new(Self {
            options,
            engine,
            membership,
            coordinator,
            migrator: Arc::new(migrator),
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
        self.catch_up_on_purges().await;
        {
            let mut tasks = self.tasks.lock();
            tasks.spawn(
                Arc::clone(&self.coordinator)
                    .arrive(self.options.join.clone(), self.options.nodes.clone()),
            );
            tasks.spawn(Arc::clone(&self.coordinator).heartbeat());
            tasks.spawn(Arc::clone(self).expire_leases());
            tasks.spawn(Arc::clone(self).offer_held_purges());
            tasks.spawn(Arc::clone(&self.migrator).follow_states());
            tasks.spawn(Arc::clone(&self.coordinator).keep_membership());
        }
        if tokio::time::timeout(3 * self.options.timeout, self.coordinator.arrived.wait())
            .await
            .is_err()
        {
            tracing::warn!("the cluster has yet to answer; this node keeps trying");
        }
    }

    async fn expire_leases(self: Arc<Self>) {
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

    /// Fails, with the reason, while this node cannot serve its keys.
    pub(crate) fn ready(&self) -> Result<(), Error> {
        let view = self.membership.peek();
        if !self.membership.started.initialized() || view.state.ring.nodes.is_empty() {
            return Err(Error::Unavailable("this node has yet to reach the cluster".into()));
        }
        if self.coordinator.may_serve(&view) {
            Ok(())
        } else {
            Err(self.coordinator.not_serving(&view))
        }
    }

    /// Ends the other nodes' links, once their requests in flight are done.
    pub(crate) fn close_links(&self) {
        // An owner takes a refused link to mean that this node serves no copies.
        self.hot.close();
        self.openings.close();
    }

    /// Ends the background work.
    pub(crate) fn halt(&self) {
        self.tasks.lock().abort_all();
    }

    /// Lets the others cover for this node at once. Its tiers must be closed.
    pub(crate) async fn leave(&self) {
        if let Some(etcd) = &self.coordinator.etcd {
            etcd.resign().await;
        }
    }
}
