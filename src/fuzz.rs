//! The fuzz targets: one for each parser of outside data.
//!
//! `fuzz/run` runs them under libFuzzer, and the test below on seeded mutations. An input that
//! once failed belongs among its target's seeds.

use tokio::runtime::Runtime;

use crate::frontend::api;
pub use crate::fuzzing::Target;
use crate::{Config, Terrace};

/// Every target.
#[rustfmt::skip]
pub const TARGETS: &[Target] = &[
    terrace_tiers::testing::fuzz::DISK_FOLDER,
    terrace_tiers::testing::fuzz::HEAD,
    terrace_tiers::testing::fuzz::STAMP,
    terrace_tiers::testing::fuzz::TILL_RECORD,
    crate::access::fuzz::CALLER,
    crate::cluster::fuzz::LINK,
    crate::cluster::fuzz::NODE_LIST,
    crate::cluster::fuzz::RECORD,
    crate::frontend::build_caches::action_result::ACTION_RESULT,
    crate::frontend::cacheorbust::protocol::MEMCACHED,
    crate::frontend::cacheorbust::translate::PLEX,
    crate::frontend::till::translate::TILL_CONFIG,
    crate::server::setup::fuzz::CONFIG,
    crate::engine::fuzz::JOURNAL,
    crate::engine::purge::PURGES,
    Target {
        name: "http-request",
        run: |input| CACHE.with(|(cache, ..)| api::fuzz::run(&cache.gateway, input)),
        seeds: api::fuzz::seeds,
    },
    crate::frontend::s3::fuzz::BODY,
    crate::frontend::s3::fuzz::REQUEST,
    crate::frontend::s3::fuzz::XML,
    crate::frontend::shardcache::translate::INI,
    crate::frontend::shardcache::codec::FRAMES,
    crate::frontend::shardcache::paths::PATH,
    crate::frontend::till::wire::PEER,
    crate::origin::fuzz::REPLY,
    crate::simulation::fuzz::TRACE,
];

thread_local! {
    /// For the targets that need a running cache.
    static CACHE: (Terrace, Runtime, tempfile::TempDir) = {
        let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
        let config = format!("data_dir = {:?}\n[[provider]]\nname = 'ram'\ntype = 'memory'", folder.path());
        let terrace = runtime.block_on(Terrace::builder(Config::from_toml(config)).start()).unwrap();
        (terrace, runtime, folder)
    };
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    const MUTANTS: usize = 500;

    fn mutate(input: &mut Vec<u8>, random: &mut SmallRng) {
        let start = random.random_range(0..=input.len());
        let span = start..input.len().min(start + random.random_range(1..=8));
        match random.random_range(0..6) {
            0 => input.truncate(start),
            1 => drop(input.drain(span)),
            2 => input[span].fill(*[0, 0xff, b'9'].choose(random).unwrap()),
            3 => drop(input.splice(start..start, input[span].to_vec())),
            4 => input.insert(start, random.random()),
            _ => input[span].iter_mut().take(1).for_each(|b| *b ^= 1 << random.random_range(0..8)),
        }
    }

    #[test]
    fn every_target_survives_its_seeds_and_mutants_of_them() {
        for target in super::TARGETS {
            let (seeds, mut random) = ((target.seeds)(), SmallRng::seed_from_u64(7));
            let mutants = std::iter::repeat_with(|| {
                let mut input = seeds.choose(&mut random).expect("a seed").clone();
                (0..random.random_range(1..4)).for_each(|_| mutate(&mut input, &mut random));
                input
            });
            for input in seeds.iter().cloned().chain(mutants.take(MUTANTS)) {
                let survived = std::panic::catch_unwind(|| (target.run)(&input)).is_ok();
                assert!(survived, "{} failed on b\"{}\"", target.name, input.escape_ascii());
            }
        }
    }
}
