//! `auto`: of a sample, evict the object that promises the fewest hits for its bytes and time.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_reuse::{History, HitRates, Mark, Objective, ReuseEstimator};

/// A sample is this many runs of neighbouring ids, which are cheap to read and unrelated.
const RUNS: usize = 4;
const RUN_LENGTH: usize = 8;
/// The latest arrivals are always in the sample, so that a scan displaces only itself.
const LATEST: usize = 4;
/// So are the runners-up of the last sample. Large objects are few, and would seldom be drawn.
const RUNNERS_UP: usize = 4;
/// How many objects are looked at to judge what a very large one would displace.
const JUDGED: usize = 256;
/// Only an object that is this many times the mean size is ever declined.
const OUTSIZED: f32 = 8.0;
/// It must promise this many times what it displaces, since it leaves a hole when it goes.
const OUTSIZED_MARGIN: f32 = 2.0;
/// How many evicted keys are followed for each object held, and at least.
const FOLLOWED_PER_OBJECT: usize = 2;
const LEAST_FOLLOWED: usize = 256;

#[derive(Debug, Clone, Copy)]
pub(crate) struct DensityAdmission {
    hash: u64,
    size: u64,
    known: Option<Mark>,
}

/// The upper half of an `f32`, which is within 1%.
#[derive(Clone, Copy)]
struct Size(u16);

impl Size {
    fn new(bytes: u64) -> Self {
        Self(((bytes.max(1) as f32).to_bits() >> 16) as u16)
    }

    fn get(self) -> f32 {
        f32::from_bits(u32::from(self.0) << 16)
    }
}

#[derive(Default)]
pub(crate) struct Density {
    /// By id. Empty for an id that is free or a victim.
    marks: Vec<AtomicU64>,
    sizes: Vec<Size>,
    free: Vec<u32>,
    pub(super) live: usize,
    latest: [u32; LATEST],
    runners_up: [u32; RUNNERS_UP],
    evicted: History,
    estimator: ReuseEstimator,
    /// Worked out when a victim is needed, and dropped when the estimate changes.
    rates: Option<HitRates>,
    objective: Objective,
    random: u64,
}

impl Density {
    pub fn new(objective: Objective) -> Self {
        Self { objective, ..Self::default() }
    }

    pub fn admit(&mut self, hash: u64, size: u64) -> DensityAdmission {
        DensityAdmission { hash, size, known: self.evicted.take(hash) }
    }

    /// Whether an arrival is worth less than the `share` of the bytes held that would make way for
    /// it. Only objects that have been read count against it. If so, it is followed as if evicted.
    pub fn declines(&mut self, admission: DensityAdmission, share: f32) -> bool {
        let start = self.roll(self.marks.len());
        let rates = self.take_rates();
        let now = self.estimator.now();
        let ids = (start..self.marks.len()).chain(0..start);
        let held = ids.filter(|&id| self.mark(id) != Mark::EMPTY).take(JUDGED);
        let mut sample: Vec<_> = held.map(|id| (self.worth(&rates, id, now), id)).collect();
        sample.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let DensityAdmission { hash, size, known } = admission;
        let mark = known.map_or(Mark::first(hash, size, now), |mark| mark.reread(now));
        let promised = self.objective.per_byte(rates.of(mark, now), size as f32);
        self.rates = Some(rates);

        let bytes: f32 = sample.iter().map(|&(_, id)| self.sizes[id].get()).sum();
        let mut left = share * bytes;
        let mut lost = 0.0;
        for &(worth, id) in &sample {
            let freed = self.sizes[id].get().min(left);
            left -= freed;
            lost += if self.mark(id).rereads() > 0 { worth * freed } else { 0.0 };
        }
        let is_outsized = size as f32 * sample.len() as f32 >= OUTSIZED * bytes;
        let declines = is_outsized && lost * OUTSIZED_MARGIN > promised * share * bytes;
        if declines {
            self.follow(self.count_arrival(admission));
        }
        declines
    }

