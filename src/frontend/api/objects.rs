//! `/v1/objects`.

use std::pin::pin;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::{
    AGE, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_RANGE,
    CONTENT_TYPE, ETAG, EXPIRES, HOST, HeaderName, HeaderValue,
};
use actix_web::http::{Method, StatusCode};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;
use terrace_tiers::{ByteRange, Head, Key, Label, Labels, Want};

use super::{Call, conditions, headers};
use crate::engine::{Error, Failure, Get, Hit, Location, Lookup, Put};
use crate::frontend::http::reply::HeaderLines;
use crate::frontend::http::{Problem, Reply, Response, reply, server, target};
use crate::origin;

pub(crate) const PREFIX: &str = "/v1/objects/";
pub(crate) const URL_LIFETIME: Duration = Duration::from_secs(3600);
const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 10_000;
const S3_COPY_HEADERS: [&str; 2] = ["x-amz-copy-source", "x-amz-rename-source"];
const S3_SUBRESOURCES: [&str; 10] = [
    "acl",
    "encryption",
    "legal-hold",
    "partNumber",
    "renameObject",
    "restore",
    "retention",
    "tagging",
    "uploadId",
    "uploads",
];
/// The origin's headers that a reply carries beside its validators, and whether a 304 does too.
static PASSED_ON: [(HeaderName, bool); 6] = [
    (CACHE_CONTROL, true),
    (EXPIRES, true),
    (CONTENT_DISPOSITION, false),
    (CONTENT_ENCODING, false),
    (CONTENT_LANGUAGE, false),
    (CONTENT_TYPE, false),
];

fn not_found(failures: &[Failure]) -> Problem {
    if failures.is_empty() {
        return Problem::new(StatusCode::NOT_FOUND, "no tier has this object");
    }
    let detail = Error::Unreachable(failures.to_vec());
    Problem::new(StatusCode::NOT_FOUND, detail).with(headers::DEGRADED, headers::degraded(failures))
}

/// Gives the reply the headers of the object's origin, and says whether it has one.
fn pass_on_headers(head: &Head, response: &mut HttpResponse) -> bool {
    let Some(sent) = origin::headers(head) else { return false };
    let has_body = response.status() != StatusCode::NOT_MODIFIED;
    let headers = response.headers_mut();
    for (name, value) in sent {
        let passed =
            PASSED_ON.iter().find(|(passed, always)| passed == name && (has_body || *always));
        match passed.zip(HeaderValue::from_bytes(&value).ok()) {
            Some(((name, _), value)) if name == CACHE_CONTROL => {
                headers.append(name.clone(), value)
            }
            Some(((name, _), value)) => drop(headers.insert(name.clone(), value)),
            None => {}
        }
    }
    if let Some(age) = origin::age(head) {
        headers.insert(AGE, age.into());
    }
    true
}

