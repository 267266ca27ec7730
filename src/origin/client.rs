//! One request to an origin, through its redirects, to the head of the reply.

use std::error::Error;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures::future::select_ok;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::header::{ACCEPT, ACCEPT_ENCODING, HeaderValue, LOCATION, USER_AGENT};
use hyper::http::response::Parts;
use hyper::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::Connect, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use reqwest::Url;
use terrace_tiers::s3::sigv4::EMPTY_SHA256;
use terrace_tiers::s3::{ErrorReply, Service};
use terrace_tiers::{Checksum, Key};
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::address::Location;
use super::freshness::Stated;
use super::retry::{ATTEMPTS, Latency, back_off};
use super::{Fault, FaultKind, Origin, Refusal, Traffic};
use crate::net::allow::{Allowed, Connector, Refused, port_of};
use crate::net::outbound::{root_cause, tls};

const MAX_REQUESTS: usize = 256;
/// Second requests are few, so that they cannot double the load of an origin that is slow for all.
const MAX_SECOND_REQUESTS: usize = 16;
const MAX_REDIRECTS: usize = 5;
const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_CODE_CHARS: usize = 64;
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
/// Requests to S3 are retried, so a host that does not answer is given up early.
const S3_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Those of the signed URLs of S3, CloudFront, Google and Azure.
const SIGNATURE_PARAMETERS: &str = "awsaccesskeyid expires googleaccessid jwt key-pair-id policy \
    se sig signature ske skoid sks skt sktid skv sp spr sr st sv";
const AGENT: &str = concat!("terrace/", env!("CARGO_PKG_VERSION"));

/// Says where a request goes. It is asked again when a bucket turns out to be in another region.
pub(super) type Locate<'f, 'a> = dyn Fn() -> Option<Location<'a>> + Sync + 'f;
type Pool<C> = legacy::Client<HttpsConnector<C>, Empty<Bytes>>;

pub(super) struct Client {
    pub name: String,
    /// Bounds the wait for a reply's head, and for each part of its body.
    pub timeout: Duration,
    pub latency: Latency,
    /// From the config, for the origin's own server alone.
    headers: HeaderMap,
    redirects: Arc<[Allowed]>,
    requests: Arc<Semaphore>,
    second_requests: Semaphore,
    /// Each pool is made at first use, since that may load certificates. These are for `http`
    /// and for `https`.
    own: [OnceCell<Pool<HttpConnector>>; 2],
    elsewhere: OnceCell<Pool<Connector>>,
}

/// The reply at the end of the redirects.
pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Incoming,
    /// See [`Entry::target`](super::Entry::target).
    pub target: u64,
    /// What the redirects said about caching, and whether each was permanent.
    pub redirects: Vec<(Stated, bool)>,
    /// Its place among the requests in flight.
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Client {
    pub fn new(
        name: String,
        timeout: Duration,
        headers: HeaderMap,
        redirects: Vec<Allowed>,
    ) -> Self {
        Self {
            name,
            timeout,
            latency: Latency::default(),
            headers,
            redirects: redirects.into(),
            requests: Arc::new(Semaphore::new(MAX_REQUESTS)),
            second_requests: Semaphore::new(MAX_SECOND_REQUESTS),
            own: Default::default(),
            elsewhere: OnceCell::new(),
        }
    }
}

impl Origin {
    pub(super) fn fault(&self, kind: FaultKind, cause: impl Display) -> Fault {
        Fault::new(kind, self.name(), cause)
    }

    pub(super) fn locate<'a>(&'a self, key: &'a Key) -> Option<Location<'a>> {
        let rest = key.as_bytes().strip_prefix(&self.key_prefix[..])?;
        self.address.locate(rest, self.keys_have_queries)
    }

