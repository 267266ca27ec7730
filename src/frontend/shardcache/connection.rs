//! One client of the binary port: its requests as they arrive, and its replies on their way out.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use terrace_tiers::{Body, Key};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::codec::{self, Decoder, Encoder, Event, MAX_CHUNK_BYTES, Malformed, Mode};
use super::dispatch::{ADD, CAS, EVICT_MULTI, MIGRATION_BEGIN, SET};
use super::{ShardService, SigningKey};
use crate::cluster::link::OPENING;
use crate::engine::Staged;
use crate::gateway::Caller;
use crate::net::ClientLimits;

/// The longest list or value of a CAS, and the most of a value that is held before it goes to the spool.
pub(super) const HELD_BYTES: usize = 256 << 10;
const MAX_RECORDS: usize = 8;
const READ_BYTES: usize = 16 << 10;
/// Replies to pipelined requests are sent together, up to this much.
const WRITE_BYTES: usize = 64 << 10;

pub(super) struct BinaryRequest {
    pub code: u8,
    pub mode: Mode,
    pub records: Vec<Bytes>,
    /// A long value, whose record is then empty.
    pub spooled: Option<Staged>,
}

pub(super) struct BinaryConnection {
    socket: TcpStream,
    key: Option<SigningKey>,
    limits: ClientLimits,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
}

fn invalid_data(fault: Malformed) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, fault)
}

impl BinaryConnection {
    pub fn new(socket: TcpStream, key: Option<SigningKey>, limits: ClientLimits) -> Self {
        let decoder = Decoder::new(key);
        let input = BytesMut::new();
        let output = BytesMut::new();
        Self { socket, key, limits, decoder, input, output }
    }

    pub fn into_socket(self) -> TcpStream {
        self.socket
    }

