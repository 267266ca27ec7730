//! Till's JSON config.

use std::collections::BTreeSet;
use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value};

use crate::config::translation::Toml;
use crate::config::values::{self, host_and_port};
use crate::engine::config::check_name;

type Result<T> = std::result::Result<T, String>;

const DEFAULT_PORT: u64 = 5632;
const DEFAULT_TIMEOUT_MS: u64 = 1000;
const RACKSPACE_IDENTITY: &str = "https://identity.api.rackspacecloud.com/v2.0";

/// What `tilld`'s command line adds to its config.
#[derive(Debug, Clone, Default)]
pub(crate) struct TillFlags {
    pub port: Option<u16>,
    pub data_dir: Option<String>,
}

/// One JSON object, and what starts the names of its keys in a message.
struct Keys<'a>(&'a Map<String, Value>, String);

impl<'a> Keys<'a> {
    fn name(&self, key: &str) -> String {
        format!("{}{key}", self.1)
    }

    fn read<T>(
        &self,
        key: &str,
        kind: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.0.get(key).filter(|value| !value.is_null());
        value
            .map(|value| read(value).ok_or_else(|| format!("{}: must be {kind}", self.name(key))))
            .transpose()
    }

    /// Text that is not empty.
    fn text(&self, key: &str) -> Result<Option<&'a str>> {
        Ok(self.read(key, "a string", Value::as_str)?.filter(|text| !text.is_empty()))
    }

    fn required(&self, key: &str) -> Result<&'a str> {
        self.text(key)?.ok_or_else(|| format!("{}: is missing", self.name(key)))
    }

    fn number(&self, key: &str) -> Result<Option<u64>> {
        self.read(key, "a number", number)
    }

    /// A number for which zero or less means "not set".
    fn positive(&self, key: &str) -> Result<Option<u64>> {
        Ok(self.number(key)?.filter(|&number| number > 0))
    }

    fn list(&self, key: &str) -> Result<Option<Vec<&'a str>>> {
        self.read(key, "a list of strings", |list| {
            list.as_array()?.iter().map(Value::as_str).collect()
        })
    }

    /// Sets `to` from the text at `key`, if there is any.
    fn copy(&self, toml: &mut Toml, key: &str, to: &str) -> Result<()> {
        self.text(key).map(|text| toml.set(&self.name(key), to, text))
    }

    fn copy_limit(&self, toml: &mut Toml, key: &str, to: &str) -> Result<()> {
        self.positive(key).map(|limit| toml.set(&self.name(key), to, limit))
    }
}

/// A number or a numeric string, less its fraction. One below zero is zero.
fn number(value: &Value) -> Option<u64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
    (number < 1e18).then_some(number as u64)
}

