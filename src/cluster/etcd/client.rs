//! etcd's JSON gateway. Keys and values are base64, numbers are strings, and defaults are left out.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::ArcSwap;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::BytesMut;
use parking_lot::Mutex;
use reqwest::{Certificate, Identity, StatusCode};
use serde_json::{Value, json};
use terrace_tiers::net::{http_failure, install_tls_provider};

use super::EtcdOptions;
use crate::engine::Error;

const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 16 << 20;

pub(in crate::cluster) struct Client {
    options: Arc<EtcdOptions>,
    http: ArcSwap<(reqwest::Client, Pems)>,
    /// It picks the endpoint.
    failures: AtomicUsize,
    token: Mutex<Option<String>>,
    /// The highest revision in any reply.
    pub(super) revision: AtomicI64,
}

/// What the TLS files hold.
#[derive(PartialEq)]
struct Pems {
    ca: Option<Vec<u8>>,
    identity: Option<Vec<u8>>,
}

/// A key and its value.
pub(super) struct Pair {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub lease: i64,
    pub created: i64,
    pub modified: i64,
}

impl Pair {
    /// Those in the reply to a range request.
    pub fn all(range: &Value) -> impl Iterator<Item = Self> {
        let bytes = |text: &Value| STANDARD.decode(text.as_str().unwrap_or_default());
        range["kvs"].as_array().into_iter().flatten().map(move |pair| Self {
            key: bytes(&pair["key"]).unwrap_or_default(),
            value: bytes(&pair["value"]).unwrap_or_default(),
            lease: number(&pair["lease"]),
            created: number(&pair["create_revision"]),
            modified: number(&pair["mod_revision"]),
        })
    }
}

pub(super) fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(super) fn number(field: &Value) -> i64 {
    field.as_str().and_then(|text| text.parse().ok()).unwrap_or_default()
}

pub(super) fn revision(reply: &Value) -> i64 {
    number(&reply["header"]["revision"])
}

/// The range of one key.
pub(super) fn only(key: impl AsRef<[u8]>) -> Value {
    json!({ "key": base64(key) })
}

/// The range of every key under `folder`, which ends in a slash.
pub(super) fn under(folder: &str) -> Value {
    json!({ "key": base64(folder), "range_end": base64(format!("{}0", &folder[..folder.len() - 1])) })
}

pub(super) fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Value {
    json!({ "request_put": { "key": base64(key), "value": base64(value) } })
}

pub(super) fn delete(range: Value) -> Value {
    json!({ "request_delete_range": range })
}

/// The condition that no key in `range` was written after `revision`. At 0, that there is none.
pub(super) fn unchanged_since(mut range: Value, revision: i64) -> Value {
    range["target"] = "MOD".into();
    range["result"] = "LESS".into();
    range["mod_revision"] = revision.saturating_add(1).to_string().into();
    range
}

pub(in crate::cluster) fn failure(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("etcd: {cause:.400}"))
}

impl Client {
    /// It blocks on I/O.
    pub fn new(options: &EtcdOptions) -> Result<Self, String> {
        Ok(Self {
            http: ArcSwap::from_pointee(Pems::read(options)?.connect(options)?),
            options: Arc::new(options.clone()),
            failures: 0.into(),
            token: Mutex::default(),
            revision: 0.into(),
        })
    }

    /// Takes up certificates that have been renewed. Files that cannot be used leave the old ones.
    pub(super) async fn reload_certificates(&self) {
        let options = Arc::clone(&self.options);
        let current = self.http.load_full();
        let renewed = tokio::task::spawn_blocking(move || {
            Pems::read(&options).ok().filter(|pems| *pems != current.1)?.connect(&options).ok()
        });
        if let Ok(Some(renewed)) = renewed.await {
            self.http.store(Arc::new(renewed));
        }
    }

