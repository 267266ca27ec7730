use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_oracle::{Cascade, IdSet, Op, Volume};
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::model::{Design, Manner};
use xxhash_rust::xxh3::xxh3_64;

use super::*;

/// Keys are long, so that a few thousand of them outgrow a replica.
#[test]
fn a_sample_stays_within_its_memory_and_close_to_the_truth() {
    let volumes = vec![Volume::new("a", "memory", Some(2)), Volume::new("b", "memory", Some(1))];
    let topology = Topology::new(volumes).unwrap();
    let stores = [20 << 20, 150 << 20].map(|capacity| {
        let (manner, capacity) = (Manner::Memory(Algorithm::Lru), Some(capacity));
        let design = Design { manner, capacity, max_items: None, max_object_size: None };
        Store { design, max_ttl: None }
    });
    let trial = || Trial {
        name: LIVE.into(),
        policy: "c".into(),
        oracle: Arc::new(Cascade),
        eviction: None,
    };
    let mut whole = Replica::new(trial(), &topology, &stores, false);
    let shadows = start(vec![trial()], &topology, &stores).unwrap();
    let (mut rng, mut key) = (SmallRng::seed_from_u64(1), [0; 4000]);
    for step in 0..200_000 {
        let id = 1e6f64.powf(rng.random()) as u64;
        key[..8].copy_from_slice(&id.to_le_bytes());
        let mut request = Request::new(Op::Read, &key, xxh3_64(&key[..8]), Duration::ZERO);
        request.size = Some(1000);
        let event = Event::Hit { volume: 0, copied_to: IdSet::EMPTY };
        whole.play(&Access::observed(&request, event).unwrap());
        shadows.observe(&request, event);
        if step % 1000 == 999 {
            shadows.flush();
        }
    }
    let (estimate, truth) = (&shadows.shadows()[0], whole.score.report(&whole.trial, &topology));
    assert!(whole.footprint() > 4 * MAX_REPLICA_BYTES);
    assert_eq!((estimate.sample_rate, estimate.score.requests), (0.125, 200_000));
    for (estimate, truth) in estimate.score.tiers.iter().zip(&truth.tiers) {
        assert!((estimate.hit_ratio - truth.hit_ratio).abs() < 0.03, "{estimate:?} {truth:?}");
    }
}
