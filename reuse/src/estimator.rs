//! The chance that a key is read again, by its class and age.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::mark::{GAPS, MAX_REREADS};
use crate::{AGES, CLASSES, Mark, ReadCounts, age_bucket, bucket_start};

/// How many reads the guess from a wider group of keys counts as.
const PRIOR_READS: f32 = 2.0;
/// Evidence fades to 1/e in this many turnovers.
const MEMORY: f32 = 16.0;
/// A tiny cache learns as slowly as one of this many objects, or it would learn noise.
const LEAST_OBJECTS: u32 = 256;
/// A key that has proved itself keeps at least this rate for each reread, over its age plus a
/// turnover. So it outlasts a scan, even one longer than any gap seen before.
const LEAST_REREAD_RATE: f32 = 0.08;
/// How much of the recent record of new keys is kept at each fit.
const NEWCOMER_MEMORY: f32 = 0.7;
/// How many keys a survey looks at for each read since the last, and how many reads that is.
const KEYS_PER_READ: usize = 8;
const SURVEY_READS: Range<u32> = 32..4096;
/// The least ticks in a turnover, for a coarse clock.
const COARSE_TICKS: u32 = 128;
/// A cache counts as fully in use once this share of its traffic is rereads.
const FULL_READERSHIP: f32 = 0.1;

type Curve = [f32; AGES];

/// The clock, the evidence and the estimate for one cache.
pub struct ReuseEstimator {
    counts: Arc<ReadCounts>,
    is_coarse: bool,
    reads: Box<[Curve]>,
    /// The ticks that keys have spent waiting.
    waits: Box<[Curve]>,
    /// Reads for each tick of waiting.
    rates: Box<[Curve]>,
    newcomers: Newcomers,
    turnover_ticks: u32,
    /// Rereads and new keys together, fading as the evidence does.
    traffic: f32,
    readership: f32,
    surveyed_at: u32,
    fitted_at: u32,
    survey_hand: usize,
}

/// How new keys have done lately. A scan shows here long before it outweighs the older evidence.
struct Newcomers {
    reads: f32,
    expected: f32,
    /// The share of their usual rates that they now get.
    level: f32,
}

/// What keeping a key for some time is expected to bring.
#[derive(Debug, Clone, Copy, Default)]
pub struct Estimate {
    /// The chance that it is read in that time.
    pub chance: f32,
    /// The ticks until it is read or the time is up.
    pub residence: f32,
}

impl Default for ReuseEstimator {
    fn default() -> Self {
        let curves = || vec![[0.0; AGES]; CLASSES].into_boxed_slice();
        let mut estimator = Self {
            counts: Arc::new(ReadCounts::new()),
            is_coarse: false,
            reads: curves(),
            waits: curves(),
            rates: curves(),
            newcomers: Newcomers { reads: 0.0, expected: 0.0, level: 1.0 },
            turnover_ticks: 0,
            traffic: 0.0,
            readership: 0.0,
            surveyed_at: 0,
            fitted_at: 0,
            survey_hand: 0,
        };
        estimator.fit();
        estimator
    }
}

impl ReuseEstimator {
    /// One whose tick lengthens as the cache grows, so that ages fit a [`ShortMark`](crate::ShortMark).
    pub fn coarse() -> Self {
        Self { is_coarse: true, ..Self::default() }
    }

    /// Where reads are counted. Readers can keep it apart from the estimate.
    pub fn counts(&self) -> &Arc<ReadCounts> {
        &self.counts
    }

    /// The current tick.
    pub fn now(&self) -> u32 {
        self.counts.now()
    }

    /// The ticks in which as many reads come as the cache holds objects.
    pub fn turnover_ticks(&self) -> f32 {
        self.turnover_ticks.max(1) as f32
    }

    /// From 0 for a cache that is only written to, up to 1. It scales what is mere guessing.
    pub fn readership(&self) -> f32 {
        self.readership
    }

    /// Whether [`learn`](Self::learn) has something to do.
    pub fn is_due(&self) -> bool {
        let least = SURVEY_READS.start.div_ceil(self.counts.reads_per_tick());
        let period = (self.turnover_ticks / 8).clamp(least, SURVEY_READS.end);
        self.now().wrapping_sub(self.surveyed_at) >= period
    }