    /// Tries each endpoint in turn, so the request must be safe to repeat.
    pub(super) async fn call(&self, route: &str, request: &Value) -> Result<Value, Error> {
        let mut outcome = Err(failure("there are no endpoints"));
        for _ in &self.options.endpoints {
            outcome = self.call_once(route, request).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Tries one endpoint. If that fails, the next call goes to the next.
    pub(super) async fn call_once(&self, route: &str, request: &Value) -> Result<Value, Error> {
        self.call_within(CALL_TIMEOUT, route, request).await
    }

    /// The same, for a renewal. A member that hangs must be noticed while the lease still lasts.
    pub(super) async fn call_briefly(&self, route: &str, request: &Value) -> Result<Value, Error> {
        self.call_within(CALL_TIMEOUT.min(self.options.lease * 2 / 5), route, request).await
    }

    async fn call_within(
        &self,
        patience: Duration,
        route: &str,
        request: &Value,
    ) -> Result<Value, Error> {
        let failures = self.failures.load(SeqCst);
        let endpoint = self.options.endpoints[failures % self.options.endpoints.len()].as_str();
        let call = tokio::time::timeout(patience, self.logged_in(endpoint, route, request));
        let late = |_| Err(failure(format_args!("no answer within {patience:?}")));
        let outcome = call.await.unwrap_or_else(late);
        match &outcome {
            Ok(reply) => _ = self.revision.fetch_max(revision(reply), SeqCst),
            Err(_) => {
                let next = failures.wrapping_add(1);
                let _ = self.failures.compare_exchange(failures, next, SeqCst, SeqCst);
            }
        }
        outcome
    }

    async fn logged_in(&self, endpoint: &str, route: &str, body: &Value) -> Result<Value, Error> {
        let Some((name, password)) = &self.options.login else {
            return accepted(self.post(endpoint, route, body, None).await?);
        };
        let token = self.token.lock().clone();
        if token.is_some() {
            let (status, reply) = self.post(endpoint, route, body, token).await?;
            // A token expires, and so does one from before a change of users or roles.
            let is_outdated = complaint(&reply).is_some_and(|text| text.contains("auth"));
            if status != StatusCode::UNAUTHORIZED && !is_outdated {
                return accepted((status, reply));
            }
        }
        let login = json!({ "name": name, "password": password.expose() });
        let reply = accepted(self.post(endpoint, "auth/authenticate", &login, None).await?)?;
        let token = reply["token"].as_str().map(str::to_owned);
        self.token.lock().clone_from(&token);
        accepted(self.post(endpoint, route, body, token).await?)
    }

    async fn post(
        &self,
        endpoint: &str,
        route: &str,
        body: &Value,
        token: Option<String>,
    ) -> Result<(StatusCode, Value), Error> {
        let url = format!("{}/v3/{route}", endpoint.trim_end_matches('/'));
        let mut request = self.http.load().0.post(url).body(body.to_string());
        if let Some(token) = token {
            request = request.header("authorization", token);
        }
        let broken = |cause| failure(http_failure(cause));
        let mut response = request.send().await.map_err(broken)?;
        let mut text = BytesMut::new();
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            text.extend_from_slice(&chunk);
            if text.len() > MAX_REPLY_BYTES {
                return Err(failure("a reply is too long"));
            }
        }
        let foreign = |_| {
            let said = text[..text.len().min(200)].trim_ascii().escape_ascii();
            failure(format!(
                "a reply is not JSON ({said}); name the client port of etcd 3.4 or later"
            ))
        };
        Ok((response.status(), serde_json::from_slice(&text).map_err(foreign)?))
    }
}

/// The error in a reply, wherever this version of etcd puts it.
fn complaint(reply: &Value) -> Option<&str> {
    [&reply["error"]["message"], &reply["error"], &reply["message"]]
        .into_iter()
        .find_map(Value::as_str)
}

fn accepted((status, reply): (StatusCode, Value)) -> Result<Value, Error> {
    match complaint(&reply) {
        Some(text) => Err(failure(text)),
        None if !status.is_success() => Err(failure(status)),
        None => Ok(reply),
    }
}

impl Pems {
    fn read(options: &EtcdOptions) -> Result<Self, String> {
        let read = |path: &Path| {
            std::fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))
        };
        let identity = match &options.identity {
            Some((certificate, key)) => Some([read(certificate)?, read(key)?].join(&b'\n')),
            None => None,
        };
        Ok(Self { ca: options.ca.as_deref().map(read).transpose()?, identity })
    }

    fn connect(self, options: &EtcdOptions) -> Result<(reqwest::Client, Self), String> {
        install_tls_provider();
        let mut http =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        if let Some(ca) = &self.ca {
            let roots = Certificate::from_pem_bundle(ca).ok().filter(|roots| !roots.is_empty());
            http = http.tls_certs_only(roots.ok_or("etcd_ca holds no PEM certificate")?);
        } else if options.endpoints.iter().all(|url| url.scheme() == "http") {
            http = http.tls_certs_only([]);
        }
        if let Some(identity) = &self.identity {
            let unusable = |_| "etcd_cert and etcd_key must hold a PEM certificate and its key";
            http = http.identity(Identity::from_pem(identity).map_err(unusable)?);
        }
        Ok((http.build().map_err(|cause| failure(http_failure(cause)).to_string())?, self))
    }
}
