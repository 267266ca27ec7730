//! Invalidations of single keys in etcd, for the node that owns them next.
//!
//! Whoever covers for a node records each of its keys as *changed* before changing it. The node drops
//! those keys when it returns, and keeps the rest of what is on its disk.
//!
//! An owner records a change as *unconfirmed* before it acknowledges one that a shared tier has yet to
//! take. Whoever covers for it then knows not to believe that tier's older version.

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use serde_json::{Value, json};
use terrace_tiers::{Key, Timestamp, Version};

use super::client::{Pair, base64, delete, only, put, revision, unchanged_since, under};
use super::{BATCH, Etcd};
use crate::cluster::membership::view::View;
use crate::cluster::volumes::NodeVolumes;
use crate::engine::Error;

/// The most keys that one node records, of each kind. After that, an invalidation with no key stands
/// for all, and changes that would be unconfirmed are refused.
const MAX_INVALIDATIONS: usize = 1 << 15;
const PAGE: usize = 512;

/// The invalidations that this node has recorded.
#[derive(Default)]
pub(super) struct Invalidations {
    changed: Mutex<Changed>,
    /// Each has its version in its name, so that deleting one never undoes a later one.
    unconfirmed: Mutex<HashMap<Key, Version>>,
}

#[derive(Default)]
struct Changed {
    epoch: u64,
    names: HashSet<Vec<u8>>,
}

impl Etcd {
    pub(super) fn changed_folder(&self, label: &str) -> String {
        self.key(&format!("changed/{label}/"))
    }

    /// Records that `key`, which belongs to `home`, is about to change. It says whether `view` was
    /// still current; if not, `home` may already have read its invalidations.
    pub async fn record_change(&self, view: &View, home: &str, key: &Key) -> Result<bool, Error> {
        let mut name = self.changed_folder(home).into_bytes();
        {
            let mut changed = self.invalidations.changed.lock();
            if changed.epoch < view.epoch() {
                *changed = Changed { epoch: view.epoch(), ..Changed::default() };
            }
            if changed.names.len() < MAX_INVALIDATIONS {
                name.extend(key.as_bytes());
            }
            if changed.epoch == view.epoch() && changed.names.contains(&name) {
                return Ok(true);
            }
        }
        let is_recorded =
            self.transact(vec![self.is_epoch(view.epoch())], vec![put(&name, "")]).await;
        let is_recorded = is_recorded.map_err(|cause| {
            Error::Unavailable(format!(
                "{home} is down, and its keys cannot change without {cause}"
            ))
        })?;
        let mut changed = self.invalidations.changed.lock();
        if is_recorded && changed.epoch == view.epoch() {
            changed.names.insert(name);
        }
        Ok(is_recorded)
    }

    /// Has each of `labels` drop all that it holds, unless the state has left `epoch`.
    pub async fn outdate(&self, epoch: u64, labels: &[&str]) -> Result<(), Error> {
        self.invalidate_everything(&self.is_epoch(epoch), labels).await
    }

    pub(super) async fn invalidate_everything(
        &self,
        only_if: &Value,
        labels: &[&str],
    ) -> Result<(), Error> {
        for batch in labels.chunks(BATCH) {
            let names = batch.iter().map(|label| put(self.changed_folder(label), "")).collect();
            self.transact(vec![only_if.clone()], names).await?;
        }
        Ok(())
    }

    /// Drops the keys that are recorded as changed for this node, and then those records.
    pub async fn drop_changed(&self, volumes: &NodeVolumes) -> Result<(), Error> {
        let folder = self.changed_folder(&self.me);
        let mut pages = Pages::of(&folder);
        while let Some(page) = pages.next(self).await? {
            for Pair { key: name, .. } in &page.pairs {
                match Key::new(name.get(folder.len()..).unwrap_or_default().to_vec()) {
                    Ok(key) => volumes.forget(&key).await?,
                    Err(_) => volumes.forget_keys(|_| true).await?,
                }
            }
            // A page that has grown meanwhile stays, to be read again when this node returns.
            let unchanged = unchanged_since(page.range.clone(), page.revision);
            self.transact(vec![unchanged], vec![delete(page.range)]).await?;
        }
        Ok(())
    }

    /// Records that the shared tiers may hold `key` in a version below `below`.
    pub async fn record_unconfirmed(&self, key: &Key, below: Version) -> Result<(), Error> {
        let mut writes = vec![put(self.unconfirmed_name(key, below), "")];
        self.require_room(key)?;
        let earlier =
            self.invalidations.unconfirmed.lock().get(key).copied().filter(|&it| it < below);
        writes.extend(earlier.map(|earlier| delete(only(self.unconfirmed_name(key, earlier)))));
        self.transact(Vec::new(), writes).await?;
        self.remember_unconfirmed(key, below);
        Ok(())
    }

