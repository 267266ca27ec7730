//! Shared bytes behind one pointer, with eight bytes of overhead. `Bytes` has fifty-six.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use bytes::Bytes;

/// The header holds the length below this bit, and the number of owners from it up.
const ONE_OWNER: u64 = 1 << 36;
pub(super) const MAX_BYTES: u64 = ONE_OWNER - 1;
/// A thread keeps its own handle on this many buffers that it reads again and again, up to this
/// size. They may outlive their eviction, so that is 1 MiB a thread outside any budget.
const HOT_BUFFERS: usize = 8;
const HOT_BYTES: usize = 128 << 10;

/// A header, and then as many initialised bytes as it says, which never change.
pub(super) struct Buffer(NonNull<AtomicU64>);

// SAFETY: the bytes are immutable, and the count of owners is atomic.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

/// A buffer that is being filled.
pub(super) struct BufferWriter {
    /// Its bytes from `filled` on are not initialised, so nothing may read it yet.
    buffer: Buffer,
    filled: usize,
}

fn layout(length: usize) -> Option<Layout> {
    Layout::from_size_align(length.checked_add(size_of::<AtomicU64>())?, align_of::<AtomicU64>())
        .ok()
}

impl BufferWriter {
    /// Gives `None` if `length` is over [`MAX_BYTES`].
    pub fn new(length: u64) -> Option<Self> {
        let layout = layout(usize::try_from(length).ok().filter(|_| length <= MAX_BYTES)?)?;
        // SAFETY: the layout includes the header, so its size is not zero.
        let start = NonNull::new(unsafe { alloc(layout) });
        let header = start.unwrap_or_else(|| handle_alloc_error(layout)).cast::<AtomicU64>();
        // SAFETY: the allocation is new, and begins with room for an aligned header.
        unsafe { header.write(AtomicU64::new(ONE_OWNER | length)) };
        Some(Self { buffer: Buffer(header), filled: 0 })
    }

    /// Appends `bytes`, or gives `None` if they do not fit.
    pub fn push(&mut self, bytes: &[u8]) -> Option<()> {
        (bytes.len() <= self.buffer.len() - self.filled).then(|| {
            // SAFETY: they fit, and nothing else refers to a draft's bytes.
            unsafe { self.buffer.start().add(self.filled).copy_from(bytes.as_ptr(), bytes.len()) };
            self.filled += bytes.len();
        })
    }

    /// Gives `None` unless it is full.
    pub fn finish(self) -> Option<Buffer> {
        (self.filled == self.buffer.len()).then_some(self.buffer)
    }
}

impl Buffer {
    /// The same bytes. A thread that keeps asking gets them through a count of its own, so that
    /// the readers of a hot key write to nothing that they share.
    pub fn share(&self) -> Bytes {
        thread_local!(static HOT: RefCell<[(usize, Option<Bytes>); HOT_BUFFERS]> = RefCell::default());
        let address = self.0.addr().get();
        let fresh = || Bytes::from_owner(self.clone());
        let shared = HOT.try_with(|hot| {
            let (last, handle) = &mut hot.borrow_mut()[(address >> 4) % 61 % HOT_BUFFERS];
            // A handle keeps its address from being used again, so it is this buffer's.
            if std::mem::replace(last, address) == address && self.len() <= HOT_BYTES {
                return handle.get_or_insert_with(fresh).clone();
            }
            *handle = None;
            fresh()
        });
        shared.unwrap_or_else(|_| fresh())
    }

    fn header(&self) -> &AtomicU64 {
        // SAFETY: the header lives as long as any owner.
        unsafe { self.0.as_ref() }
    }

    fn len(&self) -> usize {
        (self.header().load(Ordering::Relaxed) & MAX_BYTES) as usize
    }

    fn start(&self) -> *mut u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: only a full draft lets its buffer out, and its bytes live as long as any owner.
        unsafe { std::slice::from_raw_parts(self.start(), self.len()) }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        // As `Arc` does, long before the count could wrap.
        if self.header().fetch_add(ONE_OWNER, Ordering::Relaxed) > i64::MAX as u64 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let header = self.header().fetch_sub(ONE_OWNER, Ordering::Release);
        if let (1, Some(layout)) = (header / ONE_OWNER, layout((header & MAX_BYTES) as usize)) {
            fence(Ordering::Acquire);
            // SAFETY: this was the last owner, and that is the layout it was allocated with.
            unsafe { dealloc(self.0.as_ptr().cast(), layout) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn buffer(parts: &[&str], length: u64) -> Option<Buffer> {
        let mut draft = BufferWriter::new(length)?;
        parts.iter().try_for_each(|part| draft.push(part.as_bytes()))?;
        draft.finish()
    }

    #[test]
    fn only_an_exact_fill_makes_a_buffer() {
        assert_eq!(buffer(&["ab", "", "c"], 3).unwrap().as_ref(), b"abc");
        assert!([2, 4, MAX_BYTES + 1].iter().all(|&length| buffer(&["ab", "c"], length).is_none()));
    }

    #[test]
    fn a_hot_buffer_is_shared_without_touching_its_count_and_outlives_its_owner() {
        let buffer = buffer(&["abc"], 3).unwrap();
        let reads: Vec<_> = (0..100).map(|_| buffer.share()).collect();
        assert_eq!(buffer.header().load(Ordering::Relaxed) / ONE_OWNER, 3);
        drop(buffer);
        assert!(reads.iter().all(|read| read == "abc" && read.as_ptr() == reads[0].as_ptr()));
    }
}