    /// Whether the first bytes are another node's, asking for a link.
    pub async fn opens_link(
        &mut self,
        mut stop: impl Future<Output = ()> + Unpin,
    ) -> io::Result<bool> {
        while self.input.len() < OPENING.len() && OPENING.starts_with(&self.input) {
            if !self.wait(&mut stop).await? {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(self.input == OPENING)
    }

    /// The next request, whole and with a good signature, or `None` when there will be no more.
    pub async fn request(
        &mut self,
        shard: &ShardService,
        caller: &Caller,
        mut stop: impl Future<Output = ()> + Unpin,
    ) -> io::Result<Option<BinaryRequest>> {
        let (code, mode) = loop {
            if let Some(Event::Begin(code, mode)) =
                self.decoder.next(&mut self.input).map_err(invalid_data)?
            {
                break (code, mode);
            } else if !self.wait(&mut stop).await? {
                return Ok(None);
            }
        };
        let mut request = BinaryRequest { code, mode, records: Vec::new(), spooled: None };
        let mut record = Vec::new();
        loop {
            let mut event = self.event().await?;
            if let Event::Chunk(chunk) = event {
                record.extend_from_slice(&chunk);
                let is_value = matches!(code, SET | ADD) && request.records.len() == 1;
                let is_list = matches!(code, MIGRATION_BEGIN | EVICT_MULTI);
                let is_long =
                    is_value || if request.records.is_empty() { is_list } else { code == CAS };
                if record.len() <= if is_long { HELD_BYTES } else { Key::MAX_BYTES } {
                    continue;
                }
                let key = request.records.first().filter(|_| is_value).cloned().map(Key::new);
                let Some(Ok(key)) = key else { return Err(invalid_data(Malformed::TooLong)) };
                let start = std::mem::take(&mut record).into();
                let (value, end) = Box::pin(self.spool(shard, caller, &key, start)).await?;
                request.spooled = Some(value);
                event = end;
            }
            request.records.push(std::mem::take(&mut record).into());
            if event == Event::End {
                return Ok(Some(request));
            } else if request.records.len() == MAX_RECORDS {
                return Err(invalid_data(Malformed::TooLong));
            }
        }
    }

    /// The TTL and the signature come after the value, so it cannot go straight to its owner.
    async fn spool(
        &mut self,
        shard: &ShardService,
        caller: &Caller,
        key: &Key,
        start: Bytes,
    ) -> io::Result<(Staged, Event)> {
        let mut end = Ok(Event::End);
        let rest = stream::unfold((self, &mut end), |(connection, end)| async move {
            match connection.event().await {
                Ok(Event::Chunk(chunk)) => Some((Ok::<_, io::Error>(chunk), (connection, end))),
                other => {
                    *end = other;
                    None
                }
            }
        });
        let staged =
            shard.gateway.stage(caller, key, pin!(stream::iter([Ok(start)]).chain(rest))).await;
        Ok((shard.counted(staged).map_err(io::Error::other)?, end?))
    }

    async fn event(&mut self) -> io::Result<Event> {
        loop {
            if let Some(event) = self.decoder.next(&mut self.input).map_err(invalid_data)? {
                return Ok(event);
            } else if !self.fill(self.limits.stall_timeout).await? {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// Waits between requests, and says whether more has come.
    async fn wait(&mut self, stop: impl Future<Output = ()>) -> io::Result<bool> {
        self.flush().await?;
        let limit = if self.input.is_empty() {
            self.limits.idle_timeout
        } else {
            self.limits.stall_timeout
        };
        tokio::select! {
            biased;
            () = stop => Ok(false),
            more = self.fill(limit) => more,
        }
    }

    async fn fill(&mut self, limit: Duration) -> io::Result<bool> {
        self.flush().await?;
        self.input.reserve(READ_BYTES);
        Ok(timeout(limit, self.socket.read_buf(&mut self.input)).await?? > 0)
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            let written =
                timeout(self.limits.stall_timeout, self.socket.write_buf(&mut self.output));
            if let Err(cause) = written.await.unwrap_or_else(|late| Err(late.into())) {
                self.output.clear();
                return Err(cause);
            }
        }
        Ok(())
    }

    /// Sends a message of one short record.
    pub async fn reply(&mut self, code: u8, mode: Mode, record: &[u8]) -> io::Result<()> {
        if mode == Mode::Version2 {
            codec::begin_version_2(&mut self.output, code, record.len() as u32);
            self.output.extend_from_slice(record);
            codec::end_version_2(&mut self.output, &[]);
        } else {
            let mut encoder = Encoder::begin(&mut self.output, code, self.key, mode);
            encoder.write(&mut self.output, record);
            encoder.end(&mut self.output);
        }
        self.flush_if_full().await
    }

    /// Sends a message of version 2: the `length` bytes of `first`, and then the `others`.
    pub async fn stream_version_2(
        &mut self,
        code: u8,
        length: u32,
        first: Body,
        others: &[&[u8]],
    ) -> io::Result<()> {
        codec::begin_version_2(&mut self.output, code, length);
        let mut first = first.into_stream();
        while let Some(bytes) = first.try_next().await.map_err(io::Error::other)? {
            for piece in bytes.chunks(WRITE_BYTES) {
                self.output.extend_from_slice(piece);
                self.flush_if_full().await?;
            }
        }
        codec::end_version_2(&mut self.output, others);
        self.flush_if_full().await
    }

    /// Sends a message of version 1.
    ///
    /// An error in `record` leaves the reply unfinished, so that no client takes it for whole.
    pub async fn stream(
        &mut self,
        code: u8,
        mode: Mode,
        mut record: impl Stream<Item = io::Result<Bytes>> + Unpin,
    ) -> io::Result<()> {
        let mut encoder = Encoder::begin(&mut self.output, code, self.key, mode);
        while let Some(bytes) = record.try_next().await? {
            for chunk in bytes.chunks(MAX_CHUNK_BYTES) {
                encoder.write(&mut self.output, chunk);
                self.flush_if_full().await?;
            }
        }
        encoder.end(&mut self.output);
        self.flush_if_full().await
    }

    async fn flush_if_full(&mut self) -> io::Result<()> {
        if self.output.len() < WRITE_BYTES { Ok(()) } else { self.flush().await }
    }
}
