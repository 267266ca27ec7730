//! What `adaptive` has learned: the keys' marks, the chance of a read, and each tier's filter.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_reuse::{History, Mark, ReuseEstimator};

use super::filter::{AdmissionFilter, Offer, Offers, TierCosts};
use super::{AdaptiveOptions, takes_everything};
use crate::{Event, IdSet, Op, Request, Topology, View};

const DEFAULT_MISS_LATENCY: Duration = Duration::from_millis(100);
/// A tier that has not been timed is taken to be this much faster than the next one down.
const ASSUMED_SPEEDUP: f64 = 10.0;
/// A tier has room for anything until it evicts, and again once it is emptier than this.
const ROOMY: f64 = 0.5;
const ASSUMED_SIZE: f64 = 4096.0;
const FOLLOWED_PER_OBJECT: usize = 4;
const LEAST_FOLLOWED: usize = 1024;
/// Marks have tags of 29 bits, which more keys than this would share too often.
const MOST_FOLLOWED: u64 = 1 << 26;
const TUNING_TICKS: u32 = 1024;

pub(super) struct Learner {
    options: AdaptiveOptions,
    topology: Topology,
    history: History,
    estimator: ReuseEstimator,
    /// By tier.
    filters: Vec<AdmissionFilter>,
    offers: Vec<Mutex<Offers>>,
    evicts: Vec<AtomicBool>,
    /// The tiers that hold more objects than the history can follow.
    too_large: IdSet,
    objects: usize,
    tuned_at: u32,
    /// The ticks since the start.
    ticks: u64,
}

impl Learner {
    pub fn new(options: AdaptiveOptions, topology: &Topology) -> Self {
        let tiers = topology.tiers().len();
        let mut history = History::default();
        history.fit(LEAST_FOLLOWED, 0);
        Self {
            options,
            topology: topology.clone(),
            history,
            estimator: ReuseEstimator::default(),
            filters: vec![AdmissionFilter::default(); tiers],
            offers: (0..tiers).map(|_| Mutex::default()).collect(),
            evicts: (0..tiers).map(|_| AtomicBool::new(false)).collect(),
            too_large: IdSet::EMPTY,
            objects: 0,
            tuned_at: 0,
            ticks: 0,
        }
    }

    pub fn admits(&self, tier: usize, request: &Request<'_>) -> bool {
        let filter = &self.filters[tier];
        filter.residence.is_none() || {
            // A read is planned before it is observed.
            let offer = self.offer(request, request.op == Op::Read, filter.mean_size);
            filter.admits(&self.estimator, &offer)
        }
    }

    pub fn observe(&self, request: &Request<'_>, event: Event) {
        let hash = request.key_hash;
        let tier_of = |volume| self.topology.tier_of(volume);
        let mark = match (event, self.history.get(hash)) {
            (Event::Retimed | Event::Deleted | Event::Evicted { .. }, _) => None,
            (_, None) => Some(self.estimator.counts().first(hash, 0)),
            (Event::Stored { .. }, Some(mark)) => Some(mark.rewritten(self.estimator.now())),
            (_, Some(mark)) => self.estimator.counts().reread(mark),
        };
        mark.into_iter().for_each(|mark| self.history.put(mark, self.estimator.now()));
        let (tiers, taken) = match event {
            Event::Hit { volume, copied_to } => (0..tier_of(volume), copied_to),
            Event::Stored { volumes } => (0..self.filters.len(), volumes),
            Event::Evicted { volume, demoted_to: to } => {
                self.evicts[tier_of(volume)].store(true, Relaxed);
                (tier_of(volume) + 1..self.filters.len(), to)
            }
            _ => return,
        };
        // The tiers below the one that took the object were never asked.
        let taker = taken.iter().map(tier_of).min();
        for tier in tiers.take_while(|&tier| taker.is_none_or(|taker| tier <= taker)) {
            self.offers[tier].lock().push(self.offer(request, false, None));
        }
    }

    pub fn is_due(&self) -> bool {
        self.estimator.is_due()
    }

    pub fn learn(&mut self, view: &dyn View) {
        self.estimator.learn(self.objects, &[self.history.cells()]);
        let now = self.estimator.now();
        let ticks = now.wrapping_sub(self.tuned_at);
        if u64::from(ticks) < (self.ticks / 4).clamp(64, TUNING_TICKS.into()) {
            return;
        }
        (self.tuned_at, self.ticks) = (now, self.ticks + u64::from(ticks));
        let most = (self.options.history / size_of::<Mark>() as u64).min(MOST_FOLLOWED) as usize;
        let mut wait_below = self.miss_wait();
        let mut objects = 0.0;
        let horizon = self.horizon();
        for tier in (0..self.filters.len()).rev() {
            let (costs, bytes) = self.costs(tier, view, &mut wait_below);
            let filter = &mut self.filters[tier];
            let offers = self.offers[tier].get_mut();
            filter.costs = costs;
            filter.measure(offers, ticks);
            let held = bytes / filter.mean_size.unwrap_or(ASSUMED_SIZE);
            objects += held;
            if held * 1.5 > most as f64 {
                self.too_large.insert(tier);
                filter.residence = None;
            } else {
                self.too_large.remove(tier);
                filter.tune(&self.estimator, offers, horizon);
            }
        }
        // No more keys can have been seen than there were ticks.
        self.objects = objects.min(self.ticks as f64) as usize;
        let followed = self.objects.saturating_mul(FOLLOWED_PER_OBJECT) + LEAST_FOLLOWED;
        self.history.fit(followed.min(most), now);
    }

