//! Real clients, given nothing but the endpoint and a key pair.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Endpoint, ID, SECRET, config, direct, full_token};
use crate::support::programs::{checkout, from_pip, succeed};
use crate::support::stores::{ObjectStore, free_port};
use crate::support::{Terrace, body};

/// A name, a command, and its words to upload, download and remove.
type Tool<'a> = (&'a str, &'a dyn Fn() -> Command, [&'a str; 3]);

fn from_own_environment(package: &str, program: &str) -> Command {
    Command::new(checkout(&format!("target/tools/venv-{package}/bin/{program}")))
}

/// Runs `command` in `home`, with the standard variables and none of the user's own.
#[track_caller]
fn run(command: &mut Command, home: &Path, url: &str) -> String {
    let path = std::env::var("PATH").unwrap();
    command.current_dir(home).env_clear().env("HOME", home).envs([
        ("PATH", &*path),
        ("LC_ALL", "C.UTF-8"),
        ("AWS_ENDPOINT_URL", url),
        ("AWS_ACCESS_KEY_ID", ID),
        ("AWS_SECRET_ACCESS_KEY", SECRET),
        ("AWS_REGION", "us-east-1"),
        ("AWS_DEFAULT_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    succeed(command)
}

fn drive(mut python: Command, script: &str, home: &Path, url: &str) {
    run(python.arg(checkout("tests/e2e/s3_endpoint/clients").join(script)), home, url);
}

fn hits(endpoint: &Endpoint) -> u64 {
    let stats = endpoint.server.request("GET", "/v1/stats").bearer_auth(SECRET).send().unwrap();
    stats.json::<serde_json::Value>().unwrap()["s3"]["spared_requests"].as_u64().unwrap()
}

#[test]
#[ignore = "needs moto, DuckDB, polars, pyarrow and s3fs; run tests/run"]
fn duckdb_polars_pyarrow_and_s3fs() {
    let store = ObjectStore::moto();
    let endpoint = Endpoint::before(&store, &full_token());
    let url = format!("http://{}", endpoint.client.address);
    for (python, script) in [
        (from_pip("python"), "with_duckdb.py"),
        (from_pip("python"), "with_polars.py"),
        (from_pip("python"), "with_pyarrow.py"),
        (from_own_environment("s3fs", "python"), "with_s3fs.py"),
    ] {
        let before = hits(&endpoint);
        drive(python, script, &endpoint.server.path(""), &url);
        assert!(hits(&endpoint) > before, "{script} read nothing from the cache");
    }
}

/// Over TLS, boto3 sends its checksums in trailers.
#[test]
#[ignore = "needs moto, boto3 and openssl; run tests/run"]
fn boto3_in_both_styles_with_and_without_tls() {
    let store = ObjectStore::moto();
    for (scheme, tls) in [("http", ""), ("https", "tls = { cert = 'cert.pem', key = 'key.pem' }")] {
        let dir = tempfile::tempdir().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem \
            -out cert.pem -subj /CN=test -addext subjectAltName=DNS:s3.localhost,DNS:*.s3.localhost";
        succeed(Command::new("openssl").args(request.split_whitespace()).current_dir(&dir));
        let port = free_port();
        let keys = format!("{tls}\n[access]\nhosts = ['s3.localhost']\n{}", full_token());
        let server = Terrace::start_in(dir, &config(port, &store.url, store.keys, &keys));
        let url = format!("{scheme}://s3.localhost:{port}");
        drive(from_pip("python"), "with_boto3.py", &server.path(""), &url);
    }
}

#[test]
#[ignore = "needs Swift, the AWS CLI, rclone and s3cmd; run tests/run"]
fn the_aws_cli_rclone_and_s3cmd() {
    let store = ObjectStore::swift();
    let endpoint = Endpoint::before(&store, &full_token());
    let address = &endpoint.client.address;
    let url = format!("http://{address}");
    let home = endpoint.server.path("");
    // The large one goes in parts.
    let files = [("small +é.txt", body(1, 1000)), ("large.bin", body(2, 9 << 20))];
    fs::create_dir(home.join("up")).unwrap();
    files.iter().for_each(|(name, data)| fs::write(home.join("up").join(name), data).unwrap());

    let aws = || from_own_environment("awscli", "aws");
    let rclone = || {
        let mut command = Command::new("rclone");
        command.args([
            "--s3-provider=Other",
            "--s3-env-auth",
            "--s3-upload-cutoff=5M",
            "--retries=1",
        ]);
        command.arg(format!("--s3-endpoint={url}"));
        command
    };
    let s3cmd = || {
        let mut command = from_pip("s3cmd");
        command.args(["--no-ssl", "--multipart-chunk-size-mb=5", "--stop-on-error"]);
        command.args(["--host", address, "--host-bucket", address]);
        command
    };
    let tools: [Tool; 3] = [
        (
            "aws",
            &aws,
            [
                "s3 sync up s3://cache/aws",
                "s3 sync s3://cache/aws aws",
                "s3 rm --recursive s3://cache/aws",
            ],
        ),
        (
            "rclone",
            &rclone,
            ["copy up :s3:cache/rclone", "copy :s3:cache/rclone rclone", "delete :s3:cache/rclone"],
        ),
        (
            "s3cmd",
            &s3cmd,
            [
                "sync up/ s3://cache/s3cmd/",
                "sync s3://cache/s3cmd/ s3cmd/",
                "del --recursive s3://cache/s3cmd/",
            ],
        ),
    ];
    for (tool, command, [upload, download, remove]) in tools {
        let step = |words: &str| run(command().args(words.split(' ')), &home, &url);
        let key = |name| format!("{tool}/{name}");
        step(upload);
        for (name, data) in &files {
            assert!(endpoint.warm(&key(name)).body == *data, "{tool}: {name}");
        }
        let before = hits(&endpoint);
        fs::create_dir(home.join(tool)).unwrap();
        step(download);
        assert!(hits(&endpoint) >= before + 2, "{tool}");
        step(remove);
        for (name, data) in &files {
            assert!(fs::read(home.join(key(name))).unwrap() == *data, "{tool}: {name}");
            assert_eq!(endpoint.client.get(&key(name)).status, 404, "{tool}: {name}");
            assert_eq!(direct(&store).get(&key(name)).status, 404, "{tool}: {name}");
        }
    }
}
