//! Sending a write upstream, so that no read returns the older object once it is acknowledged.
//!
//! Before anything is sent, each key's owner records the write as pending and drops its copy. While
//! a write is pending, reads of the key go to the upstream and store nothing. When the outcome is
//! known the record is ended, and only then does the client hear of it. If the outcome is not known,
//! or this process dies, the record stays until the write can no longer land.

use std::rc::Rc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::body::BoxBody;
use bytes::{Bytes, BytesMut};
use futures::channel::{mpsc, oneshot};
use futures::{StreamExt, stream};
use hyper::StatusCode;
use terrace_tiers::s3::ErrorReply;
use terrace_tiers::{Body, ErrorKind, Key};
use tokio::time::{Instant, sleep, timeout_at};

use super::error::{Code, Result};
use super::forward::passed_on;
use super::outgoing::Outgoing;
use super::server::Worker;
use super::upstream::{Content, Failed, UpstreamReply};
use super::xml;
use crate::engine::{PENDING_WRITE_LIFETIME, UpstreamWrite};
use crate::frontend::http::reply;
use crate::gateway::Gateway;

/// How many keys of a batch are recorded at once.
const CONCURRENT_KEYS: usize = 32;
/// A reply that takes longer than this is begun, so that the client does not give up on it.
const SLOW_REPLY: Duration = Duration::from_secs(2);

impl Worker {
    /// The write runs in a task of its own, so that it ends properly if the client goes away.
    pub async fn write(
        self: &Rc<Self>,
        keys: Vec<Key>,
        outgoing: Outgoing,
        content: Content,
    ) -> Result<HttpResponse> {
        let (sender, response) = oneshot::channel();
        let worker = Rc::clone(self);
        tokio::task::spawn_local(async move {
            let record = Record { gateway: &worker.gateway, keys, id: rand::random() };
            let mut client = Client::Waiting(sender);
            let outcome = worker.write_within(&record, &outgoing, content, &mut client).await;
            client.finish(outcome);
        });
        response.await.map_err(|_| Code::ServiceUnavailable.because("the server is stopping"))?
    }

    async fn write_within(
        &self,
        record: &Record<'_>,
        outgoing: &Outgoing,
        content: Content,
        client: &mut Client,
    ) -> Result<Finished> {
        if let Err(error) = record.set_pending(true).await {
            let _ = record.set_pending(false).await;
            return Err(error);
        }
        let outcome = tokio::select! {
            outcome = self.exchange(outgoing, content, client) => outcome,
            never = record.keep_pending() => match never {},
        };
        let may_still_land = match &outcome {
            Ok(finished) => finished.may_still_land(),
            Err(failed) => failed.may_have_arrived,
        };
        // If it may still land, this starts the record's time afresh. Either way it reaches the key's present
        // owner, which may not be the one that was told first.
        let recorded = record.set_pending(may_still_land).await;
        if may_still_land {
            self.endpoint.metrics.unknown_writes.add(1);
            tracing::warn!(
                key = record.keys.first().map(tracing::field::display),
                "a write's outcome is unknown, so its object is not cached for {PENDING_WRITE_LIFETIME:?}"
            );
        }
        let finished = outcome.map_err(|failed| failed.error)?;
        if finished.status.is_success() {
            recorded?;
        }
        Ok(finished)
    }

    /// Sends the call and reads its reply to the end, since a copy states its outcome only there.
    async fn exchange(
        &self,
        outgoing: &Outgoing,
        content: Content,
        client: &mut Client,
    ) -> std::result::Result<Finished, Failed> {
        let UpstreamReply { status, headers, mut body } =
            self.upstream.send(outgoing, content).await?;
        let slow = Instant::now() + SLOW_REPLY;
        let mut whole = BytesMut::new();
        loop {
            let read = body.read_into(&mut whole, outgoing.patience);
            let has_more = match client {
                Client::Waiting(_) => timeout_at(slow, read).await.unwrap_or(Ok(true)),
                Client::Reading { .. } => read.await,
            };
            if !has_more.map_err(|error| Failed { error, may_have_arrived: true })? {
                return Ok(Finished { status, headers, body: whole.freeze() });
            }
            if Instant::now() >= slow {
                client.keep_alive(status, &headers, &whole[..xml::prolog_length(&whole)]);
            }
        }
    }
}

