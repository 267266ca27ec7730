//! `/api/v1`: Till's API.

mod error;
mod objects;
mod peer;
mod request;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::{Method, StatusCode};
use futures::FutureExt;
use serde_json::{Map, Value, json};
use tokio::task::JoinSet;

use super::{Address, Server, Till, wire};
use crate::access::Action;
use crate::frontend::api::{Call, Routes, Serving};
use crate::frontend::till;
use crate::gateway::Gateway;
use error::TillError;

const PREFIX: &str = "/api/v1/";
const DEFAULT_PEER_LIFESPAN: Duration = Duration::from_secs(86_400);

type TillReply = Result<HttpResponse, TillError>;

impl Routes for Arc<Till> {
    fn serve<'a>(&'a self, call: &'a Call<'a>, body: &'a mut Payload) -> Option<Serving<'a>> {
        let call = TillCall { call, till: self };
        let is_ours = call.request.path().starts_with(PREFIX);
        let serve = async move { call.till_route(body).await.or_else(TillError::into_reply) };
        is_ours.then(|| serve.boxed_local())
    }

    fn start(&self, address: SocketAddr, tls: bool, gateway: &Gateway) -> JoinSet<()> {
        gateway.metrics().register(self.clone());
        Till::start(self, address, tls)
    }
}

/// One request to Till's API.
struct TillCall<'a> {
    call: &'a Call<'a>,
    till: &'a Arc<Till>,
}

impl<'a> Deref for TillCall<'a> {
    type Target = Call<'a>;

    fn deref(&self) -> &Call<'a> {
        self.call
    }
}

impl TillCall<'_> {
    async fn till_route(&self, body: &mut Payload) -> TillReply {
        let path = self.request.path();
        let method = self.request.method();
        if let Some(id) = path.strip_prefix(wire::OBJECT_ROUTE) {
            return match (method, id.strip_suffix("/url")) {
                (&Method::GET, Some(id)) => self.till_url(&request::key(id)?).await,
                (&Method::GET, _) => self.till_get(&request::key(id)?).await,
                (&Method::POST, _) => self.till_post(&request::key(id)?, body).await,
                (&Method::PUT, _) => self.till_put(&request::key(id)?).await,
                (_, Some(_)) => Err(TillError::method("GET")),
                _ => Err(TillError::method("GET, POST, PUT")),
            };
        }
        if let Some(key) = path.strip_prefix(wire::PEER_ROUTE).and_then(wire::decode_key) {
            return self.serve_peer(&key, body).await;
        }
        if let Some(id) = path.strip_prefix(wire::SERVER_ROUTE) {
            return if method == Method::POST {
                self.handshake(id)
            } else {
                Err(TillError::method("POST"))
            };
        }
        match path.strip_prefix(PREFIX).filter(|_| method == Method::GET) {
            Some("stats") => self.till_stats(),
            Some(id) if !id.is_empty() && !id.contains('/') => {
                self.till_get(&request::key(id)?).await
            }
            _ => Err(TillError::plain(StatusCode::NOT_FOUND, "404 page not found")),
        }
    }

    /// A peer is asked for any key, and believed, so registering one is an administrator's act.
    fn handshake(&self, id: &str) -> TillReply {
        self.gateway.check(&self.caller, Action::Admin(None))?;
        if !Server::is_identifier(id) {
            return Err(TillError::bad("The server identifier is not a UUID."));
        }
        let lifespan = match self.till_header(wire::LIFESPAN).as_deref() {
            None | Some("default") => DEFAULT_PEER_LIFESPAN,
            Some(text) => request::seconds(text).ok_or_else(|| {
                TillError::bad("X-Till-Lifespan must be a positive integer or 'default'.")
            })?,
        };
        if let Some(text) = self.till_header(wire::ADDRESS) {
            let address = Address::parse(&text)
                .ok_or_else(|| TillError::bad("X-Till-Address header is not a host and port."))?;
            self.till.hear_of(id, address.or_at(self.caller.address), lifespan);
        }
        Ok(HttpResponse::Ok().json(self.till.server()))
    }

    fn till_stats(&self) -> TillReply {
        let stats = self.gateway.stats(&self.caller)?.node;
        let till = self.till;
        let settings = till.settings.load();
        let mut providers = Map::new();
        let mut configured = Vec::new();
        for tier in &stats.tiers {
            for name in &tier.providers {
                let whitelist = settings.whitelists.iter().find(|(provider, _)| provider == name);
                let whitelist =
                    whitelist.map(|(_, all)| Vec::from_iter(all.iter().map(|p| p.as_str())));
                let kind = till::type_name(&tier.kind);
                configured.push(json!({ "name": name, "type": kind, "whitelist": whitelist }));
                providers.insert(name.clone(), json!({ "name": name, "type": kind, "tier": tier }));
            }
        }
        let patterns = settings.lifespans.iter().map(|(key, ttl)| (key.as_str(), ttl.as_secs()));
        let address = till.listening();
        Ok(HttpResponse::Ok().json(json!({
            "identifier": till.id(),
            "server": till.server(),
            "servers": till.servers(),
            "providers": providers,
            "config": {
                "port": address.map(|address| address.port()),
                "bind": address.map(|address| address.ip()),
                "public_address": settings.public_address.as_deref().unwrap_or_default(),
                "default_lifespan": settings.default_lifespan.unwrap_or_default().as_secs(),
                "lifespan_patterns": Value::from_iter(patterns),
                "providers": configured,
            },
        })))
    }
}
