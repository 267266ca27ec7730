//! The binary port. Clients and other nodes both come in here.

use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::codec::Malformed;
use super::connection::BinaryConnection;
use super::{ShardService, SigningKey};
use crate::access::Tokenless;
use crate::cluster::link::Accepted;
use crate::gateway::Caller;
use crate::net::{ClientLimits, Stop};

const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after a failed accept, which most likely means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

struct Port {
    shard: ShardService,
    key: Option<SigningKey>,
    limits: ClientLimits,
    stopping: watch::Sender<bool>,
}

/// With a `stats_interval`, the counters are logged that often.
pub(crate) fn start(
    listener: TcpListener,
    shard: ShardService,
    key: Option<SigningKey>,
    limits: ClientLimits,
    stats_interval: Option<Duration>,
) -> io::Result<Stop> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    shard.gateway.metrics().register(shard.counters.clone());
    let port = Arc::new(Port { shard, key, limits, stopping: watch::Sender::default() });
    let mut accepting = JoinSet::new();
    let mut logging = JoinSet::new();
    accepting.spawn(Arc::clone(&port).accept(listener));
    if let Some(period) = stats_interval {
        logging.spawn(Arc::clone(&port).log_counters(period));
    }
    let stop = async move {
        port.stopping.send_replace(true);
        let _ = timeout(STOP_TIMEOUT, accepting.join_next()).await;
        drop(logging);
    };
    Ok(stop.boxed())
}

impl Port {
    /// Ends once it is told to stop and every connection has had its replies.
    async fn accept(self: Arc<Self>, listener: tokio::net::TcpListener) {
        let permits = Arc::new(Semaphore::new(self.limits.connections));
        let mut connections = JoinSet::new();
        let accepting = async {
            loop {
                let Ok((socket, peer)) = listener.accept().await else {
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                while connections.try_join_next().is_some() {}
                // The protocol has no way to say "too many connections" but to close.
                if let Ok(permit) = Arc::clone(&permits).try_acquire_owned() {
                    connections
                        .spawn(Arc::clone(&self).serve(socket, peer.ip()).map(|()| drop(permit)));
                }
            }
        };
        tokio::select! {
            () = accepting => {}
            () = self.stopped() => {}
        }
        drop(listener);
        while connections.join_next().await.is_some() {}
    }

    async fn stopped(&self) {
        let _ = self.stopping.subscribe().wait_for(|&stopping| stopping).await;
    }

    async fn serve(self: Arc<Self>, socket: TcpStream, client: IpAddr) {
        let _open = self.shard.counters.connections.enter();
        if let Err(cause) = self.serve_requests(socket, client).await {
            if cause.get_ref().is_some_and(|cause| cause.is::<Malformed>()) {
                self.shard.counters.malformed.add(1);
            }
            tracing::debug!(%client, cause = cause.to_string(), "closed a Shardcache connection");
        }
    }

    async fn serve_requests(&self, socket: TcpStream, client: IpAddr) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut connection = BinaryConnection::new(socket, self.key, self.limits);
        let caller = Caller::tokenless(client, Tokenless::Shardcache);
        let mut stopped = std::pin::pin!(self.stopped());
        if let Ok(cluster) = self.shard.gateway.cluster()
            && connection.opens_link(&mut stopped).await?
        {
            let link = Accepted::default();
            let (input, output) = connection.into_socket().into_split();
            let writing = link.write_to(output);
            let serving = Arc::clone(cluster).serve(link, input).then(|()| sleep(STOP_TIMEOUT));
            return tokio::select! {
                written = writing => written,
                () = serving => Ok(()),
            };
        }
        let answering = async {
            while let Some(request) = connection.request(&self.shard, &caller, &mut stopped).await?
            {
                self.shard.answer(&caller, request, &mut connection).await?;
            }
            Ok::<_, io::Error>(())
        };
        let ended = answering.await;
        let fault = ended.as_ref().err().and_then(|cause| cause.get_ref()?.downcast_ref());
        if let Some(fault @ Malformed::UnsignedVersion) = fault {
            connection.send_error(&fault.to_string()).await?;
        }
        // The requests before a bad one still get their replies.
        ended.and(connection.flush().await)
    }

    async fn log_counters(self: Arc<Self>, period: Duration) {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.tick().await;
        loop {
            ticks.tick().await;
            if let Ok(report) = self.shard.report(&Caller::TRUSTED) {
                let counters =
                    report.counters.iter().map(|(name, value)| format!("{name}={value}"));
                tracing::info!("{}", counters.collect::<Vec<_>>().join(" "));
            }
        }
    }
}
