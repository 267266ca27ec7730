//! What a client sends: the heads of its requests, and their bodies. actix's codec parses both.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use actix_http::error::{ParseError, PayloadError};
use actix_http::h1::{Codec, Message, MessageType};
use actix_web::dev::Payload;
use bytes::{Bytes, BytesMut};
use futures::Stream;
use tokio_util::codec::Decoder;

use super::connection::Connection;
use super::fairness::WorkCount;

const MIN_READ_BYTES: usize = 8 << 10;
const MAX_READ_BYTES: usize = 128 << 10;
/// With many connections open, buffers are kept small, at some cost in speed.
const CROWDED_READ_BYTES: usize = 32 << 10;
/// How much is read ahead of a request that is being served, or skipped of a body that is unread.
const MAX_AHEAD_BYTES: usize = 128 << 10;
/// The codec panics on a header with a longer name.
const MAX_NAME_BYTES: usize = u16::MAX as usize;
/// Handling a chunk costs about as much as reading this many bytes.
const CHUNK_COST_BYTES: usize = 512;

pub(super) struct Input {
    connection: Rc<RefCell<Connection>>,
    /// It remembers the last request, so that it can also encode the head of the reply.
    pub codec: Codec,
    buffer: BytesMut,
    /// It grows while reads fill the buffer.
    read_bytes: usize,
    /// Whether the client has closed its side.
    pub is_at_end: bool,
    body: BodyState,
    /// A body may be read in another task, which has to hear when the connection goes.
    body_reader: Option<Waker>,
    body_bytes: WorkCount<{ 512 << 10 }>,
}

/// How far the last request's body has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BodyState {
    Complete,
    /// A [`RequestBody`] may still ask for more.
    Open,
    Abandoned,
    Broken,
}

impl Input {
    pub fn new(connection: Rc<RefCell<Connection>>, codec: Codec) -> Self {
        Self {
            connection,
            codec,
            buffer: BytesMut::new(),
            read_bytes: MIN_READ_BYTES,
            is_at_end: false,
            body: BodyState::Complete,
            body_reader: None,
            body_bytes: WorkCount::default(),
        }
    }

    pub fn has_unread_bytes(&self) -> bool {
        !self.buffer.is_empty() || self.body != BodyState::Complete
    }

    /// The next request, if all of its head has been read. The last one's body must be complete.
    pub fn decode_head(&mut self) -> Result<Option<actix_http::Request>, ParseError> {
        if self.buffer.is_empty() {
            if self.read_bytes > MIN_READ_BYTES {
                self.read_bytes = MIN_READ_BYTES;
                self.buffer = BytesMut::new();
            }
            // Starting again at the front keeps a connection to the same few cache lines.
            let _ = self.buffer.try_reclaim(MIN_READ_BYTES);
            return Ok(None);
        }
        if self.buffer.len() > MAX_NAME_BYTES && has_overlong_name(&self.buffer) {
            return Err(ParseError::TooLarge);
        }
        match self.codec.decode(&mut self.buffer)? {
            Some(Message::Item(request)) => Ok(Some(request)),
            Some(Message::Chunk(_)) => Err(ParseError::Incomplete),
            None => Ok(None),
        }
    }

    /// The body of the request that was decoded last.
    pub fn open_body(input: &Rc<RefCell<Self>>) -> Payload {
        let mut this = input.borrow_mut();
        if this.codec.message_type() == MessageType::None {
            return Payload::None;
        }
        this.body = BodyState::Open;
        this.body_bytes = WorkCount::default();
        let body = RequestBody { input: Some(Rc::downgrade(input)), next: None };
        Payload::Stream { payload: Box::pin(body) }
    }

