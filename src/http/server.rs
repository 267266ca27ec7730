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
use actix_web::http::Method;
use actix_web::http::header::{
    CONTENT_LENGTH, CONTENT_SECURITY_POLICY, HeaderMap, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use actix_web::{App, HttpResponse};
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::connection::{Connection, Door};
use super::{Problem, objects, target};
use crate::access::{Action, Tokenless};
use crate::gateway::Gateway;

const STOP_TIMEOUT_SECONDS: u64 = 30;
/// How long the rest of a refused body is thrown away, so that its sender gets to see the reply.
const LINGER: Duration = Duration::from_secs(5);
/// How many connections over the limit may be hearing so at once.
const REFUSALS: usize = 64;

/// What one listener allows its clients.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ClientLimits {
    pub connections: usize,
    /// Between requests.
    pub idle_timeout: Duration,
    /// For a request's head, and for a TLS handshake.
    pub header_timeout: Duration,
    /// The longest pause within an upload or a download.
    pub stall_timeout: Duration,
}

impl Default for ClientLimits {
    fn default() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            // The rest are left to the tiers.
            connections: (descriptors / 3 * 2).min(65_536) as usize,
            idle_timeout: Duration::from_secs(75),
            header_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(60),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    /// The listener's section in the config, as a metric's label.
    pub name: &'static str,
    pub workers: usize,
    pub tls: bool,
    /// The front end, if its clients may be allowed in without a token.
    pub tokenless: Option<Tokenless>,
    pub limits: ClientLimits,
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
    let door = Arc::new(Door::new(options, &gateway)?);
    gateway.metrics().register(door.clone());
    let builder = ServerBuilder::default();
    let (stopping, limits) = (builder.graceful_shutdown_signal(), options.limits);
    let service = move || {
        let (door, gateway, stopping) = (Arc::clone(&door), gateway.clone(), stopping.clone());
        let app = App::new().default_service(fn_service(make_handler())).into_factory();
        let http = HttpService::build()
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .keep_alive(limits.idle_timeout)
            .client_request_timeout(limits.header_timeout)
            .client_disconnect_timeout(LINGER)
            .expect(fn_service(move |request: Request| {
                let verdict =
                    preview(&gateway, options, request.head()).map_err(Problem::into_response);
                std::future::ready(verdict.map(|()| request))
            }))
            .h1(map_config(app.map_err(HttpResponse::from), |()| AppConfig::default()));
        fn_service(move |socket| admit(Arc::clone(&door), socket)).and_then(http)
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
    door: Arc<Door>,
    socket: TcpStream,
) -> Result<(Connection, Option<SocketAddr>), DispatchError> {
    let peer = socket.peer_addr()?;
    Ok((door.admit(socket).await?, Some(peer)))
}

/// Refuses, in place of `100 Continue`, an upload that is sure to be refused.
fn preview(gateway: &Gateway, options: Options, request: &RequestHead) -> Result<(), Problem> {
    let caller = gateway.guard().caller(request);
    let caller = options.tokenless.map_or(caller, |front_end| caller.or_tokenless(front_end));
    let is_put = request.method == Method::PUT && options.tokenless.is_none();
    if let Some(key) = request.uri.path().strip_prefix(objects::PREFIX).filter(|_| is_put) {
        gateway.check(&caller, Action::Put(target::key(key)?.as_bytes()))?;
    }
    gateway.check(&caller, Action::Enter)?;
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
