//! A cache with no bodies: a real oracle over models of the stores, driven as the engine would.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use terrace_oracle::{self as oracle, Event, IdSet, Oracle, Plan, Request, Topology, Verdict};
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::model::{EvictionModel, Model, ModelOptions};
use terrace_tiers::{Head, Timestamp, Version};

use super::{Score, TraceOp, TraceRequest, TrialScore};

/// The most demotions that one request may cause, since a custom oracle could send them in circles.
const MAX_DEMOTIONS: usize = 1 << 24;

/// What a simulated cache needs to know of one provider.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SimulatedStore {
    pub options: ModelOptions,
    pub max_ttl: Option<Duration>,
}

/// A policy to try.
pub(crate) struct Trial {
    pub name: String,
    pub policy: String,
    pub oracle: Arc<dyn Oracle>,
    /// For the memory tiers, in place of their own.
    pub eviction: Option<Algorithm>,
}

struct SimulatedObject {
    key: Box<[u8]>,
    hash: u64,
    size: u64,
    expiry: Option<Duration>,
}

pub(crate) struct SimulatedCache {
    pub trial: Trial,
    pub score: Score,
    tiers: Tiers,
    /// Each object that waits, and its volume.
    demotions: VecDeque<(Arc<SimulatedObject>, usize)>,
    evicted: Vec<Arc<SimulatedObject>>,
    /// How many requests each one stands for.
    weight: f64,
}

struct Tiers {
    topology: Topology,
    stores: Vec<SimulatedStore>,
    models: Vec<Model<Arc<SimulatedObject>>>,
    now: Duration,
}

/// The tiers as an oracle sees them for one key.
struct SimulatedView<'a> {
    tiers: &'a Tiers,
    holders: IdSet,
}

impl oracle::View for SimulatedView<'_> {
    fn topology(&self) -> &Topology {
        &self.tiers.topology
    }

    fn presence(&self, volume: usize) -> Option<bool> {
        let is_remote =
            matches!(self.tiers.stores[volume].options.eviction, EvictionModel::Remote { .. });
        (!is_remote).then(|| self.holders.contains(volume))
    }

    fn is_healthy(&self, _: usize) -> bool {
        true
    }

    fn fill(&self, volume: usize) -> Option<f64> {
        self.tiers.models[volume].fill()
    }

    fn latency(&self, volume: usize) -> Option<Duration> {
        self.tiers.topology.volumes()[volume].figures.latency
    }
}

impl Tiers {
    fn view(&self, hash: u64) -> SimulatedView<'_> {
        let holds = |&volume: &usize| self.models[volume].contains(hash);
        SimulatedView { tiers: self, holders: (0..self.models.len()).filter(holds).collect() }
    }

    fn request<'a>(&self, op: oracle::Op, object: &'a SimulatedObject) -> Request<'a> {
        let mut request = Request::new(op, &object.key, object.hash, self.now);
        request.size = Some(object.size);
        request.ttl = object.expiry.map(|expiry| expiry.saturating_sub(self.now));
        request
    }

    /// When a copy that `volume` takes now must end.
    fn deadline(&self, volume: usize, expiry: Option<Duration>) -> Option<Timestamp> {
        let own_end = self.stores[volume].max_ttl.map(|ttl| self.now.saturating_add(ttl));
        expiry.into_iter().chain(own_end).min().map(|end| Timestamp(0).after(end))
    }

    fn takers(&self, volumes: IdSet, size: u64) -> IdSet {
        volumes.filter(|id| {
            let volume = self.topology.volumes().get(id);
            volume.is_some_and(|volume| !volume.read_only && size <= volume.max_object_size)
        })
    }
}

impl SimulatedCache {
    /// An empty cache. With `payload_only`, capacities count bodies alone.
    pub fn new(
        trial: Trial,
        topology: &Topology,
        stores: &[SimulatedStore],
        payload_only: bool,
    ) -> Self {
        let model = |store: &SimulatedStore| {
            let eviction = match (store.options.eviction, trial.eviction) {
                (EvictionModel::Memory(_, objective), Some(algorithm)) => {
                    EvictionModel::Memory(algorithm, objective)
                }
                (eviction, _) => eviction,
            };
            Model::new(ModelOptions { eviction, ..store.options }, payload_only)
        };
        let models: Vec<_> = stores.iter().map(model).collect();
        let topology = topology
            .clone()
            .with_limits(|id, _| (stores[id].options.capacity, models[id].max_object_size()));
        Self {
            trial,
            score: Score::new(stores.len()),
            tiers: Tiers { topology, stores: stores.to_vec(), models, now: Duration::ZERO },
            demotions: VecDeque::new(),
            evicted: Vec::new(),
            weight: 1.0,
        }
    }

