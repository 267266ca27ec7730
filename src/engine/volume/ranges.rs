//! Checking a part of a body from a store that does not check what it returns.
//!
//! A large body is stored there with a checksum for each block, and a range is read as the blocks
//! that cover it. A small one is its own only block.

use std::ops::Range;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use foldhash::HashMap;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_tiers::{
    Body, ByteRange, ByteStream, Checksum, Head, Key, Label, Object, Payload, Provider, Result,
    Want,
};

use super::verify;

/// The low 32 bits of each block's checksum, little-endian, in base64.
pub(super) const BLOCK_SUMS: Label = Label(15);
const ONE_BLOCK_BYTES: u64 = 4 << 20;
const MAX_BLOCKS: u64 = 128;
const MAX_SHAPES: usize = 16_384;

/// It is part of the stored format.
fn block_bytes(size: u64) -> u64 {
    size.div_ceil(MAX_BLOCKS).next_power_of_two().max(1 << 20)
}

/// `head` with the checksums of `body`'s blocks, if it needs them and has room for them.
pub(super) async fn with_block_sums(head: &Head, body: &Payload) -> Result<Head> {
    let mut head = head.clone();
    let mut sums = Vec::new();
    if head.size > ONE_BLOCK_BYTES {
        let block = block_bytes(head.size);
        for start in (0..head.size).step_by(block as usize) {
            let mut chunks = body.read(start..head.size.min(start + block)).into_stream();
            let mut checksum = Checksum::default();
            while let Some(chunk) = chunks.try_next().await? {
                checksum.update(&chunk);
            }
            sums.extend((checksum.finish() as u32).to_le_bytes());
        }
        let _ = head.labels.set(BLOCK_SUMS, STANDARD_NO_PAD.encode(sums).as_bytes());
    }
    Ok(head)
}

/// What decides which bytes cover a range of an object that has a checksum.
#[derive(Clone, Copy)]
struct Shape {
    size: u64,
    has_block_sums: bool,
}

impl Shape {
    fn of(head: &Head) -> Option<Self> {
        let has_block_sums = !block_sums(head).is_empty();
        (has_block_sums || head.checksum.is_some())
            .then_some(Self { size: head.size, has_block_sums })
    }

    /// The bytes to read so that `wanted` can be checked.
    fn cover(self, wanted: &Range<u64>) -> Range<u64> {
        let block = if self.has_block_sums { block_bytes(self.size) } else { self.size.max(1) };
        wanted.start / block * block
            ..self.size.min(wanted.end.div_ceil(block).saturating_mul(block))
    }
}

/// The shapes of the objects that were lately stored or looked at, by the hash of their keys, so that a
/// range takes one request. A wrong one costs a second request, and nothing else.
#[derive(Default)]
pub(super) struct Shapes(Mutex<HashMap<u64, Shape>>);

impl Shapes {
    pub fn remember(&self, key: &Key, head: &Head) {
        let mut shapes = self.0.lock();
        if shapes.len() >= MAX_SHAPES {
            shapes.clear();
        }
        match Shape::of(head) {
            Some(shape) => shapes.insert(key.stable_hash(), shape),
            None => shapes.remove(&key.stable_hash()),
        };
    }

    /// What to ask for. An object with no checksum, as another program's has none, needs no more
    /// than is wanted.
    fn request(&self, key: &Key, want: Want) -> Want {
        let Some(shape) = self.0.lock().get(&key.stable_hash()).copied() else { return want };
        let wanted = want.resolve(shape.size);
        if wanted.is_empty() { want } else { span(shape.cover(&wanted)) }
    }
}

fn span(Range { start, end }: Range<u64>) -> Want {
    Want::Range(ByteRange::Span { start, end })
}

