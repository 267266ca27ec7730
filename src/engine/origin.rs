//! Fetching a missing object over HTTP.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use reqwest::header::{AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, HeaderMap};
use reqwest::{Client, StatusCode, Url, redirect};
use terrace_tiers::net::{http_failure, install_tls_provider};
use terrace_tiers::{ByteStream, Error, ErrorKind, Key, Label, Labels, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Policy;
use super::read::too_large;
use super::volume::within;

/// What an origin is called where a tier's name would stand.
pub(super) const NAME: &str = "origin";
const MAX_FETCHES: usize = 256;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum OriginMode {
    /// The client waits for the origin's reply.
    #[default]
    Wait,
    /// The client gets a miss, and the cache is filled for the next one.
    Background,
}

#[derive(Clone)]
pub(crate) struct Origin {
    key_prefix: Vec<u8>,
    base: Url,
    ttl: Option<Duration>,
    pub(super) mode: OriginMode,
    timeout: Duration,
    client: Client,
    fetches: Arc<Semaphore>,
}

pub(super) struct Reply {
    pub size: Option<u64>,
    pub ttl: Option<Duration>,
    pub storable: bool,
    pub labels: Labels,
    pub chunks: ByteStream,
}

impl Policy {
    pub(super) fn origin_for(&self, key: &Key) -> Option<&Origin> {
        let matching = self.origins.iter().filter(|o| key.as_bytes().starts_with(&o.key_prefix));
        matching.max_by_key(|origin| origin.key_prefix.len())
    }
}

impl Origin {
    /// `timeout` bounds connecting and each wait for data.
    pub(crate) fn new(
        key_prefix: Vec<u8>,
        url: &str,
        ttl: Option<Duration>,
        mode: OriginMode,
        timeout: Option<Duration>,
    ) -> Result<Self, String> {
        let base = Url::parse(url).map_err(|error| format!("this is not a URL ({error})"))?;
        if !matches!(base.scheme(), "http" | "https") || base.query().or(base.fragment()).is_some()
        {
            return Err("use an http or https URL with no query or fragment".into());
        }
        install_tls_provider();
        let timeout = timeout.unwrap_or(DEFAULT_TIMEOUT);
        let client = Client::builder().no_proxy().redirect(redirect::Policy::none());
        let client = client.connect_timeout(timeout).read_timeout(timeout).build();
        let client = client.map_err(|error| http_failure(error).to_string())?;
        let fetches = Arc::new(Semaphore::new(MAX_FETCHES));
        Ok(Self { key_prefix, base, ttl, mode, timeout, client, fetches })
    }

    /// A place among the fetches in flight, if one is free.
    pub(super) fn try_admit(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.fetches).try_acquire_owned().ok()
    }

    /// The origin's reply, or `None` if it has no such object.
    pub(super) async fn fetch(
        &self,
        key: &Key,
        admitted: Option<OwnedSemaphorePermit>,
        limit: u64,
        default_ttl: Option<Duration>,
    ) -> Result<Option<Reply>> {
        let Some(url) = self.url(key) else { return Ok(None) };
        let queued = async { Ok(Arc::clone(&self.fetches).acquire_owned().await.ok()) };
        let place =
            if admitted.is_some() { admitted } else { within(self.timeout, queued).await? };
        let response = self.client.get(url).send().await.map_err(http_failure)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND | StatusCode::GONE => return Ok(None),
            status => {
                return Err(Error::new(ErrorKind::Unavailable, format!("it answered {status}")));
            }
        }
        let size = response.content_length();
        if size.is_some_and(|size| size > limit) {
            return Err(too_large(limit));
        }
        let mut labels = Labels::default();
        for (label, name) in
            [(Label::CONTENT_TYPE, CONTENT_TYPE), (Label::CONTENT_ENCODING, CONTENT_ENCODING)]
        {
            if let Some(value) = response.headers().get(&name) {
                let bad = |cause| Error::new(ErrorKind::Unavailable, format!("its {name} {cause}"));
                labels.set(label, value.as_bytes()).map_err(bad)?;
            }
        }
        let ttl = lifetime(response.headers()).or(self.ttl).or(default_ttl);
        let chunks = response.bytes_stream().map(move |chunk| {
            let _held_to_the_end = &place;
            chunk.map_err(http_failure)
        });
        let storable = ttl != Some(Duration::ZERO);
        Ok(Some(Reply { size, ttl, storable, labels, chunks: chunks.boxed() }))
    }

    /// The URL for `key`, unless some server would read it as climbing out of the prefix.
    fn url(&self, key: &Key) -> Option<Url> {
        let rest = key.as_bytes().strip_prefix(&self.key_prefix[..])?;
        let mut segments = rest.split(|byte| b"/\\;".contains(byte));
        if segments.any(|segment| matches!(segment, b"." | b"..")) {
            return None;
        }
        let url = Url::parse(&format!("{}{}", self.base, percent_encode(rest, ESCAPED))).ok()?;
        url.as_str().starts_with(self.base.as_str()).then_some(url)
    }
}

/// How long the origin lets a shared cache keep its reply, if it says.
fn lifetime(headers: &HeaderMap) -> Option<Duration> {
    let values = headers.get_all(CACHE_CONTROL).iter();
    let text =
        values.map(|value| value.as_bytes().to_ascii_lowercase()).collect::<Vec<_>>().join(&b',');
    let text = String::from_utf8_lossy(&text);
    let directive = |wanted: &str| {
        let mut directives = text.split(',').map(|part| part.split_once('=').unwrap_or((part, "")));
        directives
            .find(|(name, _)| name.trim() == wanted)
            .map(|(_, value)| value.trim().trim_matches('"'))
    };
    if ["no-store", "private", "no-cache"].into_iter().any(|name| directive(name).is_some()) {
        return Some(Duration::ZERO);
    }
    let seconds: u64 = directive("s-maxage").or(directive("max-age"))?.parse().unwrap_or(0);
    let age = headers.get(AGE).and_then(|age| age.to_str().ok()?.parse().ok()).unwrap_or(0);
    Some(Duration::from_secs(seconds.saturating_sub(age)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_stays_under_the_prefix() {
        let origin =
            Origin::new("img/".into(), "http://127.0.0.1:1/a/", None, OriginMode::Wait, None);
        let origin = origin.unwrap();
        let url = |key: &'static str| origin.url(&Key::new(key).unwrap()).map(String::from);
        assert_eq!(url("img/b c/@x?y#%2e").unwrap(), "http://127.0.0.1:1/a/b%20c/%40x%3Fy%23%252e");
        for climbing in ["img/../b", "img/b/..", "img/..\\b", "img/..;/b", "img/."] {
            assert_eq!(url(climbing), None, "{climbing}");
        }
    }

    #[test]
    fn cache_control_sets_the_lifetime() {
        let seconds = |value: &str| {
            let headers = [(CACHE_CONTROL, value.parse().unwrap()), (AGE, 5.into())];
            lifetime(&headers.into_iter().collect()).map(|lifetime| lifetime.as_secs())
        };
        assert_eq!(seconds("public"), None);
        assert_eq!(seconds("max-age=60, S-MaxAge=\"20\""), Some(15));
        assert_eq!(seconds("max-age=60, private"), Some(0));
        assert_eq!(seconds("No-Store"), Some(0));
    }
}
