use super::*;

fn bounded(name: &str, quality: u32, capacity: u64) -> Volume {
    Volume { capacity: Some(capacity), ..Volume::new(name, name, Some(quality)) }
}

#[test]
fn untaught_it_cascades_and_writes_through_to_a_free_store() {
    let far = Volume::new("far", "s3", Some(1));
    let mut cache = cache_of(vec![bounded("ram", 3, 100), bounded("disk", 2, 1000), far]);
    let adaptive = Adaptive::new(AdaptiveOptions::default(), &cache.topology);
    assert_eq!(adaptive.plan(&write("k", 1), &cache), plan_of([Write, NoSale, Write]));
    assert_eq!(adaptive.demote(&write("k", 1), 0, &cache), set([1]));
    assert_eq!(adaptive.demote(&write("k", 1), 1, &cache), set([]));
    cache.unhealthy.insert(0);
    assert_eq!(adaptive.plan(&write("k", 1), &cache), plan_of([NoSale, Write, Write]));
}

#[test]
fn a_full_tier_takes_what_returns_and_not_a_scan() {
    let cache = cache_of(vec![bounded("ram", 2, 10), bounded("disk", 1, 300)]);
    let adaptive = Adaptive::new(AdaptiveOptions::default(), &cache.topology);
    let mut demoted = [0; 2];
    adaptive.observe(&write("old", 1), Event::Evicted { volume: 1, demoted_to: IdSet::EMPTY });
    for step in 0..20_000 {
        let key = if step % 2 == 0 { step % 500 } else { step }.to_string();
        adaptive.observe(&read(&key), Event::Miss);
        adaptive.observe(&write(&key, 1), Event::Stored { volumes: set([0]) });
        let demoted_to = adaptive.demote(&write(&key, 1), 0, &cache);
        adaptive.observe(&write(&key, 1), Event::Evicted { volume: 0, demoted_to });
        demoted[step % 2] += usize::from(step >= 18_000 && !demoted_to.is_empty());
    }
    assert!(demoted[0] > 950 && demoted[1] < 250, "{demoted:?} of 1000 each");
}
