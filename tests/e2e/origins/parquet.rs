//! Real readers of Parquet, and real origins.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::programs::{checkout, from_pip, succeed};
use crate::support::stores::{Daemon, ObjectStore, free_port};
use crate::support::{Terrace, client, header, two_tiers};

const BLOCK_BYTES: f64 = 16_384.0;
const ROW_GROUPS: u32 = 4;

fn script(arguments: &[&str]) -> String {
    let mut python = from_pip("python");
    succeed(
        python.env("no_proxy", "*").arg(checkout("tests/e2e/origins/parquet.py")).args(arguments),
    )
}

/// Writes a table of 15 MiB, and gives the column's sum and the bytes that it takes to find it.
fn write_table(path: &Path) -> (String, f64) {
    let printed = script(&["write", path.to_str().unwrap(), &ROW_GROUPS.to_string(), "16384"]);
    let (sum, needed) = printed.trim().split_once(' ').unwrap();
    (sum.to_owned(), needed.parse().unwrap())
}

fn in_front_of(origin: &str) -> Terrace {
    let tiers = two_tiers("adaptive", "8MiB", "64MiB");
    Terrace::start(&format!("{tiers}[[origin]]\nblock_size = {BLOCK_BYTES}\n{origin}"))
}

fn check_scans(origin: &str, (sum, needed): (String, f64)) {
    for reader in ["duckdb", "pyarrow"] {
        let server = in_front_of(origin);
        let scan = || {
            assert_eq!(script(&[reader, &server.url("/v1/objects/table.parquet")]).trim(), sum);
            server.admin("drain");
            let counts = ["terrace_origin_fetched_bytes_total", "terrace_origin_requests_total"];
            counts.map(|name| server.metric(name, &[]))
        };
        let cold @ [bytes, requests] = scan();
        assert!(needed <= bytes && bytes < 1.5 * needed, "{reader}: {bytes} for {needed}");
        assert!(requests <= 2.0 * f64::from(ROW_GROUPS) + 4.0, "{reader}: {requests}");
        assert_eq!(scan(), cold, "{reader}");
    }
}

#[test]
#[ignore = "needs nginx, DuckDB and pyarrow; run tests/run"]
fn a_column_scan_takes_little_more_than_its_column_from_nginx() {
    let dir = tempfile::tempdir().unwrap();
    let table = write_table(&dir.path().join("table.parquet"));
    let port = free_port();
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let paths = paths.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "daemon off; master_process off; pid pid; error_log stderr; events {{}}
         http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; root .; }} }}"
    );
    fs::write(dir.path().join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path());
    let _nginx = Daemon::start(&mut nginx, dir.path(), port);
    check_scans(&format!("url = 'http://127.0.0.1:{port}/'"), table);
}

#[test]
#[ignore = "needs moto, DuckDB and pyarrow; run tests/run"]
fn a_bucket_serves_a_column_scan_and_any_key() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("table.parquet");
    let table = write_table(&path);
    let moto = ObjectStore::moto();
    let upload = |key: &str, body: Vec<u8>| {
        let request = client().put(format!("{}/cache/{key}", moto.url)).body(body);
        let request = request.header("x-amz-acl", "public-read").header("content-type", "a/b");
        header(&request.send().unwrap().error_for_status().unwrap(), "etag").unwrap().to_owned()
    };
    upload("in/table.parquet", fs::read(path).unwrap());
    let bucket =
        format!("url = 's3://cache/in/'\nendpoint = '{}'\nregion = 'us-east-1'\n", moto.url);
    check_scans(&format!("{bucket}access_key_id = 'test'\nsecret_access_key = 'test'"), table);

    let server = in_front_of(&format!("{bucket}anonymous = true"));
    upload("x", "outside".into());
    assert_eq!(server.read("..%2Fx"), None);
    for key in ["a%2F%2Fb", "..%2Fx", "a%20b%2B%3F%23%25%C3%A9", "folder%2F"] {
        let tag = upload(&format!("in/{key}"), key.into());
        let response = server.object("GET", key, &[]).send().unwrap();
        assert_eq!(header(&response, "etag"), Some(&*tag), "{key}");
        assert_eq!(response.text().unwrap(), key);
    }
    upload("in/empty", Vec::new());
    assert_eq!(server.read("empty").unwrap(), "");
}
