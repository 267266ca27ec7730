//! Streaming a range of an object from its blocks, with read-ahead.
//!
//! A reader keeps a window of the next blocks. Those in a local tier are read when their turn
//! comes, and the others load at once, on several connections. The window doubles whenever the
//! reader has to wait, and shrinks when the client is what holds it up.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_tiers::{Body, ByteStream, Head, Key};

use super::block_file::BlockFile;
use super::blocks::{BlockObject, FIRST_RUN_BYTES, PendingBlock, RUN_BYTES};
use super::sweep::Reading;
use crate::engine::read::reread::in_slices;
use crate::engine::{HitParts, Part, Source};
use crate::origin::{Fault, FaultKind};

const MAX_WINDOW_BYTES: u64 = 32 << 20;
/// How often a window is checked for blocks that its client is too slow to need yet.
const TRIM_INTERVAL: Duration = Duration::from_secs(2);
/// A part up to this size is handed over as it is, and a larger one as a stream.
const SMALL_BYTES: usize = 256 << 10;
const WATCHED_OBJECTS: usize = 256;
/// How many adjacent ranges make a client a sequential reader.
const READS_IN_SEQUENCE: u32 = 3;
const MAX_PREFETCH_BYTES: u64 = 16 << 20;
const BATCHED_FILES: usize = 8;

enum WindowBlock {
    Local(Key),
    Loading(PendingBlock),
}

struct Window {
    /// The blocks from the one that is to be read next.
    ahead: VecDeque<WindowBlock>,
    bytes: u64,
    /// Whether the reader took a block, and whether it waited for one, since the last trim.
    has_read: bool,
    has_waited: bool,
    is_waiting: bool,
}

struct Reader {
    object: Arc<BlockObject>,
    /// The bytes that have yet to be handed over.
    rest: Range<u64>,
    length: u64,
    /// Files that were looked up ahead. They come before `rest`.
    files: VecDeque<Part>,
    /// The bytes of one block that are being handed over, and where in the object they end.
    part: ByteStream,
    part_end: u64,
    /// Where `part` comes from, if it is a stream that has not been begun.
    streams_from: Option<Source>,
    window: Arc<Mutex<Window>>,
    /// Whether any block had to be loaded, and so whether the window is being trimmed.
    has_loaded: bool,
    reading: Option<Reading>,
}

/// The bytes in `range`, which is not empty. `first` has blocks that are already on their way.
///
/// It waits for the first block that has to be loaded, so that a change at the origin is mostly
/// met before anything has been sent.
pub(super) async fn open(
    object: Arc<BlockObject>,
    range: Range<u64>,
    first: Vec<PendingBlock>,
) -> Result<(Source, Body, Option<HitParts>), Fault> {
    let blocks = object.manifest.blocks_of(&range);
    let usable =
        first.into_iter().skip_while(|block| block.index < blocks.start).zip(blocks.clone());
    let usable = usable.take_while(|(block, index)| block.index == *index);
    let window = Window {
        ahead: usable.map(|(block, _)| WindowBlock::Loading(block)).collect(),
        bytes: FIRST_RUN_BYTES + object.manifest.block_size,
        has_read: true,
        has_waited: true,
        is_waiting: false,
    };
    let is_one_block = blocks.end - blocks.start == 1;
    let mut reader = Reader {
        rest: range.clone(),
        length: range.end - range.start,
        files: VecDeque::new(),
        part: stream::empty().boxed(),
        part_end: range.start,
        streams_from: None,
        window: Arc::new(Mutex::new(window)),
        has_loaded: false,
        reading: (!is_one_block).then(|| Reading::new(&object)),
        object,
    };
    reader.extend_window();
    reader.object.read.core.reads.through.sequences.observe(&reader.object, &range);

    let loading = reader.window.lock().ahead.iter().find_map(|next| match next {
        WindowBlock::Loading(block) => Some(block.clone()),
        WindowBlock::Local(_) => None,
    });
    let loaded_from = match loading {
        Some(block) => Some(reader.wait(&block).await?.0),
        None => None,
    };
    let (source, body) = reader.next_block().await?;
    let reported = loaded_from.filter(|&from| from == Source::Origin).unwrap_or(source);
    if is_one_block && matches!(&body, Body::Bytes(bytes) if bytes.len() <= SMALL_BYTES) {
        return Ok((reported, body, None));
    }
    reader.begin_part(source, body);
    // Whichever of the two streams is polled takes the reader.
    let reader = Arc::new(Mutex::new(Some(reader)));
    let parts = |uses_files| {
        let reader = Arc::clone(&reader);
        let taken = stream::iter([()]).flat_map(move |()| stream::iter(reader.lock().take()));
        taken.flat_map(move |reader| stream::try_unfold(reader, move |it| it.next(uses_files)))
    };
    let chunks = parts(false).map_ok(|part| match part {
        Part::Bytes(bytes) => bytes,
        Part::File(..) => unreachable!("this stream asked for no files"),
    });
    Ok((reported, Body::Stream(chunks.boxed()), Some(parts(true).boxed())))
}

