//! Who may do what: tokens, rules, and the guard against other sites' pages.
//!
//! A front end describes its client as a [`Caller`], and the gateway asks the [`Guard`].

mod browser;
mod caller;
pub(crate) mod config;
mod cursor;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod key_filter;
mod key_pair;
mod rule;
mod tls;
mod token;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use rustls::server::ResolvesServerCert;
use rustls::sign::CertifiedKey;

use crate::metrics::{Collect, Counter, Scrape};
use caller::Credential;
pub(crate) use caller::{Caller, Tokenless};
pub(crate) use cursor::unseal;
pub(crate) use key_filter::KeyFilter;
pub(crate) use key_pair::KeyPair;
pub(crate) use rule::{Method, Rule};
pub(crate) use tls::{Certificate, certified_key};
pub(crate) use token::{Permission, Token};

/// What a caller wants to do. The bytes are a key, or the prefix of many.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Action<'a> {
    /// Anything at all. Any token will do, and rules do not apply.
    Enter,
    Get(&'a [u8]),
    Head(&'a [u8]),
    /// Listing, explaining or locating.
    Inspect(&'a [u8]),
    Put(&'a [u8]),
    Retime(&'a [u8]),
    Delete(&'a [u8]),
    /// Figures about the whole cache.
    Stats,
    /// Running the server: reloading, copying, migrating, registering a peer.
    Admin(Option<&'a [u8]>),
}

impl<'a> Action<'a> {
    fn method(self) -> Option<Method> {
        Some(match self {
            Self::Enter => return None,
            Self::Get(_) | Self::Inspect(_) | Self::Stats => Method::Get,
            Self::Head(_) => Method::Head,
            Self::Put(_) => Method::Put,
            Self::Retime(_) => Method::Patch,
            Self::Delete(_) => Method::Delete,
            Self::Admin(_) => Method::Post,
        })
    }

    fn key(self) -> Option<&'a [u8]> {
        match self {
            Self::Get(key) | Self::Head(key) | Self::Inspect(key) => Some(key),
            Self::Put(key) | Self::Retime(key) | Self::Delete(key) => Some(key),
            Self::Admin(key) => key,
            Self::Enter | Self::Stats => None,
        }
    }
}

/// The `[access]` section, and the certificate.
#[derive(Default)]
pub(crate) struct Access {
    pub open: bool,
    pub tokens: Vec<Token>,
    pub rules: Vec<Rule>,
    /// The front ends that need no token.
    pub tokenless: Vec<Tokenless>,
    /// The names by which this server is known, in lower case.
    pub hosts: Vec<String>,
    pub certificate: Option<Arc<CertifiedKey>>,
    /// Whether a read may be made with the operator's credentials, so that `Host` matters to it too.
    pub lends_credentials: bool,
}

/// Why a request was refused, as a metric's label.
#[derive(Clone, Copy)]
enum Reason {
    Token,
    Permission,
    Rule,
    Site,
}

const REASONS: [&str; 4] = ["token", "permission", "rule", "site"];

type Refusal = (Reason, String);

/// A request that the access check refused, with the reason to tell its caller.
#[derive(Debug)]
pub(crate) enum Denied {
    /// The caller has no token that this server knows.
    Unauthenticated(String),
    Forbidden(String),
}

impl Access {
    /// Whether some caller could be refused for who it is.
    pub(crate) fn restricts(&self) -> bool {
        !self.tokens.is_empty() || !self.rules.is_empty()
    }

    fn checks_host_of_reads(&self) -> bool {
        self.lends_credentials || !self.hosts.is_empty()
    }

    fn judge(&self, caller: &Caller, action: Action) -> Result<(), Refusal> {
        if matches!(caller.credential, Credential::Trusted) {
            return Ok(());
        }
        if let Some(foreign) = caller.foreign.filter(|foreign| foreign.bars(action, self)) {
            return Err((Reason::Site, foreign.to_string()));
        }
        if !self.tokens.is_empty() {
            self.judge_token(caller, action)?;
        }
        match rule::denial(&self.rules, caller.address, action) {
            Some(number) => Err((Reason::Rule, format!("access rule {number} denies this"))),
            None => Ok(()),
        }
    }

    fn judge_token(&self, caller: &Caller, action: Action) -> Result<(), Refusal> {
        match caller.credential {
            Credential::Token(digest) => token::judge(&self.tokens, &digest, action),
            Credential::Tokenless(front_end) if self.tokenless.contains(&front_end) => Ok(()),
            Credential::Tokenless(front_end) => Err((Reason::Token, front_end.refusal())),
            Credential::None | Credential::Trusted => Err((
                Reason::Token,
                "this server needs a token; send it as Bearer, or as the password of Basic".into(),
            )),
        }
    }
}

/// The access config in force.
#[derive(Default)]
pub(crate) struct Guard {
    /// False spares a request everything but this load.
    enforcing: AtomicBool,
    access: ArcSwap<Access>,
    certificate: Arc<Certificate>,
    refused: [Counter; REASONS.len()],
}

impl Guard {
    pub(crate) fn set(&self, access: Access) {
        let enforcing = access.restricts() || access.checks_host_of_reads();
        self.certificate.replace(access.certificate.clone());
        self.access.store(Arc::new(access));
        self.enforcing.store(enforcing, Ordering::Release);
    }

    /// Gives the current certificate at each handshake.
    pub(crate) fn certificate(&self) -> Arc<dyn ResolvesServerCert> {
        self.certificate.clone()
    }

    fn is_enforcing(&self) -> bool {
        self.enforcing.load(Ordering::Acquire)
    }

    /// Refuses what the caller may not do, and counts that.
    #[inline]
    pub(crate) fn check(&self, caller: &Caller, action: Action) -> Result<(), Denied> {
        if !self.is_enforcing() && caller.foreign.is_none() {
            return Ok(());
        }
        self.enforce(caller, action)
    }

    fn enforce(&self, caller: &Caller, action: Action) -> Result<(), Denied> {
        self.access.load().judge(caller, action).map_err(|(reason, cause)| {
            self.refused[reason as usize].add(1);
            tracing::debug!(client = caller.address.map(tracing::field::display), "{cause}");
            match reason {
                Reason::Token => Denied::Unauthenticated(cause),
                _ => Denied::Forbidden(cause),
            }
        })
    }

    /// Takes the keys that `caller` may not read out of a page, and out of its cursor.
    pub(crate) fn censor<T>(
        &self,
        caller: &Caller,
        objects: &mut Vec<T>,
        key_of: impl Fn(&T) -> &[u8],
        cursor: &mut Option<Vec<u8>>,
    ) {
        let access = self.access.load();
        objects.retain(|object| access.judge(caller, Action::Inspect(key_of(object))).is_ok());
        let is_confined = access.judge(caller, Action::Inspect(b"")).is_err();
        if is_confined || access.rules.iter().any(Rule::can_hide_keys) {
            *cursor = cursor.take().map(cursor::seal);
        }
    }

    /// The part of `prefix` that the caller's token covers, for a listing.
    pub(crate) fn narrow(&self, caller: &Caller, prefix: &[u8]) -> Vec<u8> {
        let access = self.access.load();
        match &caller.credential {
            Credential::Token(digest) => token::narrow(&access.tokens, digest, prefix).to_vec(),
            _ => prefix.to_vec(),
        }
    }
}

impl Collect for Guard {
    fn collect(&self, scrape: &mut Scrape) {
        for (reason, count) in REASONS.into_iter().zip(&self.refused) {
            let help = "Requests that the access check refused.";
            scrape.counter(
                "terrace_access_refused_total",
                help,
                &[("reason", reason)],
                count.get(),
            );
        }
    }
}
