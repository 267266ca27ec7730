//! What both ends of a link have: the outgoing buffer, and bodies under flow control.
//!
//! A body's sender reads a chunk only once the receiver has given credit for it. So a slow client
//! holds up no other exchange, and a request that is turned away leaves its body unread.

use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use terrace_tiers::{ByteStream, Error, ErrorKind};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, Semaphore, mpsc};

use super::frame::{self, Frame, FrameKind, violation};
use super::liveness::Liveness;
use super::{INLINE_BYTES, Message};

/// The chunks of one body that may be on their way.
const WINDOW: usize = 8;
/// How much may wait to be written before a node stops reading requests.
const BACKLOG_BYTES: usize = 4 << 20;
const MAX_CAUSE_CHARS: usize = 400;

#[derive(Default)]
pub(super) struct Wire {
    outgoing: Mutex<Outgoing>,
    drained: Notify,
    bodies: Mutex<Bodies>,
    pub liveness: Liveness,
}

#[derive(Default)]
struct Outgoing {
    frames: BytesMut,
    writer: Option<Waker>,
    closed: bool,
}

#[derive(Default)]
struct Bodies {
    arriving: HashMap<u64, mpsc::Sender<Piece>>,
    leaving: HashMap<u64, Arc<Semaphore>>,
    closed: bool,
}

enum Piece {
    Data(Bytes),
    End(Bytes),
}

impl Wire {
    /// Queues a frame. All that is queued before the writer next runs goes out in one write.
    pub fn send(&self, kind: FrameKind, id: u64, parts: &[&[u8]]) {
        let mut outgoing = self.outgoing.lock();
        if !outgoing.closed {
            frame::encode(&mut outgoing.frames, kind, id, parts);
        }
        let writer = outgoing.writer.take();
        drop(outgoing);
        writer.into_iter().for_each(Waker::wake);
    }

    /// Everything queued, or `None` once the wire is closed and empty.
    pub fn poll_batch(&self, context: &mut Context<'_>) -> Poll<Option<Bytes>> {
        let mut outgoing = self.outgoing.lock();
        if outgoing.frames.len() > BACKLOG_BYTES {
            self.drained.notify_one();
        }
        if !outgoing.frames.is_empty() {
            return Poll::Ready(Some(outgoing.frames.split().freeze()));
        } else if outgoing.closed {
            return Poll::Ready(None);
        }
        outgoing.writer = Some(context.waker().clone());
        Poll::Pending
    }

    pub async fn write_to(&self, mut output: impl AsyncWrite + Unpin) -> io::Result<()> {
        while let Some(batch) = std::future::poll_fn(|context| self.poll_batch(context)).await {
            output.write_all(&batch).await?;
            output.flush().await?;
        }
        Ok(())
    }

    pub async fn room(&self) {
        while self.outgoing.lock().frames.len() > BACKLOG_BYTES {
            self.drained.notified().await;
        }
    }

    /// Breaks every body. What is queued is still written.
    pub fn close(&self) {
        self.liveness.close();
        let bodies = std::mem::replace(
            &mut *self.bodies.lock(),
            Bodies { closed: true, ..Bodies::default() },
        );
        bodies.leaving.values().for_each(|credit| credit.close());
        let mut outgoing = self.outgoing.lock();
        outgoing.closed = true;
        outgoing.writer.take().into_iter().for_each(Waker::wake);
    }

    pub fn bodies(&self) -> usize {
        let bodies = self.bodies.lock();
        bodies.arriving.len() + bodies.leaving.len()
    }

