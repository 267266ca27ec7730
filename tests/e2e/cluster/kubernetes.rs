//! The Kubernetes manifests.

use std::fs;
use std::process::Command;

use crate::support::BINARY;
use crate::support::programs::{checkout, succeed};

#[test]
#[ignore = "needs kubernetes-validate; run tests/run"]
fn the_manifests_fit_their_schema_and_hold_a_config_that_loads() {
    let manifests = checkout("etc/kubernetes/terrace.yaml");
    let validator = checkout("target/tools/venv-kubernetes-validate/bin/kubernetes-validate");
    let report = succeed(Command::new(validator).arg("--strict").arg(&manifests));
    let text = fs::read_to_string(manifests).unwrap();
    assert_eq!(report.matches("passed").count(), text.matches("\nkind: ").count(), "{report}");

    let (_, config) = text.split_once("terrace.toml: |\n").unwrap();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("terrace.toml");
    fs::write(&path, config.split_once("\n---").unwrap().0).unwrap();
    let mut check = Command::new(BINARY);
    check.envs([("POD_NAME", "terrace-0"), ("POD_IP", "127.0.0.1")]);
    check.envs(
        ["CLUSTER_SECRET", "CLIENT_TOKEN"]
            .map(|name| (name, format!("a made-up {name} for a test"))),
    );
    succeed(check.args(["check", "--config"]).arg(path));
}
