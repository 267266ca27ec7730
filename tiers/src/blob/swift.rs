//! A container in OpenStack Swift or Rackspace Cloud Files.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use reqwest::{Client, Method, Response, StatusCode, Url};
use ring::hmac;
use serde_json::{Value, json};

use super::bucket::{Bucket, Named, Names, Stat, Upload};
use super::http::{
    FailingNames, Retries, client, extent, header, needs_no_body, object, range_header, small_body,
};
use super::naming::{PROBE, RESERVED};
use super::swift_login::{Session, SwiftLogin, log_in};
use super::upload::{AbortGuard, Content, Part};
use crate::net::{hex, http_failure, install_tls_provider, unavailable};
use crate::{Body, Durability, Error, ErrorKind, Label, Result, Timestamp, Want};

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
    failing: Arc<FailingNames>,
}

type Headers = Vec<(&'static str, String)>;

fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

fn segment_name(id: &str, n: impl std::fmt::Display) -> String {
    format!("{RESERVED}/segments/{id}/{n}")
}

impl Swift {
    pub fn new(options: SwiftOptions) -> Result<Self> {
        install_tls_provider();
        Ok(Self {
            client: client().build().map_err(http_failure)?,
            options: options.into(),
            session: Default::default(),
            failing: Arc::default(),
        })
    }

    fn succeeded(&self, response: Response) -> Result<Response> {
        let status = response.status();
        let cause = format!("Swift answered {status}");
        match status {
            _ if status.is_success() => Ok(response),
            StatusCode::INSUFFICIENT_STORAGE | StatusCode::PAYLOAD_TOO_LARGE => {
                Err(Error::new(ErrorKind::Full, cause))
            }
            StatusCode::NOT_FOUND => Err(unavailable("Swift has no such container")),
            _ => Err(self.failing.error(response.url().path(), status, cause)),
        }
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

    /// Sends a request, again after a fault that may pass, and with a new token if the old one has
    /// expired.
    async fn send(
        &self,
        method: Method,
        path: &str,
        query: &str,
        headers: &Headers,
        body: Option<Part>,
    ) -> Result<Response> {
        let mut refused = None;
        let mut retries = Retries::default();
        loop {
            let session = self.session(refused.as_ref()).await?;
            let url = format!("{}{}{query}", session.storage_url, escape(path));
            let mut request =
                self.client.request(method.clone(), url).header("x-auth-token", &session.token);
            request =
                headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
            if let Some(body) = &body {
                request = request.header("content-length", body.size()).body(body.request_body());
            }
            let outcome = request.send().await.map_err(http_failure);
            if retries.again(&outcome).await {
                continue;
            }
            let response = outcome?;
            if response.status() != StatusCode::UNAUTHORIZED || refused.replace(session).is_some() {
                return Ok(response);
            }
        }
    }

    async fn fetch(&self, name: &str, want: Want) -> Result<Response> {
        // Without this, a replica that missed a change may answer.
        let mut headers = vec![("x-newest", "true".to_owned())];
        headers.extend(range_header(want).map(|range| ("range", range)));
        let method = if needs_no_body(want) { Method::HEAD } else { Method::GET };
        self.send(method, &self.object(name), "", &headers, None).await
    }

    async fn delete_one(&self, name: &str) -> Result<()> {
        let response = self.send(Method::DELETE, &self.object(name), "", &Vec::new(), None).await?;
        if response.status() == StatusCode::NOT_FOUND {
            Ok(())
        } else {
            self.succeeded(response).map(drop)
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

    /// Uploads one segment, and gives its entry in the manifest of a static large object.
    async fn put_segment(&self, name: String, part: Part, expiry: &Headers) -> Result<Value> {
        let path = self.object(&name);
        let size = part.size();
        let stored =
            self.succeeded(self.send(Method::PUT, &path, "", expiry, Some(part)).await?)?;
        Ok(json!({ "path": path, "etag": header(&stored, "etag"), "size_bytes": size }))
    }
}

#[async_trait]
impl Bucket for Swift {
    /// Without a project, the user's name decides the account.
    fn id(&self) -> Option<String> {
        let SwiftOptions { auth_url, user, project, region, container, prefix, .. } =
            &*self.options;
        let account = project.as_deref().or(user.split(':').next()).unwrap_or_default();
        let region = region.as_deref().unwrap_or_default();
        Some(format!("swift:{auth_url}/{account}/{region}/{container}/{prefix}"))
    }

    fn fits(&self, name: &str) -> bool {
        self.options.prefix.len() + name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        let mut response = self.fetch(name, want).await?;
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            response = self.fetch(name, Want::Head).await?;
        }
        let response = match response.status() {
            StatusCode::NOT_FOUND => return Ok(None),
            StatusCode::CONFLICT => {
                return Err(Error::new(ErrorKind::Corrupt, "a segment of the body is gone"));
            }
            _ => self.succeeded(response)?,
        };
        let extent = extent(&response);
        let extent =
            extent.ok_or_else(|| unavailable("Swift gave no Content-Length").of_one_key())?;
        let stamp = header(&response, STAMP);
        let segments = header(&response, SEGMENTS);
        let till_metadata = header(&response, TILL_METADATA);
        let expires_at = header(&response, "x-delete-at").and_then(|seconds| {
            Some(Timestamp(0).after(Duration::from_secs(seconds.parse().ok()?)))
        });
        let (stat, body) = object(response, extent, want)?;
        Ok(Some((Stat { stamp, segments, till_metadata, expires_at, ..stat }, body)))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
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

        let guard = segments.clone().map(|segments| {
            let swift = self.clone();
            AbortGuard::new(async move { swift.delete_segments(Some(&segments)).await })
        });
        let (query, body) = match segments {
            Some(_) => {
                let send = |n, part| self.put_segment(segment_name(&id, n), part, &expiry);
                let manifest = content.send_parts(upload.size, part_bytes, send).await?;
                ("?multipart-manifest=put", Part::of(Value::from(manifest).to_string()))
            }
            None => ("", content.whole(upload.size).await?),
        };
        guard.into_iter().for_each(AbortGuard::disarm);
        let response =
            self.send(Method::PUT, &self.object(name), query, &headers, Some(body)).await?;
        if response.status().is_client_error() {
            self.delete_segments(segments.as_deref()).await;
        }
        if response.status() == StatusCode::PRECONDITION_FAILED {
            return Ok(false);
        }
        self.succeeded(response)?;
        self.delete_segments(upload.over.and_then(|old| old.segments.as_deref())).await;
        Ok(true)
    }

    async fn delete(&self, name: &str, stat: &Stat, _: Durability) -> Result<()> {
        self.delete_one(name).await?;
        self.delete_segments(stat.segments.as_deref()).await;
        Ok(())
    }

    /// Only an empty page is the last, since a server may give fewer names than it is asked for.
    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let root = &self.options.prefix;
        let prefix = escape(&format!("{root}{prefix}"));
        let marker = escape(&format!("{root}{after}"));
        let query = format!("?format=json&limit={limit}&prefix={prefix}&marker={marker}");
        let container = format!("/{}", self.options.container);
        let response = self.send(Method::GET, &container, &query, &Vec::new(), None).await?;
        let body = small_body(self.succeeded(response)?).await?;
        let listed: Vec<Value> = match body.is_empty() {
            true => Vec::new(),
            false => serde_json::from_slice(&body).map_err(unavailable)?,
        };
        let named = |object: &Value| {
            let name = object["name"].as_str()?.strip_prefix(root)?.into();
            // A link, or a dynamic large object, is listed as empty.
            Some(Named { name, size: object["bytes"].as_u64().filter(|&size| size > 0) })
        };
        let names: Vec<_> = listed.iter().filter_map(named).collect();
        Ok(Names { next: names.last().map(|last| last.name.clone()), names })
    }

    /// A user who may read the objects need not be allowed to list them.
    async fn ping(&self) -> Result<()> {
        match self.list(RESERVED, "", 1).await {
            Err(error) if error.concerns_one_key() => self.get(PROBE, Want::Head).await.map(drop),
            listed => listed.map(drop),
        }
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
