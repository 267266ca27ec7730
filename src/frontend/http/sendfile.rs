//! Sending part of a file to a socket without reading it.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::task::{Context, Poll, ready};

use socket2::SockRef;
use terrace_tiers::FileBody;
use tokio::io::Interest;
use tokio::net::TcpStream;

/// Sends from the start of `range`. It gives 0 if the next bytes may not be sent unread.
pub(super) fn poll_send_file(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    file: &dyn FileBody,
    range: Range<u64>,
) -> Poll<io::Result<usize>> {
    let sent = Cell::new(0);
    // It goes on until the socket is full, which spares a second look at the file to find that out.
    let send = |file: &_, length| {
        while sent.get() < length {
            let offset = range.start + sent.get() as u64;
            match system::sendfile(socket, file, offset, length - sent.get())? {
                0 => break,
                count => sent.set(sent.get() + count),
            }
        }
        Ok(sent.get())
    };
    // The file is asked only once the socket has room, since its answer soon ages.
    let attempt = || file.send(range.clone(), &send);
    let checked =
        || attempt().or_else(|| file.check(range.clone()).then(attempt)?).unwrap_or(Ok(0));
    poll_io(socket, cx, checked, &sent).map_ok(|_| sent.get())
}

/// Writes `bytes`, but holds them back so that they leave in one packet with what follows.
pub(super) fn poll_write_corked(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    bytes: &[u8],
) -> Poll<io::Result<usize>> {
    let send = || SockRef::from(socket).send_with_flags(bytes, system::MORE);
    poll_io(socket, cx, send, &Cell::new(0))
}

/// Runs `send` when the socket has room, until it has an outcome or has `sent` something.
fn poll_io(
    socket: &TcpStream,
    cx: &mut Context<'_>,
    send: impl Fn() -> io::Result<usize>,
    sent: &Cell<usize>,
) -> Poll<io::Result<usize>> {
    while sent.get() == 0 {
        ready!(socket.poll_write_ready(cx))?;
        match socket.try_io(Interest::WRITABLE, &send) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            outcome => return Poll::Ready(outcome),
        }
    }
    Poll::Ready(Ok(sent.get()))
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io;

    use rustix::io::Errno;
    use tokio::net::TcpStream;

    pub const MORE: libc::c_int = libc::MSG_MORE | libc::MSG_NOSIGNAL;

    /// Gives 0 at the end of the file, and for a filesystem that cannot do this.
    pub fn sendfile(
        socket: &TcpStream,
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
        _: &tokio::net::TcpStream,
        _: &std::fs::File,
        _: u64,
        _: usize,
    ) -> std::io::Result<usize> {
        Ok(0)
    }
}
