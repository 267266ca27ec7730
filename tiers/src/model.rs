//! What a provider would hold, with no bodies and no I/O: the stores of a simulation.

use foldhash::HashMap;

use crate::disk::DiskModel;
use crate::eviction::{Algorithm, Evictor};
use crate::{Head, memory};

/// An object's share of the index, the slots and the order, and an item of ordinary size.
const OBJECT_BYTES: u64 = 240;

/// How a type of provider makes room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionModel {
    /// As the memory tier does.
    Memory(Algorithm),
    /// As the disk tier does.
    Disk {
        /// Whether a full tier evicts.
        evicts: bool,
    },
    /// A remote store that, with a budget and eviction, removes its oldest write.
    Remote {
        /// Whether a full store evicts.
        evicts: bool,
    },
}

/// One provider's budget, and how it keeps to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModelOptions {
    /// How it makes room.
    pub eviction: EvictionModel,
    /// Its budget in bytes.
    pub capacity: Option<u64>,
    /// The most objects.
    pub max_items: Option<u64>,
    /// The largest body, if the config says.
    pub max_object_size: Option<u64>,
}

/// A provider's contents, by key hash. Each object carries a `T`.
pub struct Model<T> {
    options: ModelOptions,
    payload_only: bool,
    order: Order,
    index: HashMap<u64, u32>,
    slots: Vec<Option<ModelEntry<T>>>,
    bytes: u64,
    key_bytes: u64,
    sweep_at: usize,
}

enum Order {
    Evictor(Box<Evictor>),
    Log(Box<DiskModel>),
}

struct ModelEntry<T> {
    hash: u64,
    cost: u64,
    key_bytes: u64,
    item: T,
}

impl<T> Model<T> {
    /// An empty store. With `payload_only` it counts bodies alone, and takes any that fits.
    pub fn new(options: ModelOptions, payload_only: bool) -> Self {
        let capacity = options.capacity.unwrap_or(u64::MAX);
        let evictor = |algorithm| Order::Evictor(Evictor::new(algorithm, capacity).into());
        let order = match options.eviction {
            EvictionModel::Memory(algorithm) => evictor(algorithm),
            EvictionModel::Remote { evicts } => {
                evictor(if evicts { Algorithm::Lru } else { Algorithm::None })
            }
            EvictionModel::Disk { evicts } => {
                Order::Log(DiskModel::new(capacity, options.max_items, evicts, payload_only).into())
            }
        };
        Self {
            options,
            payload_only,
            order,
            index: HashMap::default(),
            slots: Vec::new(),
            bytes: 0,
            key_bytes: 0,
            sweep_at: 0,
        }
    }

    /// The largest body that the provider takes.
    pub fn max_object_size(&self) -> u64 {
        let ModelOptions { eviction, max_object_size, .. } = self.options;
        let most = match (&self.order, eviction) {
            (Order::Log(log), _) => log.max_object_size(),
            (_, EvictionModel::Memory(_)) if !self.payload_only => {
                memory::max_object_size(self.capacity(), max_object_size)
            }
            _ => self.capacity(),
        };
        most.min(max_object_size.unwrap_or(u64::MAX))
    }

    /// How full it is, if it has a budget.
    pub fn fill(&self) -> Option<f64> {
        self.options.capacity.map(|capacity| self.bytes as f64 / capacity as f64)
    }

    /// About how much memory the model takes, if each item holds its key.
    pub fn footprint(&self) -> u64 {
        self.index.len() as u64 * OBJECT_BYTES + self.key_bytes
    }

    /// How many objects it holds.
    pub fn objects(&self) -> usize {
        self.index.len()
    }

    /// Whether it has an object with `hash`.
    pub fn contains(&self, hash: u64) -> bool {
        self.index.contains_key(&hash)
    }

    /// The object with `hash`, without counting a read.
    pub fn peek(&self, hash: u64) -> Option<&T> {
        Some(&self.slots[*self.index.get(&hash)? as usize].as_ref()?.item)
    }

    /// The same, to change.
    pub fn peek_mut(&mut self, hash: u64) -> Option<&mut T> {
        Some(&mut self.slots[*self.index.get(&hash)? as usize].as_mut()?.item)
    }

    /// Counts a read of the object with `hash`.
    pub fn touch(&mut self, hash: u64) {
        match (self.index.get(&hash), &mut self.order, self.options.eviction) {
            (Some(&id), Order::Log(log), _) => log.touch(id),
            (Some(&id), Order::Evictor(evictor), EvictionModel::Memory(_)) => evictor.touch(id),
            _ => {}
        }
    }

