//! Many nodes as one cache: each key has an owner on a ring, and any node takes any request.
//!
//! [`route`] sends a request to the owner, where [`owner`] carries it out. [`agreement`] keeps the
//! nodes in one [`state`], and [`handover`] moves keys when that changes. docs/guides/cluster.md has the
//! guarantees.

mod agreement;
mod answer;
pub(crate) mod config;
mod etcd;
mod fetches;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod handover;
mod hot;
mod leases;
pub(crate) mod link;
mod listing;
mod message;
mod mover;
mod nodes;
mod owner;
mod peer;
mod record;
mod report;
mod ring;
mod route;
mod state;
mod upkeep;
mod view;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::Medium;
use tokio::io::AsyncRead;
use tokio::runtime::Handle;
use tokio::sync::{SetOnce, watch};
use tokio::task::JoinSet;

use crate::config::Secret;
use crate::engine::{Engine, Error};
pub(crate) use etcd::EtcdOptions;
use link::{Accepted, Identity, Openings};
pub(crate) use nodes::{Nodes, check_label};
use record::Record;
pub(crate) use report::{ClusterStats, MigrationReport, MigrationState};
pub(crate) use state::{Kind, Step};
use view::View;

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
    this: Weak<Self>,
    options: Options,
    me: Arc<Identity>,
    address: String,
    data_dir: PathBuf,
    engine: Engine,
    /// The writable volumes that only this node uses, and those that all do.
    own: IdSet,
    shared: IdSet,
    etcd: Option<etcd::Etcd>,

    record: tokio::sync::Mutex<Record>,
    view: ArcSwap<View>,
    /// Held for reading by each change of the tiers, and for writing to replace `view`.
    gate: tokio::sync::RwLock<()>,
    /// Signals a new view, or that this node may serve again.
    changes: watch::Sender<()>,
    deciding: tokio::sync::Mutex<()>,
    /// Set once this node has asked the others for their state, and then once it has tried to join.
    started: SetOnce<()>,
    arrived: SetOnce<()>,

    hot: hot::HotCopies,
    leases: leases::Leases,
    claims: handover::Claims,
    fetches: fetches::Fetches,
    handover: Mutex<message::Handover>,
    tally: report::Tally,
    openings: Openings,
    runtime: Handle,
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
        let (me, tls) =
            (Identity::new(&options.me, options.secret.expose(), options.timeout), options.tls);
        let load = move || {
            let me = if tls { me.with_tls()? } else { me };
            Ok::<_, String>((Arc::new(me), Record::load(&dir)?.unwrap_or_default()))
        };
        let loaded = tokio::task::spawn_blocking(load).await;
        let (me, mut record) = loaded.map_err(|panic| panic.to_string())??;
        if options.etcd.is_none() || record.state.epoch == 0 {
            record.reconcile(&options.nodes);
        }
        let writable = engine.volumes(|_| true);
        let shared = options.shared.unwrap_or_else(|| engine.volumes(|it| it == Medium::Remote));
        let address = options.address.as_ref();
        let etcd = options.etcd.as_ref().map(etcd::Etcd::new).transpose()?;
        let http = http.local_addr().map_err(|cause| cause.to_string())?;
        let address = address.cloned().unwrap_or_else(|| http.to_string());
        let cluster = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            address,
            data_dir,
            engine,
            own: writable.filter(|volume| !shared.contains(volume)),
            shared: writable.intersection(shared),
            etcd,
            view: ArcSwap::from_pointee(View::new(&record, &me, None)),
            record: record.into(),
            gate: Default::default(),
            changes: Default::default(),
            deciding: Default::default(),
            started: SetOnce::new(),
            arrived: SetOnce::new(),
            hot: hot::HotCopies::new(options.hot_capacity, options.hot_after, options.hot_lease),
            leases: Default::default(),
            claims: Default::default(),
            fetches: Default::default(),
            handover: Default::default(),
            tally: Default::default(),
            openings: Default::default(),
            runtime: Handle::current(),
            tasks: Default::default(),
            me,
            options,
        });
        let this = Arc::downgrade(&cluster);
        cluster
            .engine
            .keep_only(move |key| this.upgrade().is_some_and(|it| it.view.load().owns(key)));
        Ok(cluster)
    }

    /// Starts the background work, once the others can reach this node. It waits a bounded time
    /// for their answers.
    pub(crate) async fn start(self: &Arc<Self>) {
        {
            let mut tasks = self.tasks.lock();
            tasks.spawn(Arc::clone(self).arrive());
            tasks.spawn(Arc::clone(self).beat());
            tasks.spawn(Arc::clone(self).expire_leases());
            tasks.spawn(Arc::clone(self).follow_states());
            tasks.spawn(Arc::clone(self).keep_membership());
        }
        if tokio::time::timeout(3 * self.me.timeout, self.arrived.wait()).await.is_err() {
            tracing::warn!("the cluster has yet to answer; this node keeps trying");
        }
    }

    /// Serves a link that another node has opened, until it ends.
    pub(crate) async fn serve(self: Arc<Self>, link: Accepted, input: impl AsyncRead + Unpin) {
        if let Err(cause) = link.serve(input, &self.me, &self, &self.openings).await {
            tracing::debug!(cause = cause.to_string(), "a link from another node has ended");
        }
    }

    /// Fails, with the reason, while this node cannot serve its keys.
    pub(crate) fn ready(&self) -> Result<(), Error> {
        let view = self.view.load();
        if !self.started.initialized() || view.state.ring.nodes.is_empty() {
            return Err(Error::Unavailable("this node has yet to reach the cluster".into()));
        }
        if self.may_serve(&view) { Ok(()) } else { Err(self.not_serving(&view)) }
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
        if let Some(etcd) = &self.etcd {
            etcd.resign().await;
        }
    }
}
