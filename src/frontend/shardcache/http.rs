//! Shardcache's HTTP front end.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::{
    CONTENT_TYPE, HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE, LAST_MODIFIED,
    SERVER,
};
use actix_web::http::{ConnectionType, Method, StatusCode};
use futures::FutureExt;
use terrace_tiers::{Key, Version, Want};

use super::ShardService;
use super::access_log::{HttpLog, Rotation};
use super::acl::Acl;
use super::pages::PageFormat;
use super::paths::{Bases, Resource, content_type};
use crate::access::Tokenless;
use crate::engine::{Error, Hit};
use crate::frontend::http::server::{self, Handler};
use crate::frontend::http::{Problem, Request, Response, reply, upload};
use crate::gateway::Caller;
use crate::net::Stop;

pub(crate) struct HttpOptions {
    pub server: server::ServerOptions,
    pub bases: Bases,
    pub acl: Acl,
    pub mime_types: BTreeMap<String, String>,
    pub access_log: Option<PathBuf>,
    pub log_rotation: Arc<Rotation>,
}

struct Site {
    shard: ShardService,
    options: HttpOptions,
    log: Option<HttpLog>,
}

pub(crate) fn start(
    listener: TcpListener,
    shard: ShardService,
    options: HttpOptions,
) -> io::Result<Stop> {
    let log = options.access_log.as_deref().and_then(|path| {
        let unusable =
            |cause: &io::Error| tracing::warn!("no access log is kept in {path:?}: {cause}");
        HttpLog::open(path, &options.log_rotation).inspect_err(unusable).ok()
    });
    let gateway = shard.gateway.clone();
    let limits = options.server;
    let site = Arc::new(Site { shard, options, log });
    let certificate = gateway.guard().certificate();
    let running =
        server::start(listener, limits, certificate, &gateway, move || Arc::clone(&site))?;
    Ok(running.stop().boxed())
}

fn error_page(status: StatusCode) -> HttpResponse {
    let text = match status {
        StatusCode::METHOD_NOT_ALLOWED => "Not Allowed",
        _ => status.canonical_reason().unwrap_or_default(),
    };
    HttpResponse::build(status).content_type("text/plain").body(text)
}

impl Handler for Arc<Site> {
    fn preview(&self, request: &Request) -> Option<HttpResponse> {
        let checked =
            server::check_upload(&self.shard.gateway, &self.caller(request), request.head());
        checked.err().map(Problem::into_response)
    }

    async fn serve(self: &Rc<Self>, request: &Request, body: Payload) -> Response {
        let _active = self.shard.counters.http_requests.enter();
        let mut response = self.route(request, body).await.unwrap_or_else(|error| {
            error_page(match error {
                Error::Unauthenticated(_) | Error::Forbidden(_) => StatusCode::FORBIDDEN,
                Error::Invalid(_) | Error::Upload(_) => StatusCode::BAD_REQUEST,
                Error::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            })
        });
        server::sandbox(&mut response);
        response.headers_mut().insert(SERVER, HeaderValue::from_static("shardcached"));
        response.head_mut().set_connection_type(ConnectionType::Close);
        self.log.iter().for_each(|log| log.record(request, &response));
        response.into()
    }
}

impl Site {
    fn caller(&self, request: &Request) -> Caller {
        self.shard.gateway.guard().caller(request.head()).or_tokenless(Tokenless::Shardcache)
    }

    async fn route(&self, request: &Request, mut body: Payload) -> Result<HttpResponse, Error> {
        let caller = self.caller(request);
        let Some(target) = self.options.bases.resolve(request.uri().path()) else {
            return Ok(error_page(StatusCode::NOT_FOUND));
        };
        let method = request.method();
        if !self.options.acl.allows(target.name(), method, caller.address) {
            return Ok(error_page(StatusCode::FORBIDDEN));
        }
        let key = match target {
            Resource::Key(key) => {
                Key::new(key).map_err(|cause| Error::Invalid(cause.to_string()))?
            }
            Resource::Page(_) if method != Method::GET => {
                return Ok(error_page(StatusCode::FORBIDDEN));
            }
            Resource::Page(page) => {
                let is_plain = request.query_string().contains("nohtml=1");
                return self
                    .shard
                    .page(caller, page, if is_plain { PageFormat::Plain } else { PageFormat::Html })
                    .await;
            }
        };
        match (method, server::declared_length(request.headers())) {
            (&Method::GET | &Method::HEAD, _) => return self.get(&caller, request, &key).await,
            (&Method::PUT, None | Some(0)) => return Ok(error_page(StatusCode::BAD_REQUEST)),
            (&Method::PUT, Some(size)) => {
                let body =
                    pin!(upload::chunks(&mut body, self.options.server.limits.stall_timeout));
                self.shard.set(&caller, &key, self.shard.write(size, None, false), body).await?;
            }
            (&Method::DELETE, _) => self.shard.delete(&caller, &key).await?,
            _ => return Ok(error_page(StatusCode::METHOD_NOT_ALLOWED)),
        }
        Ok(HttpResponse::Ok().finish())
    }

    async fn get(
        &self,
        caller: &Caller,
        request: &Request,
        key: &Key,
    ) -> Result<HttpResponse, Error> {
        let want = if request.method() == Method::HEAD { Want::Head } else { Want::Whole };
        let Hit { head, body, parts, size_known, .. } =
            match self.shard.get(caller, key, want).await {
                Ok(Some(hit)) => hit,
                Ok(None) | Err(Error::Unreachable(_)) => {
                    return Ok(error_page(StatusCode::NOT_FOUND));
                }
                Err(error) => return Err(error),
            };
        let mut response = reply::whole(&head, body, parts, size_known);
        let mut set = |name, text: &str| {
            HeaderValue::from_str(text)
                .map(|value| drop(response.headers_mut().insert(name, value)))
                .unwrap_or_default()
        };
        if want == Want::Head {
            let modified = modified(head.version);
            let date = |name: HeaderName| {
                httpdate::parse_http_date(request.headers().get(name)?.to_str().ok()?).ok()
            };
            if date(IF_UNMODIFIED_SINCE).is_some_and(|since| modified > since) {
                return Ok(error_page(StatusCode::PRECONDITION_FAILED));
            } else if date(IF_MODIFIED_SINCE).is_some_and(|since| modified <= since) {
                return Ok(HttpResponse::NotModified().finish());
            }
            set(LAST_MODIFIED, &httpdate::fmt_http_date(modified));
        }
        set(CONTENT_TYPE, content_type(key.as_bytes(), &self.options.mime_types));
        Ok(response)
    }
}

/// In whole seconds. What has no version may have changed at any time up to now.
fn modified(version: Version) -> SystemTime {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let written = if version == Version::UNKNOWN { now } else { version.time.0 / 1_000_000 };
    UNIX_EPOCH + Duration::from_secs(written.min(now))
}
