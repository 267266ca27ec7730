//! Who is asking.

use std::net::IpAddr;

use actix_web::dev::RequestHead;
use actix_web::http::header::AUTHORIZATION;

use super::Guard;
use super::browser::{self, Foreign};
use super::token::Digest;

/// A client, as its front end sees it. It is judged afresh on each call, so it may be kept for
/// the life of a connection.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Caller {
    /// The client's address, or `None` for this process itself.
    pub address: Option<IpAddr>,
    pub(super) credential: Credential,
    pub(super) foreign: Option<Foreign>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Credential {
    Trusted,
    None,
    Token(Digest),
    Tokenless(Tokenless),
}

/// A front end whose protocol cannot carry a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tokenless {
    CacheOrBust,
    Shardcache,
}

impl Tokenless {
    pub(crate) const ALL: [Self; 2] = [Self::CacheOrBust, Self::Shardcache];

    /// Its section in the config.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::CacheOrBust => "cacheorbust",
            Self::Shardcache => "shardcache",
        }
    }

    pub(crate) fn refusal(self) -> String {
        let name = self.name();
        format!(
            "this server needs a token, which the {name} protocol cannot carry; \
             to allow it without one, set tokenless = [\"{name}\"] under [access]"
        )
    }
}

impl Caller {
    /// This process, or a node that has proved it is one and has checked its own client.
    /// It is never refused.
    pub(crate) const TRUSTED: Self =
        Self { address: None, credential: Credential::Trusted, foreign: None };

    /// A client of a protocol that cannot carry a token.
    pub(crate) fn tokenless(address: IpAddr, front_end: Tokenless) -> Self {
        Self { address: Some(address), credential: Credential::Tokenless(front_end), foreign: None }
    }

    /// The same client, of an HTTP front end whose usual clients know nothing of tokens.
    pub(crate) fn or_tokenless(self, front_end: Tokenless) -> Self {
        match self.credential {
            Credential::None => Self { credential: Credential::Tokenless(front_end), ..self },
            _ => self,
        }
    }

    /// The client behind a request, by its address alone.
    pub(crate) fn anonymous(request: &RequestHead) -> Self {
        let address = request.peer_addr.map(|peer| peer.ip());
        Self { address, credential: Credential::None, foreign: None }
    }
}

impl Guard {
    /// The client behind an HTTP request.
    pub(crate) fn caller(&self, request: &RequestHead) -> Caller {
        let sent = request.headers.get(AUTHORIZATION);
        let digest = sent.and_then(|value| Digest::of_header(value.as_bytes()));
        Caller {
            credential: digest.map_or(Credential::None, Credential::Token),
            foreign: browser::foreign(request, &self.access.load()),
            ..Caller::anonymous(request)
        }
    }

    /// The same, for a request that only reads an object. With no access config, it reads no header.
    #[inline]
    pub(crate) fn reader(&self, request: &RequestHead) -> Caller {
        if self.is_enforcing() { self.caller(request) } else { Caller::anonymous(request) }
    }
}