    /// Deals with `frame`, unless it is a request or a reply, which it gives back.
    pub fn receive(self: &Arc<Self>, frame: Frame) -> io::Result<Option<Message>> {
        let Frame { kind, id, payload } = frame;
        let piece = match kind {
            FrameKind::Message => return Ok(Some(Message { bytes: payload, rest: None })),
            FrameKind::Streamed => {
                return Ok(Some(Message { bytes: payload, rest: Some(self.arrive(id)) }));
            }
            FrameKind::Data if payload.len() <= INLINE_BYTES => Piece::Data(payload),
            FrameKind::End if payload.len() <= INLINE_BYTES => Piece::End(payload),
            FrameKind::Hello | FrameKind::Data | FrameKind::End => {
                return Err(violation("a frame out of place"));
            }
            FrameKind::Credit | FrameKind::Cancel => {
                match self.bodies.lock().leaving.get(&id) {
                    Some(credit) if kind == FrameKind::Cancel => credit.close(),
                    Some(credit) if credit.available_permits() < WINDOW => credit.add_permits(1),
                    _ => {}
                }
                return Ok(None);
            }
            FrameKind::Ping => {
                self.liveness.pinged();
                self.send(FrameKind::Pong, id, &[]);
                return Ok(None);
            }
            FrameKind::Pong => {
                self.liveness.echoed(id);
                return Ok(None);
            }
            FrameKind::Bye => return Err(io::Error::other("it closed the link")),
        };
        match self.bodies.lock().arriving.get(&id).map(|body| body.try_send(piece)) {
            Some(Err(mpsc::error::TrySendError::Full(_))) => {
                Err(violation("a chunk with no credit"))
            }
            _ => Ok(None),
        }
    }

    fn arrive(self: &Arc<Self>, id: u64) -> ByteStream {
        let (sender, pieces) = mpsc::channel(WINDOW + 1);
        self.bodies.lock().arriving.insert(id, sender);
        Arriving { wire: Arc::clone(self), id, pieces, credit_due: WINDOW, ended: false }.boxed()
    }

    /// Sends a message, and then its body as the receiver asks for it.
    pub async fn send_streamed<E: Display>(
        &self,
        id: u64,
        head: &[u8],
        mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) {
        let credit = Arc::new(Semaphore::new(0));
        {
            let mut bodies = self.bodies.lock();
            if bodies.closed {
                return;
            }
            bodies.leaving.insert(id, Arc::clone(&credit));
        }
        let mut leaving = Leaving { wire: self, id, cause: Some("its sender has gone".to_owned()) };
        self.send(FrameKind::Streamed, id, &[head]);
        let mut chunk = Bytes::new();
        while let Ok(permit) = credit.acquire().await {
            permit.forget();
            while chunk.is_empty() {
                match body.next().await {
                    Some(Ok(next)) => chunk = next,
                    Some(Err(cause)) => {
                        let cause = cause.to_string();
                        leaving.cause = Some(format!("{cause:.MAX_CAUSE_CHARS$} "));
                        return;
                    }
                    None => {
                        leaving.cause = None;
                        return;
                    }
                }
            }
            self.send(FrameKind::Data, id, &[&chunk.split_to(chunk.len().min(INLINE_BYTES))]);
        }
    }
}

/// Ends a body when dropped.
struct Leaving<'a> {
    wire: &'a Wire,
    id: u64,
    /// Why it is broken, until all of it has been sent.
    cause: Option<String>,
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.wire.bodies.lock().leaving.remove(&self.id);
        self.wire.send(
            FrameKind::End,
            self.id,
            &[self.cause.as_deref().unwrap_or_default().as_bytes()],
        );
    }
}

struct Arriving {
    wire: Arc<Wire>,
    id: u64,
    pieces: mpsc::Receiver<Piece>,
    /// The credit to give when next polled.
    credit_due: usize,
    ended: bool,
}

impl Stream for Arriving {
    type Item = terrace_tiers::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        for _ in 0..std::mem::take(&mut self.credit_due) {
            self.wire.send(FrameKind::Credit, self.id, &[]);
        }
        let cause = match ready!(self.pieces.poll_recv(context)) {
            Some(Piece::Data(chunk)) => {
                self.credit_due = 1;
                return Poll::Ready(Some(Ok(chunk)));
            }
            Some(Piece::End(cause)) => cause,
            None => "the link to the other node broke".into(),
        };
        self.ended = true;
        let broken =
            || Error::new(ErrorKind::Unavailable, String::from_utf8_lossy(&cause).trim_end());
        Poll::Ready((!cause.is_empty()).then(|| Err(broken())))
    }
}

impl Drop for Arriving {
    fn drop(&mut self) {
        self.wire.bodies.lock().arriving.remove(&self.id);
        if !self.ended {
            self.wire.send(FrameKind::Cancel, self.id, &[]);
        }
    }
}
