//! What the engine notes in the head of a copy, for itself to read later.

use std::time::Duration;

use terrace_tiers::{Head, Label, Timestamp, Version};

use super::{VolumeHandle, Volumes};
use crate::engine::safeguard::Safeguard;
use crate::engine::{Source, modified_at};

/// On a version below its volume's floor that was current when it was copied there: the floor's
/// time and node. Without it, a volume with a floor could never take an older object again.
const COPIED_AFTER: Label = Label(11);
/// The time after which no local tier may keep the copy, however it moves between them.
const LOCAL_UNTIL: Label = Label(12);

/// How far a store's clock may be ahead of this one.
const CLOCK_MARGIN: Duration = Duration::from_secs(2);

/// Whether `label` is about one copy, and not about the object.
pub(super) fn is_mark(label: Label) -> bool {
    [COPIED_AFTER, LOCAL_UNTIL, super::ranges::BLOCK_SUMS].contains(&label)
}

/// Whether the object reached its volume after that had this floor: as a copy, or from another
/// program, whose objects have no version but may have the store's own date.
pub(in crate::engine) fn is_stored_after(head: &Head, floor: Version) -> bool {
    match head.labels.get(COPIED_AFTER) {
        Some(mark) => mark == floor_mark(floor).as_bytes(),
        None => {
            head.version == Version::UNKNOWN
                && head.checksum.is_none()
                && modified_at(head).is_some_and(|at| at > floor.time.after(CLOCK_MARGIN))
        }
    }
}

fn floor_mark(floor: Version) -> String {
    format!("{}.{}", floor.time.0, floor.node)
}

impl Volumes {
    /// The head under which `target` stores a copy from `source`, if it can store a useful one.
    ///
    /// `floor` must be from before the fence admitted the copy. A later floor may stand for a
    /// change of this very key.
    pub fn head_of_copy(
        &self,
        head: Head,
        source: Source,
        target: &VolumeHandle,
        floor: Option<Version>,
        now: Timestamp,
    ) -> Option<Head> {
        let kept_until = head.keep_until;
        let mut head = target.own_head(head, now);
        if let Some(bound) = self.local_ttl.filter(|_| target.local_ttl().is_some()) {
            let since_write = head.version.time.after(bound);
            let until = match source {
                Source::Volume(id) if self[id].local_ttl().is_some() => {
                    local_until(&head).max(kept_until).map_or(since_write, |it| it.max(since_write))
                }
                // It has just been read from where other processes change it.
                _ => now.after(bound),
            };
            if until > since_write {
                // With no room for the mark, a further copy just ends when this one does.
                let _ = head.labels.set(LOCAL_UNTIL, until.0.to_string().as_bytes());
            }
            if head.deadline().is_none_or(|deadline| until < deadline) {
                head.keep_until = Some(until);
            }
        }
        if let Some(floor) = floor.filter(|&it| head.version < it && Safeguard::Recopying.is_on()) {
            head.labels.set(COPIED_AFTER, floor_mark(floor).as_bytes()).ok()?;
        }
        Some(head)
    }
}

fn local_until(head: &Head) -> Option<Timestamp> {
    std::str::from_utf8(head.labels.get(LOCAL_UNTIL)?).ok()?.parse().ok().map(Timestamp)
}
