use std::path::Path;
use std::time::Duration;

use super::*;
use crate::engine::{ReadMode, Unreachable};

const MEMORY: &str = "[[provider]]\nname = 'ram'\ntype = 'memory'\n";

fn parse(text: &str) -> Result<Setup> {
    Setup::parse(&Config::from_file("conf/t.toml"), text, &Features::default(), None)
}

fn tiers(setup: &Setup) -> Vec<(&str, Option<u64>)> {
    setup
        .engine
        .topology
        .volumes()
        .iter()
        .map(|volume| (volume.name.as_str(), volume.capacity))
        .collect()
}

#[test]
fn an_empty_config_is_memory_over_disk() {
    let setup = parse("").unwrap();
    assert_eq!(tiers(&setup), [("ram", Some(256 << 20)), ("disk", Some(4 << 30))]);
    assert_eq!(setup.engine.settings.data_dir, Path::new("conf/terrace-data"));
    assert_eq!(setup.listeners[0].address.to_string(), "127.0.0.1:5632");
    assert_eq!(
        (setup.engine.policy.name.as_str(), setup.engine.policy.max_object_size),
        ("inclusive", 5 << 30)
    );
}

#[test]
fn every_key_reaches_the_engine() {
    let setup = parse(
        r#"
        data_dir = "data"
        http = { listen = "[::1]:${TERRACE_TEST_UNSET:-7}", default_ttl = 90, max_object_size = "1 GB", unreachable = "Error" }
        oracle = { policy = "CASCADE", read = "hedge" }
        limits = { spool = 1, queue = "2KiB", journal = 0x10 }
        origin = [{ url = "http://127.0.0.1:8000/", mode = "Background", ttl = "1h", timeout = 2 }]
        [[provider]]
        type = "Memory"
        quality = 4_294_967_295
        capacity = "1MiB"
        max_object_size = 9
        max_ttl = "1m"
        timeout = 0.25
        max_concurrency = 3
        read_only = true
        "#,
    )
    .unwrap();
    let EngineSetup { settings, policy, .. } = &setup.engine;
    assert_eq!(tiers(&setup), [("memory", Some(1 << 20))]);
    assert_eq!(setup.listeners[0].address.to_string(), "[::1]:7");
    assert_eq!(settings.data_dir, Path::new("conf/data"));
    assert_eq!(settings.limits, Limits { spool: 1, queue: 2048, journal: 16 });
    assert_eq!((policy.read, policy.unreachable), (ReadMode::Hedge, Unreachable::Error));
    assert_eq!(policy.default_ttl, Some(Duration::from_secs(90)));
    assert_eq!((policy.name.as_str(), policy.max_object_size), ("cascade", 1_000_000_000));
    assert_eq!(policy.origins.len(), 1);
    let spec = &settings.providers[0];
    assert_eq!((spec.quality, spec.max_object_size), (Some(u32::MAX), Some(9)));
    assert_eq!((spec.read_only, spec.max_concurrency), (true, Some(3)));
    assert_eq!(spec.max_ttl, Some(Duration::from_secs(60)));
    assert_eq!(spec.timeout, Some(Duration::from_millis(250)));
}

