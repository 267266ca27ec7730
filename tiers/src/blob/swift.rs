//! A container in OpenStack Swift or Rackspace Cloud Files.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use reqwest::{Client, Method, Response, StatusCode, Url, redirect};
use ring::hmac;
use serde_json::{Value, json};

use super::bucket::{AbortGuard, Bucket, Names, Part, Parts, Stat, Upload};
use super::naming::RESERVED;
use super::swift_login::{Session, SwiftLogin, header, log_in};
use crate::net::{hex, http_failure, install_tls_provider, unavailable};
use crate::{Body, Durability, Error, ErrorKind, Label, Result, Timestamp};

const SEGMENT_BYTES: u64 = 16 << 20;
const MAX_SEGMENTS: u64 = 1000;
const MAX_NAME_BYTES: usize = 1024;
const STAMP: &str = "x-object-meta-terrace";
const TILL_METADATA: &str = "x-object-meta-till";
const MAX_METADATA_BYTES: usize = 256;
const SEGMENTS: &str = "x-object-meta-terrace-segments";
/// Terrace enforces expiry itself, so Swift's can allow for a slow upload and a different clock.
const EXPIRY_SLACK_SECONDS: u64 = 60;
const MAX_LIFETIME_SECONDS: u64 = 1 << 32;
/// The engine sets the deadlines. This only bounds the sweep's calls.
const READ_TIMEOUT: Duration = Duration::from_secs(300);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// Which container to use, and how to log in.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct SwiftOptions {
    /// The kind of identity service.
    pub login: SwiftLogin,
    /// Its URL, up to and including its version.
    pub auth_url: String,
    /// The user's name.
    pub user: String,
    /// The user's key or password.
    pub key: String,
    /// Keystone's project.
    pub project: Option<String>,
    /// Keystone's domain, of both user and project.
    pub domain: Option<String>,
    /// Which of the catalog's object stores to use. By default the first.
    pub region: Option<String>,
    /// The container, which must exist.
    pub container: String,
    /// Starts the name of every object.
    pub prefix: String,
    /// The account's key for temporary URLs.
    pub temp_url_key: Option<String>,
}

#[derive(Clone)]
pub(super) struct Swift {
    client: Client,
    options: Arc<SwiftOptions>,
    session: Arc<tokio::sync::Mutex<Option<Arc<Session>>>>,
}

