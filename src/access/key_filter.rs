//! The access rules for one caller and one method, in a form that can be stored.

use regex::bytes::Regex;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Caller, Credential, Guard, Method};

/// Says of any key what the rules said when it was made. The default allows every key.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeyFilter(Vec<KeyRule>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct KeyRule {
    allow: bool,
    prefix: Option<Vec<u8>>,
    pattern: Option<Pattern>,
}

/// It is stored and compared as its text.
#[derive(Debug, Clone)]
struct Pattern(Regex);

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.as_str().serialize(to)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        crate::config::values::regex(&String::deserialize(from)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

impl KeyFilter {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The last rule that matches decides.
    pub(crate) fn allows(&self, key: &[u8]) -> bool {
        let matches = |rule: &&KeyRule| {
            rule.prefix.as_ref().is_none_or(|prefix| key.starts_with(prefix))
                && rule.pattern.as_ref().is_none_or(|pattern| pattern.0.is_match(key))
        };
        self.0.iter().rfind(matches).is_none_or(|rule| rule.allow)
    }
}

impl Guard {
    /// The keys under `prefix` that the rules let `caller` delete.
    pub(crate) fn deletable(&self, caller: &Caller, prefix: &[u8]) -> KeyFilter {
        if matches!(caller.credential, Credential::Trusted) {
            return KeyFilter::default();
        }
        let access = self.access.load();
        let overlaps = |own: &Vec<u8>| own.starts_with(prefix) || prefix.starts_with(own);
        let rules = access.rules.iter().filter(|rule| {
            rule.matches_request(caller.address, Method::Delete)
                && rule.key_prefix.as_ref().is_none_or(overlaps)
        });
        // An `allow` matters only after a `deny`.
        let rules = rules.skip_while(|rule| rule.allow).map(|rule| KeyRule {
            allow: rule.allow,
            prefix: rule.key_prefix.clone(),
            pattern: rule.key_regex.clone().map(Pattern),
        });
        KeyFilter(rules.collect())
    }
}
