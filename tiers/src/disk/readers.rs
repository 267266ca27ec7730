//! Bounds what the readers of large bodies hold: descriptors, and the space of removed files.
//!
//! A client may stop reading for as long as it likes. So the tier can close a reader's file, those
//! that were read least lately first. The reader opens it again when it goes on, and its transfer
//! breaks only if the body has left the tier by then.

use std::fs::File;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::folder::descriptor_limit;
use super::io::close;
use super::record::{Address, Position};
use super::store::DiskState;

/// A body that has not been read for this long is stalled.
const STALLED: Duration = Duration::from_secs(1);
/// Stalled readers may keep removed bodies of this share of the capacity.
const STALLED_SHARE: u64 = 4;

/// The file of one large body, which its readers share.
pub(super) struct OpenBody {
    pub hash: u64,
    pub address: Address,
    pub size: u64,
    /// The file, unless it was closed, and when it was last asked for.
    file: Mutex<Option<(Arc<File>, Instant)>>,
}

impl OpenBody {
    pub fn file(&self) -> Option<Arc<File>> {
        let mut open = self.file.lock();
        let (file, read_at) = open.as_mut()?;
        *read_at = Instant::now();
        Some(Arc::clone(file))
    }

    fn idle_time(&self) -> Option<Duration> {
        self.file.lock().as_ref().map(|(_, read_at)| read_at.elapsed())
    }

    fn close(&self) {
        let open = self.file.lock().take();
        open.into_iter().for_each(|(file, _)| close(file));
    }
}

impl Drop for OpenBody {
    fn drop(&mut self) {
        self.close();
    }
}

/// The bodies that are being read.
pub(super) struct OpenBodies {
    bodies: Mutex<HashMap<Position, Weak<OpenBody>>>,
    most: usize,
}

impl Default for OpenBodies {
    fn default() -> Self {
        Self { bodies: Mutex::default(), most: (descriptor_limit() / 16).clamp(16, 4096) as usize }
    }
}

impl OpenBodies {
    /// Those that are open, and for how long each has been idle, the most recently read first.
    fn by_idle_time(&self) -> Vec<(Duration, Arc<OpenBody>)> {
        let mut open = Vec::new();
        self.bodies.lock().retain(|_, body| {
            let found = body.upgrade().and_then(|body| Some((body.idle_time()?, body)));
            found.map(|found| open.push(found)).is_some()
        });
        open.sort_unstable_by_key(|(idle_time, _)| *idle_time);
        open
    }
}

impl DiskState {
    /// Notes a new reader of the body at `address`. It does no I/O.
    pub fn open_body(
        &self,
        hash: u64,
        address: Address,
        size: u64,
        file: Arc<File>,
    ) -> Arc<OpenBody> {
        let OpenBodies { bodies, most } = &self.open_bodies;
        let mut bodies = bodies.lock();
        let shared = bodies.get(&address.position()).and_then(Weak::upgrade);
        if let Some(body) = shared.filter(|body| body.file().is_some()) {
            close(file);
            return body;
        }
        let file = Mutex::new(Some((file, Instant::now())));
        let body = Arc::new(OpenBody { hash, address, size, file });
        bodies.insert(address.position(), Arc::downgrade(&body));
        let is_crowded = bodies.len() > *most;
        drop(bodies);
        if is_crowded {
            let mut open = self.open_bodies.by_idle_time();
            // A body that is still stored can be opened again, so it is closed first.
            open.sort_by_cached_key(|(_, body)| self.still_holds(body));
            open.iter().skip(most - most / 4).for_each(|(_, body)| body.close());
        }
        body
    }

    /// Closes removed bodies until stalled readers hold a quarter of the capacity, and all readers
    /// the whole of it.
    pub fn release_stalled_readers(&self) {
        let capacity = self.limits().capacity;
        let mut held_bytes = 0;
        for (idle_time, body) in self.open_bodies.by_idle_time() {
            let most = if idle_time < STALLED { capacity } else { capacity / STALLED_SHARE };
            match self.still_holds(&body) {
                true => {}
                false if held_bytes + body.size > most => body.close(),
                false => held_bytes += body.size,
            }
        }
    }

    fn still_holds(&self, body: &OpenBody) -> bool {
        self.directory.get(body.hash) == Some(body.address)
    }
}
