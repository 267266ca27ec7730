//! Each node's entry in etcd, which lives as long as its lease.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Etcd;
use super::client::{Pair, base64, delete, failure, number, only, put, unchanged_since};
use crate::cluster::authority::{Absence, LeaseId, Time};
use crate::cluster::membership::record;
use crate::engine::Error;

/// What a node says of itself. Release 0.1.0 writes only its address, as plain text.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::cluster) struct Member {
    pub address: String,
    /// Tells two processes with one label apart.
    pub instance: Option<String>,
    /// It has taken the label from another process, whose lease has yet to run out.
    pub is_waiting: bool,
    /// The nodes that hold leases, and that it has failed to reach for a whole lease.
    pub unreached: BTreeSet<String>,
}

pub(in crate::cluster) struct Entry {
    pub member: Member,
    pub lease: LeaseId,
    /// When this node first saw it.
    pub since: Instant,
    created: i64,
    modified: i64,
}

/// By label.
pub(in crate::cluster) type Members = BTreeMap<String, Entry>;

impl Member {
    fn decode(value: &[u8]) -> Self {
        let address = String::from_utf8_lossy(value).into_owned();
        record::decode(value).unwrap_or(Self { address, ..Self::default() })
    }
}

impl Etcd {
    pub(super) fn member_key(&self, label: &str) -> String {
        self.key(&format!("ring/members/{label}"))
    }

    pub(super) fn holder_key(&self, label: &str) -> String {
        self.key(&format!("holders/{label}"))
    }

    pub(super) fn absence_key(&self, label: &str) -> String {
        self.key(&format!("absent/{label}"))
    }

    pub(super) fn members_in(&self, range: &Value, before: &Members) -> Members {
        let folder = self.member_key("");
        let entry = |Pair { key, value, lease, created, modified }| {
            let label = String::from_utf8(key.strip_prefix(folder.as_bytes())?.to_vec()).ok()?;
            let known = before.get(&label).filter(|known| known.created == created);
            let since = known.map_or_else(Instant::now, |known| known.since);
            Some((label, Entry { member: Member::decode(&value), lease, since, created, modified }))
        };
        Pair::all(range).filter_map(entry).collect()
    }

    /// The condition that this node's entry is still under `lease`.
    pub(super) fn is_mine(&self, lease: LeaseId) -> Value {
        let key = base64(self.member_key(&self.me));
        json!({ "key": key, "target": "LEASE", "result": "EQUAL", "lease": lease.to_string() })
    }

    /// The instance that last had this node's label.
    pub async fn last_holder(&self) -> Result<Option<String>, Error> {
        let reply = self.client.call("kv/range", &only(self.holder_key(&self.me))).await?;
        Ok(Pair::all(&reply).next().map(|pair| String::from_utf8_lossy(&pair.value).into_owned()))
    }

    /// Puts this node's entry in place of `held`, under a new lease. If its disk `is_outdated`, it
    /// is told so in the same transaction.
    pub async fn register(
        &self,
        member: &Member,
        held: Option<&Entry>,
        is_outdated: bool,
        ttl: Duration,
    ) -> Result<LeaseId, Error> {
        let grant = json!({ "TTL": ttl.as_secs_f64().ceil() as u64 });
        let lease = number(&self.client.call("lease/grant", &grant).await?["ID"]);
        let mut writes = vec![
            self.put_member(member, lease),
            put(self.holder_key(&self.me), member.instance.as_deref().unwrap_or_default()),
            delete(only(self.absence_key(&self.me))),
        ];
        writes.extend(is_outdated.then(|| put(self.changed_folder(&self.me), "")));
        let modified = held.map_or(0, |held| held.modified);
        let unchanged = unchanged_since(only(self.member_key(&self.me)), modified);
        if !self.transact(vec![unchanged], writes).await? {
            return Err(failure("this node's entry changed while it registered"));
        }
        // A process of release 0.1.0 notices only this.
        if let Some(held) = held.filter(|held| held.member.instance != member.instance) {
            let _ = self.revoke(held.lease).await;
        }
        Ok(lease)
    }

    pub async fn publish(&self, member: &Member, lease: LeaseId) -> Result<(), Error> {
        let writes = vec![self.put_member(member, lease)];
        match self.transact(vec![self.is_mine(lease)], writes).await? {
            true => Ok(()),
            false => Err(failure("this node's entry is gone")),
        }
    }

    pub async fn keep_alive(&self, lease: LeaseId) -> Result<(), Error> {
        let request = json!({ "ID": lease.to_string() });
        match number(&self.client.call_briefly("lease/keepalive", &request).await?["result"]["TTL"])
        {
            ..=0 => Err(failure("this node's lease has run out")),
            _ => Ok(()),
        }
    }

    /// Gives up the lease, and says that this node has stopped cleanly.
    pub async fn resign(&self, lease: LeaseId, now: Time) -> Result<(), Error> {
        let absence = record::encode(&Absence { since: now, resigned: true });
        self.transact(vec![self.is_mine(lease)], vec![put(self.absence_key(&self.me), absence)])
            .await?;
        self.revoke(lease).await
    }

    /// Since when `label` has held no lease, which is from `now` if nobody has noticed before. It
    /// gives `None` if it holds one.
    pub async fn absence(&self, label: &str, now: Time) -> Result<Option<Absence>, Error> {
        let key = self.absence_key(label);
        let neither = [&key, &self.member_key(label)].map(|key| unchanged_since(only(key), 0));
        let noticed = record::encode(&Absence { since: now, resigned: false });
        self.transact(neither.into(), vec![put(&key, noticed)]).await?;
        let reply = self.client.call("kv/range", &only(&key)).await?;
        Ok(Pair::all(&reply).next().and_then(|pair| record::decode(&pair.value).ok()))
    }

    async fn revoke(&self, lease: LeaseId) -> Result<(), Error> {
        self.client.call("lease/revoke", &json!({ "ID": lease.to_string() })).await.map(drop)
    }

    fn put_member(&self, member: &Member, lease: LeaseId) -> Value {
        let mut put = put(self.member_key(&self.me), record::encode(member));
        put["request_put"]["lease"] = lease.to_string().into();
        put
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_of_an_entry_and_an_absence_keeps_its_bytes() {
        let entry =
            r#"{"format":1,"address":"h:1","instance":"9f","is_waiting":true,"unreached":["b"]}"#;
        assert_eq!(record::encode(&Member::decode(entry.as_bytes())), entry.as_bytes());
        assert_eq!(Member::decode(b"h:1"), Member { address: "h:1".into(), ..Member::default() });
        let absence = br#"{"format":1,"since":{"secs":7,"nanos":8},"resigned":true}"#;
        assert_eq!(record::encode(&record::decode::<Absence>(absence).unwrap()), absence);
    }
}
