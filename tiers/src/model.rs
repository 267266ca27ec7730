//! What a provider would hold, with no bodies and no I/O: the stores of a simulation.

use foldhash::HashMap;

use crate::disk::DiskModel;
use crate::eviction::{Algorithm, Evictor, ExpiryIndex, NEVER, Objective};
use crate::{Head, Timestamp, memory};

/// An object's share of the index, the slots and the order, and an item of ordinary size.
const OBJECT_BYTES: u64 = 240;

/// How a type of provider makes room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionModel {
    /// As the memory tier does.
    Memory(Algorithm, Objective),
    /// As the disk tier does.
    Disk {
        /// Whether a full tier evicts.
        evicts: bool,
        /// The hit ratio that it aims at.
        objective: Objective,
    },
    /// A remote store that, with a budget and eviction, removes its oldest write.
    Remote {
        /// Whether a full store evicts.
        evicts: bool,
    },
}

impl EvictionModel {
    /// The hit ratio that it aims at.
    pub fn objective(self) -> Objective {
        match self {
            Self::Memory(_, objective) | Self::Disk { objective, .. } => objective,
            Self::Remote { .. } => Objective::Requests,
        }
    }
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
    expiry: ExpiryIndex,
}

enum Order {
    Evictor(Box<Evictor>),
    Log(Box<DiskModel>),
}

enum Placed {
    At(u32),
    /// It is evicted as it arrives.
    Declined,
    Nowhere,
}

struct ModelEntry<T> {
    hash: u64,
    cost: u64,
    key_bytes: u64,
    deadline: Timestamp,
    item: T,
}

impl<T> Model<T> {
    /// An empty store. With `payload_only` it counts bodies alone, and takes any that fits.
    pub fn new(options: ModelOptions, payload_only: bool) -> Self {
        let capacity = options.capacity.unwrap_or(u64::MAX);
        let evictor = |algorithm, objective| {
            Order::Evictor(Evictor::new(algorithm, objective, capacity).into())
        };
        let order = match options.eviction {
            EvictionModel::Memory(algorithm, objective) => evictor(algorithm, objective),
            EvictionModel::Remote { evicts } => {
                evictor(if evicts { Algorithm::Lru } else { Algorithm::None }, Objective::default())
            }
            EvictionModel::Disk { evicts, objective } => Order::Log(
                DiskModel::new(capacity, options.max_items, evicts, objective, payload_only).into(),
            ),
        };
        Self {
            options,
            payload_only,
            order,
            index: HashMap::default(),
            slots: Vec::new(),
            bytes: 0,
            key_bytes: 0,
            expiry: ExpiryIndex::default(),
        }
    }