    /// Does [`send`](Self::send), and again after a passing error if the origin is S3, which asks
    /// that of its clients. Any other origin gets one request for one miss.
    pub(super) async fn send_retrying(
        &self,
        locate: &Locate<'_, '_>,
        method: Method,
        headers: &HeaderMap,
        traffic: &Traffic,
    ) -> Result<Option<Reply>, Fault> {
        let attempts = if self.address.service().is_some() { ATTEMPTS } else { 1 };
        let mut attempt = 1;
        loop {
            let sent = self.send(locate, method.clone(), headers, traffic).await;
            let may_pass = match &sent {
                Ok(reply) => reply.as_ref().is_some_and(|reply| is_outage(reply.status)),
                Err(fault) => fault.may_pass(),
            };
            if !may_pass || attempt == attempts {
                return sent;
            }
            drop(sent);
            back_off(attempt).await;
            attempt += 1;
        }
    }

    /// Sends a request with `headers` besides the usual ones, unless `locate` has nowhere to.
    pub(super) async fn send(
        &self,
        locate: &Locate<'_, '_>,
        method: Method,
        headers: &HeaderMap,
        traffic: &Traffic,
    ) -> Result<Option<Reply>, Fault> {
        let client = &self.client;
        let sent = async {
            let permit = Arc::clone(&client.requests).acquire_owned().await.ok();
            let started = Instant::now();
            let send = || Box::pin(self.follow(locate, &method, headers, traffic));
            let mut first = send();
            let reply = match timeout(client.latency.patience(), &mut first).await {
                Ok(reply) => reply?,
                // Requests to S3 are slow one by one, so a second often overtakes the first.
                Err(_) => {
                    match self.address.service().and(client.second_requests.try_acquire().ok()) {
                        Some(_place) => select_ok([first, send()]).await?.0,
                        None => first.await?,
                    }
                }
            };
            client.latency.record(started.elapsed());
            Ok(reply.map(|reply| Reply { permit, ..reply }))
        };
        let late = |_| Err(Fault::timeout(self.name(), client.timeout));
        timeout(client.timeout, sent).await.unwrap_or_else(late)
    }

