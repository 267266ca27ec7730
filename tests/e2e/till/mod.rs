//! Terrace in place of Till.

mod api;
mod command;
mod layout;
mod peers;

use reqwest::blocking::Response;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::Terrace;

type Headers<'a> = &'a [(&'a str, &'a str)];

const MINUTE: (&str, &str) = ("x-till-lifespan", "60");
const SYNC: (&str, &str) = ("x-till-synchronized", "1");

fn file(name: &str) -> Value {
    json!({ "type": "file", "name": name, "path": name })
}

/// `terrace tilld` on `config`. Unless that says otherwise, it takes any port and is patient.
fn tilld_in(dir: TempDir, mut config: Value) -> Terrace {
    let patient =
        [("get_timeout_in_milliseconds", 60_000), ("post_timeout_in_milliseconds", 60_000)];
    for (key, value) in patient.into_iter().chain([("port", 0)]) {
        config.as_object_mut().unwrap().entry(key).or_insert(value.into());
    }
    std::fs::write(dir.path().join("config.json"), config.to_string()).unwrap();
    Terrace::start_after("LOGFILE=stdout exec \"$1\" tilld", dir, "")
}

fn tilld(config: Value) -> Terrace {
    tilld_in(tempfile::tempdir().unwrap(), config)
}

fn send(server: &Terrace, method: &str, path: &str, headers: Headers, body: &str) -> Response {
    let request = server.request(method, &format!("/api/v1/{path}")).body(body.to_owned());
    headers
        .iter()
        .fold(request, |request, (name, value)| request.header(*name, *value))
        .send()
        .unwrap()
}

/// The status and body of the reply to a request for an object.
fn call(server: &Terrace, method: &str, key: &str, headers: Headers, body: &str) -> (u16, String) {
    let response = send(server, method, &format!("object/{key}"), headers, body);
    (response.status().as_u16(), response.text().unwrap())
}

fn post(server: &Terrace, key: &str, headers: Headers, body: &str) -> u16 {
    call(server, "POST", key, headers, body).0
}

fn get(server: &Terrace, key: &str, headers: Headers) -> (u16, String) {
    call(server, "GET", key, headers, "")
}

/// The seconds that one provider's copy has left, rounded up to whole hundreds.
fn ttl_in(server: &Terrace, provider: &str, key: &str) -> Option<u64> {
    let response = server.object("HEAD", key, &[("x-terrace-providers", provider)]).send().unwrap();
    let ttl: u64 = crate::support::header(&response, "x-terrace-ttl")?.parse().unwrap();
    Some(ttl.next_multiple_of(100))
}
