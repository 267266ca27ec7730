//! Judging what the tiers hold under an origin's key.

use terrace_tiers::Want;

use crate::engine::Core;
use crate::engine::read::Search;
use crate::origin::{self, Entry, EntryKind, Origin};

/// What the tiers' answer means for a read.
#[derive(Clone, Copy)]
pub(super) enum Standing {
    /// A client stored the object, or it is in another program's store.
    Stored,
    Fresh(Entry),
    /// The origin has to be asked, and may confirm it.
    Stale(Entry),
    /// There is an entry, but of no use to this read.
    Useless,
    /// It was fetched while a tier was failing, and that tier may have an object that it hides.
    Provisional,
    Absent,
}

impl Standing {
    pub fn of(core: &Core, search: &Search, origin: &Origin) -> Self {
        let Some(head) = search.head() else { return Self::Absent };
        if !origin::is_entry(head) {
            return Self::Stored;
        } else if head.volatile
            && core.volumes.iter().all(|it| it.info.read_only || it.reads.is_closed())
        {
            return Self::Provisional;
        }
        let Some(entry) = Entry::of(head).filter(|entry| origin.is_source_of(entry)) else {
            return Self::Useless;
        };
        let want = search.walk.get.want;
        let lacks_headers =
            origin.is_transparent && entry.is_from_range && !matches!(want, Want::Range(_));
        match entry.kind {
            EntryKind::Headers(_) if want != Want::Head => Self::Useless,
            _ if entry.is_fresh(search.walk.now) && !lacks_headers => Self::Fresh(entry),
            EntryKind::Missing => Self::Useless,
            _ => Self::Stale(entry),
        }
    }
}
