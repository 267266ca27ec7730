//! An HTTP/1.1 server with TLS and limits on its clients, for any front end.

use std::io;
use std::net::TcpListener;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use actix_http::ServiceConfig;
use actix_server::{ServerBuilder, ServerHandle};
use actix_web::HttpResponse;
use actix_web::dev::{Payload, RequestHead, fn_service};
use actix_web::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, HeaderMap, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use rustls::server::ResolvesServerCert;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::connection::Connections;
use super::dispatch::Dispatcher;
use super::{Problem, Request, Response};
use crate::access::Action;
use crate::config::{self, Section};
use crate::gateway::{Caller, Gateway};
use crate::net::ClientLimits;

const STOP_TIMEOUT_SECONDS: u64 = 30;
/// How many connections over the limit may be hearing so at once.
const REFUSALS: usize = 64;
const MAX_WORKERS: usize = 512;

#[derive(Debug, Clone, Copy)]
pub(crate) struct ServerOptions {
    /// The listener's section in the config, as a metric's label.
    pub name: &'static str,
    pub workers: usize,
    pub tls: bool,
    pub limits: ClientLimits,
}

/// Reads a number of worker threads, which by default is one for each core.
pub(crate) fn read_workers(section: &mut Section<'_>, key: &str) -> config::Result<usize> {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
    Ok(section.integer(key, 1..=MAX_WORKERS as u64)?.unwrap_or_else(cores))
}

/// A front end's part of the server. Each worker thread has one of its own.
pub(crate) trait Handler: 'static {
    /// The reply to send in place of `100 Continue`, for an upload that is sure to be refused.
    fn preview(&self, request: &Request) -> Option<HttpResponse>;

    fn serve(self: &Rc<Self>, request: &Request, body: Payload) -> impl Future<Output = Response>;
}

/// A listening server.
pub(crate) struct RunningServer {
    connections: Arc<Connections>,
    handle: ServerHandle,
    task: JoinHandle<io::Result<()>>,
}

impl RunningServer {
    /// Stops accepting, and waits a bounded time for the requests in flight.
    pub(crate) async fn stop(self) {
        let stopped = self.handle.stop(true);
        self.connections.stop();
        stopped.await;
        if let Ok(Err(error)) = self.task.await {
            tracing::warn!("the HTTP server failed: {error}");
        }
    }
}

/// Serves `listener`. Each worker thread calls `make_handler` once.
pub(crate) fn start<H: Handler>(
    listener: TcpListener,
    options: ServerOptions,
    certificate: Arc<dyn ResolvesServerCert>,
    gateway: &Gateway,
    make_handler: impl Fn() -> H + Clone + Send + 'static,
) -> io::Result<RunningServer> {
    let connections = Arc::new(Connections::new(options, certificate, gateway)?);
    gateway.metrics().register(connections.clone());
    let shared = Arc::clone(&connections);
    let service = move || {
        let connections = Arc::clone(&shared);
        let handler = Rc::new(make_handler());
        // The codec takes the `Date` header from it.
        let config = ServiceConfig::default();
        fn_service(move |socket| {
            serve(Arc::clone(&connections), socket, Rc::clone(&handler), config.clone())
        })
    };
    let server = ServerBuilder::default()
        .workers(options.workers)
        .max_concurrent_connections(options.limits.connections.saturating_add(REFUSALS))
        .disable_signals()
        .shutdown_timeout(STOP_TIMEOUT_SECONDS)
        .listen(options.name, listener, service)?
        .run();
    Ok(RunningServer { connections, handle: server.handle(), task: tokio::spawn(server) })
}

async fn serve(
    connections: Arc<Connections>,
    socket: TcpStream,
    handler: Rc<impl Handler>,
    config: ServiceConfig,
) -> io::Result<()> {
    let peer = socket.peer_addr()?;
    let connection = Arc::clone(&connections).admit(socket).await?;
    let served = pin!(Dispatcher::new(&connections, connection, peer, config).run(&handler));
    connections.wake_at_stop(served).await
}

/// Fails if `caller` may not come in, or declares a body that no tier could take.
pub(crate) fn check_upload(
    gateway: &Gateway,
    caller: &Caller,
    request: &RequestHead,
) -> Result<(), Problem> {
    gateway.check(caller, Action::Enter)?;
    Ok(declared_length(&request.headers).map_or(Ok(()), |size| gateway.check_size(size))?)
}

pub(crate) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}

/// Keeps a reply from running scripts as this server, unless it has a policy of its own.
pub(crate) fn sandbox(response: &mut HttpResponse) {
    let headers = response.headers_mut();
    if !headers.contains_key(CONTENT_SECURITY_POLICY) {
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
}
