//! Learns what each object on disk is worth keeping. The tier and its model share this.
//!
//! It is the estimate that `auto` uses in memory, in less space: 19 bits in each object's directory
//! entry, and a mark for three evicted keys to every four objects.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_reuse::{History, HitRates, Objective, ReadCounts, ReuseEstimator, ShortMark};

use super::directory::DirectoryEntry;
use super::options::DiskLimits;
use super::space::Segment;

const LEAST_FOLLOWED: usize = 256;
/// An object of the mean size is not worth a write unless it brings this many hits in a turnover.
const LEAST_HITS: f32 = 0.01;

/// Counts a read, and gives the new mark unless it is unchanged.
pub(super) fn reread(counts: &ReadCounts, mark: ShortMark) -> Option<ShortMark> {
    let now = counts.now();
    // One request may look an object up twice, and the ranges of one download come in a burst.
    let mark = Some(mark.widen(0, now)).filter(|mark| mark.age(now) > 0)?;
    counts.reread(mark).map(ShortMark::from)
}

/// The evidence, and the keys that have left the tier.
pub(super) struct ReadHistory {
    estimator: ReuseEstimator,
    gone: History,
    objective: Objective,
}

impl ReadHistory {
    pub fn new(objective: Objective) -> Self {
        Self { estimator: ReuseEstimator::coarse(), gone: History::default(), objective }
    }

    pub fn counts(&self) -> &Arc<ReadCounts> {
        self.estimator.counts()
    }

    /// The mark of an object that was just written, over one with the mark `old` if there was one.
    /// A key that comes back after it has left was missed, which counts as a read.
    pub fn stored(&mut self, hash: u64, bytes: u64, old: Option<ShortMark>) -> ShortMark {
        let counts = self.estimator.counts();
        let now = counts.now();
        if let Some(old) = old {
            return old.widen(hash, now).rewritten(now).into();
        }
        match self.gone.take(hash) {
            Some(mark) => counts.reread(mark).unwrap_or(mark).into(),
            None => counts.first(hash, bytes).into(),
        }
    }

    /// Remembers a key that was evicted or has expired, in a tier of so many `objects`.
    pub fn follow(&mut self, hash: u64, mark: ShortMark, objects: usize) {
        let now = self.estimator.now();
        self.gone.fit(objects - objects / 4 + LEAST_FOLLOWED, now);
        self.gone.put(mark.widen(hash, now), now);
    }

    pub fn is_due(&self) -> bool {
        self.estimator.is_due()
    }

    /// `sample` gives the marks of about as many of the `objects` as it is asked for.
    pub fn learn(&mut self, objects: usize, sample: impl FnOnce(usize) -> Vec<ShortMark>) {
        let now = self.estimator.now();
        let widened = |wanted| sample(wanted).into_iter().map(|mark| mark.widen(0, now)).collect();
        self.estimator.learn_with_sample(objects, &[self.gone.cells()], widened);
    }

    pub fn valuation(
        &self,
        limits: &DiskLimits,
        objects: u64,
        segments: &BTreeMap<u32, Segment>,
    ) -> Valuation {
        let bytes: u64 =
            segments.values().map(|segment| segment.live_bytes + segment.body_bytes).sum();
        let mean_bytes = (bytes / objects.max(1)).max(limits.least_object_bytes());
        let turnover_ticks = self.estimator.turnover_ticks();
        Valuation {
            limits: *limits,
            counts: Arc::clone(self.counts()),
            turnover_ticks,
            least_worth: self.objective.per_byte(LEAST_HITS / turnover_ticks, mean_bytes as f32),
            rates: HitRates::new(&self.estimator),
            readership: self.estimator.readership(),
            objective: self.objective,
        }
    }
}

/// An object that could be evicted.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub segment: u32,
    /// What keeping it would write again. A large body is only linked.
    pub record_bytes: u64,
    pub body_bytes: u64,
    pub mark: ShortMark,
}

impl From<DirectoryEntry> for Candidate {
    fn from(DirectoryEntry { address, body_bytes, mark, .. }: DirectoryEntry) -> Self {
        Self { segment: address.position().segment, record_bytes: address.span(), body_bytes, mark }
    }
}

/// The estimate at one moment, for use without the log's lock.
pub(super) struct Valuation {
    pub limits: DiskLimits,
    pub counts: Arc<ReadCounts>,
    pub turnover_ticks: f32,
    /// What an object must be worth to be written again.
    pub least_worth: f32,
    rates: HitRates,
    readership: f32,
    objective: Objective,
}

impl Valuation {
    /// The room that an object takes.
    pub fn weight(&self, object: Candidate) -> u64 {
        (object.record_bytes + object.body_bytes).max(self.limits.least_object_bytes())
    }

    /// What each byte of an object brings in a tick. In a tier that nobody reads, a new object is
    /// worth nothing, so the log is a plain queue and nothing is written twice.
    pub fn worth(&self, object: Candidate) -> f32 {
        let now = self.counts.now();
        let belief = if object.mark.rereads() == 0 { self.readership } else { 1.0 };
        let rate = self.rates.of(object.mark.widen(0, now), now) * belief;
        self.objective.per_byte(rate, self.weight(object) as f32)
    }
}
