//! The CacheOrBust front end: memcached's `get`, with a URL to fetch behind a miss.

mod command;
mod config;
pub(crate) mod fetch;
mod fill;
mod flush;
pub(crate) mod protocol;
mod session;
mod stats;
pub(crate) mod translate;

use std::cell::Cell;
use std::io::{self, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::sleep;

use super::{Context, FrontEnd, Parts, drop_in};
use crate::access::Tokenless;
use crate::config::{ConfigError, Section};
use crate::gateway::{Caller, Gateway};
use crate::metrics::{Collect, Scrape};
use crate::net::allow::Allowed;
use crate::net::{ClientLimits, Stop};
use session::Session;

pub(crate) struct CacheOrBust;

impl FrontEnd for CacheOrBust {
    fn read(&self, root: &mut Section<'_>, context: &Context) -> Result<Parts, ConfigError> {
        let listeners = config::read(root, context.limits)?.into_iter().collect();
        Ok(Parts { listeners, ..Parts::default() })
    }

    fn command(&self) -> Option<drop_in::Command> {
        Some(drop_in::Command::new::<command::Args>("cacheorbust"))
    }
}

/// libmemcached refuses a version that does not start with a number.
const VERSION: &str = concat!("1.6.0-Terrace/", env!("CARGO_PKG_VERSION"));
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(10);

/// `[cacheorbust]`.
pub(crate) struct CacheOrBustOptions {
    pub url_prefix: Option<String>,
    pub strip_prefix: Vec<u8>,
    pub ttl: Duration,
    pub server_threads: usize,
    pub fetchers: usize,
    pub max_queued: usize,
    pub keepalive: bool,
    pub log_keys: bool,
    pub allow: Vec<Allowed>,
    pub limits: ClientLimits,
}

/// What the connections and the fetches share.
struct Service {
    gateway: Gateway,
    options: CacheOrBustOptions,
    counters: stats::ServiceCounters,
    /// One permit for each further connection.
    permits: Arc<Semaphore>,
    queue: mpsc::Sender<fill::Job>,
    pending: Mutex<fill::Pending>,
    /// What was asked for before this time is flushed. It is 0 until the first flush.
    flushed_at: AtomicU64,
    flushes: flush::Flushes,
}

/// A connection on its way to its thread. The permits bound these.
type NewConnection = (TcpStream, IpAddr, OwnedSemaphorePermit);

/// The registry is part of the gateway, which the service holds.
struct WeakService(Weak<Service>);

impl Collect for WeakService {
    fn collect(&self, scrape: &mut Scrape) {
        self.0.upgrade().inspect(|service| service.collect(scrape));
    }
}

pub(crate) fn start(
    listener: TcpListener,
    options: CacheOrBustOptions,
    gateway: Gateway,
) -> io::Result<Stop> {
    let (queue, jobs) = mpsc::channel(options.max_queued);
    let service = Arc::new(Service {
        permits: Arc::new(Semaphore::new(options.limits.connections)),
        gateway,
        options,
        counters: stats::ServiceCounters::default(),
        queue,
        pending: Mutex::default(),
        flushed_at: 0.into(),
        flushes: flush::Flushes::default(),
    });
    service.gateway.metrics().register(Arc::new(WeakService(Arc::downgrade(&service))));
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let mut inboxes = Vec::new();
    let mut threads = Vec::new();
    for _ in 0..service.options.server_threads {
        let (inbox, connections) = mpsc::unbounded_channel();
        let service = Arc::clone(&service);
        let serve = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            LocalSet::new().block_on(&runtime, service.serve(connections));
            Ok(())
        };
        let logged = || {
            serve().unwrap_or_else(|error: io::Error| {
                tracing::error!("a memcached thread failed: {error}")
            })
        };
        threads.push(std::thread::Builder::new().name("cacheorbust".into()).spawn(logged)?);
        inboxes.push(inbox);
    }
    let mut accepting = JoinSet::new();
    let mut background = JoinSet::new();
    accepting.spawn(Arc::clone(&service).accept(listener, inboxes));
    background.spawn(Arc::clone(&service).run_fetches(jobs));
    background.spawn(Arc::clone(&service).run_delayed_flushes());
    background.spawn(service.run_removals());
    let stop = async move {
        accepting.shutdown().await;
        let join = || threads.into_iter().for_each(|thread| drop(thread.join()));
        let _ = tokio::task::spawn_blocking(join).await;
        background.shutdown().await;
    };
    Ok(stop.boxed())
}

impl Service {
    fn connections(&self) -> usize {
        self.options.limits.connections - self.permits.available_permits()
    }

    /// Deals connections out to the threads in turn.
    async fn accept(
        self: Arc<Self>,
        listener: tokio::net::TcpListener,
        inboxes: Vec<mpsc::UnboundedSender<NewConnection>>,
    ) {
        for inbox in inboxes.iter().cycle() {
            let accepted = listener.accept().await;
            let Ok((mut socket, peer)) = accepted.and_then(|(s, peer)| Ok((s.into_std()?, peer)))
            else {
                // Out of descriptors, most likely.
                sleep(PAUSE).await;
                continue;
            };
            match Arc::clone(&self.permits).try_acquire_owned() {
                Ok(permit) => drop(inbox.send((socket, peer.ip(), permit))),
                Err(_) => drop(socket.write(b"SERVER_ERROR too many open connections\r\n")),
            }
        }
    }

    /// One thread's work. Once nothing more can arrive, it finishes the replies that are owed.
    async fn serve(self: Arc<Self>, mut connections: mpsc::UnboundedReceiver<NewConnection>) {
        let busy = Rc::new(Cell::new(0));
        while let Some((socket, address, permit)) = connections.recv().await {
            let service = Arc::clone(&self);
            let busy = Rc::clone(&busy);
            tokio::task::spawn_local(async move {
                let _place = permit;
                let caller = Caller::tokenless(address, Tokenless::CacheOrBust);
                socket.set_nodelay(true)?;
                Session::new(&service, caller, tokio::net::TcpStream::from_std(socket)?)
                    .run(&busy)
                    .await
            });
        }
        let stopping = Instant::now();
        while busy.get() > 0 && stopping.elapsed() < STOP_TIMEOUT {
            sleep(PAUSE).await;
        }
    }
}
