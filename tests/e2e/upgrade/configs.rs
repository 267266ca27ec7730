//! The release's configs still start, and its keys are still read.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::Regex;
use serde_json::Value;

use super::{old_binary, old_source, silent_port, text};
use crate::support::programs::succeed;
use crate::support::{BINARY, Terrace};

fn old_files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(old_source(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn check(config: &str, dir: &Path) {
    let path = dir.join("terrace.toml");
    fs::write(&path, config).unwrap();
    println!("{config}");
    let variable = Regex::new(r"\$\{(\w+)\}").unwrap();
    let names = variable.captures_iter(config).map(|found| found[1].to_owned());
    let mut command = Command::new(BINARY);
    command.envs(names.map(|name| (name.clone(), format!("made-up-secret-for-{name}"))));
    succeed(command.args(["check", "--config"]).arg(path));
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn its_example_configs_serve() {
    let folders = ["etc", "packaging/debian", "src/cli/demo"];
    let examples = folders.map(|folder| old_files(folder, "toml")).concat();
    assert_eq!(examples.len(), 7);
    // They name stores at well-known ports, where the machine may run something of its own.
    let (_listener, silent) = silent_port();
    let store = Regex::new(r"://127\.0\.0\.1:\d+").unwrap();
    for example in examples {
        let dir = tempfile::tempdir().unwrap();
        for script in old_files("etc", "rhai") {
            fs::copy(&script, dir.path().join(script.file_name().unwrap())).unwrap();
        }
        let config = store.replace_all(&text(&example), format!("://{silent}")).into_owned();
        let server = Terrace::start_after("export STATE_DIRECTORY=state", dir, &config);
        server.put("k", "v");
        assert_eq!(server.read("k").unwrap(), "v", "{example:?}");
        assert_eq!(server.metric("terrace_oracle_failures_total", &[]), 0.0, "{example:?}");
    }
}

#[test]
#[ignore = "needs the release and openssl; run tests/upgrade"]
fn the_configs_in_its_manual_load() {
    let dir = tempfile::tempdir().unwrap();
    let certify =
        "req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem";
    succeed(Command::new("openssl").args(certify.split(' ')).current_dir(&dir));
    let manual: String = old_files("docs", "md").iter().map(|page| text(page)).collect();
    let block = Regex::new("(?ms)^```toml\n(.*?)^```").unwrap();
    let configs: Vec<_> = block.captures_iter(&manual).collect();
    assert!(configs.len() > 10);
    configs.iter().for_each(|config| check(&config[1], dir.path()));
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn the_configs_that_its_drop_in_commands_printed_load() {
    let dir = tempfile::tempdir().unwrap();
    fs::copy(old_source("examples/till.json"), dir.path().join("config.json")).unwrap();
    for arguments in [
        "tilld",
        "cacheorbust -plex port=1234#ttl=43200#allow=127.0.0.1:8000 pages.kch#capsiz=1g",
        "shardcached -n a:127.0.0.1:9090,b:127.0.0.1:9091 -m a -l 127.0.0.1:4321 -S secret",
        "shardcached -n a:127.0.0.1:9090 -m a -H -t fs -o storage_path=values -E 60",
        "shardcached -n a:127.0.0.1:9090 -m a -H -N",
    ] {
        for binary in [old_binary(), BINARY.into()] {
            let mut command = Command::new(binary);
            command.args(arguments.split(' ')).arg("--print-config").current_dir(&dir);
            let output = command.output().unwrap();
            assert!(output.status.success(), "{arguments}: {output:?}");
            check(str::from_utf8(&output.stdout).unwrap(), dir.path());
        }
    }
}

/// Adds the dotted path of each key under `node`, and `path=value` for each of its choices.
fn collect_keys(schema: &Value, node: &Value, path: &str, keys: &mut BTreeSet<String>) {
    for item in node.as_array().into_iter().flatten() {
        collect_keys(schema, item, path, keys);
    }
    for (keyword, value) in node.as_object().into_iter().flatten() {
        match (keyword.as_str(), value) {
            ("properties", Value::Object(properties)) => {
                for (name, property) in properties {
                    let path = format!("{path}.{name}");
                    collect_keys(schema, property, &path, keys);
                    keys.insert(path);
                }
            }
            ("enum", Value::Array(choices)) => {
                keys.extend(choices.iter().map(|choice| format!("{path}={choice}")));
            }
            ("$ref", Value::String(target)) => {
                collect_keys(schema, schema.pointer(&target[1..]).unwrap(), path, keys);
            }
            _ => collect_keys(schema, value, path, keys),
        }
    }
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn every_key_and_choice_in_its_schema_remains() {
    let [old, new] = [old_binary(), BINARY.into()].map(|binary| {
        let printed = succeed(Command::new(binary).args(["generate", "schema"]));
        let schema = serde_json::from_str(&printed).unwrap();
        let mut keys = BTreeSet::new();
        collect_keys(&schema, &schema, "", &mut keys);
        keys
    });
    assert!(old.contains(".provider.bucket") && old.contains(".oracle.policy=\"cascade\""));
    let gone: Vec<_> = old.difference(&new).collect();
    assert!(gone.is_empty(), "{gone:#?}");
}