    /// Stores or replaces an object, and says whether there was room. What makes way is added to
    /// `evicted`.
    pub fn put(
        &mut self,
        (hash, key_bytes): (u64, usize),
        head: &Head,
        item: T,
        evicted: &mut Vec<T>,
    ) -> bool {
        let described = (key_bytes + head.encoded_len()) as u64;
        let cost = match (&self.order, self.options.eviction) {
            _ if self.payload_only => head.size,
            (Order::Log(log), _) => log.cost(described, head.size),
            (_, EvictionModel::Memory(_)) => memory::cost(key_bytes, head),
            _ => described + head.size,
        };
        if cost > self.capacity() {
            return false;
        }
        if !matches!(self.options.eviction, EvictionModel::Memory(_)) {
            self.remove(hash);
        }
        let Some(id) = self.place(hash, cost, evicted) else { return false };
        if id as usize >= self.slots.len() {
            self.slots.resize_with(id as usize + 1, || None);
        }
        let key_bytes = key_bytes as u64;
        let old = self.slots[id as usize].replace(ModelEntry { hash, cost, key_bytes, item });
        self.key_bytes += if old.is_none() { key_bytes } else { 0 };
        self.bytes = self.bytes + cost - old.map_or(0, |old| old.cost);
        self.index.insert(hash, id);
        true
    }

    /// Removes the object with `hash`.
    pub fn remove(&mut self, hash: u64) {
        let Some(id) = self.index.remove(&hash) else { return };
        if let Some(slot) = self.slots[id as usize].take() {
            self.bytes -= slot.cost;
            self.key_bytes -= slot.key_bytes;
        }
        match &mut self.order {
            Order::Evictor(evictor) => evictor.remove(id),
            Order::Log(log) => log.remove(id),
        }
    }

    /// Looks at the next `steps` objects in turn, and removes those that `goes` picks.
    pub fn sweep(&mut self, steps: usize, goes: impl Fn(&T) -> bool) {
        for _ in 0..steps.min(self.slots.len()) {
            self.sweep_at = (self.sweep_at + 1) % self.slots.len();
            if let Some(slot) = self.slots[self.sweep_at].as_ref().filter(|slot| goes(&slot.item)) {
                self.remove(slot.hash);
            }
        }
    }

    /// Halves the budget, for a sample that has lost half of its keys.
    pub fn halve(&mut self) {
        for budget in
            [&mut self.options.capacity, &mut self.options.max_items].into_iter().flatten()
        {
            *budget = budget.div_ceil(2);
        }
        if let Order::Log(log) = &mut self.order {
            log.halve();
        }
    }

    fn capacity(&self) -> u64 {
        self.options.capacity.unwrap_or(u64::MAX)
    }

    /// Makes room for an object, and gives its id.
    fn place(&mut self, hash: u64, cost: u64, evicted: &mut Vec<T>) -> Option<u32> {
        let capacity = self.capacity();
        let most = self.options.max_items.unwrap_or(u64::MAX);
        let Self { order, index, slots, bytes, key_bytes, .. } = self;
        let old = index.get(&hash).copied();
        let old_cost = old.and_then(|id| slots[id as usize].as_ref()).map_or(0, |slot| slot.cost);
        let mut objects = index.len() as u64 + u64::from(old.is_none());
        let mut needed = (*bytes - old_cost).saturating_add(cost);
        let mut evict = |id: u32| {
            let Some(slot) = slots[id as usize].take() else { return 0 };
            index.remove(&slot.hash);
            *bytes -= slot.cost;
            *key_bytes -= slot.key_bytes;
            evicted.push(slot.item);
            slot.cost
        };
        let evictor = match order {
            Order::Log(log) => {
                return log.make_room(cost, |id| _ = evict(id)).then(|| log.insert(cost));
            }
            Order::Evictor(evictor) => evictor,
        };
        let admission = evictor.admit(hash, cost);
        while needed > capacity || objects > most {
            let victim = evictor.victim()?;
            if Some(victim) != old {
                (needed, objects) = (needed - evict(victim), objects - 1);
                evictor.remove(victim);
            }
        }
        old.inspect(|&id| evictor.replace(id, cost)).or_else(|| Some(evictor.insert(admission)))
    }
}
