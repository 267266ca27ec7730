//! Serving one connection's requests, in turn.
//!
//! actix-web has a loop for this too, but it takes a body only as bytes, so it cannot use
//! `sendfile`, and its timers and layers cost a small hit more than the cache does.
//!
//! A connection lets the others go first after it has read a request, and again before it writes the
//! reply. So a busy worker reads many requests, answers them all, and then writes them all. The
//! kernel's code and the cache's each stay in the processor's caches for a whole batch, which saves
//! a small hit about a tenth of its cost.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_http::error::ParseError;
use actix_http::h1::{Codec, Message};
use actix_http::{ConnectionType, ServiceConfig};
use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::{Method, StatusCode, Version};
use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, Sleep, sleep_until, timeout};
use tokio_util::codec::Encoder;

use super::connection::{Connection, Connections};
use super::fairness::{WorkCount, to_back_of_queue};
use super::input::Input;
use super::output::Output;
use super::pinned::PinnedBytes;
use super::reply::FileSource;
use super::server::Handler;
use super::{Request, Response};
use crate::engine::{HitParts, LEAST_FILE_BYTES, Part};

/// Before a close, input is thrown away so that its sender gets to see the reply: for up to so many
/// periods, until one passes in which none came.
const LINGER_PERIOD: Duration = Duration::from_secs(5);
const LINGER_PERIODS: usize = 6;
/// What a head that has begun to arrive gets at a stop.
const STOP_GRACE: Duration = Duration::from_secs(2);
/// How many replies to pipelined requests are made in a row.
const PIPELINED: usize = 16;

type BodyParts = LocalBoxStream<'static, io::Result<Part>>;

pub(super) struct Dispatcher<'a> {
    connections: &'a Connections,
    connection: Rc<RefCell<Connection>>,
    input: Rc<RefCell<Input>>,
    output: Output,
    peer: SocketAddr,
    /// It is moved on only when it fires early, so a busy connection never touches it.
    timer: Pin<Box<Sleep>>,
    wait: Option<Wait>,
    replies: WorkCount<PIPELINED>,
}

/// What the connection waits for between requests, and until when.
#[derive(Clone, Copy)]
enum Wait {
    Idle(Instant),
    Head(Instant),
}

enum Next {
    Request(Request),
    Refusal(StatusCode),
    End,
}

/// How the client learns where a body ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Length(u64),
    Chunked,
    Close,
}

impl<'a> Dispatcher<'a> {
    pub fn new(
        connections: &'a Connections,
        connection: Connection,
        peer: SocketAddr,
        config: ServiceConfig,
    ) -> Self {
        let connection = Rc::new(RefCell::new(connection));
        let deadline = Instant::now() + connections.limits().header_timeout;
        Self {
            connections,
            input: Rc::new(RefCell::new(Input::new(Rc::clone(&connection), Codec::new(config)))),
            output: Output::new(Rc::clone(&connection)),
            connection,
            peer,
            timer: Box::pin(sleep_until(deadline)),
            wait: Some(Wait::Head(deadline)),
            replies: WorkCount::default(),
        }
    }

