//! The endpoint's port, and the steps that each request takes.

use std::cell::Cell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use actix_web::HttpResponse;
use actix_web::dev::{Payload, RequestHead};
use actix_web::http::header::{HeaderName, HeaderValue, USER_AGENT};
use futures::FutureExt;

use super::config::Endpoint;
use super::error::Result;
use super::metrics::Outcome;
use super::operation::{Kind, Operation};
use super::permissions::Permissions;
use super::read;
use super::request::S3Request;
use super::signature::{self, ChunkSigner};
use super::upload::BodyCheck;
use super::upstream::Upstream;
use crate::frontend::api::tier_names::TierNames;
use crate::frontend::http::server::{self, Handler, ServerOptions};
use crate::frontend::http::{Request, Response};
use crate::gateway::{Caller, Gateway};
use crate::net::{ClientLimits, Stop};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");

pub(super) fn start(
    listener: TcpListener,
    endpoint: Arc<Endpoint>,
    gateway: Gateway,
    workers: usize,
    tls: bool,
    limits: ClientLimits,
) -> io::Result<Stop> {
    gateway.metrics().register(endpoint.metrics.clone());
    let upstream_tls = endpoint.service.tls().map_err(io::Error::other)?;
    let options = ServerOptions { name: "s3", workers, tls, limits };
    let certificate = endpoint.certificate.clone();
    let served = gateway.clone();
    let running = server::start(listener, options, certificate, &gateway, move || Worker {
        upstream: Upstream::new(endpoint.service.clone(), upstream_tls.clone()),
        endpoint: Arc::clone(&endpoint),
        tier_names: TierNames::default(),
        gateway: served.clone(),
        request_ids: RequestIds::default(),
        limits,
    })?;
    Ok(running.stop().boxed())
}

/// A request whose caller may make it, as far as its head shows.
pub(super) struct Call<'a> {
    pub request: S3Request<'a>,
    pub operation: Operation,
    pub caller: Caller,
    is_signed: bool,
    chunk_signer: Option<ChunkSigner>,
}

impl<'a> Call<'a> {
    /// Sets `operation` as soon as it is known, so that a refusal is counted under it.
    fn admit(
        endpoint: &Endpoint,
        gateway: &Gateway,
        head: &'a RequestHead,
        operation: &mut Operation,
    ) -> Result<Self> {
        let guard = gateway.guard();
        let access = guard.access();
        guard.check_site(head)?;
        let request = S3Request::parse(head, &access)?;
        *operation = Operation::of(&request);
        // A browser signs no preflight.
        let is_signed = !access.tokens.is_empty() && operation.kind() != Kind::Preflight;
        let (caller, chunk_signer) = if is_signed {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
            let verified = signature::verify(&request, &access, now);
            let (pair, chunk_signer) = verified.inspect_err(|_| guard.count_unauthenticated())?;
            (Caller::signed(head, pair), chunk_signer)
        } else {
            (Caller::anonymous(head), None)
        };
        let call = Self { request, operation: *operation, caller, is_signed, chunk_signer };
        call.with_permissions(endpoint, gateway, |it| it.check(&call.request, operation.kind()))?;
        Ok(call)
    }

    pub fn with_permissions<T>(
        &self,
        endpoint: &Endpoint,
        gateway: &Gateway,
        ask: impl FnOnce(Permissions) -> T,
    ) -> T {
        let buckets = endpoint.buckets.load();
        let key_prefix = &endpoint.key_prefix;
        ask(Permissions {
            guard: gateway.guard(),
            caller: &self.caller,
            buckets: &buckets,
            key_prefix,
        })
    }

    pub fn body_check(&mut self) -> Result<BodyCheck> {
        let describes_object = self.operation.kind() == Kind::Assemble;
        BodyCheck::new(&self.request.headers, self.chunk_signer.take(), describes_object)
    }

    /// With no tokens, a page in a bucket could otherwise script every bucket through this port.
    fn needs_sandbox(&self) -> bool {
        let agent = || self.request.header(&USER_AGENT).unwrap_or_default();
        !self.is_signed && agent().starts_with(b"Mozilla/")
    }
}

/// Ids in the form of S3's, since its replies all have one.
struct RequestIds(Cell<u64>);

impl Default for RequestIds {
    fn default() -> Self {
        Self(Cell::new(rand::random()))
    }
}

impl RequestIds {
    fn next(&self) -> Option<HeaderValue> {
        let id = self.0.replace(self.0.get().wrapping_add(1));
        let digit = |place: usize| b"0123456789ABCDEF"[(id >> (60 - 4 * place)) as usize % 16];
        HeaderValue::from_bytes(&std::array::from_fn::<_, 16, _>(digit)).ok()
    }
}

/// One thread's own state.
pub(super) struct Worker {
    pub endpoint: Arc<Endpoint>,
    pub gateway: Gateway,
    pub upstream: Upstream,
    pub limits: ClientLimits,
    pub tier_names: TierNames,
    request_ids: RequestIds,
}

impl Handler for Worker {
    fn preview(&self, request: &Request) -> Option<HttpResponse> {
        let started = Instant::now();
        let mut operation = Operation::OTHER;
        let call = Call::admit(&self.endpoint, &self.gateway, request.head(), &mut operation);
        let error = call.and_then(|mut call| call.body_check()).err()?;
        self.endpoint.metrics.record(operation, Outcome::of_error(&error), started.elapsed());
        Some(error.into_response())
    }

    async fn serve(self: &Rc<Self>, request: &Request, body: Payload) -> Response {
        let started = Instant::now();
        let mut operation = Operation::OTHER;
        let answer =
            match Call::admit(&self.endpoint, &self.gateway, request.head(), &mut operation) {
                Ok(call) => self.answer(call, body).await,
                Err(error) => Err(error),
            };
        let (mut response, outcome) = answer.unwrap_or_else(|error| {
            let cause = error.message.escape_debug();
            tracing::debug!(operation = operation.name(), code = ?error.code, "{cause}");
            let outcome = Outcome::of_error(&error);
            (error.into_response(), outcome)
        });
        if outcome != Outcome::Forwarded
            && !response.headers().contains_key(REQUEST_ID)
            && let Some(id) = self.request_ids.next()
        {
            response.headers_mut().insert(REQUEST_ID, id);
        }
        self.endpoint.metrics.record(operation, outcome, started.elapsed());
        response.into()
    }
}

impl Worker {
    async fn answer(
        self: &Rc<Self>,
        call: Call<'_>,
        body: Payload,
    ) -> Result<(HttpResponse, Outcome)> {
        let needs_sandbox = call.needs_sandbox();
        let cached = match read::wanted(&call) {
            Some(want) => self.read(&call.request, want).await?,
            None => None,
        };
        let (mut response, outcome) = match cached {
            Some((refusal, Outcome::Hit)) if read::names_another_version(&call, &refusal) => {
                Box::pin(self.confirm(call, body, refusal)).await
            }
            Some(answer) => answer,
            // Boxed, to keep the future of a hit small.
            None => (Box::pin(self.forward(call, body)).await?, Outcome::Forwarded),
        };
        if needs_sandbox {
            server::sandbox(&mut response);
        }
        Ok((response, outcome))
    }
}
