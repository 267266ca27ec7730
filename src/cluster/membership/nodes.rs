//! Lists of nodes.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use serde::de::{self, MapAccess};
use serde::{Deserialize, Deserializer, Serialize};

const MAX_NODES: usize = 1024;
const MAX_LABEL_BYTES: usize = 64;
const MAX_ADDRESS_BYTES: usize = 260;
/// How the address ends of a node whose own has been taken by another.
pub(crate) const NOWHERE: &str = ".invalid:1";
const SHARDCACHE_PORT: u16 = 4444;

/// Each node's address, by label. No label or address is malformed or there twice.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize)]
pub(crate) struct Nodes(BTreeMap<String, String>);

impl Nodes {
    /// Reads Shardcache's form, `label:host:port,label:host:port`.
    pub(crate) fn parse(list: &str) -> Result<Self, String> {
        let mut nodes = Self::default();
        for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (label, address) = entry
                .split_once(':')
                .ok_or_else(|| format!("the node {entry:?} is not written as label:host:port"))?;
            nodes.add_shardcache(label, address)?;
        }
        if nodes.is_empty() { Err("the node list is empty".into()) } else { Ok(nodes) }
    }

    /// Adds a node whose address may lack Shardcache's default port.
    pub(crate) fn add_shardcache(&mut self, label: &str, address: &str) -> Result<(), String> {
        if address.contains(';') {
            return Err(format!(
                "the node {label:?} has replicas, which Terrace does not keep; give one address"
            ));
        }
        match address.contains(':') {
            true => self.add(label, address),
            false => self.add(label, &format!("{address}:{SHARDCACHE_PORT}")),
        }
    }

    pub(crate) fn add(&mut self, label: &str, address: &str) -> Result<(), String> {
        check_label(label)?;
        if !is_address(address) {
            return Err(format!("the address of {label} is {address:?}; write it as host:port"));
        } else if self.contains_key(label) {
            return Err(format!("the label {label} is in the node list twice"));
        } else if let Some((other, _)) = self.iter().find(|(_, taken)| *taken == address) {
            return Err(format!("{other} and {label} both have the address {address}"));
        } else if self.len() == MAX_NODES {
            return Err(format!("a cluster has at most {MAX_NODES} nodes"));
        }
        self.0.insert(label.to_owned(), address.to_owned());
        Ok(())
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&String) -> bool) {
        self.0.retain(|label, _| keep(label));
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &str> {
        self.keys().map(String::as_str)
    }
}

/// Labels go into headers, lists, metrics and etcd's keys.
pub(crate) fn check_label(label: &str) -> Result<(), String> {
    let is_plain = label.bytes().all(|byte| byte.is_ascii_graphic() && !b":,;/=".contains(&byte));
    if is_plain && (1..=MAX_LABEL_BYTES).contains(&label.len()) {
        return Ok(());
    }
    Err(format!(
        "{label:?} cannot be a label; use 1 to {MAX_LABEL_BYTES} ASCII characters, with no \
         space and none of : , ; / ="
    ))
}

fn is_address(address: &str) -> bool {
    let Some((host, port)) = address.rsplit_once(':') else { return false };
    let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let is_host = is_name && !host.is_empty() || address.parse::<std::net::SocketAddr>().is_ok();
    is_host && address.len() <= MAX_ADDRESS_BYTES && port.parse::<u16>().is_ok_and(|port| port > 0)
}

impl Deref for Nodes {
    type Target = BTreeMap<String, String>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl fmt::Display for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries: Vec<_> = self.iter().map(|(label, at)| format!("{label}:{at}")).collect();
        f.write_str(&entries.join(","))
    }
}

/// A derived one would keep the last of a repeated label, and say nothing.
impl<'de> Deserialize<'de> for Nodes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> de::Visitor<'de> for Nodes {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of labels to addresses")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((label, address)) = map.next_entry::<String, String>()? {
            self.add(&label, &address).map_err(de::Error::custom)?;
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_with_the_default_port() {
        let nodes = Nodes::parse("b:cache-2.example, a:127.0.0.1:9090,c:[::1]:1,").unwrap();
        assert_eq!(nodes.to_string(), "a:127.0.0.1:9090,b:cache-2.example:4444,c:[::1]:1");
    }

    #[test]
    fn a_bad_list_is_refused_with_its_cause() {
        for (list, cause) in [
            ("", "empty"),
            ("a", "label:host:port"),
            ("a:h:1,a:h:2", "twice"),
            ("a:h:1,b:h:1", "both have the address"),
            ("a:h:0", "host:port"),
            ("a:h\r\n:1", "host:port"),
            (":h:1", "cannot be a label"),
            ("a:h:1;h:2", "replicas"),
        ] {
            assert!(Nodes::parse(list).unwrap_err().contains(cause), "{list:?}");
        }
        let repeated = serde_json::from_str::<Nodes>(r#"{"a": "h:1", "a": "h:2"}"#);
        assert!(repeated.unwrap_err().to_string().contains("twice"));
    }
}
