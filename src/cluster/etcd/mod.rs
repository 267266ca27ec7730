//! Members and state in etcd. Under the prefix:
//!
//! - `ring/state` is the state, and `ring/members/LABEL` lives as long as that node's lease;
//! - `epoch` repeats the state's epoch, for transactions to compare;
//! - `changed/LABEL/KEY` says that the key changed while its node was down.

mod changed;
mod client;
mod quorum;
mod session;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::SetOnce;

use super::membership::state::{State, Step};
use super::membership::view::View;
use super::membership::{Membership, record};
use crate::config::Secret;
use crate::engine::Error;
use client::{Client, Pair, base64, failure};

#[derive(Clone)]
pub(crate) struct EtcdOptions {
    pub endpoints: Vec<reqwest::Url>,
    /// It ends in a slash.
    pub prefix: String,
    pub login: Option<(String, Secret)>,
    /// How long after its last word a node counts as dead.
    pub lease: Duration,
}

pub(super) struct Etcd {
    client: Client,
    options: EtcdOptions,
    pub connected: AtomicBool,
    /// Set once the first session has begun or failed.
    pub tried: SetOnce<()>,
    lease_id: AtomicI64,
    opened: Instant,
    /// Until when, in milliseconds after `opened`, no other node can be covering for this one.
    safe_until_millis: AtomicU64,
    /// The epoch in which this node has dropped the keys that changed while it was down.
    caught_up_epoch: AtomicU64,
    noted: Mutex<changed::Noted>,
}

impl Etcd {
    pub fn new(options: &EtcdOptions) -> Result<Self, String> {
        Ok(Self {
            client: Client::new(options)?,
            options: options.clone(),
            connected: false.into(),
            tried: SetOnce::new(),
            lease_id: 0.into(),
            opened: Instant::now(),
            safe_until_millis: 0.into(),
            caught_up_epoch: 0.into(),
            noted: Mutex::default(),
        })
    }

    pub fn may_serve(&self, membership: &Membership, view: &View) -> bool {
        (self.opened.elapsed().as_millis() as u64) < self.safe_until_millis.load(SeqCst)
            && (!view.is_returning(membership.label())
                || self.caught_up_epoch.load(SeqCst) == view.epoch())
    }

    /// Notes that at `asked` this node was still known to own its keys.
    fn renew(&self, membership: &Membership, asked: Instant) {
        let until = asked - self.opened + self.options.lease;
        self.safe_until_millis.fetch_max(until.as_millis() as u64, SeqCst);
        membership.wake();
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.options.prefix)
    }

    /// Takes etcd's state. If that is missing or older, etcd gets this node's.
    pub async fn refresh(&self, membership: &Arc<Membership>) -> Result<(), Error> {
        let request = json!({ "key": base64(self.key("ring/state")) });
        let stored = Pair::all(&self.client.call("kv/range", &request).await?).next();
        let stored = stored.map(|pair| self.decode(&pair)).transpose()?;
        let mut mine = membership.peek().state.clone();
        if let Some(stored) = stored.clone().filter(|stored| stored.epoch >= mine.epoch) {
            return membership.install(stored).await;
        } else if mine.ring.nodes.is_empty() {
            mine.ring
                .nodes
                .add(&membership.me.label, &membership.address)
                .map_err(Error::Invalid)?;
        }
        mine.epoch = mine.epoch.max(1);
        let unchanged = match stored {
            Some(stored) => self.is_epoch(stored.epoch),
            None => self.is_absent("ring/state"),
        };
        self.transact(vec![unchanged], self.puts(&mine)).await?;
        let stored = Pair::all(&self.client.call("kv/range", &request).await?).next();
        membership.install(self.decode(&stored.ok_or_else(|| failure("the state is gone"))?)?).await
    }

    fn decode(&self, state: &Pair) -> Result<State, Error> {
        let unusable = |cause| failure(format!("cannot use {}: {cause}", self.key("ring/state")));
        record::decode(&state.value).map_err(unusable)
    }

    /// Stores `next`, and says whether `before` was still the state.
    pub async fn swap(&self, before: &State, next: &State, step: &Step) -> Result<bool, Error> {
        let mut conditions = vec![self.is_epoch(before.epoch)];
        let mut writes = self.puts(next);
        if let Step::Fail(label) = step {
            conditions.push(self.is_absent(&format!("ring/members/{label}")));
        }
        // A transaction is limited to 128 operations.
        for gone in before.ring.down.iter().filter(|label| !next.names(label)).take(100) {
            writes
                .push(json!({ "request_delete_range": client::under(&self.changed_folder(gone)) }));
        }
        self.transact(conditions, writes).await
    }

    fn puts(&self, state: &State) -> Vec<Value> {
        let stored = record::encode(state);
        let epoch = state.epoch.to_string();
        vec![put(self.key("ring/state"), stored), put(self.key("epoch"), epoch)]
    }

    fn is_epoch(&self, epoch: u64) -> Value {
        let key = base64(self.key("epoch"));
        let value = base64(epoch.to_string());
        json!({ "key": key, "target": "VALUE", "result": "EQUAL", "value": value })
    }

    fn is_absent(&self, name: &str) -> Value {
        let key = base64(self.key(name));
        json!({ "key": key, "target": "CREATE", "result": "EQUAL", "create_revision": "0" })
    }

    async fn transact(&self, conditions: Vec<Value>, writes: Vec<Value>) -> Result<bool, Error> {
        let request = json!({ "compare": conditions, "success": writes });
        Ok(self.client.call("kv/txn", &request).await?["succeeded"] == true)
    }

    /// Gives up the lease, if etcd answers. Otherwise it runs out.
    pub async fn resign(&self) {
        if self.connected.swap(false, SeqCst) {
            let lease = json!({ "ID": self.lease_id.load(SeqCst).to_string() });
            let _ = self.client.call("lease/revoke", &lease).await;
        }
    }
}

fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Value {
    json!({ "request_put": { "key": base64(key), "value": base64(value) } })
}
