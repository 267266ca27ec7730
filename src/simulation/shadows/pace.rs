//! Under heavy load the scorer works in stints, and rests between them.
//!
//! The reads of a rest are taken to fare as those of the stint before. A rest leaves the replicas
//! out of date, which spoils about one read for each object that they hold, so a stint is many
//! times that long.

use crate::simulation::{Replica, Score};

/// The requests in one batch that make a load heavy: 20,000 a second.
pub(super) const HEAVY: usize = 1000;
/// The requests in a stint, for each object in the fullest store.
const STINT: usize = 64;
const LEAST_OBJECTS: usize = 1000;
/// How many times as long as its stint a rest is.
const REST: f64 = 3.0;

#[derive(Default)]
pub(super) struct Pace {
    /// Each replica's score as the stint began, and in a rest what the stint added.
    scores: Vec<Score>,
    /// The stint's reads, sampled or not.
    reads: f64,
    played: usize,
    /// The reads until the rest is over.
    rest: Option<f64>,
}

impl Pace {
    pub fn is_resting(&self) -> bool {
        self.rest.is_some()
    }

    /// Takes in a batch of `played` requests, during which the server had `reads`.
    pub fn account(&mut self, reads: f64, played: usize, replicas: &mut [Replica]) {
        let goes_on = match &mut self.rest {
            Some(left) => {
                for (replica, stint) in replicas.iter_mut().zip(&self.scores) {
                    replica.score.add(stint, reads / self.reads);
                }
                *left -= reads;
                *left > 0.0 && reads >= HEAVY as f64 / 4.0
            }
            None => {
                (self.reads, self.played) = (self.reads + reads, self.played + played);
                played >= HEAVY && !self.scores.is_empty()
            }
        };
        let objects = replicas.iter().map(Replica::most_objects).fold(LEAST_OBJECTS, usize::max);
        if !goes_on {
            let scores = replicas.iter().map(|replica| replica.score.clone()).collect();
            *self = Self { scores, ..Self::default() };
        } else if !self.is_resting() && self.played >= STINT * objects && self.reads > 0.0 {
            for (score, replica) in self.scores.iter_mut().zip(replicas) {
                let before = std::mem::replace(score, replica.score.clone());
                score.add(&before, -1.0);
            }
            self.rest = Some(REST * self.reads);
        }
    }

    /// Keeps in step with the replicas' scores as they are halved.
    pub fn fade(&mut self) {
        self.scores.iter_mut().for_each(Score::fade);
        self.reads /= 2.0;
    }
}
