//! Warming a key on the node that owns it. Its body crosses no link.

use terrace_tiers::Key;

use super::Cluster;
use super::membership::view::Owner;
use super::message::{Reply, Request};
use crate::engine::{Error, Warmed};

impl Cluster {
    pub(crate) async fn warm(&self, key: &Key, tier: Option<&str>) -> Result<Warmed, Error> {
        let view = self.membership.settled_view().await?;
        let Owner::Peer(owner) = view.owner(key)? else { return self.warm_here(key, tier).await };
        match owner
            .call(view.epoch(), &Request::Warm(key.clone(), tier.map(str::to_owned)))
            .await?
            .0
        {
            Reply::Warmed(warmed) => Ok(warmed),
            Reply::Unsupported => Err(Error::Conflict(format!(
                "the node {} is of release 0.1.0, which cannot warm; upgrade it first",
                owner.label
            ))),
            other => Err(other.into_error()),
        }
    }

    pub(super) async fn warm_here(&self, key: &Key, tier: Option<&str>) -> Result<Warmed, Error> {
        let view = self.membership.settled_view().await?;
        self.ready()?;
        // The old owner may have a later version than any source that this node can see.
        if !view.owns(key) || view.source(key).is_some() {
            return Err(Error::Conflict(
                "the key is moving between nodes; wait for the migration".into(),
            ));
        }
        self.engine.warm(key, tier).await
    }
}
