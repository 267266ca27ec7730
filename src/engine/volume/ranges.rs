//! Checking a part of a body from a store that does not check what it returns.
//!
//! A large body is stored there with a checksum for each block, and a range is read as the blocks
//! that cover it. A small one is its own only block.

use std::ops::Range;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_tiers::{
    Body, ByteRange, ByteStream, Checksum, Head, Key, Label, Object, Payload, Provider, Result,
    Want,
};

use super::verify;

/// The low 32 bits of each block's checksum, little-endian, in base64.
pub(super) const BLOCK_SUMS: Label = Label(15);
const ONE_BLOCK_BYTES: u64 = 4 << 20;
const MAX_BLOCKS: u64 = 128;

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

/// Reads the `want`ed range, and gives how many bytes have to come from the store for that.
pub(super) async fn get(
    provider: &dyn Provider,
    key: &Key,
    want: Want,
    idle: Duration,
) -> Result<Option<(Object, u64)>> {
    let mut ask = Want::Head;
    loop {
        let Some(Object { head, body }) = provider.get(key, ask).await? else { return Ok(None) };
        let wanted = want.resolve(head.size);
        let got = ask.resolve(head.size);
        if wanted.is_empty() {
            return Ok(Some((Object { head, body: Body::Bytes(Bytes::new()) }, 0)));
        }
        let (cover, sums) =
            if ask == Want::Whole { (got.clone(), Vec::new()) } else { cover(&head, &wanted) };
        if got != cover {
            // If the object changes between two requests, a whole one cannot be the wrong part.
            let part = Want::Range(ByteRange::Span { start: cover.start, end: cover.end });
            ask = if ask == Want::Head && cover != (0..head.size) { part } else { Want::Whole };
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
    let block = block_bytes(head.size);
    let first = wanted.start / block;
    let end = wanted.end.div_ceil(block);
    let stored = head.labels.get(BLOCK_SUMS).filter(|_| head.size > ONE_BLOCK_BYTES);
    let stored = stored.and_then(|text| STANDARD_NO_PAD.decode(text).ok()).unwrap_or_default();
    match stored.as_chunks().0.get(first as usize..end as usize) {
        Some(sums) => (
            first * block..head.size.min(end.saturating_mul(block)),
            sums.iter().rev().copied().map(u32::from_le_bytes).collect(),
        ),
        None if head.checksum.is_some() => (0..head.size, Vec::new()),
        None => (wanted.clone(), Vec::new()),
    }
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
