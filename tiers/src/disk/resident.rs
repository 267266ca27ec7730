//! Asking whether a file's pages are in the page cache, without reading any.

use std::fs::File;
use std::ops::Range;

/// How many bytes from the start of `range` are there. The file must be this user's, since Linux
/// says of another's that every page is. `cachestat` is quicker, but counts pages that are still
/// being read.
pub(super) fn resident_bytes(file: &File, range: Range<u64>) -> Option<u64> {
    // SAFETY: it only reads a constant of the system.
    let page = u64::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
    let start = range.start - range.start % page;
    let length = usize::try_from(range.end - start).ok()?;
    // The mapping is never read, so a file that is cut short cannot raise SIGBUS.
    let mapping = memmap2::MmapOptions::new().offset(start).len(length).map_raw_read_only(file);
    let mapping = mapping.ok()?;
    let mut pages = vec![0u8; length.div_ceil(page as usize)];
    // SAFETY: the mapping starts on a page and has `length` bytes, and `pages` has a byte for each
    // of its pages.
    let status =
        unsafe { libc::mincore(mapping.as_mut_ptr().cast(), length, pages.as_mut_ptr().cast()) };
    let resident = pages.iter().take_while(|&&flags| flags & 1 == 1).count() as u64;
    (status == 0).then(|| (start + resident * page).clamp(range.start, range.end) - range.start)
}
