//! Terrace's own headers.

use std::time::Duration;

use actix_web::http::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderName, HeaderValue};
use terrace_oracle::IdSet;
use terrace_tiers::{Label, Labels};

use super::Call;
use crate::engine::{Change, Failure, Ttl};
use crate::frontend::http::{Problem, target};

pub(crate) const TTL: HeaderName = HeaderName::from_static("x-terrace-ttl");
pub(crate) const TIER: HeaderName = HeaderName::from_static("x-terrace-tier");
pub(crate) const DEGRADED: HeaderName = HeaderName::from_static("x-terrace-degraded");
const META: HeaderName = HeaderName::from_static("x-terrace-meta");
const SYNC: HeaderName = HeaderName::from_static("x-terrace-sync");
const VOLATILE: HeaderName = HeaderName::from_static("x-terrace-volatile");
const PROVIDERS: HeaderName = HeaderName::from_static("x-terrace-providers");

/// The headers that are stored with an object, and their names as the docs write them.
pub(crate) static STORED: [(Label, HeaderName, &str); 3] = [
    (Label::META, META, "X-Terrace-Meta"),
    (Label::CONTENT_TYPE, CONTENT_TYPE, "Content-Type"),
    (Label::CONTENT_ENCODING, CONTENT_ENCODING, "Content-Encoding"),
];

/// A name from the config as a header value, escaped if it has to be.
pub(crate) fn text(name: &str) -> HeaderValue {
    let escaped = |_| HeaderValue::try_from(target::encode(name.as_bytes()));
    HeaderValue::from_str(name).or_else(escaped).unwrap_or(HeaderValue::from_static(""))
}

pub(crate) fn degraded(failures: &[Failure]) -> HeaderValue {
    text(&failures.iter().map(|failure| &*failure.provider).collect::<Vec<_>>().join(","))
}

/// Whether a header makes a request partial or conditional, or is one of Terrace's own.
pub(crate) fn is_option(name: &HeaderName) -> bool {
    let name = name.as_str();
    name == "range" || name.starts_with("if-") || name.starts_with("x-terrace-")
}

impl Call<'_> {
    /// A header that [`is_option`]. Most requests have none, and are spared the search for each.
    #[inline]
    pub(crate) fn option(&self, name: &HeaderName) -> Option<String> {
        debug_assert!(is_option(name));
        if self.has_options { self.header(name) } else { None }
    }

    /// The header's lines, joined as a list.
    pub(crate) fn header(&self, name: &HeaderName) -> Option<String> {
        let lines = self
            .request
            .headers()
            .get_all(name)
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        lines.map(String::from).reduce(|list, line| format!("{list}, {line}"))
    }

    pub(crate) fn ttl(&self) -> Result<Option<Ttl>, Problem> {
        let Some(text) = self.option(&TTL) else { return Ok(None) };
        let duration = match text.to_ascii_lowercase().as_str() {
            "never" => return Ok(Some(Ttl::Never)),
            "default" => return Ok(Some(Ttl::Default)),
            _ => match text.parse() {
                Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
                Err(_) => humantime::parse_duration(&text).ok(),
            },
        };
        let ttl = duration.filter(|duration| !duration.is_zero()).map(Ttl::After);
        ttl.map(Some).ok_or_else(|| {
            let remedy = "use seconds above 0, a duration such as 90m, `never` or `default`";
            Problem::bad_request(format!("X-Terrace-TTL is {text:?}; {remedy}"))
        })
    }

    pub(crate) fn labels(&self) -> Result<Labels, Problem> {
        let mut labels = Labels::default();
        for (label, header, name) in &STORED {
            if let Some(value) = self.header(header) {
                let refuse = |cause| Problem::bad_request(format!("{name} {cause}"));
                labels.set(*label, value.as_bytes()).map_err(refuse)?;
            }
        }
        Ok(labels)
    }

    pub(crate) fn volatile(&self) -> Result<bool, Problem> {
        self.option(&VOLATILE).map_or(Ok(false), |text| flag("X-Terrace-Volatile", &text))
    }

    pub(crate) fn change(&self) -> Result<Change, Problem> {
        let sync = self.option(&SYNC);
        if let Some(text) = sync.as_ref().filter(|text| !text.eq_ignore_ascii_case("all")) {
            return Err(Problem::bad_request(format!(
                "X-Terrace-Sync is {text:?}; use `all`, or leave it out"
            )));
        }
        Ok(Change {
            scope: self.scope()?,
            sync: sync.is_some(),
            condition: self.condition(),
            ..Change::default()
        })
    }

    pub(crate) fn scope(&self) -> Result<IdSet, Problem> {
        self.option(&PROVIDERS).map_or(Ok(IdSet::ALL), |names| self.providers(&names))
    }

    /// The volumes in a comma-separated list of provider names.
    pub(crate) fn providers(&self, names: &str) -> Result<IdSet, Problem> {
        let topology = self.gateway.topology();
        let unknown = |name: &str| {
            let known: Vec<_> = topology.names().collect();
            Problem::bad_request(format!("there is no provider {name:?}; use {}", known.join(", ")))
        };
        let names = names.split(',').map(str::trim);
        names.map(|name| topology.volume_named(name).ok_or_else(|| unknown(name))).collect()
    }
}

pub(crate) fn flag(name: &str, text: &str) -> Result<bool, Problem> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err(Problem::bad_request(format!("{name} is {text:?}; use 1 or 0"))),
    }
}
