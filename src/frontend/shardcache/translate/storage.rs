//! shardcached's cache and storage, as tiers.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::IniSettings;
use crate::config::translation::Toml;

pub(super) const DEFAULT_CACHE_BYTES: u64 = 512 << 20;
/// The original has no limit on what it keeps in memory outside its cache.
const UNBOUNDED: &str = "1TiB";
const OPTIONS: &str = "shardcached.storage_options";
/// The options that rename the SQL table and its columns, and Terrace's keys for them.
const NAMES: [(&str, &str); 6] = [
    ("table", "table"),
    ("keyfield", "key_column"),
    ("keybytesfield", "key_bytes_column"),
    ("keysizefield", "key_size_column"),
    ("valuefield", "value_column"),
    ("valuesizefield", "value_size_column"),
];

fn tier(toml: &mut Toml, from: &str, name: &str, kind: &str, quality: u32) {
    toml.section(from, "[[provider]]");
    toml.set(from, "name", name);
    toml.set(from, "type", kind);
    toml.set(from, "quality", quality);
}

fn never_evicting(toml: &mut Toml, name: &str, quality: u32) {
    tier(toml, "", name, "memory", quality);
    toml.set("", "capacity", UNBOUNDED);
    toml.set("", "eviction", "none");
}

/// The tiers `volatile`, `cache` and, with `has_storage`, `storage`. Only reads fill the cache.
pub(super) fn tiers(
    toml: &mut Toml,
    settings: &IniSettings,
    has_storage: bool,
) -> Result<(), String> {
    toml.section("", "[oracle]");
    toml.set("", "policy", "rules");
    toml.section("", "[[oracle.rule]]");
    toml.set("", "op", "read");
    toml.set("", "verdicts.volatile", "READ");
    toml.set("", "verdicts.cache", "RW");
    toml.set("", "verdicts.storage", has_storage.then_some("READ"));

    never_evicting(toml, "volatile", 300);
    let size = "shardcache.cache_size";
    let age = "shardcache.expire_time";
    tier(toml, "", "cache", "memory", 200);
    toml.set(size, "capacity", settings.number(size)?.unwrap_or(DEFAULT_CACHE_BYTES));
    toml.set("", "eviction", "arc");
    toml.set(age, "max_ttl", settings.number(age)?);
    if has_storage { storage(toml, settings) } else { Ok(()) }
}

fn storage(toml: &mut Toml, settings: &IniSettings) -> Result<(), String> {
    let written = settings.text(OPTIONS).unwrap_or_default().split(',').map(str::trim);
    let written = written.filter(|option| !option.is_empty());
    let mut options: BTreeMap<_, _> =
        written.map(|it| it.split_once('=').unwrap_or((it, ""))).collect();
    let kind = settings.text("shardcached.storage_type").unwrap_or("mem");
    let mut take = |name| options.remove(name).filter(|value| !value.is_empty());
    let missing = |name| format!("{kind} storage needs the option {name}; give it with -o");
    match kind {
        "mem" => never_evicting(toml, "storage", 100),
        "fs" => {
            tier(toml, OPTIONS, "storage", "file", 100);
            toml.set(OPTIONS, "path", take("storage_path").ok_or_else(|| missing("storage_path"))?);
        }
        "sqlite" => {
            tier(toml, OPTIONS, "storage", "sqlite", 100);
            toml.set(OPTIONS, "path", take("dbfile").ok_or_else(|| missing("dbfile"))?);
        }
        "mysql" => {
            tier(toml, OPTIONS, "storage", "mysql", 100);
            let escaped = |text| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
            let user = take("dbuser").map_or_else(|| "root".into(), escaped);
            let password =
                take("dbpasswd").map(|it| format!(":{}", escaped(it))).unwrap_or_default();
            let host = take("dbhost").unwrap_or("localhost");
            let port = take("dbport").unwrap_or("3306");
            let database = escaped(take("dbname").unwrap_or("shardcache"));
            let socket = take("unix_socket")
                .map(|it| format!("?socket={}", escaped(it)))
                .unwrap_or_default();
            toml.set(
                OPTIONS,
                "url",
                format!("mysql://{user}{password}@{host}:{port}/{database}{socket}"),
            );
        }
        "redis" => {
            tier(toml, OPTIONS, "storage", "redis", 100);
            let host = take("host").unwrap_or("localhost");
            let port = take("port").unwrap_or("6379");
            toml.set(OPTIONS, "url", format!("redis://{host}:{port}/0"));
        }
        _ => {
            return Err(format!(
                "there is no storage type {kind:?}; use mem, fs, sqlite, mysql or redis, or port the \
                 plugin to Terrace's Provider trait"
            ));
        }
    }
    toml.set(OPTIONS, "layout", (kind != "mem").then_some("shardcache"));
    if matches!(kind, "sqlite" | "mysql") {
        NAMES.into_iter().for_each(|(option, key)| toml.set(option, key, take(option)));
    }
    toml.warnings
        .extend(options.keys().map(|name| format!("the storage option {name:?} is ignored")));
    Ok(())
}
