//! An engine over memory providers that can be stalled, failed and kept across a restart.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use tempfile::TempDir;
use terrace_oracle::Oracle;
use terrace_tiers::memory::{Memory, MemoryOptions};
use terrace_tiers::testing::{ManualClock, key};
use terrace_tiers::{
    Context, Durability, ErrorKind, Head, Key, Medium, Object, Page, Payload, Profile, Provider,
    Removal, Result, Retime, Want, async_trait,
};
use tokio::sync::watch;

use crate::engine::*;

/// Holds calls until it is opened.
#[derive(Default)]
pub struct Gate {
    shut: watch::Sender<bool>,
    held: watch::Sender<usize>,
    pub calls: AtomicUsize,
}

impl Gate {
    pub fn shut(&self) {
        self.held.send_replace(0);
        self.shut.send_replace(true);
    }

    pub fn open(&self) {
        self.shut.send_replace(false);
    }

    pub async fn holds_a_call(&self) {
        self.held.subscribe().wait_for(|&held| held > 0).await.unwrap();
    }

    pub async fn pass(&self) {
        self.calls.fetch_add(1, SeqCst);
        self.held.send_modify(|held| *held += 1);
        self.shut.subscribe().wait_for(|&shut| !shut).await.unwrap();
    }
}

/// A store without a directory. A read stops at its gate with the bytes already in hand.
pub struct Gated {
    inner: OnceLock<Memory>,
    medium: Medium,
    pub reads: Gate,
    pub writes: Gate,
    pub lists: Gate,
    pub down: AtomicBool,
    /// Makes a put fail after it has taken effect.
    pub fails_late: AtomicBool,
    /// Makes a read fail as it does when the process has no descriptor left.
    pub is_starved: AtomicBool,
}

impl Gated {
    pub fn new(medium: Medium) -> Arc<Self> {
        Arc::new(Self {
            inner: OnceLock::new(),
            medium,
            reads: Gate::default(),
            writes: Gate::default(),
            lists: Gate::default(),
            down: false.into(),
            fails_late: false.into(),
            is_starved: false.into(),
        })
    }

    pub fn store(&self) -> Result<&Memory> {
        let refused = || terrace_tiers::Error::new(ErrorKind::Unavailable, "connection refused");
        self.inner.get().filter(|_| !self.down.load(SeqCst)).ok_or_else(refused)
    }

    pub fn has(&self, name: &str) -> bool {
        self.inner.get().unwrap().presence(&key(name)) == Some(true)
    }

    pub fn spec(self: &Arc<Self>, name: &str, quality: u32) -> ProviderSpec {
        let gated = Arc::clone(self);
        spec(name, quality, move |context| {
            gated.inner.get_or_init(|| Memory::new(MemoryOptions::new(1 << 30), context));
            Ok(gated)
        })
    }
}

#[async_trait]
impl Provider for Gated {
    fn profile(&self) -> Profile {
        Profile::new(self.medium)
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        if self.is_starved.load(SeqCst) {
            return Err(std::io::Error::from_raw_os_error(24).into());
        }
        let found = self.store()?.get(key, want).await;
        self.reads.pass().await;
        found
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        self.writes.pass().await;
        self.store()?.put(key, head, body, sync).await?;
        match self.fails_late.load(SeqCst) {
            true => Err(terrace_tiers::Error::new(ErrorKind::Unavailable, "cannot sync")),
            false => Ok(()),
        }
    }

    async fn delete(&self, key: &Key, removal: Removal, sync: Durability) -> Result<()> {
        let stored = self.store()?.get(key, Want::Head).await?.map(|object| object.head.version);
        let is_kept = match removal {
            Removal::Below(version) => stored >= Some(version),
            Removal::Copy(version) => stored != Some(version),
        };
        if is_kept { Ok(()) } else { self.store()?.delete(key, removal, sync).await }
    }

    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        self.store()?.retime(key, change, sync).await
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let page = self.store()?.list(prefix, cursor, limit).await;
        self.lists.pass().await;
        page
    }

    fn store_id(&self) -> Option<String> {
        Some(format!("{self:p}"))
    }

    async fn ping(&self) -> Result<()> {
        self.store().map(drop)
    }
}

pub fn spec(
    name: &str,
    quality: u32,
    open: impl FnOnce(Context) -> Result<Arc<dyn Provider>> + Send + 'static,
) -> ProviderSpec {
    ProviderSpec {
        name: name.into(),
        kind: "test".into(),
        quality: Some(quality),
        read_only: false,
        is_foreign: false,
        max_object_size: None,
        max_ttl: None,
        default_ttl: None,
        write_timeout: None,
        timeout: Some(Duration::from_secs(60)),
        max_concurrency: None,
        figures: Default::default(),
        purge_reach: PurgeReach::Everything,
        weight: None,
        store: StoreConfig { is_custom: true, ..StoreConfig::default() },
        open: Some(Box::new(open)),
    }
}

