//! A made-up site: a few objects are very popular, tastes drift, and a crawler passes now and then.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::Terrace;

const OBJECTS: u64 = 12_000;
/// Each kind's prefix, suffix and least size in bytes. The most is twice that.
const KINDS: [(&str, &str, usize); 4] = [
    ("pages/", ".html", 4 << 10),
    ("avatars/", ".png", 2 << 10),
    ("photos/", ".jpg", 24 << 10),
    ("api/products/", ".json", 1 << 10),
];
const TICK: Duration = Duration::from_millis(50);
const SWELL_SECONDS: f64 = 47.0;
const CRAWL_EVERY_SECONDS: f64 = 60.0;
const CRAWL_SECONDS: f64 = 8.0;

/// Reads at about `rate` a second, and stores what it misses, for ever.
pub(super) async fn run(terrace: &Terrace, rate: u32) {
    let filler = Bytes::from("Made up by terrace demo.\n".repeat(2048));
    let mut random = SmallRng::seed_from_u64(1);
    let started = Instant::now();
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
    let mut due = 0.0;
    loop {
        ticks.tick().await;
        let seconds = started.elapsed().as_secs_f64();
        let swell = 1.0 + 0.3 * (seconds / SWELL_SECONDS * TAU).sin();
        due += f64::from(rate) * swell * TICK.as_secs_f64();
        for _ in 0..due as u64 {
            visit(terrace, choose(&mut random, seconds), &filler).await;
        }
        due = due.fract();
    }
}

fn choose(random: &mut SmallRng, seconds: f64) -> u64 {
    let is_crawling = seconds % CRAWL_EVERY_SECONDS > CRAWL_EVERY_SECONDS - CRAWL_SECONDS;
    if is_crawling && random.random_bool(0.4) {
        return random.random_range(0..4 * OBJECTS);
    }
    // A rank whose logarithm is uniform follows Zipf's law.
    let rank = (OBJECTS as f64).powf(random.random()) as u64;
    (rank + seconds as u64) % OBJECTS
}

/// Failures show on the dashboard and in the log, as a real client's would.
async fn visit(terrace: &Terrace, object: u64, filler: &Bytes) {
    let (prefix, suffix, least) = KINDS[object as usize % KINDS.len()];
    let key = format!("{prefix}{object}{suffix}");
    if let Ok(Some(found)) = terrace.get(&key).await {
        found.body.into_stream().count().await;
    } else {
        let size = least + object as usize * 7919 % least;
        let _ = terrace.put(&key, filler.slice(..size), None).await;
    }
}
