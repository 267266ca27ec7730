//! Terrace's own HTTP API: `/v1`, the dashboard, metrics and health checks.

mod admin;
mod call;
mod cluster;
mod conditions;
pub(crate) mod config;
mod dashboard;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
pub(crate) mod headers;
mod metrics;
pub(crate) mod objects;
mod prefix;
pub(crate) mod tier_names;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;
use futures::StreamExt;
use futures::future::LocalBoxFuture;
use tokio::task::JoinSet;

use super::http::server::{self, Handler, RunningServer, ServerOptions};
use super::http::{Problem, Reply, Request, Response, reply, target};
use crate::access::Action;
use crate::cluster::{Step, link};
use crate::gateway::Gateway;
pub(crate) use call::Call;
use dashboard::StatsHistory;
use metrics::Metrics;

/// How much of a refused body is read, and for how long, to keep its connection.
const DISCARD_BYTES: usize = 8 << 20;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

/// Another front end's routes on the API's port. They are offered every request but a read of
/// `/v1/objects`, once its caller has shown any token that is needed.
pub(crate) trait Routes: Send + Sync {
    /// The reply, if the request is one of its own.
    fn serve<'a>(&'a self, call: &'a Call<'a>, body: &'a mut Payload) -> Option<Serving<'a>>;

    /// The reply to a caller with no valid token, if the request is one of its own and its clients
    /// need a form of their own.
    fn denial(&self, _call: &Call<'_>, _problem: &Problem) -> Option<HttpResponse> {
        None
    }

    /// Starts its background work, which ends when the result is dropped.
    fn start(&self, _address: SocketAddr, _tls: bool, _gateway: &Gateway) -> JoinSet<()> {
        JoinSet::new()
    }
}

pub(crate) type Serving<'a> = LocalBoxFuture<'a, Reply>;

/// Whether `scheme` is that of Terrace's own HTTP API, which comes first if it is served.
pub(crate) fn is_api(scheme: &str) -> bool {
    matches!(scheme, "http" | "https")
}

/// What the API's listeners share.
#[derive(Clone)]
struct Shared {
    metrics: Arc<Metrics>,
    routes: Vec<Arc<dyn Routes>>,
    history: Arc<StatsHistory>,
}

impl Shared {
    fn new(routes: Vec<Arc<dyn Routes>>) -> Self {
        Self { metrics: Arc::default(), routes, history: Arc::default() }
    }

    /// Reports metrics, keeps a history and does the routes' own work, until the result is dropped.
    fn start(&self, address: SocketAddr, tls: bool, gateway: &Gateway) -> Vec<JoinSet<()>> {
        gateway.metrics().register(self.metrics.clone());
        let mut history = JoinSet::new();
        history.spawn(Arc::clone(&self.history).keep(gateway.clone()));
        let others = self.routes.iter().map(|routes| routes.start(address, tls, gateway));
        others.chain([history]).collect()
    }
}

fn start(
    listener: TcpListener,
    options: ServerOptions,
    gateway: Gateway,
    shared: Shared,
) -> io::Result<RunningServer> {
    let address = listener.local_addr()?;
    let served = gateway.clone();
    server::start(listener, options, gateway.guard().certificate(), &gateway, move || {
        Worker::new(served.clone(), shared.clone(), address, options)
    })
}

/// One thread's own state, so that a hit changes no reference count that threads share.
struct Worker {
    gateway: Gateway,
    metrics: Arc<Metrics>,
    routes: Vec<Arc<dyn Routes>>,
    history: Arc<StatsHistory>,
    address: SocketAddr,
    options: ServerOptions,
    tier_names: tier_names::TierNames,
    dates: conditions::Dates,
}

impl Worker {
    fn new(
        gateway: Gateway,
        Shared { metrics, routes, history }: Shared,
        address: SocketAddr,
        options: ServerOptions,
    ) -> Self {
        let tier_names = tier_names::TierNames::default();
        Self {
            gateway,
            metrics,
            routes,
            history,
            address,
            options,
            tier_names,
            dates: Default::default(),
        }
    }
}

impl Handler for Worker {
    fn preview(&self, request: &Request) -> Option<HttpResponse> {
        let gateway = &self.gateway;
        let caller = gateway.guard().caller(request.head());
        let check = || {
            let key = request.path().strip_prefix(objects::PREFIX);
            if let Some(key) = key.filter(|_| request.method() == Method::PUT) {
                gateway.check(&caller, Action::Put(target::key(key)?.as_bytes()))?;
            }
            server::check_upload(gateway, &caller, request.head())
        };
        check().err().map(Problem::into_response)
    }

