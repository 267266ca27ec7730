//! What keeping an object is worth, which is the order that eviction goes by.

use crate::{AGES, CLASSES, Estimate, Mark, ReuseEstimator, age_bucket, bucket_start};

/// The reads in each turnover of the cache that an old object is credited with, whatever has been
/// measured. A loop that is longer than any seen so far leaves no evidence until it comes round,
/// so of objects that all seem useless it is better to keep the same ones than to swap them.
const UNSEEN_LOOP_READS: f32 = 0.08;
/// That credit is halved at an age of this many turnovers.
const UNSEEN_LOOP_TURNOVERS: f32 = 32.0;

/// The hit ratio that a cache aims at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Objective {
    /// The share of requests that hit. Small objects are favoured.
    #[default]
    Requests,
    /// The share of the bytes asked for that hit.
    Bytes,
}

impl Objective {
    /// What each byte of an object of `size` bytes brings, if it is read at `rate`.
    pub fn per_byte(self, rate: f32, size: f32) -> f32 {
        match self {
            Self::Requests => rate / size,
            Self::Bytes => rate,
        }
    }
}

/// By class and age: the most hits a tick that keeping an object for some time would bring.
pub struct HitRates(Box<[[f32; AGES]]>);

impl HitRates {
    /// The rates by what `estimator` has learned so far.
    pub fn new(estimator: &ReuseEstimator) -> Self {
        let turnover = estimator.turnover_ticks();
        let unseen_loop: [f32; AGES] = std::array::from_fn(|age| {
            let turnovers = bucket_start(age) as f32 / turnover;
            let share = turnovers.min(1.0) / (1.0 + turnovers / UNSEEN_LOOP_TURNOVERS);
            estimator.readership() * share * UNSEEN_LOOP_READS / turnover
        });
        let of_class = |class| {
            let mut rates = [0.0; AGES];
            let mut best = Estimate::default();
            // An object is worth keeping past a bucket if what follows is denser than that bucket.
            for age in (0..AGES - 1).rev() {
                let step = estimator.step(class, age);
                best = if best.density() > step.density() { step.then(best) } else { step };
                rates[age] = best.density() + unseen_loop[age];
            }
            rates
        };
        Self((0..CLASSES).map(of_class).collect())
    }

    /// The rate of the key with `mark`.
    pub fn of(&self, mark: Mark, now: u32) -> f32 {
        self.0[mark.class()][age_bucket(mark.age(now) + 1)]
    }
}
