//! Notes in etcd about single keys, for the node that owns them next.
//!
//! Whoever covers for a node notes each of its keys as *changed* before changing it. The node drops
//! those keys when it returns, and keeps the rest of what is on its disk.
//!
//! An owner notes a change as *unconfirmed* before it acknowledges one that a shared tier has yet to
//! take. Whoever covers for it then knows not to believe that tier's older version.

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use serde_json::{Value, json};
use terrace_tiers::{Key, Timestamp, Version};

use super::client::{Pair, base64, delete, only, put, revision, unchanged_since, under};
use super::{BATCH, Etcd};
use crate::cluster::membership::view::View;
use crate::cluster::volumes::Volumes;
use crate::engine::Error;

/// The most keys that one node notes, of each kind. After that, the changed note with no key stands
/// for all, and changes that would be unconfirmed are refused.
const MAX_NOTES: usize = 1 << 15;
const PAGE: usize = 512;

/// The notes that this node has made.
#[derive(Default)]
pub(super) struct Notes {
    changed: Mutex<Changed>,
    /// Each note has its version in its name, so that deleting one never undoes a later one.
    unconfirmed: Mutex<HashMap<Key, Version>>,
}

#[derive(Default)]
struct Changed {
    epoch: u64,
    notes: HashSet<Vec<u8>>,
}

impl Etcd {
    pub(super) fn changed_folder(&self, label: &str) -> String {
        self.key(&format!("changed/{label}/"))
    }

    /// Notes that `key`, which belongs to `home`, is about to change. It says whether `view` was
    /// still current; if not, `home` may already have read its notes.
    pub async fn note_change(&self, view: &View, home: &str, key: &Key) -> Result<bool, Error> {
        let mut note = self.changed_folder(home).into_bytes();
        {
            let mut changed = self.notes.changed.lock();
            if changed.epoch < view.epoch() {
                *changed = Changed { epoch: view.epoch(), ..Changed::default() };
            }
            if changed.notes.len() < MAX_NOTES {
                note.extend(key.as_bytes());
            }
            if changed.epoch == view.epoch() && changed.notes.contains(&note) {
                return Ok(true);
            }
        }
        let noted = self.transact(vec![self.is_epoch(view.epoch())], vec![put(&note, "")]).await;
        let noted = noted.map_err(|cause| {
            Error::Unavailable(format!(
                "{home} is down, and its keys cannot change without {cause}"
            ))
        })?;
        let mut changed = self.notes.changed.lock();
        if noted && changed.epoch == view.epoch() {
            changed.notes.insert(note);
        }
        Ok(noted)
    }

    /// Has each of `labels` drop all that it holds, unless the state has left `epoch`.
    pub async fn outdate(&self, epoch: u64, labels: &[&str]) -> Result<(), Error> {
        self.note_everything(&self.is_epoch(epoch), labels).await
    }

    pub(super) async fn note_everything(
        &self,
        only_if: &Value,
        labels: &[&str],
    ) -> Result<(), Error> {
        for batch in labels.chunks(BATCH) {
            let notes = batch.iter().map(|label| put(self.changed_folder(label), "")).collect();
            self.transact(vec![only_if.clone()], notes).await?;
        }
        Ok(())
    }

    /// Drops the keys that are noted as changed for this node, and then those notes.
    pub async fn drop_changed(&self, volumes: &Volumes) -> Result<(), Error> {
        let folder = self.changed_folder(&self.me);
        let mut pages = Pages::of(&folder);
        while let Some(page) = pages.next(self).await? {
            for Pair { key: note, .. } in &page.pairs {
                match Key::new(note.get(folder.len()..).unwrap_or_default().to_vec()) {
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

    /// Notes that the shared tiers may hold `key` in a version below `below`.
    pub async fn note_unconfirmed(&self, key: &Key, below: Version) -> Result<(), Error> {
        let mut writes = vec![put(self.unconfirmed_note(key, below), "")];
        self.require_room(key)?;
        let earlier = self.notes.unconfirmed.lock().get(key).copied().filter(|&it| it < below);
        writes.extend(earlier.map(|earlier| delete(only(self.unconfirmed_note(key, earlier)))));
        self.transact(Vec::new(), writes).await?;
        self.remember_unconfirmed(key, below);
        Ok(())
    }

    /// Fails if there is no room for a note that `key` is unconfirmed.
    pub fn require_room(&self, key: &Key) -> Result<(), Error> {
        let unconfirmed = self.notes.unconfirmed.lock();
        if unconfirmed.len() < MAX_NOTES || unconfirmed.contains_key(key) {
            return Ok(());
        }
        Err(Error::Unavailable(format!("{MAX_NOTES} changes wait for a shared tier already")))
    }

    /// Takes on the unconfirmed changes of the keys that this node has in `view`.
    pub async fn adopt_unconfirmed(&self, view: &View, volumes: &Volumes) -> Result<(), Error> {
        let folder = self.key("unconfirmed/");
        let mut pages = Pages::of(&folder);
        while let Some(page) = pages.next(self).await? {
            let notes = page.pairs.iter().filter_map(|it| decode(it.key.get(folder.len()..)?));
            let mine: Vec<_> = notes.filter(|(key, _)| view.owns(key) || view.loses(key)).collect();
            volumes.engine.distrust(volumes.shared(), &mine).await?;
            mine.iter().for_each(|(key, below)| self.remember_unconfirmed(key, *below));
        }
        Ok(())
    }

    /// Writes this node's unconfirmed notes again, for an etcd that may have lost them.
    pub async fn repeat_unconfirmed(&self) -> Result<(), Error> {
        let all = self.notes.unconfirmed.lock().clone();
        let notes = all.iter().map(|(key, below)| put(self.unconfirmed_note(key, *below), ""));
        for batch in notes.collect::<Vec<_>>().chunks(BATCH) {
            self.transact(Vec::new(), batch.to_vec()).await?;
        }
        Ok(())
    }

    /// Deletes the notes of the changes that the shared tiers have taken since.
    pub async fn clear_confirmed(&self, volumes: &Volumes) -> Result<(), Error> {
        let shared = volumes.shared();
        let mut confirmed = Vec::from_iter(self.notes.unconfirmed.lock().clone());
        confirmed.retain(|(key, _)| volumes.engine.is_flushed(key, shared));
        for batch in confirmed.chunks(BATCH) {
            let notes = batch.iter().map(|(key, below)| self.unconfirmed_note(key, *below));
            self.transact(Vec::new(), notes.map(|note| delete(only(note))).collect()).await?;
            let mut unconfirmed = self.notes.unconfirmed.lock();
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
        let mut unconfirmed = self.notes.unconfirmed.lock();
        let latest = unconfirmed.entry(key).or_insert(below);
        *latest = below.max(*latest);
    }

    fn unconfirmed_note(&self, key: &Key, below: Version) -> Vec<u8> {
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
    fn format_1_of_an_unconfirmed_note_keeps_its_bytes() {
        let (key, below) = decode(b"1/17/4/a/b").unwrap();
        assert_eq!(
            (key.as_bytes(), below),
            (&b"a/b"[..], Version { time: Timestamp(17), node: 4 })
        );
        assert_eq!(encode(&key, below), b"1/17/4/a/b");
        assert!(decode(b"2/17/4/a").is_none());
    }
}
