//! Listing the keys of every volume, each key once.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Listed, Object, Want};

use crate::engine::volume::{VolumeHandle, Volumes};
use crate::engine::{Engine, Error, Listing, Unreachable};
use crate::origin::{Entry, EntryKind, block};

/// How long a listing waits for queued objects to reach a local tier, where it can see them.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// The most provider pages behind one page of a listing.
const MAX_SCANS: usize = 128;
const PROBES_AT_ONCE: usize = 16;

impl Engine {
    pub(crate) async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let core = self.core();
        let volumes = std::sync::Arc::clone(&core.volumes);
        let prefix = prefix.to_vec();
        let cursor = cursor.map(<[u8]>::to_vec);
        let page =
            async move { list(&volumes, &prefix, cursor.as_deref(), limit.max(1), scope).await };
        let listing = core.tasks.runtime.spawn(page).await??;
        if core.policy.unreachable == Unreachable::Error && !listing.failures.is_empty() {
            return Err(Error::Unreachable(listing.failures));
        }
        Ok(listing)
    }
}

/// Lists the volumes one after another. A cursor is the volume's id, then a
/// marker and the provider's own cursor if it has one.
async fn list(
    volumes: &Volumes,
    prefix: &[u8],
    cursor: Option<&[u8]>,
    limit: usize,
    scope: IdSet,
) -> Result<Listing, Error> {
    let order: Vec<_> = volumes.ranked(scope).collect();
    let garbage = || Error::Invalid("the cursor is not one that this listing gave".into());
    let (id, mut inner) = match cursor {
        None => (None, None),
        Some(&[id]) => (Some(usize::from(id)), None),
        Some(&[id, 1, ref inner @ ..]) => (Some(id.into()), Some(inner.to_vec())),
        Some(_) => return Err(garbage()),
    };
    let mut place = match id.map(|id| (id, order.iter().position(|&other| other == id))) {
        None => 0,
        Some((_, Some(place))) => place,
        // A reload removed the volume. Starting again repeats keys, but leaves none out.
        Some((id, None)) if id < volumes.topology.volumes().len() && volumes[id].is_retired() => {
            inner = None;
            0
        }
        Some(_) => return Err(garbage()),
    };
    let local = volumes.iter().filter(|volume| !volume.is_remote());
    let emptied = join_all(local.map(|volume| volume.queue.idle()));
    let _ = tokio::time::timeout(QUEUE_TIMEOUT, emptied).await;

    let mut listing = Listing::default();
    for _ in 0..MAX_SCANS {
        let room = limit.saturating_sub(listing.objects.len());
        let Some(&id) = order.get(place).filter(|_| room > 0) else { break };
        let volume = &volumes[id];
        let confirmed = volume.log.watch();
        let purged = volume.purges.snapshot().owned();
        match volume.list(prefix, inner.as_deref(), room).await {
            Ok(mut page) => {
                page.objects.retain(|listed| !purged.hides(&listed.key, listed.version));
                let own =
                    stream::iter(page.objects).map(|listed| if_own(volumes, id, &order, listed));
                let own: Vec<_> = own.buffered(PROBES_AT_ONCE).collect().await;
                for listed in own.into_iter().flatten() {
                    // The page may be from before a delete that has since reached the store.
                    let is_suspect = confirmed.lock().contains(&listed.key);
                    if !is_suspect || volume.holds(&listed.key).await != Some(false) {
                        listing.objects.push(listed);
                    }
                }
                inner = page.cursor;
            }
            Err(cause) => {
                listing.failures.push(volume.failure(cause));
                inner = None;
            }
        }
        place += usize::from(inner.is_none());
    }
    listing.cursor = (place < order.len()).then(|| match inner {
        Some(inner) => [&[order[place] as u8, 1], &inner[..]].concat(),
        None => vec![order[place] as u8],
    });
    Ok(listing)
}

/// `listed`, if the volume `id` is the one to report it. That is the lowest local volume that has
/// the key, since reads change it least, or else the best of the others.
async fn if_own(volumes: &Volumes, id: usize, order: &[usize], listed: Listed) -> Option<Listed> {
    if block::object_of(listed.key.as_bytes()).is_some() {
        return None;
    }
    let rank = |id: usize| {
        let remote = volumes[id].is_remote();
        let place = order.iter().position(|&other| other == id).unwrap_or_default() as isize;
        (volumes[id].info.read_only, remote, if remote { place } else { -place })
    };
    for &other in order {
        if rank(other) < rank(id) && serves(&volumes[other], &listed.key).await {
            return None;
        }
    }
    let volume = &volumes[id];
    let is_trusted = volume.log.trusts(&listed.key, listed.version)
        || volume.log.has_floor() && serves(volume, &listed.key).await;
    let listed = is_trusted.then_some(listed)?;
    if listed.size > 0 || volume.is_foreign {
        return Some(listed);
    }
    // An empty body may be that of a manifest, or of a remembered 404.
    let Ok(Some(Object { head, .. })) = volume.get(&listed.key, Want::Head).await else {
        return Some(listed);
    };
    match Entry::of(&head) {
        Some(entry) if matches!(entry.kind, EntryKind::Missing | EntryKind::Headers(_)) => None,
        Some(entry) => Some(Listed { size: entry.object_size(&head), ..listed }),
        None => Some(listed),
    }
}

/// Whether a read would find the key. A directory may still list a copy that has expired.
async fn serves(volume: &VolumeHandle, key: &Key) -> bool {
    volume.presence(key) != Some(false)
        && matches!(volume.get_trusted(key, Want::Head).await, Ok(Some(_)))
}
