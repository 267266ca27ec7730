//! Sending a reply's body from a file, by `sendfile`.
//!
//! actix-web takes a body only as bytes. So such a reply gives it placeholders of the right length,
//! and tells the connection what they stand for. When actix writes a placeholder, the connection
//! sends that part of the file instead. If actix ever wrote anything else in its place, the
//! connection would break, so a placeholder's own bytes cannot reach a client.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::Method;
use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::future::BoxFuture;
use socket2::SockRef;
use terrace_tiers::{FileBody, Head};
use tokio::io::{AsyncWrite, Interest};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::pinned::PinnedBytes;
use super::sealed::SealedCopies;
use crate::engine::{LEAST_FILE_BYTES, Part, Parts};
use crate::metrics::Counter;

/// actix copies a chunk that is shorter than its write buffer, which is set to this.
const LEAST_BYTES: usize = LEAST_FILE_BYTES as usize;
const PLACEHOLDER_BYTES: usize = 1 << 20;
/// For bytes that turn out to need reading after all.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// Never read or written, so it takes no memory.
static PLACEHOLDER: LazyLock<&'static [u8]> =
    LazyLock::new(|| vec![0; PLACEHOLDER_BYTES + LEAST_BYTES].leak());

/// What a connection shares with its requests: the part of a file that the last placeholder stands
/// for, until it has been sent.
#[derive(Clone)]
pub(super) struct FileSender {
    transfer: Rc<RefCell<Option<Transfer>>>,
    shared: Arc<SenderState>,
}

/// What the senders of one listener share.
pub(super) struct SenderState {
    pub sealed: SealedCopies,
    pub sent_bytes: Counter,
}

struct Transfer {
    file: Arc<dyn FileBody>,
    range: Range<u64>,
    step: Step,
}

enum Step {
    Unread,
    /// The next bytes may not be sent unread.
    Reading(BoxFuture<'static, io::Result<Bytes>>),
    Read(Bytes),
}

impl FileSender {
    pub(super) fn new(shared: Arc<SenderState>) -> Self {
        Self { transfer: Rc::default(), shared }
    }

    /// The sender for a reply of `length` to `request`, if one can be used and is worth it.
    #[inline]
    pub(super) fn of(request: &HttpRequest, length: u64) -> Option<&Self> {
        let is_worth_it = length >= LEAST_FILE_BYTES && request.method() == Method::GET;
        is_worth_it.then(|| request.conn_data::<Self>()).flatten()
    }

    /// A body of `parts`, which come to `length`.
    pub(super) fn body(&self, parts: Parts, length: u64) -> BoxBody {
        let _pinned = PinnedBytes::of_stream();
        MessageBody::boxed(FileReply { sender: self.clone(), parts, file: None, length, _pinned })
    }

    /// A body for the object in memory with this `head` and these `bytes`, if it is sent often.
    pub(super) fn sealed_body(&self, head: &Head, bytes: &Bytes) -> Option<BoxBody> {
        let part = Part::File(self.shared.sealed.get(head, bytes)?, 0..head.size);
        Some(self.body(futures::stream::iter([Ok(part)]).boxed(), head.size))
    }

    pub(super) fn is_busy(&self) -> bool {
        self.transfer.borrow().is_some()
    }

    /// Whether the transfer waits for its file, and not for the client.
    pub(super) fn is_reading(&self) -> bool {
        matches!(*self.transfer.borrow(), Some(Transfer { step: Step::Reading(_), .. }))
    }

