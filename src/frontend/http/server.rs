//! An HTTP/1.1 server with TLS and limits on its clients, for any front end.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use actix_http::error::DispatchError;
use actix_http::{HttpService, Request};
use actix_server::{ServerBuilder, ServerHandle};
use actix_service::{IntoServiceFactory, ServiceFactoryExt, map_config};
use actix_web::dev::{AppConfig, RequestHead, ServiceRequest, ServiceResponse, fn_service};
use actix_web::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, HeaderMap, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use actix_web::{App, HttpResponse};
use rustls::server::ResolvesServerCert;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::Problem;
use super::connection::{Connection, ConnectionLimiter};
use crate::access::Action;
use crate::engine::LEAST_FILE_BYTES;
use crate::gateway::{Caller, Gateway};
use crate::net::ClientLimits;

const STOP_TIMEOUT_SECONDS: u64 = 30;
/// How long the rest of a refused body is thrown away, so that its sender gets to see the reply.
const LINGER: Duration = Duration::from_secs(5);
/// How many connections over the limit may be hearing so at once.
const REFUSALS: usize = 64;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    /// The listener's section in the config, as a metric's label.
    pub name: &'static str,
    pub workers: usize,
    pub tls: bool,
    /// Gives the reply to send in place of `100 Continue`, for an upload that is sure to be refused.
    pub preview: fn(&Gateway, &RequestHead) -> Option<HttpResponse>,
    pub limits: ClientLimits,
}

type Preview = dyn Fn(&Gateway, &RequestHead) -> Option<HttpResponse> + Send + Sync;

/// What a front end with state of its own puts in place of [`Options::preview`] and of the API's
/// certificate.
pub(crate) struct Hooks {
    pub preview: Arc<Preview>,
    pub certificate: Arc<dyn ResolvesServerCert>,
}

/// A listening server.
pub(crate) struct Running {
    handle: ServerHandle,
    task: JoinHandle<io::Result<()>>,
}

impl Running {
    /// Stops accepting, and waits a bounded time for the requests in flight.
    pub(crate) async fn stop(self) {
        self.handle.stop(true).await;
        if let Ok(Err(error)) = self.task.await {
            tracing::warn!("the HTTP server failed: {error}");
        }
    }
}

/// Serves `listener`. Each worker thread calls `make_handler` once.
pub(crate) fn start<H, F>(
    listener: TcpListener,
    options: Options,
    gateway: Gateway,
    make_handler: impl Fn() -> H + Clone + Send + 'static,
) -> io::Result<Running>
where
    H: Fn(ServiceRequest) -> F + Clone + 'static,
    F: Future<Output = actix_web::Result<ServiceResponse>> + 'static,
{
    let certificate = gateway.guard().certificate();
    let hooks = Hooks { preview: Arc::new(options.preview), certificate };
    start_with(listener, options, hooks, gateway, make_handler)
}

/// The same, with `hooks`.
pub(crate) fn start_with<H, F>(
    listener: TcpListener,
    options: Options,
    Hooks { preview, certificate }: Hooks,
    gateway: Gateway,
    make_handler: impl Fn() -> H + Clone + Send + 'static,
) -> io::Result<Running>
where
    H: Fn(ServiceRequest) -> F + Clone + 'static,
    F: Future<Output = actix_web::Result<ServiceResponse>> + 'static,
{
    let limiter = Arc::new(ConnectionLimiter::new(options, certificate, &gateway)?);
    gateway.metrics().register(limiter.clone());
    let builder = ServerBuilder::default();
    let (stopping, limits) = (builder.graceful_shutdown_signal(), options.limits);
    let service = move || {
        let (limiter, gateway, stopping) =
            (Arc::clone(&limiter), gateway.clone(), stopping.clone());
        let preview = Arc::clone(&preview);
        let app = App::new().default_service(fn_service(make_handler())).into_factory();
        let http = HttpService::build()
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .keep_alive(limits.idle_timeout)
            .client_request_timeout(limits.header_timeout)
            .client_disconnect_timeout(LINGER)
            .h1_write_buffer_size(LEAST_FILE_BYTES as usize)
            .on_connect_ext(|connection: &Connection, data| {
                connection.file_sender().map(|sender| data.insert(sender));
            })
            .expect(fn_service(move |request: Request| {
                let refusal = preview(&gateway, request.head());
                std::future::ready(refusal.map_or(Ok(request), Err))
            }))
            .h1(map_config(app.map_err(HttpResponse::from), |()| AppConfig::default()));
        fn_service(move |socket| admit(Arc::clone(&limiter), socket)).and_then(http)
    };
    let server = builder
        .workers(options.workers)
        .max_concurrent_connections(limits.connections.saturating_add(REFUSALS))
        .disable_signals()
        .shutdown_timeout(STOP_TIMEOUT_SECONDS)
        .listen(options.name, listener, service)?
        .run();
    Ok(Running { handle: server.handle(), task: tokio::spawn(server) })
}

async fn admit(
    limiter: Arc<ConnectionLimiter>,
    socket: TcpStream,
) -> Result<(Connection, Option<SocketAddr>), DispatchError> {
    let peer = socket.peer_addr()?;
    Ok((limiter.admit(socket).await?, Some(peer)))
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
