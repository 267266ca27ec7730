//! Whether a caller may make a call, judged on every bucket and key that the call reaches.

use std::borrow::Cow;

use actix_web::http::Method;
use terrace_tiers::Key;

use super::config::Buckets;
use super::error::{Code, Result};
use super::operation::{Kind, significant};
use super::request::{S3Request, check_names};
use crate::access::{Action, Caller, Guard};

/// The canned ACLs that share an object with nobody but the bucket's owner.
const PRIVATE_ACLS: [&str; 3] = ["private", "bucket-owner-full-control", "bucket-owner-read"];

/// The parameters of the calls for `admin` that are known to act on the object in their path.
const OF_AN_OBJECT: [&str; 4] = ["acl", "restore", "torrent", "versionId"];

pub(super) struct Permissions<'a> {
    pub guard: &'a Guard,
    pub caller: &'a Caller,
    pub buckets: &'a Buckets,
    pub key_prefix: &'a str,
}

/// Makes an [`Action`] of a key in the cache.
type Verb = for<'k> fn(&'k [u8]) -> Action<'k>;

const GET: Verb = |key| Action::Get(key);
const HEAD: Verb = |key| Action::Head(key);
const INSPECT: Verb = |key| Action::Inspect(key);
const PUT: Verb = |key| Action::Put(key);
const DELETE: Verb = |key| Action::Delete(key);
const ADMIN: Verb = |key| Action::Admin(Some(key));

impl Permissions<'_> {
    /// Checks all but the keys in a body.
    pub fn check(&self, request: &S3Request, kind: Kind) -> Result<()> {
        let bucket = &request.bucket;
        let key = &request.key;
        match kind {
            Kind::Read if request.head.method == Method::HEAD => self.object(HEAD, bucket, key)?,
            Kind::Read | Kind::Inspect => self.object(GET, bucket, key)?,
            Kind::List => {
                let prefix = request.parameters.get("prefix").unwrap_or_default();
                self.prefix(INSPECT, bucket, prefix)?;
                self.resolved(bucket, prefix)?
                    .map_or(Ok(()), |it| self.prefix(INSPECT, bucket, &it))?;
            }
            Kind::ListBuckets => self.within(self.key_prefix.as_bytes(), &[INSPECT])?,
            Kind::Locate => {
                self.check_served(bucket)?;
                self.within(&cache_name(self.key_prefix, bucket, ""), &[HEAD, PUT, ADMIN])?;
            }
            Kind::Stage | Kind::Write | Kind::Assemble => self.object(PUT, bucket, key)?,
            Kind::Delete => self.object(DELETE, bucket, key)?,
            Kind::DeleteMany => self.check_served(bucket)?,
            Kind::Preflight => self.rules(HEAD, bucket, key)?,
            Kind::Admin => self.admin(request)?,
            Kind::Unsupported => {
                let message = "Terrace cannot check this call, so send it to the upstream itself";
                return Err(Code::NotImplemented.because(message));
            }
        }
        if let Some(source) = request.copy_source()? {
            self.object(GET, &source.bucket, &source.key)?;
        }
        if kind != Kind::Read && needs_admin(request) {
            self.object(ADMIN, bucket, key)?;
        }
        Ok(())
    }

    /// A service may ignore a parameter that it does not know, and make the plain call. Or it may
    /// ignore the key, and act on the bucket.
    fn admin(&self, request: &S3Request) -> Result<()> {
        let bucket = &request.bucket;
        self.object(ADMIN, bucket, &request.key)?;
        if !significant(request).all(|name| OF_AN_OBJECT.contains(&name)) {
            self.prefix(ADMIN, bucket, "")?;
        }
        let verb = match request.head.method.as_str() {
            "GET" => GET,
            "HEAD" => HEAD,
            "DELETE" => DELETE,
            _ => PUT,
        };
        let listed = request.parameters.get("prefix").filter(|_| request.key.is_empty());
        self.rules(verb, bucket, listed.unwrap_or(&request.key))
    }

    /// Judges both readings of `key` by the rules, whatever the caller's token.
    fn rules(&self, verb: Verb, bucket: &str, key: &str) -> Result<()> {
        self.check_served(bucket)?;
        let resolved = self.resolved(bucket, key)?;
        for key in [key].into_iter().chain(resolved.as_deref()) {
            self.guard.check_rules(self.caller, verb(&cache_name(self.key_prefix, bucket, key)))?;
        }
        Ok(())
    }

    /// Checks one key of a batch delete.
    pub fn check_delete(&self, bucket: &str, key: &str) -> Result<()> {
        check_names(bucket, key)?;
        self.object(DELETE, bucket, key)
    }

    /// Whether a listing of buckets may show this one. Saying no is not counted as a refusal.
    pub fn shows(&self, bucket: &str) -> bool {
        let name = cache_name(self.key_prefix, bucket, "");
        self.buckets.contains(bucket) && self.guard.allows_within(self.caller, &name, INSPECT)
    }

    /// S3 takes `a/../b` as it stands, but a proxy before the upstream may not. So the caller must
    /// be allowed both readings.
    fn object(&self, verb: Verb, bucket: &str, key: &str) -> Result<()> {
        self.prefix(verb, bucket, key)?;
        match self.resolved(bucket, key)? {
            Some(resolved) if resolved.is_empty() => self.prefix(ADMIN, bucket, ""),
            Some(resolved) => self.prefix(verb, bucket, &resolved),
            None => Ok(()),
        }
    }

    fn resolved(&self, bucket: &str, key: &str) -> Result<Option<String>> {
        match resolve(key) {
            Some(Cow::Owned(resolved)) => Ok(Some(resolved)),
            Some(Cow::Borrowed(_)) => Ok(None),
            None => Err(Code::AccessDenied
                .because(format!("the key's .. segments lead out of the bucket {bucket}"))),
        }
    }

    fn prefix(&self, verb: Verb, bucket: &str, key: &str) -> Result<()> {
        self.check_served(bucket)?;
        Ok(self.guard.check(self.caller, verb(&cache_name(self.key_prefix, bucket, key)))?)
    }

    /// Passes a caller who may do one of `verbs` somewhere under `prefix`.
    fn within(&self, prefix: &[u8], verbs: &[Verb]) -> Result<()> {
        if verbs.iter().any(|verb| self.guard.allows_within(self.caller, prefix, *verb)) {
            return Ok(());
        }
        Ok(self.guard.check(self.caller, verbs[0](prefix))?)
    }

    fn check_served(&self, bucket: &str) -> Result<()> {
        if self.buckets.contains(bucket) {
            return Ok(());
        }
        let message = format!("the bucket {bucket} is not among `buckets` in Terrace's [s3]");
        Err(Code::AccessDenied.because(message))
    }
}