type Headers = Vec<(&'static str, String)>;

fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

fn segment_name(id: &str, n: impl std::fmt::Display) -> String {
    format!("{RESERVED}/segments/{id}/{n}")
}

fn succeeded(response: Response) -> Result<Response> {
    match response.status() {
        status if status.is_success() => Ok(response),
        StatusCode::INSUFFICIENT_STORAGE | StatusCode::PAYLOAD_TOO_LARGE => {
            Err(Error::new(ErrorKind::Full, format_args!("Swift answered {}", response.status())))
        }
        StatusCode::NOT_FOUND => Err(unavailable("Swift has no such container")),
        status => Err(unavailable(format_args!("Swift answered {status}"))),
    }
}

impl Swift {
    pub fn new(options: SwiftOptions) -> Result<Self> {
        install_tls_provider();
        let client =
            Client::builder().redirect(redirect::Policy::none()).read_timeout(READ_TIMEOUT);
        Ok(Self {
            client: client.build().map_err(http_failure)?,
            options: options.into(),
            session: Default::default(),
        })
    }

    /// The current session, or a new one if that is the `refused` one.
    async fn session(&self, refused: Option<&Arc<Session>>) -> Result<Arc<Session>> {
        let mut session = self.session.lock().await;
        match session
            .clone()
            .filter(|current| refused.is_none_or(|refused| !Arc::ptr_eq(current, refused)))
        {
            Some(current) => Ok(current),
            None => {
                Ok(Arc::clone(session.insert(log_in(&self.client, &self.options).await?.into())))
            }
        }
    }

    fn object(&self, name: &str) -> String {
        format!("/{}/{}{name}", self.options.container, self.options.prefix)
    }

    /// Sends a request, and once more with a new token if the old one has expired.
    async fn send(
        &self,
        method: Method,
        path: &str,
        query: &str,
        headers: &Headers,
        body: Bytes,
    ) -> Result<Response> {
        let mut refused = None;
        loop {
            let session = self.session(refused.as_ref()).await?;
            let url = format!("{}{}{query}", session.storage_url, escape(path));
            let mut request =
                self.client.request(method.clone(), url).header("x-auth-token", &session.token);
            request =
                headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
            if method == Method::PUT {
                request = request.header("content-length", body.len()).body(body.clone());
            }
            let response = request.send().await.map_err(http_failure)?;
            if response.status() != StatusCode::UNAUTHORIZED || refused.replace(session).is_some() {
                return Ok(response);
            }
        }
    }

    async fn delete_one(&self, name: &str) -> Result<()> {
        let response =
            self.send(Method::DELETE, &self.object(name), "", &Vec::new(), Bytes::new()).await?;
        if response.status() == StatusCode::NOT_FOUND {
            Ok(())
        } else {
            succeeded(response).map(drop)
        }
    }

    /// `segments` is an id and a count. A segment that stays behind is never read.
    async fn delete_segments(&self, segments: Option<&str>) {
        let Some((id, count)) = segments.and_then(|segments| segments.split_once(' ')) else {
            return;
        };
        if id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            for n in 0..count.parse().unwrap_or(0).min(MAX_SEGMENTS) {
                let _ = self.delete_one(&segment_name(id, n)).await;
            }
        }
    }

    /// Uploads the parts, and gives the manifest of a static large object.
    async fn put_segments(&self, id: &str, mut parts: Parts, expiry: &Headers) -> Result<Bytes> {
        let mut manifest = Vec::new();
        while !parts.is_done() {
            let path = self.object(&segment_name(id, manifest.len()));
            let part = parts.next().await?;
            let size = part.len();
            let stored = succeeded(self.send(Method::PUT, &path, "", expiry, part).await?)?;
            manifest
                .push(json!({ "path": path, "etag": header(&stored, "etag"), "size_bytes": size }));
        }
        Ok(Value::from(manifest).to_string().into())
    }
}