impl Reader {
    async fn next(mut self, uses_files: bool) -> terrace_tiers::Result<Option<(Part, Self)>> {
        if let Some(file) = self.files.pop_front() {
            return Ok(Some((file, self)));
        }
        while !self.rest.is_empty() {
            if uses_files && let Some(file) = self.part_as_file() {
                let file = self.advance(file);
                // Several lookups together cost less than each between two transfers.
                while self.files.len() < BATCHED_FILES
                    && let Some(next) = self.next_file_now()
                {
                    self.files.push_back(next);
                }
                return Ok(Some((file, self)));
            }
            let next = match self.part.try_next().await {
                Ok(Some(chunk)) => return Ok(Some((self.advance(Part::Bytes(chunk)), self))),
                Ok(None) if self.rest.start == self.part_end => self.next_block().await,
                // A tier's copy is damaged, or the tier has failed. The origin has another.
                Ok(None) | Err(_) => self.load_now().await,
            };
            let (source, body) = next.map_err(|fault| {
                let read = &self.object.read;
                if fault.kind == FaultKind::Changed {
                    read.origin.note_break(&read.key, self.object.manifest.generation);
                }
                fault.cause
            })?;
            self.begin_part(source, body);
        }
        Ok(None)
    }

    /// The next block, if it is a file and takes no waiting. A lookup that waited behind a slow
    /// client could hold a lock or a permit.
    fn next_file_now(&mut self) -> Option<Part> {
        if self.rest.is_empty() {
            return None;
        }
        self.extend_window();
        let key = match self.window.lock().ahead.front()? {
            WindowBlock::Local(key) => key.clone(),
            WindowBlock::Loading(_) => return None,
        };
        let (index, part) = self.position();
        let (source, body) = self.object.find(index, &key, part, self.length).now_or_never()??;
        let mut window = self.window.lock();
        window.has_read = true;
        window.ahead.pop_front();
        drop(window);
        self.begin_part(source, body);
        let file = self.part_as_file()?;
        Some(self.advance(file))
    }

    /// The part that has just begun, if its tier can give it as a file.
    fn part_as_file(&mut self) -> Option<Part> {
        let source = self.streams_from.take()?;
        let (index, part) = self.position();
        let block = self.object.manifest.bytes_of(&(index..index + 1));
        // A generation's blocks never change, so any copy of the right size is the same.
        let is_same = |stored: &Head| stored.size == block.end - block.start;
        let key = self.object.key(index);
        let file = self.object.read.core.file_of(&key, source, part.clone(), is_same)?;
        self.part = stream::empty().boxed();
        let file = BlockFile { file, object: Arc::clone(&self.object), index };
        Some(Part::File(Arc::new(file), part))
    }

    fn begin_part(&mut self, source: Source, body: Body) {
        self.streams_from = matches!(body, Body::Stream(_)).then_some(source);
        let (_, part) = self.position();
        self.part = in_slices(body);
        self.part_end = self.rest.start + (part.end - part.start);
    }

    fn advance(&mut self, chunk: Part) -> Part {
        self.rest.start += chunk.length();
        if self.rest.is_empty() && self.has_loaded && self.reading.is_some() {
            self.object.read.origin.note_transfer(&self.object.read.key);
        }
        chunk
    }

    /// The next block's index, and the wanted bytes of it, counted from its start.
    fn position(&self) -> (u64, Range<u64>) {
        let block_size = self.object.manifest.block_size;
        let index = self.rest.start / block_size;
        let start = index * block_size;
        (index, self.rest.start - start..(self.rest.end - start).min(block_size))
    }

    /// The wanted bytes of the next block, and where they come from.
    async fn next_block(&mut self) -> Result<(Source, Body), Fault> {
        self.extend_window();
        let next = {
            let mut window = self.window.lock();
            window.has_read = true;
            window.ahead.pop_front()
        };
        let (index, part) = self.position();
        match next {
            Some(WindowBlock::Loading(block)) => self.take(&block).await,
            Some(WindowBlock::Local(key)) => {
                match self.object.find(index, &key, part, self.length).await {
                    Some(found) => Ok(found),
                    None => self.load_now().await,
                }
            }
            None => self.load_now().await,
        }
    }

    async fn load_now(&mut self) -> Result<(Source, Body), Fault> {
        let (index, _) = self.position();
        let block = self.object.load(index..index + 1, true).swap_remove(0);
        self.take(&block).await
    }

    async fn take(&mut self, block: &PendingBlock) -> Result<(Source, Body), Fault> {
        if !block.is_ready() {
            let mut window = self.window.lock();
            window.bytes = (window.bytes * 2).min(MAX_WINDOW_BYTES);
        }
        let (source, bytes) = self.wait(block).await?;
        let (_, part) = self.position();
        Ok((source, Body::Bytes(bytes.slice(part.start as usize..part.end as usize))))
    }

