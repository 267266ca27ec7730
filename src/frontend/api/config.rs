//! `[http]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use futures::FutureExt;
use rustls::sign::CertifiedKey;

use super::{Routes, Shared};
use crate::access::certified_key;
use crate::config::{Result, Section};
use crate::engine::{Policy, Unreachable};
use crate::frontend::Listener;
use crate::frontend::http::server::{self, ServerOptions};
use crate::net::ClientLimits;

const DEFAULT_PORT: u16 = 5632;

/// Where and how the API is served.
pub(crate) struct Api {
    address: SocketAddr,
    also_address: Option<SocketAddr>,
    workers: usize,
    pub certificate: Option<Arc<CertifiedKey>>,
}

/// The section also has the defaults for requests of every front end, which go into `policy`.
pub(crate) fn read(root: &mut Section<'_>, policy: &mut Policy) -> Result<Api> {
    root.table("http", |http| {
        let default = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        let api = Api {
            address: http.address("listen")?.unwrap_or(default),
            workers: server::read_workers(http, "workers")?,
            certificate: certificate(http)?,
            also_address: http.address("also_listen")?,
        };
        for key in ["default_ttl", "max_object_size", "unreachable"] {
            http.reloadable(key);
        }
        policy.default_ttl = http.duration("default_ttl")?;
        policy.max_object_size = http.budget("max_object_size")?.unwrap_or(policy.max_object_size);
        let answers = [("miss", Unreachable::Miss), ("error", Unreachable::Error)];
        policy.unreachable = http.choice("unreachable", &answers)?.unwrap_or_default();
        Ok(api)
    })
}

/// A reload replaces the certificate, but only a restart turns TLS on or off.
pub(crate) fn certificate(http: &mut Section<'_>) -> Result<Option<Arc<CertifiedKey>>> {
    let is_on = http.has("tls");
    http.table("tls", |files| {
        files.reloadable("cert");
        files.reloadable("key");
        let paths = (files.file("cert")?, files.file("key")?);
        files.mark_required("cert");
        files.mark_required("key");
        match paths {
            (Some(chain), Some(key)) => certified_key(&chain, &key)
                .map(Some)
                .map_err(|(key, cause)| files.error(key, cause)),
            _ if !is_on => Ok(None),
            (None, _) => Err(files.error("cert", "is missing; name the certificate's PEM file")),
            (_, None) => Err(files.error("key", "is missing; name the private key's PEM file")),
        }
    })
}

impl Api {
    /// Its listeners, which also serve the other front ends' `routes`.
    pub(crate) fn listeners(
        &self,
        limits: ClientLimits,
        routes: Vec<Arc<dyn Routes>>,
    ) -> Vec<Listener> {
        let tls = self.certificate.is_some();
        let scheme = if tls { "https" } else { "http" };
        let options = ServerOptions { name: "http", workers: self.workers, tls, limits };
        let shared = Shared::new(routes);
        let also = self.also_address.map(|address| {
            let options = ServerOptions { name: "http-also", ..options };
            let shared = shared.clone();
            Listener {
                scheme,
                setting: "http.also_listen",
                address,
                start: Box::new(move |socket, gateway| {
                    Ok(super::start(socket, options, gateway, shared)?.stop().boxed())
                }),
            }
        });
        let first = Listener {
            scheme,
            setting: "http.listen or --port",
            address: self.address,
            start: Box::new(move |socket, gateway| {
                let background = shared.start(socket.local_addr()?, tls, &gateway);
                let running = super::start(socket, options, gateway, shared)?;
                Ok(running.stop().map(|()| drop(background)).boxed())
            }),
        };
        [first].into_iter().chain(also).collect()
    }
}
