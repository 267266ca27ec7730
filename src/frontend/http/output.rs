//! What a client is sent. Small pieces are gathered into one write, and large ones are not copied.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use terrace_tiers::FileBody;
use tokio::io::AsyncWrite;
use tokio::time::timeout;

use super::connection::Connection;
use super::fairness::WorkCount;

/// Up to this size, a copy costs less than a vectored write.
pub(super) const COPIED_BYTES: usize = 8 << 10;
/// The buffer is written once it holds this much.
const FULL_BYTES: usize = 32 << 10;
/// For the bytes of a file that turn out to need reading after all.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Output {
    connection: Rc<RefCell<Connection>>,
    pub buffer: BytesMut,
    /// How much of the buffer has been written.
    written: usize,
    /// Whether TLS may hold bytes that the socket has yet to take.
    needs_flush: bool,
    sent_bytes: WorkCount<{ 4 << 20 }>,
}

impl Output {
    pub fn new(connection: Rc<RefCell<Connection>>) -> Self {
        Self {
            connection,
            buffer: BytesMut::new(),
            written: 0,
            needs_flush: false,
            sent_bytes: WorkCount::default(),
        }
    }

    pub async fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        if bytes.len() <= COPIED_BYTES && self.buffer.len() < FULL_BYTES {
            self.buffer.extend_from_slice(bytes);
            return Ok(());
        }
        poll_fn(|cx| self.poll_write(cx, &mut bytes)).await
    }

    /// Has the kernel send `range` of `file`, but for the bytes that must be read and checked first.
    /// The inner error is the file's, and the outer the connection's.
    pub async fn send_file(
        &mut self,
        file: Arc<dyn FileBody>,
        mut range: Range<u64>,
    ) -> io::Result<io::Result<()>> {
        while !range.is_empty() {
            let sent = poll_fn(|cx| self.poll_send_file(cx, &*file, range.clone())).await?;
            range.start += sent as u64;
            if sent == 0 {
                // If the file was cut short, this finds and counts the damage.
                let read = timeout(READ_TIMEOUT, Arc::clone(&file).read(range.clone()));
                let bytes = match read.await {
                    Ok(Ok(bytes)) => bytes,
                    Ok(Err(cause)) => return Ok(Err(io::Error::other(cause))),
                    Err(late) => return Ok(Err(late.into())),
                };
                range.start += bytes.len() as u64;
                let mut rest = &bytes[..];
                poll_fn(|cx| self.poll_write(cx, &mut rest)).await?;
            }
        }
        Ok(Ok(()))
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.buffer.is_empty() {
            ready!(self.poll_write(cx, &mut &[][..]))?;
        }
        if self.needs_flush {
            ready!(Pin::new(&mut *self.connection.borrow_mut()).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        Pin::new(&mut *self.connection.borrow_mut()).poll_shutdown(cx)
    }

    /// Writes the buffer, and then all of `bytes`.
    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &mut &[u8]) -> Poll<io::Result<()>> {
        let mut connection = self.connection.borrow_mut();
        self.needs_flush = connection.is_encrypted();
        loop {
            ready!(self.sent_bytes.poll_proceed(cx));
            let connection = Pin::new(&mut *connection);
            let buffered = &self.buffer[self.written..];
            let count = ready!(match (buffered, *bytes) {
                ([], []) => break,
                (only, []) | ([], only) => connection.poll_write(cx, only),
                both => connection.poll_write_vectored(cx, &[both.0, both.1].map(IoSlice::new)),
            })?;
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.sent_bytes.add(count);
            *bytes = &bytes[count.saturating_sub(buffered.len())..];
            self.written += count.min(buffered.len());
        }
        drop(connection);
        self.clear();
        Poll::Ready(Ok(()))
    }

    fn poll_send_file(
        &mut self,
        cx: &mut Context<'_>,
        file: &dyn FileBody,
        range: Range<u64>,
    ) -> Poll<io::Result<usize>> {
        while self.written < self.buffer.len() {
            let head = &self.buffer[self.written..];
            self.written += ready!(self.connection.borrow_mut().poll_write_corked(cx, head))?;
        }
        self.clear();
        ready!(self.sent_bytes.poll_proceed(cx));
        let sent = ready!(self.connection.borrow_mut().poll_send_file(cx, file, range))?;
        self.sent_bytes.add(sent);
        Poll::Ready(Ok(sent))
    }

    fn clear(&mut self) {
        self.written = 0;
        self.buffer.clear();
        if self.buffer.capacity() > FULL_BYTES {
            self.buffer = BytesMut::new();
        }
    }
}
