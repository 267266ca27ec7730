//! Where a URL from outside may lead: a client's, or that of an origin's redirect.

use std::error::Error;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::Uri;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use tokio::net::{TcpStream, lookup_host};

/// IANA's special-purpose blocks, with multicast. IPv6 is public only within `2000::/3`.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let blocks = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
        203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 3fff::/20";
    blocks.split(' ').filter_map(|block| block.parse().ok()).collect()
});

#[derive(Debug, Clone, PartialEq, Eq)]
enum Hosts {
    /// Any name whose address is in the block.
    Block(IpNet),
    /// This name, wherever it leads.
    Name(String),
    /// Names that end so. Others may be able to make such names, so the address must be public.
    Ending(String),
}

/// One entry of a list of the hosts that may be reached.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Allowed {
    hosts: Hosts,
    port: Option<u16>,
}

fn folded(name: &str) -> String {
    name.trim_start_matches('[').trim_end_matches([']', '.']).to_ascii_lowercase()
}

impl Allowed {
    /// Any public address.
    pub(crate) const PUBLIC: Self = Self { hosts: Hosts::Ending(String::new()), port: None };

    /// Reads a name, `*.name`, `*`, an address or a block, any of them with `:port`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let block = |text: &str| {
            let address = || text.parse::<IpAddr>().ok().map(|ip| ip.to_canonical().into());
            text.parse().ok().or_else(address).map(Hosts::Block)
        };
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if block(text).is_none() && !text.ends_with(']') => {
                (folded(host), Some(port.parse().ok()?))
            }
            _ => (folded(text), None),
        };
        let is_name = |name: &str| terrace_tiers::is_till_key(name.as_bytes());
        let hosts = match host.strip_prefix('*') {
            Some("") => Hosts::Ending(String::new()),
            Some(end) if end.starts_with('.') && is_name(end) => Hosts::Ending(end.into()),
            _ => block(&host).or_else(|| is_name(&host).then_some(Hosts::Name(host)))?,
        };
        Some(Self { hosts, port })
    }

    /// Whether `address`, to which `host` resolved, may be connected to.
    fn admits(&self, host: &str, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        self.port.is_none_or(|port| port == address.port())
            && match &self.hosts {
                Hosts::Block(block) => block.contains(&ip),
                Hosts::Name(name) => folded(host) == *name,
                Hosts::Ending(end) => {
                    folded(host).ends_with(end) && !NOT_PUBLIC.iter().any(|b| b.contains(&ip))
                }
            }
    }
}

pub(crate) fn port_of(uri: &Uri) -> u16 {
    uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 })
}

/// Connects to the very addresses that it checked, so a name cannot change in between.
#[derive(Clone)]
pub(crate) struct Connector {
    allowed: Arc<[Allowed]>,
    /// The config key that the list came from.
    key: &'static str,
}

/// A host that the list does not admit.
#[derive(Debug, thiserror::Error)]
#[error("`{key}` does not admit {host}")]
pub(crate) struct Refused {
    key: &'static str,
    host: String,
}

impl Connector {
    pub(crate) fn new(allowed: Arc<[Allowed]>, key: &'static str) -> Self {
        Self { allowed, key }
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let Self { allowed, key } = self.clone();
        let connect = async move {
            let host = uri.host().unwrap_or_default();
            let resolved = lookup_host((host.trim_matches(['[', ']']), port_of(&uri))).await?;
            let admitted: Vec<_> =
                resolved.filter(|&at| allowed.iter().any(|entry| entry.admits(host, at))).collect();
            if admitted.is_empty() {
                return Err(Refused { key, host: host.to_owned() }.into());
            }
            Ok(TokioIo::new(TcpStream::connect(&admitted[..]).await?))
        };
        connect.boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(entry: &str, host: &str, address: &str) -> bool {
        Allowed::parse(entry).unwrap().admits(host, address.parse().unwrap())
    }

    #[test]
    fn by_default_only_public_addresses_are_allowed() {
        assert_eq!((Allowed::parse("*"), NOT_PUBLIC.len()), (Some(Allowed::PUBLIC), 21));
        let private = "127.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.0.9 100.64.0.1 \
            224.0.0.1 255.255.255.255 [::1] [::] [::ffff:127.0.0.1] [::127.0.0.1] [fe80::1] [fd00::1] \
            [64:ff9b::a00:1] [2002:7f00:1::] [2001::1] [ff02::1]";
        for ip in private.split(' ') {
            assert!(!admits("*", "a.test", &format!("{ip}:80")), "{ip}");
        }
        for ip in ["11.0.0.1", "172.32.0.1", "[2a00::1]", "[::ffff:11.0.0.1]"] {
            assert!(admits("*", "a.test", &format!("{ip}:80")), "{ip}");
        }
    }

    #[test]
    fn an_entry_admits_its_own_hosts_and_port() {
        let cases = [
            ("127.0.0.1:8000", "localhost", "127.0.0.1:8000", true),
            ("127.0.0.1:8000", "127.0.0.1", "127.0.0.1:8001", false),
            ("10.0.0.0/8", "a.test", "10.9.9.9:1", true),
            ("10.0.0.0/8", "10.0.0.1.test", "11.0.0.1:1", false),
            ("[::1]:80", "[::1]", "[::1]:80", true),
            ("::1", "[::1]", "[::1]:81", true),
            ("Inner.test", "inner.TEST.", "10.0.0.1:80", true),
            ("inner.test", "x.inner.test", "10.0.0.1:80", false),
            ("*.a.test", "b.a.test", "11.0.0.1:80", true),
            ("*.a.test", "b.a.test", "127.0.0.1:80", false),
            ("*.a.test", "ba.test", "11.0.0.1:80", false),
            ("*:443", "a.test", "11.0.0.1:80", false),
        ];
        for (entry, host, address, expected) in cases {
            assert_eq!(admits(entry, host, address), expected, "{entry} {host} {address}");
        }
        for entry in ["", "http://a.test", "a.test/b", "a*.test", "*a.test", "a.test:http", "a b"] {
            assert_eq!(Allowed::parse(entry), None, "{entry}");
        }
    }
}
