//! Signing a call again and sending it to the upstream.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use terrace_tiers::s3::Service;
use terrace_tiers::s3::sigv4::sha256_hex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::chunked::Encoder;
use super::error::{Code, Result, S3Error};
use super::outgoing::{Outgoing, streamed_headers, trailer_line};
use super::upload::Upload;
use crate::net::outbound::root_cause;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 seconds after which AWS closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_IDLE_CONNECTIONS: usize = 256;
/// How long a large body waits for `100 Continue`. One with a trailer waits longer, since only a
/// refusal that comes before the body lets it be sent again without the trailer.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);
const TRAILER_CONTINUE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most that is kept of a reply which is read whole.
const MAX_REPLY_BYTES: usize = 8 << 20;

type UpstreamBody = UnsyncBoxBody<Bytes, Infallible>;

pub(super) enum Content {
    /// It has been checked.
    Whole(Bytes),
    /// Its length is known.
    Streamed(Box<Upload>),
}

pub(super) struct UpstreamReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: ReplyBody,
}

pub(super) enum ReplyBody {
    Whole(Bytes),
    Streamed(Incoming),
}

/// A call that has no reply.
pub(super) struct Failed {
    pub error: S3Error,
    /// Whether the upstream may have all of the request.
    pub may_have_arrived: bool,
}

impl From<S3Error> for Failed {
    fn from(error: S3Error) -> Self {
        Self { error, may_have_arrived: false }
    }
}

pub(super) fn unavailable(cause: impl std::fmt::Display) -> S3Error {
    Code::ServiceUnavailable.because(format!("the upstream failed: {cause}"))
}

fn silent(patience: Duration) -> S3Error {
    unavailable(format_args!("it was silent for {patience:?}"))
}

/// One worker's connections to the upstream.
pub(super) struct Upstream {
    service: Service,
    client: Client<HttpsConnector<HttpConnector>, UpstreamBody>,
}

/// How far a streamed request got.
enum Attempt {
    /// None of the body was used, so it can be sent again.
    Early(Result<UpstreamReply>),
    Final(std::result::Result<UpstreamReply, Failed>),
}

impl Upstream {
    pub fn new(service: Service, tls: rustls::ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(connector.enable_http1().wrap_connector(tcp));
        Self { service, client }
    }

    pub async fn send(
        &self,
        outgoing: &Outgoing,
        content: Content,
    ) -> std::result::Result<UpstreamReply, Failed> {
        match content {
            Content::Whole(body) => self.send_whole(outgoing, body).await,
            Content::Streamed(upload) => self.send_streamed(outgoing, *upload).await,
        }
    }

    async fn send_whole(
        &self,
        outgoing: &Outgoing,
        body: Bytes,
    ) -> std::result::Result<UpstreamReply, Failed> {
        let hash = sha256_hex(&body);
        let mut headers = outgoing.headers.clone();
        if !body.is_empty() || matches!(outgoing.method, Method::PUT | Method::POST) {
            headers.insert(header::CONTENT_LENGTH, body.len().into());
        }
        let mut may_repeat = true;
        loop {
            let content = Full::new(body.clone()).boxed_unsync();
            let request = self.sign(outgoing, headers.clone(), &hash, content).await?;
            let arrived = |error| Failed { error, may_have_arrived: true };
            let sent = timeout(outgoing.patience, self.client.request(request)).await;
            let is_first = std::mem::take(&mut may_repeat);
            match sent.map_err(|_| arrived(silent(outgoing.patience)))? {
                // The upstream may have closed an idle connection just as it was used.
                Err(cause) if is_first && outgoing.method.is_safe() && !cause.is_connect() => {}
                Err(cause) => return Err(failed(&cause, !cause.is_connect())),
                Ok(response) => {
                    let reply =
                        UpstreamReply::new(response, outgoing.patience).await.map_err(arrived)?;
                    if !is_first || !self.has_moved(outgoing, &reply) {
                        return Ok(reply);
                    }
                }
            }
        }
    }

    async fn send_streamed(
        &self,
        outgoing: &Outgoing,
        mut upload: Upload,
    ) -> std::result::Result<UpstreamReply, Failed> {
        let mut with_trailer = upload.check.trailer.is_some();
        let mut may_repeat = true;
        loop {
            match self.attempt(outgoing, &mut upload, with_trailer).await {
                Attempt::Final(outcome) => return outcome,
                Attempt::Early(Ok(reply)) if may_repeat && self.has_moved(outgoing, &reply) => {
                    may_repeat = false;
                }
                // Older services know no trailers. The checksum is then checked here alone.
                Attempt::Early(Ok(reply))
                    if with_trailer && matches!(reply.status.as_u16(), 400 | 501) =>
                {
                    with_trailer = false;
                }
                Attempt::Early(outcome) => return Ok(outcome?),
            }
        }
    }

