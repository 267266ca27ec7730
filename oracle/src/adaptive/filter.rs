//! What one tier should let in.
//!
//! A tier that admits less keeps each object for longer. For each residence time that it could
//! offer, the filter fills the tier with the best of the objects offered lately, and it picks the
//! time that saves the most waiting. The worst object that still fitted sets the threshold.

use terrace_reuse::{AGES, Estimate, Objective, ReuseEstimator, age_bucket, bucket_start};

use crate::Figures;

const MAX_OFFERS: usize = 512;
const LEAST_OFFERS: usize = 64;
/// The most residence times that are compared. Each is about 1.4 times the one before.
const RESIDENCES: usize = 12;

/// An object that could enter a tier.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub class: usize,
    pub age: u32,
    pub size: u64,
    pub hash: u64,
}

/// The latest offers to one tier.
#[derive(Default)]
pub(super) struct Offers {
    latest: Vec<Offer>,
    count: usize,
}

impl Offers {
    pub fn push(&mut self, offer: Offer) {
        match self.latest.get_mut(self.count % MAX_OFFERS) {
            Some(oldest) => *oldest = offer,
            None => self.latest.push(offer),
        }
        self.count += 1;
    }
}

/// What a tier has to give, and what it asks.
#[derive(Clone, Copy, Default)]
pub(super) struct TierCosts {
    /// The seconds that a hit here saves over the next tier down, or over a miss.
    pub gain: f64,
    pub figures: Figures,
    /// What a second of waiting costs, in the unit of `figures`.
    pub second_cost: f64,
    /// The size of an ordinary object, whose hit saves `gain` under either objective.
    pub mean_size: f64,
    /// The bytes to share out, or `None` if space is not short.
    pub room: Option<f64>,
}

impl TierCosts {
    /// The seconds that writing `size` bytes is worth.
    pub fn price(&self, size: u64) -> f64 {
        self.figures.cost_of_writing(1.0, size as f64) / self.second_cost
    }

    /// The seconds saved, and the bytes times ticks taken.
    fn weigh(&self, offer: &Offer, estimate: Estimate) -> (f64, f64) {
        let hits = match self.figures.objective {
            Objective::Requests => 1.0,
            Objective::Bytes => offer.size as f64 / self.mean_size,
        };
        let saved = f64::from(estimate.chance) * hits * self.gain - self.price(offer.size);
        (saved, offer.size.max(1) as f64 * f64::from(estimate.residence.max(1.0)))
    }
}

#[derive(Clone, Default)]
pub(super) struct AdmissionFilter {
    pub costs: TierCosts,
    /// How long an object that is not read is kept. With `None`, everything is admitted.
    pub residence: Option<u32>,
    /// The least saving for the space that an object must promise.
    threshold: f64,
    /// The share of recent offers that pass.
    pub passing: f64,
    pub mean_size: Option<f64>,
    /// Offers a tick.
    rate: f64,
    counted: usize,
}

impl AdmissionFilter {
    pub fn admits(&self, estimator: &ReuseEstimator, offer: &Offer) -> bool {
        let Some(residence) = self.residence else { return true };
        let estimate = estimator.estimates(offer.class, offer.age, [residence].into_iter()).last();
        let (saved, space) = self.costs.weigh(offer, estimate.unwrap_or_default());
        saved > 0.0 && merit(offer, saved, space) >= self.threshold
    }

    /// Learns the rate and size of `offers`, of which some came in the last `ticks`.
    pub fn measure(&mut self, offers: &Offers, ticks: u32) {
        let new = offers.count - std::mem::replace(&mut self.counted, offers.count);
        let rate = new as f64 / f64::from(ticks.max(1));
        self.rate = if self.rate == 0.0 { rate } else { 0.75 * self.rate + 0.25 * rate };
        let bytes: f64 = offers.latest.iter().map(|offer| offer.size.max(1) as f64).sum();
        self.mean_size = (bytes > 0.0).then(|| bytes / offers.latest.len() as f64);
    }

    /// Sets the threshold. Nothing is known of times beyond `horizon`, so none is considered.
    pub fn tune(&mut self, estimator: &ReuseEstimator, offers: &Offers, horizon: u32) {
        let offers = &offers.latest;
        let costs = self.costs;
        (self.residence, self.threshold, self.passing) = (None, 0.0, 1.0);
        let is_free = costs.room.is_none() && costs.price(1) == 0.0;
        if is_free || offers.len() < LEAST_OFFERS {
            return;
        }
        // Each offer stands for this many a tick.
        let weight = self.rate.max(1e-9) / offers.len() as f64;
        let room = costs.room.unwrap_or(f64::INFINITY) / weight;
        let shortest = room / offers.iter().map(|offer| offer.size.max(1) as f64).sum::<f64>();
        let first = age_bucket((shortest as u32).min(horizon)).clamp(1, AGES - 2);
        let buckets = first..=age_bucket(horizon).clamp(first, AGES - 2);
        let residences: Vec<_> = buckets.take(RESIDENCES).map(bucket_start).collect();
        let mut weighed = vec![Vec::with_capacity(offers.len()); residences.len()];
        for offer in offers {
            let estimates = estimator.estimates(offer.class, offer.age, residences.iter().copied());
            for (row, estimate) in weighed.iter_mut().zip(estimates) {
                let (saved, space) = costs.weigh(offer, estimate);
                row.extend((saved > 0.0).then(|| (merit(offer, saved, space), saved, space)));
            }
        }
        let mut best = f64::NEG_INFINITY;
        for (residence, mut row) in residences.into_iter().zip(weighed) {
            row.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            let mut total = 0.0;
            let mut left = room;
            let mut threshold = 0.0;
            let mut passing = 0;
            for (merit, saved, space) in row {
                total += saved * (left / space).min(1.0);
                (left, passing) = (left - space, passing + 1);
                if left < 0.0 {
                    threshold = merit;
                    break;
                }
            }
            if total > best {
                let passing = f64::from(passing) / offers.len() as f64;
                (best, self.residence, self.threshold, self.passing) =
                    (total, Some(residence), threshold, passing);
            }
        }
    }
}

/// The key breaks ties, so that of a loop too long for the tier the same part is always kept.
fn merit(offer: &Offer, saved: f64, space: f64) -> f64 {
    saved / space * (1.0 + f64::from(offer.hash as u16) / f64::from(u16::MAX) / 8.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_horizon_gives_a_residence() {
        let mut offers = Offers::default();
        let mut filter = AdmissionFilter::default();
        (0..100).for_each(|hash| offers.push(Offer { class: 0, age: 0, size: 1, hash }));
        filter.costs =
            TierCosts { gain: 1.0, second_cost: 1.0, room: Some(1e12), ..TierCosts::default() };
        for horizon in (0..AGES).map(bucket_start).chain([u32::MAX]) {
            filter.tune(&ReuseEstimator::default(), &offers, horizon);
            assert!(filter.residence.is_some(), "{horizon}");
        }
    }
}
