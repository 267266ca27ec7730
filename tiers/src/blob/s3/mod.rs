//! A bucket in S3, or in a service that speaks its protocol.

mod client;
mod write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use reqwest::Response;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::bucket::{Bucket, Named, Names, Stat, Upload};
use super::http::{extent, header, needs_no_body, object, range_header, small_body};
use super::naming::{PROBE, RESERVED};
use super::upload::Content;
use crate::net::unavailable;
use crate::s3::Settings;
use crate::s3::sigv4::encode_component;
use crate::{Body, ByteRange, Durability, Result, Want};
use client::{Answer, Call, Client};
use write::{Condition, PART_BYTES};

const MAX_NAME_BYTES: usize = 1024;
const STAMP: &str = "x-amz-meta-terrace";
const TILL_METADATA: &str = "x-amz-meta-till";
/// How long the probe's finding holds, since a bucket's policy can change.
const PROBE_LIFETIME: Duration = Duration::from_secs(60);
const FIRST_BYTE: Want = Want::Range(ByteRange::Span { start: 0, end: 1 });

/// Which bucket to use.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// The bucket, which must exist.
    pub bucket: String,
    /// Starts the name of every object.
    pub prefix: String,
    /// Where the service is, and how to sign for it.
    pub settings: Settings,
    /// The storage class of new objects.
    pub storage_class: Option<String>,
}