    pub fn insert(&mut self, admission: DensityAdmission) -> u32 {
        let mark = self.count_arrival(admission);
        let id = self.free.pop().unwrap_or_else(|| {
            self.marks.push(Mark::EMPTY.0.into());
            self.sizes.push(Size(0));
            self.marks.len() as u32 - 1
        });
        self.set(id, mark);
        self.sizes[id as usize] = Size::new(admission.size);
        self.latest.rotate_right(1);
        self.latest[0] = id;
        if self.estimator.is_due()
            && self.estimator.learn(self.live, &[&self.marks, self.evicted.cells()])
        {
            self.rates = None;
        }
        id
    }

    pub fn touch_shared(&self, id: u32) -> bool {
        let cell = &self.marks[id as usize];
        let held = Some(Mark(cell.load(Relaxed))).filter(|&mark| mark != Mark::EMPTY);
        if let Some(mark) = held.and_then(|mark| self.estimator.counts().reread(mark)) {
            cell.store(mark.0, Relaxed);
        }
        true
    }

    pub fn replace(&mut self, id: u32, size: u64) {
        let mark = match self.mark(id as usize) {
            Mark::EMPTY => self.estimator.counts().first(id.into(), size),
            mark => mark.rewritten(self.estimator.now()),
        };
        self.set(id, mark);
        self.sizes[id as usize] = Size::new(size);
    }

    pub fn victim(&mut self) -> Option<u32> {
        if self.live == 0 {
            return None;
        }
        let now = self.estimator.now();
        let count = self.marks.len();
        let starts: [usize; RUNS] = std::array::from_fn(|_| self.roll(count));
        let from = |start: usize| (start..count).chain(0..start);
        let runs = starts.into_iter().flat_map(|start| from(start).take(RUN_LENGTH));
        // In a slab that is mostly free, the runs may find nothing.
        let any = from(starts[0]).find(|&id| self.mark(id) != Mark::EMPTY)?;
        let rates = self.take_rates();
        // The least worthy first, and of equals the oldest.
        let mut worst = [((f32::INFINITY, Reverse(0)), any); 1 + RUNNERS_UP];
        let chosen = self.latest.into_iter().chain(self.runners_up).map(|id| id as usize);
        for id in runs.chain(chosen).filter(|&id| self.mark(id) != Mark::EMPTY) {
            let rank = (self.worth(&rates, id, now), Reverse(self.mark(id).age(now)));
            if rank < worst[RUNNERS_UP].0 && !worst.contains(&(rank, id)) {
                let at = worst.partition_point(|other| other.0 <= rank);
                worst[at..].rotate_right(1);
                worst[at] = (rank, id);
            }
        }
        self.rates = Some(rates);
        let [id, runners_up @ ..] = worst.map(|(_, id)| id as u32);
        self.runners_up = runners_up;
        self.follow(self.mark(id as usize));
        self.set(id, Mark::EMPTY);
        Some(id)
    }

    pub fn remove(&mut self, id: u32) {
        self.set(id, Mark::EMPTY);
        self.free.push(id);
    }

    fn count_arrival(&self, DensityAdmission { hash, size, known }: DensityAdmission) -> Mark {
        let counts = self.estimator.counts();
        match known {
            Some(mark) => counts.reread(mark).unwrap_or(mark),
            None => counts.first(hash, size),
        }
    }

    fn follow(&mut self, evicted: Mark) {
        let now = self.estimator.now();
        self.evicted.fit(FOLLOWED_PER_OBJECT * self.live + LEAST_FOLLOWED, now);
        self.evicted.put(evicted, now);
    }

    fn take_rates(&mut self) -> HitRates {
        self.rates.take().unwrap_or_else(|| HitRates::new(&self.estimator))
    }

    fn worth(&self, rates: &HitRates, id: usize, now: u32) -> f32 {
        self.objective.per_byte(rates.of(self.mark(id), now), self.sizes[id].get())
    }

    fn mark(&self, id: usize) -> Mark {
        Mark(self.marks[id].load(Relaxed))
    }

    fn set(&mut self, id: u32, mark: Mark) {
        let old = Mark(std::mem::replace(self.marks[id as usize].get_mut(), mark.0));
        self.live = self.live + usize::from(mark != Mark::EMPTY) - usize::from(old != Mark::EMPTY);
    }

    /// A number below `bound`, from a fixed sequence so that a replay evicts as the server did.
    fn roll(&mut self, bound: usize) -> usize {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (((self.random >> 32) * bound as u64) >> 32) as usize
    }
}
