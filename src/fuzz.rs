//! The fuzz targets: one for each parser of outside data.
//!
//! `fuzz/run` runs them under libFuzzer, and the test below on seeded mutations. An input that
//! once failed belongs among its target's seeds.

pub use terrace_tiers::testing::fuzz::Target;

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
    crate::cacheorbust::protocol::MEMCACHED,
    crate::config::foreign::cacheorbust::PLEX,
    crate::config::foreign::till::TILL_CONFIG,
    crate::config::fuzz::CONFIG,
    crate::engine::fuzz::JOURNAL,
    crate::http::fuzz::REQUEST,
    crate::config::foreign::shardcached::INI,
    crate::shardcache::codec::FRAMES,
    crate::shardcache::paths::PATH,
    crate::till::wire::PEER,
    crate::lab::fuzz::TRACE,
];

/// An HTTP request of a URL on the first line, and `name:value` on each of the others.
pub(crate) fn request(input: &[u8]) -> Option<actix_web::HttpRequest> {
    use actix_web::http::header::{HeaderName, HeaderValue};
    let mut lines = input.split(|&byte| byte == b'\n');
    let url = std::str::from_utf8(lines.next()?).ok()?;
    url.parse::<actix_web::http::Uri>().ok()?;
    let headers = lines.take(96).filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(&value[1..]).ok())
    });
    let request = actix_web::test::TestRequest::with_uri(url);
    Some(headers.fold(request, |request, header| request.append_header(header)).to_http_request())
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
