//! Carries accesses from the request path to a thread of their own, in batches.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{TraceOp, TraceRequest};

/// The most that waits. Accesses beyond it are dropped, so a request never waits for them.
const MAX_BYTES: usize = 8 << 20;
const INTERVAL: Duration = Duration::from_millis(50);
const NONE: u64 = u64::MAX;

/// An access in under half the space, since the request path writes each to memory that is cold.
struct Packed {
    micros: u64,
    hash: u64,
    size: u64,
    ttl_micros: u64,
    /// Where its key ends in the batch's keys.
    key_end: u32,
    op: TraceOp,
    served_by: Option<u8>,
}

#[derive(Default)]
pub(super) struct AccessBatch {
    accesses: Vec<Packed>,
    keys: Vec<u8>,
    pub dropped: u64,
    pub dropped_reads: u64,
}

impl AccessBatch {
    pub fn len(&self) -> usize {
        self.accesses.len()
    }

    /// Each access, and the volume that served it.
    pub fn iter(&self) -> impl Iterator<Item = (TraceRequest<'_>, Option<u8>)> {
        self.accesses.iter().scan(0, |start, packed| {
            let Packed { micros, hash, size, ttl_micros, key_end, op, served_by } = *packed;
            let key = &self.keys[std::mem::replace(start, key_end as usize)..key_end as usize];
            let time = Duration::from_micros(micros);
            let size = (size != NONE).then_some(size);
            let ttl = (ttl_micros != NONE).then(|| Duration::from_micros(ttl_micros));
            Some((TraceRequest { time, op, key, hash, size, ttl }, served_by))
        })
    }

    fn push(&mut self, access: TraceRequest<'_>, served_by: Option<u8>) {
        if size_of_val(&self.accesses[..]) + self.keys.len() >= MAX_BYTES {
            self.dropped += 1;
            self.dropped_reads += u64::from(access.op == TraceOp::Read);
            return;
        }
        self.keys.extend_from_slice(access.key);
        let micros = |time: Duration| time.as_micros().try_into().unwrap_or(NONE);
        self.accesses.push(Packed {
            micros: micros(access.time),
            hash: access.hash,
            size: access.size.unwrap_or(NONE),
            ttl_micros: access.ttl.map_or(NONE, micros),
            key_end: self.keys.len() as u32,
            op: access.op,
            served_by,
        });
    }

    fn clear(&mut self) {
        self.accesses.clear();
        self.keys.clear();
        (self.dropped, self.dropped_reads) = (0, 0);
    }
}

pub(super) trait Consumer: Send + 'static {
    fn consume(&mut self, batch: &AccessBatch);
}

/// Its thread ends soon after it is dropped, having consumed what was left.
pub(super) struct Feed(Arc<FeedState>);

struct FeedState {
    waiting: Mutex<AccessBatch>,
    /// Held while a batch is consumed, which keeps batches in order.
    consumer: Mutex<(Box<dyn Consumer>, AccessBatch)>,
}

impl Feed {
    pub fn start(name: &str, consumer: impl Consumer) -> Result<Self, String> {
        let consumer =
            Mutex::new((Box::new(consumer) as Box<dyn Consumer>, AccessBatch::default()));
        let shared = Arc::new(FeedState { waiting: Mutex::default(), consumer });
        let feed = Self(Arc::clone(&shared));
        let run = move || {
            let mut is_wanted = true;
            while is_wanted {
                std::thread::sleep(INTERVAL);
                is_wanted = Arc::strong_count(&shared) > 1;
                shared.flush();
            }
        };
        match std::thread::Builder::new().name(name.into()).spawn(run) {
            Ok(_) => Ok(feed),
            Err(cause) => {
                Err(format!("cannot start a thread: {cause}; raise the limit on threads"))
            }
        }
    }

    pub fn push(&self, access: TraceRequest<'_>, served_by: Option<u8>) {
        self.0.waiting.lock().push(access, served_by);
    }

    /// Consumes what waits, on this thread.
    pub fn flush(&self) {
        self.0.flush();
    }
}

impl FeedState {
    fn flush(&self) {
        let (consumer, batch) = &mut *self.consumer.lock();
        std::mem::swap(batch, &mut self.waiting.lock());
        consumer.consume(batch);
        batch.clear();
    }
}
