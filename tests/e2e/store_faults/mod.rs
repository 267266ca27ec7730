//! Remote stores as they behave in production, each a real server behind a proxy with faults.

mod mysql;
mod object_stores;
mod proxy;
mod redis;

use std::collections::HashMap;
use std::sync::Mutex;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace::tiers::{
    Durability, Head, Key, Object, Page, Payload, Profile, Provider, Removal, Result, Retime, Want,
    async_trait,
};
use tokio::sync::RwLock;

use crate::support::{Terrace, body, eventually, two_tiers};
use proxy::Proxy;

const SEED: u64 = 17;
/// The key that a store refuses for a while.
const REFUSED: &str = "refused";

/// A provider whose connections the proxy closes now and then, while no call is under way.
struct IdleCloses<P> {
    provider: P,
    proxy: Proxy,
    random: Mutex<SmallRng>,
    calls: RwLock<()>,
}

impl<P> IdleCloses<P> {
    fn new(provider: P, proxy: &Proxy) -> Self {
        let random = SmallRng::seed_from_u64(SEED).into();
        Self { provider, proxy: proxy.clone(), random, calls: RwLock::default() }
    }

    async fn call<T>(&self, call: impl Future<Output = T>) -> T {
        let closes = self.random.lock().unwrap().random_ratio(1, 8);
        if closes && let Ok(_idle) = self.calls.try_write() {
            self.proxy.close_connections();
        }
        let _busy = self.calls.read().await;
        call.await
    }
}

#[async_trait]
impl<P: Provider> Provider for IdleCloses<P> {
    fn profile(&self) -> Profile {
        self.provider.profile()
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        self.call(self.provider.get(key, want)).await
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        self.call(self.provider.put(key, head, body, sync)).await
    }

    async fn delete(&self, key: &Key, removal: Removal, sync: Durability) -> Result<()> {
        self.call(self.provider.delete(key, removal, sync)).await
    }

    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        self.call(self.provider.retime(key, change, sync)).await
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        self.call(self.provider.list(prefix, cursor, limit)).await
    }
}

/// Writes and deletes through closed connections, an outage and a `kill -9`, and then reads the
/// store from another process. `provider` must refuse [`REFUSED`] until `relent` is called.
fn every_acknowledged_write_lands(provider: &str, proxy: &Proxy, relent: impl FnOnce()) {
    let local = two_tiers("inclusive", "1MiB", "64MiB");
    let mut server = Terrace::start(&format!("{local}{}", proxy.within(provider)));
    let pending = |server: &Terrace| {
        server
            .metric("terrace_write_behind_pending", &[])
            .max(server.metric("terrace_journal_notes", &[]))
    };
    let mut random = SmallRng::seed_from_u64(SEED);
    let mut expected = HashMap::from([(REFUSED.to_owned(), Some(body(0, 10)))]);
    server.put(REFUSED, body(0, 10));
    for step in 1..90 {
        match step {
            30 => {
                eventually("only the refused key is pending", || pending(&server) == 1.0);
                proxy.set_down(true);
            }
            60 => {
                server.stop("KILL");
                server.restart();
            }
            70 => proxy.set_down(false),
            _ if random.random_ratio(1, 6) => proxy.close_connections(),
            _ => {}
        }
        let key = format!("k{}", random.random_range(0..25));
        let size = if random.random_ratio(1, 10) { 1_200_000 } else { 2000 };
        let value = random.random_ratio(4, 5).then(|| body(step, size));
        match &value {
            Some(value) => server.put(&key, value.clone()),
            None => assert_eq!(server.object("DELETE", &key, &[]).send().unwrap().status(), 204),
        }
        expected.insert(key, value);
    }
    relent();
    eventually("nothing is pending", || {
        server.admin("drain");
        pending(&server) == 0.0
    });
    for result in ["dropped", "failed"] {
        assert_eq!(server.metric("terrace_write_behind_total", &[("result", result)]), 0.0);
    }
    let direct = Terrace::start(provider);
    for (key, value) in expected {
        assert!(direct.read(&key) == value, "{key} is not as it was last written");
    }
}
