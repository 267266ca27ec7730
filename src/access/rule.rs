//! `[[access.rule]]`.

use std::net::IpAddr;

use ipnet::IpNet;
use regex::bytes::Regex;

use super::Action;

/// What a request does, by the name that it has in Terrace's own HTTP API.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Get,
    Head,
    Put,
    Patch,
    Delete,
    Post,
}

impl Method {
    /// A rule against reading or writing would otherwise leave a way to peek, or to expire.
    fn includes(self, other: Self) -> bool {
        self == other || matches!((self, other), (Self::Get, Self::Head) | (Self::Put, Self::Patch))
    }
}

/// An empty condition holds for every request.
pub(crate) struct Rule {
    pub allow: bool,
    pub methods: Vec<Method>,
    pub key_prefix: Option<Vec<u8>>,
    pub key_regex: Option<Regex>,
    pub networks: Vec<IpNet>,
}

impl Rule {
    fn applies_to(&self, method: Method) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|own| own.includes(method))
    }

    pub(super) fn can_hide_keys(&self) -> bool {
        self.applies_to(Method::Get) && (self.key_prefix.is_some() || self.key_regex.is_some())
    }

    /// Whether it matches, leaving the key aside.
    pub(super) fn matches_request(&self, address: Option<IpAddr>, method: Method) -> bool {
        // A socket that takes both kinds shows an IPv4 client as ::ffff:a.b.c.d.
        let within =
            |network: &IpNet| address.is_some_and(|ip| network.contains(&ip.to_canonical()));
        self.applies_to(method) && (self.networks.is_empty() || self.networks.iter().any(within))
    }

    fn matches(&self, address: Option<IpAddr>, method: Method, key: Option<&[u8]>) -> bool {
        self.matches_request(address, method)
            && self.key_prefix.as_ref().is_none_or(|own| key.is_some_and(|k| k.starts_with(own)))
            && self.key_regex.as_ref().is_none_or(|own| key.is_some_and(|key| own.is_match(key)))
    }
}

/// The number, from 1, of the last rule that matches, if it denies.
pub(super) fn denial(rules: &[Rule], address: Option<IpAddr>, action: Action) -> Option<usize> {
    let method = action.method()?;
    let last = rules.iter().rposition(|rule| rule.matches(address, method, action.key()))?;
    (!rules[last].allow).then_some(last + 1)
}
