//! A fuzz target for the config.

use super::{Features, Setup};
use crate::config::{Config, document};
use crate::fuzzing::Target;

pub(crate) const CONFIG: Target = Target {
    name: "config",
    run: |input| {
        let Ok(text) = document::decode(input) else { return };
        let parse = || Setup::parse(&Config::default(), &text, &Features::default(), None);
        let Ok(table) = text.parse::<toml::Table>() else {
            return assert!(parse().is_err());
        };
        if !reaches_out(&toml::Value::Table(table)) {
            let _ = parse();
        }
    },
    seeds: || {
        let access = "[http]\ndefault_ttl = '1h 30m'\nmax_object_size = '${X:-1.5 GB}'\n\
            [[access.token]]\nsecret = 's'\nallow = ['read']\n\
            [[access.rule]]\naction = 'deny'\ncidr = '::ffff:10.0.0.0/104'\nkey_regex = '^a+'\n";
        let examples =
            [include_str!("../../../etc/rules.toml"), include_str!("../../../etc/four-tiers.toml")];
        let offline = |text: &str| text.replace("listen", "# listen").into_bytes();
        examples.into_iter().chain([access]).map(offline).collect()
    },
};

/// Whether checking the config might look up a host name or read a file.
fn reaches_out(value: &toml::Value) -> bool {
    let named =
        |key: &str| key.ends_with("listen") || ["cluster", "host", "script", "tls"].contains(&key);
    match value {
        toml::Value::Table(table) => table.iter().any(|(key, v)| named(key) || reaches_out(v)),
        toml::Value::Array(items) => items.iter().any(reaches_out),
        _ => false,
    }
}
