//! The oracle, eviction and the indexes, each alone, by Criterion.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::Criterion;
use futures::executor::block_on;
use futures::{StreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace::oracle::{
    Adaptive, AdaptiveOptions, Cascade, Event, Frequency, IdSet, Inclusive, Op, Oracle, Request,
    Script, Topology, View, Volume,
};
use terrace::tiers::disk::{Disk, DiskOptions};
use terrace::tiers::eviction::Algorithm;
use terrace::tiers::memory::{Memory, MemoryOptions};
use terrace::tiers::testing::{Bench, body, head, key, put};
use terrace::tiers::{Key, Provider, Want};

const KEYS: usize = 1 << 18;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    let keys: Vec<_> = (0..KEYS).map(|id| key(format!("key-{id:012}"))).collect();
    oracles(&mut criterion, &keys);
    evictions(&mut criterion, &keys);
    indexes(&mut criterion, &keys);
    hot_key(&mut criterion);
    criterion.final_summary();
}

/// Keys by Zipf's law, drawn ahead of the timing.
fn zipf(keys: &[Key]) -> impl Iterator<Item = &Key> {
    let mut rng = SmallRng::seed_from_u64(1);
    let draws = (0..4 * KEYS).map(|_| &keys[(KEYS as f64).powf(rng.random()) as usize - 1]);
    draws.collect::<Vec<_>>().into_iter().cycle()
}

struct Holding(Topology);

impl View for Holding {
    fn topology(&self) -> &Topology {
        &self.0
    }
    fn presence(&self, _: usize) -> Option<bool> {
        Some(true)
    }
    fn is_healthy(&self, _: usize) -> bool {
        true
    }
    fn fill(&self, _: usize) -> Option<f64> {
        Some(1.0)
    }
    fn latency(&self, _: usize) -> Option<Duration> {
        None
    }
}

fn oracles(criterion: &mut Criterion, keys: &[Key]) {
    let volumes = [("ram", 2), ("disk", 1)].map(|(name, quality)| {
        let mut volume = Volume::new(name, name, Some(quality));
        volume.capacity = Some(1 << 28);
        volume
    });
    let view = Holding(Topology::new(volumes.into()).unwrap());
    let script = Script::new(include_str!("../etc/spare-the-flash.rhai"), 1000, Arc::new(Cascade));
    let oracles: [(_, Box<dyn Oracle>); 5] = [
        ("inclusive", Box::new(Inclusive)),
        ("cascade", Box::new(Cascade)),
        ("frequency", Box::new(Frequency::new(2))),
        ("adaptive", Box::new(Adaptive::new(AdaptiveOptions::default(), &view.0))),
        ("script", Box::new(script.unwrap())),
    ];
    for (name, oracle) in oracles {
        let mut keys = zipf(keys);
        criterion.bench_function(&format!("oracle/{name}"), |bencher| {
            bencher.iter(|| {
                let key = keys.next().unwrap();
                let read =
                    Request::new(Op::Read, key.as_bytes(), key.stable_hash(), Duration::ZERO);
                black_box(oracle.plan(&read, &view));
                oracle.observe(&read, Event::Hit { volume: 0, copied_to: IdSet::EMPTY });
            });
        });
    }
}

/// A read, and a write if it missed, in a memory tier with room for a tenth of the keys.
fn evictions(criterion: &mut Criterion, keys: &[Key]) {
    let (body, head) = (body(1, 100), head(1, &body(1, 100)));
    for algorithm in
        [Algorithm::Auto, Algorithm::Lru, Algorithm::Arc, Algorithm::S3Fifo, Algorithm::Sieve]
    {
        let mut options = MemoryOptions::new(1 << 30);
        (options.eviction, options.max_items) = (algorithm, Some(KEYS as u64 / 10));
        let context = terrace::tiers::Context::new("ram", Bench::default().clock, Arc::new(Deaf));
        let (memory, mut keys) = (Memory::new(options, context), zipf(keys));
        criterion.bench_function(&format!("eviction/{algorithm:?}"), |bencher| {
            bencher.iter(|| {
                let key = keys.next().unwrap();
                if memory.get_now(key, Want::Whole).unwrap().unwrap().is_none() {
                    memory.put_now(key, &head, &body).unwrap().unwrap();
                }
            });
        });
    }
}

struct Deaf;

impl terrace::tiers::EvictionSink for Deaf {
    fn evicting(
        &self,
        _: &Key,
        _: &terrace::tiers::Head,
    ) -> Option<Box<dyn terrace::tiers::Demotion>> {
        None
    }
}

fn indexes(criterion: &mut Criterion, keys: &[Key]) {
    let (bench, dir) = (Bench::default(), tempfile::tempdir().unwrap());
    let disk = Disk::open(DiskOptions::new(dir.path().into(), 1 << 30), bench.context()).unwrap();
    let memory = Memory::new(MemoryOptions::new(1 << 30), bench.context());
    for (name, tier) in [("memory", &memory as &dyn Provider), ("disk", &disk)] {
        let (held, absent) = keys.split_at(KEYS / 2);
        let fill = async |key| _ = put(tier, key, 1, &body(1, 10)).await;
        block_on(stream::iter(held).for_each_concurrent(256, fill));
        for (kind, keys) in [("held", held), ("absent", absent)] {
            let mut keys = keys.iter().cycle();
            criterion.bench_function(&format!("index/{name}/{kind}"), |bencher| {
                bencher.iter(|| tier.presence(keys.next().unwrap()));
            });
        }
    }
}

/// A whole read of the default cache by each of two threads. If one key is as quick as two, its
/// readers share no contended lock or counter.
fn hot_key(criterion: &mut Criterion) {
    let (runtime, dir) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let config = terrace::Config::from_toml(format!("data_dir = {:?}", dir.path()));
    let cache = runtime.block_on(terrace::Terrace::builder(config).start()).unwrap();
    for (name, keys) in [("one key", ["a", "a"]), ("a key each", ["b", "c"])] {
        keys.iter().for_each(|key| runtime.block_on(cache.put(key, body(1, 1024), None)).unwrap());
        let read = |key, times| (0..times).all(|_| block_on(cache.get(key)).unwrap().is_some());
        criterion.bench_function(&format!("two threads/{name}"), |bencher| {
            bencher.iter_custom(|times| {
                let started = Instant::now();
                std::thread::scope(|scope| {
                    _ = keys.map(|key| scope.spawn(move || assert!(read(key, times))))
                });
                started.elapsed()
            });
        });
    }
    runtime.block_on(cache.stop());
}