pub fn ram(capacity: u64) -> ProviderSpec {
    spec("ram", 9, move |context| Ok(Arc::new(Memory::new(MemoryOptions::new(capacity), context))))
}

pub fn policy(oracle: impl Oracle) -> Policy {
    Policy {
        name: "test".into(),
        oracle: Arc::new(oracle),
        read: ReadMode::Ordered,
        unreachable: Unreachable::Miss,
        default_ttl: None,
        max_object_size: u64::MAX,
        origins: Vec::new(),
        watchers: Vec::new(),
    }
}

#[derive(Clone)]
pub struct Rig {
    pub engine: Engine,
    pub wall: Arc<ManualClock>,
    pub dir: Arc<TempDir>,
}

impl Rig {
    pub async fn new(providers: Vec<ProviderSpec>, policy: Policy) -> Self {
        Self::limited(providers, policy, Limits::default()).await
    }

    pub async fn limited(providers: Vec<ProviderSpec>, policy: Policy, limits: Limits) -> Self {
        Self::open(
            Arc::new(tempfile::tempdir().unwrap()),
            Arc::default(),
            providers,
            policy,
            limits,
        )
        .await
    }

    /// A new engine on this one's files, as they are: nothing is flushed or closed.
    pub async fn crash(&self, providers: Vec<ProviderSpec>, policy: Policy) -> Self {
        self.engine.0.background.lock().abort_all();
        self.engine.0.node.unlock().unwrap();
        Self::open(Arc::clone(&self.dir), Arc::default(), providers, policy, Limits::default())
            .await
    }

    /// Stops cleanly, runs `meanwhile`, and starts on the same files.
    pub async fn restart(
        &self,
        meanwhile: impl FnOnce(),
        providers: Vec<ProviderSpec>,
        policy: Policy,
    ) -> Self {
        self.engine.close().await;
        meanwhile();
        let wall = Arc::clone(&self.wall);
        Self::open(Arc::clone(&self.dir), wall, providers, policy, Limits::default()).await
    }

    /// Changes the providers as a reload does, and gives the keys that need a restart.
    pub async fn reload(&self, mut providers: Vec<ProviderSpec>, policy: Policy) -> Vec<String> {
        let engine = self.engine.clone();
        let reload = tokio::task::spawn_blocking(move || {
            let assignment = engine.running_providers().assign(&mut providers).unwrap();
            engine.reconfigure(providers, assignment, policy).unwrap()
        });
        reload.await.unwrap()
    }

    /// What one provider alone serves.
    pub async fn read_in(&self, provider: &str, name: &str) -> Option<Bytes> {
        let scope = self.engine.topology().volume_named(provider).into_iter().collect();
        match self.engine.get(&key(name), Get { scope, ..Get::default() }).await.unwrap() {
            Lookup::Hit(hit) => Some(hit.body.into_bytes().await.unwrap()),
            Lookup::Miss(_) => None,
        }
    }

    async fn open(
        dir: Arc<TempDir>,
        wall: Arc<ManualClock>,
        providers: Vec<ProviderSpec>,
        policy: Policy,
        limits: Limits,
    ) -> Self {
        let settings = Settings {
            data_dir: dir.path().into(),
            providers,
            miss: Default::default(),
            limits,
            wall_clock: wall.clone(),
        };
        Self { engine: Engine::open(settings, policy).await.unwrap(), wall, dir }
    }

    pub fn advance(&self, seconds: u64) {
        self.wall.advance(Duration::from_secs(seconds));
        self.engine.core().clock.catch_up();
    }

    pub async fn try_put(
        &self,
        name: &str,
        body: impl Into<Bytes>,
        put: Put,
    ) -> Result<Head, Error> {
        let chunks = futures::stream::iter([Ok::<_, Infallible>(body.into())]);
        self.engine.put(&key(name), put, chunks).await
    }

    pub async fn put(&self, name: &str, body: impl Into<Bytes>) {
        self.try_put(name, body, Put::default()).await.unwrap();
    }

    pub async fn delete(&self, name: &str) {
        self.engine.delete(&key(name), Change::default()).await.unwrap();
    }

    pub async fn evict(&self, name: &str, volume: usize) {
        self.engine.evict(&key(name), [volume].into_iter().collect()).await.unwrap();
    }

    pub async fn hit(&self, name: &str) -> Option<Hit> {
        match self.engine.get(&key(name), Get::default()).await.unwrap() {
            Lookup::Hit(hit) => Some(hit),
            Lookup::Miss(_) => None,
        }
    }

    pub async fn read(&self, name: &str) -> Option<Bytes> {
        Some(self.hit(name).await?.body.into_bytes().await.unwrap())
    }

    pub async fn tier_of(&self, name: &str) -> String {
        self.engine.tier_name(self.hit(name).await.unwrap().source)
    }

    pub async fn drain(&self) {
        self.engine.drain().await.unwrap();
    }
}

pub fn ttl(seconds: u64) -> Put {
    Put { ttl: Ttl::After(Duration::from_secs(seconds)), ..Put::default() }
}
