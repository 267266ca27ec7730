//! HTTPS, and keeping secrets.

use std::fs;
use std::path::Path;
use std::process::Command;

use reqwest::Certificate;
use reqwest::blocking::Client;

use crate::support::programs::succeed;
use crate::support::{BINARY, Terrace, body, eventually};

pub const CONFIG: &str = "[http]\ntls = { cert = 'cert.pem', key = 'key.pem' }\n";

/// Writes a new certificate and key, and gives a client that trusts only that certificate.
pub fn issue(dir: &Path, algorithm: &str) -> Client {
    let request = format!(
        "req -x509 -newkey {algorithm} -nodes -keyout key.pem -out cert.pem -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    );
    succeed(Command::new("openssl").args(request.split_whitespace()).current_dir(dir));
    let trusted = Certificate::from_pem(&fs::read(dir.join("cert.pem")).unwrap()).unwrap();
    terrace::tiers::net::install_tls_provider();
    Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap()
}

fn check(dir: &Path) -> String {
    let output =
        Command::new(BINARY).args(["check", "-c", "terrace.toml"]).current_dir(dir).output();
    let output = output.unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn a_saved_certificate_is_served_at_once_and_a_mismatched_one_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let old = issue(dir.path(), "rsa:2048");
    let old_key = fs::read_to_string(dir.path().join("key.pem")).unwrap();
    let server = Terrace::start_in(dir, CONFIG);
    let url = |path: &str| format!("https://{}{path}", server.address);
    let (object, large) = (url("/v1/objects/k"), body(1, 9_000_000));
    assert_eq!(old.put(&object).body(large.clone()).send().unwrap().status(), 201);
    assert_eq!(old.get(url("/v1/url/k")).send().unwrap().text().unwrap(), object);
    assert!(server.request("GET", "/healthz").send().is_err());
    let mut get = Command::new(BINARY);
    get.args(["get", "k", "--server", &url("")]).env("SSL_CERT_FILE", server.path("cert.pem"));
    assert!(get.output().unwrap().stdout == large);

    let new = issue(&server.path(""), "ec -pkeyopt ec_paramgen_curve:P-256");
    eventually("the new certificate is served", || new.get(url("/healthz")).send().is_ok());
    assert!(old.get(&object).send().unwrap().bytes().unwrap() == large, "open connections stay");

    fs::write(server.path("key.pem"), &old_key).unwrap();
    let refusal = new.post(url("/v1/admin/reload")).send().unwrap().text().unwrap();
    assert!(refusal.contains("http.tls.key: is not the key"), "{refusal}");
    assert!(new.get(&object).send().unwrap().bytes().unwrap() == large);

    fs::write(server.path("cert.pem"), &old_key).unwrap();
    let said = check(&server.path("")) + server.log().as_str();
    assert!(said.contains("http.tls.cert") && !said.contains(old_key.lines().nth(1).unwrap()));
}

#[test]
fn no_secret_shows_in_logs_stats_errors_or_check() {
    // Nothing can listen on port 0, so every one of these stores fails, and says why.
    let config = "[[access.token]]\nsecret = 'hush-token-0123456789'\nallow = ['read', 'write', 'admin']\n\
        [[origin]]\nurl = 'http://user:hush-origin@127.0.0.1:0/'\n\
        [[provider]]\ntype = 'memory'\nquality = 9\n\
        [[provider]]\ntype = 'redis'\nquality = 4\nurl = 'redis://:hush-redis@127.0.0.1:0'\ntimeout = 1\n\
        [[provider]]\ntype = 'mysql'\nquality = 3\nurl = 'mysql://u:hush-sql@127.0.0.1:0/d'\ntimeout = 1\n\
        [[provider]]\ntype = 'swift'\nquality = 2\nauth_url = 'http://127.0.0.1:0/'\nuser = 'u'\n\
        key = 'hush-swift'\ntemp_url_key = 'hush-url'\ncontainer = 'c'\ntimeout = 1\n\
        [[provider]]\ntype = 's3'\nquality = 1\nbucket = 'b'\nendpoint = 'http://127.0.0.1:0'\n\
        access_key_id = 'hush-id'\nsecret_access_key = 'hush-s3'\ntimeout = 1\n";
    let server =
        Terrace::start_after("export TERRACE_LOG=trace", tempfile::tempdir().unwrap(), config);
    let mut said = check(&server.path(""));
    let mut ask = |method, path, token| {
        let request = server.request(method, path).header("x-terrace-sync", "all");
        let reply = request.bearer_auth(token).send().unwrap();
        said += &format!("{:?}", reply.headers());
        said += &reply.text().unwrap();
    };
    let token = "hush-token-0123456789";
    ask("GET", "/v1/stats", "hush-wrong");
    ask("PUT", "/v1/objects/k", token);
    for path in
        ["/v1/objects/miss", "/v1/objects", "/v1/explain/k?probe=1", "/v1/stats", "/metrics"]
    {
        ask("GET", path, token);
    }
    for (right, wrong) in
        [("789'", "789"), ("secret =", "secrt ="), ("redis://", "http://"), ("mysql://", "")]
    {
        fs::write(server.path("terrace.toml"), config.replace(right, wrong)).unwrap();
        ask("POST", "/v1/admin/reload", token);
    }
    said += &server.log();
    assert!(said.contains("not valid TOML") && said.contains("a call failed"), "{said}");
    assert_eq!(said.lines().find(|line| line.contains("hush")), None);
}
