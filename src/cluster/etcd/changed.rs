//! The keys that change while their node is down.
//!
//! Whoever covers for the node notes each key in etcd before changing it. The node drops those
//! keys when it returns, and keeps the rest of what is on its disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashSet;
use serde_json::json;
use terrace_tiers::Key;

use super::client::{Pair, base64, under};
use super::{Etcd, put};
use crate::cluster::membership::view::View;
use crate::cluster::membership::{Membership, unsettled};
use crate::cluster::migration::Migrator;
use crate::engine::Error;

/// The most keys that one node notes in one epoch. After that, the note with no key stands for all.
const MAX_NOTES: usize = 1 << 15;
const PAGE: usize = 512;

/// The notes that this node has already made.
#[derive(Default)]
pub(super) struct Noted {
    epoch: u64,
    keys: HashSet<Vec<u8>>,
}

impl Etcd {
    pub(super) fn changed_folder(&self, label: &str) -> String {
        self.key(&format!("changed/{label}/"))
    }

    /// Notes that `key`, which belongs to `home`, is about to change. It says whether `view` was
    /// still current; if not, `home` may already have read its notes.
    pub async fn note_change(
        &self,
        membership: &Arc<Membership>,
        view: &View,
        home: &str,
        key: &Key,
    ) -> Result<bool, Error> {
        let mut note = self.changed_folder(home).into_bytes();
        {
            let mut noted = self.noted.lock();
            if noted.epoch < view.epoch() {
                *noted = Noted { epoch: view.epoch(), ..Noted::default() };
            }
            if noted.keys.len() < MAX_NOTES {
                note.extend(key.as_bytes());
            }
            if noted.epoch == view.epoch() && noted.keys.contains(&note) {
                return Ok(true);
            }
        }
        let noted = self.transact(vec![self.is_epoch(view.epoch())], vec![put(&note, "")]).await;
        let noted = noted.map_err(|cause| {
            Error::Unavailable(format!(
                "{home} is down, and its keys cannot change without {cause}"
            ))
        })?;
        if !noted {
            return self.refresh(membership).await.map(|()| false);
        }
        let mut noted = self.noted.lock();
        if noted.epoch == view.epoch() {
            noted.keys.insert(note);
        }
        Ok(true)
    }

    /// Drops the keys noted for this node, and then the notes. It may serve after that.
    pub async fn drop_changed(
        &self,
        membership: &Arc<Membership>,
        migrator: &Migrator,
        view: &View,
    ) -> Result<(), Error> {
        let folder = self.changed_folder(membership.label());
        let mut request = under(&folder);
        request["limit"] = PAGE.into();
        loop {
            let page = self.client.call("kv/range", &request).await?;
            for Pair { key: note, .. } in Pair::all(&page) {
                match Key::new(note.get(folder.len()..).unwrap_or_default().to_vec()) {
                    Ok(key) => migrator.forget(&key).await?,
                    Err(_) => migrator.forget_keys(|_| true).await?,
                }
                request["key"] = base64([&note[..], b"\0"].concat()).into();
            }
            if page["more"] != true {
                break;
            }
        }
        let delete = json!({ "request_delete_range": under(&folder) });
        if self.transact(vec![self.is_epoch(view.epoch())], vec![delete]).await? {
            self.caught_up_epoch.store(view.epoch(), SeqCst);
            membership.wake();
            return Ok(());
        }
        self.refresh(membership).await?;
        Err(unsettled())
    }
}
