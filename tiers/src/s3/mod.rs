//! How to reach an S3 service: settings, credentials, addresses and signatures. The `s3` provider,
//! `s3://` origins and the S3 endpoint share it, and each sends requests with its own client.
//!
//! Addresses are [`Uri`]s, since URL types would resolve the dot segments of a key such as `../x`.

mod credentials;
mod profile;
mod settings;
pub mod sigv4;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderValue, Request, Uri};
use object_store::aws::AwsCredential;
use parking_lot::RwLock;
use reqwest::Url;
use serde::Deserialize;

use crate::Result;
use crate::net::{install_tls_provider, unavailable};
use credentials::{Chain, Source};
pub(crate) use settings::Environment;
pub use settings::Settings;
use settings::{ENDPOINT_VARIABLES, REGION_VARIABLES};
use sigv4::{ALGORITHM, SigningKey, UNSIGNED_PAYLOAD, canonical_request, encode_component};

const MAX_LEARNED_REGIONS: usize = 10_000;

/// One S3 service, with the credentials to use there. Cheap to clone.
#[derive(Clone)]
pub struct Service(Arc<Resolved>);

struct Resolved {
    environment: Environment,
    /// `None` for AWS, whose host depends on the region.
    endpoint: Option<Url>,
    region: String,
    addressing: Addressing,
    /// `None` if requests go unsigned.
    credentials: Option<Source>,
    /// The buckets that AWS has said are in another region.
    learned_regions: RwLock<HashMap<String, String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Addressing {
    Path,
    Host,
    /// As `AWS_VIRTUAL_HOSTED_STYLE_REQUEST` has it: the endpoint may already name the bucket.
    HostOrEndpoint,
}

impl Service {
    /// Fills in `settings` from the environment and `~/.aws`. It uses no network.
    pub fn new(settings: &Settings) -> Result<Self> {
        Self::within(settings, Environment::of_process())
    }

    fn within(settings: &Settings, mut environment: Environment) -> Result<Self> {
        install_tls_provider();
        let profile = environment.add_profile(settings)?;
        let endpoint = settings.endpoint.clone().or(environment.first(&ENDPOINT_VARIABLES));
        let endpoint = endpoint.map(|text| {
            let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| unavailable("the S3 endpoint must be an http or https URL"))
        });
        let region = settings.region.clone().or(environment.first(&REGION_VARIABLES));
        let region = region.unwrap_or_else(|| "us-east-1".into());
        let addressing = match settings.virtual_hosted {
            Some(true) => Addressing::Host,
            Some(false) => Addressing::Path,
            None if environment.flag("AWS_VIRTUAL_HOSTED_STYLE_REQUEST") => {
                Addressing::HostOrEndpoint
            }
            None if profile.get("s3.addressing_style").is_some_and(|it| it == "virtual") => {
                Addressing::Host
            }
            None => Addressing::Path,
        };
        let names_keys = settings.access_key_id.is_some() || settings.profile.is_some();
        let is_anonymous =
            settings.anonymous.unwrap_or(!names_keys && environment.flag("AWS_SKIP_SIGNATURE"));
        let chain = Chain { environment: &environment, region: &region };
        Ok(Self(Arc::new(Resolved {
            endpoint: endpoint.transpose()?,
            credentials: (!is_anonymous).then(|| chain.source(settings)).transpose()?,
            environment,
            region,
            addressing,
            learned_regions: RwLock::default(),
        })))
    }

    /// The URL of the service, with no `/` at its end, or `None` for AWS.
    pub fn endpoint(&self) -> Option<&str> {
        self.0.endpoint.as_ref().map(|url| url.as_str().trim_end_matches('/'))
    }

    /// The region that requests for `bucket` are signed for.
    pub fn region(&self, bucket: &str) -> String {
        self.0.learned_regions.read().get(bucket).unwrap_or(&self.0.region).clone()
    }

