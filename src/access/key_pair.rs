//! Tokens as S3's clients know them: an access key id, and a secret key that signs requests.

use actix_web::dev::RequestHead;
use actix_web::http::header::HOST;
use arc_swap::Guard as Loaded;

use super::browser::{self, Foreign};
use super::caller::Credential;
use super::token::Digest;
use super::{Access, Action, Caller, Denied, Guard, Reason, rule};

/// A token that has an `id`. Checking a signature takes the secret itself, and not its digest.
#[derive(Clone)]
pub(crate) struct KeyPair {
    id: String,
    secret: String,
    /// Of both, so that two ids which share a secret do not share their permissions.
    pub(super) digest: Digest,
}

impl KeyPair {
    pub(super) fn new(id: &str, secret: &str) -> Self {
        // No header can carry a zero byte, so no bearer token has this digest.
        let digest = Digest::of([id, "\0", secret].concat().as_bytes());
        Self { id: id.to_owned(), secret: secret.to_owned(), digest }
    }

    pub(crate) fn secret(&self) -> &str {
        &self.secret
    }
}

impl PartialEq for KeyPair {
    fn eq(&self, other: &Self) -> bool {
        self.digest.is(&other.digest)
    }
}

impl Caller {
    /// The client behind a request whose signature by `pair` has been verified.
    pub(crate) fn signed(request: &RequestHead, pair: &KeyPair) -> Self {
        Self { credential: Credential::Token(pair.digest), ..Self::anonymous(request) }
    }
}

impl Access {
    fn key_pairs(&self) -> impl Iterator<Item = &KeyPair> {
        self.tokens.iter().filter_map(|token| token.pair.as_ref())
    }

    pub(crate) fn has_key_pairs(&self) -> bool {
        self.key_pairs().next().is_some()
    }

    pub(crate) fn key_pair(&self, id: &str) -> Option<&KeyPair> {
        self.key_pairs().find(|pair| pair.id == id)
    }

    /// What `host` has before the longest of this server's names, which is `localhost` or among
    /// `hosts`. A host that is such a name has nothing.
    pub(crate) fn subdomain(&self, host: &str) -> Option<String> {
        let name = host.rsplit_once(':').map_or(host, |(name, _port)| name).trim_end_matches('.');
        let own = self.hosts.iter().map(|own| own.strip_prefix("*.").unwrap_or(own));
        let starts = own.chain(["localhost"]).filter_map(|own| {
            let (start, end) = name.split_at_checked(name.len().checked_sub(own.len())?)?;
            let is_own =
                end.eq_ignore_ascii_case(own) && (start.is_empty() || start.ends_with('.'));
            is_own.then_some(start)
        });
        starts.min_by_key(|start| start.len())?.strip_suffix('.').map(str::to_ascii_lowercase)
    }
}

impl Guard {
    /// The config in force.
    pub(crate) fn access(&self) -> Loaded<std::sync::Arc<Access>> {
        self.access.load()
    }

    /// The check of `Host` and of a page's site, for a port that lends the operator's credentials.
    /// With no tokens it spares no request. With tokens a page needs a signature, as anyone does.
    pub(crate) fn check_site(&self, request: &RequestHead) -> Result<(), Denied> {
        let access = self.access.load();
        let is_open = access.tokens.is_empty();
        if !is_open && access.hosts.is_empty() {
            return Ok(());
        }
        let host = request.headers.get(HOST).map(|value| value.to_str().unwrap_or("?.?"));
        let is_own =
            |host| browser::is_own(host, &access.hosts) || access.subdomain(host).is_some();
        let cause = if !host.is_none_or(is_own) {
            Foreign::UnknownHost.to_string()
        } else if is_open && !browser::is_same_origin(request) {
            "another site's page needs a presigned URL, and so an [[access.token]]".to_owned()
        } else {
            return Ok(());
        };
        self.refused[Reason::Site as usize].add(1);
        Err(Denied::Forbidden(cause))
    }

    /// The rules alone, for what a call may also do, and for a call that cannot be signed.
    pub(crate) fn check_rules(&self, caller: &Caller, action: Action) -> Result<(), Denied> {
        let Some(number) = rule::denial(&self.access.load().rules, caller.address, action) else {
            return Ok(());
        };
        self.refused[Reason::Rule as usize].add(1);
        Err(Denied::Forbidden(format!("access rule {number} denies this")))
    }

    /// Counts a request whose signature was refused.
    pub(crate) fn count_unauthenticated(&self) {
        self.refused[Reason::Token as usize].add(1);
    }

    /// Whether `caller` may do `verb` to some key under `prefix`. A no is not counted as a refusal.
    pub(crate) fn allows_within(
        &self,
        caller: &Caller,
        prefix: &[u8],
        verb: for<'k> fn(&'k [u8]) -> Action<'k>,
    ) -> bool {
        let access = self.access.load();
        let narrower = access.tokens.iter().map(|token| &token.key_prefix[..]);
        let narrower =
            narrower.chain(access.rules.iter().filter_map(|it| it.key_prefix.as_deref()));
        let narrower = narrower.filter(|own| own.starts_with(prefix));
        [prefix].into_iter().chain(narrower).any(|key| access.judge(caller, verb(key)).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_stands_before_the_longest_of_the_servers_names() {
        let hosts = vec!["*.example.com".into(), "s3.example.com".into()];
        let access = Access { hosts, ..Access::default() };
        for (host, bucket) in [
            ("lake.localhost:5633", Some("lake")),
            ("A.b.S3.example.com.", Some("a.b")),
            ("lake.example.com", Some("lake")),
            ("s3.example.com:443", None),
            ("lakelocalhost", None),
            ("lake.example.com.other.net", None),
            ("[::1]:5633", None),
        ] {
            assert_eq!(access.subdomain(host).as_deref(), bucket, "{host}");
        }
    }
}
