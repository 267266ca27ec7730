//! `/api/v1/object`: objects that never change, but for their lifespan.

use std::pin::pin;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Label, Want};

use super::TillCall;
use super::error::Operation;
use super::{TillError, TillReply};
use crate::engine::{Change, Condition, Error, Get, Hit, Location, Lookup, Put, Tags, Ttl};
use crate::frontend::api::objects::URL_LIFETIME;
use crate::frontend::http::reply;
use crate::frontend::till::{Address, wire};

/// How far a change got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Everywhere,
    Somewhere,
    /// There was no such object.
    Nowhere,
}

fn if_absent(change: &Change) -> Change {
    let condition = Condition { if_none_match: Some(Tags::Any), ..Condition::default() };
    Change { condition, ..change.clone() }
}

/// The reply to a hit.
pub(super) fn found(hit: Hit) -> HttpResponse {
    let labels = [(Label::META, wire::METADATA), (Label::CONTENT_ENCODING, "content-encoding")];
    reply::octets(hit, &labels)
}

impl TillCall<'_> {
    pub(super) async fn till_get(&self, key: &Key) -> TillReply {
        let ttl = self.lifespan(key)?;
        let scope = self.till_scope(key)?;
        if self.till_header(wire::SENDER).is_some() {
            return self.read_for_peer(key, scope).await;
        }
        // First, since some stores renew by writing the body again, which would break a transfer.
        if let Some(ttl) = ttl {
            let change = Change { scope, best_effort: true, ..Change::default() };
            if let Err(error @ (Error::Unauthenticated(_) | Error::Forbidden(_))) =
                self.renew(key, ttl, &change).await
            {
                return Err(error.into());
            }
        }
        Ok(found(self.till_find(key, Get { want: Want::Whole, scope }).await?))
    }

    pub(super) async fn till_find(&self, key: &Key, get: Get) -> Result<Hit, TillError> {
        match self.gateway.get(&self.caller, key, get).await {
            Ok(Lookup::Hit(hit)) => Ok(hit),
            Ok(Lookup::Miss(failures)) => Err(self.missed(get.scope, &failures)),
            Err(error) => Err(self.failed(get.scope, Operation::Read, error)),
        }
    }

    pub(super) async fn till_url(&self, key: &Key) -> TillReply {
        let scope = self.till_scope(key)?;
        let located = self.gateway.locate(&self.caller, key, scope, URL_LIFETIME).await;
        let url = match located.map_err(|error| self.failed(scope, Operation::Read, error))? {
            Location::Signed(url) => url,
            Location::Nowhere(failures) => return Err(self.missed(scope, &failures)),
            Location::Here => {
                // Whoever fetches it sends no header, and the whitelists may not lead to it.
                let settings = self.till.settings.load();
                let listed = settings.whitelisted(key, &self.gateway.topology());
                let route = match scope.intersection(listed) == scope {
                    true => wire::OBJECT_ROUTE,
                    false => crate::frontend::api::objects::PREFIX,
                };
                let public = settings.public_address.as_deref().and_then(Address::parse);
                let path = format!("{route}{key}");
                public.map_or_else(|| self.own_url(&path), |public| public.url(&path))
            }
        };
        Ok(reply::text(url.into()))
    }

    pub(super) async fn till_post(&self, key: &Key, body: &mut Payload) -> TillReply {
        let ttl = self.required_lifespan(key)?;
        let change = self.till_change(key)?;
        let size = self.declared_length();
        let labels = self.metadata()?;
        let put = Put { change: if_absent(&change), size, ttl, labels, volatile: false };
        let status =
            match self.gateway.put(&self.caller, key, put, pin!(self.chunks_of(body))).await {
                Ok(_) if change.sync => StatusCode::CREATED,
                Ok(_) | Err(Error::Partial(_)) => StatusCode::ACCEPTED,
                Err(Error::ConditionFailed) => match self.renew(key, ttl, &change).await {
                    Ok(Reach::Everywhere | Reach::Somewhere) => StatusCode::OK,
                    Ok(Reach::Nowhere) => {
                        let cause = "the stored object ended during the request; send it again";
                        return Err(self.failed(
                            change.scope,
                            Operation::Write,
                            Error::Unavailable(cause.into()),
                        ));
                    }
                    Err(error) => return Err(self.failed(change.scope, Operation::Write, error)),
                },
                Err(error) => return Err(self.failed(change.scope, Operation::Write, error)),
            };
        Ok(HttpResponse::new(status))
    }

    pub(super) async fn till_put(&self, key: &Key) -> TillReply {
        let ttl = self.required_lifespan(key)?;
        let change = self.till_change(key)?;
        let scope = change.scope;
        match self
            .renew(key, ttl, &change)
            .await
            .map_err(|e| self.failed(scope, Operation::Write, e))?
        {
            Reach::Everywhere if change.sync => Ok(HttpResponse::new(StatusCode::OK)),
            Reach::Everywhere | Reach::Somewhere => Ok(HttpResponse::new(StatusCode::ACCEPTED)),
            // Only a read tells an absent object from one in a provider that failed.
            Reach::Nowhere => {
                self.till_find(key, Get { want: Want::Head, scope }).await?;
                Err(TillError::not_found())
            }
        }
    }

    fn till_change(&self, key: &Key) -> Result<Change, TillError> {
        let sync = self.synchronized()?;
        Ok(Change { scope: self.till_scope(key)?, sync, best_effort: true, ..Change::default() })
    }

    /// Gives every copy the new lifespan. What only a read-only provider has is copied to get it.
    async fn renew(&self, key: &Key, ttl: Ttl, change: &Change) -> Result<Reach, Error> {
        let renewed = match self.gateway.retime(&self.caller, key, ttl, change.clone()).await {
            Err(Error::ReadOnly(_)) => self.adopt(key, ttl, change).await,
            renewed => renewed,
        };
        match renewed {
            Ok(true) => Ok(Reach::Everywhere),
            Ok(false) => Ok(Reach::Nowhere),
            Err(Error::Partial(_)) => Ok(Reach::Somewhere),
            Err(error) => Err(error),
        }
    }

    async fn adopt(&self, key: &Key, ttl: Ttl, change: &Change) -> Result<bool, Error> {
        let read_only: IdSet = self.volumes_where(|volume| volume.read_only);
        let get = Get { want: Want::Whole, scope: read_only };
        let Lookup::Hit(hit) = self.gateway.get(&self.caller, key, get).await? else {
            return Ok(false);
        };
        let size = hit.size_known.then_some(hit.head.size);
        let labels = hit.head.labels;
        let change = Change { excluded: read_only, ..change.clone() };
        let put = Put { change: if_absent(&change), size, ttl, labels, volatile: false };
        match self.gateway.put(&self.caller, key, put, hit.body.into_stream()).await {
            // Another request copied it first.
            Err(Error::ConditionFailed) => {
                self.gateway.retime(&self.caller, key, ttl, change).await
            }
            stored => stored.map(|_| true),
        }
    }
}