    async fn attempt(
        &self,
        outgoing: &Outgoing,
        upload: &mut Upload,
        with_trailer: bool,
    ) -> Attempt {
        let (mut sender, receiver) = mpsc::channel::<Bytes>(2);
        let body = StreamBody::new(receiver.map(|piece| Ok(Frame::data(piece)))).boxed_unsync();
        let request = match streamed_headers(outgoing, upload, with_trailer) {
            Ok((headers, hash)) => self.sign(outgoing, headers, &hash, body).await,
            Err(error) => Err(error),
        };
        let mut request = match request {
            Ok(request) => request,
            Err(error) => return Attempt::Early(Err(error)),
        };
        let invited = Arc::new(Notify::new());
        let invite = Arc::clone(&invited);
        hyper::ext::on_informational(&mut request, move |_| invite.notify_one());

        // `sender` outlives the reading of an early reply, since ending the body short would close
        // the connection under it.
        let patience = outgoing.patience;
        let mut reply = pin!(async {
            let response = self.client.request(request).await;
            UpstreamReply::new(response.map_err(|cause| unavailable(root_cause(&cause)))?, patience)
                .await
        });
        let wait = if with_trailer { TRAILER_CONTINUE_TIMEOUT } else { CONTINUE_TIMEOUT };
        tokio::select! {
            biased;
            reply = &mut reply => return Attempt::Early(reply),
            () = invited.notified() => {}
            () = sleep(wait) => {}
        }
        let replied = tokio::select! {
            biased;
            reply = &mut reply => Some(reply),
            pumped = pump(upload, with_trailer, &mut sender, patience) => pumped.err().map(Err),
        };
        let outcome = match replied {
            Some(outcome) => outcome,
            None => {
                sender.disconnect();
                timeout(patience, reply).await.unwrap_or_else(|_| Err(silent(patience)))
            }
        };
        let may_have_arrived = upload.is_verified();
        Attempt::Final(outcome.map_err(|error| Failed { error, may_have_arrived }))
    }

    async fn sign(
        &self,
        outgoing: &Outgoing,
        headers: HeaderMap,
        payload_hash: &str,
        body: UpstreamBody,
    ) -> Result<hyper::Request<UpstreamBody>> {
        let Outgoing { method, bucket, key, query, patience, .. } = outgoing;
        let mut request = hyper::Request::new(body);
        *request.method_mut() = method.clone();
        *request.uri_mut() =
            self.service.uri(bucket, key.as_bytes(), query).map_err(unavailable)?;
        *request.headers_mut() = headers;
        let signed =
            timeout(*patience, self.service.sign(bucket, &mut request, payload_hash)).await;
        signed.map_err(|_| unavailable("no credentials came in time"))?.map_err(unavailable)?;
        Ok(request)
    }

    /// Whether AWS has just named the bucket's real region.
    fn has_moved(&self, outgoing: &Outgoing, reply: &UpstreamReply) -> bool {
        matches!(reply.status.as_u16(), 301 | 307 | 400)
            && self.service.learn_region(&outgoing.bucket, &reply.headers)
    }
}

fn failed(cause: &legacy::Error, may_have_arrived: bool) -> Failed {
    Failed { error: unavailable(root_cause(cause)), may_have_arrived }
}

/// Moves the body to the upstream's connection. If that closes, the reply will say why.
async fn pump(
    upload: &mut Upload,
    with_trailer: bool,
    sender: &mut mpsc::Sender<Bytes>,
    patience: Duration,
) -> Result<()> {
    let mut encoder = with_trailer.then(|| Encoder::new(upload.check.length.unwrap_or_default()));
    let mut send = async |piece| {
        let sent = timeout(patience, sender.feed(piece)).await;
        sent.map(|sent| sent.is_ok()).map_err(|_| silent(patience))
    };
    while let Some(data) = upload.next().await? {
        let pieces = match &mut encoder {
            Some(encoder) => encoder.encode(data),
            None => vec![data],
        };
        for piece in pieces {
            if !send(piece).await? {
                return Ok(());
            }
        }
    }
    if let Some(trailer) = upload.check.trailer.as_ref().filter(|_| with_trailer) {
        send(Encoder::end(&trailer_line(trailer))).await?;
    }
    Ok(())
}

impl UpstreamReply {
    /// Anything but a success is read whole.
    async fn new(response: hyper::Response<Incoming>, patience: Duration) -> Result<Self> {
        let (head, body) = response.into_parts();
        let mut body = ReplyBody::Streamed(body);
        if !head.status.is_success() {
            body = ReplyBody::Whole(body.collect(patience).await?);
        }
        Ok(Self { status: head.status, headers: head.headers, body })
    }
}

impl ReplyBody {
    pub async fn next(&mut self, patience: Duration) -> Result<Option<Bytes>> {
        let body = match self {
            Self::Whole(bytes) => {
                return Ok(Some(std::mem::take(bytes)).filter(|it| !it.is_empty()));
            }
            Self::Streamed(body) => body,
        };
        while let Some(frame) =
            timeout(patience, body.frame()).await.map_err(|_| silent(patience))?
        {
            if let Ok(data) = frame.map_err(|cause| unavailable(root_cause(&cause)))?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// Adds the next piece to `whole`, and says whether there was one.
    pub async fn read_into(&mut self, whole: &mut BytesMut, patience: Duration) -> Result<bool> {
        let Some(piece) = self.next(patience).await? else { return Ok(false) };
        if whole.len() + piece.len() > MAX_REPLY_BYTES {
            return Err(unavailable(format_args!("its reply is over {MAX_REPLY_BYTES} bytes")));
        }
        whole.extend_from_slice(&piece);
        Ok(true)
    }

    pub async fn collect(&mut self, patience: Duration) -> Result<Bytes> {
        let mut whole = BytesMut::new();
        while self.read_into(&mut whole, patience).await? {}
        Ok(whole.freeze())
    }
}