    /// Samples the waiting keys in `tables`, for a cache of about `objects`, and says whether the
    /// estimate has changed.
    pub fn learn(&mut self, objects: usize, tables: &[&[AtomicU64]]) -> bool {
        self.learn_with_sample(objects, tables, |_| Vec::new())
    }

    /// The same, where the objects held are in no such table: `sample` gives the marks of about as
    /// many of them as it is asked for.
    pub fn learn_with_sample(
        &mut self,
        objects: usize,
        tables: &[&[AtomicU64]],
        sample: impl FnOnce(usize) -> Vec<Mark>,
    ) -> bool {
        let held = u32::try_from(objects).unwrap_or(u32::MAX);
        let reads_per_tick = if self.is_coarse { (held / COARSE_TICKS).max(1) } else { 1 };
        self.turnover_ticks = held / reads_per_tick;
        self.counts.set_scale(reads_per_tick, self.turnover_ticks);
        let now = self.now();
        let ticks = now.wrapping_sub(std::mem::replace(&mut self.surveyed_at, now));
        let reads = ticks.saturating_mul(reads_per_tick).clamp(1, SURVEY_READS.end);
        let most = reads as usize * KEYS_PER_READ;
        let marks = sample(most);
        let weight = ticks as f32 * objects as f32 / marks.len().max(1) as f32;
        self.count_waits(marks.into_iter(), weight);
        self.survey_hand = self.survey_hand.wrapping_mul(0x9e37_79b1).wrapping_add(most) >> 1;
        for cells in tables.iter().filter(|cells| !cells.is_empty()) {
            let count = most.min(cells.len());
            let sampled = cells[self.survey_hand % cells.len()..].iter().chain(*cells).take(count);
            let marks = sampled.map(|cell| Mark(cell.load(Relaxed)));
            self.count_waits(marks, ticks as f32 * cells.len() as f32 / count as f32);
        }
        // A small cache is fitted often only while it has seen little.
        let least = (now / 256).clamp(LEAST_OBJECTS / 4, 2 * LEAST_OBJECTS) / reads_per_tick;
        let due = now.wrapping_sub(self.fitted_at) >= (self.turnover_ticks / 8).max(least);
        if due {
            self.fit();
        }
        due
    }

    /// Counts `ticks` of waiting for each of `marks`.
    fn count_waits(&mut self, marks: impl Iterator<Item = Mark>, ticks: f32) {
        let now = self.now();
        for mark in marks.filter(|&mark| mark != Mark::EMPTY) {
            // Had it been read on the next tick, that would have been its age.
            let age = age_bucket(mark.age(now) + 1);
            self.waits[mark.class()][age] += ticks;
            if mark.rereads() == 0 {
                let usual_rate = self.rates[mark.class()][age] / self.newcomers.level;
                self.newcomers.expected += ticks * usual_rate;
            }
        }
    }

    /// The estimate of a key of `class` that is kept through the one age bucket `age`.
    pub fn step(&self, class: usize, age: usize) -> Estimate {
        self.over(class, age, bucket_start(age + 1) - bucket_start(age))
    }

    /// The estimates of a key at `age` if it is kept for each of `residences`, which must ascend.
    pub fn estimates(
        &self,
        class: usize,
        age: u32,
        residences: impl Iterator<Item = u32>,
    ) -> impl Iterator<Item = Estimate> {
        residences.scan((age, Estimate::default()), move |(reached, sum), residence| {
            let end = age.saturating_add(residence).min(bucket_start(AGES - 1));
            while *reached < end {
                let bucket = age_bucket(*reached);
                let next = bucket_start(bucket + 1).min(end);
                *sum = sum.then(self.over(class, bucket, next - *reached));
                *reached = next;
            }
            Some(*sum)
        })
    }

    fn over(&self, class: usize, bucket: usize, ticks: u32) -> Estimate {
        let rate = self.rates[class][bucket.max(1)];
        let chance = -(-rate * ticks as f32).exp_m1();
        Estimate { chance, residence: chance / rate }
    }

