//! `auto`: of a sample, evict the object that promises the fewest hits for its bytes and time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_reuse::{AGES, CLASSES, Estimate, History, Mark, ReuseEstimator, age_bucket};

/// A sample is this many runs of neighbouring ids, which are cheap to read and unrelated.
const RUNS: usize = 4;
const RUN_LENGTH: usize = 8;
/// The latest arrivals are always in the sample, so that a scan displaces only itself.
const LATEST: usize = 4;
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
    evicted: History,
    estimator: ReuseEstimator,
    /// By class and age: the most hits a tick that keeping an object for some time would bring.
    ranks: Vec<[f32; AGES]>,
    random: u64,
}

impl Density {
    pub fn admit(&mut self, hash: u64, size: u64) -> DensityAdmission {
        DensityAdmission { hash, size, known: self.evicted.take(hash) }
    }

    pub fn insert(&mut self, DensityAdmission { hash, size, known }: DensityAdmission) -> u32 {
        let mark = match known {
            Some(mark) => self.estimator.reread(mark).unwrap_or(mark),
            None => self.estimator.first(hash),
        };
        let id = self.free.pop().unwrap_or_else(|| {
            self.marks.push(Mark::EMPTY.0.into());
            self.sizes.push(Size(0));
            self.marks.len() as u32 - 1
        });
        self.set(id, mark);
        self.sizes[id as usize] = Size::new(size);
        self.latest.rotate_right(1);
        self.latest[0] = id;
        if self.estimator.is_due()
            && self.estimator.learn(self.live, &[&self.marks, self.evicted.cells()])
        {
            self.ranks.clear();
        }
        id
    }

    pub fn touch_shared(&self, id: u32) -> bool {
        let cell = &self.marks[id as usize];
        let held = Some(Mark(cell.load(Relaxed))).filter(|&mark| mark != Mark::EMPTY);
        if let Some(mark) = held.and_then(|mark| self.estimator.reread(mark)) {
            cell.store(mark.0, Relaxed);
        }
        true
    }

    pub fn replace(&mut self, id: u32, size: u64) {
        let mark = match self.mark(id as usize) {
            Mark::EMPTY => self.estimator.first(id.into()),
            mark => mark.rewritten(self.estimator.now()),
        };
        self.set(id, mark);
        self.sizes[id as usize] = Size::new(size);
    }

    pub fn victim(&mut self) -> Option<u32> {
        if self.live == 0 {
            return None;
        }
        if self.ranks.is_empty() {
            self.rank();
        }
        let now = self.estimator.now();
        let count = self.marks.len();
        let starts: [usize; RUNS] = std::array::from_fn(|_| self.roll(count));
        let from = |start: usize| (start..count).chain(0..start);
        let runs = starts.into_iter().flat_map(|start| from(start).take(RUN_LENGTH));
        // In a slab that is mostly free, the runs may find nothing.
        let any = from(starts[0]).find(|&id| self.mark(id) != Mark::EMPTY)?;
        let mut worst = (f32::INFINITY, 0, any);
        for id in runs.chain(self.latest.map(|id| id as usize)) {
            let mark = self.mark(id);
            if mark != Mark::EMPTY {
                let age = mark.age(now);
                let worth = self.ranks[mark.class()][age_bucket(age + 1)] / self.sizes[id].get();
                if worth < worst.0 || worth == worst.0 && age > worst.1 {
                    worst = (worth, age, id);
                }
            }
        }
        let id = worst.2;
        self.evicted.fit(FOLLOWED_PER_OBJECT * self.live + LEAST_FOLLOWED, now);
        self.evicted.put(self.mark(id), now);
        self.set(id as u32, Mark::EMPTY);
        Some(id as u32)
    }

    pub fn remove(&mut self, id: u32) {
        self.set(id, Mark::EMPTY);
        self.free.push(id);
    }

    /// An object is worth keeping past a bucket if what follows is denser than that bucket.
    fn rank(&mut self) {
        let of_class = |class| {
            let mut ranks = [0.0; AGES];
            let mut best = Estimate::default();
            for age in (0..AGES - 1).rev() {
                let step = self.estimator.step(class, age);
                best = if best.density() > step.density() { step.then(best) } else { step };
                ranks[age] = best.density();
            }
            ranks
        };
        self.ranks.extend((0..CLASSES).map(of_class));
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
