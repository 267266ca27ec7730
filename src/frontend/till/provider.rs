//! The `peer` provider: other servers as a tier.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt, future};
use parking_lot::Mutex;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use terrace_tiers::net::http_failure;
use terrace_tiers::{
    Body, ByteStream, Checksum, Durability, Error, ErrorKind, Head, Key, Medium, Object, Page,
    Payload, Profile, Provider, Removal, Result, Retime, Version, Want, async_trait, is_till_key,
    set_till_metadata,
};
use tokio::sync::watch;

use super::{Address, Till, wire};

/// The most that is taken of a body that comes without its length.
const MAX_UNSIZED_BYTES: usize = 16 << 20;

pub(crate) struct PeerOptions {
    pub servers: Vec<Address>,
    /// The providers, by name or type, that a peer should look in.
    pub request_types: Vec<String>,
    /// Read from every registered peer. Otherwise each key lives on one of `servers`.
    pub read_only: bool,
    /// The tier's deadline for a read.
    pub timeout: Duration,
}

pub(crate) struct TillPeer {
    till: Arc<Till>,
    options: PeerOptions,
    /// The keys being searched for, and whether each has been found.
    searches: Mutex<HashMap<Key, watch::Receiver<bool>>>,
    /// The servers that the last request to them did not reach.
    unreachable: Mutex<HashSet<Address>>,
}

struct Search<'a> {
    peer: &'a TillPeer,
    key: &'a Key,
    found: watch::Sender<bool>,
}

impl Drop for Search<'_> {
    fn drop(&mut self) {
        self.peer.searches.lock().remove(self.key);
    }
}

fn failure(address: &Address, cause: Error) -> Error {
    let error = Error::new(cause.kind(), format_args!("{address}: {cause}"));
    if cause.concerns_one_key() { error.of_one_key() } else { error }
}

fn peer_error(status: StatusCode) -> Error {
    let kind = match status {
        StatusCode::PAYLOAD_TOO_LARGE => ErrorKind::TooLarge,
        StatusCode::INSUFFICIENT_STORAGE => ErrorKind::Full,
        StatusCode::GATEWAY_TIMEOUT => ErrorKind::Timeout,
        _ => ErrorKind::Unavailable,
    };
    let error = Error::new(kind, format_args!("the peer answered {status}"));
    // The peer's access rules may refuse one prefix and allow the rest.
    if status == StatusCode::FORBIDDEN { error.of_one_key() } else { error }
}