/// Reads the `want`ed range, and gives how many bytes have to come from the store for that.
pub(super) async fn get(
    provider: &dyn Provider,
    shapes: &Shapes,
    key: &Key,
    want: Want,
    idle: Duration,
) -> Result<Option<(Object, u64)>> {
    let mut ask = shapes.request(key, want);
    let mut is_first = true;
    loop {
        let Some(Object { head, body }) = provider.get(key, ask).await? else { return Ok(None) };
        shapes.remember(key, &head);
        let wanted = want.resolve(head.size);
        let got = ask.resolve(head.size);
        if wanted.is_empty() {
            return Ok(Some((Object { head, body: Body::Bytes(Bytes::new()) }, 0)));
        }
        let (cover, sums) =
            if ask == Want::Whole { (got.clone(), Vec::new()) } else { cover(&head, &wanted) };
        if got != cover {
            // If the object changes between two requests, a whole one cannot be the wrong part.
            ask = if std::mem::take(&mut is_first) { span(cover) } else { Want::Whole };
            continue;
        }
        let length = cover.end - cover.start;
        let whole_sum = head.checksum.filter(|_| length == head.size);
        let chunks = verify::body(body, length, whole_sum, idle)?.into_stream();
        let block = block_bytes(head.size);
        let at = cover.start;
        let checksum = Checksum::default();
        let cut =
            RangeStream { chunks, at, end: cover.end, wanted, block, sums, checksum, held: None };
        let body = Body::Stream(stream::try_unfold(cut, RangeStream::next).boxed());
        return Ok(Some((Object { head, body }, length)));
    }
}

/// The bytes to read so that `wanted` can be checked, and their blocks' checksums, last first.
fn cover(head: &Head, wanted: &Range<u64>) -> (Range<u64>, Vec<u32>) {
    let cover = Shape::of(head).map_or(wanted.clone(), |shape| shape.cover(wanted));
    let block = block_bytes(head.size);
    let sums = block_sums(head).into_iter().take(cover.end.div_ceil(block) as usize);
    let sums = sums.skip((cover.start / block) as usize).rev().collect();
    (cover, sums)
}

/// One checksum for each block, or none.
fn block_sums(head: &Head) -> Vec<u32> {
    let stored = head.labels.get(BLOCK_SUMS).filter(|_| head.size > ONE_BLOCK_BYTES);
    let stored = stored.and_then(|text| STANDARD_NO_PAD.decode(text).ok()).unwrap_or_default();
    let sums: Vec<_> = stored.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    if sums.len() as u64 == head.size.div_ceil(block_bytes(head.size)) { sums } else { Vec::new() }
}

/// Checks blocks as they pass, and cuts the wanted bytes out of them.
struct RangeStream {
    chunks: ByteStream,
    at: u64,
    end: u64,
    wanted: Range<u64>,
    block: u64,
    sums: Vec<u32>,
    checksum: Checksum,
    /// Kept back, so that a reader never gets all of a range before all of it is checked.
    held: Option<Bytes>,
}

impl RangeStream {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        while self.at < self.end {
            let chunk = self.chunks.try_next().await?.ok_or_else(verify::wrong_length)?;
            let start = self.at;
            self.check(&chunk)?;
            let offset = |position: u64| (position.clamp(start, self.at) - start) as usize;
            let part = chunk.slice(offset(self.wanted.start)..offset(self.wanted.end));
            if !part.is_empty()
                && let Some(earlier) = self.held.replace(part)
            {
                return Ok(Some((earlier, self)));
            }
        }
        Ok(self.held.take().map(|last| (last, self)))
    }

    fn check(&mut self, mut chunk: &[u8]) -> Result<()> {
        while let Some(&sum) = self.sums.last().filter(|_| !chunk.is_empty()) {
            let left = (self.block - self.at % self.block).min(self.end - self.at);
            let part;
            (part, chunk) = chunk.split_at(left.min(chunk.len() as u64) as usize);
            self.checksum.update(part);
            self.at += part.len() as u64;
            if part.len() as u64 == left {
                if std::mem::take(&mut self.checksum).finish() as u32 != sum {
                    return Err(verify::mismatch());
                }
                self.sums.pop();
            }
        }
        self.at += chunk.len() as u64;
        Ok(())
    }
}
