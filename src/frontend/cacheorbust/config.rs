//! `[cacheorbust]`.

use std::net::SocketAddr;
use std::time::Duration;

use super::{CacheOrBustOptions, fetch};
use crate::config::{Result, Section, values};
use crate::frontend::Listener;
use crate::frontend::cacheorbust;
use crate::net::ClientLimits;
use crate::net::allow::{Allowed, port_of};

pub(super) const DEFAULT_PORT: u16 = 6080;
const DEFAULT_TTL: Duration = Duration::from_secs(3600);
const DEFAULT_THREADS: usize = 16;
const DEFAULT_QUEUE: usize = 4096;

pub(super) fn read(root: &mut Section<'_>, limits: ClientLimits) -> Result<Option<Listener>> {
    let (address, options) = root.table("cacheorbust", |section| {
        let address = address(section)?;
        let url_prefix = section.secret("url_prefix")?.map(|url| url.expose().to_owned());
        let url_prefix = url_prefix.filter(|url| !url.is_empty());
        let fetchers = section.integer("fetchers", 1..=4096)?;
        let fetcher_threads = section.integer("fetcher_threads", 1..=4096)?;
        if fetchers.and(fetcher_threads).is_some() {
            return Err(section.error("fetcher_threads", "means the same as `fetchers`; keep one"));
        }
        let options = CacheOrBustOptions {
            allow: allow(section, url_prefix.as_deref())?,
            url_prefix,
            strip_prefix: section.text("strip_prefix")?.unwrap_or_default().into(),
            ttl: section.duration("ttl")?.unwrap_or(DEFAULT_TTL),
            server_threads: section.integer("server_threads", 1..=512)?.unwrap_or(DEFAULT_THREADS),
            fetchers: fetchers.or(fetcher_threads).unwrap_or(DEFAULT_THREADS),
            max_queued: section.integer("max_queued", 1..=1 << 24)?.unwrap_or(DEFAULT_QUEUE),
            keepalive: section.flag("keepalive")?.unwrap_or(false),
            log_keys: section.flag("log_keys")?.unwrap_or(false),
            limits,
        };
        Ok((address, options))
    })?;
    Ok(root.has("cacheorbust").then(|| Listener {
        scheme: "memcached",
        setting: "cacheorbust.listen, or port in -plex",
        address,
        start: Box::new(|socket, gateway| cacheorbust::start(socket, options, gateway)),
    }))
}

/// `listen`, or CacheOrBust's own `host` and `port`.
fn address(section: &mut Section<'_>) -> Result<SocketAddr> {
    let listen = section.address("listen")?;
    let host = section.text("host")?;
    let port: Option<u16> = section.integer("port", 0..=u16::MAX.into())?;
    match listen {
        Some(_) if host.is_some() || port.is_some() => {
            Err(section
                .error("listen", "says the same as `host` and `port`; keep one or the other"))
        }
        Some(address) => Ok(address),
        None => {
            let text = values::host_and_port(
                host.as_deref().unwrap_or("127.0.0.1"),
                port.unwrap_or(DEFAULT_PORT),
            );
            values::address(&text)
                .map_err(|_| section.error("host", "is no name or address of this machine"))
        }
    }
}

/// The hosts in `allow`, and the one of `url_prefix`.
fn allow(section: &mut Section<'_>, url_prefix: Option<&str>) -> Result<Vec<Allowed>> {
    let entries = section.list("allow")?;
    let parsed =
        |entries: Vec<String>| entries.iter().map(|text| Allowed::parse(text.trim())).collect();
    let wrong = "each entry must be a name, *.name, *, an address or a block, with :port if wanted";
    let allow: Option<Vec<_>> = entries.map_or(Some(vec![Allowed::PUBLIC]), parsed);
    let mut allow = allow.ok_or_else(|| section.error("allow", wrong))?;
    if let Some(url) = url_prefix {
        let uri = fetch::uri(url.as_bytes());
        let own = uri.and_then(|uri| Allowed::parse(&format!("{}:{}", uri.host()?, port_of(&uri))));
        allow.push(
            own.ok_or_else(|| section.error("url_prefix", "must start an http or https URL"))?,
        );
    }
    Ok(allow)
}
