//! One stream, read once into the spool, that any number of readers follow at their own pace.
//!
//! No reader depends on the spool. If it fails, the rest of the stream is relayed to them, and once
//! a tier has the object they go on from there, so that a slow one holds no spool.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_tiers::{ByteStream, Error, ErrorKind, PayloadFile, Result};
use tokio::sync::{mpsc, oneshot, watch};

use crate::engine::budget::Lease;
use crate::engine::spool::{Spooled, Spooler};

/// The most chunks that readers are handed from memory.
const MAX_CHUNKS: usize = 1024;
const FILE_READ_BYTES: u64 = 128 << 10;
/// How far a relay lets its fastest reader get ahead of its slowest.
const RELAYED_CHUNKS: usize = 4;
const RELAY_PATIENCE: Duration = Duration::from_secs(3);

/// The readers, until they are sent elsewhere.
type Followers = Arc<Mutex<Option<Vec<Follower>>>>;

#[derive(Clone)]
pub(super) struct Fill {
    progress: watch::Receiver<Progress>,
    followers: Followers,
    pub size: Option<u64>,
}

pub(super) struct Filler {
    progress: watch::Sender<Progress>,
    followers: Followers,
}

/// How a fill ended.
pub(super) enum Filled {
    Spooled(Spooled),
    /// The readers got the body, and the spool did not.
    Relayed,
    Failed(Error),
}

#[derive(Default)]
struct Progress {
    /// Each chunk and its offset, until there is a file.
    chunks: Vec<(u64, Bytes)>,
    /// Slow readers keep the chunks alive after the spool is done with the body.
    memory: Option<Lease>,
    file: Option<Arc<PayloadFile>>,
    length: u64,
    end: Option<End>,
    /// Known once all of the body has been through the spool.
    final_size: Option<u64>,
}

#[derive(Clone)]
enum End {
    Complete,
    Failed(Error),
    /// Each reader has been sent a stream for what lies beyond `length`.
    Elsewhere,
}

/// A reader, as the filler sees it.
struct Follower {
    position: Arc<AtomicU64>,
    /// Takes a stream of the body, and the offset at which that starts.
    rest: oneshot::Sender<(u64, ByteStream)>,
}

struct FillReader {
    progress: watch::Receiver<Progress>,
    range: Range<u64>,
    position: Arc<AtomicU64>,
    rest: oneshot::Receiver<(u64, ByteStream)>,
    elsewhere: Option<ByteStream>,
}

impl Fill {
    pub fn new(size: Option<u64>) -> (Self, Filler) {
        let (sender, progress) = watch::channel(Progress::default());
        let followers = Arc::new(Mutex::new(Some(Vec::new())));
        let filler = Filler { progress: sender, followers: Arc::clone(&followers) };
        (Self { progress, followers, size }, filler)
    }

    /// The bytes of `range` as they arrive, unless it is too late to join.
    pub fn read(&self, range: Range<u64>) -> Option<ByteStream> {
        let (sender, rest) = oneshot::channel();
        let position = Arc::new(AtomicU64::new(range.start));
        let mut followers = self.followers.lock();
        let followers = followers.as_mut()?;
        followers.retain(|follower| !follower.rest.is_closed());
        followers.push(Follower { position: Arc::clone(&position), rest: sender });
        let progress = self.progress.clone();
        let reader = FillReader { progress, range, position, rest, elsewhere: None };
        Some(stream::try_unfold(reader, FillReader::next).boxed())
    }

    /// Waits for the size, which it lacks if the body outgrew the spool.
    pub async fn final_size(&self) -> Result<Option<u64>> {
        if self.size.is_some() {
            return Ok(self.size);
        }
        let mut progress = self.progress.clone();
        let now = progress.wait_for(|now| now.end.is_some()).await.map_err(|_| abandoned())?;
        match &now.end {
            Some(End::Failed(error)) => Err(error.clone()),
            _ => Ok(now.final_size),
        }
    }

    /// Whether a new reader could still get the body.
    pub fn is_open(&self) -> bool {
        matches!(self.progress.borrow().end, None | Some(End::Complete))
    }
}

