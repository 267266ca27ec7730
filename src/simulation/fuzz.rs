//! A fuzz target for traces, from their bytes to a replay.

use std::sync::Arc;

use terrace_oracle::{Cascade, Topology, Volume};
use terrace_tiers::eviction::{Algorithm, Objective};
use terrace_tiers::model::{EvictionModel, ModelOptions};

use super::trace::Trace;
use super::{ReuseIntervals, SimulatedCache, SimulatedStore, Trial};
use crate::fuzzing::Target;

/// A few bytes of gzip or zstd can hold very many rows.
const MAX_ROWS: usize = 10_000;

/// One request in oracleGeneral.
const RECORD: &[u8] = b"\x01\0\0\0\x07\0\0\0\0\0\0\0\0\x10\0\0\xff\xff\xff\xff\xff\xff\xff\xff";

pub(crate) const TRACE: Target = Target {
    name: "trace",
    run,
    seeds: || {
        vec![
            b"title\r\nTime;Key;Size\r\n2024-01-31 08:00:00;a;4.096\r\n1,5;\"b;\";2KiB\r\n".into(),
            b"key\top\tttl\tsize\na\tput\t1m\t900\nb\tget\t\t\nb\tset\t0\t90000\na\tdel\t\t\n"
                .into(),
            b"# Terrace access log, format 1\ntime,op,key,size,ttl\n1.5,get,%2C,7,0.1\n".into(),
            b"url,method,status,bytes\n/a,GET,206,7\n/a,HEAD,200,-\n/b,PUT,201,-\n".into(),
            b"a:80 ::1 - - [01/Jan/2026:00:00:00 +0100] \"GET /a?b HTTP/1.1\" 200 7 \"-\" \"curl\"\n\
              ::1 - - [01/Jan/2026:00:00:01 +0000] \"DELETE / HTTP/1.1\" 204 -\n".into(),
            b"o b [01/Jan/2026:00:00:00 +0000] ::1 - 1 REST.GET.OBJECT a%20 \"GET /b/a HTTP/1.1\" 206 - 1 7 1\n\
              o b [01/Jan/2026:00:00:00 +0000] - S3 2 S3.EXPIRE.OBJECT a%20 - - - - 7 -\n".into(),
            b"0,a,b,3,0,1,get,0\n1,a,b,3,70,1,set,60\n2,a,b,3,70,1,gets,0\n".into(),
            RECORD.repeat(3),
            // A zstd frame of one block that is not compressed, and one of a block that is.
            [b"\x28\xb5\x2f\xfd\x20\x18\xc1\0\0", RECORD].concat(),
            b"\x28\xb5\x2f\xfd\x04\x68\x3d\x03\x00\x72\x4b\x17\x0f\xc0\x17\x3a\x94\xc9\xdb\x7f\
              \x78\x6a\x64\xef\x45\xc2\x01\xf7\x80\xc2\x2b\x83\x47\x02\x6f\xac\x27\xd2\x03\x9c\
              \x57\xca\x23\x85\x37\x06\x4f\x04\x1e\x60\xbd\x92\x1e\x39\x6f\x94\x27\x0a\x0f\x30\
              \x78\x25\xf0\xc8\x7a\x23\x3d\x71\x1e\xa0\xbc\x52\x78\x64\xf0\x46\xe0\x89\xf5\x00\
              \xe9\x95\xf3\x48\x79\xa3\xf0\xc4\xe0\x01\x02\xaf\xac\x47\xd2\x1b\xe7\x89\xf2\x86\
              \x83\x28\x34\x86\x03\x01\x00\xb7\x2d\x4b\x8d\x14\xf6\x6a\x86\xdd".into(),
            b"\xff\xfek\0e\0y\0\n\0a\0\n\0".into(),
        ]
    },
};

fn run(input: &[u8]) {
    let Ok(mut trace) = Trace::open(input, false) else { return };
    let volumes = vec![Volume::new("a", "memory", Some(2)), Volume::new("b", "disk", Some(1))];
    let Ok(topology) = Topology::new(volumes) else { return };
    let stores = [
        (EvictionModel::Memory(Algorithm::Auto, Objective::Requests), 8 << 10),
        (EvictionModel::Disk { evicts: true, objective: Objective::Bytes }, 512 << 10),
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
    let mut intervals = ReuseIntervals::default();
    for _ in 0..MAX_ROWS {
        let Ok(Some(access)) = trace.next_access() else { break };
        cache.play(&access);
        intervals.record(&access);
    }
    let optimum = intervals.optimum(Some(520 << 10));
    assert!(optimum.hit_ratio <= 1.0 && optimum.byte_hit_ratio <= 1.0 + 1e-9);
    assert!((0.0..=1.0).contains(&cache.score.hit_ratio()));
}
