//! `[http]`.

use std::net::{Ipv4Addr, SocketAddr};

use futures::FutureExt;

use super::{Result, Section, Setup};
use crate::engine::Unreachable;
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
        setup.listeners.push(Listener {
            scheme: "http",
            setting: "http.listen or --port",
            address,
            start: Box::new(move |socket, gateway| {
                Ok(crate::http::start(socket, workers, gateway)?.stop().boxed())
            }),
        });

        let policy = &mut setup.policy;
        policy.default_ttl = http.duration("default_ttl")?;
        policy.max_object_size = http.budget("max_object_size")?.unwrap_or(policy.max_object_size);
        let answers = [("miss", Unreachable::Miss), ("error", Unreachable::Error)];
        policy.unreachable = http.choice("unreachable", &answers)?.unwrap_or_default();
        Ok(())
    })
}