    /// The largest body that the provider takes.
    pub fn max_object_size(&self) -> u64 {
        let ModelOptions { eviction, max_object_size, .. } = self.options;
        let most = match (&self.order, eviction) {
            (Order::Log(log), _) => log.max_object_size(),
            (_, EvictionModel::Memory(..)) if !self.payload_only => {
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

    /// The bytes that a disk has written for each that it took.
    pub fn write_amplification(&self) -> Option<f64> {
        match &self.order {
            Order::Log(log) => log.write_amplification(),
            Order::Evictor(_) => None,
        }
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

    /// Replaces the item and the deadline of the object with `hash`.
    pub fn retime(&mut self, hash: u64, item: T, deadline: Option<Timestamp>) {
        if let Some(&id) = self.index.get(&hash)
            && let Some(slot) = &mut self.slots[id as usize]
        {
            slot.item = item;
            slot.deadline = deadline.unwrap_or(NEVER);
            self.expiry.note(id, slot.deadline);
        }
    }

    /// Removes what has expired by `now`.
    pub fn expire(&mut self, now: Timestamp) {
        while let Some(ids) =
            self.expiry.take_due(now, |id| Some(self.slots.get(id)?.as_ref()?.deadline))
        {
            for id in ids {
                self.forget(id);
                match &mut self.order {
                    Order::Evictor(evictor) => evictor.remove(id),
                    Order::Log(log) => log.lose(id),
                }
            }
        }
    }

    /// Counts a read of the object with `hash`.
    pub fn touch(&mut self, hash: u64) {
        match (self.index.get(&hash), &mut self.order, self.options.eviction) {
            (Some(&id), Order::Log(log), _) => log.touch(id),
            (Some(&id), Order::Evictor(evictor), EvictionModel::Memory(..)) => evictor.touch(id),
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
            (_, EvictionModel::Memory(..)) => memory::cost(key_bytes, head),
            _ => described + head.size,
        };
        if cost > self.capacity() {
            return false;
        }
        let id = match self.place(hash, cost, head.size, evicted) {
            Placed::At(id) => id,
            Placed::Declined => {
                evicted.push(item);
                return true;
            }
            Placed::Nowhere => return false,
        };
        let deadline = head.deadline().unwrap_or(NEVER);
        self.expiry.note(id, deadline);
        if id as usize >= self.slots.len() {
            self.slots.resize_with(id as usize + 1, || None);
        }
        let key_bytes = key_bytes as u64;
        let old =
            self.slots[id as usize].replace(ModelEntry { hash, cost, key_bytes, deadline, item });
        self.key_bytes += if old.is_none() { key_bytes } else { 0 };
        self.bytes = self.bytes + cost - old.map_or(0, |old| old.cost);
        self.index.insert(hash, id);
        true
    }

    /// Removes the object with `hash`.
    pub fn remove(&mut self, hash: u64) {
        let Some(&id) = self.index.get(&hash) else { return };
        self.forget(id);
        match &mut self.order {
            Order::Evictor(evictor) => evictor.remove(id),
            Order::Log(log) => _ = log.remove(id),
        }
    }

    /// Removes the objects whose hashes do not pass `stays`.
    pub fn retain(&mut self, stays: impl Fn(u64) -> bool) {
        let hashes = self.slots.iter().flatten().map(|slot| slot.hash);
        let going: Vec<_> = hashes.filter(|&hash| !stays(hash)).collect();
        going.into_iter().for_each(|hash| self.remove(hash));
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

    /// Takes an object out of all but the eviction order.
    fn forget(&mut self, id: u32) -> Option<ModelEntry<T>> {
        let slot = self.slots[id as usize].take()?;
        self.index.remove(&slot.hash);
        self.bytes -= slot.cost;
        self.key_bytes -= slot.key_bytes;
        Some(slot)
    }

    /// Makes room for an object whose body has `size` bytes.
    fn place(&mut self, hash: u64, cost: u64, size: u64, evicted: &mut Vec<T>) -> Placed {
        if matches!(self.options.eviction, EvictionModel::Remote { .. }) {
            self.remove(hash);
        }
        let capacity = self.capacity();
        let most = self.options.max_items.unwrap_or(u64::MAX);
        let old = self.index.get(&hash).copied();
        let mut victims = Vec::new();
        let id = match &mut self.order {
            Order::Log(log) => {
                let mark = old.and_then(|id| log.remove(id));
                let id = log.put(hash, cost, size, mark, |id| victims.push(id));
                old.and_then(|id| self.forget(id));
                id
            }
            Order::Evictor(evictor) => {
                let cost_of =
                    |id: u32| self.slots[id as usize].as_ref().map_or(0, |slot| slot.cost);
                let mut objects = self.index.len() as u64 + u64::from(old.is_none());
                let mut needed = (self.bytes - old.map_or(0, cost_of)).saturating_add(cost);
                let admission = evictor.admit(hash, cost);
                if needed > capacity && old.is_none() && memory::may_decline(capacity, size) {
                    let share = (needed - capacity) as f32 / self.bytes.max(1) as f32;
                    if evictor.declines(admission, share.min(1.0)) {
                        return Placed::Declined;
                    }
                }
                while (needed > capacity || objects > most)
                    && let Some(victim) = evictor.victim()
                {
                    if Some(victim) != old {
                        needed -= cost_of(victim);
                        objects -= 1;
                        evictor.remove(victim);
                        victims.push(victim);
                    }
                }
                (needed <= capacity && objects <= most).then(|| match old {
                    Some(id) => {
                        evictor.replace(id, cost);
                        id
                    }
                    None => evictor.insert(admission),
                })
            }
        };
        evicted.extend(victims.into_iter().filter_map(|id| Some(self.forget(id)?.item)));
        id.map_or(Placed::Nowhere, Placed::At)
    }
}
