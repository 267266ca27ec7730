//! shardcached's settings: its ini file, and its flags over that.

use std::collections::BTreeMap;

use super::ini::{self, IniEntry};
use crate::cluster::Nodes;

/// The keys that mean something here.
const KEYS: &str = "shardcached.me shardcached.storage_type shardcached.storage_options \
    shardcached.daemon shardcached.nohttp shardcached.loglevel shardcached.stats_interval \
    shardcached.user shardcached.pidfile shardcache.secret shardcache.cache_size \
    shardcache.expire_time shardcache.evict_on_delete shardcache.force_caching \
    shardcache.tcp_timeout http.listen http.basepath http.baseadminpath http.num_workers \
    http.access_log http.acl_default";
/// The keys that tune the original's insides.
const IGNORED: &str = "shardcached.plugins_dir shardcache.pipelining_max shardcache.num_workers \
    shardcache.arc_mode shardcache.lazy_expiration shardcache.use_persistent_connections \
    shardcache.conn_expire_time shardcache.iomux_run_timeout_low shardcache.iomux_run_timeout_high";

#[derive(Debug, Clone, Default)]
pub(crate) struct Flags {
    /// The values that replace the file's, by `section.key`.
    pub keys: Vec<(&'static str, String)>,
    pub nodes: Option<String>,
    pub migrate: Option<String>,
    pub no_storage: bool,
    /// Where to serve Terrace's own HTTP API, if anywhere.
    pub api: Option<String>,
    pub data_dir: Option<String>,
}

#[derive(Default)]
pub(crate) struct IniSettings {
    /// By `section.key`.
    values: BTreeMap<String, String>,
    pub(super) nodes: Nodes,
    pub(super) acl: Vec<String>,
    pub(super) mime_types: BTreeMap<String, String>,
}

fn is_among(keys: &str, name: &str) -> bool {
    keys.split(' ').any(|key| key == name)
}

impl IniSettings {
    pub(crate) fn read(file: &str, flags: &Flags) -> Result<Self, String> {
        let mut settings = Self::default();
        for entry in ini::parse(file)? {
            settings.take(&entry).map_err(|cause| format!("line {}: {cause}", entry.line))?;
        }
        settings
            .values
            .extend(flags.keys.iter().map(|(name, value)| ((*name).into(), value.clone())));
        if let Some(list) = &flags.nodes {
            settings.nodes = Nodes::parse(list).map_err(|cause| format!("-n: {cause}"))?;
        }
        Ok(settings)
    }

    fn take(&mut self, &IniEntry { section, key, value, .. }: &IniEntry) -> Result<(), String> {
        let name = format!("{section}.{key}");
        match section {
            "nodes" => self.nodes.add_shardcache(key, value)?,
            "acl" => self.acl.push(format!("{key} = {value}")),
            "mime-types" => drop(self.mime_types.insert(key.into(), value.into())),
            _ if name == "shardcached.storage_options" => {
                self.values.entry(name).or_default().extend([",", value]);
            }
            _ if is_among(KEYS, &name) || is_among(IGNORED, &name) => {
                self.values.insert(name, value.into());
            }
            "shardcached" | "shardcache" | "http" => {
                return Err(format!("[{section}] has no key {key:?}"));
            }
            "" => return Err(format!("{key:?} comes before any [section]")),
            _ => return Err(format!("there is no section {section:?}")),
        }
        Ok(())
    }

    pub(super) fn ignored(&self) -> impl Iterator<Item = &String> {
        self.values.keys().filter(|name| is_among(IGNORED, name))
    }

    /// An empty value counts as none.
    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Zero counts as none.
    pub(crate) fn number(&self, name: &str) -> Result<Option<u64>, String> {
        let number = self.text(name).map(str::parse::<i64>).transpose().ok();
        let number = number.filter(|number| number.is_none_or(|number| number >= 0));
        let number =
            number.ok_or_else(|| format!("{name}: must be a whole number, zero or above"))?;
        Ok(number.map(i64::unsigned_abs).filter(|&number| number > 0))
    }

    pub(crate) fn flag(&self, name: &str) -> Result<Option<bool>, String> {
        match self.text(name).map(str::to_ascii_lowercase).as_deref() {
            None => Ok(None),
            Some("yes" | "true" | "1") => Ok(Some(true)),
            Some("no" | "false" | "0") => Ok(Some(false)),
            Some(_) => Err(format!("{name}: must be yes or no")),
        }
    }

    pub(super) fn me(&self) -> Result<&str, String> {
        let me =
            self.text("shardcached.me").ok_or("this node's label is missing; give it with -m")?;
        crate::cluster::check_label(me).map(|()| me)
    }

    pub fn access_log(&self) -> &str {
        self.text("http.access_log").unwrap_or("./shardcached_access.log")
    }

    /// Where Terrace keeps its own state.
    pub(crate) fn data_dir(&self, flags: &Flags) -> Result<String, String> {
        Ok(flags.data_dir.clone().unwrap_or(format!("terrace-data/shardcached-{}", self.me()?)))
    }
}
