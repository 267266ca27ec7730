//! A fuzz target for traces, from their bytes to a replay.

use std::sync::Arc;

use terrace_oracle::{Cascade, Topology, Volume};
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::model::{EvictionModel, ModelOptions};

use super::trace::Trace;
use super::{SimulatedCache, SimulatedStore, Trial};
use crate::fuzzing::Target;

/// A few bytes of gzip can hold very many rows.
const MAX_ROWS: usize = 10_000;

pub(crate) const TRACE: Target = Target {
    name: "trace",
    run,
    seeds: || {
        vec![
            b"title\r\nTime;Key;Size\r\n2024-01-31 08:00:00;a;4.096\r\n1,5;\"b;\";2KiB\r\n".into(),
            b"key\top\tttl\tsize\na\tput\t1m\t900\nb\tget\t\t\nb\tset\t0\t90000\na\tdel\t\t\n"
                .into(),
            b"# Terrace access log, format 1\ntime,op,key,size,ttl\n1.5,get,%2C,7,0.1\n".into(),
            b"\xff\xfek\0e\0y\0\n\0a\0\n\0".into(),
        ]
    },
};

fn run(input: &[u8]) {
    let Ok(mut trace) = Trace::open(input, false) else { return };
    let volumes = vec![Volume::new("a", "memory", Some(2)), Volume::new("b", "disk", Some(1))];
    let Ok(topology) = Topology::new(volumes) else { return };
    let stores = [
        (EvictionModel::Memory(Algorithm::Auto), 8 << 10),
        (EvictionModel::Disk { evicts: true }, 512 << 10),
    ];
    let stores = stores.map(|(eviction, bytes)| SimulatedStore {
        options: ModelOptions {
            eviction,
            capacity: Some(bytes),
            max_items: None,
            max_object_size: None,
        },
        max_ttl: None,
    });
    let trial = Trial {
        name: String::new(),
        policy: String::new(),
        oracle: Arc::new(Cascade),
        eviction: None,
    };
    let mut cache = SimulatedCache::new(trial, &topology, &stores, input.len() % 2 == 1);
    for _ in 0..MAX_ROWS {
        let Ok(Some(access)) = trace.next_access() else { break };
        cache.play(&access);
    }
    assert!((0.0..=1.0).contains(&cache.score.hit_ratio()));
}