impl Call<'_> {
    /// The key of the object at `path`. Under an origin that takes in the query, less the route's
    /// `own` parameter.
    pub(super) fn key(&self, path: &str, own: Option<&str>) -> Result<Key, Problem> {
        let key = target::key(path)?;
        let query = self.request.query_string();
        if query.is_empty() || !self.gateway.has_queries(key.as_bytes()) {
            return Ok(key);
        }
        let pairs = query.split('&').filter(|pair| pair.split('=').next() != own);
        match pairs.collect::<Vec<_>>().join("&") {
            query if query.is_empty() => Ok(key),
            query => {
                Key::new(origin::with_query(key.as_bytes(), &query)).map_err(Problem::bad_request)
            }
        }
    }

    /// Refuses what an S3 client means as another call, which here would change the object.
    fn refuse_s3_call(&self) -> Result<(), Problem> {
        let mut names =
            self.request.query_string().split('&').filter_map(|it| it.split('=').next());
        let copy =
            S3_COPY_HEADERS.into_iter().find(|name| self.request.headers().contains_key(*name));
        names.find(|name| S3_SUBRESOURCES.contains(name)).or(copy).map_or(Ok(()), |name| {
            let detail =
                format!("`{name}` asks for a call of S3's, which /v1/objects does not have");
            Err(Problem::bad_request(detail))
        })
    }

    pub(crate) async fn get(&self, key: &str) -> Result<Response, Problem> {
        let key = self.key(key, None)?;
        let want = match *self.request.method() {
            Method::HEAD => Want::Head,
            _ => self.range().map_or(Want::Whole, Want::Range),
        };
        // A client that has a copy most likely needs no bytes, so none are fetched to find out.
        if want != Want::Head && self.has_copy() && self.gateway.has_origin(&key) {
            let hit = Box::pin(self.find(&key, Want::Head)).await?;
            if self.unmet_condition(&hit.head).is_some() {
                return self.respond(hit, Want::Head);
            }
        }
        let found = self.find(&key, want).await;
        if let Want::Range(range) = want {
            let is_ignored = match &found {
                // No Content-Range can describe the end of an empty body.
                Ok(hit) if hit.head.size == 0 && matches!(range, ByteRange::Suffix(1..)) => true,
                Ok(hit) => !self.range_applies(&hit.head),
                // Nor a part of an origin's body that has no length, and is too large to keep.
                Err(problem) => problem.status() == StatusCode::PAYLOAD_TOO_LARGE,
            };
            if is_ignored {
                drop(found);
                return self.respond(Box::pin(self.find(&key, Want::Whole)).await?, Want::Whole);
            }
        }
        self.respond(found?, want)
    }

    pub(crate) async fn find(&self, key: &Key, want: Want) -> Result<Hit, Problem> {
        match self.gateway.get(&self.caller, key, Get { want, scope: self.scope()? }).await? {
            Lookup::Hit(hit) => Ok(hit),
            Lookup::Miss(failures) => Err(not_found(&failures)),
        }
    }

    fn respond(
        &self,
        Hit { head, body, parts, source, size_known, ttl }: Hit,
        want: Want,
    ) -> Result<Response, Problem> {
        let size = head.size;
        let part = want.resolve(size);
        let mut lines = HeaderLines::new();
        let mut http = match (self.unmet_condition(&head), want) {
            (Some(StatusCode::NOT_MODIFIED), _) => HttpResponse::new(StatusCode::NOT_MODIFIED),
            (Some(_), _) => return Err(Error::ConditionFailed.into()),
            (None, Want::Range(_)) if part.is_empty() => {
                let detail = format!("the range is outside the object, which has {size} bytes");
                let problem = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail);
                return Err(problem.with(CONTENT_RANGE, headers::text(&format!("bytes */{size}"))));
            }
            (None, Want::Range(_)) => {
                lines.add_content_range(&part, size);
                reply::part(body, parts, part, size)
            }
            (None, _) => reply::whole(&head, body, parts, size_known),
        };
        let tier = self.worker.tier_names.get(&self.worker.gateway, source);
        lines.add("x-terrace-tier", &tier);
        match (head.labels.get(Label::ETAG), head.checksum) {
            (Some(tag), _) => lines.add_stored("etag", tag),
            (None, Some(checksum)) => lines.add_unchecked("etag", &conditions::etag_of(checksum)),
            (None, None) => {}
        }
        if let Some(date) = self.worker.dates.of(&head) {
            lines.add("last-modified", &date);
        }
        lines.add_unchecked("accept-ranges", b"bytes");
        if let Some(ttl) = ttl {
            let seconds = ttl.as_secs() + u64::from(ttl.subsec_nanos() > 0);
            lines.add_unchecked("x-terrace-ttl", itoa::Buffer::new().format(seconds).as_bytes());
        }
        let has_body = http.status() != StatusCode::NOT_MODIFIED;
        let is_from_origin = pass_on_headers(&head, &mut http);
        let is_wanted = |name: &HeaderName| !(is_from_origin && http.headers().contains_key(name));
        let has_type = head.labels.get(Label::CONTENT_TYPE).is_some();
        if has_body && !has_type && is_wanted(&CONTENT_TYPE) {
            lines.add_unchecked("content-type", b"application/octet-stream");
        }
        for (label, name, _) in &headers::STORED {
            if let Some(value) = head.labels.get(*label)
                && (has_body || *label == Label::META)
                && is_wanted(name)
            {
                lines.add_stored(name.as_str(), value);
            }
        }
        // Without a stored type it is `application/octet-stream`, which no browser renders.
        if is_from_origin || has_type {
            server::sandbox(&mut http);
        }
        Ok(Response { http, lines })
    }

    pub(crate) async fn put(&self, key: &str, body: &mut Payload) -> Reply {
        self.refuse_s3_call()?;
        self.store(&self.key(key, None)?, self.labels()?, body).await
    }

    pub(crate) async fn store(&self, key: &Key, labels: Labels, body: &mut Payload) -> Reply {
        let sent = self.request.headers();
        if sent.contains_key(CONTENT_RANGE) {
            return Err(Problem::bad_request(
                "a PUT stores a whole object; leave out Content-Range",
            ));
        }
        let put = Put {
            change: self.change()?,
            size: self.declared_length(),
            ttl: self.ttl()?.unwrap_or_default(),
            labels,
            volatile: self.volatile()?,
        };
        let head = self.gateway.put(&self.caller, key, put, pin!(self.chunks_of(body))).await?;
        let mut response = HttpResponse::new(StatusCode::CREATED);
        if let Some(Ok(etag)) =
            head.checksum.map(|it| HeaderValue::from_bytes(&conditions::etag_of(it)))
        {
            response.headers_mut().insert(ETAG, etag);
        }
        Ok(response)
    }

    pub(crate) async fn patch(&self, key: &str) -> Reply {
        let missing = || Problem::bad_request("a PATCH sets a new expiry; send X-Terrace-TTL");
        let key = self.key(key, None)?;
        let ttl = self.ttl()?.ok_or_else(missing)?;
        let found = self.gateway.retime(&self.caller, &key, ttl, self.change()?).await?;
        if found { Ok(HttpResponse::new(StatusCode::NO_CONTENT)) } else { Err(not_found(&[])) }
    }

    pub(crate) async fn delete(&self, key: &str) -> Reply {
        let path = target::key(key)?;
        let key = self.key(key, None)?;
        if key == path {
            self.refuse_s3_call()?;
        }
        self.gateway.delete(&self.caller, &key, self.change()?).await?;
        Ok(HttpResponse::new(StatusCode::NO_CONTENT))
    }

    pub(crate) async fn url(&self, key: &str) -> Reply {
        let key = self.key(key, None)?;
        let url = match self.gateway.locate(&self.caller, &key, self.scope()?, URL_LIFETIME).await?
        {
            Location::Signed(url) => url,
            Location::Here => self.own_url(&format!("{PREFIX}{}", target::encode(key.as_bytes()))),
            Location::Nowhere(failures) => return Err(not_found(&failures)),
        };
        Ok(reply::text(url.into()))
    }

    /// The URL of `path` on this server, as the client reached it.
    pub(crate) fn own_url(&self, path: &str) -> String {
        let host = self.header(&HOST).unwrap_or_else(|| self.worker.address.to_string());
        format!("{}://{host}{path}", if self.worker.options.tls { "https" } else { "http" })
    }

    pub(crate) async fn list(&self) -> Reply {
        let prefix = self.parameter("prefix")?.unwrap_or_default();
        let limit = self.text_parameter("limit")?.map_or(Ok(DEFAULT_PAGE), |text| {
            let limit = text.parse::<usize>().ok().filter(|&limit| limit > 0);
            limit.ok_or_else(|| {
                Problem::bad_request(format!("limit is {text:?}; use 1 to {MAX_PAGE}"))
            })
        })?;
        let cursor =
            self.parameter("cursor")?.map(|cursor| URL_SAFE_NO_PAD.decode(cursor)).transpose();
        let cursor = cursor
            .map_err(|_| Problem::bad_request("the cursor is not one that a listing gave"))?;
        let cursor = cursor.as_deref();
        let limit = limit.min(MAX_PAGE);
        let listing =
            self.gateway.list(&self.caller, &prefix, cursor, limit, self.scope()?).await?;
        Ok(listing_reply(listing))
    }
}

pub(super) fn listing_reply(listing: crate::engine::Listing) -> HttpResponse {
    let objects = listing.objects.iter().map(|object| {
            let key = object.key.as_bytes();
            json!({ "key": String::from_utf8_lossy(key), "path": target::encode(key), "size": object.size })
        });
    let mut response = HttpResponse::Ok();
    if !listing.failures.is_empty() {
        response.insert_header((headers::DEGRADED, headers::degraded(&listing.failures)));
    }
    let cursor = listing.cursor.map(|cursor| URL_SAFE_NO_PAD.encode(cursor));
    response.json(json!({ "objects": objects.collect::<Vec<_>>(), "cursor": cursor }))
}
