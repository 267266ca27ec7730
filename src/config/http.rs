//! `[http]`.

use std::net::{Ipv4Addr, SocketAddr};

use futures::FutureExt;

use super::{Result, Section, Setup};
use crate::access::certified_key;
use crate::engine::Unreachable;
use crate::http::Shared;
use crate::http::server::Options;
use crate::server::Listener;

const DEFAULT_PORT: u16 = 5632;

pub(super) fn read(root: &mut Section<'_>, setup: &mut Setup) -> Result<()> {
    root.table("http", |http| {
        http.needs_restart("listen");
        http.needs_restart("workers");
        let default = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        let address = http.address("listen")?.unwrap_or(default);
        let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(512);
        let workers = http.integer("workers", 1..=512)?.unwrap_or_else(cores);
        let tls = http.has("tls");
        http.document.fixed.borrow_mut().insert(http.path_of("tls"), tls.into());
        setup.access.certificate =
            http.table("tls", |files| match (files.file("cert")?, files.file("key")?) {
                (Some(chain), Some(key)) => certified_key(&chain, &key)
                    .map(Some)
                    .map_err(|(key, cause)| files.error(key, cause)),
                _ if !tls => Ok(None),
                (None, _) => {
                    Err(files.error("cert", "is missing; name the certificate's PEM file"))
                }
                (_, None) => Err(files.error("key", "is missing; name the private key's PEM file")),
            })?;
        let options =
            Options { name: "http", workers, tls, tokenless: None, limits: setup.client_limits };
        let (scheme, shared) =
            (if tls { "https" } else { "http" }, Shared::new(setup.till.clone()));
        let also_shared = shared.clone();
        setup.listeners.push(Listener {
            scheme,
            setting: "http.listen or --port",
            address,
            start: Box::new(move |socket, gateway| {
                let upkeep = shared.start(socket.local_addr()?, tls, &gateway);
                let running = crate::http::start(socket, options, gateway, shared)?;
                Ok(running.stop().map(|()| drop(upkeep)).boxed())
            }),
        });
        http.needs_restart("also_listen");
        let options = Options { name: "http-also", ..options };
        setup.listeners.extend(http.address("also_listen")?.map(|address| Listener {
            scheme,
            setting: "http.also_listen",
            address,
            start: Box::new(move |socket, gateway| {
                Ok(crate::http::start(socket, options, gateway, also_shared)?.stop().boxed())
            }),
        }));

        let policy = &mut setup.policy;
        policy.default_ttl = http.duration("default_ttl")?;
        policy.max_object_size = http.budget("max_object_size")?.unwrap_or(policy.max_object_size);
        let answers = [("miss", Unreachable::Miss), ("error", Unreachable::Error)];
        policy.unreachable = http.choice("unreachable", &answers)?.unwrap_or_default();
        Ok(())
    })
}
