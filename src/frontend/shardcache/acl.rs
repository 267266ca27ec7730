//! Shardcache's ACL, which applies to its HTTP front end alone.

use std::net::IpAddr;

use actix_web::http::Method;
use ipnet::IpNet;
use regex::bytes::{Regex, RegexBuilder};

const MAX_REGEX_BYTES: usize = 1 << 20;

pub(crate) struct Acl {
    pub lines: Vec<Line>,
    /// What applies where no line matches.
    pub allow: bool,
}

pub(crate) struct Line {
    key: Regex,
    allow: bool,
    method: Option<Method>,
    network: Option<IpNet>,
}

impl Line {
    /// Reads `regex = action:method:address`.
    pub(crate) fn parse(line: &str) -> Result<Self, String> {
        let wrong = |what: &str| format!("{line:?} {what}");
        let shape = || wrong("is not written as regex = action:method:address");
        let (pattern, rule) = line.rsplit_once('=').ok_or_else(shape)?;
        let fields: Vec<_> = rule.splitn(3, ':').map(|field| field.trim().to_uppercase()).collect();
        let [action, method, address] = &fields[..] else { return Err(shape()) };
        let mut key = RegexBuilder::new(pattern.trim());
        key.case_insensitive(true)
            .unicode(false)
            .dot_matches_new_line(true)
            .size_limit(MAX_REGEX_BYTES);
        let network =
            address.parse().ok().or_else(|| address.parse::<IpAddr>().ok().map(IpNet::from));
        Ok(Self {
            key: key
                .build()
                .map_err(|_| wrong("does not start with a sound regular expression"))?,
            allow: match action.as_str() {
                "ALLOW" | "DENY" => action == "ALLOW",
                _ => return Err(wrong("has an action that is not allow or deny")),
            },
            method: match method.as_str() {
                "GET" | "PUT" | "DELETE" => method.parse().ok(),
                "*" => None,
                _ => return Err(wrong("has a method that is not GET, PUT, DELETE or *")),
            },
            network: match network {
                None if address != "*" => {
                    return Err(wrong("has no address, block or * at its end"));
                }
                network => network,
            },
        })
    }
}

impl Acl {
    /// The last line that matches decides. `name` is a key or an admin page.
    pub(super) fn allows(&self, name: &[u8], method: &Method, client: Option<IpAddr>) -> bool {
        let method = if method == Method::HEAD { &Method::GET } else { method };
        let is_within =
            |network: IpNet| client.is_some_and(|ip| network.contains(&ip.to_canonical()));
        let matches = |line: &&Line| {
            line.method.as_ref().is_none_or(|named| named == method)
                && line.network.is_none_or(is_within)
                && line.key.is_match(name)
        };
        self.lines.iter().rfind(matches).map_or(self.allow, |line| line.allow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_matching_line_wins() {
        let lines = [".* = allow:get:*", "^secret = DENY:*:10.0.0.0/8", "a=b$ = allow:*:10.1.2.3"];
        let acl = Acl { lines: lines.map(|line| Line::parse(line).unwrap()).into(), allow: false };
        for (name, method, client, expected) in [
            ("k", Method::HEAD, "10.0.0.1", true),
            ("k", Method::PUT, "10.0.0.1", false),
            ("SECRET", Method::GET, "::ffff:10.9.9.9", false),
            ("secret", Method::GET, "11.0.0.1", true),
            ("secret a=b", Method::DELETE, "10.1.2.3", true),
            ("secret a=b", Method::GET, "10.1.2.4", false),
        ] {
            assert_eq!(
                acl.allows(name.as_bytes(), &method, client.parse().ok()),
                expected,
                "{name} {client}"
            );
        }
    }

    #[test]
    fn a_bad_line_is_refused() {
        for line in [
            "k",
            "k = deny:GET",
            "( = deny:*:*",
            "k = no:*:*",
            "k = deny:POST:*",
            "k = deny:*:10/8",
        ] {
            assert!(Line::parse(line).is_err(), "{line}");
        }
    }
}