#[async_trait]
impl Bucket for Swift {
    fn fits(&self, name: &str) -> bool {
        self.options.prefix.len() + name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, part: Part) -> Result<Option<(Stat, Body)>> {
        // Without this, a replica that missed a change may answer.
        let mut headers = vec![("x-newest", "true".to_owned())];
        if let Part::Range(range) = &part {
            headers.push(("range", format!("bytes={}-{}", range.start, range.end - 1)));
        }
        let method = if matches!(part, Part::Nothing) { Method::HEAD } else { Method::GET };
        let response = self.send(method, &self.object(name), "", &headers, Bytes::new()).await?;
        if matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::RANGE_NOT_SATISFIABLE) {
            return Ok(None);
        }
        let response = succeeded(response)?;
        let size = header(&response, "content-length").and_then(|length| length.parse().ok());
        let stat = Stat {
            size: size.ok_or_else(|| unavailable("Swift gave no Content-Length"))?,
            stamp: header(&response, STAMP),
            tag: header(&response, "etag"),
            content_type: header(&response, "content-type"),
            content_encoding: header(&response, "content-encoding"),
            segments: header(&response, SEGMENTS),
            expires_at: header(&response, "x-delete-at").and_then(|seconds| {
                Some(Timestamp(0).after(Duration::from_secs(seconds.parse().ok()?)))
            }),
            till_metadata: (response.headers().get(TILL_METADATA))
                .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned()),
            damage: None,
        };
        Ok(Some((stat, Body::Stream(response.bytes_stream().map_err(http_failure).boxed()))))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, body: Body) -> Result<bool> {
        let lifetime = upload
            .lifetime
            .map(|lifetime| lifetime.as_secs())
            .filter(|&s| s < MAX_LIFETIME_SECONDS);
        let expiry = Vec::from_iter(
            lifetime.map(|s| ("x-delete-after", (s + EXPIRY_SLACK_SECONDS).to_string())),
        );
        let label = |label| {
            upload.labels.get(label).map(|value| String::from_utf8_lossy(value).into_owned())
        };
        let id = format!("{:032x}", rand::random::<u128>());
        let part_bytes = SEGMENT_BYTES.max(upload.size.div_ceil(MAX_SEGMENTS));
        let segments = (upload.size > part_bytes)
            .then(|| format!("{id} {}", upload.size.div_ceil(part_bytes)));
        let own = [
            (STAMP, upload.stamp.clone()),
            (SEGMENTS, segments.clone()),
            (TILL_METADATA, upload.till_metadata.clone().filter(|m| m.len() <= MAX_METADATA_BYTES)),
            (
                "content-type",
                label(Label::CONTENT_TYPE).or(Some("application/octet-stream".into())),
            ),
            ("content-encoding", label(Label::CONTENT_ENCODING)),
            ("if-none-match", (upload.over.is_none() && segments.is_none()).then(|| "*".into())),
        ];
        let headers: Headers = own
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .chain(expiry.clone())
            .collect();

        let mut parts = Parts::new(body, upload.size, part_bytes);
        let guard = segments.clone().map(|segments| {
            let swift = self.clone();
            AbortGuard::new(async move { swift.delete_segments(Some(&segments)).await })
        });
        let (query, body) = match segments {
            Some(_) => ("?multipart-manifest=put", self.put_segments(&id, parts, &expiry).await?),
            None => ("", parts.next().await?),
        };
        guard.into_iter().for_each(AbortGuard::disarm);
        let response = self.send(Method::PUT, &self.object(name), query, &headers, body).await?;
        if response.status().is_client_error() {
            self.delete_segments(segments.as_deref()).await;
        }
        if response.status() == StatusCode::PRECONDITION_FAILED {
            return Ok(false);
        }
        succeeded(response)?;
        self.delete_segments(upload.over.and_then(|old| old.segments.as_deref())).await;
        Ok(true)
    }

    async fn delete(&self, name: &str, stat: &Stat, _: Durability) -> Result<()> {
        self.delete_one(name).await?;
        self.delete_segments(stat.segments.as_deref()).await;
        Ok(())
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let root = &self.options.prefix;
        let prefix = escape(&format!("{root}{prefix}"));
        let marker = escape(&format!("{root}{after}"));
        let query = format!("?format=json&limit={limit}&prefix={prefix}&marker={marker}");
        let container = format!("/{}", self.options.container);
        let response = succeeded(
            self.send(Method::GET, &container, &query, &Vec::new(), Bytes::new()).await?,
        )?;
        let listed: Vec<Value> = response.json().await.map_err(http_failure)?;
        let names = listed.iter().filter_map(|object| object["name"].as_str()?.strip_prefix(root));
        Ok(Names::up_to(limit, names.map(String::from)))
    }

    async fn url(&self, name: &str, valid_for: Duration) -> Result<Option<String>> {
        let Some(key) = &self.options.temp_url_key else { return Ok(None) };
        let url =
            format!("{}{}", self.session(None).await?.storage_url, escape(&self.object(name)));
        let url = Url::parse(&url).map_err(unavailable)?;
        let expires = (SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
            + valid_for)
            .as_secs();
        let signed =
            format!("GET\n{expires}\n{}", percent_decode_str(url.path()).decode_utf8_lossy());
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), signed.as_bytes());
        let hex = hex(signature.as_ref());
        Ok(Some(format!("{url}?temp_url_sig={hex}&temp_url_expires={expires}")))
    }
}