fn cache_name(key_prefix: &str, bucket: &str, key: &str) -> Vec<u8> {
    [key_prefix, bucket, "/", key].concat().into_bytes()
}

/// The key under which the cache holds an object.
pub(super) fn cache_key(key_prefix: &str, bucket: &str, key: &str) -> Result<Key> {
    Key::new(cache_name(key_prefix, bucket, key)).map_err(|it| Code::KeyTooLongError.because(it))
}

/// Whether the request shares an object, or overrides a lock on it, beside what it mainly does.
fn needs_admin(request: &S3Request) -> bool {
    request.headers.iter().any(|(name, value)| match name.as_str() {
        "x-amz-acl" => !PRIVATE_ACLS.iter().any(|private| value == private),
        "x-amz-bypass-governance-retention" => !value.as_bytes().eq_ignore_ascii_case(b"false"),
        name => name.starts_with("x-amz-grant-"),
    })
}

/// Whether `key` has a segment that some server would take as a step upwards.
pub(super) fn climbs(key: &str) -> bool {
    key.contains("..") && key.split(['/', '\\']).any(|segment| segment == "..")
}

/// `key` as a server that tidies paths would read it, or `None` if that is outside the bucket.
/// It is borrowed if there is nothing to tidy.
pub(super) fn resolve(key: &str) -> Option<Cow<'_, str>> {
    let climbs = climbs(key);
    let is_redundant = |segment| matches!(segment, "" | ".");
    let inner = key.strip_suffix('/').unwrap_or(key);
    if key.is_empty() || !climbs && !inner.split('/').any(is_redundant) {
        return Some(key.into());
    }
    let mut segments = Vec::new();
    for segment in key.split(|c| c == '/' || climbs && c == '\\') {
        if segment == ".." {
            segments.pop()?;
        } else if !is_redundant(segment) {
            segments.push(segment);
        }
    }
    if key.ends_with('/') {
        segments.push("");
    }
    Some(segments.join("/").into())
}

#[cfg(test)]
mod tests {
    use super::resolve;

    #[test]
    fn a_key_is_resolved_as_far_upwards_as_any_server_would_take_it() {
        for (key, resolved) in [
            ("a/b/", Some("a/b/")),
            ("a..b\\c", Some("a..b\\c")),
            ("/a//./b/", Some("a/b/")),
            ("a//../b", Some("b")),
            ("a/..\\b", Some("b")),
            ("a/..", Some("")),
            ("/", Some("")),
            ("a/../../b", None),
        ] {
            assert_eq!(resolve(key).as_deref(), resolved, "{key}");
        }
    }
}