    async fn serve(self: &Rc<Self>, request: &Request, mut body: Payload) -> Response {
        let started = Instant::now();
        let reading = matches!(*request.method(), Method::GET | Method::HEAD);
        let read = request.path().strip_prefix(objects::PREFIX).filter(|_| reading);
        let guard = self.gateway.guard();
        let head = request.head();
        let caller = if read.is_some() { guard.reader(head) } else { guard.caller(head) };
        let call = Call::new(self, caller, request);
        let reply = match read {
            Some(key) => call.get(key).await,
            // Boxed, to keep the future of a hit small.
            None => Box::pin(call.route(&mut body)).await.map(Response::from),
        };
        let mut response = reply.unwrap_or_else(|problem| problem.into_response().into());
        let status = response.http.status();
        if reading && read.is_none() {
            server::sandbox(&mut response.http);
        }
        if !matches!(body, Payload::None)
            && status != StatusCode::CREATED
            && server::declared_length(request.headers()) <= Some(DISCARD_BYTES as u64)
        {
            let _ = Box::pin(tokio::time::timeout(DISCARD_TIMEOUT, discard(body))).await;
        }
        self.metrics.record(request.method(), status, started.elapsed());
        response
    }
}

async fn discard(mut body: Payload) {
    let mut left = DISCARD_BYTES;
    while let Some(rest) = body.next().await.and_then(|chunk| left.checked_sub(chunk.ok()?.len())) {
        left = rest;
    }
}

impl Call<'_> {
    async fn route(&self, body: &mut Payload) -> Reply {
        const READ: &str = "GET, HEAD";
        let path = self.request.path();
        let method = self.request.method();
        let only = |allowed: &'static str| {
            let known = allowed.split(", ").any(|name| name == method.as_str());
            if known { Ok(()) } else { Err(Problem::method_not_allowed(method, allowed)) }
        };
        if path == link::PATH {
            return only("CONNECT").and_then(|()| self.link(body));
        }
        if let Some(file) = dashboard::file(path) {
            return only(READ).map(|()| file);
        }
        if !matches!(path, "/healthz" | "/readyz")
            && let Err(refusal) = self.gateway.check(&self.caller, Action::Enter)
        {
            let problem = Problem::from(refusal);
            let own = self.worker.routes.iter().find_map(|routes| routes.denial(self, &problem));
            return Ok(self.without_prompt(own.unwrap_or_else(|| problem.into_response())));
        }
        for routes in &self.worker.routes {
            if let Some(serving) = routes.serve(self, body) {
                return serving.await;
            }
        }
        if let Some(key) = path.strip_prefix(objects::PREFIX) {
            return match *method {
                Method::PUT => self.put(key, body).await,
                Method::PATCH => self.patch(key).await,
                Method::DELETE => self.delete(key).await,
                _ => Err(Problem::method_not_allowed(method, "GET, HEAD, PUT, PATCH, DELETE")),
            };
        }
        if let Some(key) = path.strip_prefix("/v1/explain/") {
            only(READ)?;
            return self.explain(key).await;
        }
        if let Some(key) = path.strip_prefix("/v1/admin/evict/") {
            only("POST")?;
            return self.evict(key).await;
        }
        if let Some(key) = path.strip_prefix("/v1/url/") {
            only(READ)?;
            return self.url(key).await;
        }
        match path {
            "/v1/admin/copy" if method == Method::POST => self.start_copy(),
            "/v1/admin/copy" => only("GET, HEAD, POST").and_then(|()| self.copy_job()),
            "/v1/admin/warm" if method == Method::POST => self.start_warm(body).await,
            "/v1/admin/warm" => only("GET, HEAD, POST, DELETE")
                .and_then(|()| self.warm_job(method == Method::DELETE)),
            "/v1/objects" if method == Method::DELETE => self.purge().await,
            "/v1/objects" => only("GET, HEAD, DELETE").map(|()| self.list())?.await,
            "/v1/admin/trust" => only("POST").map(|()| self.trust())?.await,
            "/v1/admin/drain" => only("POST").map(|()| self.drain())?.await,
            "/v1/admin/reload" => only("POST").map(|()| self.reload())?.await,
            "/v1/admin/migration" => only(READ).map(|()| self.migration())?.await,
            "/v1/admin/migration/begin" => only("POST").map(|()| self.begin_migration(body))?.await,
            "/v1/admin/migration/abort" => only("POST").map(|()| self.migrate(Step::Abort))?.await,
            "/v1/admin/migration/end" => only("POST").map(|()| self.migrate(Step::End))?.await,
            "/v1/stats" => only(READ).and_then(|()| self.stats()),
            "/v1/history" => only(READ).and_then(|()| self.history()),
            "/v1/openapi.yaml" => only(READ).map(|()| admin::openapi()),
            "/metrics" => only(READ).and_then(|()| self.scrape()),
            "/healthz" => only(READ).map(|()| reply::text(Bytes::from_static(b"ok\n"))),
            "/readyz" => only(READ).and_then(|()| self.ready()),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "no such route; objects are under /v1/objects/",
            )),
        }
    }
}
