//! Telling the engine which copies this node may make.

use std::sync::{Arc, OnceLock};

use terrace_oracle::IdSet;
use terrace_tiers::Key;

use super::membership::Membership;
use super::shared_authority::SharedAuthority;
use crate::engine::Ownership;

pub(super) struct Owned {
    /// Until it is set, any key may be this node's, and none certainly is.
    node: OnceLock<Node>,
    /// `None` makes the remote volumes shared.
    shared: Option<IdSet>,
}

struct Node {
    membership: Arc<Membership>,
    authority: Option<Arc<SharedAuthority>>,
}

impl Owned {
    pub fn new(shared: Option<IdSet>) -> Self {
        Self { node: OnceLock::new(), shared }
    }

    pub fn follow(&self, membership: Arc<Membership>, authority: Option<Arc<SharedAuthority>>) {
        self.node.get_or_init(|| Node { membership, authority });
    }
}

impl Ownership for Arc<Owned> {
    fn owns(&self, key: &Key) -> bool {
        self.node.get().is_none_or(|node| node.membership.peek().owns(key))
    }

    fn has(&self, key: &Key) -> bool {
        self.node.get().is_none_or(|node| {
            let view = node.membership.peek();
            view.owns(key) || view.loses(key)
        })
    }

    fn is_certain(&self) -> bool {
        self.node.get().is_some_and(|Node { membership, authority }| {
            membership.started.initialized()
                && membership.peek().is_clean()
                && authority.as_ref().is_none_or(|authority| authority.may_serve())
        })
    }

    fn shares(&self, volume: usize, is_remote: bool) -> bool {
        self.shared.map_or(is_remote, |shared| shared.contains(volume))
    }
}
