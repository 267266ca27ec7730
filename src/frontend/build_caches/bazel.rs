//! Bazel's HTTP cache, `/v1/bazel`. Its keys are `bazel/ac/HASH` and `bazel/cas/HASH`.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::convert::Infallible;
use std::pin::pin;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use ring::digest::{self, Algorithm};
use terrace_tiers::{Body, ByteRange, Key, Want};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::action_result::{Blob, MessageType, blobs};
use crate::engine::{Error, Hit, Put};
use crate::frontend::api::Call;
use crate::frontend::http::{Problem, Reply, reply};

pub(super) const PREFIX: &str = "/v1/bazel/";
/// The largest result or tree, since each is parsed whole.
const MAX_MESSAGE_BYTES: u64 = 32 << 20;
const MAX_OUTPUTS: usize = 500_000;
const CHECKS_AT_ONCE: usize = 32;

/// Bounds the bytes of the messages that are in memory. Results and trees have a budget each, since
/// a request holds its result while it waits to read a tree.
pub(super) struct ParseBudget {
    results: Semaphore,
    trees: Semaphore,
}

impl Default for ParseBudget {
    fn default() -> Self {
        let budget = || Semaphore::new(MAX_MESSAGE_BYTES as usize);
        Self { results: budget(), trees: budget() }
    }
}

/// The digest function that makes hashes like this one.
pub(super) fn algorithm(hash: &str) -> Option<&'static Algorithm> {
    let is_hex = hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let all =
        [&digest::SHA256, &digest::SHA1_FOR_LEGACY_USE_ONLY, &digest::SHA384, &digest::SHA512];
    all.into_iter().find(|algorithm| is_hex && algorithm.output_len() * 2 == hash.len())
}

fn key(store: &str, hash: &str) -> Result<Key, Problem> {
    Key::new(format!("bazel/{store}/{hash}").into_bytes()).map_err(Problem::bad_request)
}

fn unusable(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format_args!("the result cannot be used: {cause}"))
}

/// The whole of a message, and its share of `budget`.
async fn read_whole(
    body: Body,
    size: u64,
    budget: &Semaphore,
) -> Result<(Bytes, SemaphorePermit<'_>), Error> {
    if size > MAX_MESSAGE_BYTES {
        return Err(Error::TooLarge { limit: MAX_MESSAGE_BYTES });
    }
    let permit = budget.acquire_many(size as u32).await;
    let permit = permit.map_err(|closed| Error::Unavailable(closed.to_string()))?;
    let bytes = body.into_bytes().await.map_err(|cause| Error::Unavailable(cause.to_string()))?;
    Ok((bytes, permit))
}

/// A stored message, and the blobs that it names.
async fn parse_stored(
    kind: MessageType,
    hit: Hit,
    budget: &Semaphore,
) -> Result<(Bytes, Vec<Blob>, SemaphorePermit<'_>), Problem> {
    if !hit.size_known {
        return Err(unusable("its origin does not state its length"));
    }
    let (bytes, permit) = read_whole(hit.body, hit.head.size, budget).await.map_err(unusable)?;
    let named = blobs(kind, &bytes).map_err(unusable)?;
    Ok((bytes, named, permit))
}