/// Where a reader's next bytes are.
enum NextBytes {
    Bytes(Bytes),
    File(ByteStream),
    Elsewhere,
    End,
}

impl FillReader {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        while !self.range.is_empty() {
            let chunk = match &mut self.elsewhere {
                Some(rest) => rest.try_next().await?,
                None => match self.locate().await? {
                    NextBytes::Bytes(chunk) => Some(chunk),
                    NextBytes::File(mut chunks) => chunks.try_next().await?,
                    NextBytes::End => None,
                    NextBytes::Elsewhere => {
                        let (offset, rest) = (&mut self.rest).await.map_err(|_| abandoned())?;
                        self.elsewhere = Some(cut(rest, offset, self.range.clone()));
                        // What the spool still holds is of no more use to this reader.
                        self.progress = watch::channel(Progress::default()).1;
                        continue;
                    }
                },
            };
            let Some(chunk) = chunk else { break };
            self.range.start += chunk.len() as u64;
            self.position.store(self.range.start, SeqCst);
            return Ok(Some((chunk, self)));
        }
        Ok(None)
    }

    async fn locate(&mut self) -> Result<NextBytes> {
        let Range { start, end } = self.range;
        let arrived = self.progress.wait_for(|now| now.length > start || now.end.is_some());
        let now = arrived.await.map_err(|_| abandoned())?;
        let end = end.min(now.length);
        match (&now.end, &now.file) {
            (Some(End::Failed(error)), _) => Err(error.clone()),
            (Some(End::Elsewhere), _) if end <= start => Ok(NextBytes::Elsewhere),
            _ if end <= start => Ok(NextBytes::End),
            (_, Some(file)) => Ok(NextBytes::File(
                Arc::clone(file).stream(start..end.min(start + FILE_READ_BYTES)),
            )),
            (_, None) => {
                let (offset, chunk) =
                    &now.chunks[now.chunks.partition_point(|it| it.0 <= start) - 1];
                let end = (end - offset).min(chunk.len() as u64);
                Ok(NextBytes::Bytes(chunk.slice((start - offset) as usize..end as usize)))
            }
        }
    }
}

impl Filler {
    /// Reads `chunks` to their end. The spool gets them unless they pass `limit` bytes.
    pub async fn pump(
        &self,
        mut spooler: Spooler<'_>,
        mut chunks: ByteStream,
        limit: u64,
    ) -> Filled {
        let mut memory = Some(spooler.lease_memory());
        loop {
            let chunk = match chunks.try_next().await {
                Ok(Some(chunk)) => chunk,
                Ok(None) => break,
                Err(error) => {
                    self.progress.send_modify(|now| now.end = Some(End::Failed(error.clone())));
                    return Filled::Failed(error);
                }
            };
            let fits = chunk.len() as u64 <= limit - spooler.size;
            if !fits || self.append(&mut spooler, &mut memory, &chunk).await.is_err() {
                drop(spooler);
                self.progress.send_modify(|now| now.memory = memory);
                return self.relay(stream::iter([Ok(chunk)]).chain(chunks).boxed()).await;
            }
        }
        let spooled = spooler.finish().await;
        self.progress.send_modify(|now| {
            now.memory = memory;
            now.end = Some(End::Complete);
            now.final_size = Some(now.length);
        });
        spooled.map_or(Filled::Relayed, Filled::Spooled)
    }

    async fn append(
        &self,
        spooler: &mut Spooler<'_>,
        memory: &mut Option<Lease>,
        chunk: &Bytes,
    ) -> Result<()> {
        let offset = spooler.size;
        spooler.push(chunk).await?;
        let fits = spooler.file().is_none()
            && self.progress.borrow().chunks.len() < MAX_CHUNKS
            && memory.as_mut().is_some_and(|memory| memory.grow_to(spooler.size));
        if !fits {
            spooler.flush().await?;
            *memory = None;
        }
        self.progress.send_modify(|now| {
            now.file = spooler.file().cloned();
            now.length = spooler.size;
            if now.file.is_some() {
                now.chunks = Vec::new();
            } else {
                now.chunks.push((offset, chunk.clone()));
            }
        });
        Ok(())
    }

