//! Till's object ids and request headers.

use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::http::header::HeaderName;
use percent_encoding::percent_decode_str;
use terrace_oracle::IdSet;
use terrace_tiers::{InvalidLabel, Key, Label, Labels, is_till_key};

use super::TillCall;
use super::TillError;
use crate::engine::Ttl;
use crate::frontend::till::{self, wire};

const LONGEST_SECONDS: f64 = 1e10;

pub(super) fn key(id: &str) -> Result<Key, TillError> {
    let id: Vec<u8> = percent_decode_str(id).collect();
    if !is_till_key(&id) {
        let rule = r"Malformed object ID. Must match regex /[a-zA-Z0-9_\-.]+/.";
        return Err(TillError::plain(StatusCode::BAD_REQUEST, rule));
    }
    Key::new(id).map_err(TillError::bad)
}

/// A positive number of seconds, less its fraction.
pub(super) fn seconds(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().filter(|seconds| (1.0..f64::INFINITY).contains(seconds))?;
    Some(Duration::from_secs(LONGEST_SECONDS.min(seconds) as u64))
}

impl TillCall<'_> {
    /// As in Till, an empty header counts as absent.
    pub(super) fn till_header(&self, name: &'static str) -> Option<String> {
        self.header(&HeaderName::from_static(name)).filter(|text| !text.is_empty())
    }

    pub(super) fn lifespan(&self, key: &Key) -> Result<Option<Ttl>, TillError> {
        let wrong = || TillError::bad("X-Till-Lifespan header is not a positive integer.");
        let read = |text: String| match &*text {
            "default" => Ok(self.till.settings.load().default_ttl(key)),
            text => seconds(text).map(Ttl::After).ok_or_else(wrong),
        };
        self.till_header(wire::LIFESPAN).map(read).transpose()
    }

    pub(super) fn required_lifespan(&self, key: &Key) -> Result<Ttl, TillError> {
        self.lifespan(key)?
            .ok_or_else(|| TillError::bad("X-Till-Lifespan header must be provided."))
    }

    pub(super) fn synchronized(&self) -> Result<bool, TillError> {
        match self.till_header(wire::SYNCHRONIZED).as_deref() {
            None | Some("0") => Ok(false),
            Some("1") => Ok(true),
            Some(_) => Err(TillError::bad("X-Till-Synchronized header is not exactly 0 or 1.")),
        }
    }

    pub(super) fn metadata(&self) -> Result<Labels, TillError> {
        let mut labels = Labels::default();
        match self.till_header(wire::METADATA).map(|text| labels.set(Label::META, text.as_bytes()))
        {
            None | Some(Ok(())) => Ok(labels),
            Some(Err(InvalidLabel::TooLong { .. })) => {
                Err(TillError::bad("X-Till-Metadata header is longer than 4096 bytes."))
            }
            Some(Err(_)) => Err(TillError::bad("X-Till-Metadata header is not printable ASCII.")),
        }
    }

    /// The volumes that the request names, if it names any.
    pub(super) fn named_providers(&self) -> Result<Option<IdSet>, TillError> {
        let lists = [wire::PROVIDERS, "x-till-provider"].map(|name| self.till_header(name));
        let mut first = None;
        let mut named = IdSet::EMPTY;
        for list in lists.iter().flatten() {
            let mut seen = std::collections::HashSet::new();
            for name in list.split(',').map(str::trim).filter(|name| !name.is_empty()) {
                if !seen.insert(name) && self.request.method() == "GET" {
                    return Err(TillError::bad("X-Till-Provider header repeats a name."));
                }
                first.get_or_insert(name);
                self.providers_called(name).iter().for_each(|volume| named.insert(volume));
            }
        }
        match first {
            Some(name) if named.is_empty() => {
                let reason = format!("Specified provider \"{name}\" not found.");
                Err(TillError::quoted(StatusCode::NOT_FOUND, reason))
            }
            first => Ok(first.map(|_| named)),
        }
    }

    /// The provider of that name, or else those of that type.
    pub(super) fn providers_called(&self, name: &str) -> IdSet {
        let topology = self.gateway.topology();
        let named = topology.volume_named(name).map(|volume| IdSet::from_iter([volume]));
        named.unwrap_or_else(|| {
            self.volumes_where(|v| v.kind == name || till::type_name(&v.kind) == name)
        })
    }

    pub(super) fn volumes_where(&self, keep: impl Fn(&terrace_oracle::Volume) -> bool) -> IdSet {
        let topology = self.gateway.topology();
        let volumes = topology.volumes().iter().enumerate();
        volumes
            .filter(|(_, volume)| !volume.name.is_empty() && keep(volume))
            .map(|(id, _)| id)
            .collect()
    }

    /// The volumes that the request may use: those that it names, or else those that take `key`.
    pub(super) fn till_scope(&self, key: &Key) -> Result<IdSet, TillError> {
        let whitelisted = || self.till.settings.load().whitelisted(key, &self.gateway.topology());
        let scope = self.named_providers()?.unwrap_or_else(whitelisted);
        if scope.intersection(self.volumes_where(|_| true)).is_empty() {
            let reason = "No providers could handle the provided key. \
                          Ensure that whitelists are appropriately configured.";
            return Err(TillError::quoted(StatusCode::NOT_FOUND, reason));
        }
        Ok(scope)
    }
}
