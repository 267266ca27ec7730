//! Links between nodes: one connection carries many exchanges at once, in any order.
//!
//! A link starts as an HTTP request, so that it can arrive on the HTTP port or on Shardcache's.

mod callee;
mod caller;
mod frame;
mod handshake;
mod liveness;
#[cfg(test)]
mod tests;
mod wire;

use bytes::Bytes;
use terrace_tiers::{Body, ByteStream};

pub(crate) use callee::Accepted;
pub(super) use callee::{CallHandler, CallingNode, Openings};
pub(super) use caller::Link;
pub(super) use handshake::Identity;

/// The version of the frames and messages that 0.1.0 speaks.
pub(super) const RELEASED: u64 = 1;
/// The latest version that this node speaks. A link uses the latest that both its ends do.
pub(super) const LATEST: u64 = 2;

pub(crate) const PATH: &str = "/v1/cluster/link";
/// What a caller sends first.
pub(crate) const OPENING: &[u8] = b"CONNECT /v1/cluster/link HTTP/1.1\r\nHost: localhost\r\n\r\n";
const SWITCHING: &[u8] = b"HTTP/1.1 101 ";

/// The largest body that travels with its message, and the largest chunk of any other.
pub(super) const INLINE_BYTES: usize = 128 << 10;
/// The most requests that wait for replies on one link.
const MAX_CALLS: usize = 1024;

/// A request or a reply.
pub(super) struct Message {
    /// Its head, and then its body unless that is in `rest`.
    pub bytes: Bytes,
    pub rest: Option<ByteStream>,
}

impl Message {
    /// The decoded head, and the body.
    pub fn open<T: serde::de::DeserializeOwned>(self) -> Result<(T, Body), postcard::Error> {
        let (head, inline) = postcard::take_from_bytes(&self.bytes)?;
        let inline = || Body::Bytes(self.bytes.slice_ref(inline));
        Ok((head, self.rest.map_or_else(inline, Body::Stream)))
    }
}

/// The requests and replies among the frames in `bytes`, as a link would take them in.
#[cfg(any(test, feature = "fuzzing"))]
pub(super) fn messages_in(bytes: &[u8]) -> Vec<Message> {
    let wire = std::sync::Arc::new(wire::Wire::default());
    let mut input = bytes.into();
    let frames = std::iter::from_fn(|| frame::decode(&mut input, frame::MAX_PAYLOAD_BYTES).ok()?);
    frames.map_while(|frame| wire.receive(frame).ok()).flatten().collect()
}

/// A streamed message with `head`, and a body of one chunk.
#[cfg(any(test, feature = "fuzzing"))]
pub(super) fn frames_of(head: &[u8]) -> Vec<u8> {
    use frame::FrameKind::{Data, End, Streamed};
    let mut frames = bytes::BytesMut::new();
    for (kind, payload) in [(Streamed, head), (Data, b"body"), (End, b"")] {
        frame::encode(&mut frames, kind, 1, &[payload]);
    }
    frames.into()
}