    pub fn topology(&self) -> &Topology {
        &self.tiers.topology
    }

    /// About how much memory it takes.
    pub fn footprint(&self) -> u64 {
        self.tiers.models.iter().map(Model::footprint).sum()
    }

    /// How it has scored, for a cache of the size of `topology`.
    pub fn report(&self, score: &Score, topology: &Topology) -> TrialScore {
        let mut report = score.report(&self.trial, topology);
        for (tier, scored) in topology.tiers().iter().zip(&mut report.tiers) {
            let ratios =
                tier.volumes.iter().filter_map(|id| self.tiers.models[id].write_amplification());
            scored.write_amplification = ratios.max_by(f64::total_cmp);
        }
        report
    }

    /// How many objects its fullest store holds.
    pub fn most_objects(&self) -> usize {
        self.tiers.models.iter().map(Model::objects).max().unwrap_or(0)
    }

    /// Goes on with the half of its keys that pass `stays`, in stores of half the size.
    pub fn halve(&mut self, stays: impl Fn(u64) -> bool) {
        for model in &mut self.tiers.models {
            model.retain(&stays);
            model.halve();
        }
        self.tiers.topology = self.tiers.topology.clone().with_limits(|_, volume| {
            (volume.capacity.map(|bytes| bytes.div_ceil(2)), volume.max_object_size)
        });
        self.weight *= 2.0;
    }

    /// Plays one request. A read that misses is stored, if its size is known.
    pub fn play(&mut self, access: &TraceRequest<'_>) {
        self.tiers.now = self.tiers.now.max(access.time);
        let now = Timestamp(0).after(self.tiers.now);
        self.tiers.models.iter_mut().for_each(|model| model.expire(now));
        let is_refill = match access.op {
            TraceOp::Read => !self.read(access),
            TraceOp::Refill => self.tiers.view(access.hash).holders.is_empty(),
            TraceOp::Write => false,
            TraceOp::Touch => return self.retime(access),
            TraceOp::Delete => return self.delete(access),
        };
        if let Some(size) = access.size.filter(|_| is_refill || access.op == TraceOp::Write) {
            self.score.missed_bytes += if is_refill { self.weight * size as f64 } else { 0.0 };
            self.write(access, size);
        }
        for _ in 0..MAX_DEMOTIONS {
            let Some((object, volume)) = self.demotions.pop_front() else { break };
            self.store(&object, volume);
        }
    }

    fn plan(&self, request: &Request<'_>, view: &SimulatedView<'_>) -> Plan {
        let mut plan = self.trial.oracle.plan(request, view);
        plan.confine(&self.tiers.topology, IdSet::ALL);
        plan
    }

