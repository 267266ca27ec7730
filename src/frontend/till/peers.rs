//! The servers that this one knows, and the handshake by which it learns of them.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use reqwest::{Client, Method, RequestBuilder, StatusCode, Url, redirect};
use serde::{Deserialize, Serialize};
use terrace_tiers::net::{http_failure, install_tls_provider};
use terrace_tiers::{Error, ErrorKind, Result, is_till_key};
use tokio::task::JoinSet;

use super::provider::read_at_most;
use super::{Till, wire};
use crate::metrics::{Collect, Scrape};

/// How long this server asks to be remembered.
const LIFESPAN_SECONDS: u64 = 60;
const LONGEST_LIFESPAN: Duration = Duration::from_secs(366 * 24 * 3600);
const TICK: Duration = Duration::from_millis(500);
/// How many ticks pass before a configured server that is not registered is greeted again.
const SEED_TICKS: u64 = 4;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PEERS: usize = 256;
const MAX_CALLBACKS: usize = 64;
const GOSSIP_AT_ONCE: usize = 8;
const MAX_REPLY_BYTES: usize = 4096;
const MAX_ADDRESS_BYTES: usize = 300;

/// A server, as the handshake describes it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Server {
    identifier: String,
    address: String,
    lifespan: u64,
}

impl Server {
    pub(crate) fn is_identifier(text: &str) -> bool {
        (3..=64).contains(&text.len()) && is_till_key(text.as_bytes())
    }
}

/// Where a server is: a scheme, a host and a port.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Address(Url);

impl Address {
    /// Reads `host`, `host:port`, or either after `http://` or `https://`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let scheme = if text.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{}", text.trim())).ok()?;
        let bare = url.as_str() == format!("{}/", url.origin().ascii_serialization());
        let usable = matches!(url.scheme(), "http" | "https") && text.len() <= MAX_ADDRESS_BYTES;
        (bare && usable).then_some(Self(url))
    }

    /// A server that listens on every interface names none of them, so it is where it called from.
    pub(crate) fn or_at(mut self, caller: Option<IpAddr>) -> Self {
        if let Some(caller) = caller.filter(|_| self.is_unspecified()) {
            let _ = self.0.set_ip_host(caller.to_canonical());
        }
        self
    }

    fn is_unspecified(&self) -> bool {
        matches!(self.0.host_str(), Some("0.0.0.0" | "[::]"))
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}{path}", self.0.origin().ascii_serialization())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.url("");
        f.write_str(origin.strip_prefix("http://").unwrap_or(&origin))
    }
}

struct Known {
    server: Server,
    /// Where it answered.
    address: Address,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Peers {
    /// In order of registration.
    known: Mutex<Vec<Known>>,
    /// Every address in the config, and whether to register with it.
    configured: Mutex<Vec<(Address, bool)>>,
    /// The addresses that turned out to be this server's own.
    own: Mutex<HashSet<Address>>,
    greeting: Mutex<HashSet<Address>>,
    client: OnceLock<Result<Client>>,
}

/// A handshake under way.
struct Greeting(Arc<Till>, Address);

impl Drop for Greeting {
    fn drop(&mut self) {
        self.0.peers.greeting.lock().remove(&self.1);
    }
}

fn new_client() -> Result<Client> {
    install_tls_provider();
    let builder = || Client::builder().no_proxy().redirect(redirect::Policy::none());
    // Plain HTTP works on a machine that has no certificates.
    builder().build().or_else(|_| builder().tls_certs_only([]).build()).map_err(http_failure)
}

impl Till {
    /// Registers with the configured servers and keeps the table fresh, until the result is dropped.
    pub(crate) fn start(self: &Arc<Self>, address: SocketAddr, tls: bool) -> JoinSet<()> {
        let _ = self.listening.set((address, tls));
        let till = Arc::clone(self);
        let mut background = JoinSet::new();
        background.spawn(async move {
            let mut greetings = JoinSet::new();
            for tick in 0.. {
                tokio::time::sleep(TICK).await;
                while greetings.try_join_next().is_some() {}
                for greeting in till.due(tick % SEED_TICKS == 0) {
                    greetings.spawn(greeting.run(None));
                }
            }
        });
        background
    }

