//! etcd's JSON gateway. Keys and values are base64, numbers are strings, and defaults are left out.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::BytesMut;
use parking_lot::Mutex;
use reqwest::{Response, Url};
use serde_json::{Value, json};
use terrace_tiers::net::{http_failure, install_tls_provider};

use super::EtcdOptions;
use crate::config::Secret;
use crate::engine::Error;

const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 16 << 20;

pub(super) struct Client {
    http: reqwest::Client,
    endpoints: Vec<Url>,
    /// It picks the endpoint.
    failures: AtomicUsize,
    login: Option<(String, Secret)>,
    token: Mutex<Option<String>>,
}

/// A key and its value.
pub(super) struct Pair {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Pair {
    pub fn of(pair: &Value) -> Self {
        let bytes =
            |name| STANDARD.decode(pair[name].as_str().unwrap_or_default()).unwrap_or_default();
        Self { key: bytes("key"), value: bytes("value") }
    }

    /// Those in the reply to a range request.
    pub fn all(range: &Value) -> impl Iterator<Item = Self> {
        range["kvs"].as_array().into_iter().flatten().map(Self::of)
    }
}

pub(super) fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(super) fn number(field: &Value) -> i64 {
    field.as_str().and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// A request for every key under `folder`, which ends in a slash.
pub(super) fn under(folder: &str) -> Value {
    json!({ "key": base64(folder), "range_end": base64(format!("{}0", &folder[..folder.len() - 1])) })
}

pub(super) fn failure(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("etcd: {cause:.400}"))
}

impl Client {
    pub fn new(options: &EtcdOptions) -> Result<Self, String> {
        install_tls_provider();
        let mut http =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        if options.endpoints.iter().all(|url| url.scheme() == "http") {
            http = http.tls_certs_only([]);
        }
        Ok(Self {
            http: http.build().map_err(|cause| failure(http_failure(cause)).to_string())?,
            endpoints: options.endpoints.clone(),
            failures: AtomicUsize::new(0),
            login: options.login.clone(),
            token: Mutex::default(),
        })
    }

    /// Tries each endpoint in turn. Every request made here may safely be repeated.
    pub async fn call(&self, route: &str, request: &Value) -> Result<Value, Error> {
        let mut outcome = Err(failure("there are no endpoints"));
        for _ in &self.endpoints {
            let failures = self.failures.load(Relaxed);
            outcome = within(async { read(self.open(route, request).await?).await }).await;
            if outcome.is_ok() {
                break;
            }
            *self.token.lock() = None;
            let _ = self.failures.compare_exchange(
                failures,
                failures.wrapping_add(1),
                Relaxed,
                Relaxed,
            );
        }
        outcome
    }

    /// The changes under `folder` after `revision`.
    pub async fn watch(&self, folder: &str, revision: i64) -> Result<Watch, Error> {
        let mut request = under(folder);
        request["start_revision"] = revision.saturating_add(1).to_string().into();
        let response = within(self.open("watch", &json!({ "create_request": request }))).await?;
        Ok(Watch { response, buffer: BytesMut::new() })
    }

    async fn open(&self, route: &str, request: &Value) -> Result<Response, Error> {
        let mut token = self.token.lock().clone();
        if let (None, Some((name, password))) = (&token, &self.login) {
            let login = json!({ "name": name, "password": password.expose() });
            let reply = read(self.post("auth/authenticate", &login, None).await?).await?;
            token = reply["token"].as_str().map(str::to_owned);
            self.token.lock().clone_from(&token);
        }
        self.post(route, request, token).await
    }

    async fn post(
        &self,
        route: &str,
        body: &Value,
        token: Option<String>,
    ) -> Result<Response, Error> {
        let endpoint = self.endpoints[self.failures.load(Relaxed) % self.endpoints.len()].as_str();
        let url = format!("{}/v3/{route}", endpoint.trim_end_matches('/'));
        let mut request = self.http.post(url).body(body.to_string());
        if let Some(token) = token {
            request = request.header("authorization", token);
        }
        request.send().await.map_err(|cause| failure(http_failure(cause)))
    }
}

pub(super) struct Watch {
    response: Response,
    buffer: BytesMut,
}

impl Watch {
    /// The next events: each one's pair, and whether it was deleted.
    pub async fn next(&mut self) -> Result<Vec<(Pair, bool)>, Error> {
        loop {
            if let Some(end) = self.buffer.iter().position(|&byte| byte == b'\n') {
                let result = &parse(&self.buffer.split_to(end + 1))?["result"];
                if result["canceled"] == true {
                    return Err(failure("the watch was cancelled"));
                }
                let events = result["events"].as_array().into_iter().flatten();
                return Ok(events
                    .map(|it| (Pair::of(&it["kv"]), it["type"] == "DELETE"))
                    .collect());
            } else if !read_more(&mut self.response, &mut self.buffer).await? {
                return Err(failure("the watch has ended"));
            }
        }
    }
}

async fn within<T>(call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| failure(format_args!("no answer within {CALL_TIMEOUT:?}"));
    tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(late)?
}

async fn read(mut response: Response) -> Result<Value, Error> {
    let mut body = BytesMut::new();
    while read_more(&mut response, &mut body).await? {}
    let reply = parse(&body)?;
    if response.status().is_success() { Ok(reply) } else { Err(failure(response.status())) }
}

async fn read_more(response: &mut Response, buffer: &mut BytesMut) -> Result<bool, Error> {
    let chunk = response.chunk().await.map_err(|cause| failure(http_failure(cause)))?;
    buffer.extend_from_slice(chunk.as_deref().unwrap_or_default());
    if buffer.len() > MAX_REPLY_BYTES {
        return Err(failure("a reply is too long"));
    }
    Ok(chunk.is_some())
}

fn parse(text: &[u8]) -> Result<Value, Error> {
    let reply: Value = serde_json::from_slice(text)
        .map_err(|_| failure("a reply is not JSON; name the client port of etcd 3.4 or later"))?;
    match &reply["error"] {
        Value::Null => Ok(reply),
        error => Err(failure(error["message"].as_str().or(error.as_str()).unwrap_or("an error"))),
    }
}