    /// Skips what has arrived of an abandoned body, and says whether another request can follow.
    pub fn finish_body(&mut self) -> bool {
        let mut skipped = 0;
        while self.body == BodyState::Abandoned && skipped < MAX_AHEAD_BYTES {
            match self.poll_chunk(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Some(Ok(chunk))) => skipped += chunk.len(),
                _ => break,
            }
        }
        self.body == BodyState::Complete
    }

    /// Reads once from the connection.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut connection = self.connection.borrow_mut();
        // Chunks are slices of the buffer, so a new one for each read would let a trickle hold many.
        if self.buffer.capacity() - self.buffer.len() < self.read_bytes / 4 {
            self.buffer.reserve(self.read_bytes);
        }
        let room = self.buffer.capacity() - self.buffer.len();
        let read = tokio_util::io::poll_read_buf(Pin::new(&mut *connection), cx, &mut self.buffer);
        let count = ready!(read)?;
        self.is_at_end = count == 0;
        self.body_bytes.add(count);
        if count == room {
            let most = if connection.is_crowded() { CROWDED_READ_BYTES } else { MAX_READ_BYTES };
            self.read_bytes = most.min(self.read_bytes * 4);
        }
        Poll::Ready(Ok(()))
    }

    /// Fails once the client has reset the connection, so that work for it can be given up.
    pub fn check_reset(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while self.body == BodyState::Complete
            && !self.is_at_end
            && self.buffer.len() < MAX_AHEAD_BYTES
            && self.poll_fill(cx)?.is_ready()
        {}
        Ok(())
    }

    /// Throws input away until the client closes its side.
    pub fn poll_discard(
        &mut self,
        cx: &mut Context<'_>,
        has_input: &mut bool,
    ) -> Poll<io::Result<()>> {
        self.break_body();
        while !self.is_at_end {
            self.buffer.clear();
            ready!(self.body_bytes.poll_proceed(cx));
            ready!(self.poll_fill(cx))?;
            *has_input = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, PayloadError>>> {
        let error = loop {
            ready!(self.body_bytes.poll_proceed(cx));
            let chunk = self.decode_chunk();
            match self.body {
                _ if chunk.is_some() => return Poll::Ready(chunk.map(Ok)),
                BodyState::Complete => return Poll::Ready(None),
                BodyState::Broken => break PayloadError::EncodingCorrupted,
                _ if self.is_at_end => break PayloadError::Incomplete(None),
                BodyState::Open | BodyState::Abandoned => {}
            }
            if let Err(error) = ready!(self.poll_fill(cx)) {
                break PayloadError::Incomplete(Some(error));
            }
        };
        self.body = BodyState::Broken;
        Poll::Ready(Some(Err(error)))
    }

    fn decode_chunk(&mut self) -> Option<Bytes> {
        if matches!(self.body, BodyState::Open | BodyState::Abandoned) {
            match self.codec.decode(&mut self.buffer) {
                Ok(Some(Message::Chunk(Some(chunk)))) => return Some(chunk),
                Ok(Some(Message::Chunk(None))) => self.body = BodyState::Complete,
                Ok(Some(Message::Item(_))) | Err(_) => self.body = BodyState::Broken,
                Ok(None) => {}
            }
        }
        None
    }

    fn break_body(&mut self) {
        self.body = BodyState::Broken;
        self.body_reader.take().into_iter().for_each(Waker::wake);
    }
}

fn has_overlong_name(buffer: &[u8]) -> bool {
    let lines = buffer.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let mut headers = lines.skip_while(|it| it.is_empty()).skip(1).take_while(|it| !it.is_empty());
    headers.any(|line| line.get(..=MAX_NAME_BYTES).is_some_and(|start| !start.contains(&b':')))
}

impl Drop for Input {
    fn drop(&mut self) {
        self.break_body();
    }
}

/// It reads from the connection only when it is asked, so a slow handler slows its client.
struct RequestBody {
    /// It is let go at the body's end, since what follows belongs to the next request.
    input: Option<Weak<RefCell<Input>>>,
    next: Option<Bytes>,
}

impl Stream for RequestBody {
    type Item = Result<Bytes, PayloadError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(input) = &self.input else { return Poll::Ready(None) };
        let Some(input) = input.upgrade() else {
            self.input = None;
            return Poll::Ready(Some(Err(PayloadError::Incomplete(None))));
        };
        let mut input = input.borrow_mut();
        input.body_bytes.add(CHUNK_COST_BYTES);
        ready!(input.body_bytes.poll_proceed(cx));
        let item = match self.next.take() {
            Some(chunk) => Some(Ok(chunk)),
            None => match input.poll_chunk(cx) {
                Poll::Ready(item) => item,
                Poll::Pending => {
                    input.body_reader = Some(cx.waker().clone());
                    return Poll::Pending;
                }
            },
        };
        // A reader that knows the length may never ask for the end, so it is looked for now.
        self.next = input.decode_chunk();
        if input.body == BodyState::Complete || !matches!(item, Some(Ok(_))) {
            self.input = None;
        }
        Poll::Ready(item)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(input) = self.input.as_ref().and_then(Weak::upgrade) {
            let body = &mut input.borrow_mut().body;
            if *body == BodyState::Open {
                *body = BodyState::Abandoned;
            }
        }
    }
}
