//! A client's connection: counted, perhaps encrypted, and cut if its reader stops.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustls::ServerConfig;
use rustls::server::ResolvesServerCert;
use terrace_tiers::FileBody;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::sealed::SealedCopies;
use super::server::ServerOptions;
use super::{pinned, sendfile};
use crate::gateway::Gateway;
use crate::metrics::{Collect, Counter, Scrape};
use crate::net::ClientLimits;

/// How often a stalled download is looked at, and how long it may stall when memory is short.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// What downloads may hold, beyond all that the memory tiers could.
const SPARE_BYTES: u64 = 64 << 20;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);
/// With more connections than this, each gets smaller buffers.
const CROWD: usize = 256;

/// What a listener's connections share. It counts them, and refuses those over its limit.
pub(super) struct Connections {
    options: ServerOptions,
    tls: Option<TlsAcceptor>,
    max_pinned_bytes: u64,
    pub sealed: SealedCopies,
    is_stopping: AtomicBool,
    stopped: Notify,
    sendfile_bytes: Counter,
    open: AtomicUsize,
    over_limit: Counter,
    failed_handshakes: Counter,
    stalled: Counter,
}

/// A place among the open connections.
struct Permit(Arc<Connections>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}

impl Connections {
    pub fn new(
        options: ServerOptions,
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
        let memory_bytes = in_memory.filter_map(|v| v.capacity).fold(0, u64::saturating_add);
        Ok(Self {
            options,
            tls: options.tls.then(acceptor).transpose().map_err(io::Error::other)?,
            max_pinned_bytes: memory_bytes.saturating_add(SPARE_BYTES),
            sealed: SealedCopies::new(memory_bytes),
            is_stopping: AtomicBool::new(false),
            stopped: Notify::new(),
            sendfile_bytes: Counter::default(),
            open: AtomicUsize::new(0),
            over_limit: Counter::default(),
            failed_handshakes: Counter::default(),
            stalled: Counter::default(),
        })
    }

    pub fn limits(&self) -> &ClientLimits {
        &self.options.limits
    }

    /// Has each connection close as soon as it is between requests.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.stopped.notify_waiters();
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Runs a connection's `work`, and wakes it at a stop.
    pub async fn wake_at_stop<T>(&self, work: Pin<&mut impl Future<Output = T>>) -> T {
        let mut stopped = pin!(self.stopped.notified());
        // Once is enough, since a task keeps its waker. Each poll would take a lock.
        let _ = futures::poll!(&mut stopped);
        work.await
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
        let permit = Permit(self);
        socket.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        if permit.0.is_crowded() {
            // The kernel would otherwise take megabytes for each client that does not read.
            let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(256 << 10);
        }
        let transport = match &permit.0.tls {
            None => Transport::Plain(socket),
            Some(tls) => {
                let handshake = timeout(limits.header_timeout, Box::pin(tls.accept(socket))).await;
                let stream = handshake.unwrap_or_else(|late| Err(late.into()));
                Transport::Tls(Box::new(stream.inspect_err(|_| permit.0.failed_handshakes.add(1))?))
            }
        };
        Ok(Connection { transport, permit, stalled_since: None, next_check: None })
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

impl Collect for Connections {
    fn collect(&self, scrape: &mut Scrape) {
        let listener = ("listener", self.options.name);
        let open = self.open.load(Relaxed) as f64;
        scrape.gauge("terrace_http_connections", "Open connections.", &[listener], open);
        let help = "Bytes of bodies that the kernel sent straight from files.";
        let sent = self.sendfile_bytes.get();
        scrape.counter("terrace_http_sendfile_bytes_total", help, &[listener], sent);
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
    permit: Permit,
    stalled_since: Option<Instant>,
    next_check: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    pub fn is_encrypted(&self) -> bool {
        matches!(self.transport, Transport::Tls(_))
    }

    pub fn is_crowded(&self) -> bool {
        self.permit.0.is_crowded()
    }

    pub fn set_reset_on_close(&self, resets: bool) {
        let _ = socket2::SockRef::from(self.socket()).set_linger(resets.then_some(Duration::ZERO));
    }

    /// Writes what comes before a file.
    pub fn poll_write_corked(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Transport::Plain(socket) = &self.transport else {
            return Poll::Ready(Err(encrypted()));
        };
        let write = sendfile::poll_write_corked(socket, cx, bytes);
        self.watch(cx, write)
    }

    /// Sends from the start of `range`, and gives 0 if the next bytes have to be read.
    pub fn poll_send_file(
        &mut self,
        cx: &mut Context<'_>,
        file: &dyn FileBody,
        range: Range<u64>,
    ) -> Poll<io::Result<usize>> {
        let Transport::Plain(socket) = &self.transport else {
            return Poll::Ready(Err(encrypted()));
        };
        let write = sendfile::poll_send_file(socket, cx, file, range);
        if let Poll::Ready(Ok(sent)) = write {
            self.permit.0.sendfile_bytes.add(sent as u64);
        }
        self.watch(cx, write)
    }

    fn socket(&self) -> &TcpStream {
        match &self.transport {
            Transport::Plain(socket) => socket,
            Transport::Tls(stream) => stream.get_ref().0,
        }
    }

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
        let connections = &self.permit.0;
        let stall_timeout = connections.options.limits.stall_timeout;
        let since = *self.stalled_since.get_or_insert_with(Instant::now);
        let interval = CHECK_INTERVAL.min(stall_timeout);
        let next_check = self.next_check.get_or_insert_with(|| Box::pin(sleep(interval)));
        loop {
            ready!(next_check.as_mut().poll(cx));
            let stall_timeout = if pinned::bytes() > connections.max_pinned_bytes {
                interval
            } else {
                stall_timeout
            };
            if since.elapsed() >= stall_timeout {
                break;
            }
            next_check.as_mut().reset(Instant::now() + interval);
        }
        connections.stalled.add(1);
        // A reset frees the kernel's buffer too, which a plain close would go on offering.
        self.set_reset_on_close(true);
        Poll::Ready(io::ErrorKind::TimedOut.into())
    }
}

fn encrypted() -> io::Error {
    io::Error::other("a file cannot be sent unread over TLS")
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        forward!(self, poll_read(cx, into))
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
