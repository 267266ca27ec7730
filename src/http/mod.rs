//! The HTTP front end. It only translates requests into calls on the gateway.

mod admin;
mod cluster;
mod conditions;
mod connection;
mod dashboard;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod headers;
mod loans;
mod metrics;
mod objects;
mod problem;
pub(crate) mod reply;
pub(crate) mod server;
mod target;
mod till;
mod turborepo;
pub(crate) mod upload;
mod webdav;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::header::HeaderValue;
use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse};
use bytes::Bytes;
use futures::StreamExt;
use tokio::task::JoinSet;

use crate::access::Action;
use crate::cluster::{Step, link};
use crate::engine::Source;
use crate::gateway::{Caller, Gateway};
use crate::till::Till;
use crate::ui::History;
use metrics::Metrics;
use problem::Problem;
use server::{Options, Running};
pub(crate) use target::encode;

/// How much of a refused body is read, and for how long, to keep its connection.
const DISCARD_BYTES: usize = 8 << 20;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

type Reply = Result<HttpResponse, Problem>;

/// What the API's listeners share.
#[derive(Clone)]
pub(crate) struct Shared {
    metrics: Arc<Metrics>,
    till: Arc<Till>,
    history: Arc<History>,
}

impl Shared {
    pub(crate) fn new(till: Arc<Till>) -> Self {
        Self { metrics: Arc::default(), till, history: Arc::default() }
    }

    /// Reports metrics, keeps a history and keeps in touch with peers, until the result is dropped.
    pub(crate) fn start(&self, address: SocketAddr, tls: bool, gateway: &Gateway) -> JoinSet<()> {
        gateway.metrics().register(self.metrics.clone());
        gateway.metrics().register(self.till.clone());
        let mut upkeep = self.till.start(address, tls);
        upkeep.spawn(Arc::clone(&self.history).keep(gateway.clone()));
        upkeep
    }
}

pub(crate) fn start(
    listener: TcpListener,
    options: Options,
    gateway: Gateway,
    shared: Shared,
) -> io::Result<Running> {
    server::start(listener, options, gateway.clone(), move || {
        let worker = Rc::new(Worker::new(gateway.clone(), shared.clone(), options));
        move |request| Rc::clone(&worker).serve(request)
    })
}

/// One thread's own state, so that a hit changes no reference count that threads share.
struct Worker {
    gateway: Gateway,
    metrics: Arc<Metrics>,
    till: Arc<Till>,
    history: Arc<History>,
    options: Options,
    /// By volume.
    tier_names: Vec<HeaderValue>,
    dates: conditions::Dates,
}

/// One request.
struct Call<'a> {
    worker: &'a Worker,
    gateway: &'a Gateway,
    caller: Caller,
    request: &'a HttpRequest,
    /// Whether it has any header that [`Call::option`] could be asked for.
    has_options: bool,
}

impl Worker {
    fn new(gateway: Gateway, Shared { metrics, till, history }: Shared, options: Options) -> Self {
        let name = |volume| headers::text(gateway.tier_name(Source::Volume(volume)));
        let tier_names = (0..gateway.topology().volumes().len()).map(name).collect();
        Self { gateway, metrics, till, history, options, tier_names, dates: Default::default() }
    }

    async fn serve(self: Rc<Self>, request: ServiceRequest) -> actix_web::Result<ServiceResponse> {
        let started = Instant::now();
        let (request, mut body) = request.into_parts();
        let reading = matches!(*request.method(), Method::GET | Method::HEAD);
        let read = request.path().strip_prefix(objects::PREFIX).filter(|_| reading);
        let (guard, head) = (self.gateway.guard(), request.head());
        let caller = if read.is_some() { guard.reader(head) } else { guard.caller(head) };
        let call = Call::new(&self, caller, &request);
        let reply = match read {
            Some(key) => call.get(key).await,
            // Boxed, to keep the future of a hit small.
            None => Box::pin(call.route(&mut body)).await,
        };
        let mut response = reply.unwrap_or_else(Problem::into_response);
        if reading && read.is_none() {
            server::sandbox(&mut response);
        }
        if !matches!(body, Payload::None)
            && response.status() != StatusCode::CREATED
            && server::declared_length(request.headers()) <= Some(DISCARD_BYTES as u64)
        {
            let _ = Box::pin(tokio::time::timeout(DISCARD_TIMEOUT, discard(body))).await;
        }
        self.metrics.record(request.method(), response.status(), started.elapsed());
        Ok(ServiceResponse::new(request, response))
    }
}

async fn discard(mut body: Payload) {
    let mut left = DISCARD_BYTES;
    while let Some(rest) = body.next().await.and_then(|chunk| left.checked_sub(chunk.ok()?.len())) {
        left = rest;
    }
}

impl<'a> Call<'a> {
    fn new(worker: &'a Worker, caller: Caller, request: &'a HttpRequest) -> Self {
        let has_options = request.headers().keys().any(headers::is_option);
        Self { worker, gateway: &worker.gateway, caller, request, has_options }
    }

    async fn route(&self, body: &mut Payload) -> Reply {
        const READ: &str = "GET, HEAD";
        let (path, method) = (self.request.path(), self.request.method());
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
            return Ok(self.without_prompt(Problem::from(refusal).into_response()));
        }
        if let Some(key) = path.strip_prefix(objects::PREFIX) {
            return match *method {
                Method::PUT => self.put(key, body).await,
                Method::PATCH => self.patch(key).await,
                Method::DELETE => self.delete(key).await,
                _ if method == "PROPFIND" => self.propfind(key).await,
                _ if method == "MKCOL" => self.mkcol(),
                _ => Err(Problem::method_not_allowed(method, "GET, HEAD, PUT, PATCH, DELETE")),
            };
        }
        if let Some(rest) = path.strip_prefix(turborepo::PREFIX)
            && (rest.is_empty() || rest.starts_with('/'))
        {
            return self.turborepo(rest, body).await;
        }
        if path.starts_with(till::PREFIX) {
            return self.till(body).await;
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
            "/v1/objects" => only(READ).map(|()| self.list())?.await,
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
