//! shardcached's ini file and flags.

mod ini;
mod settings;
mod storage;

use serde_json::Value;

use crate::cluster::Nodes;
use crate::config::translation::{Toml, is_loopback};
pub(crate) use settings::{Flags, IniSettings};

const DEFAULT_HTTP_PORT: &str = "4321";
const DEFAULT_TIMEOUT_MILLIS: u64 = 5000;
/// The original keeps a fetched value one time in ten.
const HOT_AFTER: u8 = 10;

pub(crate) fn translate(file: &str, flags: &Flags) -> Result<Toml, String> {
    let settings = IniSettings::read(file, flags)?;
    let mut toml = Toml::default();
    let me = settings.me()?;
    let nodes = &settings.nodes;
    let target = flags.migrate.as_deref().map(Nodes::parse).transpose();
    let target = target.map_err(|cause| format!("-x: {cause}"))?.unwrap_or_default();
    if nodes.is_empty() {
        return Err("the node list is missing; give it with -n, or under [nodes]".into());
    }
    let address = nodes.get(me).or(target.get(me));
    let address = address.ok_or_else(|| format!("the node list lacks this node, {me}; add it"))?;
    toml.warnings.extend(settings.ignored().map(|name| format!("{name} is ignored")));
    if settings.flag("shardcache.evict_on_delete")? == Some(false) {
        toml.warnings.push("evict_on_delete is ignored: a deleted value is never served".into());
    }

    toml.set("--data-dir", "data_dir", settings.data_dir(flags)?);
    if let Some(api) = &flags.api {
        toml.section("--api", "[http]");
        toml.set("--api", "listen", api.as_str());
    }
    toml.section("", "[shardcache]");
    toml.set("the node list", "listen", address.as_str());
    toml.set("shardcache.secret", "secret", settings.text("shardcache.secret"));
    toml.set("--api", "api", flags.api.is_some());
    let interval = "shardcached.stats_interval";
    toml.set(interval, "stats_interval", settings.number(interval)?);
    toml.set("", "cache", "cache");
    toml.set("", "volatile", "volatile");
    toml.set("", "storage", (!flags.no_storage).then_some("storage"));
    toml.set("", "only_volatile", flags.no_storage.then_some(true));
    let http_address = http(&mut toml, &settings)?;
    cluster(&mut toml, &settings, &target)?;
    storage::tiers(&mut toml, &settings, !flags.no_storage)?;

    // Terrace's own API has no secret or ACL, so it is not for the node list to open it up.
    let host =
        |address: &str| address.rsplit_once(':').map_or(address, |(host, _)| host).to_owned();
    if flags.api.as_ref().is_some_and(|api| api.contains(':') && !is_loopback(&host(api))) {
        return Err("--api: must be a loopback address; for any other, start from --print-config \
                    and add [access]"
            .into());
    }
    let hosts = [address].into_iter().chain(&http_address).map(|address| host(address));
    hosts.filter(|host| !is_loopback(host)).take(1).for_each(|host| toml.open_for("", &host));
    Ok(toml)
}

/// Goes on with `[shardcache]`, and gives the HTTP address.
fn http(toml: &mut Toml, settings: &IniSettings) -> Result<Option<String>, String> {
    if settings.flag("shardcached.nohttp")? == Some(true) {
        return Ok(None);
    }
    let listen = settings.text("http.listen").unwrap_or(DEFAULT_HTTP_PORT);
    let address = match listen.rsplit_once(':').unwrap_or(("*", listen)) {
        ("*" | "", port) => format!("0.0.0.0:{port}"),
        _ => listen.to_owned(),
    };
    toml.set("http.listen", "http_listen", address.as_str());
    toml.set("http.num_workers", "http_workers", settings.number("http.num_workers")?);
    for key in ["basepath", "baseadminpath", "acl_default"] {
        toml.set(key, key, settings.text(&format!("http.{key}")));
    }
    toml.set("http.access_log", "access_log", settings.access_log());
    toml.set("[acl]", "acl", Some(&settings.acl[..]).filter(|acl| !acl.is_empty()));
    table(toml, "[mime-types]", "[shardcache.mime_types]", &settings.mime_types)?;
    Ok(Some(address))
}