#[test]
fn a_mistake_names_its_line_key_and_remedy() {
    let provider = |line: &str| format!("{MEMORY}{line}");
    let rule = |line: &str| format!("[[oracle.rule]]\nverdicts = {{ ram = 'RW' }}\n{line}");
    let cases = [
        (provider("capacty = 1"), 4, "provider.capacty", "`capacity`"),
        (provider("capacity = '1,500 MB'"), 4, "provider.capacity", "comma"),
        (provider("capacity = 64MiB"), 4, "capacity", "double quotes"),
        (provider("capacity = 0"), 4, "provider.capacity", "above zero"),
        (provider("quality = 4294967296"), 4, "provider.quality", "0 to 4294967295"),
        (provider("eviction = 'seive'"), 4, "provider.eviction", "\"sieve\"?"),
        (provider(MEMORY), 5, "provider.name", "name of its own"),
        (provider("[[provider]]\ntype = 'disk'"), 4, "provider.quality", "quality of its own"),
        ("[[provider]]\nname = 'a'".into(), 1, "provider.type", "memory"),
        ("[[provider]]\ntpye = 'disk'".into(), 2, "provider.tpye", "`type`"),
        ("[[provider]]\ntype = 'disk'\nname = '../a'".into(), 3, "provider.name", "letters"),
        ("\nlisten = '127.0.0.1:1'".into(), 2, "listen", "http section"),
        ("[[http]]".into(), 1, "http", "[single brackets]"),
        ("[http]\nlisten = 5632".into(), 2, "http.listen", "127.0.0.1:5632"),
        ("data_dir = \"C:\\Users\\me\"".into(), 1, "data_dir", "Windows path"),
        ("data_dir = \"C:\\temp\\new\"".into(), 1, "data_dir", "backslash"),
        ("data_dir = '${TERRACE_TEST_UNSET}'".into(), 1, "data_dir", "TERRACE_TEST_UNSET"),
        ("[oracle]\npolicy = 'rules'\nfallback = 'rules'".into(), 3, "oracle.fallback", "cascade"),
        ("[[oracle.rule]]\nverdicts.dsik = 'RW'".into(), 2, "oracle.rule.verdicts", "ram, disk"),
        (rule("order = ['tape']"), 3, "oracle.rule.order", "tape"),
        (rule("providers = ['tape']"), 3, "oracle.rule.providers", "tape"),
        (rule("demote = { ram = 'tape' }"), 3, "oracle.rule.demote", "tape"),
        (rule("key_regex = '('"), 3, "oracle.rule.key_regex", "unclosed group"),
        (rule("key_regex = '(a{999}){999}'"), 3, "oracle.rule.key_regex", "1 MiB"),
        ("[[origin]]\nttl = 1".into(), 1, "origin.url", "missing"),
    ];
    for (text, line, key, remedy) in cases {
        let message = parse(&text).err().expect(&text).to_string();
        let place = format!("conf/t.toml, line {line}: {key}: ");
        assert!(message.starts_with(&place) && message.contains(remedy), "{text}\n{message}");
    }
}

#[test]
fn no_mistake_repeats_a_value() {
    for text in [
        "[[origin]]\nurl = 'ftp://me:hunter2@127.0.0.1/'",
        "[[origin]]\nurl = \"http://me:hunter2@127.0.0.1/",
        "[[origin]]\nurl = hunter2",
        "[http]\nworkers = 'hunter2'",
        "[oracle]\npolicy = 'hunter2'",
        "secret = 'hunter2'",
        "data_dir = '${hunter2'",
        "[[oracle.rule]]\nkey_regex = 'hunter2('",
    ] {
        let message = parse(text).err().expect(text).to_string();
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn another_policys_keys_are_ignored_with_a_warning() {
    let setup = parse("[oracle]\npolicy = 'cascade'\npromote_after = 3").unwrap();
    let warning = "line 3: oracle.promote_after: is ignored, since the policy is cascade";
    assert_eq!(setup.notes.warnings, [format!("conf/t.toml, {warning}")]);
}

#[test]
fn only_the_oracles_own_keys_change_its_digest() {
    let digest = |keys| {
        parse(&format!("[oracle]\npolicy = 'frequency'\n{keys}")).unwrap().engine.oracle_digest
    };
    assert_eq!(digest("promote_after = 3"), digest("read = 'race' # faster\n promote_after=3"));
    assert_ne!(digest("promote_after = 3"), digest("promote_after = 4"));
}

#[test]
fn the_examples_in_the_manual_load() {
    let manual = include_str!("../../../docs/reference/configuration.md");
    let examples = manual.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
    let setups: Vec<_> = examples.map(|example| parse(example).unwrap()).collect();
    assert!(!setups.is_empty());
}

#[test]
fn a_change_needs_a_restart_unless_a_reload_applies_it() {
    let cluster = "[cluster]\nme = 'a'\nsecret = 's'\nnodes.a = '127.0.0.1:1'\n";
    let cases = [
        ("", "[http]\ndefault_ttl = 5\n[oracle]\nread = 'race'\n[till]\n[access]", ""),
        ("", "[[origin]]\nurl = 'http://127.0.0.1/'\n[[shadow]]\n[access_log]", ""),
        ("", "[http]\nworkers = 1\n[limits]\nspool = 1", "http.workers limits.spool"),
        ("", "[cacheorbust]", "cacheorbust"),
        ("", cluster, "cluster"),
        (cluster, &format!("{cluster}timeout = 1"), "cluster.timeout"),
        ("[miss]\ncost = 1", "[miss]", "miss.cost"),
    ];
    for (old, new, keys) in cases {
        let changes = parse(old).unwrap().notes.fixed.changes(&parse(new).unwrap().notes.fixed);
        assert_eq!(changes.join(" "), keys, "{new}");
    }
}
