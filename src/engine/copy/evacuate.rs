//! Emptying a memory volume that has left the config.

use std::sync::Arc;

use futures::{StreamExt, stream};
use terrace_oracle::{IdSet, Op};
use terrace_tiers::{Clock, Key, Object, Result, Want};

use super::PendingCopy;
use crate::engine::stats::{Delivery, Reason};
use crate::engine::{Core, Engine, Source};

const PAGE: usize = 256;
const MOVES_AT_ONCE: usize = 16;
/// Requests from before the reload may still copy into the volume, behind the listing.
const PASSES: usize = 2;

impl Engine {
    /// Moves each object to where the oracle would put a write of it.
    pub(in crate::engine) async fn evacuate(&self, volume: usize) {
        for _ in 0..PASSES {
            let mut cursor = None;
            loop {
                let core = self.core();
                let Ok(page) = core.volumes[volume].list(b"", cursor.as_deref(), PAGE).await else {
                    break;
                };
                let moves =
                    stream::iter(page.objects).map(|it| move_out(self.core(), volume, it.key));
                // A failure has been logged. The object stays for the next pass, and is lost after the last.
                moves.buffer_unordered(MOVES_AT_ONCE).count().await;
                cursor = page.cursor;
                if cursor.is_none() {
                    break;
                }
                tokio::task::yield_now().await;
            }
        }
    }
}

async fn move_out(core: Arc<Core>, id: usize, key: Key) -> Result<()> {
    let volume = &core.volumes[id];
    let guard = core.fence.enter(&key).read_guard().await;
    let Some(Object { head, body }) = volume.get_trusted(&key, Want::Whole).await? else {
        return Ok(());
    };
    let version = head.version;
    let size = head.size;
    let request = core.volumes.request_for(Op::Write, &key, &head, IdSet::ALL, core.clock.now());
    let targets = core.plan(&request, &key).write_targets();
    let body = core.spool.take_in(body, size).await?;
    let copy = PendingCopy::spooled(&guard, Source::Volume(id), head, body);
    let mut has_failed = false;
    for id in targets.iter().filter(|_| core.copies.may_keep(&key)) {
        let target = &core.volumes[id];
        if target.takes(size) && target.holds(&key).await != Some(true) {
            core.copies.local_room(IdSet::ALL).await;
            let delivery = core.copies.deliver(&copy, target).await;
            core.copies.count(copy.source, id, Reason::Demote, delivery);
            has_failed |= matches!(delivery, Delivery::Failed | Delivery::Dropped);
        }
    }
    if has_failed { Ok(()) } else { volume.remove_copy(&guard.state, version).await }
}
