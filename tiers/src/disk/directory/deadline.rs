//! A deadline in 13 bits.

use crate::Timestamp;

const COUNT_BITS: u32 = 8;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const SCALE_BITS: u32 = 5;
/// At scale 1, the unit is 2¹⁰ µs. Each scale above doubles it.
const SHIFT: u32 = 9;

/// A scale, and the low bits of the deadline in that scale's units. The other bits come from a base
/// time that is less than 256 units earlier. The base can move up to the deadline without changing
/// what is stored. Rounding is upwards, by at most 1% of the time from the base.
#[derive(Clone, Copy, Default)]
pub(super) struct ShortDeadline(pub u32);

impl ShortDeadline {
    pub const BITS: u32 = COUNT_BITS + SCALE_BITS;

    /// A deadline that is more than about eight years away is taken for none.
    pub fn new(deadline: Timestamp, base: Timestamp) -> Self {
        let at_scale = |scale: u32| {
            let first = base.0 >> (scale + SHIFT);
            let units = deadline.0.div_ceil(1 << (scale + SHIFT)).max(first);
            (units - first <= COUNT_MASK)
                .then_some(Self(scale << COUNT_BITS | (units & COUNT_MASK) as u32))
        };
        (1..1 << SCALE_BITS).find_map(at_scale).unwrap_or_default()
    }

    pub fn get(self, base: Timestamp) -> Option<Timestamp> {
        let scale = self.0 >> COUNT_BITS;
        let first = base.0 >> (scale + SHIFT);
        let units = first + (u64::from(self.0).wrapping_sub(first) & COUNT_MASK);
        (scale != 0).then_some(Timestamp(units.saturating_mul(1 << (scale + SHIFT))))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_is_never_early_and_little_late_from_any_base_up_to_it() {
        let mut random = SmallRng::seed_from_u64(1);
        for _ in 0..10_000 {
            let base = random.random_range(0..1 << 52);
            let ttl: u64 = random.random_range(0..1 << 47) >> random.random_range(0..47u32);
            let short = ShortDeadline::new(Timestamp(base + ttl), Timestamp(base));
            let read = short.get(Timestamp(base)).unwrap();
            assert!((base + ttl..=base + ttl + ttl / 100 + 1024).contains(&read.0), "{base} {ttl}");
            assert_eq!(short.get(Timestamp(random.random_range(base..=read.0))), Some(read));
        }
        assert_eq!(ShortDeadline::new(Timestamp(u64::MAX), Timestamp(0)).get(Timestamp(0)), None);
    }
}
