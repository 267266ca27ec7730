//! Other programs' configs, translated into Terrace's. Each translation is a pure function.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::Value;

use super::{Config, ConfigError, Result};

pub(super) type Translate = Arc<dyn Fn(&str) -> Result<Toml, String> + Send + Sync>;

/// A config in TOML that remembers which foreign key each line came from, to name it in a mistake.
#[derive(Debug, Default)]
pub(crate) struct Toml {
    lines: Vec<(String, String)>,
    pub warnings: Vec<String>,
}

impl Toml {
    /// Starts a section, such as `[http]`, that stands for the foreign key `from`.
    pub(crate) fn section(&mut self, from: &str, header: &str) {
        self.lines.extend([(String::new(), String::new()), (from.into(), header.into())]);
    }

    /// Sets `key` to a number, flag, text or list. `None` sets nothing.
    pub(crate) fn set(&mut self, from: &str, key: &str, value: impl Into<Value>) {
        let value = value.into();
        if !value.is_null() {
            // JSON's forms of these are TOML's too. Other programs expand no variables.
            let value = value.to_string().replace("${", "$${").replace('\x7f', "\\u007f");
            self.lines.push((from.into(), format!("{key} = {value}")));
        }
    }

    pub(crate) fn append(&mut self, more: Self) {
        self.lines.extend(more.lines);
        self.warnings.extend(more.warnings);
    }

    /// Honours `host`, at which the foreign config asks to listen, even if it is not loopback.
    pub(crate) fn open_for(&mut self, from: &str, host: &str) {
        if !is_loopback(host) {
            self.section(from, "[access]");
            self.set(from, "open", true);
        }
    }

    /// Adds the names by which browsers may reach the server.
    pub(crate) fn with_hosts(mut self, hosts: &[String]) -> Self {
        if !hosts.is_empty() {
            let access = |toml: &Self| toml.lines.iter().position(|(_, line)| line == "[access]");
            if access(&self).is_none() {
                self.section("--hosts", "[access]");
            }
            self.set("--hosts", "hosts", hosts);
            let first_key = access(&self).map_or(0, |header| header + 1);
            self.lines[first_key..].rotate_right(1);
        }
        self
    }

    pub(crate) fn text(&self) -> String {
        self.lines.iter().flat_map(|(_, line)| [line, "\n"]).collect()
    }

    /// `mistake`, which was found in the text, as a mistake in the foreign config.
    pub(super) fn blame(&self, mistake: ConfigError) -> ConfigError {
        let from = mistake.line.and_then(|line| self.lines.get(line.checked_sub(1)?));
        let key = from.map(|(key, _)| key.clone()).filter(|key| !key.is_empty()).or(mistake.key);
        ConfigError { line: None, key, ..mistake }
    }
}

pub(crate) fn is_loopback(host: &str) -> bool {
    let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
    ip.map_or(host == "localhost", |ip| ip.to_canonical().is_loopback())
}

impl Config {
    /// Has the text translated each time that it is read. Relative paths start at the working folder.
    pub(crate) fn translated(
        self,
        translate: impl Fn(&str) -> Result<Toml, String> + Send + Sync + 'static,
    ) -> Self {
        Self { translate: Some(Arc::new(translate)), ..self }
    }

    pub(crate) fn translation(&self, text: &str) -> Result<Option<Toml>> {
        let translated = self.translate.as_ref().map(|translate| translate(text));
        translated.transpose().map_err(|mistake| self.error(mistake))
    }
}

/// Whatever is accepted becomes sound TOML, in which nothing is a variable.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn check_translation(translated: Result<Toml, String>) {
    if let Ok(toml) = translated {
        let text = toml.text();
        assert_eq!(text.lines().count(), toml.lines.len());
        assert_eq!(text.matches("${").count(), text.matches("$${").count());
        text.parse::<toml::Table>().unwrap();
    }
}
