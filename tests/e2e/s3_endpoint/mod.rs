//! The S3 endpoint, before moto and before Swift, which checks signatures.

mod access;
mod bodies;
mod call;
mod clients;
mod differential;
mod history;
mod reads;
mod relay;
mod writes;

use crate::support::stores::{ObjectStore, free_port};
use crate::support::{Terrace, two_tiers};
use call::{Call, Client, Reply};

const ID: &str = "TESTER";
const SECRET: &str = "the-secret-key-of-the-tester";

/// The token of [`Endpoint::client`], which also serves for the test's own calls to the API.
fn full_token() -> String {
    format!(
        "[[access.token]]\nid = '{ID}'\nsecret = '{SECRET}'\nallow = ['read', 'write', 'admin']\n"
    )
}

/// `[s3]` for the upstream at `url`, with `keys` added, over memory and disk.
fn config(port: u16, url: &str, (id, secret): (&str, &str), keys: &str) -> String {
    let buckets = if keys.contains("buckets") { "" } else { "buckets = ['cache']" };
    format!(
        "{}[s3]\nlisten = '127.0.0.1:{port}'\nendpoint = '{url}'\nregion = 'us-east-1'\n\
         access_key_id = '{id}'\nsecret_access_key = '{secret}'\n{buckets}\n{keys}\n",
        two_tiers("inclusive", "32MiB", "256MiB")
    )
}

struct Endpoint {
    server: Terrace,
    client: Client,
}

impl Endpoint {
    /// `keys` are for `[s3]`, and other sections may follow them.
    fn start(url: &str, upstream_keys: (&str, &str), keys: &str) -> Self {
        let port = free_port();
        let server = Terrace::start(&config(port, url, upstream_keys, keys));
        Self { server, client: Client::new(&format!("127.0.0.1:{port}"), (ID, SECRET)) }
    }

    fn before(store: &ObjectStore, keys: &str) -> Self {
        Self::start(&store.url, store.keys, keys)
    }

    /// Waits until what has been read is stored.
    fn drain(&self) {
        let drain = self.server.request("POST", "/v1/admin/drain").bearer_auth(SECRET);
        assert_eq!(drain.send().unwrap().status(), 204);
    }

    /// Reads `key`, and again from a tier.
    fn warm(&self, key: &str) -> Reply {
        self.client.get(key);
        self.drain();
        let hit = self.client.get(key);
        assert!(hit.is_hit(), "{key}: {hit:?}");
        hit
    }
}

/// `tests/long` asks for the long form.
fn scaled(short: u64, long: u64) -> u64 {
    if std::env::var_os("TERRACE_LONG").is_some() { long } else { short }
}

fn seed() -> u64 {
    std::env::var("TERRACE_SEED").map_or(1, |seed| seed.parse().unwrap())
}

fn direct(store: &ObjectStore) -> Client {
    Client::new(store.url.trim_start_matches("http://"), store.keys)
}
