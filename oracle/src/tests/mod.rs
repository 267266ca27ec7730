//! The rules of Traffic Server's tiered-storage design, and each policy's placement.

mod adaptive;
#[cfg(feature = "rhai")]
mod script;

use std::sync::Arc;
use std::time::Duration;

use crate::Verdict::{NoSale, Read, Rw, Write};
use crate::*;

struct Cache {
    topology: Topology,
    presence: Vec<Option<bool>>,
    unhealthy: IdSet,
}

impl View for Cache {
    fn topology(&self) -> &Topology {
        &self.topology
    }
    fn presence(&self, volume: usize) -> Option<bool> {
        self.presence[volume]
    }
    fn is_healthy(&self, volume: usize) -> bool {
        !self.unhealthy.contains(volume)
    }
    fn fill(&self, _: usize) -> Option<f64> {
        None
    }
    fn latency(&self, _: usize) -> Option<Duration> {
        None
    }
}

fn cache_of(volumes: Vec<Volume>) -> Cache {
    let presence = vec![None; volumes.len()];
    Cache { topology: Topology::new(volumes).unwrap(), presence, unhealthy: IdSet::EMPTY }
}

fn cache(volumes: &[(&str, Option<u32>)]) -> Cache {
    cache_of(volumes.iter().map(|&(name, quality)| Volume::new(name, "disk", quality)).collect())
}

/// `ram` takes objects of up to 100 bytes.
fn three_tiers() -> Cache {
    let ram = Volume { max_object_size: 100, ..Volume::new("ram", "memory", Some(3)) };
    cache_of(vec![ram, Volume::new("disk", "disk", Some(2)), Volume::new("far", "s3", Some(1))])
}

fn request(op: Op, key: &str, size: Option<u64>) -> Request<'_> {
    let hash = xxhash_rust::xxh3::xxh3_64(key.as_bytes());
    Request { size, ..Request::new(op, key.as_bytes(), hash, Duration::ZERO) }
}

fn read(key: &str) -> Request<'_> {
    request(Op::Read, key, None)
}

fn write(key: &str, size: u64) -> Request<'_> {
    request(Op::Write, key, Some(size))
}

fn set<const N: usize>(ids: [usize; N]) -> IdSet {
    ids.into_iter().collect()
}

fn plan_of(verdicts: [Verdict; 3]) -> Plan {
    let mut plan = Plan::new(&three_tiers().topology);
    (0..3).for_each(|tier| plan.set(tier, verdicts[tier], tier));
    plan
}

fn verdicts(plan: Plan) -> [Verdict; 3] {
    [0, 1, 2].map(|tier| plan.verdict(tier))
}

fn names<T: Copy>(pairs: &[(&str, T)]) -> Vec<(String, T)> {
    pairs.iter().map(|&(name, value)| (name.into(), value)).collect()
}

fn rules(cache: &Cache, rules: Vec<Rule>) -> Rules {
    Rules::new(rules, Arc::new(Inclusive), &cache.topology).unwrap()
}

#[test]
fn an_rw_tier_that_was_never_tried_receives_nothing() {
    assert_eq!(plan_of([Rw, Rw, Rw]).copy_targets(IdSet::EMPTY), IdSet::EMPTY);
}

#[test]
fn an_rw_tier_that_misses_receives_the_copy() {
    assert_eq!(plan_of([Rw, Rw, Rw]).copy_targets(set([0])), set([0]));
}

#[test]
fn a_write_tier_receives_a_copy_without_being_tried() {
    assert!(!Write.reads());
    assert_eq!(plan_of([Rw, Write, Write]).copy_targets(IdSet::EMPTY), set([1, 2]));
}

#[test]
fn read_and_no_sale_tiers_never_receive_data() {
    let plan = plan_of([Read, NoSale, Rw]);
    assert_eq!((plan.copy_targets(IdSet::ALL), plan.write_targets()), (set([2]), set([2])));
}

#[test]
fn providers_of_one_quality_are_volumes_of_one_tier() {
    let Cache { topology, .. } = cache(&[("a", Some(1)), ("top", Some(2)), ("b", Some(1))]);
    let tiers: Vec<_> = topology.tiers().iter().map(|tier| (&*tier.name, tier.volumes)).collect();
    assert_eq!(tiers, [("top", set([1])), ("a", set([0, 2]))]);
}

#[test]
fn unmarked_providers_form_a_tier_of_their_own() {
    let Cache { topology, .. } =
        cache(&[("a", None), ("zero", Some(0)), ("b", None), ("max", Some(u32::MAX))]);
    let tiers: Vec<_> = topology.tiers().iter().map(|tier| (tier.quality, tier.volumes)).collect();
    assert_eq!(tiers, [(Some(u32::MAX), set([3])), (Some(0), set([1])), (None, set([0, 2]))]);
}

