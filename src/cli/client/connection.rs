//! Requests to the server.
//!
//! This uses hyper directly, because clients built on a URL parser drop the keys `.` and `..`
//! from a path, however they are encoded. No proxy is taken from the environment.

use std::error::Error;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::http::request;
use hyper::{Method, Request, Response, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::console::{CommandError, Result};
use crate::net::outbound::{root_cause, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that the server may stay silent while a reply is due.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_JSON_BYTES: usize = 64 << 20;

pub(super) type Upload = UnsyncBoxBody<Bytes, io::Error>;

pub(super) struct Connection {
    /// The server's URL, with no slash at the end.
    base: String,
    token: Option<String>,
    client: Client<HttpsConnector<HttpConnector>, Upload>,
}

impl Connection {
    pub(super) fn new(server: &str, token: Option<&str>) -> Result<Self> {
        let scheme = if server.contains("://") { "" } else { "http://" };
        let base = format!("{scheme}{}", server.trim().trim_end_matches('/'));
        let uri = base.parse::<Uri>().ok().filter(|_| !base.contains(['@', '?', '#']));
        let is_secure = match uri.as_ref().and_then(Uri::scheme_str) {
            Some("http") => false,
            Some("https") => true,
            _ => {
                return Err(CommandError::usage(
                    "--server or TERRACE_SERVER must be a URL such as http://127.0.0.1:5632, \
                     with no password or query",
                ));
            }
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls = tls(is_secure).map_err(|cause| {
            CommandError::new(format_args!(
                "cannot set up TLS: {cause}; install the CA certificates"
            ))
        })?;
        let connector = tls.https_or_http().enable_http1().wrap_connector(tcp);
        let token = token.map(str::trim).filter(|token| !token.is_empty()).map(String::from);
        Ok(Self { base, token, client: Client::builder(TokioExecutor::new()).build(connector) })
    }

    pub(super) fn request(&self, method: Method, route: &str) -> request::Builder {
        let request = Request::builder().method(method).uri(format!("{}{route}", self.base));
        match &self.token {
            Some(token) => request.header(AUTHORIZATION, format!("Bearer {token}")),
            None => request,
        }
    }

    /// Sends a request with no body, and gives the reply whatever its status.
    pub(super) async fn call(&self, method: Method, route: &str) -> Result<Response<Incoming>> {
        self.with_timeout(self.send(self.request(method, route), Upload::default())).await?
    }

    /// Sends a request, for as long as its body takes.
    pub(super) async fn send(
        &self,
        request: request::Builder,
        body: Upload,
    ) -> Result<Response<Incoming>> {
        let request = request.body(body).map_err(|cause| {
            CommandError::usage(format_args!(
                "cannot send this: {cause}; use printable ASCII in flags"
            ))
        })?;
        self.client.request(request).await.map_err(|error| match error.is_connect() {
            true if root_cause(&error).to_string().contains("corrupt message") => {
                CommandError::new(format_args!(
                    "{} does not speak TLS; give --server with http://",
                    self.base
                ))
            }
            true => CommandError::new(format_args!(
                "cannot reach a server at {}: {}; start one with `terrace serve`, or name \
                 another with --server",
                self.base,
                root_cause(&error),
            )),
            false => self.broken(&error),
        })
    }

    /// The reply if it is a success, or else the server's reason.
    pub(super) async fn accepted(&self, reply: Response<Incoming>) -> Result<Response<Incoming>> {
        let status = reply.status();
        if status.is_success() {
            return Ok(reply);
        }
        let problem = self.json(reply).await.unwrap_or_default();
        let reason = problem["detail"].as_str().unwrap_or("check that --server names Terrace");
        let hint = if status == 401 { " (see --token and TERRACE_TOKEN)" } else { "" };
        Err(CommandError::new(format_args!("{} answered {status}: {reason}{hint}", self.base)))
    }

    /// Fetches a JSON document, as it was sent and as a `T`.
    pub(super) async fn fetch<T: DeserializeOwned>(&self, route: &str) -> Result<(Value, T)> {
        self.parse(self.call(Method::GET, route).await?).await
    }

    /// The JSON document of a successful reply.
    pub(super) async fn parse<T: DeserializeOwned>(
        &self,
        reply: Response<Incoming>,
    ) -> Result<(Value, T)> {
        let reply = self.accepted(reply).await?;
        let json = self.json(reply).await?;
        let parsed = T::deserialize(&json).map_err(|cause| self.foreign(cause))?;
        Ok((json, parsed))
    }

    /// The next piece of a reply's body.
    pub(super) async fn chunk(&self, body: &mut Incoming) -> Result<Option<Bytes>> {
        let frame = self.with_timeout(body.frame()).await?.transpose();
        Ok(frame.map_err(|error| self.broken(&error))?.and_then(|frame| frame.into_data().ok()))
    }

    /// Waits a bounded time for the server to do its part.
    pub(super) async fn with_timeout<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        tokio::time::timeout(REPLY_TIMEOUT, wait).await.map_err(|_| {
            CommandError::new(format_args!(
                "{} was silent for {REPLY_TIMEOUT:?}; see its log",
                self.base
            ))
        })
    }

    async fn json(&self, reply: Response<Incoming>) -> Result<Value> {
        let body =
            self.with_timeout(Limited::new(reply.into_body(), MAX_JSON_BYTES).collect()).await?;
        let body = body.map_err(|error| self.broken(&*error))?.to_bytes();
        serde_json::from_slice(&body).map_err(|cause| self.foreign(cause))
    }

    fn broken(&self, error: &dyn Error) -> CommandError {
        let base = &self.base;
        let cause = root_cause(error);
        CommandError::new(format_args!(
            "the transfer with {base} broke: {cause}; see the server's log"
        ))
    }

    fn foreign(&self, cause: serde_json::Error) -> CommandError {
        let base = &self.base;
        CommandError::new(format_args!(
            "{base} did not answer as Terrace does: {cause}; check --server"
        ))
    }
}
