//! Embeds Terrace with a policy and a store of its own: `cargo run --example embed`.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use terrace::oracle::{Oracle, Plan, Request, Verdict, View};
use terrace::tiers::{
    Body, Clock, Context, Durability, Error, ErrorKind, Head, Key, Listed, Medium, Object, Page,
    Payload, Profile, Provider, Removal, Result, Retime, Want, async_trait,
};
use terrace::{Builder, Config, Section, Terrace};

/// The keys `pinned_prefix` and `slots` belong to the policy and the store below.
pub const CONFIG: &str = r#"
    http.listen = "127.0.0.1:0"

    [oracle]
    policy = "pin"
    pinned_prefix = "logo/"

    [[provider]]
    name = "shelf"
    type = "shelf"
    quality = 2
    slots = 100

    [[provider]]
    name = "ram"
    type = "memory"
    quality = 1
"#;

/// Keeps the keys with one prefix in the best tier, and all others below it.
struct Pin {
    prefix: String,
}

impl Oracle for Pin {
    fn plan(&self, request: &Request<'_>, view: &dyn View) -> Plan {
        let is_pinned = request.key.starts_with(self.prefix.as_bytes());
        let mut plan = Plan::new(view.topology());
        for tier in (0..view.topology().tiers().len()).filter(|&tier| is_pinned == (tier == 0)) {
            plan.set(tier, Verdict::Rw, plan.volume(tier));
        }
        plan
    }
}

type Objects = BTreeMap<Vec<u8>, (Head, Bytes)>;

/// Holds a fixed number of objects in memory, and never evicts.
pub struct Shelf {
    objects: Mutex<Objects>,
    slots: usize,
    clock: Arc<dyn Clock>,
}

impl Shelf {
    const MAX_OBJECT_BYTES: u64 = 16 << 20;

    /// An empty shelf.
    pub fn new(slots: usize, context: Context) -> Self {
        Self { objects: Mutex::default(), slots, clock: context.clock }
    }

    /// The objects that have not expired.
    fn live(&self) -> MutexGuard<'_, Objects> {
        let now = self.clock.now();
        let mut objects = self.objects.lock().unwrap_or_else(PoisonError::into_inner);
        objects.retain(|_, (head, _)| !head.is_expired(now));
        objects
    }
}

#[async_trait]
impl Provider for Shelf {
    fn profile(&self) -> Profile {
        let mut profile = Profile::new(Medium::Memory);
        profile.max_object_size = Self::MAX_OBJECT_BYTES;
        profile
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let found = self.live().get(key.as_bytes()).cloned();
        Ok(found.map(|(head, body)| Object { head, body: Body::Bytes(want.slice(body)) }))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, _: Durability) -> Result<()> {
        if head.size > Self::MAX_OBJECT_BYTES {
            return Err(Error::new(ErrorKind::TooLarge, "the object does not fit a slot"));
        }
        // A payload may be a slice of a far larger buffer, which a copy lets go of.
        let body = Bytes::copy_from_slice(&body.read(0..head.size).into_bytes().await?);
        let mut objects = self.live();
        if objects.len() >= self.slots && !objects.contains_key(key.as_bytes()) {
            return Err(Error::new(ErrorKind::Full, "every slot is taken"));
        }
        objects.insert(key.as_bytes().to_vec(), (head.clone(), body));
        Ok(())
    }

    async fn delete(&self, key: &Key, _: Removal, _: Durability) -> Result<()> {
        self.live().remove(key.as_bytes());
        Ok(())
    }

    async fn retime(&self, key: &Key, change: Retime, _: Durability) -> Result<bool> {
        Ok(self.live().get_mut(key.as_bytes()).is_some_and(|(head, _)| change.apply(head)))
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let after = cursor.map_or(Bound::Unbounded, Bound::Excluded);
        let objects: Vec<_> = self
            .live()
            .range::<[u8], _>((after, Bound::Unbounded))
            .filter(|(key, _)| key.starts_with(prefix))
            .take(limit)
            .filter_map(|(key, (head, _))| {
                let key = Key::new(key.clone()).ok()?;
                Some(Listed { key, size: head.size, version: head.version })
            })
            .collect();
        let cursor = objects.last().map(|last| last.key.as_bytes().to_vec());
        Ok(Page { objects, cursor })
    }
}

/// A cache whose config may name the policy `pin` and the provider type `shelf`.
pub fn builder(config: Config) -> Builder {
    Terrace::builder(config)
        .oracle("pin", |keys, _| Ok(Pin { prefix: keys.required("pinned_prefix", Section::text)? }))
        .provider("shelf", |keys, _| {
            let slots = keys.integer("slots", 1..=10_000)?.unwrap_or(16);
            Ok(move |context| Ok(Shelf::new(slots, context)))
        })
}

#[tokio::main]
pub(crate) async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let data_dir = tempfile::tempdir()?;
    let config = format!("data_dir = '{}'\n{CONFIG}", data_dir.path().display());
    let cache = builder(Config::from_toml(config)).start().await?;

    cache.put("logo/small.svg", "<svg/>", None).await?;
    let object = cache.get("logo/small.svg").await?.ok_or("the logo is missing")?;
    println!("The shelf holds {:?}", object.body.into_bytes().await?);

    cache.stop().await;
    Ok(())
}