    pub async fn run(mut self, handler: &Rc<impl Handler>) -> io::Result<()> {
        loop {
            let request = match poll_fn(|cx| self.poll_next(cx)).await? {
                Next::Request(request) => request,
                Next::Refusal(status) => return Box::pin(self.refuse(status)).await,
                Next::End => return poll_fn(|cx| self.output.poll_shutdown(cx)).await,
            };
            let body = Input::open_body(&self.input);
            let expects = request.head().expect();
            let response =
                if let Some(refusal) = expects.then(|| handler.preview(&request)).flatten() {
                    drop(body);
                    refusal.into()
                } else {
                    if expects {
                        self.output.buffer.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
                    }
                    let mut serving = pin!(handler.serve(&request, body));
                    poll_fn(|cx| self.poll_beside(serving.as_mut().poll(cx), cx)).await?
                };
            let (is_head, version) = (request.method() == Method::HEAD, request.version());
            drop(request);
            self.respond(response, is_head, version).await?;
            if !self.input.borrow().codec.keep_alive() {
                return Box::pin(self.close()).await;
            }
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Next>> {
        let mut input = self.input.borrow_mut();
        let next = match input.decode_head() {
            Ok(Some(mut request)) => {
                request.head_mut().peer_addr = Some(self.peer);
                self.wait = None;
                Next::Request(Request(request))
            }
            Err(ParseError::TooLarge) => Next::Refusal(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
            Err(_) => Next::Refusal(StatusCode::BAD_REQUEST),
            Ok(None) if input.is_at_end => Next::End,
            Ok(None) => {
                // Only now, so that the replies to pipelined requests share a write.
                ready!(self.output.poll_flush(cx))?;
                if input.poll_fill(cx)?.is_ready() {
                    return to_back_of_queue(cx);
                }
                let has_begun = input.has_unread_bytes();
                drop(input);
                ready!(self.poll_timeout(cx, has_begun))
            }
        };
        Poll::Ready(Ok(next))
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>, has_begun: bool) -> Poll<Next> {
        let limits = self.connections.limits();
        let wait = match self.wait {
            None | Some(Wait::Idle(_)) if has_begun => {
                Wait::Head(Instant::now() + limits.header_timeout)
            }
            None => Wait::Idle(Instant::now() + limits.idle_timeout),
            Some(wait) => wait,
        };
        let wait = match wait {
            _ if !self.connections.is_stopping() => wait,
            Wait::Head(deadline) if has_begun => {
                Wait::Head(deadline.min(Instant::now() + STOP_GRACE))
            }
            Wait::Head(_) | Wait::Idle(_) => return Poll::Ready(Next::End),
        };
        self.wait = Some(wait);
        let (deadline, next) = match wait {
            Wait::Head(deadline) => (deadline, Next::Refusal(StatusCode::REQUEST_TIMEOUT)),
            Wait::Idle(deadline) => (deadline, Next::End),
        };
        if deadline < self.timer.deadline() {
            self.timer.as_mut().reset(deadline);
        }
        loop {
            ready!(self.timer.as_mut().poll(cx));
            if deadline <= self.timer.deadline() {
                return Poll::Ready(next);
            }
            self.timer.as_mut().reset(deadline);
        }
    }

    /// Passes on `work`'s outcome. While there is none, it sends what is waiting, and fails if the
    /// client is gone.
    fn poll_beside<T>(&mut self, work: Poll<T>, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        if work.is_pending() {
            let _ = self.output.poll_flush(cx)?;
            self.input.borrow_mut().check_reset(cx)?;
        }
        work.map(Ok)
    }

    async fn respond(
        &mut self,
        mut response: Response,
        is_head: bool,
        version: Version,
    ) -> io::Result<()> {
        let status = response.http.status();
        let size = response.http.body().size();
        let framing = match size {
            _ if is_head || matches!(status.as_u16(), 204 | 304) => Framing::Length(0),
            BodySize::None => Framing::Length(0),
            BodySize::Sized(length) => Framing::Length(length),
            BodySize::Stream if version < Version::HTTP_11 || status.is_informational() => {
                Framing::Close
            }
            BodySize::Stream => Framing::Chunked,
        };
        let parts = match framing {
            Framing::Length(LEAST_FILE_BYTES..) => self.file_parts(&mut response.http),
            _ => None,
        };
        let body = self.encode_head(response, size, framing)?;
        self.replies.add(if self.input.borrow().has_unread_bytes() { 1 } else { PIPELINED });
        poll_fn(|cx| self.replies.poll_proceed(cx)).await;
        let (parts, _pinned) = match (parts, framing) {
            (Some(parts), _) => {
                drop(body);
                (parts.map_err(io::Error::other).boxed_local(), Some(PinnedBytes::of_stream()))
            }
            // Even with no body, this writes a buffer that is full.
            (None, Framing::Length(0)) => return self.output.send(&[]).await,
            (None, Framing::Length(_)) => match body.try_into_bytes() {
                Ok(bytes) => return self.output.send(&bytes).await,
                Err(body) => (chunks_of(body), None),
            },
            (None, _) => (chunks_of(body), None),
        };
        if framing == Framing::Close && !status.is_informational() {
            return Box::pin(self.send_until_close(parts)).await;
        }
        Box::pin(self.send_parts(parts, framing)).await
    }

    fn encode_head(
        &mut self,
        Response { http, lines }: Response,
        size: BodySize,
        framing: Framing,
    ) -> io::Result<BoxBody> {
        let mut input = self.input.borrow_mut();
        let (mut response, body) = actix_http::Response::from(http).into_parts();
        let head = response.head_mut();
        // The codec does not keep a connection whose offer to upgrade was passed over.
        let is_last = framing == Framing::Close || input.codec.upgrade();
        if !input.finish_body() || is_last || self.connections.is_stopping() {
            head.set_connection_type(ConnectionType::Close);
        }
        head.no_chunking(framing == Framing::Close);
        let buffer = &mut self.output.buffer;
        input.codec.encode(Message::Item((response, size)), buffer)?;
        lines.append_to_head(buffer);
        Ok(body)
    }

    /// The reply's body as parts of files, if it has that form and this connection can send it.
    fn file_parts(&self, response: &mut HttpResponse) -> Option<HitParts> {
        if self.connection.borrow().is_encrypted() || !cfg!(target_os = "linux") {
            return None;
        }
        let source = response.extensions_mut().remove::<FileSource>()?;
        source.into_parts(&self.connections.sealed)
    }

    /// A plain close would look like the end of such a body, even if the process was killed.
    async fn send_until_close(&mut self, parts: BodyParts) -> io::Result<()> {
        self.connection.borrow().set_reset_on_close(true);
        self.send_parts(parts, Framing::Close).await?;
        poll_fn(|cx| self.output.poll_flush(cx)).await?;
        self.connection.borrow().set_reset_on_close(false);
        Ok(())
    }

    /// Sends a body that comes in pieces. An error in it breaks the connection.
    async fn send_parts(&mut self, mut parts: BodyParts, framing: Framing) -> io::Result<()> {
        let mut sent = 0;
        let cause = loop {
            let part = poll_fn(|cx| self.poll_beside(parts.poll_next_unpin(cx), cx)).await?;
            let part = match (part, framing) {
                (Some(Err(cause)), _) => break cause,
                (Some(Ok(part)), Framing::Length(length)) if part.length() > length - sent => {
                    break io::Error::other("it is longer than was declared");
                }
                (Some(Ok(part)), _) => part,
                (None, Framing::Length(length)) if sent < length => {
                    break io::Error::other("it is shorter than was declared");
                }
                (None, Framing::Chunked) => return self.output.send(b"0\r\n\r\n").await,
                (None, _) => return Ok(()),
            };
            sent += part.length();
            match part {
                // An empty chunk would end a chunked reply.
                Part::Bytes(bytes) if bytes.is_empty() => {}
                Part::Bytes(bytes) if framing == Framing::Chunked => {
                    self.output.send(format!("{:X}\r\n", bytes.len()).as_bytes()).await?;
                    self.output.send(&bytes).await?;
                    self.output.send(b"\r\n").await?;
                }
                Part::Bytes(bytes) => self.output.send(&bytes).await?,
                Part::File(file, range) => {
                    if let Err(cause) = self.output.send_file(file, range).await? {
                        break cause;
                    }
                }
            }
        };
        tracing::warn!(cause = cause.to_string(), "a reply's body broke off");
        // The buffer may hold whole replies to earlier requests.
        poll_fn(|cx| self.output.poll_flush(cx)).await?;
        Err(cause)
    }

    async fn refuse(mut self, status: StatusCode) -> io::Result<()> {
        let mut response = HttpResponse::new(status);
        response.head_mut().set_connection_type(ConnectionType::Close);
        self.encode_head(response.into(), BodySize::Sized(0), Framing::Length(0))?;
        self.close().await
    }

    /// Closing with input unread would reset the connection, and lose what is unsent of the reply.
    async fn close(mut self) -> io::Result<()> {
        poll_fn(|cx| self.output.poll_shutdown(cx)).await?;
        for _ in 0..LINGER_PERIODS {
            let mut has_input = false;
            let discard = poll_fn(|cx| self.input.borrow_mut().poll_discard(cx, &mut has_input));
            if timeout(LINGER_PERIOD, discard).await.is_ok()
                || !has_input
                || self.connections.is_stopping()
            {
                break;
            }
        }
        Ok(())
    }
}

fn chunks_of(mut body: BoxBody) -> BodyParts {
    let chunks = stream::poll_fn(move |cx| Pin::new(&mut body).poll_next(cx));
    chunks.map_ok(Part::Bytes).map_err(|cause| io::Error::other(cause.to_string())).boxed_local()
}