    pub fn describe(&self) -> Vec<String> {
        let sentence = |(id, filter): (usize, &AdmissionFilter)| {
            let tier = &self.topology.tiers()[id];
            let name = &tier.name;
            let saved = seconds(filter.costs.gain);
            let Some(residence) = filter.residence else {
                let why = if tier.volumes.iter().all(|v| takes_everything(&self.topology, v)) {
                    "every write, since it has no budget and no cost of writing"
                } else if self.too_large.contains(id) {
                    "all that it is offered, since it holds more keys than `history` can follow"
                } else if filter.mean_size.is_some() && filter.costs.room.is_none() {
                    "all that it is offered, since it has room"
                } else {
                    "all that it is offered, until there is enough traffic to learn from"
                };
                return format!("{name} takes {why}.");
            };
            let price = filter.costs.price(filter.mean_size.unwrap_or(ASSUMED_SIZE) as u64);
            let price = match price > 0.0 {
                true => format!(", and a typical write is worth {:.2?}", seconds(price)),
                false => String::new(),
            };
            format!(
                "{name} takes {:.0}% of what it is offered: the objects likeliest, for their size, \
                 to be read within the next {residence} reads. A hit there saves {saved:.2?}{price}.",
                filter.passing * 100.0
            )
        };
        self.filters.iter().enumerate().map(sentence).collect()
    }

    fn offer(&self, request: &Request<'_>, is_read: bool, usual_size: Option<f64>) -> Offer {
        let hash = request.key_hash;
        let now = self.estimator.now();
        let mark = self.history.get(hash).map(|mark| if is_read { mark.reread(now) } else { mark });
        let (class, age) = mark.map_or((0, 0), |mark| (mark.class(), mark.age(now)));
        let size = request.size.unwrap_or(usual_size.unwrap_or(ASSUMED_SIZE) as u64);
        Offer { class, age, size, hash }
    }

    fn miss_wait(&self) -> f64 {
        let miss = self.topology.miss();
        miss.latency.unwrap_or(DEFAULT_MISS_LATENCY).as_secs_f64()
            + miss.read_cost / self.options.second_cost
    }

    /// The tier's costs and the bytes that it holds. `wait_below` then becomes its own wait.
    fn costs(&self, tier: usize, view: &dyn View, wait_below: &mut f64) -> (TierCosts, f64) {
        let volumes = self.topology.tiers()[tier].volumes;
        let second_cost = self.options.second_cost;
        let first = volumes.iter().next().unwrap_or_default();
        let figures = self.topology.volumes()[first].figures;
        let latency = figures.latency.or_else(|| view.latency(first));
        let wait = latency.map_or(*wait_below / ASSUMED_SPEEDUP, |time| time.as_secs_f64())
            + figures.read_cost / second_cost;
        // A measured time is noisy, and quality says that this tier is the faster.
        let wait = if figures.latency.is_none() { wait.min(*wait_below / 2.0) } else { wait };
        let gain = std::mem::replace(wait_below, wait) - wait;
        let capacity = |volume: usize| view.topology().volumes()[volume].capacity;
        let held = |volume| capacity(volume).unwrap_or(0) as f64 * view.fill(volume).unwrap_or(1.0);
        let bytes: f64 = volumes.iter().map(held).sum();
        let room = volumes.iter().map(|v| Some(capacity(v)? as f64)).sum::<Option<f64>>();
        let room = room.filter(|room| self.evicts[tier].load(Relaxed) && bytes >= room * ROOMY);
        let mean_size = self.filters[tier].mean_size.unwrap_or(ASSUMED_SIZE);
        (TierCosts { gain, figures, second_cost, mean_size, room }, bytes)
    }

    /// The age up to which keys are still followed.
    fn horizon(&self) -> u32 {
        let marks = self.history.cells().iter().take(256).map(|cell| Mark(cell.load(Relaxed)));
        let ages =
            marks.filter(|&mark| mark != Mark::EMPTY).map(|mark| mark.age(self.estimator.now()));
        ages.max().unwrap_or(0).saturating_mul(2)
    }
}

fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}
