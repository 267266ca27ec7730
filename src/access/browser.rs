//! Requests that a browser makes for another site's page.

use std::fmt;
use std::net::Ipv4Addr;

use actix_web::dev::RequestHead;
use actix_web::http::header::{HOST, HeaderName, ORIGIN, USER_AGENT};

use super::{Access, Action};

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Foreign {
    /// The browser says that the page is another site's.
    CrossSite,
    /// The request is for a name that anyone may have pointed here (DNS rebinding).
    UnknownHost,
}

impl Foreign {
    pub(super) fn bars(self, action: Action, access: &Access) -> bool {
        match action {
            // Other sites may link to objects and pages, and embed them.
            Action::Enter | Action::Get(_) | Action::Head(_) => {
                self == Self::UnknownHost && access.checks_host_of_reads()
            }
            _ => true,
        }
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CrossSite => "another site's page may only fetch objects",
            Self::UnknownHost => {
                "the Host header is not a name that this server knows as its own; \
                 use its address, or add the name to `hosts` under [access]"
            }
        })
    }
}

pub(super) fn foreign(request: &RequestHead, access: &Access) -> Option<Foreign> {
    let header = |name| header(request, name);
    // A browser holds no token for a name that is not ours, so tokens alone stop rebinding.
    let checks_host = !access.hosts.is_empty()
        || access.tokens.is_empty()
            && (header(ORIGIN).or(header(FETCH_SITE)).is_some()
                || !access.open && access.rules.is_empty()
                || header(USER_AGENT).is_some_and(|agent| agent.starts_with("Mozilla/")));
    if checks_host && header(HOST).is_some_and(|host| !is_own(host, &access.hosts)) {
        return Some(Foreign::UnknownHost);
    }
    (!is_same_origin(request)).then_some(Foreign::CrossSite)
}

fn header(request: &RequestHead, name: HeaderName) -> Option<&str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or("?.?"))
}

/// False if a browser says that the request is for another site's page.
pub(super) fn is_same_origin(request: &RequestHead) -> bool {
    match (header(request, FETCH_SITE), header(request, ORIGIN)) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => (origin.split_once("://").zip(header(request, HOST)))
            .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host)),
        (None, None) => true,
    }
}

/// Whether `host` is listed, or is of a kind that a stranger cannot register.
pub(super) fn is_own(host: &str, listed: &[String]) -> bool {
    let name = host.rsplit_once(':').map_or(host, |(name, _port)| name);
    if host.starts_with('[') || !name.contains('.') || name.parse::<Ipv4Addr>().is_ok() {
        return true;
    }
    let name = name.trim_end_matches('.').to_ascii_lowercase();
    let matches = |own: &str| own.strip_prefix('*').map_or(own == name, |end| name.ends_with(end));
    listed.iter().map(String::as_str).chain(["localhost", "*.localhost"]).any(matches)
}
