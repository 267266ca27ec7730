//! The chance that a key is read again, by its class and age.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::mark::{GAPS, MAX_REREADS};
use crate::{AGES, CLASSES, Mark, age_bucket, bucket_start};

/// How many reads the guess from a wider group of keys counts as.
const PRIOR_READS: f32 = 2.0;
/// Evidence fades to 1/e in this many ticks for each object that the cache holds.
const MEMORY: f32 = 16.0;
/// A tiny cache learns as slowly as one of this many objects, or it would learn noise.
const LEAST_OBJECTS: u32 = 256;
/// A hot key's reads are not counted more often than this in the cache's objects' worth of ticks.
const HOT_READS: u32 = 16;
/// A key that has proved itself keeps at least this rate for each reread, over its age plus the
/// cache's objects. So it outlasts a scan, even one longer than any gap seen before.
const LEAST_REREAD_RATE: f32 = 0.08;
/// How much of the recent record of new keys is kept at each fit.
const NEWCOMER_MEMORY: f32 = 0.7;
const CELLS_PER_TICK: usize = 8;
const SURVEY_TICKS: Range<u32> = 32..4096;

type Curve = [f32; AGES];

/// The clock, the evidence and the estimate for one cache.
pub struct ReuseEstimator {
    clock: AtomicU32,
    /// By class and age, since the last fit.
    new_reads: Box<[AtomicU32]>,
    reads: Box<[Curve]>,
    /// The ticks that keys have spent waiting.
    waits: Box<[Curve]>,
    /// Reads for each tick of waiting.
    rates: Box<[Curve]>,
    newcomers: Newcomers,
    objects: u32,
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
            clock: AtomicU32::new(0),
            new_reads: (0..CLASSES * AGES).map(|_| AtomicU32::new(0)).collect(),
            reads: curves(),
            waits: curves(),
            rates: curves(),
            newcomers: Newcomers { reads: 0.0, expected: 0.0, level: 1.0 },
            objects: 0,
            surveyed_at: 0,
            fitted_at: 0,
            survey_hand: 0,
        };
        estimator.fit();
        estimator
    }
}

impl ReuseEstimator {
    /// The current tick.
    pub fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    /// The mark of a key that is new.
    pub fn first(&self, hash: u64) -> Mark {
        Mark::first(hash, bump(&self.clock))
    }

    /// Counts a read, and gives the key's new mark. For a hot key it mostly gives `None` and
    /// writes nothing, so that its readers do not contend.
    pub fn reread(&self, mark: Mark) -> Option<Mark> {
        if mark.rereads() == MAX_REREADS && mark.age(self.now()) <= self.objects / HOT_READS {
            return None;
        }
        let now = bump(&self.clock);
        bump(&self.new_reads[mark.class() * AGES + age_bucket(mark.age(now))]);
        Some(mark.reread(now))
    }

    /// Whether [`learn`](Self::learn) has something to do.
    pub fn is_due(&self) -> bool {
        let period = (self.objects / 8).clamp(SURVEY_TICKS.start, SURVEY_TICKS.end);
        self.now().wrapping_sub(self.surveyed_at) >= period
    }

    /// Samples the waiting keys in `tables`, for a cache of about `objects`, and says whether the
    /// estimate has changed.
    pub fn learn(&mut self, objects: usize, tables: &[&[AtomicU64]]) -> bool {
        let now = self.now();
        let ticks = now.wrapping_sub(std::mem::replace(&mut self.surveyed_at, now));
        self.objects = u32::try_from(objects).unwrap_or(u32::MAX);
        let most = ticks.min(SURVEY_TICKS.end) as usize * CELLS_PER_TICK;
        self.survey_hand = self.survey_hand.wrapping_mul(0x9e37_79b1).wrapping_add(most) >> 1;
        for cells in tables.iter().filter(|cells| !cells.is_empty()) {
            let count = most.min(cells.len());
            let start = self.survey_hand % cells.len();
            let weight = ticks as f32 * cells.len() as f32 / count as f32;
            for cell in cells[start..].iter().chain(*cells).take(count) {
                let mark = Mark(cell.load(Relaxed));
                if mark != Mark::EMPTY {
                    // Had it been read on the next tick, that would have been its age.
                    let age = age_bucket(mark.age(now) + 1);
                    self.waits[mark.class()][age] += weight;
                    if mark.class() == 0 {
                        self.newcomers.expected +=
                            weight * self.rates[0][age] / self.newcomers.level;
                    }
                }
            }
        }
        // A small cache is fitted often only while it has seen little.
        let least = (now / 256).clamp(LEAST_OBJECTS / 4, 2 * LEAST_OBJECTS);
        let due = now.wrapping_sub(self.fitted_at) >= (self.objects / 8).max(least);
        if due {
            self.fit();
        }
        due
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
        let objects = self.objects.max(1) as f32;
        self.newcomers.reads +=
            self.new_reads[..AGES].iter().map(|n| n.load(Relaxed) as f32).sum::<f32>();
        for (reads, new) in self.reads.as_flattened_mut().iter_mut().zip(&mut self.new_reads) {
            *reads += std::mem::take(new.get_mut()) as f32;
        }
        let fading: Curve = std::array::from_fn(|age| 1.0 / (bucket_start(age) as f32 + objects));
        let all = self.pooled(0..CLASSES, fading, 0.5);
        for rereads in 0..=MAX_REREADS {
            let classes = rereads * GAPS..(rereads + 1) * GAPS;
            let family = self.pooled(classes.clone(), all, 1.0 + rereads as f32 / 2.0);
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
        self.rates[0] = self.rates[0].map(|rate| rate * level);
        let [reads, expected] = [reads, expected].map(|count| count * NEWCOMER_MEMORY);
        self.newcomers = Newcomers { reads, expected, level };
        let ticks = now.wrapping_sub(std::mem::replace(&mut self.fitted_at, now));
        let kept = (-(ticks as f32) / (MEMORY * objects.max(LEAST_OBJECTS as f32))).exp();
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

/// Adds one, and gives the sum. A lost count costs less than a locked instruction.
fn bump(counter: &AtomicU32) -> u32 {
    let next = counter.load(Relaxed).wrapping_add(1);
    counter.store(next, Relaxed);
    next
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::History;

    #[test]
    fn it_learns_when_a_loop_returns_and_that_a_scan_does_not() {
        let mut estimator = ReuseEstimator::default();
        let mut history = History::default();
        history.fit(8000, 0);
        for step in 0..40_000 {
            let key = if step % 2 == 0 { 1 + step / 2 % 500 } else { 1000 + step };
            let mark =
                history.get(key).map_or(Some(estimator.first(key)), |mark| estimator.reread(mark));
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