    pub(crate) fn server(&self) -> Server {
        let public = self.settings.load().public_address.clone();
        let own = |&(address, tls): &_| format!("{}{address}", if tls { "https://" } else { "" });
        let address = public.or_else(|| self.listening.get().map(own));
        let identifier = self.id.clone();
        let address = address.unwrap_or_default();
        Server { identifier, address, lifespan: LIFESPAN_SECONDS }
    }

    /// The registered servers, by identifier.
    pub(crate) fn servers(&self) -> BTreeMap<String, Server> {
        let known = self.peers.known.lock();
        known.iter().map(|peer| (peer.server.identifier.clone(), peer.server.clone())).collect()
    }

    /// Acts on the news that server `id` is at `address`. It is registered only once it answers.
    pub(crate) fn hear_of(self: &Arc<Self>, id: &str, address: Address, lifespan: Duration) {
        let mut known = self.peers.known.lock();
        if let Some(peer) = known.iter_mut().find(|peer| peer.server.identifier == id) {
            peer.until = Instant::now() + lifespan.min(LONGEST_LIFESPAN);
        } else if id != self.id
            && known.len() < MAX_PEERS
            && self.peers.greeting.lock().len() < MAX_CALLBACKS
            && let Some(greeting) = self.begin_greeting(address)
        {
            tokio::spawn(greeting.run(Some(lifespan)));
        }
    }

    /// Notes a provider's servers, and gets ready to call them. It may block.
    pub(super) fn configure(&self, servers: &[Address], register: bool) -> Result<()> {
        self.peers.configured.lock().extend(servers.iter().map(|at| (at.clone(), register)));
        self.peers.client.get_or_init(new_client).clone().map(drop)
    }

    pub(super) fn registered(&self) -> Vec<Address> {
        self.peers.known.lock().iter().map(|peer| peer.address.clone()).collect()
    }

    /// Has a peer that failed greeted again soon, so that it is forgotten if it is gone.
    pub(super) fn recheck(&self, address: &Address) {
        for peer in self.peers.known.lock().iter_mut().filter(|peer| peer.address == *address) {
            peer.until = Instant::now();
        }
    }

    pub(super) fn is_own(&self, address: &Address) -> bool {
        self.peers.own.lock().contains(address)
    }

    /// Only configured addresses are remembered, which bounds them.
    pub(super) fn mark_own(&self, address: &Address) {
        if self.is_configured(address) {
            self.peers.own.lock().insert(address.clone());
        }
    }

    fn is_configured(&self, address: &Address) -> bool {
        self.peers.configured.lock().iter().any(|(configured, _)| configured == address)
    }

    pub(super) fn request(
        &self,
        method: Method,
        to: &Address,
        path: &str,
    ) -> Result<RequestBuilder> {
        let client = self.peers.client.get_or_init(new_client).clone()?;
        let request = client.request(method, to.url(path)).header(wire::SENDER, &self.id);
        let settings = self.settings.load();
        let trusted = settings.registration_is_guarded || self.is_configured(to);
        Ok(match settings.token.as_ref().filter(|_| trusted) {
            Some(token) => request.bearer_auth(token.expose()),
            None => request,
        })
    }

    /// The peers whose time is up and, with `seeds`, the configured servers not yet registered.
    fn due(self: &Arc<Self>, seeds: bool) -> Vec<Greeting> {
        let known = self.peers.known.lock();
        let now = Instant::now();
        let expired = known.iter().filter(|peer| peer.until <= now).map(|peer| &peer.address);
        let configured = self.peers.configured.lock().clone();
        let missing = configured.iter().filter(|(address, register)| {
            seeds
                && *register
                && !self.is_own(address)
                && known.iter().all(|p| p.address != *address)
        });
        let due = expired.chain(missing.map(|(address, _)| address));
        due.filter_map(|address| self.begin_greeting(address.clone())).collect()
    }

    fn begin_greeting(self: &Arc<Self>, address: Address) -> Option<Greeting> {
        let is_new = self.peers.greeting.lock().insert(address.clone());
        is_new.then(|| Greeting(Arc::clone(self), address))
    }