pub(super) async fn read_at_most(mut response: Response, limit: usize) -> Result<Bytes> {
    let mut body = BytesMut::new();
    while let Some(chunk) = response.chunk().await.map_err(http_failure)? {
        if chunk.len() > limit - body.len() {
            let cause = format!("the reply is longer than {limit} bytes");
            return Err(Error::new(ErrorKind::Unavailable, cause));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}

/// The bytes in `range`. Till has no ranges, so the ones before it are passed over.
fn cut(chunks: ByteStream, range: Range<u64>) -> ByteStream {
    let mut offset = 0;
    let cut = chunks.map_ok(move |chunk| {
        let within = |at: u64| at.saturating_sub(offset).min(chunk.len() as u64) as usize;
        let part = chunk.slice(within(range.start)..within(range.end));
        offset += chunk.len() as u64;
        part
    });
    cut.try_filter(|part| future::ready(!part.is_empty())).boxed()
}

async fn object(response: Response, want: Want) -> Result<Option<Object>> {
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND | StatusCode::LOOP_DETECTED => return Ok(None),
        status => return Err(peer_error(status)),
    }
    let headers = response.headers().clone();
    let length = response.content_length();
    let (size, chunks) = match length {
        Some(size) => (size, response.bytes_stream().map_err(http_failure).boxed()),
        None => {
            let body = read_at_most(response, MAX_UNSIZED_BYTES).await?;
            (body.len() as u64, Body::Bytes(body).into_stream())
        }
    };
    let head = match headers.get(wire::HEAD) {
        Some(text) => wire::decode_head(text.as_bytes()).ok_or_else(|| {
            Error::new(
                ErrorKind::UnknownFormat,
                "the peer's head is not one that this release knows",
            )
        })?,
        None => {
            let mut head = Head::new(Version::UNKNOWN, size, None);
            set_till_metadata(&mut head, headers.get(wire::METADATA).map_or(&[], |m| m.as_bytes()));
            head
        }
    };
    let body = match want.resolve(head.size) {
        range if range.is_empty() => Body::Bytes(Bytes::new()),
        _ if want == Want::Whole => Body::Stream(chunks),
        range => Body::Stream(cut(chunks, range)),
    };
    Ok(Some(Object { head, body }))
}

impl TillPeer {
    /// It may block.
    pub(crate) fn open(till: Arc<Till>, options: PeerOptions) -> Result<Self> {
        till.configure(&options.servers, options.read_only)?;
        Ok(Self { till, options, searches: Mutex::default(), unreachable: Mutex::default() })
    }

    /// Less than the tier's own deadline, so that one hung peer does not make the whole tier unhealthy.
    fn patience(&self) -> Duration {
        self.options.timeout.mul_f32(0.8)
    }

    fn servers(&self) -> impl Iterator<Item = &Address> {
        self.options.servers.iter().filter(|address| !self.till.is_own(address))
    }

    fn everyone(&self) -> Vec<Address> {
        let registered = Some(self.till.registered()).filter(|_| self.options.read_only);
        registered
            .filter(|all| !all.is_empty())
            .unwrap_or_else(|| self.servers().cloned().collect())
    }

    fn request(&self, method: Method, to: &Address, key: &Key) -> Result<RequestBuilder> {
        // A URL's parser would drop `.` and `..`.
        let name = key.as_bytes();
        let path =
            match self.options.read_only && is_till_key(name) && !matches!(name, b"." | b"..") {
                true => format!("{}{key}", wire::OBJECT_ROUTE),
                false => format!("{}{}", wire::PEER_ROUTE, wire::encode_key(key)),
            };
        let request = self.till.request(method, to, &path)?;
        Ok(match &self.options.request_types[..] {
            [] => request,
            names => request.header(wire::PROVIDERS, names.join(",")),
        })
    }

    /// Sends a request to the one server that `key` lives on, chosen by rendezvous hashing.
    async fn ask_owner(
        &self,
        method: Method,
        key: &Key,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let score = |address: &&Address| {
            Checksum::of(&[address.url("/").as_bytes(), &key.stable_hash().to_le_bytes()].concat())
        };
        while let Some(owner) = self.servers().max_by_key(score) {
            let sent = finish(self.request(method.clone(), owner, key)?).send().await;
            let response = sent.map_err(|cause| self.not_reached(owner, http_failure(cause)))?;
            self.unreachable.lock().remove(owner);
            if response.status() != StatusCode::LOOP_DETECTED {
                return Ok(response);
            }
            self.till.mark_own(owner);
        }
        Err(Error::new(ErrorKind::Unavailable, "`servers` names no server but this one"))
    }

    /// One dead server fails its own keys, and the tier only if the others are dead too.
    fn not_reached(&self, server: &Address, cause: Error) -> Error {
        let mut unreachable = self.unreachable.lock();
        unreachable.insert(server.clone());
        let is_any_left = self.servers().any(|other| !unreachable.contains(other));
        if is_any_left { failure(server, cause).of_one_key() } else { failure(server, cause) }
    }

    /// Makes a change, and says whether it found what it needed.
    async fn change(
        &self,
        method: Method,
        key: &Key,
        sync: Durability,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<bool> {
        let _waiting = self.till.waits.begin(key);
        let sync = u16::from(sync == Durability::Power);
        let finish = |request| finish(request).header(wire::SYNCHRONIZED, sync);
        match self.ask_owner(method, key, finish).await?.status() {
            StatusCode::NO_CONTENT => Ok(true),
            // Not 404, which is what Till says to this whole route.
            StatusCode::GONE => Ok(false),
            status => Err(peer_error(status)),
        }
    }

    /// Asks every peer at once. The first hit cancels the rest, and it fails only if all do.
    async fn ask_everyone(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let ask = |address: Address| async move {
            let request = wanting(self.request(Method::GET, &address, key)?, want);
            let answer = async { object(request.send().await.map_err(http_failure)?, want).await };
            let late = |_| Err(Error::new(ErrorKind::Timeout, "no answer in time"));
            let answer = tokio::time::timeout(self.patience(), answer).await.unwrap_or_else(late);
            answer
                .inspect_err(|_| self.till.recheck(&address))
                .map_err(|why| failure(&address, why))
        };
        let mut answers: FuturesUnordered<_> = self.everyone().into_iter().map(ask).collect();
        let mut failed = None;
        let mut missed = false;
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Some(object)) => return Ok(Some(object)),
                Ok(None) => missed = true,
                Err(cause) => failed = Some(cause),
            }
        }
        failed.filter(|_| !missed).map_or(Ok(None), Err)
    }

    /// Till itself passes a peer's request on, perhaps back to this server. A second search for a
    /// key shares the first one's miss, so that such a cycle ends.
    async fn search(&self, key: &Key) -> Result<Option<Object>> {
        let begun = {
            let mut searches = self.searches.lock();
            searches.get(key).cloned().map(Err).unwrap_or_else(|| {
                let (found, watched) = watch::channel(false);
                searches.insert(key.clone(), watched);
                Ok(Search { peer: self, key, found })
            })
        };
        let search = match begun {
            Ok(search) => Some(search),
            Err(mut first) => {
                if first.wait_for(|&found| found).await.is_err() {
                    return Ok(None);
                }
                None
            }
        };
        let object = self.ask_everyone(key, Want::Whole).await?;
        search.inspect(|search| _ = search.found.send_replace(object.is_some()));
        Ok(object)
    }
}

