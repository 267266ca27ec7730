//! Requests from another server's `peer` provider. They stop here, so a cycle of peers ends.

use std::pin::pin;
use std::time::SystemTime;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::HeaderName;
use actix_web::http::{Method, StatusCode};
use terrace_oracle::IdSet;
use terrace_tiers::{Head, Key, Timestamp, Want};

use super::TillCall;
use super::{TillError, TillReply, objects};
use crate::engine::{Change, Get, Put, Ttl};
use crate::frontend::api::headers;
use crate::frontend::till::{self, wire};

fn time_left(head: &Head) -> Ttl {
    let now = Timestamp::from(SystemTime::now());
    head.deadline().map_or(Ttl::Never, |deadline| Ttl::After(deadline.since(now)))
}

impl TillCall<'_> {
    pub(super) async fn serve_peer(&self, key: &Key, body: &mut Payload) -> TillReply {
        let scope = self.named_providers()?.unwrap_or(IdSet::ALL);
        if self.request.method() == Method::GET {
            return self.read_for_peer(key, scope).await;
        }
        let change = Change {
            scope: self.own_volumes(scope)?,
            sync: self.synchronized()?,
            excluded: self.peer_volumes(),
            ..Change::default()
        };
        let found = self.unless_stuck(key, self.change_for_peer(key, change, body)).await?;
        Ok(HttpResponse::new(if found { StatusCode::NO_CONTENT } else { StatusCode::GONE }))
    }

    pub(super) async fn read_for_peer(&self, key: &Key, scope: IdSet) -> TillReply {
        let want =
            if self.till_header(wire::HEAD_ONLY).is_some() { Want::Head } else { Want::Whole };
        let get = Get { want, scope: self.own_volumes(scope)? };
        let hit = self.unless_stuck(key, self.till_find(key, get)).await?;
        let head = hit.size_known.then(|| headers::text(&wire::encode_head(&hit.head)));
        let mut response = match want {
            Want::Head => HttpResponse::new(StatusCode::OK),
            _ => objects::found(hit),
        };
        head.map(|head| response.headers_mut().insert(HeaderName::from_static(wire::HEAD), head));
        Ok(response)
    }

    async fn change_for_peer(
        &self,
        key: &Key,
        change: Change,
        body: &mut Payload,
    ) -> Result<bool, TillError> {
        let gateway = self.gateway;
        let caller = &self.caller;
        let head = || {
            let head =
                self.till_header(wire::HEAD).and_then(|text| wire::decode_head(text.as_bytes()));
            head.ok_or_else(|| TillError::bad("X-Terrace-Head header is missing or unreadable."))
        };
        Ok(match *self.request.method() {
            Method::DELETE => gateway.delete(caller, key, change).await.map(|()| true)?,
            Method::PATCH => gateway.retime(caller, key, time_left(&head()?), change).await?,
            Method::PUT => {
                let head = head()?;
                let size = Some(head.size);
                let ttl = time_left(&head);
                let put = Put { change, size, ttl, labels: head.labels, volatile: false };
                gateway.put(caller, key, put, pin!(self.chunks_of(body))).await.map(|_| true)?
            }
            _ => return Err(TillError::method("GET, PUT, PATCH, DELETE")),
        })
    }

    fn peer_volumes(&self) -> IdSet {
        self.volumes_where(|volume| volume.kind == till::PEER)
    }

    /// `scope` without the peers, unless the request is this server's own.
    fn own_volumes(&self, scope: IdSet) -> Result<IdSet, TillError> {
        if self.till_header(wire::SENDER).as_deref() == Some(self.till.id()) {
            return Err(TillError::quoted(StatusCode::LOOP_DETECTED, "This server asked itself."));
        }
        let peers = self.peer_volumes();
        Ok(scope.filter(|volume| !peers.contains(volume)))
    }

    async fn unless_stuck<T>(
        &self,
        key: &Key,
        work: impl Future<Output = Result<T, TillError>>,
    ) -> Result<T, TillError> {
        let reason = "This server is waiting for a peer about the same object.";
        let stuck = || Err(TillError::quoted(StatusCode::CONFLICT, reason));
        self.till.waits.serve(key, work).await.unwrap_or_else(stuck)
    }
}
