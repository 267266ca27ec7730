//! Under heavy load the scorer alternates between a period of work and a rest.
//!
//! The reads during a rest are taken to hit as often as those of the work before it. A rest leaves
//! the simulated caches out of date, which spoils about one read for each object that they hold, so
//! a period of work is many times that long.

use crate::simulation::{Score, SimulatedCache};

/// The requests in one batch that make a load heavy: 20,000 a second.
pub(super) const HEAVY: usize = 1000;
/// The requests in a period of work, for each object in the fullest store.
const WORK_PER_OBJECT: usize = 64;
const LEAST_OBJECTS: usize = 1000;
/// How many times as long as the work before it a rest is.
const REST: f64 = 3.0;

#[derive(Default)]
pub(super) struct DutyCycle {
    /// Each cache's score as the work began, and in a rest what the work added.
    scores: Vec<Score>,
    /// The reads during the work, sampled or not.
    reads: f64,
    played: usize,
    /// The reads until the rest is over.
    rest: Option<f64>,
}

impl DutyCycle {
    pub fn is_resting(&self) -> bool {
        self.rest.is_some()
    }

    /// Takes in a batch of `played` requests, during which the server had `reads`.
    pub fn account(&mut self, reads: f64, played: usize, caches: &mut [SimulatedCache]) {
        let goes_on = match &mut self.rest {
            Some(left) => {
                for (cache, worked) in caches.iter_mut().zip(&self.scores) {
                    cache.score.add(worked, reads / self.reads);
                }
                *left -= reads;
                *left > 0.0 && reads >= HEAVY as f64 / 4.0
            }
            None => {
                (self.reads, self.played) = (self.reads + reads, self.played + played);
                played >= HEAVY && !self.scores.is_empty()
            }
        };
        let objects =
            caches.iter().map(SimulatedCache::most_objects).fold(LEAST_OBJECTS, usize::max);
        if !goes_on {
            let scores = caches.iter().map(|cache| cache.score.clone()).collect();
            *self = Self { scores, ..Self::default() };
        } else if !self.is_resting() && self.played >= WORK_PER_OBJECT * objects && self.reads > 0.0
        {
            for (score, cache) in self.scores.iter_mut().zip(caches) {
                let before = std::mem::replace(score, cache.score.clone());
                score.add(&before, -1.0);
            }
            self.rest = Some(REST * self.reads);
        }
    }

    /// Keeps in step with the caches' scores as they are halved.
    pub fn fade(&mut self) {
        self.scores.iter_mut().for_each(Score::fade);
        self.reads /= 2.0;
    }
}