fn wanting(request: RequestBuilder, want: Want) -> RequestBuilder {
    if want == Want::Head { request.header(wire::HEAD_ONLY, 1) } else { request }
}

#[async_trait]
impl Provider for TillPeer {
    fn profile(&self) -> Profile {
        Profile::new(Medium::Remote)
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        // A change asks for the head while it holds the key's lock.
        let _waiting = (want == Want::Head).then(|| self.till.waits.begin(key));
        match want {
            _ if !self.options.read_only => {
                let asked = self.ask_owner(Method::GET, key, |request| wanting(request, want));
                object(asked.await?, want).await
            }
            Want::Whole => self.search(key).await,
            _ => self.ask_everyone(key, want).await,
        }
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        let finish = |request: RequestBuilder| {
            let body = match body.read(0..head.size) {
                Body::Bytes(bytes) => bytes.into(),
                Body::Stream(chunks) => reqwest::Body::wrap_stream(chunks),
            };
            let request = request.header(wire::HEAD, wire::encode_head(head));
            request.header("content-length", head.size).body(body)
        };
        self.change(Method::PUT, key, sync, finish).await.map(drop)
    }

    /// The peer gives each write a version of its own, so it removes whatever it has.
    async fn delete(&self, key: &Key, _: Removal, sync: Durability) -> Result<()> {
        self.change(Method::DELETE, key, sync, |request| request).await.map(drop)
    }

    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        let mut head = Head::new(change.to, 0, None);
        head.expires_at = change.expires_at;
        head.keep_until = change.keep_until;
        let finish = |request: RequestBuilder| request.header(wire::HEAD, wire::encode_head(&head));
        self.change(Method::PATCH, key, sync, finish).await
    }

    /// Each server lists its own objects.
    async fn list(&self, _: &[u8], _: Option<&[u8]>, _: usize) -> Result<Page> {
        Ok(Page::default())
    }

    async fn ping(&self) -> Result<()> {
        self.till.any_answers(self.everyone(), self.patience()).await
    }
}