impl Call<'_> {
    /// Answers the request for `PREFIX` followed by `rest`.
    pub(super) async fn bazel(
        &self,
        rest: &str,
        body: &mut Payload,
        budget: &ParseBudget,
    ) -> Reply {
        let Some((store @ ("ac" | "cas"), hash)) = rest.split_once('/') else {
            let detail = "no such route; give Bazel --remote_cache=http://HOST:PORT/v1/bazel";
            return Err(Problem::new(StatusCode::NOT_FOUND, detail));
        };
        let algorithm = algorithm(hash).ok_or_else(|| {
            Problem::bad_request("a hash is SHA-256, SHA-1, SHA-384 or SHA-512, in lower-case hex")
        })?;
        let key = key(store, hash)?;
        match (store, self.request.method()) {
            ("ac", &Method::GET | &Method::HEAD) => self.get_result(&key, budget).await,
            ("ac", &Method::PUT) => self.put_result(&key, body, budget).await,
            (_, &Method::GET) => self.get_blob(&key, Want::Whole).await,
            (_, &Method::HEAD) => self.get_blob(&key, Want::Head).await,
            (_, &Method::PUT) => self.put_blob(&key, hash, algorithm, body).await,
            (_, method) => Err(Problem::method_not_allowed(method, "GET, HEAD, PUT")),
        }
    }

    async fn get_blob(&self, key: &Key, want: Want) -> Reply {
        Ok(reply::octets(self.find(key, want).await?, &[]))
    }

    /// What the request's headers ask of a write.
    fn upload(&self, size: Option<u64>) -> Result<Put, Problem> {
        Ok(Put {
            change: self.change()?,
            size,
            ttl: self.ttl()?.unwrap_or_default(),
            ..Put::default()
        })
    }

    /// Hashes the body as it passes, and ends it with an error, which stores nothing, on a mismatch.
    async fn put_blob(
        &self,
        key: &Key,
        hash: &str,
        algorithm: &'static Algorithm,
        body: &mut Payload,
    ) -> Reply {
        let hasher = RefCell::new(digest::Context::new(algorithm));
        let mismatch = Cell::new(None);
        let chunks = self.chunks_of(body).inspect_ok(|chunk| hasher.borrow_mut().update(chunk));
        let verdict = stream::once(async {
            let digest = hasher.borrow().clone().finish();
            let found: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
            let detail =
                format!("the body's hash is {found}, not the one in the URL, so it is not stored");
            mismatch.set((found != hash).then(|| detail.clone()));
            (found != hash).then_some(Err(detail))
        });
        let checked = pin!(chunks.chain(verdict.filter_map(std::future::ready)));
        let put = self.upload(self.declared_length())?;
        match self.gateway.put(&self.caller, key, put, checked).await {
            Ok(_) => Ok(HttpResponse::Created().finish()),
            Err(error) => Err(mismatch.take().map_or_else(|| error.into(), Problem::bad_request)),
        }
    }

    /// A result's hash is that of its action, so only its form can be checked.
    async fn put_result(&self, key: &Key, body: &mut Payload, budget: &ParseBudget) -> Reply {
        // It is spooled first, so that a slow client holds none of the budget.
        let staged = self.gateway.stage(&self.caller, key, pin!(self.chunks_of(body))).await?;
        let (bytes, _permit) = read_whole(staged.body(), staged.size(), &budget.results).await?;
        blobs(MessageType::ActionResult, &bytes).map_err(|cause| {
            Problem::bad_request(format!("the body is no action result: {cause}"))
        })?;
        let put = self.upload(Some(staged.size()))?;
        self.gateway
            .put(&self.caller, key, put, stream::iter([Ok::<_, Infallible>(bytes)]))
            .await?;
        Ok(HttpResponse::Created().finish())
    }

    /// Gives a result only if every blob that it names is there.
    async fn get_result(&self, key: &Key, budget: &ParseBudget) -> Reply {
        let hit = self.find(key, Want::Whole).await?;
        let (result, mut unchecked, _permit) =
            parse_stored(MessageType::ActionResult, hit, &budget.results).await?;
        let mut seen = HashSet::new();
        while !unchecked.is_empty() {
            unchecked.retain(|blob| seen.insert(blob.clone()));
            let mut checks = stream::iter(std::mem::take(&mut unchecked))
                .map(|blob| self.check_output(blob, budget))
                .buffer_unordered(CHECKS_AT_ONCE);
            while let Some(named) = checks.try_next().await? {
                unchecked.extend(named);
                if seen.len() + unchecked.len() > MAX_OUTPUTS {
                    return Err(unusable(format_args!("it has over {MAX_OUTPUTS} outputs")));
                }
            }
        }
        let size = result.len() as u64;
        let body = reply::object(Body::Bytes(result), Some(size));
        Ok(HttpResponse::Ok().content_type("application/octet-stream").body(body))
    }

    /// Fails if `blob` is gone, and otherwise gives the blobs that it names.
    async fn check_output(&self, blob: Blob, budget: &ParseBudget) -> Result<Vec<Blob>, Problem> {
        // A read of one byte, unlike a HEAD, counts as a use, and so keeps the blob from eviction.
        let first_byte = Want::Range(ByteRange::Span { start: 0, end: 1 });
        let want = if blob.holds.is_some() { Want::Whole } else { first_byte };
        let gone = || unusable(format_args!("its output {} is gone", blob.hash));
        let hit = match self.find(&key("cas", &blob.hash)?, want).await {
            Ok(hit) if !hit.size_known || hit.head.size == blob.size => hit,
            Err(problem) if problem.status() != StatusCode::NOT_FOUND => return Err(problem),
            _ => return Err(gone()),
        };
        match blob.holds {
            Some(kind) => Ok(parse_stored(kind, hit, &budget.trees).await?.1),
            None => Ok(Vec::new()),
        }
    }
}
