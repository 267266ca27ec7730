//! `[s3]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use terrace_tiers::s3::Service;

use super::metrics::Metrics;
use super::permissions::climbs;
use super::request::is_bucket_name;
use super::server;
use crate::access::Certificate;
use crate::config::{Result, Section};
use crate::frontend::api::config::certificate;
use crate::frontend::http::server::read_workers;
use crate::frontend::{Context, Listener, Parts};
use crate::origin::Origin;

const DEFAULT_PORT: u16 = 5633;
const DEFAULT_KEY_PREFIX: &str = "s3/";
const MAX_KEY_PREFIX_BYTES: usize = 256;
const RELOADABLE: [&str; 5] = ["buckets", "ttl", "missing_ttl", "stale_if_error", "block_size"];

/// What the endpoint's workers share. Reads and writes must agree on where an object is cached and
/// where it comes from, so a reload changes neither.
pub(super) struct Endpoint {
    pub key_prefix: String,
    pub service: Service,
    pub timeout: Duration,
    pub buckets: ArcSwap<Buckets>,
    pub certificate: Arc<Certificate>,
    pub metrics: Arc<Metrics>,
    origin: ArcSwap<Origin>,
}

/// Names, in which `*` stands for any text.
pub(super) struct Buckets(pub Vec<String>);

impl Buckets {
    pub fn contains(&self, bucket: &str) -> bool {
        self.0.iter().any(|pattern| fits(pattern, bucket))
    }

    fn read(section: &mut Section<'_>) -> Result<Self> {
        let patterns = section.required("buckets", Section::list)?;
        if patterns.is_empty() || !patterns.iter().all(|it| is_bucket_name(&it.replace('*', "a"))) {
            let example = "[\"lake\", \"logs-*\"], or \"*\" for all";
            return Err(
                section.error("buckets", format_args!("must name buckets, as in {example}"))
            );
        }
        Ok(Self(patterns))
    }
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    let mut parts = middle.split('*');
    between.and_then(|it| parts.try_fold(it, |it, part| Some(it.split_once(part)?.1))).is_some()
}

pub(super) fn read(
    root: &mut Section<'_>,
    context: &Context,
    running: &Arc<OnceLock<Arc<Endpoint>>>,
) -> Result<Parts> {
    if !root.has("s3") {
        root.table("s3", |_| Ok(()))?;
        // Until a restart closes the port, its objects must still be read from the upstream.
        let origins = running.get().map(|endpoint| endpoint.origin.load_full());
        return Ok(Parts { origins: origins.into_iter().collect(), ..Parts::default() });
    }
    if !context.access.tokens.is_empty() && !context.access.has_key_pairs() {
        root.warn("s3", "refuses every client, since no [[access.token]] has an `id` to sign with");
    }
    root.table("s3", |section| read_section(section, context, running))
}

fn read_section(
    section: &mut Section<'_>,
    context: &Context,
    running: &Arc<OnceLock<Arc<Endpoint>>>,
) -> Result<Parts> {
    RELOADABLE.into_iter().for_each(|key| section.reloadable(key));
    let default_address = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
    let address = section.address("listen")?.unwrap_or(default_address);
    let workers = read_workers(section, "workers")?;
    let certificate = certificate(section)?;
    let buckets = Arc::new(Buckets::read(section)?);
    let key_prefix = read_key_prefix(section, context)?;
    let keys = crate::net::s3::read_keys(section)?;
    let (key_prefix, service) = match running.get() {
        Some(endpoint) => (endpoint.key_prefix.clone(), endpoint.service.clone()),
        None => (key_prefix, Service::new(&keys).map_err(|it| section.error("endpoint", it))?),
    };
    if service.endpoint().is_some_and(|url| is_own_url(url, address)) {
        let cause = "is this endpoint's own address, so every call would come back here; name \
                     the upstream, and see that AWS_ENDPOINT_URL is set only for clients";
        return Err(section.error("endpoint", cause));
    }
    let served = Arc::clone(&buckets);
    // Other front ends read through this too, and check no second reading of a key with `..`.
    let serves = move |bucket: &str, key: &str| {
        is_bucket_name(bucket) && served.contains(bucket) && !climbs(key)
    };
    let origin = Origin::for_endpoint(section, &key_prefix, service.clone(), Arc::new(serves))?;
    let origin = Arc::new(origin);
    let endpoint = running.get().cloned().unwrap_or_else(|| {
        Arc::new(Endpoint {
            key_prefix,
            service,
            timeout: origin.timeout(),
            buckets: Arc::clone(&buckets).into(),
            certificate: Arc::default(),
            metrics: Arc::default(),
            origin: Arc::clone(&origin).into(),
        })
    });

    let tls = certificate.is_some();
    let limits = context.limits;
    let served = Arc::clone(&endpoint);
    let listener = Listener {
        scheme: if tls { "s3+https" } else { "s3+http" },
        setting: "s3.listen",
        address,
        start: Box::new(move |socket, gateway| {
            server::start(socket, served, gateway, workers, tls, limits)
        }),
    };
    let origins = vec![Arc::clone(&origin)];
    let running = Arc::clone(running);
    let apply = move || {
        let endpoint = running.get_or_init(|| endpoint);
        endpoint.buckets.store(buckets);
        endpoint.origin.store(origin);
        endpoint.certificate.replace(certificate);
    };
    Ok(Parts {
        listeners: vec![listener],
        origins,
        apply: Some(Box::new(apply)),
        ..Parts::default()
    })
}

fn read_key_prefix(section: &mut Section<'_>, context: &Context) -> Result<String> {
    let prefix = section.text("key_prefix")?.unwrap_or_else(|| DEFAULT_KEY_PREFIX.into());
    if prefix.len() > MAX_KEY_PREFIX_BYTES {
        let cause = format!("must be {MAX_KEY_PREFIX_BYTES} bytes long at most");
        return Err(section.error("key_prefix", cause));
    }
    let mut origins = context.engine.policy.origins.iter();
    if origins.any(|origin| origin.key_prefix.starts_with(prefix.as_bytes())) {
        let cause = "an [[origin]] has keys under it, which S3's clients would take for the \
                     upstream's objects; change one of the two";
        return Err(section.error("key_prefix", cause));
    }
    Ok(prefix)
}

fn is_own_url(url: &str, address: SocketAddr) -> bool {
    let authority = url.split('/').nth(2).unwrap_or_default();
    let authority = authority.replace("localhost", "127.0.0.1");
    authority.parse::<SocketAddr>().is_ok_and(|named| {
        named == address
            || named.port() == address.port()
                && named.ip().is_loopback()
                && address.ip().is_unspecified()
    })
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in [("*", "a"), ("a*", "a"), ("a*b*c", "aXbYc"), ("*-logs", "x-logs")] {
            assert!(fits(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [("a", "ab"), ("a*", "ba"), ("ab*ba", "aba"), ("a*b*c", "ac")] {
            assert!(!fits(pattern, name), "{pattern} {name}");
        }
    }
}