#[test]
fn volumes_of_one_tier_must_share_a_type_and_not_a_name() {
    let error = |name, kind| {
        let volumes = vec![Volume::new("a", "disk", None), Volume::new(name, kind, None)];
        Topology::new(volumes).unwrap_err().to_string()
    };
    assert!(error("b", "memory").contains("give each a quality"));
    assert!(error("a", "disk").contains("two providers are named"));
}

#[test]
fn one_tier_acts_as_a_plain_cache() {
    let cache = cache(&[("only", None)]);
    for oracle in [&Inclusive as &dyn Oracle, &Cascade, &Frequency::new(2), &rules(&cache, vec![])]
    {
        assert_eq!(oracle.plan(&write("k", 1), &cache).write_targets(), set([0]));
        assert_eq!(oracle.plan(&read("k"), &cache).verdict(0), Rw);
        assert_eq!(oracle.demote(&write("k", 1), 0, &cache), IdSet::EMPTY);
    }
}

#[test]
fn a_volume_must_belong_to_the_tier_that_it_is_given_for() {
    let mut plan = plan_of([Rw, Rw, Rw]);
    plan.set(0, Rw, 2);
    plan.confine(&three_tiers().topology, set([0, 2]));
    assert_eq!(verdicts(plan), [NoSale, NoSale, Rw]);
}

#[test]
fn a_read_only_volume_receives_nothing_and_is_read_last() {
    let old = Volume { read_only: true, ..Volume::new("old", "s3", Some(2)) };
    let cache = cache_of(vec![old, Volume::new("new", "s3", Some(1))]);
    let mut plan = Inclusive.plan(&read("k"), &cache);
    plan.confine(&cache.topology, IdSet::ALL);
    assert_eq!((plan.verdict(0), plan.order().collect::<Vec<_>>()), (Read, vec![1, 0]));
}

#[test]
fn the_oracle_orders_the_readable_tiers() {
    let cache = three_tiers();
    let oracle = rules(&cache, vec![Rule { order: vec!["far".into()], ..Rule::default() }]);
    assert_eq!(oracle.plan(&read("k"), &cache).order().collect::<Vec<_>>(), [2, 0, 1]);
}

#[test]
fn a_rule_can_confine_a_key_prefix_to_some_volumes() {
    let cache = cache(&[("ram", Some(2)), ("a", Some(1)), ("b", Some(1)), ("c", Some(1))]);
    let providers = vec!["b".into(), "c".into()];
    let oracle =
        rules(&cache, vec![Rule { key_prefix: Some("v/".into()), providers, ..Rule::default() }]);
    let used = |prefix| -> IdSet {
        let targets = |n| oracle.plan(&write(&format!("{prefix}{n}"), 1), &cache).write_targets();
        (0..100).flat_map(|n| targets(n).iter()).collect()
    };
    assert_eq!((used("v/"), used("w/")), (set([2, 3]), set([0, 1, 2, 3])));
}

#[test]
fn volumes_share_keys_by_capacity_and_a_new_one_takes_only_its_own() {
    let volume =
        |name, capacity| Volume { capacity: Some(capacity), ..Volume::new(name, "disk", None) };
    let before = cache_of(vec![volume("a", 1), volume("b", 3)]).topology;
    let after = cache_of(vec![volume("a", 1), volume("b", 3), volume("c", 4)]).topology;
    let mut counts = [0i32; 3];
    for key in (0..8000).map(|n| n.to_string()) {
        let [old, new] = [&before, &after].map(|topology| topology.pick(0, &read(&key)).unwrap());
        assert!(new == old || new == 2);
        counts[new] += 1;
    }
    assert!(
        counts.iter().zip([1000, 3000, 4000]).all(|(count, share)| (count - share).abs() < 150)
    );
}

#[test]
fn inclusive_stores_at_every_level_so_that_evictions_need_no_copy() {
    let mut cache = three_tiers();
    assert_eq!(Inclusive.plan(&write("k", 1), &cache).write_targets(), set([0, 1, 2]));
    cache.presence = vec![Some(true), Some(true), None];
    assert_eq!(verdicts(Inclusive.plan(&read("k"), &cache)), [Rw, Rw, Rw]);
    assert_eq!(Inclusive.demote(&write("k", 1), 0, &cache), IdSet::EMPTY);
    cache.presence[1] = Some(false);
    assert_eq!(verdicts(Inclusive.plan(&read("k"), &cache)), [Rw, Write, Rw]);
    assert_eq!(Inclusive.demote(&write("k", 1), 0, &cache), set([1]));
}