    async fn follow(
        &self,
        locate: &Locate<'_, '_>,
        method: &Method,
        headers: &HeaderMap,
        traffic: &Traffic,
    ) -> Result<Option<Reply>, Fault> {
        let Some(Location { mut uri, signer }) = locate() else { return Ok(None) };
        let mut home = uri.clone();
        let mut redirects = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = Request::new(Empty::new());
            *request.method_mut() = method.clone();
            *request.uri_mut() = uri.clone();
            *request.headers_mut() = headers.clone();
            traffic.requests.add(1);
            let (reply, body) = self.exchange(request, &home, signer).await?.into_parts();

            if let Some((service, bucket)) = signer.filter(|_| !reply.status.is_success())
                && service.learn_region(bucket, &reply.headers)
                && let Some(moved) = locate()
            {
                uri = moved.uri;
                home = uri.clone();
                continue;
            }
            let is_redirect = matches!(reply.status.as_u16(), 301..=303 | 307 | 308);
            let location = reply.headers.get(LOCATION).filter(|_| is_redirect);
            let Some(location) = location.filter(|_| !self.is_transparent) else {
                let target = if redirects.is_empty() { 0 } else { digest(&uri) };
                let Parts { status, headers, .. } = reply;
                return Ok(Some(Reply { status, headers, body, target, redirects, permit: None }));
            };
            uri = resolve(&uri, location).map_err(|cause| self.fault(FaultKind::Final, cause))?;
            let is_permanent = matches!(reply.status.as_u16(), 301 | 308);
            redirects.push((Stated::of(&reply.headers, SystemTime::now()), is_permanent));
        }
        let cause = format!("it redirected more than {MAX_REDIRECTS} times");
        Err(self.fault(FaultKind::Final, cause))
    }

    /// Only the server at `home` gets credentials, and any other must pass `redirects`.
    async fn exchange(
        &self,
        mut request: Request<Empty<Bytes>>,
        home: &Uri,
        signer: Option<(&Service, &str)>,
    ) -> Result<Response<Incoming>, Fault> {
        let client = &self.client;
        let is_home = is_same_server(home, request.uri());
        let headers = request.headers_mut();
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let broken = |cause: String| self.fault(FaultKind::Final, cause);
        let sent = if is_home {
            headers.extend(client.headers.clone());
            if let Some((service, bucket)) = signer {
                let signed = service.sign(bucket, &mut request, EMPTY_SHA256).await;
                signed.map_err(|cause| self.fault(FaultKind::Outage, cause))?;
            }
            let is_secure = request.uri().scheme_str() == Some("https");
            let open = || own_pool(is_secure, self.address.service().cloned());
            let pool = client.own[usize::from(is_secure)].get_or_try_init(open);
            pool.await.map_err(broken)?.request(request).await
        } else {
            let connector = Connector::new(Arc::clone(&client.redirects), "redirects");
            let pool = client.elsewhere.get_or_try_init(|| pool(connector, true, None));
            pool.await.map_err(broken)?.request(request).await
        };
        sent.map_err(|error| {
            let is_refused = error.source().is_some_and(|cause| cause.is::<Refused>());
            let kind = if is_refused { FaultKind::Final } else { FaultKind::Outage };
            let place = if is_home { "" } else { "after a redirect, " };
            self.fault(kind, format_args!("{place}{}", root_cause(&error)))
        })
    }

    /// Reads the body of a reply that is no object.
    pub(super) async fn refusal(&self, reply: Reply) -> Refusal {
        let body =
            timeout(self.client.timeout, Limited::new(reply.body, MAX_ERROR_BYTES).collect());
        let body = body.await.ok().and_then(Result::ok).map(|body| body.to_bytes().into());
        let headers = reply.headers.iter();
        Refusal {
            status: reply.status.as_u16(),
            headers: headers
                .map(|(name, value)| (name.to_string(), value.as_ref().into()))
                .collect(),
            body: body.unwrap_or_default(),
        }
    }

    /// The fault that `refusal` amounts to. Of its body only S3's code is named, since an error
    /// page may repeat the request's credentials.
    pub(super) fn refused(&self, refusal: Refusal) -> Fault {
        let status = StatusCode::from_u16(refusal.status).unwrap_or_default();
        let code = match self.error_code(&refusal) {
            Some(code) if code == "AccessDenied" => {
                format!(" ({code}, which without s3:ListBucket is also the answer for no object)")
            }
            Some(code) => format!(" ({code})"),
            None => String::new(),
        };
        let kind = if is_outage(status) { FaultKind::Outage } else { FaultKind::Final };
        let fault = self.fault(kind, format_args!("it answered {status}{code}"));
        Fault { refusal: self.is_transparent.then(|| Box::new(refusal)), ..fault }
    }

    pub(super) fn error_code(&self, refusal: &Refusal) -> Option<String> {
        let code = self.address.service().and_then(|_| ErrorReply::parse(&refusal.body))?.code;
        Some(code.chars().filter(char::is_ascii_alphanumeric).take(MAX_CODE_CHARS).collect())
    }
}

/// A digest of which object `uri` names. A signature changes with each redirect, and names none.
fn digest(uri: &Uri) -> u64 {
    let is_signature = |pair: &str| {
        let name = pair.split('=').next().unwrap_or_default().to_ascii_lowercase();
        ["x-amz-", "x-goog-"].iter().any(|start| name.starts_with(start))
            || SIGNATURE_PARAMETERS.split(' ').any(|known| known == name)
    };
    let place = [uri.authority().map_or("", |authority| authority.as_str()), uri.path()];
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !is_signature(pair));
    Checksum::of(place.into_iter().chain(pairs).collect::<Vec<_>>().join("&").as_bytes())
}

fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=599)
}

async fn own_pool(
    is_secure: bool,
    service: Option<Service>,
) -> Result<Pool<HttpConnector>, String> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(service.as_ref().map(|_| S3_CONNECT_TIMEOUT));
    pool(connector, is_secure, service).await
}

