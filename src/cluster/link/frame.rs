//! Frames: the payload's length (`u32`), a kind (`u8`) and an exchange's id (`u64`), big-endian,
//! and then the payload.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

const HEADER_BYTES: usize = 13;
const READ_BYTES: usize = 64 << 10;
/// The longest payload: a page of a listing with the longest keys.
pub(super) const MAX_PAYLOAD_BYTES: usize = 5 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FrameKind {
    /// A step of the handshake.
    Hello,
    /// A request or its reply, with all of its body.
    Message,
    /// The same, with a body that follows as `Data`.
    Streamed,
    Data,
    /// The end of a body. A payload says why it is broken.
    End,
    /// The reader of a body has room for one more chunk.
    Credit,
    /// The reader of a body has gone.
    Cancel,
    Ping,
    Pong,
    /// The callee is done. The caller closes the connection, which an HTTP server would wait for.
    Bye,
}

const KINDS: [FrameKind; 10] = {
    use FrameKind::*;
    [Hello, Message, Streamed, Data, End, Credit, Cancel, Ping, Pong, Bye]
};

pub(super) struct Frame {
    pub kind: FrameKind,
    pub id: u64,
    pub payload: Bytes,
}

pub(super) fn violation(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

pub(super) fn encode(out: &mut BytesMut, kind: FrameKind, id: u64, parts: &[&[u8]]) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    out.reserve(HEADER_BYTES + length);
    out.put_u32(length as u32);
    out.put_u8(kind as u8);
    out.put_u64(id);
    parts.iter().for_each(|part| out.put_slice(part));
}

/// Takes a frame off the front of `input`, if all of it is there.
pub(super) fn decode(input: &mut BytesMut, limit: usize) -> io::Result<Option<Frame>> {
    let Some(mut header) = input.get(..HEADER_BYTES) else { return Ok(None) };
    let length = header.get_u32() as usize;
    let kind = header.get_u8();
    let id = header.get_u64();
    let kind =
        *KINDS.get(usize::from(kind)).ok_or_else(|| violation("an unknown kind of frame"))?;
    if length > limit {
        return Err(violation(format_args!(
            "a frame of {length} bytes, over the limit of {limit}"
        )));
    } else if input.len() < HEADER_BYTES + length {
        return Ok(None);
    }
    input.advance(HEADER_BYTES);
    Ok(Some(Frame { kind, id, payload: input.split_to(length).freeze() }))
}

pub(super) struct Reader<R> {
    input: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(input: R) -> Self {
        Self { input, buffer: BytesMut::new() }
    }

    /// The next frame. One with a payload over `limit` is an error.
    pub async fn frame(&mut self, limit: usize) -> io::Result<Frame> {
        loop {
            if let Some(frame) = decode(&mut self.buffer, limit)? {
                return Ok(frame);
            }
            self.fill(limit).await?;
        }
    }

    /// An HTTP head, up to and with its blank line.
    pub async fn http_head(&mut self, limit: usize) -> io::Result<Bytes> {
        loop {
            if let Some(end) = self.buffer.windows(4).position(|four| four == b"\r\n\r\n") {
                return Ok(self.buffer.split_to(end + 4).freeze());
            } else if self.buffer.len() > limit {
                return Err(violation("an endless HTTP head"));
            }
            self.fill(limit).await?;
        }
    }

    async fn fill(&mut self, limit: usize) -> io::Result<()> {
        let room = READ_BYTES.min(limit);
        if self.buffer.capacity() - self.buffer.len() <= room / 4 {
            self.buffer.reserve(room);
        }
        match self.input.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        }
    }
}