    /// Hands the rest of the body to the readers of this moment, at the pace of the slowest.
    async fn relay(&self, mut rest: ByteStream) -> Filled {
        let offset = self.progress.borrow().length;
        let connect = |follower: Follower| {
            let (sender, receiver) = mpsc::channel(RELAYED_CHUNKS);
            // The end is sent too, so that a relay which dies cannot look like a whole body.
            let next = |mut receiver: mpsc::Receiver<Result<Option<Bytes>>>| async move {
                let chunk = receiver.recv().await.ok_or_else(abandoned)??;
                Ok(chunk.map(|chunk| (chunk, receiver)))
            };
            let relayed = stream::try_unfold(receiver, next).boxed();
            follower.rest.send((offset, relayed)).ok().map(|()| sender)
        };
        let followers = self.followers.lock().take().unwrap_or_default();
        let mut readers: Vec<_> = followers.into_iter().filter_map(connect).collect();
        self.progress.send_modify(|now| now.end = Some(End::Elsewhere));
        while !readers.is_empty() {
            let next = rest.try_next().await;
            readers = hand_over(readers, &next).await;
            match next {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(error) => return Filled::Failed(error),
            }
        }
        Filled::Relayed
    }

    pub fn has_readers(&self) -> bool {
        self.followers.lock().iter().flatten().any(|follower| !follower.rest.is_closed())
    }

    /// Has every reader of a complete body go on with a stream that `open` gives for its position,
    /// and lets go of the spool. If one cannot be opened nothing changes, and it gives false.
    pub async fn move_readers<F>(&self, open: impl Fn(u64) -> F) -> bool
    where
        F: Future<Output = Option<ByteStream>>,
    {
        let mut followers = self.followers.lock().take().unwrap_or_default();
        followers.retain(|follower| !follower.rest.is_closed());
        let mut streams = Vec::new();
        for follower in &followers {
            let position = follower.position.load(SeqCst);
            let Some(stream) = open(position).await else { break };
            streams.push((position, stream));
        }
        if streams.len() < followers.len() {
            *self.followers.lock() = Some(followers);
            return false;
        }
        for (follower, stream) in followers.into_iter().zip(streams) {
            let _ = follower.rest.send(stream);
        }
        self.progress.send_modify(|now| {
            let end = Some(End::Elsewhere);
            *now = Progress { end, final_size: now.final_size, ..Progress::default() };
        });
        true
    }
}

/// Sends `next` to `readers`, and gives those that took it. One that keeps another waiting for
/// [`RELAY_PATIENCE`] is left behind, which breaks its transfer.
async fn hand_over<T: Clone>(mut readers: Vec<mpsc::Sender<T>>, next: &T) -> Vec<mpsc::Sender<T>> {
    loop {
        let sends = readers.iter().map(|reader| reader.send_timeout(next.clone(), RELAY_PATIENCE));
        let took: Vec<_> = join_all(sends).await.iter().map(|sent| sent.is_ok()).collect();
        if took.contains(&true) {
            return readers.into_iter().zip(took).filter(|it| it.1).map(|it| it.0).collect();
        }
        readers.retain(|reader| !reader.is_closed());
        if readers.is_empty() {
            return readers;
        }
    }
}

/// The bytes in `range` of a body whose `chunks` start at `offset`. It reads no further.
pub(super) fn cut(chunks: ByteStream, offset: u64, range: Range<u64>) -> ByteStream {
    let Range { start, end } = range;
    let next = move |(mut chunks, mut at): (ByteStream, u64)| async move {
        while at < end
            && start < end
            && let Some(chunk) = chunks.try_next().await?
        {
            let first = at;
            at += chunk.len() as u64;
            let within = |position: u64| (position.clamp(first, at) - first) as usize;
            let part = chunk.slice(within(start)..within(end));
            if !part.is_empty() {
                return Ok(Some((part, (chunks, at))));
            }
        }
        Ok(None)
    };
    stream::try_unfold((chunks, offset), next).boxed()
}

fn abandoned() -> Error {
    Error::new(ErrorKind::Unavailable, "the read was abandoned")
}
