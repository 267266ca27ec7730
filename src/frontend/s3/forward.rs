//! The calls that the upstream answers.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::body::{self, BoxBody};
use actix_web::dev::Payload;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::http::{Method, StatusCode};
use futures::{StreamExt, stream};
use hyper::header::{CONTENT_LENGTH, HeaderMap};
use terrace_tiers::{Body, ErrorKind, Key};

use super::error::{Code, Result};
use super::metrics::{Metrics, Outcome};
use super::operation::Kind;
use super::outgoing::Outgoing;
use super::permissions::{cache_key, resolve};
use super::request::COPY_SOURCE;
use super::server::{Call, Worker};
use super::upload::Upload;
use super::upstream::{Content, ReplyBody, UpstreamReply, unavailable};
use super::xml;
use crate::frontend::api::headers::TIER;
use crate::frontend::http::reply;
use crate::origin;

/// A body up to this size is checked whole before any of it is sent on.
const MAX_BUFFERED_BYTES: usize = 1 << 20;
/// Room for a batch delete's 1,000 keys of 1,024 bytes, with escapes and versions.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// Some services say nothing while they copy an object or join its parts.
const ASSEMBLY_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// The headers that describe the upstream's connection, and not its reply.
const HOP_BY_HOP: [&str; 8] = [
    "alt-svc",
    "connection",
    "content-length",
    "keep-alive",
    "proxy-authenticate",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

impl Worker {
    pub async fn forward(
        self: &Rc<Self>,
        mut call: Call<'_>,
        body: Payload,
    ) -> Result<HttpResponse> {
        let kind = call.operation.kind();
        let assembles = kind == Kind::Assemble || call.request.header(&COPY_SOURCE).is_some();
        let least = if assembles { ASSEMBLY_TIMEOUT } else { Duration::ZERO };
        let patience = self.endpoint.timeout.max(least);
        let mut outgoing = Outgoing::new(&call.request, patience)?;
        let upload = Upload::new(body, call.body_check()?, self.limits.stall_timeout);
        let content = receive(upload, kind, &mut outgoing).await?;
        let changed = self.changed_keys(&call, &content)?;
        if !changed.is_empty() {
            return self.write(changed, outgoing, content).await;
        }

        let mut reply = self.upstream.send(&outgoing, content).await.map_err(|it| it.error)?;
        if kind == Kind::ListBuckets && reply.status.is_success() {
            let all = reply.body.collect(patience).await?;
            let shown = call.with_permissions(&self.endpoint, &self.gateway, |permissions| {
                xml::filter_buckets(&all, |bucket| permissions.shows(bucket))
            });
            let shown = shown.ok_or_else(|| unavailable("its list of buckets is not sound XML"))?;
            reply.body = ReplyBody::Whole(shown);
        }
        let UpstreamReply { status, headers, body } = reply;
        let length = headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let body = match body {
            _ if call.request.head.method == Method::HEAD => match length {
                Some(length) => reply::object(Body::Bytes(Default::default()), Some(length)),
                None => BoxBody::new(body::None::new()),
            },
            ReplyBody::Whole(body) if status.is_success() => BoxBody::new(body),
            ReplyBody::Whole(body) => BoxBody::new(xml::without_credentials(body)),
            body => streamed(body, length, patience, Arc::clone(&self.endpoint.metrics)),
        };
        Ok(passed_on(status, &headers, body))
    }

    /// The keys whose cached copies the call may make wrong. Those in a body are checked here.
    fn changed_keys(&self, call: &Call<'_>, content: &Content) -> Result<Vec<Key>> {
        let request = &call.request;
        let is_safe = matches!(request.head.method, Method::GET | Method::HEAD);
        let mut names = match (call.operation.kind(), content) {
            (Kind::Write | Kind::Assemble | Kind::Delete, _) => vec![request.key.to_string()],
            (Kind::Admin, _) if !is_safe => vec![request.key.to_string()],
            (Kind::DeleteMany, Content::Whole(body)) => {
                let mut names = xml::deleted_keys(body)?;
                // Some parsers trim the text of an element.
                let trimmed: Vec<_> = names.iter().map(|name| name.trim().to_owned()).collect();
                names.extend(trimmed.into_iter().filter(|name| !name.is_empty()));
                call.with_permissions(&self.endpoint, &self.gateway, |permissions| {
                    names
                        .iter()
                        .try_for_each(|name| permissions.check_delete(&request.bucket, name))
                })?;
                names
            }
            _ => Vec::new(),
        };
        let tidied: Vec<_> =
            names.iter().filter_map(|name| Some(resolve(name)?.into_owned())).collect();
        names.extend(tidied);
        names.retain(|name| !name.is_empty());
        names.sort_unstable();
        names.dedup();
        names
            .iter()
            .map(|name| cache_key(&self.endpoint.key_prefix, &request.bucket, name))
            .collect()
    }
}

/// Reads a small body whole, and then sends the checksum of its trailer as a header.
async fn receive(mut upload: Upload, kind: Kind, outgoing: &mut Outgoing) -> Result<Content> {
    let limit = if kind == Kind::DeleteMany { MAX_BATCH_BYTES } else { MAX_BUFFERED_BYTES };
    match upload.collect(limit).await? {
        Some(body) => {
            if let Some(checksum) = &upload.check.trailer {
                outgoing.add(checksum.header, checksum.text().as_bytes())?;
            }
            Ok(Content::Whole(body))
        }
        None if kind == Kind::DeleteMany => Err(Code::MaxMessageLengthExceeded
            .because(format!("a batch delete may have {MAX_BATCH_BYTES} bytes at most"))),
        None if upload.check.length.is_none() => Err(Code::MissingContentLength
            .because(format!("a body of over {MAX_BUFFERED_BYTES} bytes needs a Content-Length"))),
        None => Ok(Content::Streamed(Box::new(upload))),
    }
}

fn streamed(
    body: ReplyBody,
    length: Option<u64>,
    patience: Duration,
    metrics: Arc<Metrics>,
) -> BoxBody {
    let pieces = stream::try_unfold((body, metrics), move |(mut body, metrics)| async move {
        let piece = body.next(patience).await;
        let piece =
            piece.map_err(|it| terrace_tiers::Error::new(ErrorKind::Unavailable, it.message))?;
        metrics.count_sent(Outcome::Forwarded, piece.as_ref().map_or(0, |it| it.len() as u64));
        Ok(piece.map(|piece| (piece, (body, metrics))))
    });
    reply::object(Body::Stream(pieces.boxed()), length)
}

/// The upstream's reply, around `body`.
pub(super) fn passed_on(
    status: hyper::StatusCode,
    headers: &HeaderMap,
    body: BoxBody,
) -> HttpResponse {
    let status = StatusCode::from_u16(status.as_u16()).unwrap_or(StatusCode::BAD_GATEWAY);
    response_of(status, headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())), body)
}

pub(super) fn response_of<'a>(
    status: StatusCode,
    headers: impl Iterator<Item = (&'a str, &'a [u8])>,
    body: BoxBody,
) -> HttpResponse {
    let mut response = HttpResponse::with_body(status, body);
    for (name, value) in headers.filter(|(name, _)| !HOP_BY_HOP.contains(name)) {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value))
        {
            response.headers_mut().append(name, value);
        }
    }
    response.headers_mut().insert(TIER, HeaderValue::from_static(origin::NAME));
    response
}