    /// Says whether it hit.
    fn read(&mut self, access: &TraceRequest<'_>) -> bool {
        let tiers = &self.tiers;
        let hash = access.hash;
        let view = tiers.view(hash);
        let mut lacking = IdSet::EMPTY;
        let request = Request::new(oracle::Op::Read, access.key, hash, tiers.now);
        let plan = self.plan(&request, &view);
        let found = plan.order().find_map(|tier| {
            let verdict = plan.verdict(tier);
            let volume = plan.volume(tier);
            let has_directory = oracle::View::presence(&view, volume).is_some();
            if !has_directory && verdict.reads() {
                self.score.volumes[volume].asked += self.weight;
            }
            if view.holders.contains(volume) {
                return verdict.reads().then_some(volume);
            }
            if verdict.reads() || has_directory && verdict != Verdict::NoSale {
                lacking.insert(volume);
            }
            None
        });
        let Some((volume, object)) = found.and_then(|id| Some((id, tiers.models[id].peek(hash)?)))
        else {
            self.score.misses += self.weight;
            self.trial.oracle.observe(&request, Event::Miss);
            return false;
        };
        let request = tiers.request(oracle::Op::Read, object);
        let is_held = |id| id == volume || oracle::View::presence(&view, id) == Some(true);
        let targets = match (0..tiers.models.len()).all(is_held) {
            true => IdSet::EMPTY,
            false => self.plan(&request, &view).copy_targets(lacking),
        };
        let copied_to = tiers.takers(targets, object.size).filter(|id| !is_held(id));
        self.trial.oracle.observe(&request, Event::Hit { volume, copied_to });
        let counts = &mut self.score.volumes[volume];
        counts.hits += self.weight;
        counts.hit_bytes += self.weight * access.size.unwrap_or(object.size) as f64;
        let copy = (!copied_to.is_empty()).then(|| Arc::clone(object));
        for (id, model) in self.tiers.models.iter_mut().enumerate() {
            // A disk hears of the hits that other tiers serve.
            if id == volume
                || matches!(self.tiers.stores[id].options.eviction, EvictionModel::Disk { .. })
            {
                model.touch(hash);
            }
        }
        if let Some(object) = copy {
            copied_to.iter().for_each(|target| self.store(&object, target));
        }
        true
    }

    fn write(&mut self, access: &TraceRequest<'_>, size: u64) {
        let expiry = access.ttl.map(|ttl| self.tiers.now.saturating_add(ttl));
        let object =
            Arc::new(SimulatedObject { key: access.key.into(), hash: access.hash, size, expiry });
        let request = self.tiers.request(oracle::Op::Write, &object);
        let view = self.tiers.view(object.hash);
        let volumes = self.tiers.takers(self.plan(&request, &view).write_targets(), size);
        if volumes.is_empty() {
            return;
        }
        // The engine writes the lowest tier first.
        for tier in (0..self.topology().tiers().len()).rev() {
            for volume in self.topology().tiers()[tier].volumes.iter() {
                match volumes.contains(volume) {
                    true => self.store(&object, volume),
                    false => self.tiers.models[volume].remove(object.hash),
                }
            }
        }
        self.trial.oracle.observe(&request, Event::Stored { volumes });
    }

    fn retime(&mut self, access: &TraceRequest<'_>) {
        let now = self.tiers.now;
        let holders = self.tiers.view(access.hash).holders;
        let expiry = access.ttl.map(|ttl| now.saturating_add(ttl));
        for volume in holders.iter() {
            let deadline = self.tiers.deadline(volume, expiry);
            let model = &mut self.tiers.models[volume];
            if let Some(held) = model.peek(access.hash) {
                let object = SimulatedObject { key: access.key.into(), expiry, ..**held };
                model.retime(access.hash, Arc::new(object), deadline);
            }
        }
    }

    fn delete(&mut self, access: &TraceRequest<'_>) {
        self.tiers.models.iter_mut().for_each(|model| model.remove(access.hash));
        let request = Request::new(oracle::Op::Write, access.key, access.hash, self.tiers.now);
        self.trial.oracle.observe(&request, Event::Deleted);
    }

    fn store(&mut self, object: &Arc<SimulatedObject>, volume: usize) {
        let mut head = Head::new(Version::UNKNOWN, object.size, Some(0));
        head.expires_at = self.tiers.deadline(volume, object.expiry);
        let model = &mut self.tiers.models[volume];
        if model.put((object.hash, object.key.len()), &head, Arc::clone(object), &mut self.evicted)
        {
            let counts = &mut self.score.volumes[volume];
            counts.writes += self.weight;
            counts.written_bytes += self.weight * object.size as f64;
        }
        for object in self.evicted.drain(..) {
            let request = self.tiers.request(oracle::Op::Write, &object);
            let oracle = &self.trial.oracle;
            let chosen = oracle.demote(&request, volume, &self.tiers.view(object.hash));
            let demoted_to = self.tiers.takers(chosen, object.size).filter(|id| id != volume);
            oracle.observe(&request, Event::Evicted { volume, demoted_to });
            self.demotions.extend(demoted_to.iter().map(|target| (Arc::clone(&object), target)));
        }
    }
}
