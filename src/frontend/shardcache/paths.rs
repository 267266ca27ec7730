//! What a URL's path names on Shardcache's HTTP port, and a key's content type.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

const TYPES: &[(&str, &str)] = &[
    ("avi", "video/x-msvideo"),
    ("bmp", "image/bmp"),
    ("css", "text/css"),
    ("gif", "image/gif"),
    ("gz", "application/x-gunzip"),
    ("htm", "text/html"),
    ("html", "text/html"),
    ("ico", "image/x-icon"),
    ("jpeg", "image/jpeg"),
    ("jpg", "image/jpeg"),
    ("js", "application/x-javascript"),
    ("json", "text/json"),
    ("m4v", "video/x-m4v"),
    ("mov", "video/quicktime"),
    ("mp3", "audio/x-mp3"),
    ("mp4", "video/mp4"),
    ("mpeg", "video/mpeg"),
    ("mpg", "video/mpeg"),
    ("ogg", "application/ogg"),
    ("pdf", "application/pdf"),
    ("png", "image/png"),
    ("rtf", "application/rtf"),
    ("svg", "image/svg+xml"),
    ("tar", "application/x-tar"),
    ("ttf", "application/x-font-ttf"),
    ("txt", "text/plain"),
    ("wav", "audio/x-wav"),
    ("webm", "video/webm"),
    ("xml", "text/xml"),
    ("zip", "application/x-zip-compressed"),
];

/// `basepath` and `baseadminpath`, with no slash at either end.
pub(crate) struct Bases {
    pub keys: String,
    pub admin: String,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Resource {
    Key(Vec<u8>),
    Page(Page),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Page {
    Health,
    Stats,
    Index,
}

impl Page {
    fn named(name: &[u8]) -> Option<Self> {
        [Self::Health, Self::Stats, Self::Index].into_iter().find(|page| page.name() == name)
    }

    fn name(self) -> &'static [u8] {
        match self {
            Self::Health => b"__health__",
            Self::Stats => b"__stats__",
            Self::Index => b"__index__",
        }
    }
}

impl Resource {
    /// What the ACL's patterns are matched against.
    pub fn name(&self) -> &[u8] {
        match self {
            Self::Key(key) => key,
            Self::Page(page) => page.name(),
        }
    }
}

impl Bases {
    pub(super) fn resolve(&self, encoded: &str) -> Option<Resource> {
        let path = tidy(&percent_decode_str(encoded).collect::<Vec<_>>());
        let under = |base: &str| match base {
            "" => path.strip_prefix(b"/"),
            _ => path.strip_prefix(b"/")?.strip_prefix(base.as_bytes())?.strip_prefix(b"/"),
        };
        let is_apart = !self.admin.is_empty() && self.admin != self.keys;
        let admin = under(&self.admin).filter(|_| is_apart);
        if let Some(page) = admin.and_then(Page::named) {
            return Some(Resource::Page(page));
        } else if admin.is_some() && !self.keys.starts_with(&format!("{}/", self.admin)) {
            return None;
        }
        let name = under(&self.keys).filter(|name| !name.is_empty())?;
        let page = Page::named(name).filter(|_| !is_apart);
        Some(page.map_or_else(|| Resource::Key(name.into()), Resource::Page))
    }
}

/// Drops the slashes, backslashes and pairs of dots that follow a slash.
fn tidy(mut path: &[u8]) -> Vec<u8> {
    let mut tidied = Vec::with_capacity(path.len());
    while let [byte, rest @ ..] = path {
        tidied.push(*byte);
        path = rest;
        while let (b'/', [b'/' | b'\\', rest @ ..] | [b'.', b'.', rest @ ..]) = (byte, path) {
            path = rest;
        }
    }
    tidied
}

/// `mapped` goes by all that follows the key's first dot, and the built-in table by its suffix.
pub(super) fn content_type<'a>(key: &[u8], mapped: &'a BTreeMap<String, String>) -> &'a str {
    let key = String::from_utf8_lossy(key);
    let own = key.split_once('.').and_then(|(_, extension)| mapped.get(extension));
    let suffix = key.rsplit_once('.').map_or("", |(_, suffix)| suffix);
    let built_in = TYPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(suffix));
    own.map_or(built_in.map_or("application/octet-stream", |(_, kind)| kind), String::as_str)
}

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const PATH: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "shardcache_path",
    run: |input| {
        let text = String::from_utf8_lossy(input);
        drop(super::acl::Line::parse(&text));
        if let Some(target) = (Bases { keys: "k".into(), admin: "admin".into() }).resolve(&text) {
            assert!(
                !target.name().is_empty() && !target.name().windows(3).any(|three| three == b"/..")
            );
            assert!(!content_type(target.name(), &BTreeMap::new()).is_empty());
        }
    },
    seeds: || {
        ["/k//a/..%2F\\b.PNG", "/admin/__index__", "^a+ = deny:PUT:10.0.0.0/8"]
            .map(Vec::from)
            .into()
    },
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_resolve_as_in_shardcached() {
        let key = |key: &str| Some(Resource::Key(key.into()));
        for (keys, admin, path, expected) in [
            ("", "", "/a+b%20c", key("a+b c")),
            ("", "", "//a/..%2F\\b..c", key("a/b..c")),
            ("", "", "/", None),
            ("", "", "/__stats__", Some(Resource::Page(Page::Stats))),
            ("k", "", "/k/__index__", Some(Resource::Page(Page::Index))),
            ("k", "k", "/k/a", key("a")),
            ("k", "", "/ka", None),
            ("k", "adm", "/k/__stats__", key("__stats__")),
            ("k", "adm", "/adm/__health__", Some(Resource::Page(Page::Health))),
            ("", "adm", "/adm/a", None),
            ("", "adm", "/a", key("a")),
            ("adm/k", "adm", "/adm/k/a", key("a")),
        ] {
            assert_eq!(
                Bases { keys: keys.into(), admin: admin.into() }.resolve(path),
                expected,
                "{path}"
            );
        }
    }

    #[test]
    fn a_mapping_goes_by_the_first_dot_and_the_table_by_the_last() {
        let mapped = [("tar.gz".to_owned(), "a/b".to_owned())].into();
        let types = ["x.tar.gz", "x.TAR.GZ", "x.y.Json", "json"]
            .map(|key| content_type(key.as_bytes(), &mapped));
        assert_eq!(types, ["a/b", "application/x-gunzip", "text/json", "application/octet-stream"]);
    }
}