/// Without any certificates, plain HTTP still works.
async fn pool<C: Send + 'static>(
    connector: C,
    is_secure: bool,
    service: Option<Service>,
) -> Result<Pool<C>, String>
where
    HttpsConnector<C>: Connect + Clone,
{
    let secured = tokio::task::spawn_blocking(move || {
        let tls = match service {
            Some(service) => service
                .tls()
                .map(|config| HttpsConnectorBuilder::new().with_tls_config(config))
                .map_err(|cause| cause.to_string()),
            None => tls(is_secure).or_else(|_| tls(false)).map_err(|cause| cause.to_string()),
        };
        tls.map(|tls| tls.https_or_http().enable_http1().wrap_connector(connector))
    });
    let secured = secured.await.map_err(|panic| panic.to_string())??;
    let mut builder = legacy::Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_CONNECTION_TIMEOUT);
    Ok(builder.http1_title_case_headers(true).build(secured))
}

/// Whether `uri` is on the server of `home`, or is the usual `https` form of that.
fn is_same_server(home: &Uri, uri: &Uri) -> bool {
    let place = |uri: &Uri| (uri.scheme_str() == Some("https"), port_of(uri));
    let is_upgrade = (place(home), place(uri)) == ((false, 80), (true, 443));
    let is_same_host = home.host().zip(uri.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b));
    is_same_host && (place(home) == place(uri) || is_upgrade)
}

/// Where a redirect from `from` leads. No message repeats `location`, which may be signed.
fn resolve(from: &Uri, location: &HeaderValue) -> Result<Uri, &'static str> {
    const MALFORMED: &str = "it redirected to something that is no http or https URL";
    let from = Url::parse(&from.to_string()).map_err(|_| MALFORMED)?;
    let mut url =
        from.join(&String::from_utf8_lossy(location.as_bytes())).map_err(|_| MALFORMED)?;
    match (from.scheme(), url.scheme()) {
        ("https", "http") => return Err("it redirected from https to http"),
        (_, "http" | "https") => {}
        _ => return Err(MALFORMED),
    }
    url.set_fragment(None);
    let _ = url.set_username("");
    let _ = url.set_password(None);
    url.as_str().parse().map_err(|_| MALFORMED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_stay_on_one_server() {
        let same =
            |home: &str, uri: &str| is_same_server(&home.parse().unwrap(), &uri.parse().unwrap());
        assert!(same("http://a.test/x", "http://A.test:80/y"));
        assert!(same("http://a.test/", "https://a.test/"));
        for other in ["http://a.test:81/", "https://a.test:80/", "http://b.a.test/"] {
            assert!(!same("http://a.test/", other), "{other}");
        }
        assert!(!same("https://a.test/", "http://a.test/"));
    }

    #[test]
    fn a_target_is_told_by_all_of_its_url_but_the_signature() {
        let of = |uri: &str| digest(&uri.parse().unwrap());
        let first = of("http://a.test/get?id=1&X-Amz-Date=1&sig=a");
        assert_eq!(first, of("http://a.test/get?sig=b&id=1&X-Amz-Date=2"));
        for other in ["http://a.test/get?id=2", "http://b.test/get?id=1", "http://a.test/?id=1"] {
            assert_ne!(first, of(other), "{other}");
        }
    }

    #[test]
    fn a_redirect_is_resolved_and_never_leaves_https() {
        let to = |from: &str, location: &str| {
            resolve(&from.parse().unwrap(), &location.parse().unwrap()).map(|uri| uri.to_string())
        };
        assert_eq!(to("http://a.test/b/c", "../d?s=1#f").unwrap(), "http://a.test/d?s=1");
        assert_eq!(to("https://a.test/", "//u:p@b.test/e").unwrap(), "https://b.test/e");
        for location in ["http://a.test/", "file:///a", "ftp://a.test/", "https://"] {
            assert!(to("https://a.test/", location).is_err(), "{location}");
        }
    }
}