    /// Where a class has little evidence it follows the keys read as often, and those follow all
    /// keys. With none at all, the newer and the more read are likelier.
    fn fit(&mut self) {
        let now = self.now();
        let turnover = self.turnover_ticks();
        let evidence = self.reads.as_flattened_mut().iter_mut();
        for (index, (reads, new)) in evidence.zip(self.counts.take_rereads()).enumerate() {
            *reads += new;
            self.newcomers.reads += if index < GAPS * AGES { new } else { 0.0 };
        }
        let fading: Curve = std::array::from_fn(|age| 1.0 / (bucket_start(age) as f32 + turnover));
        let all = self.pooled(0..CLASSES, fading, 0.5);
        for rereads in 0..=MAX_REREADS {
            let classes = rereads * GAPS..(rereads + 1) * GAPS;
            let family = self.pooled(classes.clone(), all, 1.0 + rereads as f32 / 4.0);
            for class in classes {
                let expected: f32 = self.waits[class].iter().zip(family).map(|(w, r)| w * r).sum();
                let seen: f32 = self.reads[class].iter().sum();
                let lift = (seen + PRIOR_READS) / (expected + PRIOR_READS);
                let rates = self.pooled(class..class + 1, family, lift);
                let least = LEAST_REREAD_RATE * rereads as f32;
                self.rates[class] = std::array::from_fn(|age| rates[age].max(least * fading[age]));
            }
        }
        let Newcomers { reads, expected, .. } = self.newcomers;
        let level = ((reads + PRIOR_READS) / (expected + PRIOR_READS)).min(1.0);
        self.rates[..GAPS].as_flattened_mut().iter_mut().for_each(|rate| *rate *= level);
        let [reads, expected] = [reads, expected].map(|count| count * NEWCOMER_MEMORY);
        self.newcomers = Newcomers { reads, expected, level };
        let ticks = now.wrapping_sub(std::mem::replace(&mut self.fitted_at, now));
        let reads_per_tick = self.counts.reads_per_tick() as f32;
        let memory_ticks = MEMORY * turnover.max(LEAST_OBJECTS as f32 / reads_per_tick);
        let kept = (-(ticks as f32) / memory_ticks).exp();
        self.traffic += ticks as f32 * reads_per_tick;
        let rereads: f32 = self.reads.as_flattened().iter().sum();
        self.readership = (rereads / self.traffic.max(1.0) / FULL_READERSHIP).min(1.0);
        self.traffic *= kept;
        for evidence in self.reads.iter_mut().chain(&mut self.waits).flatten() {
            // Arithmetic on subnormal numbers is very slow.
            *evidence = if *evidence < 1e-6 { 0.0 } else { *evidence * kept };
        }
    }

    /// The rates of `classes` together, drawn towards `lift` times `guess`.
    fn pooled(&self, classes: Range<usize>, guess: Curve, lift: f32) -> Curve {
        let mut reads = [PRIOR_READS; AGES];
        let mut waits = guess.map(|rate| PRIOR_READS / (rate * lift));
        for class in classes {
            for age in 0..AGES {
                reads[age] += self.reads[class][age];
                waits[age] += self.waits[class][age];
            }
        }
        std::array::from_fn(|age| (reads[age] / waits[age]).max(1e-20))
    }
}

impl Estimate {
    /// This time, and then `next` if no read came.
    pub fn then(self, next: Self) -> Self {
        let unread = 1.0 - self.chance;
        Self {
            chance: self.chance + unread * next.chance,
            residence: self.residence + unread * next.residence,
        }
    }

    /// Reads for each tick of keeping.
    pub fn density(self) -> f32 {
        if self.residence > 0.0 { self.chance / self.residence } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::History;

    #[test]
    fn it_learns_when_a_loop_returns_and_that_a_scan_does_not() {
        let mut estimator = ReuseEstimator::default();
        let mut history = History::default();
        let counts = Arc::clone(estimator.counts());
        history.fit(8000, 0);
        for step in 0..40_000 {
            let key = if step % 2 == 0 { 1 + step / 2 % 500 } else { 1000 + step };
            let mark =
                history.get(key).map_or(Some(counts.first(key, 0)), |mark| counts.reread(mark));
            mark.into_iter().for_each(|mark| history.put(mark, estimator.now()));
            if estimator.is_due() {
                estimator.learn(500, &[history.cells()]);
            }
        }
        let chances = |key| -> Vec<_> {
            let class = history.get(key).unwrap().class();
            estimator.estimates(class, 0, [500, 4000].into_iter()).map(|p| p.chance).collect()
        };
        let looped = chances(1);
        let scanned = chances(40_999);
        assert!(looped[0] < 0.3 && looped[1] > 0.8, "{looped:?}");
        assert!(scanned[1] < 0.05, "{scanned:?}");
    }
}
