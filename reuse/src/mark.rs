//! All that is remembered of one key, in eight bytes.

/// The number of age buckets: two for each doubling.
pub const AGES: usize = 2 * TIME_BITS as usize;
/// The number of classes.
pub const CLASSES: usize = (MAX_REREADS + 1) * GAPS;

pub(crate) const MAX_REREADS: usize = 5;
/// Gaps are told apart by powers of four.
pub(crate) const GAPS: usize = AGES / 4;
/// Sizes are too, from this one up.
const LEAST_SIZE: u64 = 128;
pub(crate) const TAG_BITS: u32 = 29;
const CLASS_BITS: u32 = 7;
const TIME_BITS: u32 = 28;
pub(crate) const TIME_MASK: u32 = (1 << TIME_BITS) - 1;

/// From the top: a tag from the key's hash, which is never 0, its class, and when it was last read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark(pub u64);

impl Mark {
    /// No key.
    pub const EMPTY: Self = Self(0);

    /// A key that is first seen at `now`. It has no gap yet, so its size picks its class.
    pub fn first(hash: u64, size: u64, now: u32) -> Self {
        let class = (size / LEAST_SIZE).max(1).ilog(4) as usize;
        Self::new(tag_of(hash), class.min(SHORT_GAPS - 1), now)
    }

    /// The key after one more read, at `now`.
    pub fn reread(self, now: u32) -> Self {
        let rereads = (self.rereads() + 1).min(MAX_REREADS);
        Self::new(self.tag(), rereads * GAPS + age_bucket(self.age(now)) / 4, now)
    }

    /// The key after a write at `now`, which restarts its age and keeps its class.
    pub fn rewritten(self, now: u32) -> Self {
        Self::new(self.tag(), self.class(), now)
    }

    /// The ticks since the key was last read. It wraps after 2²⁸.
    pub fn age(self, now: u32) -> u32 {
        now.wrapping_sub(self.0 as u32) & TIME_MASK
    }

    /// Its class, below [`CLASSES`].
    pub fn class(self) -> usize {
        (self.0 >> TIME_BITS) as usize & ((1 << CLASS_BITS) - 1)
    }

    /// How often the key has been read since it was first seen, up to a small ceiling.
    pub fn rereads(self) -> usize {
        self.class() / GAPS
    }

    pub(crate) fn tag(self) -> u64 {
        self.0 >> (CLASS_BITS + TIME_BITS)
    }

    fn new(tag: u64, class: usize, now: u32) -> Self {
        Self((tag << CLASS_BITS | class as u64) << TIME_BITS | u64::from(now & TIME_MASK))
    }
}

const SHORT_GAPS: usize = 8;
const SHORT_TIME_BITS: u32 = 13;
const SHORT_TIME_MASK: u32 = (1 << SHORT_TIME_BITS) - 1;
/// A time this little ahead of the clock is a racing thread's, and not one that has wrapped.
const RACING_TICKS: u32 = 64;

/// A [`Mark`] without its tag, in [`Self::BITS`] bits. Its age wraps after 2¹³ ticks, so it needs a
/// [coarse](crate::ReuseEstimator::coarse) clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ShortMark(pub u32);

impl ShortMark {
    /// How many of the low bits it uses.
    pub const BITS: u32 = 6 + SHORT_TIME_BITS;

    /// The mark of a key of which no more is known than that it was read again.
    pub const READ_AGAIN: Self = Self((SHORT_GAPS as u32 + 3) << SHORT_TIME_BITS);

    /// The full mark of the key with `hash`.
    pub fn widen(self, hash: u64, now: u32) -> Mark {
        let gap = (self.0 >> SHORT_TIME_BITS) as usize % SHORT_GAPS;
        let age = now.wrapping_sub(self.0) & SHORT_TIME_MASK;
        let age = if age > SHORT_TIME_MASK - RACING_TICKS { 0 } else { age };
        Mark::new(tag_of(hash), self.rereads() * GAPS + gap, now.wrapping_sub(age))
    }

    /// As [`Mark::rereads`].
    pub fn rereads(self) -> usize {
        (self.0 >> SHORT_TIME_BITS) as usize / SHORT_GAPS
    }
}

impl From<Mark> for ShortMark {
    fn from(mark: Mark) -> Self {
        let class = mark.rereads() * SHORT_GAPS + (mark.class() % GAPS).min(SHORT_GAPS - 1);
        Self((class as u32) << SHORT_TIME_BITS | mark.0 as u32 & SHORT_TIME_MASK)
    }
}

/// Mixed again, since shards and samples each hold keys whose hashes agree in some bits.
pub(crate) fn tag_of(hash: u64) -> u64 {
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TAG_BITS)).max(1)
}

/// The bucket of an age, below [`AGES`].
pub fn age_bucket(age: u32) -> usize {
    let from_one = age.min(TIME_MASK) + 1;
    match from_one.ilog2() {
        0 => 0,
        power => (2 * power - 1 + (from_one >> (power - 1) & 1)) as usize,
    }
}

/// The lowest age in a bucket.
pub fn bucket_start(bucket: usize) -> u32 {
    match bucket.div_ceil(2) {
        0 => 0,
        power => ((3 - bucket as u32 % 2) << (power - 1)) - 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_cover_every_age_in_order() {
        for bucket in 1..AGES {
            assert_eq!(age_bucket(bucket_start(bucket)), bucket);
            assert_eq!(age_bucket(bucket_start(bucket) - 1), bucket - 1);
        }
        assert_eq!(age_bucket(u32::MAX), AGES - 1);
    }

    #[test]
    fn a_mark_keeps_its_tag_and_ages_across_the_wrap() {
        let first = Mark::first(7, 0, TIME_MASK - 1);
        assert_eq!(first.age(3), 5);
        let last = (0..20).fold(first, |mark, _| mark.reread(mark.0 as u32 ^ TIME_MASK));
        assert_eq!((last.tag(), last.rereads()), (first.tag(), MAX_REREADS));
        assert!(last.class() < CLASSES);
    }

    #[test]
    fn a_short_mark_keeps_class_and_age_and_takes_a_racing_read_as_new() {
        let mark = Mark::first(7, 1 << 20, 8000).reread(8100).reread(9000);
        assert_eq!(ShortMark::from(mark).widen(7, 17_000), mark);
        assert_eq!(ShortMark::from(mark).widen(7, 8998).age(8998), 0);
    }
}