    /// Takes the headers of a refusal, and says whether AWS named another region for the bucket.
    /// If so, build the request again.
    pub fn learn_region(&self, bucket: &str, reply: &HeaderMap) -> bool {
        let named = reply.get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
        let Some(named) = named.filter(|named| is_host_label(named)) else { return false };
        if self.0.endpoint.is_some() || named == self.0.region && named == self.region(bucket) {
            return false;
        }
        let mut learned = self.0.learned_regions.write();
        if learned.len() >= MAX_LEARNED_REGIONS {
            learned.clear();
        }
        learned.insert(bucket.to_owned(), named.to_owned()).is_none_or(|old| old != named)
    }

    /// The TLS settings for a client of this service, with `AWS_CA_BUNDLE` trusted.
    pub fn tls(&self) -> Result<rustls::ClientConfig> {
        self.0.environment.tls(self.is_secure())
    }

    fn is_secure(&self) -> bool {
        self.0.endpoint.as_ref().is_none_or(|url| url.scheme() == "https")
    }

    /// The address of `key`, of the bucket if `key` is empty, or of the service if both are.
    /// `query` is already encoded.
    pub fn uri(&self, bucket: &str, key: &[u8], query: &str) -> Result<Uri> {
        let endpoint = self.0.endpoint.as_ref();
        let mut host = match endpoint {
            Some(url) => url.authority().rsplit('@').next().unwrap_or_default().to_owned(),
            None => aws_host("s3", &self.region(bucket)),
        };
        let mut path = endpoint.map_or("", |url| url.path().trim_end_matches('/')).to_owned();
        let is_named = endpoint.is_some() && host.starts_with(&format!("{bucket}."));
        // A wildcard certificate covers one label, and an IP address takes none.
        let fits_host = bucket.split('.').all(is_host_label)
            && !(self.is_secure() && bucket.contains('.'))
            && endpoint.is_none_or(|url| url.domain().is_some());
        match self.0.addressing {
            _ if bucket.is_empty() => {}
            Addressing::HostOrEndpoint if is_named => {}
            Addressing::Host | Addressing::HostOrEndpoint if fits_host => {
                host = format!("{bucket}.{host}");
            }
            _ => path = format!("{path}/{}", encode_component(bucket.as_bytes())),
        }
        if !key.is_empty() || path.is_empty() {
            path = format!("{path}/{}", sigv4::encode_path(key));
        }
        let scheme = if self.is_secure() { "https" } else { "http" };
        let mark = if query.is_empty() { "" } else { "?" };
        let uri = format!("{scheme}://{host}{path}{mark}{query}").parse();
        uri.map_err(|cause| unavailable(format_args!("the S3 address is not valid: {cause}")))
    }

    /// Sets `Host` and signs a request to an address from [`uri`](Self::uri). `payload_hash` is the
    /// body's SHA-256 in hex, or [`UNSIGNED_PAYLOAD`]. A request may be signed again for a retry.
    pub async fn sign<B>(
        &self,
        bucket: &str,
        request: &mut Request<B>,
        payload_hash: &str,
    ) -> Result<()> {
        match &self.0.credentials {
            Some(source) => {
                let keys = source.keys().await?;
                sign(request, &keys, &self.region(bucket), "s3", payload_hash)
            }
            None => set_host(request),
        }
    }

    /// A URL from which anyone can GET the object for `valid_for`.
    pub async fn presign(&self, bucket: &str, key: &[u8], valid_for: Duration) -> Result<String> {
        let uri = self.uri(bucket, key, "")?;
        let Some(source) = &self.0.credentials else { return Ok(uri.to_string()) };
        let keys = source.keys().await?;
        let now = timestamp();
        let signer = SigningKey::new(&keys.secret_key, &now, &self.region(bucket), "s3");
        let credential = encode_component(format!("{}/{}", keys.key_id, signer.scope()).as_bytes());
        let mut query = format!(
            "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={credential}&X-Amz-Date={now}\
             &X-Amz-Expires={}&X-Amz-SignedHeaders=host",
            valid_for.as_secs()
        );
        if let Some(token) = &keys.token {
            query += &format!("&X-Amz-Security-Token={}", encode_component(token.as_bytes()));
        }
        let host = [("host", authority(&uri).as_bytes())];
        let canonical = canonical_request("GET", uri.path(), &query, &host, UNSIGNED_PAYLOAD);
        Ok(format!("{uri}?{query}&X-Amz-Signature={}", signer.sign_request(&now, &canonical)))
    }
}