#[test]
fn cascade_uses_the_best_tier_that_can_take_the_object() {
    let mut cache = three_tiers();
    assert_eq!(Cascade.plan(&write("k", 100), &cache).write_targets(), set([0]));
    assert_eq!(Cascade.plan(&write("k", 101), &cache).write_targets(), set([1]));
    assert_eq!(verdicts(Cascade.plan(&read("k"), &cache)), [Rw, Read, Read]);
    assert_eq!(Cascade.demote(&write("k", 1), 0, &cache), set([1]));
    assert_eq!(Cascade.demote(&write("k", 1), 2, &cache), IdSet::EMPTY);
    cache.unhealthy = set([1]);
    assert_eq!(Cascade.demote(&write("k", 1), 0, &cache), set([2]));
}

#[test]
fn frequency_promotes_on_the_nth_read() {
    let cache = three_tiers();
    let oracle = Frequency::new(3);
    assert_eq!(oracle.plan(&write("k", 1), &cache).write_targets(), set([1, 2]));
    for expected in [Read, Read, Rw, Rw, Rw] {
        assert_eq!(oracle.plan(&read("k"), &cache).verdict(0), expected);
        oracle.observe(&read("k"), Event::Hit { volume: 1, copied_to: IdSet::EMPTY });
    }
    assert_eq!(oracle.plan(&read("other"), &cache).verdict(0), Read);
}

#[test]
fn the_first_matching_rule_wins_and_the_fallback_has_the_rest() {
    let cache = three_tiers();
    let regex = Some(regex::bytes::Regex::new("mp4$").unwrap());
    let demote = vec![("disk".into(), vec![])];
    let first =
        Rule { key_regex: regex, verdicts: names(&[("ram", NoSale)]), demote, ..Rule::default() };
    let second =
        Rule { op: Some(Op::Write), verdicts: names(&[("far", Write)]), ..Rule::default() };
    let oracle = Rules::new(vec![first, second], Arc::new(Cascade), &cache.topology).unwrap();
    assert_eq!(oracle.plan(&write("a.mp4", 1), &cache).write_targets(), set([1]));
    assert_eq!(oracle.plan(&write("a.txt", 1), &cache).write_targets(), set([0, 2]));
    assert_eq!(verdicts(oracle.plan(&read("a.txt"), &cache)), [Rw, Read, Read]);
    assert_eq!(oracle.demote(&write("a.mp4", 1), 1, &cache), IdSet::EMPTY);
    assert_eq!(oracle.demote(&write("a.txt", 1), 1, &cache), set([2]));
}

#[test]
fn a_read_of_unknown_size_looks_wherever_a_size_rule_could_have_put_it() {
    let cache = three_tiers();
    let small = Rule {
        max_size: Some(10),
        verdicts: names(&[("disk", NoSale), ("far", NoSale)]),
        ..Rule::default()
    };
    let rest = Rule { verdicts: names(&[("ram", NoSale), ("far", NoSale)]), ..Rule::default() };
    let oracle = rules(&cache, vec![small, rest]);
    assert_eq!(verdicts(oracle.plan(&read("k"), &cache)), [Rw, Rw, NoSale]);
    assert_eq!(
        verdicts(oracle.plan(&request(Op::Read, "k", Some(11)), &cache)),
        [NoSale, Rw, NoSale]
    );
}

#[test]
fn min_reads_counts_the_current_read() {
    let cache = three_tiers();
    let oracle = rules(
        &cache,
        vec![Rule { min_reads: Some(2), verdicts: names(&[("far", NoSale)]), ..Rule::default() }],
    );
    assert_eq!(oracle.plan(&read("k"), &cache).verdict(2), Rw);
    oracle.observe(&read("k"), Event::Miss);
    assert_eq!(oracle.plan(&read("k"), &cache).verdict(2), NoSale);
}

#[test]
fn a_rule_that_cannot_be_followed_names_its_key() {
    let up = vec![("disk".into(), vec!["ram".into()])];
    for (rule, key, remedy) in [
        (Rule { verdicts: names(&[("rom", Rw)]), ..Rule::default() }, "verdicts", "ram, disk, far"),
        (Rule { providers: vec!["x".into()], ..Rule::default() }, "providers", "ram, disk, far"),
        (Rule { demote: up, ..Rule::default() }, "demote", "lower quality"),
        (Rule { min_size: Some(2), max_size: Some(1), ..Rule::default() }, "min_size", "swap"),
    ] {
        let error =
            Rules::new(vec![rule], Arc::new(Inclusive), &three_tiers().topology).err().unwrap();
        assert!(error.key == key && error.to_string().contains(remedy), "{error}");
    }
}
