//! `[[origin]]`, and the keys that `[s3]` shares with it.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName, HeaderValue};
use terrace_tiers::Checksum;
use terrace_tiers::s3::Service;
use tokio::sync::Semaphore;

use super::address::{Address, Buckets};
use super::client::Client;
use super::freshness::Rules;
use super::{MAX_BACKGROUND_FETCHES, Mode, Origin};
use crate::config::{Result, Section};
use crate::net::allow::Allowed;

pub(super) const BLOCK_SIZES: RangeInclusive<u64> = 4 << 10..=64 << 20;
const DEFAULT_BLOCK_SIZE: u64 = 1 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_ENDPOINT_TTL: Duration = Duration::from_secs(60);
/// The headers that say which bytes come, and how.
const OWN_HEADERS: [&str; 5] =
    ["accept-encoding", "connection", "content-length", "range", "transfer-encoding"];

/// Reads every `[[origin]]`.
pub(crate) fn read(root: &mut Section<'_>) -> Result<Vec<Arc<Origin>>> {
    root.reloadable("origin");
    let mut prefixes = HashSet::new();
    root.tables("origin", |section| {
        let prefix = section.text("key_prefix")?.unwrap_or_default();
        if !prefixes.insert(prefix.clone()) {
            return Err(section.error("key_prefix", "an earlier origin has it; give each its own"));
        }
        read_one(section, prefix).map(Arc::new)
    })
}

fn read_one(section: &mut Section<'_>, key_prefix: String) -> Result<Origin> {
    let url = section.required("url", Section::secret)?;
    let mut headers = read_headers(section)?;
    let (address, name) = match url.expose().strip_prefix("s3://") {
        Some(place) => read_bucket(section, place)?,
        None => {
            let parsed = Address::http(url.expose());
            let (address, name, user) = parsed.map_err(|cause| section.error("url", cause))?;
            if let Some(user) = user {
                headers.entry(AUTHORIZATION).or_insert(user);
            }
            (address, name)
        }
    };
    let is_http = address.service().is_none();
    let query = section.choice("query", &[("key", true), ("ignore", false)])?;
    if query == Some(true) && !is_http {
        let cause = "to S3 a query is another call, so it is never sent on; remove this";
        return Err(section.error("query", cause));
    }
    let modes = [("wait", Mode::Wait), ("background", Mode::Background)];
    let mode = section.choice("mode", &modes)?.unwrap_or_default();
    let redirects = read_redirects(section)?;
    let origin = Origin::new(section, key_prefix, address, name, headers, redirects)?;
    Ok(Origin { mode, keys_have_queries: query.unwrap_or(is_http), ..origin })
}

/// `place` is what follows `s3://`.
fn read_bucket(section: &mut Section<'_>, place: &str) -> Result<(Address, String)> {
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let is_name = bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_name || matches!(bucket, "" | "." | "..") {
        return Err(section.error("url", "write s3://BUCKET or s3://BUCKET/PREFIX"));
    }
    let keys = crate::net::s3::read_keys(section)?;
    let service = Service::new(&keys).map_err(|cause| section.error("url", cause))?;
    let address = Address::Bucket { service, bucket: bucket.into(), prefix: prefix.into() };
    Ok((address, format!("s3://{bucket}")))
}

fn read_headers(section: &mut Section<'_>) -> Result<HeaderMap> {
    let headers = section.entries("headers", |headers, key| {
        let value = headers.required(key, Section::secret)?;
        let name =
            HeaderName::try_from(key).map_err(|_| headers.error(key, "is no header's name"))?;
        if OWN_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("if-") {
            return Err(headers.error(key, "Terrace sets this header itself; remove it"));
        }
        let mut value = HeaderValue::try_from(value.expose().trim())
            .map_err(|_| headers.error(key, "holds a character that a header cannot"))?;
        value.set_sensitive(true);
        Ok((name, value))
    })?;
    Ok(headers.into_iter().collect())
}

fn read_redirects(section: &mut Section<'_>) -> Result<Vec<Allowed>> {
    let Some(entries) = section.list("redirects")? else { return Ok(vec![Allowed::PUBLIC]) };
    let allowed: Option<_> = entries.iter().map(|text| Allowed::parse(text.trim())).collect();
    let remedy = "write each as a name, *.name, *, an address or a block, with or without :port";
    allowed.ok_or_else(|| section.error("redirects", remedy))
}

impl Origin {
    /// The upstream of the S3 endpoint, whose keys are `key_prefix`, a bucket, a slash and a key.
    pub(crate) fn for_endpoint(
        section: &mut Section<'_>,
        key_prefix: &str,
        service: Service,
        buckets: Buckets,
    ) -> Result<Self> {
        let name = service.endpoint().unwrap_or("S3").to_owned();
        let checksums = HeaderName::from_static("x-amz-checksum-mode");
        let headers = HeaderMap::from_iter([(checksums, HeaderValue::from_static("ENABLED"))]);
        let address = Address::Service { service, buckets };
        let mut origin = Self::new(section, key_prefix.into(), address, name, headers, Vec::new())?;
        origin.rules.ttl.get_or_insert(DEFAULT_ENDPOINT_TTL);
        Ok(Self { is_transparent: true, ..origin })
    }

    /// Reads the keys that every kind of origin has.
    fn new(
        section: &mut Section<'_>,
        key_prefix: String,
        address: Address,
        name: String,
        headers: HeaderMap,
        redirects: Vec<Allowed>,
    ) -> Result<Self> {
        let rules = Rules {
            ttl: section.duration("ttl")?,
            missing_ttl: section.duration("missing_ttl")?,
            stale_if_error: section.duration("stale_if_error")?,
        };
        let block_size = section.size("block_size")?.unwrap_or(DEFAULT_BLOCK_SIZE);
        if !BLOCK_SIZES.contains(&block_size) {
            return Err(section.error("block_size", "must be from 4 KiB to 64 MiB"));
        }
        let timeout = section.duration("timeout")?.unwrap_or(DEFAULT_TIMEOUT);
        Ok(Self {
            sources: sources(&key_prefix, &address, &headers),
            key_prefix: key_prefix.into(),
            mode: Mode::Wait,
            block_size,
            keys_have_queries: false,
            is_transparent: false,
            address,
            rules,
            client: Client::new(name, timeout, headers, redirects),
            background: Arc::new(Semaphore::new(MAX_BACKGROUND_FETCHES)),
            unsteady: Default::default(),
        })
    }
}

/// They are stored with each entry, so a change here has every cached object fetched again.
fn sources(key_prefix: &str, address: &Address, headers: &HeaderMap) -> [u64; 2] {
    let host = headers.get(hyper::header::HOST).map_or(&[][..], HeaderValue::as_bytes);
    let identity = address.identity();
    let url = [key_prefix.as_bytes(), identity.as_bytes(), host].join(&b'\n');
    let mut lines: Vec<_> =
        headers.iter().map(|(name, value)| [name.as_ref(), value.as_bytes()].join(&b':')).collect();
    lines.sort_unstable();
    lines.push(url.clone());
    [Checksum::of(&url), Checksum::of(&lines.join(&b'\n'))]
}