    /// Writes `slices` while a transfer is under way: what precedes it, then its placeholder.
    pub(super) fn poll_write(
        &self,
        socket: &mut TcpStream,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut slot = self.transfer.borrow_mut();
        let (Some(transfer), Some((last, before))) = (slot.as_mut(), slices.split_last()) else {
            return Poll::Ready(Err(out_of_step()));
        };
        if !PLACEHOLDER.as_ptr_range().contains(&last.as_ptr())
            || last.len() as u64 != transfer.range.end - transfer.range.start
        {
            return Poll::Ready(Err(out_of_step()));
        }
        if let Some(head) = before.iter().find(|slice| !slice.is_empty()) {
            return poll_send(socket, cx, |socket| socket.send_with_flags(head, system::MORE));
        }
        let sent = ready!(transfer.poll_send(socket, cx, &self.shared.sent_bytes))?;
        transfer.range.start += sent as u64;
        if transfer.range.is_empty() {
            *slot = None;
        }
        Poll::Ready(Ok(sent))
    }
}

fn out_of_step() -> io::Error {
    io::Error::other("the server did not write a file's placeholder as it was given")
}

impl Transfer {
    fn poll_send(
        &mut self,
        socket: &mut TcpStream,
        cx: &mut Context<'_>,
        unread_bytes: &Counter,
    ) -> Poll<io::Result<usize>> {
        loop {
            match &mut self.step {
                Step::Unread => {
                    // The file is asked only once the socket has room, since its answer soon ages.
                    let sent = ready!(poll_send(socket, cx, |socket| {
                        let send = |file: &_, length| {
                            system::sendfile(&socket, file, self.range.start, length)
                        };
                        self.file.send(self.range.clone(), &send).unwrap_or(Ok(0))
                    }))?;
                    if sent > 0 {
                        unread_bytes.add(sent as u64);
                        return Poll::Ready(Ok(sent));
                    }
                    // If the file was cut short, this finds and counts the damage.
                    let read =
                        timeout(READ_TIMEOUT, Arc::clone(&self.file).read(self.range.clone()));
                    self.step =
                        Step::Reading(Box::pin(async { read.await?.map_err(io::Error::other) }));
                }
                Step::Reading(read) => {
                    let bytes = ready!(read.as_mut().poll(cx));
                    // A finished read must not be polled again, even after an error.
                    self.step = Step::Unread;
                    self.step = Step::Read(bytes?);
                }
                Step::Read(bytes) => {
                    let sent = ready!(Pin::new(&mut *socket).poll_write(cx, bytes))?;
                    bytes.advance(sent);
                    if bytes.is_empty() {
                        self.step = Step::Unread;
                    }
                    return Poll::Ready(Ok(sent));
                }
            }
        }
    }
}

fn poll_send(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    send: impl Fn(SockRef<'_>) -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(socket.poll_write_ready(cx))?;
        match socket.try_io(Interest::WRITABLE, || send(SockRef::from(socket))) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) => {}
            outcome => return Poll::Ready(outcome),
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io;

    use rustix::io::Errno;

    /// Holds a reply's head back, so that it leaves in one packet with the body.
    pub const MORE: libc::c_int = libc::MSG_MORE | libc::MSG_NOSIGNAL;

    /// Gives 0 at the end of the file, and for a filesystem that cannot do this.
    pub fn sendfile(
        socket: &socket2::Socket,
        file: &File,
        mut offset: u64,
        length: usize,
    ) -> io::Result<usize> {
        match rustix::fs::sendfile(socket, file, Some(&mut offset), length) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::PERM | Errno::IO) => Ok(0),
            sent => Ok(sent?),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub const MORE: libc::c_int = 0;

    pub fn sendfile(
        _: &socket2::Socket,
        _: &std::fs::File,
        _: u64,
        _: usize,
    ) -> std::io::Result<usize> {
        Ok(0)
    }
}

struct FileReply {
    sender: FileSender,
    parts: Parts,
    /// What is left of the current part, and has no placeholder yet.
    file: Option<(Arc<dyn FileBody>, Range<u64>)>,
    length: u64,
    _pinned: PinnedBytes,
}

impl Drop for FileReply {
    fn drop(&mut self) {
        // actix drops a reply that it cuts off with an error of its own, yet goes on writing the
        // placeholder behind that error. No placeholder fits an empty range, so the write fails.
        if let Some(transfer) = self.sender.transfer.borrow_mut().as_mut() {
            transfer.range.end = transfer.range.start;
        }
    }
}

impl MessageBody for FileReply {
    type Error = io::Error;

    fn size(&self) -> BodySize {
        BodySize::Sized(self.length)
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Bytes>>> {
        if self.sender.is_busy() {
            return Poll::Ready(Some(Err(out_of_step())));
        }
        let (file, range) = loop {
            if let Some(rest) = self.file.take() {
                break rest;
            }
            match ready!(self.parts.poll_next_unpin(cx)).transpose().map_err(io::Error::other)? {
                Some(Part::File(file, range)) => break (file, range),
                Some(Part::Bytes(bytes)) if bytes.is_empty() => {}
                Some(Part::Bytes(bytes)) => return Poll::Ready(Some(Ok(bytes))),
                None => return Poll::Ready(None),
            }
        };
        // The last placeholder takes any rest that would be too short for one of its own.
        let mut end = range.end;
        if range.end - range.start >= PLACEHOLDER.len() as u64 {
            end = range.start + PLACEHOLDER_BYTES as u64;
            self.file = Some((Arc::clone(&file), end..range.end));
        }
        let transfer = Transfer { file, range: range.start..end, step: Step::Unread };
        self.sender.transfer.replace(Some(transfer));
        Poll::Ready(Some(Ok(Bytes::from_static(&PLACEHOLDER[..(end - range.start) as usize]))))
    }
}
