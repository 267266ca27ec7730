//! From a key to the URL of its object.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use hyper::Uri;
use hyper::header::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use reqwest::Url;
use terrace_tiers::s3::Service;

/// Stands in a key between its path and its query. A bare `?` is part of the path.
const QUERY_MARK: &[u8] = b"\0?";
const ESCAPED_IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');
/// A query is sent on as it came, but for what a request line cannot hold.
const ESCAPED_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');
const MAX_S3_KEY_BYTES: usize = 1024;

/// Says whether a key of a bucket may be read.
pub(crate) type Buckets = Arc<dyn Fn(&str, &str) -> bool + Send + Sync>;

pub(super) enum Address {
    /// A URL with no user, to which the rest of the key is added.
    Http(String),
    Bucket {
        service: Service,
        bucket: String,
        prefix: String,
    },
    /// The rest of the key is a bucket, a slash and a key in that bucket.
    Service {
        service: Service,
        buckets: Buckets,
    },
}

/// Where one object is.
pub(super) struct Location<'a> {
    pub uri: Uri,
    /// What signs a request for it, and its bucket.
    pub signer: Option<(&'a Service, &'a str)>,
}

/// The key for `path` when it is asked for with `query`.
pub(crate) fn with_query(path: &[u8], query: &str) -> Vec<u8> {
    [path, QUERY_MARK, query.as_bytes()].concat()
}

/// The path that [`with_query`] was given.
#[inline]
pub(crate) fn without_query(key: &[u8]) -> &[u8] {
    let mark =
        memchr::memchr_iter(QUERY_MARK[0], key).find(|&at| key[at..].starts_with(QUERY_MARK));
    mark.map_or(key, |at| &key[..at])
}

impl Address {
    /// An HTTP origin's address, its name for messages, and the `Authorization` of its URL's user.
    pub fn http(url: &str) -> Result<(Self, String, Option<HeaderValue>), String> {
        let mut base = Url::parse(url).map_err(|error| format!("this is not a URL ({error})"))?;
        if !matches!(base.scheme(), "http" | "https") || base.query().or(base.fragment()).is_some()
        {
            return Err("use an http, https or s3 URL with no query or fragment".into());
        }
        let has_user = !base.username().is_empty() || base.password().is_some();
        let user = format!("{}:{}", base.username(), base.password().unwrap_or_default());
        let user = BASE64_STANDARD.encode(percent_decode_str(&user).collect::<Vec<_>>());
        let authorization = HeaderValue::try_from(format!("Basic {user}")).ok();
        let _ = base.set_username("");
        let _ = base.set_password(None);
        let name = base.origin().ascii_serialization();
        Ok((Self::Http(base.into()), name, authorization.filter(|_| has_user)))
    }

    pub fn service(&self) -> Option<&Service> {
        match self {
            Self::Http(_) => None,
            Self::Bucket { service, .. } | Self::Service { service, .. } => Some(service),
        }
    }

    /// Text that differs between two addresses if their objects may.
    pub fn identity(&self) -> String {
        let endpoint = self.service().and_then(Service::endpoint).unwrap_or_default();
        match self {
            Self::Http(base) => base.clone(),
            Self::Bucket { bucket, prefix, .. } => format!("{endpoint} s3://{bucket}/{prefix}"),
            Self::Service { .. } => format!("{endpoint} s3://"),
        }
    }

    /// Where the object is whose key goes on with `rest`, unless there can be none.
    pub fn locate<'a>(&'a self, rest: &'a [u8], has_queries: bool) -> Option<Location<'a>> {
        if let Self::Http(base) = self {
            return Some(Location { uri: http_uri(base, rest, has_queries)?, signer: None });
        }
        let (service, bucket, key) = self.in_bucket(rest)?;
        // An empty key would ask for the bucket's listing.
        let is_legal = (1..=MAX_S3_KEY_BYTES).contains(&key.len()) && str::from_utf8(&key).is_ok();
        let uri = service.uri(bucket, &key, "").ok().filter(|_| is_legal)?;
        Some(Location { uri, signer: Some((service, bucket)) })
    }

