//! A client's connection: counted, perhaps encrypted, and cut if its reader stops.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustls::ServerConfig;
use rustls::server::ResolvesServerCert;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::loans;
use super::server::Options;
use crate::gateway::Gateway;
use crate::metrics::{Collect, Counter, Scrape};

/// How often a stalled download is looked at, and how long it may stall when memory is short.
const LOOK: Duration = Duration::from_secs(2);
/// What downloads may hold, beyond all that the memory tiers could.
const SPARE_BYTES: u64 = 64 << 20;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);
/// With more connections than this, buffers are kept small, at some cost in speed.
const CROWD: usize = 256;
const CROWDED_READ_BYTES: usize = 32 << 10;

/// Lets clients in.
pub(super) struct Door {
    options: Options,
    tls: Option<TlsAcceptor>,
    loan_bytes: u64,
    open: AtomicUsize,
    over_limit: Counter,
    failed_handshakes: Counter,
    stalled: Counter,
}

/// A place among the open connections.
struct Seat(Arc<Door>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

impl Door {
    pub fn new(
        options: Options,
        certificate: Arc<dyn ResolvesServerCert>,
        gateway: &Gateway,
    ) -> io::Result<Self> {
        let acceptor = || {
            let crypto = Arc::clone(&crate::net::CRYPTO);
            let config = ServerConfig::builder_with_provider(crypto);
            let config = config.with_safe_default_protocol_versions()?.with_no_client_auth();
            let mut config = config.with_cert_resolver(certificate);
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            Ok::<_, rustls::Error>(TlsAcceptor::from(Arc::new(config)))
        };
        let topology = gateway.topology();
        let in_memory = topology.volumes().iter().filter(|volume| volume.is_memory());
        Ok(Self {
            options,
            tls: options.tls.then(acceptor).transpose().map_err(io::Error::other)?,
            loan_bytes: in_memory.filter_map(|v| v.capacity).fold(SPARE_BYTES, u64::saturating_add),
            open: AtomicUsize::new(0),
            over_limit: Counter::default(),
            failed_handshakes: Counter::default(),
            stalled: Counter::default(),
        })
    }

    fn is_crowded(&self) -> bool {
        self.open.load(Relaxed) > CROWD
    }

    pub async fn admit(self: Arc<Self>, socket: TcpStream) -> io::Result<Connection> {
        let limits = self.options.limits;
        if self
            .open
            .fetch_update(Relaxed, Relaxed, |n| (n < limits.connections).then_some(n + 1))
            .is_err()
        {
            self.over_limit.add(1);
            if self.tls.is_none() {
                timeout(REFUSAL_TIMEOUT, refuse(socket, limits.connections)).await??;
            }
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let seat = Seat(self);
        socket.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        if seat.0.is_crowded() {
            // The kernel would otherwise take megabytes for each client that does not read.
            let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(256 << 10);
        }
        let transport = match &seat.0.tls {
            None => Transport::Plain(socket),
            Some(tls) => {
                let handshake = timeout(limits.header_timeout, Box::pin(tls.accept(socket))).await;
                let stream = handshake.unwrap_or_else(|late| Err(late.into()));
                Transport::Tls(Box::new(stream.inspect_err(|_| seat.0.failed_handshakes.add(1))?))
            }
        };
        Ok(Connection { transport, seat, read_in_a_row: 0, stalled_since: None, next_look: None })
    }
}

async fn refuse(mut socket: TcpStream, limit: usize) -> io::Result<()> {
    let detail = format!("{limit} connections are open; raise `connections` in [limits]");
    let body =
        serde_json::json!({ "title": "Service Unavailable", "status": 503, "detail": detail });
    let body = format!("{body}\n");
    let reply = format!(
        "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
         content-type: application/problem+json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(reply.as_bytes()).await?;
    socket.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the reply.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}

impl Collect for Door {
    fn collect(&self, scrape: &mut Scrape) {
        let listener = ("listener", self.options.name);
        let open = self.open.load(Relaxed) as f64;
        scrape.gauge("terrace_http_connections", "Open connections.", &[listener], open);
        for (reason, count) in [
            ("limit", &self.over_limit),
            ("tls", &self.failed_handshakes),
            ("stall", &self.stalled),
        ] {
            let (labels, help) = ([listener, ("reason", reason)], "Connections refused or cut.");
            scrape.counter("terrace_http_connections_dropped_total", help, &labels, count.get());
        }
    }
}

enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

macro_rules! forward {
    ($connection:expr, $method:ident($($argument:expr),*)) => {
        match &mut $connection.transport {
            Transport::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Transport::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

pub(super) struct Connection {
    transport: Transport,
    seat: Seat,
    read_in_a_row: usize,
    stalled_since: Option<Instant>,
    next_look: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    /// Passes on a write's outcome, or fails it if the client has taken nothing for too long.
    #[inline]
    fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        write: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if write.is_ready() {
            self.stalled_since = None;
            return write;
        }
        self.poll_stall(cx).map(Err)
    }

    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        let door = &self.seat.0;
        let patience = door.options.limits.stall_timeout;
        let (since, look) =
            (*self.stalled_since.get_or_insert_with(Instant::now), LOOK.min(patience));
        let next_look = self.next_look.get_or_insert_with(|| Box::pin(sleep(look)));
        loop {
            ready!(next_look.as_mut().poll(cx));
            let patience = if loans::bytes() > door.loan_bytes { look } else { patience };
            if since.elapsed() >= patience {
                break;
            }
            next_look.as_mut().reset(Instant::now() + look);
        }
        door.stalled.add(1);
        let socket = match &self.transport {
            Transport::Plain(socket) => socket,
            Transport::Tls(stream) => stream.get_ref().0,
        };
        // A reset frees the kernel's buffer too, which a plain close would go on offering.
        let _ = socket.set_zero_linger();
        Poll::Ready(io::ErrorKind::TimedOut.into())
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // The server reads for as long as there is more, into a buffer that then stays that large.
        if self.read_in_a_row >= CROWDED_READ_BYTES && self.seat.0.is_crowded() {
            self.read_in_a_row = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let (before, read) = (into.filled().len(), forward!(self, poll_read(cx, into)));
        let in_a_row = self.read_in_a_row.saturating_add(into.filled().len() - before);
        self.read_in_a_row = if read.is_ready() { in_a_row } else { 0 };
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = forward!(self, poll_write(cx, bytes));
        self.watch(cx, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = forward!(self, poll_write_vectored(cx, slices));
        self.watch(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = forward!(self, poll_flush(cx));
        self.watch(cx, flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shutdown = forward!(self, poll_shutdown(cx));
        self.watch(cx, shutdown)
    }
}
