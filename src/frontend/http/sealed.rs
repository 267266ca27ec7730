//! Copies of the large bodies in memory that are sent most often, in sealed memory files.
//!
//! A socket takes bytes from the heap only by copying them, but takes a file's pages as they are.
//! Memory tiers keep their bodies on the heap, since a file each would take too many descriptors.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use terrace_tiers::{FileBody, Head, SendFile, Version};

/// The copies may take this share of the memory tiers' capacity, beyond it.
const SHARE: u64 = 16;
const MAX_BYTES: u64 = 64 << 20;
const MAX_FILES: usize = 256;
const BODY_BYTES: Range<u64> = 64 << 10..(2 << 20) + 1;
/// A body is copied once it has been sent so often within [`PERIOD`], which repays the copy. A copy
/// that goes unused for a whole period is dropped at the next large hit.
const SENDS: u32 = 16;
const PERIOD: Duration = Duration::from_secs(2);
const MAX_COUNTED: usize = 4096;

/// A body's checksum, its size and the time of its version. Checksums alone can be made to collide.
type Id = (u64, u64, u64);

/// A whole body in memory, of a size that may earn a copy.
pub(super) struct Sealable {
    id: Id,
    bytes: Bytes,
}

impl Sealable {
    #[inline]
    pub fn of(head: &Head, bytes: &Bytes) -> Option<Self> {
        if !BODY_BYTES.contains(&head.size)
            || bytes.len() as u64 != head.size
            || head.version == Version::UNKNOWN
        {
            return None;
        }
        Some(Self { id: (head.checksum?, head.size, head.version.time.0), bytes: bytes.clone() })
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }
}

pub(super) struct SealedCopies {
    budget: u64,
    state: Mutex<State>,
}

struct State {
    period_start: Instant,
    /// The sends of each body in this period.
    sends: HashMap<Id, u32>,
    /// Each copy, and whether it was used in this period.
    copies: HashMap<Id, (Arc<SealedCopy>, bool)>,
    bytes: u64,
}

struct SealedCopy(File);

impl SealedCopies {
    pub fn new(memory_bytes: u64) -> Self {
        let (sends, copies) = Default::default();
        let state = State { period_start: Instant::now(), sends, copies, bytes: 0 };
        Self { budget: (memory_bytes / SHARE).min(MAX_BYTES), state: Mutex::new(state) }
    }

    /// Counts a send of `body`, and gives its copy if it has earned one.
    pub fn get(&self, body: &Sealable) -> Option<Arc<dyn FileBody>> {
        self.get_at(Instant::now(), body)
    }

    fn get_at(&self, now: Instant, body: &Sealable) -> Option<Arc<dyn FileBody>> {
        let id = body.id;
        let mut state = self.state.lock();
        if now.duration_since(state.period_start) >= PERIOD {
            state.begin_period(now);
        }
        if let Some((copy, is_used)) = state.copies.get_mut(&id) {
            *is_used = true;
            return Some(Arc::clone(copy) as _);
        }
        if state.count_send(id) != SENDS || !self.has_room(&state, body.size()) {
            return None;
        }
        drop(state);
        let copy = Arc::new(SealedCopy(seal(&body.bytes).ok()?));
        let mut state = self.state.lock();
        if self.has_room(&state, body.size()) && !state.copies.contains_key(&id) {
            state.bytes += body.size();
            state.copies.insert(id, (Arc::clone(&copy), true));
        }
        Some(copy)
    }

    fn has_room(&self, state: &State, size: u64) -> bool {
        state.bytes + size <= self.budget && state.copies.len() < MAX_FILES
    }
}

impl State {
    fn begin_period(&mut self, now: Instant) {
        self.period_start = now;
        self.sends.clear();
        // A copy that a slow client still holds goes on counting against the budget.
        self.copies
            .retain(|_, (copy, is_used)| std::mem::take(is_used) || Arc::strong_count(copy) > 1);
        self.bytes = self.copies.keys().map(|&(_, size, _)| size).sum();
    }

    fn count_send(&mut self, id: Id) -> u32 {
        if self.sends.len() == MAX_COUNTED && !self.sends.contains_key(&id) {
            return 0;
        }
        *self.sends.entry(id).and_modify(|sends| *sends = sends.saturating_add(1)).or_insert(1)
    }
}

#[cfg(target_os = "linux")]
fn seal(body: &[u8]) -> io::Result<File> {
    use std::io::Write;

    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let mut file = File::from(memfd_create(c"terrace-body", flags)?);
    file.write_all(body)?;
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
    Ok(file)
}

#[cfg(not(target_os = "linux"))]
fn seal(_: &[u8]) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

impl FileBody for SealedCopy {
    fn send(&self, range: Range<u64>, send: SendFile<'_>) -> Option<io::Result<usize>> {
        Some(send(&self.0, (range.end - range.start) as usize))
    }

    fn read(
        self: Arc<Self>,
        range: Range<u64>,
    ) -> BoxFuture<'static, terrace_tiers::Result<Bytes>> {
        use std::os::unix::fs::FileExt;
        let mut bytes = vec![0; BODY_BYTES.start.min(range.end - range.start) as usize];
        let read = self.0.read_exact_at(&mut bytes, range.start);
        std::future::ready(read.map(|()| bytes.into()).map_err(Into::into)).boxed()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use terrace_tiers::testing::head;

    use super::*;

    #[tokio::test]
    async fn a_body_earns_a_copy_within_the_budget_and_loses_it_when_idle() {
        let copies = SealedCopies::new(SHARE * (100 << 10));
        let start = Instant::now();
        let send = |periods: u32, byte: u8| {
            let body = Bytes::from(vec![byte; 64 << 10]);
            copies.get_at(start + PERIOD * periods, &Sealable::of(&head(1, &body), &body).unwrap())
        };
        assert!((1..SENDS).all(|_| send(0, b'a').is_none()));
        assert_eq!(send(0, b'a').unwrap().read(7..9).await.unwrap(), "aa");
        assert!((0..SENDS * 2).all(|_| send(0, b'b').is_none()), "there is room for one");

        let held = send(1, b'a').unwrap();
        assert!(send(2, b'b').is_none());
        assert!((0..SENDS).all(|_| send(3, b'b').is_none()), "a client still holds the first");
        drop(held);
        assert!((1..SENDS).all(|_| send(4, b'b').is_none()));
        assert_eq!(send(4, b'b').unwrap().read(0..2).await.unwrap(), "bb");
    }
}
