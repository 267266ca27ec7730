//! Carries accesses from the request path to a thread of their own, in batches.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Access;

/// The most that waits. Accesses beyond it are dropped, so a request never waits for the lab.
const MAX_BYTES: usize = 8 << 20;
const INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Batch {
    /// Each access, with its key left out, where that ends in `keys`, and the volume that hit.
    accesses: Vec<(Access<'static>, u32, Option<u8>)>,
    keys: Vec<u8>,
    pub dropped: u64,
    pub dropped_reads: u64,
}

impl Batch {
    /// Each access, and the volume that served it.
    pub fn iter(&self) -> impl Iterator<Item = (Access<'_>, Option<u8>)> {
        self.accesses.iter().scan(0, |start, &(access, end, served_by)| {
            let key = &self.keys[std::mem::replace(start, end as usize)..end as usize];
            Some((Access { key, ..access }, served_by))
        })
    }

    fn push(&mut self, access: Access<'_>, served_by: Option<u8>) {
        if size_of_val(&self.accesses[..]) + self.keys.len() >= MAX_BYTES {
            self.dropped += 1;
            self.dropped_reads += u64::from(access.op == super::Op::Read);
            return;
        }
        self.keys.extend_from_slice(access.key);
        self.accesses.push((Access { key: &[], ..access }, self.keys.len() as u32, served_by));
    }

    fn clear(&mut self) {
        self.accesses.clear();
        self.keys.clear();
        (self.dropped, self.dropped_reads) = (0, 0);
    }
}

pub(super) trait Consumer: Send + 'static {
    fn consume(&mut self, batch: &Batch);
}

/// Its thread ends soon after it is dropped, having consumed what was left.
pub(super) struct Feed(Arc<Shared>);

struct Shared {
    waiting: Mutex<Batch>,
    /// Held while a batch is consumed, which keeps batches in order.
    consumer: Mutex<(Box<dyn Consumer>, Batch)>,
}

impl Feed {
    pub fn start(name: &str, consumer: impl Consumer) -> Result<Self, String> {
        let consumer = Mutex::new((Box::new(consumer) as Box<dyn Consumer>, Batch::default()));
        let shared = Arc::new(Shared { waiting: Mutex::default(), consumer });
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

    pub fn push(&self, access: Access<'_>, served_by: Option<u8>) {
        self.0.waiting.lock().push(access, served_by);
    }

    /// Consumes what waits, on this thread.
    pub fn flush(&self) {
        self.0.flush();
    }
}

impl Shared {
    fn flush(&self) {
        let (consumer, batch) = &mut *self.consumer.lock();
        std::mem::swap(batch, &mut self.waiting.lock());
        consumer.consume(batch);
        batch.clear();
    }
}
