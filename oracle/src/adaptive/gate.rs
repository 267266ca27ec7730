//! What one tier should let in.
//!
//! A tier that admits less keeps each object for longer. For every stay that it could offer, the
//! gate fills the tier with the best of the objects offered lately, and it keeps the stay that
//! saves the most time. The worst object that still fitted sets the bar.

use terrace_reuse::{AGES, Odds, Prospect, age_bucket, bucket_start};

use crate::Figures;

const MAX_OFFERS: usize = 512;
const LEAST_OFFERS: usize = 64;
/// The most stays that are compared. Each is about 1.4 times the one before.
const STAYS: usize = 12;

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
pub(super) struct Terms {
    /// The seconds that a hit here saves over the next tier down, or over a miss.
    pub gain: f64,
    pub figures: Figures,
    /// What a second of waiting costs, in the unit of `figures`.
    pub second_cost: f64,
    /// The bytes to share out, or `None` if space is not short.
    pub room: Option<f64>,
}

impl Terms {
    /// The seconds that writing `size` bytes is worth.
    pub fn price(&self, size: u64) -> f64 {
        self.figures.cost_of_writing(1.0, size as f64) / self.second_cost
    }

    /// The seconds saved, and the bytes times ticks taken.
    fn weigh(&self, offer: &Offer, prospect: Prospect) -> (f64, f64) {
        let saved = f64::from(prospect.chance) * self.gain - self.price(offer.size);
        (saved, offer.size.max(1) as f64 * f64::from(prospect.stay.max(1.0)))
    }
}

#[derive(Clone, Default)]
pub(super) struct Gate {
    pub terms: Terms,
    /// How long an object that is not read stays. With `None`, everything is admitted.
    pub stay: Option<u32>,
    /// The least saving for the space that an object must promise.
    bar: f64,
    /// The share of recent offers that pass.
    pub passing: f64,
    pub mean_size: Option<f64>,
    /// Offers a tick.
    rate: f64,
    counted: usize,
}

impl Gate {
    pub fn admits(&self, odds: &Odds, offer: &Offer) -> bool {
        let Some(stay) = self.stay else { return true };
        let prospect = odds.prospects(offer.class, offer.age, [stay].into_iter()).last();
        let (saved, space) = self.terms.weigh(offer, prospect.unwrap_or_default());
        saved > 0.0 && merit(offer, saved, space) >= self.bar
    }

    /// Learns the rate and size of `offers`, of which some came in the last `ticks`.
    pub fn measure(&mut self, offers: &Offers, ticks: u32) {
        let new = offers.count - std::mem::replace(&mut self.counted, offers.count);
        let rate = new as f64 / f64::from(ticks.max(1));
        self.rate = if self.rate == 0.0 { rate } else { 0.75 * self.rate + 0.25 * rate };
        let bytes: f64 = offers.latest.iter().map(|offer| offer.size.max(1) as f64).sum();
        self.mean_size = (bytes > 0.0).then(|| bytes / offers.latest.len() as f64);
    }

    /// Sets the bar. No stay beyond `horizon` is considered, since nothing is known of it.
    pub fn tune(&mut self, odds: &Odds, offers: &Offers, horizon: u32) {
        let (offers, terms) = (&offers.latest, self.terms);
        (self.stay, self.bar, self.passing) = (None, 0.0, 1.0);
        let is_free = terms.room.is_none() && terms.price(1) == 0.0;
        if is_free || offers.len() < LEAST_OFFERS {
            return;
        }
        // Each offer stands for this many a tick.
        let weight = self.rate.max(1e-9) / offers.len() as f64;
        let room = terms.room.unwrap_or(f64::INFINITY) / weight;
        let shortest = room / offers.iter().map(|offer| offer.size.max(1) as f64).sum::<f64>();
        let first = age_bucket((shortest as u32).min(horizon)).clamp(1, AGES - 2);
        let buckets = first..=age_bucket(horizon).clamp(first, AGES - 2);
        let stays: Vec<_> = buckets.take(STAYS).map(bucket_start).collect();
        let mut weighed = vec![Vec::with_capacity(offers.len()); stays.len()];
        for offer in offers {
            let prospects = odds.prospects(offer.class, offer.age, stays.iter().copied());
            for (row, prospect) in weighed.iter_mut().zip(prospects) {
                let (saved, space) = terms.weigh(offer, prospect);
                row.extend((saved > 0.0).then(|| (merit(offer, saved, space), saved, space)));
            }
        }
        let mut best = f64::NEG_INFINITY;
        for (stay, mut row) in stays.into_iter().zip(weighed) {
            row.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            let (mut total, mut left, mut bar, mut passing) = (0.0, room, 0.0, 0);
            for (merit, saved, space) in row {
                total += saved * (left / space).min(1.0);
                (left, passing) = (left - space, passing + 1);
                if left < 0.0 {
                    bar = merit;
                    break;
                }
            }
            if total > best {
                let passing = f64::from(passing) / offers.len() as f64;
                (best, self.stay, self.bar, self.passing) = (total, Some(stay), bar, passing);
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
    fn any_horizon_gives_a_stay() {
        let (mut offers, mut gate) = (Offers::default(), Gate::default());
        (0..100).for_each(|hash| offers.push(Offer { class: 0, age: 0, size: 1, hash }));
        gate.terms = Terms { gain: 1.0, second_cost: 1.0, room: Some(1e12), ..Terms::default() };
        for horizon in (0..AGES).map(bucket_start).chain([u32::MAX]) {
            gate.tune(&Odds::default(), &offers, horizon);
            assert!(gate.stay.is_some(), "{horizon}");
        }
    }
}
