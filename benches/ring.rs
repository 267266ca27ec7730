//! Balance, movement and invalidation traffic in large clusters, on the real ring.
//!
//! The traffic is a model of hot copies under their default settings. Nothing here is timed.

#[path = "../src/cluster/ring.rs"]
#[allow(dead_code, unused_imports, reason = "only part of it is used here")]
mod ring;

use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::ring::Ring;

const KEYS: usize = 1_000_000;
const REQUESTS_PER_NODE_SECOND: usize = 2000;
const SECONDS: usize = 6;
const WRITE_PART: f64 = 0.01;
const LEASE_SECONDS: f64 = 2.0;
const HOT_AFTER: u8 = 2;

fn main() {
    let keys: Vec<_> = (0..KEYS).map(|n| format!("object/{n}")).collect();
    let owners = |nodes| {
        let labels: Vec<_> = (1..=nodes).map(|n| format!("peer{n}")).collect();
        let ring = Ring::new(labels.iter().map(String::as_str));
        keys.iter().filter_map(|key| ring.owner(key.as_bytes())).collect::<Vec<_>>()
    };
    println!("nodes  least  most  spread  moved (ideal)  hot hits  invalidations a write (most)");
    for nodes in [10, 100, 1000] {
        let (before, after) = (owners(nodes), owners(nodes + 1));
        let mut loads = vec![0.0_f64; nodes];
        before.iter().for_each(|&owner| loads[owner] += nodes as f64 / KEYS as f64);
        loads.sort_by(f64::total_cmp);
        let spread =
            (loads.iter().map(|load| (load - 1.0).powi(2)).sum::<f64>() / nodes as f64).sqrt();
        let moved: Vec<_> = before.iter().zip(&after).filter(|(old, new)| old != new).collect();
        assert!(moved.iter().all(|&(_, &new)| new == nodes), "a key moved between old nodes");
        let (hot_hits, mean, most) = traffic(nodes, &before);
        println!(
            "{nodes:5}  {:5.2}  {:4.2}  {:5.1}%  {:.2}% ({:.2}%)  {:7.0}%  {mean:.1} ({most})",
            loads[0],
            loads[nodes - 1],
            100.0 * spread,
            100.0 * moved.len() as f64 / KEYS as f64,
            100.0 / (nodes + 1) as f64,
            100.0 * hot_hits,
        );
    }
}

/// The part of all reads that hot copies serve, and the mean and most invalidations of a write.
/// Reads and writes choose their keys by the same Zipf law, which is the worst case.
fn traffic(nodes: usize, owners: &[usize]) -> (f64, f64, usize) {
    let (mut random, rate) = (SmallRng::seed_from_u64(1), nodes * REQUESTS_PER_NODE_SECOND);
    // By key, each holder and the end of its lease.
    let mut leases = vec![HashMap::<usize, f64>::new(); KEYS];
    let mut counts = HashMap::<(usize, usize), u8>::new();
    let (mut reads, mut hot_hits, mut invalidations) = (0_u32, 0_u32, Vec::new());
    for request in 0..rate * SECONDS {
        if request.is_multiple_of(rate * LEASE_SECONDS as usize) {
            counts.clear();
        }
        let (now, node) = (request as f64 / rate as f64, random.random_range(0..nodes));
        let key = (KEYS as f64).powf(random.random()) as usize - 1;
        if random.random_bool(WRITE_PART) {
            invalidations.push(leases[key].drain().filter(|&(_, until)| until > now).count());
            continue;
        }
        reads += 1;
        if leases[key].get(&node).is_some_and(|&until| until > now) {
            hot_hits += 1;
        } else if owners[key] != node {
            let count = counts.entry((key, node)).or_default();
            *count = count.saturating_add(1);
            if *count >= HOT_AFTER {
                leases[key].insert(node, now + LEASE_SECONDS);
            }
        }
    }
    let mean = invalidations.iter().sum::<usize>() as f64 / invalidations.len() as f64;
    (f64::from(hot_hits) / f64::from(reads), mean, invalidations.into_iter().max().unwrap_or(0))
}
