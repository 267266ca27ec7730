//! Making a hit of an entry in the tiers, or of an object that is on its way from the origin.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use terrace_oracle::{Event, Op};
use terrace_tiers::{Body, Clock, Head, Object, Timestamp, Want};

use super::ask::origin_error;
use super::blocks::{BlockObject, PendingBlock};
use super::{Attempt, Read, reader};
use crate::engine::read::fill::Fill;
use crate::engine::read::walk::Found;
use crate::engine::read::{Search, hit};
use crate::engine::{Core, Hit, Lookup, Source};
use crate::origin::{Entry, EntryKind, FaultKind};

impl Core {
    /// The hit that a client gets for `found`, whose head is that of `entry`.
    pub(in crate::engine::read) fn entry_hit(
        &self,
        entry: &Entry,
        mut found: Found,
        now: Timestamp,
    ) -> Hit {
        entry.present(&mut found.object.head);
        found.object.body = match found.object.body {
            Body::Bytes(bytes) => {
                self.counters.origin.served_bytes.add(bytes.len() as u64);
                Body::Bytes(bytes)
            }
            Body::Stream(chunks) => {
                let counters = Arc::clone(&self.counters);
                let count =
                    move |chunk: &Bytes| counters.origin.served_bytes.add(chunk.len() as u64);
                Body::Stream(chunks.inspect_ok(count).boxed())
            }
        };
        hit(found, now)
    }
}

impl Read {
    /// Serves an entry from the tiers.
    pub(super) async fn serve(&self, entry: Entry, search: Search) -> Attempt {
        let core = &self.core;
        let Search { walk, found, copied_to } = search;
        let Some(found) = found else { return Ok(None) };
        let has_blocks = matches!(entry.kind, EntryKind::Blocks(_)) && self.get.want != Want::Head;
        if has_blocks {
            // Each block counts as a read. The oracle alone hears of the manifest, to keep it.
            if let Source::Volume(volume) = found.source
                && !core.volumes[volume].is_retired()
            {
                let others = core.volumes.iter().filter(|it| it.id != volume);
                others.for_each(|other| other.provider.touch(&self.key));
                let head = &found.object.head;
                let request =
                    core.volumes.request_for(Op::Read, &self.key, head, self.get.scope, walk.now);
                core.policy.oracle.observe(&request, Event::Hit { volume, copied_to });
            }
            return self.serve_blocks(found.object.head, found.source, Vec::new()).await;
        }
        core.count_hit(&self.key, &walk, &found, copied_to);
        Ok(Some(match entry.kind {
            EntryKind::Missing => Lookup::Miss(Vec::new()),
            _ => Lookup::Hit(core.entry_hit(&entry, found, walk.now)),
        }))
    }

    /// `first` has the blocks that came with the manifest.
    pub(super) async fn serve_blocks(
        &self,
        head: Head,
        source: Source,
        first: Vec<PendingBlock>,
    ) -> Attempt {
        let Some(object) = BlockObject::new(self, &head) else { return Ok(None) };
        let entry = object.entry;
        let range = self.get.want.resolve(object.manifest.size);
        let (source, body, parts) = match range.is_empty() {
            true => (source, Body::Bytes(Bytes::new()), None),
            false => match reader::open(object, range, first).await {
                Ok(opened) => opened,
                Err(fault) if fault.kind == FaultKind::Changed => return Ok(None),
                Err(fault) => return Err(self.error(fault)),
            },
        };
        let found = Found { source, object: Object { head, body } };
        let hit = self.core.entry_hit(&entry, found, self.core.clock.now());
        Ok(Some(Lookup::Hit(self.core.with_origin_parts(hit, parts))))
    }

    /// Reads along with a whole object that is on its way from the origin.
    pub(super) async fn follow(&self, mut head: Head, fill: &Fill) -> Attempt {
        if self.get.want == Want::Whole {
            let chunks = fill.read(0..fill.size.unwrap_or(u64::MAX));
            let hit = chunks.map(|chunks| self.origin_hit(head, Body::Stream(chunks), fill.size));
            return Ok(hit.map(Lookup::Hit));
        }
        let size = fill.final_size().await.map_err(origin_error)?;
        let Some(size) = size else {
            return self.bodiless(head, None).map(Lookup::Hit).map(Some).ok_or(self.unplaceable());
        };
        head.size = size;
        let chunks = fill.read(self.get.want.resolve(size));
        Ok(chunks
            .map(|chunks| Lookup::Hit(self.origin_hit(head, Body::Stream(chunks), Some(size)))))
    }

    /// The hit for a read that needs none of the object's bytes, if this is one.
    pub(super) fn bodiless(&self, head: Head, size: Option<u64>) -> Option<Hit> {
        let needs_none = self.get.want.resolve(size.unwrap_or(u64::MAX)).is_empty();
        needs_none.then(|| self.origin_hit(head, Body::Bytes(Bytes::new()), size))
    }

    /// The hit for an entry's `head` that is fresh from the origin.
    pub(super) fn origin_hit(&self, head: Head, body: Body, size: Option<u64>) -> Hit {
        let now = self.core.clock.now();
        let entry = Entry::of(&head);
        let found = Found { source: Source::Origin, object: Object { head, body } };
        let mut hit = match entry {
            Some(entry) => self.core.entry_hit(&entry, found, now),
            None => hit(found, now),
        };
        hit.head.size = size.unwrap_or(0);
        Hit { size_known: size.is_some(), ..hit }
    }
}
