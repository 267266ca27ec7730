//! The OpenAPI document, checked against the server that serves it.

use crate::support::programs::{checkout, from_pip, succeed};
use crate::support::{Terrace, two_tiers};

const TOKEN: &str = "a-token-that-may-do-anything";

#[test]
#[ignore = "needs schemathesis; run tests/run"]
fn schemathesis_finds_no_difference_between_the_document_and_the_server() {
    let [server] = Terrace::cluster(&format!(
        "{}[[shadow]]\nname = 'try'\n\
         [[access.token]]\nsecret = '{TOKEN}'\nallow = ['read', 'write', 'admin']\n",
        two_tiers("cascade", "8MiB", "64MiB")
    ));
    let example = server.object("PUT", "greeting", &[]).bearer_auth(TOKEN).body("hello");
    assert_eq!(example.send().unwrap().status(), 201);
    let mut schemathesis = from_pip("schemathesis");
    schemathesis.arg("--config-file").arg(checkout("tests/schemathesis.toml"));
    schemathesis.args(["run", &server.url("/v1/openapi.yaml"), "--url", &server.url(""), "-H"]);
    schemathesis.arg(format!("Authorization: Bearer {TOKEN}"));
    succeed(schemathesis.current_dir(server.path("")).env("no_proxy", "*"));
}