    /// The bucket that `rest` leads to, and the key there.
    pub fn in_bucket<'a>(&'a self, rest: &'a [u8]) -> Option<(&'a Service, &'a str, Vec<u8>)> {
        match self {
            Self::Http(_) => None,
            Self::Bucket { service, bucket, prefix } => {
                Some((service, bucket, [prefix.as_bytes(), rest].concat()))
            }
            Self::Service { service, buckets } => {
                let (bucket, key) = str::from_utf8(rest).ok()?.split_once('/')?;
                let is_served = !matches!(bucket, "" | "." | "..") && buckets(bucket, key);
                is_served.then(|| (service, bucket, key.into()))
            }
        }
    }
}

/// Gives `None` for a path that some server would read as climbing out of `base`.
fn http_uri(base: &str, rest: &[u8], has_queries: bool) -> Option<Uri> {
    let path = if has_queries { without_query(rest) } else { rest };
    let mut segments = path.split(|byte| b"/\\;".contains(byte));
    if segments.any(|segment| matches!(segment, b"." | b"..")) {
        return None;
    }
    let mut url = format!("{base}{}", percent_encode(path, ESCAPED_IN_PATH));
    if let Some(query) = rest[path.len()..].strip_prefix(QUERY_MARK) {
        url.push('?');
        url.extend(percent_encode(query, ESCAPED_IN_QUERY));
    }
    url.parse().ok()
}

#[cfg(test)]
mod tests {
    use terrace_tiers::s3::Settings;

    use super::*;

    fn url(address: &Address, rest: &[u8]) -> Option<String> {
        address.locate(rest, true).map(|location| location.uri.to_string())
    }

    #[test]
    fn a_key_stays_under_the_prefix() {
        let (address, ..) = Address::http("http://127.0.0.1:1/a/").unwrap();
        let escaped = url(&address, b"b c/@x?y#%2e").unwrap();
        assert_eq!(escaped, "http://127.0.0.1:1/a/b%20c/%40x%3Fy%23%252e");
        for climbing in ["../b", "b/..", "..\\b", "..;/b", ".", "..\0?q"] {
            assert_eq!(url(&address, climbing.as_bytes()), None, "{climbing}");
        }
    }

    #[test]
    fn a_query_is_sent_on_as_it_came() {
        let (address, ..) = Address::http("http://127.0.0.1:1/").unwrap();
        let key = with_query(b"a?", "x=%2F&y=../+ #\r\n");
        assert_eq!(without_query(&key), b"a?");
        assert_eq!(
            url(&address, &key).unwrap(),
            "http://127.0.0.1:1/a%3F?x=%2F&y=../+%20%23%0D%0A"
        );
    }

    #[test]
    fn a_user_in_the_url_becomes_a_header_and_is_in_no_name() {
        let (address, name, header) = Address::http("http://me:p%40ss@127.0.0.1:1/t/").unwrap();
        assert_eq!(address.identity(), "http://127.0.0.1:1/t/");
        assert_eq!(name, "http://127.0.0.1:1");
        assert_eq!(header.unwrap(), "Basic bWU6cEBzcw==");
    }

    #[test]
    fn an_s3_key_is_literal_and_never_names_a_bucket() {
        let endpoint = Some("http://127.0.0.1:1".into());
        let settings = Settings { endpoint, anonymous: Some(true), ..Settings::default() };
        let service = Service::new(&settings).unwrap();
        let prefixed =
            Address::Bucket { service: service.clone(), bucket: "b".into(), prefix: "p/".into() };
        assert_eq!(url(&prefixed, b"../x//y?").unwrap(), "http://127.0.0.1:1/b/p/../x//y%3F");
        let all = Address::Service { service, buckets: Arc::new(|bucket, _| bucket != "other") };
        assert_eq!(url(&all, b"b/k").unwrap(), "http://127.0.0.1:1/b/k");
        for rest in ["b", "b/", "/k", "../k", "other/k"] {
            assert_eq!(url(&all, rest.as_bytes()), None, "{rest}");
        }
    }
}
