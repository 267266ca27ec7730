//! The most that any cache of some size could hit, if it knew the whole trace beforehand.
//!
//! A hit needs its object kept from the request before. So the trace is a set of intervals, each
//! of which takes some bytes for some time, and the question is which of them fit together.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::Serialize;

use super::{TraceOp, TraceRequest};

/// A longer trace is not kept. Each request takes up to 60 bytes.
pub(crate) const MAX_OPTIMUM_REQUESTS: u32 = 20_000_000;

/// From one request for an object to the next, which is a read.
#[derive(Clone, Copy)]
struct Interval {
    start: u32,
    end: u32,
    size: u64,
}

/// The intervals of a trace. It ignores expiry and `max_items`, which can only lower a hit ratio.
#[derive(Default)]
pub(crate) struct ReuseIntervals {
    /// For each key that could be held: its last request, and its least size since it was written.
    last: HashMap<u64, (u32, u64)>,
    intervals: Vec<Interval>,
    requests: u32,
    reads: u64,
    read_bytes: f64,
    /// The bytes that reads ask for beyond their objects' least sizes. They are taken to hit.
    extra_bytes: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Optimum {
    /// Of all tiers together, for bodies alone. `None` if some tier has no limit.
    pub capacity_bytes: Option<u64>,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// `belady` is exact, and needs all sizes to be equal. `bound` may be out of any cache's reach.
    pub method: &'static str,
}

impl ReuseIntervals {
    /// Gives `None` once the trace is too long.
    pub fn record(&mut self, access: &TraceRequest<'_>) -> Option<()> {
        self.requests = Some(self.requests + 1).filter(|&count| count <= MAX_OPTIMUM_REQUESTS)?;
        let held = self.last.get(&access.hash).copied();
        let size = match (access.op, held) {
            (TraceOp::Touch, _) | (TraceOp::Refill, Some(_)) => return Some(()),
            (TraceOp::Delete, _) => None,
            (TraceOp::Write, _) => access.size,
            (TraceOp::Read, Some((start, size))) => {
                self.intervals.push(Interval { start, end: self.requests, size });
                let asked = access.size.unwrap_or(size).max(size);
                self.read_bytes += asked as f64;
                self.extra_bytes += (asked - size) as f64;
                Some(size.min(access.size.unwrap_or(size)))
            }
            (TraceOp::Read | TraceOp::Refill, None) => {
                self.read_bytes += access.size.unwrap_or(0) as f64;
                access.size
            }
        };
        self.reads += u64::from(access.op == TraceOp::Read);
        match size {
            Some(size) => self.last.insert(access.hash, (self.requests, size)),
            None => self.last.remove(&access.hash),
        };
        Some(())
    }

