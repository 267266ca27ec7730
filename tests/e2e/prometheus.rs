//! The files in `etc/prometheus` and `etc/grafana`, with promtool and a real Prometheus.

use std::fs::{self, File};
use std::process::Command;

use regex::Regex;
use serde_json::Value;

use crate::support::programs::{checkout, succeed};
use crate::support::stores::{Daemon, Redis, free_port};
use crate::support::{Terrace, body, client, eventually, two_tiers};

fn read(path: &str) -> String {
    fs::read_to_string(checkout(path)).unwrap()
}

/// Servers with one of everything that has metrics of its own.
fn busy_servers(redis: &Redis) -> [Terrace; 2] {
    let tiers =
        two_tiers("inclusive", "1MiB", "64MiB") + "[[shadow]]\nname = 'try'\npolicy = 'cascade'\n";
    let servers = Terrace::cluster(&format!(
        "{tiers}[[provider]]\ntype = 'redis'\nurl = '{}'\n",
        redis.url()
    ));
    traffic(&servers[0]);
    servers
}

fn traffic(server: &Terrace) {
    server.put("key", body(1, 1000));
    server.admin("evict/key?provider=ram");
    assert!(server.read("key").is_some() && server.read("absent").is_none());
    server.admin("drain");
    assert!(server.read("key").is_some());
}

#[test]
#[ignore = "needs Prometheus and Redis; run tests/run"]
fn promtool_passes_the_config_the_rules_and_the_metrics() {
    let promtool = |arguments: &str| {
        let mut command = Command::new("promtool");
        command.args(arguments.split(' ')).current_dir(checkout(""));
        command
    };
    succeed(&mut promtool("check config etc/prometheus/prometheus.yml"));
    succeed(&mut promtool("test rules tests/prometheus/rules.yml"));

    let redis = Redis::start("");
    let [server, _peer] = busy_servers(&redis);
    let metrics = server.request("GET", "/metrics").send().unwrap().text().unwrap();
    fs::write(server.path("metrics"), &metrics).unwrap();
    succeed(promtool("check metrics").stdin(File::open(server.path("metrics")).unwrap()));
    // An alert on a misspelt metric would pass its own test, and never fire.
    let alerts = read("etc/prometheus/alerts.yml");
    for found in Regex::new(r"[ (](terrace_\w+)").unwrap().captures_iter(&alerts) {
        assert!(metrics.contains(&format!("# TYPE {} ", &found[1])), "{}", &found[1]);
    }
}

/// Every query of the Grafana dashboard, and the name of every recording rule.
fn queries() -> Vec<String> {
    let dashboard: Value = read("etc/grafana/terrace.json").parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    let rules = read("etc/prometheus/rules.yml");
    let records = rules.lines().filter_map(|line| line.trim().strip_prefix("- record: "));
    let fill_in = |query: &str| query.replace("$instance", ".*").replace("$__rate_interval", "1m");
    queries.chain(records).map(fill_in).collect()
}

#[test]
#[ignore = "needs Prometheus and Redis; run tests/run"]
fn prometheus_scrapes_terrace_and_every_dashboard_query_has_data() {
    let redis = Redis::start("");
    let ([server, peer], port) = (busy_servers(&redis), free_port());
    let targets = format!("{}\", \"{}", server.address, peer.address);
    for file in ["prometheus.yml", "rules.yml", "alerts.yml"] {
        let text = read(&format!("etc/prometheus/{file}"));
        let text = text.replace("127.0.0.1:5632", &targets).replace(": 15s", ": 1s");
        fs::write(server.path(file), text).unwrap();
    }
    let mut prometheus = Command::new("prometheus");
    prometheus.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    prometheus.arg(format!("--web.listen-address=127.0.0.1:{port}"));
    let _prometheus = Daemon::start(&mut prometheus, &server.path(""), port);

    let (client, url) = (client(), format!("http://127.0.0.1:{port}/api/v1/query"));
    for query in queries() {
        let url = reqwest::Url::parse_with_params(&url, [("query", &query)]).unwrap();
        eventually(&format!("{query} has a number"), || {
            traffic(&server);
            let reply = client.get(url.clone()).send().unwrap();
            assert_ne!(reply.status(), 400, "{query}");
            let reply: Value = reply.json().unwrap_or_default();
            let mut series = reply["data"]["result"].as_array().into_iter().flatten();
            series.any(|series| series["value"][1] != "NaN")
        });
    }
}