fn cluster(toml: &mut Toml, settings: &IniSettings, target: &Nodes) -> Result<(), String> {
    toml.section("", "[cluster]");
    toml.set("shardcached.me", "me", settings.me()?);
    toml.set("shardcache.secret", "secret", settings.text("shardcache.secret").unwrap_or_default());
    // Each node has storage of its own, even across a network.
    toml.set("", "shared", Value::Array(Vec::new()));
    let timeout = "shardcache.tcp_timeout";
    let forced = "shardcache.force_caching";
    let millis = settings.number(timeout)?.unwrap_or(DEFAULT_TIMEOUT_MILLIS);
    toml.set(timeout, "timeout", format!("{}ms", millis.clamp(10, 600_000)));
    toml.set(forced, "hot_after", if settings.flag(forced)? == Some(true) { 1 } else { HOT_AFTER });
    table(toml, "the node list", "[cluster.nodes]", &settings.nodes)?;
    table(toml, "-x", "[cluster.migrate_to]", target)
}

/// A table whose keys are the user's own, unless it is empty.
fn table(
    toml: &mut Toml,
    from: &str,
    header: &str,
    entries: &std::collections::BTreeMap<String, String>,
) -> Result<(), String> {
    if !entries.is_empty() {
        toml.section(from, header);
    }
    for (key, value) in entries {
        if key.contains(char::is_control) || key.contains("${") {
            return Err(format!("{from}: {key:?} cannot be a name here"));
        }
        toml.set(from, &Value::from(key.as_str()).to_string(), value.as_str());
    }
    Ok(())
}

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const INI: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "shardcached_ini",
    run: |input| {
        crate::config::translation::check_translation(translate(
            &String::from_utf8_lossy(input),
            &Flags::default(),
        ))
    },
    seeds: || {
        let file = "[nodes]\na = 0.0.0.0:4444\nb: h ; far\n[shardcached]\nme = a\nnohttp = no\n\
                    storage_type = mysql\nstorage_options = dbuser=u,table=t\n  dbpasswd=${p}\n\
                    [shardcache]\nsecret = default\ncache_size = 1024\narc_mode = loose\n\
                    [http]\nlisten = *:80\n[acl]\n.* = deny:PUT:10.0.0.0/8\n[mime-types]\nx = a/b\n";
        ["mysql", "redis", "mem"].map(|kind| file.replace("mysql", kind).into()).into()
    },
};

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: &str = "[nodes]\na = 127.0.0.1:1\n[shardcached]\nme = a\n";

    #[test]
    fn flags_override_the_file() {
        let keys = vec![("shardcache.cache_size", "2048".into()), ("http.listen", "81".into())];
        let flags = Flags { keys, nodes: Some("a:localhost".into()), ..Flags::default() };
        let file = format!("{NODE}[shardcache]\ncache_size = 1\nexpire_time = 7\nnum_workers = 3");
        let toml = translate(&file, &flags).unwrap();
        assert_eq!(toml.warnings, ["shardcache.num_workers is ignored"]);
        let config: toml::Table = toml.text().parse().unwrap();
        let cache = &config["provider"][1];
        assert_eq!(
            (cache["capacity"].as_integer(), cache["max_ttl"].as_integer()),
            (Some(2048), Some(7))
        );
        assert_eq!(config["shardcache"]["listen"].as_str(), Some("localhost:4444"));
        assert_eq!(config["shardcache"]["http_listen"].as_str(), Some("0.0.0.0:81"));
        assert_eq!(config["access"]["open"].as_bool(), Some(true));
    }

    #[test]
    fn each_mistake_is_named() {
        for (more, cause) in [
            ("colour = red", "line 5: [shardcached] has no key \"colour\""),
            ("[other]\na = b", "line 6: there is no section \"other\""),
            ("[nodes]\na = h:2", "line 6: the label a is in the node list twice"),
            ("me = b", "lacks this node, b"),
            ("nohttp = maybe", "must be yes or no"),
            ("storage_type = fs", "needs the option storage_path"),
            ("storage_type = riak", "Provider trait"),
            ("[shardcache]\ncache_size = -1", "must be a whole number"),
        ] {
            let refusal = translate(&format!("{NODE}{more}"), &Flags::default()).unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