    pub fn optimum(&self, capacity_bytes: Option<u64>) -> Optimum {
        let capacity = capacity_bytes.unwrap_or(u64::MAX / 2).min(u64::MAX / 2);
        let mut intervals: Vec<_> =
            self.intervals.iter().copied().filter(|it| it.size <= capacity).collect();
        intervals.sort_unstable_by_key(|interval| interval.start);
        let first_size = intervals.first().map(|interval| interval.size).filter(|&size| size > 0);
        let common_size = first_size.filter(|&size| intervals.iter().all(|it| it.size == size));
        let usable = capacity - common_size.map_or(0, |size| capacity % size);
        let hit_bytes = belady(&intervals, usable);
        let hits = match common_size {
            Some(size) => hit_bytes / size as f64,
            None => cheapest(&mut intervals, u128::from(capacity) * u128::from(self.requests)),
        };
        Optimum {
            capacity_bytes,
            hit_ratio: hits / self.reads.max(1) as f64,
            byte_hit_ratio: (hit_bytes + self.extra_bytes) / self.read_bytes.max(1.0),
            method: if common_size.is_some() { "belady" } else { "bound" },
        }
    }
}

/// The bytes hit by always dropping those that are needed last. It may keep a part of an object, so
/// where sizes differ no real cache can do better. `intervals` are in the order of their starts.
fn belady(intervals: &[Interval], capacity: u64) -> f64 {
    let mut held = BTreeMap::<u32, u64>::new();
    let mut held_bytes = 0;
    let mut hit_bytes = 0.0;
    for interval in intervals {
        while let Some(read) = held.first_entry().filter(|read| *read.key() <= interval.start) {
            hit_bytes += *read.get() as f64;
            held_bytes -= read.remove();
        }
        held.insert(interval.end, interval.size);
        held_bytes += interval.size;
        while held_bytes > capacity
            && let Some(mut last) = held.last_entry()
        {
            let dropped = (held_bytes - capacity).min(*last.get());
            held_bytes -= dropped;
            *last.get_mut() -= dropped;
            if *last.get() == 0 {
                last.remove();
            }
        }
    }
    hit_bytes + held_bytes as f64
}

/// How many intervals fit if the cache need keep to its capacity only on average, with a `budget`
/// of bytes times requests. This is the bound that Berger and others call PFOO-L.
fn cheapest(intervals: &mut [Interval], mut budget: u128) -> f64 {
    let cost =
        |interval: &Interval| u128::from(interval.size) * u128::from(interval.end - interval.start);
    intervals.sort_unstable_by_key(cost);
    let fits = |interval: &&Interval| {
        budget.checked_sub(cost(interval)).map(|left| budget = left).is_some()
    };
    intervals.iter().take_while(fits).count() as f64
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn optimum(trace: &[(TraceOp, u64, u64)], capacity: u64) -> Optimum {
        let mut intervals = ReuseIntervals::default();
        for &(op, hash, size) in trace {
            let access = TraceRequest {
                time: Duration::ZERO,
                op,
                key: b"k",
                hash,
                size: Some(size),
                ttl: None,
            };
            intervals.record(&access).unwrap();
        }
        intervals.optimum(Some(capacity))
    }

    /// The most hits, each of `worth`, over every choice of what to hold after each read.
    fn best(reads: &[usize], sizes: [u64; 4], capacity: u64, worth: impl Fn(u64) -> u64) -> u64 {
        let bytes = |set: usize| {
            (0..4).filter(|key| set >> key & 1 == 1).map(|key| sizes[key]).sum::<u64>()
        };
        let mut scores = BTreeMap::from([(0, 0)]);
        for &key in reads {
            for (held, score) in std::mem::take(&mut scores) {
                let score = score + if held >> key & 1 == 1 { worth(sizes[key]) } else { 0 };
                for next in (0..16)
                    .filter(|&next| next & !(held | 1 << key) == 0 && bytes(next) <= capacity)
                {
                    let best: &mut u64 = scores.entry(next).or_default();
                    *best = score.max(*best);
                }
            }
        }
        scores.into_values().max().unwrap()
    }

    #[test]
    fn it_is_exact_for_equal_sizes_and_never_too_low_for_others() {
        let mut rng = SmallRng::seed_from_u64(1);
        for round in 0..200 {
            let sizes = [(); 4].map(|()| if round % 2 == 0 { 3 } else { rng.random_range(1..6) });
            let reads: Vec<usize> = (0..20).map(|_| rng.random_range(0..4)).collect();
            let trace: Vec<_> =
                reads.iter().map(|&key| (TraceOp::Read, key as u64, sizes[key])).collect();
            let found = optimum(&trace, 7);
            let hits = best(&reads, sizes, 7, |_| 1) as f64 / 20.0;
            let bytes: u64 = trace.iter().map(|read| read.2).sum();
            let hit_bytes = best(&reads, sizes, 7, |size| size) as f64 / bytes as f64;
            assert!(found.hit_ratio >= hits && found.byte_hit_ratio >= hit_bytes, "{trace:?}");
            if round % 2 == 0 {
                assert_eq!((found.method, found.hit_ratio), ("belady", hits));
            }
        }
    }

    #[test]
    fn a_write_makes_a_hit_possible_and_a_delete_ends_it() {
        let trace =
            [TraceOp::Write, TraceOp::Read, TraceOp::Delete, TraceOp::Read].map(|op| (op, 1, 5));
        assert_eq!(optimum(&trace, 5).hit_ratio, 0.5);
    }
}
