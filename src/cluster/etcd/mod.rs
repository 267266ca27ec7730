//! What the cluster keeps in etcd. docs/internals/cluster.md lists the keys.

mod client;
mod invalidations;
mod members;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::authority::LeaseId;
use super::membership::record;
use super::membership::state::{State, Step};
use crate::config::Secret;
use crate::engine::Error;
pub(super) use client::{Client, failure};
use client::{Pair, base64, delete, number, only, put, revision, unchanged_since, under};
pub(super) use members::{Member, Members};

/// etcd takes up to 128 conditions, and as many writes, in one transaction.
const BATCH: usize = 40;

#[derive(Clone)]
pub(crate) struct EtcdOptions {
    pub endpoints: Vec<reqwest::Url>,
    /// It ends in a slash.
    pub prefix: String,
    pub login: Option<(String, Secret)>,
    /// The roots to trust, in place of the system's.
    pub ca: Option<PathBuf>,
    /// This node's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// How long after its last word a node counts as dead.
    pub lease: Duration,
    pub forget_after: Duration,
}

pub(super) struct Etcd {
    client: Client,
    prefix: String,
    me: String,
    seen: Mutex<Seen>,
    invalidations: invalidations::Invalidations,
}

/// The latest reading of `ring/`.
#[derive(Clone, Default)]
struct Seen {
    revision: i64,
    keys: i64,
    epoch: u64,
    is_rewound: bool,
    members: Arc<Members>,
}

/// The state as etcd has it.
pub(super) struct Stored {
    pub state: Option<State>,
    /// etcd has gone back to an earlier revision, as after it is restored from a snapshot.
    pub is_rewound: bool,
    revision: i64,
}

impl Etcd {
    pub fn new(client: Client, options: &EtcdOptions, me: &str) -> Self {
        Self {
            client,
            prefix: options.prefix.clone(),
            me: me.to_owned(),
            seen: Mutex::default(),
            invalidations: invalidations::Invalidations::default(),
        }
    }

    pub async fn reload_certificates(&self) {
        self.client.reload_certificates().await;
    }

    /// The nodes that held leases at the latest [`read`](Self::read).
    pub fn members(&self) -> Arc<Members> {
        Arc::clone(&self.seen.lock().members)
    }

    /// The highest epoch in any [`read`](Self::read).
    pub fn epoch(&self) -> u64 {
        self.seen.lock().epoch
    }

    /// Whether the state or the members differ from the latest [`read`](Self::read).
    pub async fn has_changed(&self) -> Result<bool, Error> {
        let seen = self.seen.lock().clone();
        let highest = self.client.revision.load(SeqCst);
        let mut request = under(&self.key("ring/"));
        request["keys_only"] = true.into();
        request["min_mod_revision"] = seen.revision.saturating_add(1).to_string().into();
        let reply = self.client.call_briefly("kv/range", &request).await?;
        // The count is of the whole range, so it shows what was deleted.
        Ok(Pair::all(&reply).next().is_some()
            || number(&reply["count"]) != seen.keys
            || revision(&reply) < highest
            || seen.is_rewound)
    }

    /// Reads the state and the members, as of one moment.
    pub async fn read(&self) -> Result<Stored, Error> {
        let highest = self.client.revision.load(SeqCst);
        let reply = self.client.call("kv/range", &under(&self.key("ring/"))).await?;
        let name = self.key("ring/state");
        let state = Pair::all(&reply).find(|pair| pair.key == name.as_bytes());
        let state = state.map(|pair| record::decode::<State>(&pair.value)).transpose();
        let state = state.map_err(|cause| failure(format!("cannot use {name}: {cause}")))?;
        let epoch = state.as_ref().map_or(0, |state| state.epoch);
        let revision = revision(&reply);

        let mut seen = self.seen.lock();
        // A later epoch means that another node has already repaired it.
        let is_rewound = (seen.is_rewound || revision < highest) && epoch <= seen.epoch;
        if revision < highest {
            self.client.revision.store(revision, SeqCst);
        }
        if revision >= seen.revision || revision < highest {
            let members = Arc::new(self.members_in(&reply, &seen.members));
            let epoch = epoch.max(seen.epoch);
            *seen = Seen { revision, keys: number(&reply["count"]), epoch, is_rewound, members };
        }
        Ok(Stored { state, is_rewound, revision })
    }

    /// Stores `next`, unless the state is no longer `before`, this node no longer has `lease`, or
    /// one that the step covers for has come back. After an error it may still be stored.
    pub async fn swap(
        &self,
        before: &State,
        step: &Step,
        next: &State,
        lease: LeaseId,
    ) -> Result<bool, Error> {
        let mut conditions = vec![self.is_epoch(before.epoch), self.is_mine(lease)];
        let evicted: Vec<_> = before.evicted_by(step, next).filter(|&it| it != self.me).collect();
        if evicted.len() <= BATCH {
            let is_absent = |label: &&str| unchanged_since(only(self.member_key(label)), 0);
            conditions.extend(evicted.iter().map(is_absent));
        } else {
            let seen = self.seen.lock().clone();
            if evicted.iter().any(|&label| seen.members.contains_key(label)) {
                return Ok(false);
            }
            conditions.push(unchanged_since(under(&self.member_key("")), seen.revision));
        }
        let mut writes = self.puts(next);
        let gone = before.addresses().into_keys().filter(|label| !next.names(label));
        for label in gone.take(BATCH) {
            writes.push(delete(under(&self.changed_folder(label))));
            writes.push(delete(only(self.holder_key(label))));
            writes.push(delete(only(self.absence_key(label))));
        }
        if let Step::Return(label) = step {
            writes.push(delete(only(self.absence_key(label))));
        }
        let request = json!({ "compare": conditions, "success": writes });
        Ok(self.client.call_once("kv/txn", &request).await?["succeeded"] == true)
    }

    /// Puts `state` in place of what was `stored`, unless that has changed. The nodes in `outdated`
    /// will drop all that they hold.
    pub async fn restore(
        &self,
        stored: &Stored,
        state: &State,
        outdated: &[&str],
    ) -> Result<(), Error> {
        let unchanged = unchanged_since(only(self.key("ring/state")), stored.revision);
        self.invalidate_everything(&unchanged, outdated).await?;
        self.transact(vec![unchanged], self.puts(state)).await?;
        self.seen.lock().is_rewound = false;
        Ok(())
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// The epoch is repeated under a key of its own, for transactions to compare.
    fn puts(&self, state: &State) -> Vec<Value> {
        let epoch = put(self.key("epoch"), state.epoch.to_string());
        vec![put(self.key("ring/state"), record::encode(state)), epoch]
    }

    fn is_epoch(&self, epoch: u64) -> Value {
        let key = base64(self.key("epoch"));
        let value = base64(epoch.to_string());
        json!({ "key": key, "target": "VALUE", "result": "EQUAL", "value": value })
    }

    async fn transact(&self, conditions: Vec<Value>, writes: Vec<Value>) -> Result<bool, Error> {
        let request = json!({ "compare": conditions, "success": writes });
        Ok(self.client.call("kv/txn", &request).await?["succeeded"] == true)
    }
}
