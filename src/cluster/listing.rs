//! Listing the whole cluster, one node after another.

use terrace_oracle::IdSet;
use terrace_tiers::Listed;

use super::Cluster;
use super::membership::view::View;
use super::membership::{ATTEMPTS, unsettled};
use super::message::{Entry, Reply, Request, Scope};
use crate::engine::{Error, Listing, Unreachable};

/// The most objects that one node gives at a time.
const MAX_PAGE: usize = 1000;

impl Cluster {
    /// A cursor is a node's label, a colon, and that node's own cursor if it has one.
    pub(crate) async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let view = self.membership.settled_view().await?;
        let cursor = cursor.unwrap_or(b":");
        let colon = cursor.iter().position(|&byte| byte == b':');
        let foreign = || Error::Invalid("the cursor is not one that this listing gave".into());
        let (first, inner) = cursor.split_at(colon.ok_or_else(foreign)?);
        let mut labels: Vec<_> = view.state.participants().into_iter().rev().collect();
        labels.retain(|label| label.as_bytes() >= first);
        let resumes = labels.last().is_some_and(|label| label.as_bytes() == first);
        let mut inner = (resumes && inner.len() > 1).then(|| inner[1..].to_vec());

        let mut listing = Listing::default();
        while let Some(label) = labels.last().filter(|_| listing.objects.len() < limit) {
            let room = limit - listing.objects.len();
            let page = self.list_at(&view, label, prefix, inner, room, scope).await?;
            let is_empty = page.objects.is_empty();
            listing.objects.extend(page.objects);
            listing.failures.extend(page.failures);
            inner = page.cursor;
            match inner {
                None => _ = labels.pop(),
                // The node has scanned its fill, which bounds the time for one page.
                Some(_) if is_empty => break,
                Some(_) => {}
            }
        }
        if self.engine.unreachable() == Unreachable::Error && !listing.failures.is_empty() {
            return Err(Error::Unreachable(listing.failures));
        }
        let inner = inner.unwrap_or_default();
        listing.cursor = labels.last().map(|label| [label.as_bytes(), b":", &inner].concat());
        Ok(listing)
    }

    async fn list_at(
        &self,
        view: &View,
        label: &str,
        prefix: &[u8],
        cursor: Option<Vec<u8>>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let Some(peer) = view.peers.get(label) else {
            return self.list_here(prefix, cursor.as_deref(), limit, scope).await;
        };
        let scope = Scope::new(scope, &self.engine.topology());
        let request = Request::List { prefix: prefix.to_vec(), cursor, limit, scope };
        for _ in 0..ATTEMPTS {
            match self.membership.ask(view, peer, &request).await {
                Ok(None) => {}
                Ok(Some((Reply::Page { objects, cursor, failures }, _))) => {
                    let listed = |Entry(key, size, version)| Listed { key, size, version };
                    let objects = objects.into_iter().map(listed).collect();
                    return Ok(Listing { objects, cursor, failures });
                }
                Ok(Some((other, _))) => return Err(other.into_error()),
                Err(no_reply) => {
                    return Ok(Listing {
                        failures: vec![no_reply.into_failure()],
                        ..Listing::default()
                    });
                }
            }
        }
        Err(unsettled())
    }

    /// Leaves out the other nodes' keys, which a shared tier holds too.
    pub(crate) async fn list_here(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        let view = self.membership.settled_view().await?;
        if !self.coordinator.may_serve(&view) {
            self.coordinator.wait_to_serve(&view).await?;
        }
        let mut listing = self.engine.list(prefix, cursor, limit.min(MAX_PAGE), scope).await?;
        listing.objects.retain(|listed| view.owns(&listed.key) || view.loses(&listed.key));
        Ok(listing)
    }
}

impl From<Listing> for Reply {
    fn from(Listing { objects, cursor, failures }: Listing) -> Self {
        let entry = |Listed { key, size, version }| Entry(key, size, version);
        Self::Page { objects: objects.into_iter().map(entry).collect(), cursor, failures }
    }
}