fn is_host_label(text: &str) -> bool {
    (1..64).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn aws_host(service: &str, region: &str) -> String {
    format!(
        "{service}.{region}.amazonaws.com{}",
        if region.starts_with("cn-") { ".cn" } else { "" }
    )
}

fn timestamp() -> String {
    chrono::Utc::now().format("%Y%m%dT%H%M%SZ").to_string()
}

fn authority(uri: &Uri) -> &str {
    uri.authority().map_or("", |authority| authority.as_str())
}

fn header_value(text: &str) -> Result<HeaderValue> {
    let bad = |_| unavailable("the S3 credentials or region hold a character that a header cannot");
    HeaderValue::from_str(text).map_err(bad)
}

fn set_host<B>(request: &mut Request<B>) -> Result<()> {
    let host = header_value(authority(request.uri()))?;
    request.headers_mut().insert(HOST, host);
    Ok(())
}

/// Covers the headers that S3 insists on and no others, since proxies and Google's front end
/// change some, such as `Accept-Encoding`.
fn sign<B>(
    request: &mut Request<B>,
    keys: &AwsCredential,
    region: &str,
    service: &str,
    payload_hash: &str,
) -> Result<()> {
    set_host(request)?;
    let now = timestamp();
    let headers = request.headers_mut();
    headers.insert("x-amz-date", header_value(&now)?);
    headers.insert("x-amz-content-sha256", header_value(payload_hash)?);
    match &keys.token {
        Some(token) => headers.insert("x-amz-security-token", header_value(token)?),
        None => headers.remove("x-amz-security-token"),
    };
    let is_signed = |name: &str| {
        name.starts_with("x-amz-") || matches!(name, "host" | "content-md5" | "content-type")
    };
    let signed = request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let signed: Vec<_> = signed.filter(|(name, _)| is_signed(name)).collect();
    let uri = request.uri();
    let query = uri.query().unwrap_or_default();
    let canonical =
        canonical_request(request.method().as_str(), uri.path(), query, &signed, payload_hash);
    let mut names: Vec<_> = signed.iter().map(|(name, _)| *name).collect();
    names.sort_unstable();
    names.dedup();
    let signer = SigningKey::new(&keys.secret_key, &now, region, service);
    let authorization = header_value(&format!(
        "{ALGORITHM} Credential={}/{}, SignedHeaders={}, Signature={}",
        keys.key_id,
        signer.scope(),
        names.join(";"),
        signer.sign_request(&now, &canonical)
    ))?;
    request.headers_mut().insert(AUTHORIZATION, authorization);
    Ok(())
}

/// The `<Error>` in the body of a refusal.
#[derive(Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "PascalCase", default)]
pub struct ErrorReply {
    /// Such as `NoSuchKey`.
    pub code: String,
    /// The service's own words.
    pub message: String,
}

impl ErrorReply {
    /// `None` if `body` holds no such element.
    pub fn parse(body: &[u8]) -> Option<Self> {
        quick_xml::de::from_str(element(&String::from_utf8_lossy(body), "Error")?).ok()
    }
}

/// The first element called `name` in `xml`, with its tags.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let start = xml.find(&format!("<{name}>")).or_else(|| xml.find(&format!("<{name} ")))?;
    let close = format!("</{name}>");
    let length = xml[start..].find(&close)? + close.len();
    Some(&xml[start..start + length])
}