    /// Fails if there is no room to record that `key` is unconfirmed.
    pub fn require_room(&self, key: &Key) -> Result<(), Error> {
        let unconfirmed = self.invalidations.unconfirmed.lock();
        if unconfirmed.len() < MAX_INVALIDATIONS || unconfirmed.contains_key(key) {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "{MAX_INVALIDATIONS} changes wait for a shared tier already"
        )))
    }

    /// Takes on the unconfirmed changes of the keys that this node has in `view`.
    pub async fn adopt_unconfirmed(&self, view: &View, volumes: &NodeVolumes) -> Result<(), Error> {
        let folder = self.key("unconfirmed/");
        let mut pages = Pages::of(&folder);
        while let Some(page) = pages.next(self).await? {
            let names = page.pairs.iter().filter_map(|it| decode(it.key.get(folder.len()..)?));
            let mine: Vec<_> = names.filter(|(key, _)| view.owns(key) || view.loses(key)).collect();
            volumes.engine.distrust(volumes.shared(), &mine).await?;
            mine.iter().for_each(|(key, below)| self.remember_unconfirmed(key, *below));
        }
        Ok(())
    }

    /// Writes this node's unconfirmed changes again, for an etcd that may have lost them.
    pub async fn repeat_unconfirmed(&self) -> Result<(), Error> {
        let all = self.invalidations.unconfirmed.lock().clone();
        let names = all.iter().map(|(key, below)| put(self.unconfirmed_name(key, *below), ""));
        for batch in names.collect::<Vec<_>>().chunks(BATCH) {
            self.transact(Vec::new(), batch.to_vec()).await?;
        }
        Ok(())
    }

    /// Deletes the records of the changes that the shared tiers have taken since.
    pub async fn clear_confirmed(&self, volumes: &NodeVolumes) -> Result<(), Error> {
        let shared = volumes.shared();
        let mut confirmed = Vec::from_iter(self.invalidations.unconfirmed.lock().clone());
        confirmed.retain(|(key, _)| volumes.engine.is_flushed(key, shared));
        for batch in confirmed.chunks(BATCH) {
            let names = batch.iter().map(|(key, below)| self.unconfirmed_name(key, *below));
            self.transact(Vec::new(), names.map(|name| delete(only(name))).collect()).await?;
            let mut unconfirmed = self.invalidations.unconfirmed.lock();
            for (key, below) in batch {
                if unconfirmed.get(key) == Some(below) {
                    unconfirmed.remove(key);
                }
            }
        }
        Ok(())
    }

    fn remember_unconfirmed(&self, key: &Key, below: Version) {
        // The key may be a slice of a connection's buffer.
        let Ok(key) = Key::new(key.as_bytes().to_vec()) else { return };
        let mut unconfirmed = self.invalidations.unconfirmed.lock();
        let latest = unconfirmed.entry(key).or_insert(below);
        *latest = below.max(*latest);
    }

    fn unconfirmed_name(&self, key: &Key, below: Version) -> Vec<u8> {
        [self.key("unconfirmed/").into_bytes(), encode(key, below)].concat()
    }
}

fn encode(key: &Key, below: Version) -> Vec<u8> {
    [format!("1/{}/{}/", below.time.0, below.node).as_bytes(), key.as_bytes()].concat()
}

fn decode(name: &[u8]) -> Option<(Key, Version)> {
    let mut parts = name.strip_prefix(b"1/")?.splitn(3, |&byte| byte == b'/');
    let time = Timestamp(str::from_utf8(parts.next()?).ok()?.parse().ok()?);
    let node = str::from_utf8(parts.next()?).ok()?.parse().ok()?;
    Some((Key::new(parts.next()?.to_vec()).ok()?, Version { time, node }))
}

/// Reads a folder a page at a time. It holds the request for the next, if there is one.
struct Pages(Option<Value>);

struct Page {
    pairs: Vec<Pair>,
    range: Value,
    revision: i64,
}

impl Pages {
    fn of(folder: &str) -> Self {
        let mut request = under(folder);
        request["limit"] = PAGE.into();
        Self(Some(request))
    }

    async fn next(&mut self, etcd: &Etcd) -> Result<Option<Page>, Error> {
        let Some(mut request) = self.0.take() else { return Ok(None) };
        let reply = etcd.client.call("kv/range", &request).await?;
        let pairs: Vec<_> = Pair::all(&reply).collect();
        let Some(last) = pairs.last() else { return Ok(None) };
        let end = base64([&last.key[..], b"\0"].concat());
        let range = json!({ "key": request["key"], "range_end": end });
        request["key"] = end.into();
        self.0 = (reply["more"] == true).then_some(request);
        Ok(Some(Page { pairs, range, revision: revision(&reply) }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_of_an_unconfirmed_change_keeps_its_bytes() {
        let (key, below) = decode(b"1/17/4/a/b").unwrap();
        assert_eq!(
            (key.as_bytes(), below),
            (&b"a/b"[..], Version { time: Timestamp(17), node: 4 })
        );
        assert_eq!(encode(&key, below), b"1/17/4/a/b");
        assert!(decode(b"2/17/4/a").is_none());
    }
}