    /// Tells the server at `to` of `server`, and gives its description of itself.
    async fn introduce(&self, server: &Server, to: &Address) -> Result<Server> {
        let path = format!("{}{}", wire::SERVER_ROUTE, server.identifier);
        let request = self.request(Method::POST, to, &path)?.timeout(HANDSHAKE_TIMEOUT);
        let request = request.header(wire::ADDRESS, &server.address).header("content-length", 0);
        let sent = request.header(wire::LIFESPAN, server.lifespan.max(1)).send();
        let response = sent.await.map_err(http_failure)?;
        let refused = |cause: String| Error::new(ErrorKind::Unavailable, cause);
        if response.status() != StatusCode::OK {
            return Err(refused(format!("it answered {}", response.status())));
        }
        let reply = serde_json::from_slice(&read_at_most(response, MAX_REPLY_BYTES).await?).ok();
        let reply = reply.filter(|server: &Server| Server::is_identifier(&server.identifier));
        reply.ok_or_else(|| refused("it did not answer as Till does".into()))
    }

    /// Puts `server` in the table, and gives the others if it is new there.
    fn register(&self, mut server: Server, address: &Address, lifespan: Duration) -> Vec<Server> {
        if Address::parse(&server.address).is_none_or(|own| own.is_unspecified()) {
            server.address = address.to_string();
        }
        let mut known = self.peers.known.lock();
        let id = server.identifier.clone();
        // A server that restarts comes back with a new identifier.
        known.retain(|peer| peer.address != *address || peer.server.identifier == id);
        let until = Instant::now() + lifespan.clamp(TICK, LONGEST_LIFESPAN);
        let peer = Known { server, address: address.clone(), until };
        if let Some(old) = known.iter_mut().find(|peer| peer.server.identifier == id) {
            *old = peer;
            return Vec::new();
        } else if known.len() >= MAX_PEERS {
            return Vec::new();
        }
        tracing::info!(peer = %address, "registered a peer");
        let others = known.iter().map(|peer| peer.server.clone()).collect();
        known.push(peer);
        others
    }

    fn forget(&self, address: &Address, cause: &Error) {
        let mut known = self.peers.known.lock();
        match known.iter().position(|peer| peer.address == *address) {
            Some(place) => {
                known.remove(place);
                tracing::info!(peer = %address, cause = cause.to_string(), "forgot a peer");
            }
            None => tracing::debug!(peer = %address, cause = cause.to_string(), "no handshake"),
        }
    }

    /// Whether any of `servers` answers, or there are none to ask.
    pub(super) async fn any_answers(&self, servers: Vec<Address>, limit: Duration) -> Result<()> {
        let answers = join_all(servers.iter().map(|address| async move {
            let request = self.request(Method::GET, address, "/healthz")?.timeout(limit);
            request.send().await.map(drop).map_err(http_failure)
        }));
        answers.await.into_iter().reduce(Result::or).unwrap_or(Ok(()))
    }
}

impl Greeting {
    /// Registers the server if it answers, for `lifespan` or else as long as it asks.
    async fn run(self, lifespan: Option<Duration>) {
        let Self(till, address) = &self;
        // Loading certificates reads files.
        let loader = Arc::clone(till);
        let _ = tokio::task::spawn_blocking(move || loader.configure(&[], false)).await;
        match till.introduce(&till.server(), address).await {
            Ok(server) if server.identifier == till.id => till.mark_own(address),
            Ok(server) => {
                let lifespan = lifespan.unwrap_or(Duration::from_secs(server.lifespan));
                let others = stream::iter(till.register(server, address, lifespan));
                let tell = |other| async move { drop(till.introduce(&other, address).await) };
                others.for_each_concurrent(GOSSIP_AT_ONCE, tell).await;
            }
            Err(cause) => till.forget(address, &cause),
        }
    }
}

impl Collect for Till {
    fn collect(&self, scrape: &mut Scrape) {
        let count = self.peers.known.lock().len() as f64;
        scrape.gauge("terrace_till_peers", "Servers registered by Till's handshake.", &[], count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_host_and_a_port_and_nothing_more() {
        let url = |text| Address::parse(text).map(|address| address.url("/x"));
        assert_eq!(url("a.test").unwrap(), "http://a.test/x");
        assert_eq!(url("https://[::1]:9/").unwrap(), "https://[::1]:9/x");
        for text in ["", "a:b", "a/b", "a?b", "a#b", "u@a", "ftp://a", "a b"] {
            assert_eq!(url(text), None, "{text}");
        }
        let seen = |text| Address::parse(text).unwrap().or_at("10.0.0.1".parse().ok()).to_string();
        assert_eq!([seen("0.0.0.0:9"), seen("a:9")], ["10.0.0.1:9", "a:9"]);
    }
}