    async fn wait(&mut self, block: &PendingBlock) -> Result<(Source, Bytes), Fault> {
        if !block.is_ready() {
            let mut window = self.window.lock();
            window.has_waited = true;
            window.is_waiting = true;
        }
        let loaded = block.wait().await;
        self.window.lock().is_waiting = false;
        loaded
    }

    /// Fills the window, and starts loading what it lacks.
    fn extend_window(&mut self) {
        let object = &self.object;
        let blocks = object.manifest.blocks_of(&self.rest);
        let mut window = self.window.lock();
        let limit = blocks.end.min(blocks.start + object.blocks_in(window.bytes));
        let is_short = self.rest.end - self.rest.start <= FIRST_RUN_BYTES && limit == blocks.end;
        let run = match is_short {
            true => blocks.end - blocks.start,
            false => object.blocks_in(RUN_BYTES.min(window.bytes)),
        };
        let mut has_loads = false;
        loop {
            let next = blocks.start + window.ahead.len() as u64;
            if next >= limit {
                break;
            }
            let key = object.key(next);
            if object.is_local(&key) {
                window.ahead.push_back(WindowBlock::Local(key));
                continue;
            }
            let end = end_of_run(object, next..blocks.end.min(next + run));
            // A run waits until all of it fits, or every request would be for one block.
            let loads = if end <= limit {
                object.load(next..end, next == blocks.start)
            } else {
                Vec::new()
            };
            if loads.is_empty() {
                break;
            }
            window.ahead.extend(loads.into_iter().map(WindowBlock::Loading));
            has_loads = true;
        }
        has_loads |= matches!(window.ahead.front(), Some(WindowBlock::Loading(_)));
        drop(window);
        // A window of one block is empty before the client gets any of it.
        if has_loads && !std::mem::replace(&mut self.has_loaded, true) && self.reading.is_some() {
            let trim = trim(Arc::downgrade(&self.window), object.manifest.block_size);
            object.read.core.tasks.runtime.spawn(trim);
        }
    }
}

/// Where the run of missing blocks that starts `indexes` ends.
fn end_of_run(object: &BlockObject, indexes: Range<u64>) -> u64 {
    (indexes.start + 1..indexes.end)
        .find(|&index| object.is_local(&object.key(index)))
        .unwrap_or(indexes.end)
}

/// Takes memory back from a window whose client is slow. The blocks are in the tiers by then.
async fn trim(window: Weak<Mutex<Window>>, block_size: u64) {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        let Some(window) = window.upgrade() else { return };
        let mut window = window.lock();
        if !window.has_waited && !window.is_waiting {
            window.bytes =
                if window.has_read { (window.bytes / 2).max(RUN_BYTES) } else { block_size };
            let kept = if window.has_read { window.bytes / block_size } else { 0 };
            window.ahead.truncate(kept as usize);
        }
        window.has_read = false;
        window.has_waited = false;
    }
}

/// The latest run of adjacent ranges in each of some objects, for clients that read a file from
/// start to end in many requests.
pub(super) struct Sequences(Box<[Mutex<Sequence>]>);

#[derive(Default)]
struct Sequence {
    generation: u64,
    bytes: Range<u64>,
    reads: u32,
    /// The first block that has not been prefetched.
    prefetched: u64,
}

impl Default for Sequences {
    fn default() -> Self {
        Self((0..WATCHED_OBJECTS).map(|_| Mutex::default()).collect())
    }
}

impl Sequences {
    /// Prefetches beyond `range` if that goes on with a sequence: at most half as much as the
    /// sequence has read, so that a wrong guess costs little.
    fn observe(&self, object: &Arc<BlockObject>, range: &Range<u64>) {
        let manifest = object.manifest;
        let mut sequence = self.0[manifest.generation as usize % WATCHED_OBJECTS].lock();
        if (sequence.generation, sequence.bytes.end) != (manifest.generation, range.start) {
            let generation = manifest.generation;
            *sequence = Sequence { generation, bytes: range.clone(), reads: 1, prefetched: 0 };
            return;
        }
        sequence.bytes.end = range.end;
        sequence.reads = sequence.reads.saturating_add(1);
        if sequence.reads < READS_IN_SEQUENCE {
            return;
        }
        let ahead = ((sequence.bytes.end - sequence.bytes.start) / 2).min(MAX_PREFETCH_BYTES);
        let first = manifest.blocks_of(range).end;
        let limit = manifest.count().min(first + ahead / manifest.block_size);
        let mut next = sequence.prefetched.max(first);
        while next < limit {
            let end = manifest.count().min(next + object.blocks_in(RUN_BYTES));
            if object.is_local(&object.key(next)) {
                next += 1;
            } else if end <= limit
                && let Some(last) = object.load(next..end_of_run(object, next..end), false).last()
            {
                next = last.index + 1;
            } else {
                break;
            }
        }
        sequence.prefetched = next;
    }
}