pub(super) struct S3 {
    client: Arc<Client>,
    prefix: String,
    storage_class: Option<String>,
    /// The form of conditional PUT that the store is known to need.
    condition: Mutex<Condition>,
    /// When it was last probed, and whether it then answered 403 for a missing key. AWS does so
    /// to callers that may not list the bucket.
    probed: Mutex<Option<(Instant, bool)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListBucketResult {
    #[serde(default)]
    contents: Vec<Contents>,
    #[serde(default)]
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Contents {
    key: String,
    size: Option<u64>,
}

/// Checks the root's name too, or any page at all would read as an empty listing.
async fn parse<T: DeserializeOwned>(response: Response) -> Result<T> {
    let body = small_body(response).await?;
    let xml = String::from_utf8_lossy(&body);
    if !xml.trim_end().ends_with("Result>") && !xml.trim_end().ends_with("/>") {
        return Err(unavailable("the endpoint's reply is not S3's"));
    }
    let bad = |cause| unavailable(format_args!("S3's reply cannot be read: {cause}"));
    quick_xml::de::from_str(&xml).map_err(bad)
}

impl S3 {
    pub fn new(options: S3Options) -> Result<Self> {
        let S3Options { bucket, prefix, settings, storage_class } = options;
        let client = Arc::new(Client::new(&settings, bucket)?);
        Ok(Self {
            client,
            prefix,
            storage_class,
            condition: Mutex::default(),
            probed: Mutex::default(),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    async fn fetch(&self, key: &str, want: Want, accepts_gzip: bool) -> Result<Answer> {
        let method = if needs_no_body(want) { Method::HEAD } else { Method::GET };
        let call = Call::new(method, key)
            .with_all(&self.client.customer_key)
            .with("range", range_header(want))
            .with("accept-encoding", accepts_gzip.then_some("gzip"));
        self.client.ask(call).await
    }

    /// The reply for an object that is there.
    async fn find(
        &self,
        key: &str,
        mut want: Want,
        accepts_gzip: bool,
    ) -> Result<Option<Response>> {
        let mut answer = self.fetch(key, want, accepts_gzip).await?;
        if answer.as_ref().is_err_and(|it| it.status == StatusCode::RANGE_NOT_SATISFIABLE) {
            want = Want::Head;
            answer = self.fetch(key, want, accepts_gzip).await?;
        }
        let mut refusal = match answer {
            Ok(response) => return Ok(Some(response)),
            Err(refusal) => refusal,
        };
        // The refusal of a HEAD has no body, so only a GET can say why.
        if needs_no_body(want) && matches!(refusal.status.as_u16(), 400 | 403) {
            refusal = match self.fetch(key, FIRST_BYTE, accepts_gzip).await? {
                Ok(response) => return Ok(Some(response)),
                Err(explained) => explained,
            };
        }
        if refusal.is_no_such_key() || refusal.is_access_denied() && self.hides_absence().await? {
            return Ok(None);
        }
        Err(self.client.error(key, &refusal))
    }

    async fn hides_absence(&self) -> Result<bool> {
        let probed = *self.probed.lock();
        match probed {
            Some((when, hides)) if when.elapsed() < PROBE_LIFETIME => Ok(hides),
            _ => self.probe().await,
        }
    }

    /// Reads a key that is never there, which needs no more rights than any other read.
    async fn probe(&self) -> Result<bool> {
        let key = self.key(PROBE);
        let hides = match self.fetch(&key, FIRST_BYTE, false).await? {
            Err(refusal) if refusal.code == "NoSuchKey" => false,
            Err(refusal) if refusal.is_access_denied() => true,
            Err(refusal) if !refusal.is_no_such_key() => {
                return Err(self.client.error(&key, &refusal));
            }
            // That is not how S3 answers, so the endpoint may be some other server.
            _ => self.list(RESERVED, "", 1).await.map(|_| false)?,
        };
        let before = self.probed.lock().replace((Instant::now(), hides));
        if hides && before.is_none_or(|(_, hid)| !hid) {
            let bucket = &*self.client.bucket;
            tracing::warn!(
                bucket,
                "S3 denies a read of a missing key, so AccessDenied counts as a miss"
            );
        }
        Ok(hides)
    }
}

#[async_trait]
impl Bucket for S3 {
    fn id(&self) -> Option<String> {
        let endpoint = self.client.service.endpoint().unwrap_or("aws");
        Some(format!("s3:{endpoint}/{}/{}", self.client.bucket, self.prefix))
    }

    fn fits(&self, name: &str) -> bool {
        self.prefix.len() + name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        let key = self.key(name);
        let Some(mut response) = self.find(&key, want, false).await? else { return Ok(None) };
        // Google's store unpacks gzip, with no length, unless the client accepts it. Accepting it
        // from the start would have other stores pack what was stored plain.
        let is_unpacked = header(&response, "x-goog-stored-content-encoding").as_deref()
            == Some("gzip")
            && header(&response, "content-encoding").is_none();
        if is_unpacked || extent(&response).is_none() {
            let Some(stored) = self.find(&key, want, true).await? else { return Ok(None) };
            response = stored;
        }
        let stored_length = header(&response, "x-goog-stored-content-length");
        let extent = extent(&response).or_else(|| Some((0, stored_length?.parse().ok()?)));
        let extent = extent.ok_or_else(|| unavailable("S3 gave no Content-Length").of_one_key())?;
        let stamp = header(&response, STAMP);
        let till_metadata = header(&response, TILL_METADATA);
        let (stat, body) = object(response, extent, want)?;
        Ok(Some((Stat { stamp, till_metadata, ..stat }, body)))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
        if upload.size > PART_BYTES {
            return self.put_in_parts(name, &upload, content).await.map(|()| true);
        }
        let body = content.whole(upload.size).await?;
        self.put_whole(name, &upload, body).await
    }

    async fn delete(&self, name: &str, _: &Stat, _: Durability) -> Result<()> {
        let key = self.key(name);
        match self.client.ask(Call::new(Method::DELETE, &key)).await? {
            Err(refusal) if !refusal.is_no_such_key() => Err(self.client.error(&key, &refusal)),
            _ => Ok(()),
        }
    }

    /// Where absence is a 403, the object may be there and unreadable.
    async fn ensure_absent(&self, name: &str, sync: Durability) -> Result<()> {
        let is_unsure = self.probed.lock().is_some_and(|(_, hides)| hides);
        if is_unsure { self.delete(name, &Stat::default(), sync).await } else { Ok(()) }
    }

    /// A page can be empty and still not the last, so `from` is the service's own token, after a
    /// `t`. Where it gives none, `from` is the last key, after a `k`.
    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Names> {
        let prefix = encode_component(self.key(prefix).as_bytes());
        let mut query = format!("list-type=2&max-keys={limit}&prefix={prefix}");
        if let Some((kind, place)) = from.split_at_checked(1) {
            let name = if kind == "t" { "continuation-token" } else { "start-after" };
            query += &format!("&{name}={}", encode_component(place.as_bytes()));
        }
        let call = Call { query, ..Call::new(Method::GET, "") };
        let page: ListBucketResult = parse(self.client.send(call).await?).await?;
        let token = page.next_continuation_token.filter(|token| !token.is_empty());
        let last = page.contents.last().filter(|_| page.is_truncated);
        let next = token.map(|token| format!("t{token}")).or(last.map(|it| format!("k{}", it.key)));
        if next.as_deref().map_or(page.is_truncated, |next| next == from) {
            return Err(
                unavailable("S3 cut a listing short, and gave no way to go on").of_one_key()
            );
        }
        let named = |Contents { key, size }| {
            Some(Named { name: key.strip_prefix(&self.prefix)?.into(), size })
        };
        Ok(Names { names: page.contents.into_iter().filter_map(named).collect(), next })
    }

    async fn url(&self, name: &str, valid_for: Duration) -> Result<Option<String>> {
        let Client { service, bucket, .. } = &*self.client;
        service.presign(bucket, self.key(name).as_bytes(), valid_for).await.map(Some)
    }

    async fn ping(&self) -> Result<()> {
        self.probe().await.map(drop)
    }
}