/// `lifespan_patterns` in the order of the file, which a [`Value`] forgets.
#[derive(Default)]
struct InOrder(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for InOrder {
    fn deserialize<D: Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        input.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for InOrder {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> std::result::Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

#[derive(serde::Deserialize)]
struct Patterns {
    lifespan_patterns: Option<InOrder>,
}

/// A provider that Till would have started.
struct Provider<'a> {
    keys: Keys<'a>,
    name: &'a str,
    whitelist: Option<Vec<&'a str>>,
    default_lifespan: Option<u64>,
    /// The keys of its type.
    own: Toml,
}

pub(crate) fn translate(json: &str, flags: &TillFlags) -> Result<Toml> {
    let root: Value =
        serde_json::from_str(json).map_err(|cause| format!("not valid JSON: {cause}"))?;
    let top = Keys(root.as_object().ok_or("must be a JSON object")?, String::new());
    let mut toml = Toml::default();
    let providers = providers(&top, &mut toml.warnings)?;
    let port = flags.port.map(u64::from).or(top.number("port")?).unwrap_or(DEFAULT_PORT);
    let port = u16::try_from(port).map_err(|_| "port: must be at most 65535")?;
    toml.set(
        "--data-dir",
        "data_dir",
        flags.data_dir.clone().unwrap_or(format!("terrace-data/tilld-{port}")),
    );

    let bind = top.text("bind")?.unwrap_or("127.0.0.1");
    toml.section("", "[http]");
    toml.set("bind", "listen", host_and_port(bind, port));
    if !["127.0.0.1", "localhost", "0.0.0.0", "::", "[::]"].contains(&bind) {
        toml.set("port", "also_listen", host_and_port("127.0.0.1", port));
    }
    // Where providers have defaults of their own, the object has no expiry and each copy has one.
    let default_lifespan = top.positive("default_lifespan")?;
    let each_its_own = providers.iter().any(|provider| provider.default_lifespan.is_some());
    toml.set("default_lifespan", "default_ttl", default_lifespan.filter(|_| !each_its_own));
    toml.open_for("bind", bind);
    toml.section("", "[oracle]");
    toml.set("", "read", "race");

    toml.section("", "[till]");
    top.copy(&mut toml, "public_address", "public_address")?;
    if providers.iter().any(|provider| provider.whitelist.is_some()) {
        toml.section("", "[till.whitelist]");
    }
    for Provider { keys, name, whitelist, .. } in &providers {
        check_name(name).map_err(|remedy| format!("{}: {remedy}", keys.name("name")))?;
        toml.set(&keys.name("whitelist"), &format!("\"{name}\""), whitelist.clone());
    }
    let patterns = serde_json::from_str::<Patterns>(json);
    let patterns =
        patterns.map_err(|_| "lifespan_patterns: must be one object, of patterns and seconds")?;
    for (pattern, seconds) in patterns.lifespan_patterns.unwrap_or_default().0 {
        let from = "lifespan_patterns";
        toml.section(from, "[[till.lifespan]]");
        toml.set(from, "key_regex", pattern);
        toml.set(
            from,
            "ttl",
            number(&seconds).ok_or(format!("{from}: each value must be a number"))?,
        );
    }

    let timeouts = [
        ("get_timeout_in_milliseconds", "timeout"),
        ("post_timeout_in_milliseconds", "write_timeout"),
    ];
    for (rank, provider) in (1..=providers.len()).rev().zip(providers) {
        let Provider { keys, name, own, .. } = provider;
        toml.section("providers", "[[provider]]");
        toml.set(&keys.name("name"), "name", name);
        toml.append(own);
        toml.set("providers", "quality", 100 * rank);
        // It also ends the copies of what has no expiry, such as Till's objects in S3.
        let lifespan = provider.default_lifespan.or(default_lifespan);
        toml.set(&keys.name("default_lifespan"), "default_ttl", lifespan);
        for (from, to) in timeouts {
            toml.set(from, to, format!("{}ms", top.positive(from)?.unwrap_or(DEFAULT_TIMEOUT_MS)));
        }
    }
    Ok(toml)
}

/// As in Till, a provider that is invalid or repeats a name is skipped.
fn providers<'a>(top: &Keys<'a>, warnings: &mut Vec<String>) -> Result<Vec<Provider<'a>>> {
    let mut providers = Vec::new();
    let mut names = BTreeSet::new();
    for (n, value) in
        top.read("providers", "a list", Value::as_array)?.into_iter().flatten().enumerate()
    {
        let keys = value.as_object().ok_or_else(|| format!("providers[{n}]: must be an object"));
        match keys.and_then(|keys| provider(Keys(keys, format!("providers[{n}].")))) {
            Ok(provider) if names.insert(provider.name) => providers.push(provider),
            Ok(_) => {
                warnings.push(format!("providers[{n}].name: is a repeat; the provider is skipped"))
            }
            Err(mistake) => warnings.push(format!("{mistake}; the provider is skipped")),
        }
    }
    if providers.is_empty() {
        return Err([&["providers: none can be used".to_owned()], &warnings[..]]
            .concat()
            .join("; "));
    }
    Ok(providers)
}

