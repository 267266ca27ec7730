//! The CacheOrBust front end: memcached's `get`, with a URL to fetch behind a miss.

mod allow;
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
use crate::net::ClientLimits;
use crate::net::Stop;
pub(crate) use allow::Allowed;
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

const VERSION: &str = concat!("Terrace/", env!("CARGO_PKG_VERSION"));
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(10);

/// `[cacheorbust]`.
pub(crate) struct Options {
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
struct Door {
    gateway: Gateway,
    options: Options,
    tally: stats::Tally,
    /// One permit for each further connection.
    places: Arc<Semaphore>,
    queue: mpsc::Sender<fill::Job>,
    pending: Mutex<fill::Pending>,
    /// What was asked for before this time is flushed. It is 0 until the first flush.
    flushed_at: AtomicU64,
    flushes: flush::Flushes,
}

/// A connection on its way to its thread. The permits bound these.
type Arrival = (TcpStream, IpAddr, OwnedSemaphorePermit);

/// The registry is part of the gateway, which the door holds.
struct Metrics(Weak<Door>);

impl Collect for Metrics {
    fn collect(&self, scrape: &mut Scrape) {
        self.0.upgrade().inspect(|door| door.collect(scrape));
    }
}

pub(crate) fn start(listener: TcpListener, options: Options, gateway: Gateway) -> io::Result<Stop> {
    let (queue, jobs) = mpsc::channel(options.max_queued);
    let door = Arc::new(Door {
        places: Arc::new(Semaphore::new(options.limits.connections)),
        gateway,
        options,
        tally: stats::Tally::default(),
        queue,
        pending: Mutex::default(),
        flushed_at: 0.into(),
        flushes: flush::Flushes::default(),
    });
    door.gateway.metrics().register(Arc::new(Metrics(Arc::downgrade(&door))));
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let (mut inboxes, mut threads) = (Vec::new(), Vec::new());
    for _ in 0..door.options.server_threads {
        let ((inbox, arrivals), door) = (mpsc::unbounded_channel(), Arc::clone(&door));
        let serve = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            LocalSet::new().block_on(&runtime, door.serve(arrivals));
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
    let (mut accepting, mut background) = (JoinSet::new(), JoinSet::new());
    accepting.spawn(Arc::clone(&door).accept(listener, inboxes));
    background.spawn(Arc::clone(&door).run_fetches(jobs));
    background.spawn(Arc::clone(&door).run_delayed_flushes());
    background.spawn(door.run_removals());
    let stop = async move {
        accepting.shutdown().await;
        let join = || threads.into_iter().for_each(|thread| drop(thread.join()));
        let _ = tokio::task::spawn_blocking(join).await;
        background.shutdown().await;
    };
    Ok(stop.boxed())
}

impl Door {
    fn connections(&self) -> usize {
        self.options.limits.connections - self.places.available_permits()
    }

    /// Deals connections out to the threads in turn.
    async fn accept(
        self: Arc<Self>,
        listener: tokio::net::TcpListener,
        inboxes: Vec<mpsc::UnboundedSender<Arrival>>,
    ) {
        for inbox in inboxes.iter().cycle() {
            let accepted = listener.accept().await;
            let Ok((mut socket, peer)) = accepted.and_then(|(s, peer)| Ok((s.into_std()?, peer)))
            else {
                // Out of descriptors, most likely.
                sleep(PAUSE).await;
                continue;
            };
            match Arc::clone(&self.places).try_acquire_owned() {
                Ok(place) => drop(inbox.send((socket, peer.ip(), place))),
                Err(_) => drop(socket.write(b"SERVER_ERROR too many open connections\r\n")),
            }
        }
    }

    /// One thread's work. Once nothing more can arrive, it finishes the replies that are owed.
    async fn serve(self: Arc<Self>, mut arrivals: mpsc::UnboundedReceiver<Arrival>) {
        let busy = Rc::new(Cell::new(0));
        while let Some((socket, address, place)) = arrivals.recv().await {
            let (door, busy) = (Arc::clone(&self), Rc::clone(&busy));
            tokio::task::spawn_local(async move {
                let (_place, caller) = (place, Caller::tokenless(address, Tokenless::CacheOrBust));
                socket.set_nodelay(true)?;
                Session::new(&door, caller, tokio::net::TcpStream::from_std(socket)?)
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