/// The record of one write, at the owner of each of its keys.
struct Record<'a> {
    gateway: &'a Gateway,
    keys: Vec<Key>,
    id: u64,
}

impl Record<'_> {
    /// Tells every owner, even if one fails.
    async fn set_pending(&self, is_pending: bool) -> Result<()> {
        let write = UpstreamWrite { id: self.id, is_pending };
        let told = stream::iter(&self.keys).map(|key| self.gateway.upstream_write(key, write));
        let results: Vec<_> = told.buffer_unordered(CONCURRENT_KEYS).collect().await;
        results.into_iter().collect::<std::result::Result<(), _>>().map_err(|cause| {
            Code::ServiceUnavailable.because(format!("the cached copy cannot be dropped: {cause}"))
        })
    }

    /// Renews the record for as long as the write takes.
    async fn keep_pending(&self) -> std::convert::Infallible {
        loop {
            sleep(PENDING_WRITE_LIFETIME / 3).await;
            let _ = self.set_pending(true).await;
        }
    }
}

/// A whole reply.
struct Finished {
    status: StatusCode,
    headers: hyper::HeaderMap,
    body: Bytes,
}

impl Finished {
    /// A server's error may come from a gateway whose backend goes on with the write.
    /// Throttling is the service's own refusal.
    fn may_still_land(&self) -> bool {
        match self.status {
            StatusCode::NOT_IMPLEMENTED => false,
            StatusCode::SERVICE_UNAVAILABLE => {
                ErrorReply::parse(&self.body).is_none_or(|error| error.code != "SlowDown")
            }
            StatusCode::REQUEST_TIMEOUT => true,
            StatusCode::OK => xml::is_error(&self.body),
            status => status.is_server_error(),
        }
    }
}

enum Client {
    Waiting(oneshot::Sender<Result<HttpResponse>>),
    /// It has the reply's head, and `sent` bytes of the body. The reply's own limit bounds the queue.
    Reading {
        pieces: mpsc::UnboundedSender<terrace_tiers::Result<Bytes>>,
        sent: usize,
    },
}

impl Client {
    /// Sends the head and what is new of `prolog`, neither of which acknowledges the write.
    fn keep_alive(&mut self, status: StatusCode, headers: &hyper::HeaderMap, prolog: &[u8]) {
        if matches!(self, Self::Waiting(_)) {
            let (pieces, receiver) = mpsc::unbounded();
            let body = reply::object(Body::Stream(receiver.boxed()), None);
            if let Self::Waiting(sender) =
                std::mem::replace(self, Self::Reading { pieces, sent: 0 })
            {
                let _ = sender.send(Ok(passed_on(status, headers, body)));
            }
        }
        if let Self::Reading { pieces, sent } = self {
            let _ = pieces.unbounded_send(Ok(Bytes::copy_from_slice(&prolog[*sent..])));
            *sent = prolog.len();
        }
    }

    fn finish(self, outcome: Result<Finished>) {
        match self {
            Self::Waiting(sender) => {
                let _ = sender.send(outcome.map(|Finished { status, headers, body }| {
                    let body =
                        if status.is_success() { body } else { xml::without_credentials(body) };
                    passed_on(status, &headers, BoxBody::new(body))
                }));
            }
            Self::Reading { pieces, sent } => {
                let rest = outcome.map(|finished| finished.body.slice(sent..));
                let broken = |cause| terrace_tiers::Error::new(ErrorKind::Unavailable, cause);
                let _ = pieces.unbounded_send(rest.map_err(|error| broken(error.message)));
            }
        }
    }
}