fn provider(keys: Keys<'_>) -> Result<Provider<'_>> {
    let name = keys.required("name")?;
    let whitelist = keys.list("whitelist")?;
    let mut own = Toml::default();
    for pattern in whitelist.iter().flatten() {
        values::regex(pattern).map_err(|why| format!("{}: {why}", keys.name("whitelist")))?;
    }
    let (kind, read): (_, fn(&Keys<'_>, &mut Toml) -> Result<()>) = match keys.required("type")? {
        "redis" => ("redis", redis),
        "file" => ("file", file),
        "s3" => ("s3", s3),
        "rackspace" => ("swift", rackspace),
        "till" => ("peer", peer),
        _ => {
            return Err(format!(
                "{}: must be redis, file, s3, rackspace or till",
                keys.name("type")
            ));
        }
    };
    own.set("", "type", kind);
    own.set("", "layout", (kind != "peer").then_some("till"));
    read(&keys, &mut own)?;
    Ok(Provider {
        default_lifespan: keys.positive("default_lifespan")?,
        keys,
        name,
        whitelist,
        own,
    })
}

fn redis(keys: &Keys<'_>, toml: &mut Toml) -> Result<()> {
    let port = u16::try_from(keys.number("port")?.unwrap_or(6379));
    let port = port.map_err(|_| format!("{}: must be at most 65535", keys.name("port")))?;
    let database = keys.number("db").unwrap_or_else(|mistake| {
        toml.warnings.push(format!("{mistake}; database 0 is used"));
        None
    });
    let password = keys.text("password")?.map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    let login = password.map_or(String::new(), |password| format!(":{password}@"));
    let server = host_and_port(keys.text("host")?.unwrap_or("localhost"), port);
    toml.set(
        &keys.name("host"),
        "url",
        format!("redis://{login}{server}/{}", database.unwrap_or(0)),
    );
    if keys.positive("maxsize")?.is_some() {
        toml.warnings
            .push(format!("{}: is ignored, as in Till; TOML has `capacity`", keys.name("maxsize")));
    }
    keys.copy_limit(toml, "maxitems", "max_items")
}

fn file(keys: &Keys<'_>, toml: &mut Toml) -> Result<()> {
    toml.set(&keys.name("path"), "path", keys.text("path")?.unwrap_or("/var/cache/till"));
    toml.set("", "sweep_interval", "5m");
    keys.copy_limit(toml, "maxsize", "capacity")?;
    keys.copy_limit(toml, "maxitems", "max_items")
}

fn s3(keys: &Keys<'_>, toml: &mut Toml) -> Result<()> {
    for (key, to) in [
        ("aws_s3_bucket", "bucket"),
        ("aws_access_key_id", "access_key_id"),
        ("aws_secret_access_key", "secret_access_key"),
    ] {
        toml.set(&keys.name(key), to, keys.required(key)?);
    }
    let prefix = keys.text("aws_s3_path")?.map(|path| path.strip_prefix('/').unwrap_or(path));
    toml.set(&keys.name("aws_s3_path"), "prefix", prefix);
    for (key, to, default) in [
        ("aws_s3_storage_class", "storage_class", "REDUCED_REDUNDANCY"),
        ("aws_region", "region", "us-east-1"),
    ] {
        toml.set(&keys.name(key), to, keys.text(key)?.unwrap_or(default));
    }
    keys.copy(toml, "aws_s3_endpoint", "endpoint")
}

fn rackspace(keys: &Keys<'_>, toml: &mut Toml) -> Result<()> {
    toml.set("", "login", "rackspace");
    let identity = keys.text("rackspace_auth_url")?.unwrap_or(RACKSPACE_IDENTITY);
    toml.set(&keys.name("rackspace_auth_url"), "auth_url", identity);
    for (key, to) in [
        ("rackspace_user_name", "user"),
        ("rackspace_api_key", "key"),
        ("rackspace_container", "container"),
    ] {
        toml.set(&keys.name(key), to, keys.required(key)?);
    }
    let mut prefix = "rackspace_prefix";
    if keys.text(prefix)?.is_none() && keys.text("rackspace_path")?.is_some() {
        prefix = "rackspace_path";
        let caveat =
            "is used as the prefix; Till ignored it, so remove it to read what Till stored";
        toml.warnings.push(format!("{}: {caveat}", keys.name(prefix)));
    }
    keys.copy(toml, prefix, "prefix")?;
    keys.copy(toml, "rackspace_region", "region")?;
    keys.copy(toml, "rackspace_temp_url_key", "temp_url_key")
}

fn peer(keys: &Keys<'_>, toml: &mut Toml) -> Result<()> {
    toml.set("", "read_only", true);
    for key in ["servers", "request_types"] {
        toml.set(&keys.name(key), key, keys.list(key)?);
    }
    Ok(())
}

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const TILL_CONFIG: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "till-config",
    run: |input| {
        crate::config::translation::check_translation(translate(
            &String::from_utf8_lossy(input),
            &TillFlags::default(),
        ))
    },
    seeds: || vec![include_bytes!("../../../examples/till.json").into()],
};
