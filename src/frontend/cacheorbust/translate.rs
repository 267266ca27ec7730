//! CacheOrBust's options, as `ktserver` takes them.

use std::collections::BTreeMap;

use super::config::DEFAULT_PORT;
use crate::config::translation::Toml;

#[derive(Debug, Clone, Default)]
pub(crate) struct Ktserver {
    /// `name=value`, joined by `#`.
    pub plex: String,
    /// Kyoto's store: a name, then its own such options.
    pub database: Option<String>,
    pub http_port: u16,
    pub data_dir: Option<String>,
    /// The flags that mean nothing here.
    pub ignored: Vec<String>,
}

/// The last value of each name.
fn options(text: &str) -> BTreeMap<&str, &str> {
    let options = text.split('#').filter(|option| !option.is_empty());
    options.map(|option| option.split_once('=').unwrap_or((option, ""))).collect()
}

/// A number as Kyoto reads it, in which `k`, `m`, `g` and `t` are powers of 1024.
fn number(name: &str, text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = lower[digits.len()..].trim_end_matches("ib").trim_end_matches('b');
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == unit);
    let number =
        digits.parse::<f64>().ok().zip(power).map(|(n, power)| n * 1024_f64.powi(power as i32));
    let number = number.filter(|number| (0.0..1e18).contains(number));
    number
        .map(|number| number as u64)
        .ok_or_else(|| format!("{name}: must be a number, zero or above"))
}

pub(crate) fn translate(ktserver: &Ktserver) -> Result<Toml, String> {
    let mut toml = Toml::default();
    let plex = options(&ktserver.plex);
    toml.warnings.extend(ktserver.ignored.iter().map(|flag| format!("{flag} is ignored")));
    let port = plex.get("port").map_or(Ok(DEFAULT_PORT.into()), |text| number("port", text))?;
    let data_dir = ktserver.data_dir.clone().unwrap_or(format!("terrace-data/cacheorbust-{port}"));
    toml.set("--data-dir", "data_dir", data_dir);
    toml.section("-port", "[http]");
    toml.set("-port", "listen", format!("127.0.0.1:{}", ktserver.http_port));

    toml.section("-plex", "[cacheorbust]");
    for (&name, &value) in &plex {
        match (name, value) {
            ("host" | "url_prefix" | "strip_prefix", "") => {}
            ("host" | "url_prefix" | "strip_prefix", _) => toml.set(name, name, value),
            ("port" | "ttl" | "server_threads" | "max_queued", _) => {
                toml.set(name, name, number(name, value)?)
            }
            ("fetcher_threads", _) => toml.set(name, "fetchers", number(name, value)?),
            ("keepalive" | "log_keys", "true" | "false") => toml.set(name, name, value == "true"),
            ("keepalive" | "log_keys", _) => {
                toml.warnings.push(format!("{name} is ignored, since it is not true or false"));
            }
            ("allow", _) => toml.set(name, name, Vec::from_iter(value.split_terminator(','))),
            _ => toml.warnings.push(format!("{name:?} is ignored, since it is no known option")),
        }
    }
    if let Some(host) = plex.get("host").filter(|host| !host.is_empty()) {
        toml.open_for("host", host);
    }
    database(&mut toml, ktserver.database.as_deref().unwrap_or(":"))?;
    Ok(toml)
}

/// Kyoto's stores in memory are named by one sign. Any other name is a file, and becomes a disk tier.
fn database(toml: &mut Toml, text: &str) -> Result<(), String> {
    let (name, tuning) = text.split_once('#').unwrap_or((text, ""));
    let tuning = options(tuning);
    let in_memory = ["", "-", "+", ":", "*", "%"].contains(&name);
    let limit = |toml: &mut Toml, key, names: &[&str]| {
        let Some((from, text)) = names.iter().find_map(|name| tuning.get_key_value(name)) else {
            return Ok(());
        };
        number(from, text).map(|limit| toml.set(from, key, Some(limit).filter(|&limit| limit > 0)))
    };
    let tier = |toml: &mut Toml, name, kind, quality| {
        toml.section("the database", "[[provider]]");
        toml.set("", "name", name);
        toml.set("", "type", kind);
        toml.set("", "quality", quality);
    };
    tier(toml, "ram", "memory", 400);
    if !in_memory {
        tier(toml, "disk", "disk", 300);
        toml.set("the database", "path", format!("{name}.terrace"));
    }
    limit(toml, "capacity", &["capsiz", "ktcapsiz"])?;
    limit(toml, "max_items", &["capcnt", "ktcapcnt"])
}

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const PLEX: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "plex",
    run: |input| {
        let text = String::from_utf8_lossy(input);
        let (plex, database) = text.split_once(' ').unwrap_or((&text, "*"));
        let plex = plex.into();
        let database = Some(database.into());
        crate::config::translation::check_translation(translate(&Ktserver {
            plex,
            database,
            ..Ktserver::default()
        }));
    },
    seeds: || {
        let plex = "host=::1#port=7000#ttl=1k#allow=a,*.b#url_prefix=http://a/${?q=#keepalive=true";
        vec![format!("{plex} cache.kch#capsiz=1.5g#capcnt=9").into()]
    },
};
