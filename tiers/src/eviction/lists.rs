//! The textbook algorithms, which keep objects in one or two queues.

use std::sync::atomic::Ordering::Relaxed;

use super::Algorithm;
use super::ghost::Ghost;
use super::queue::{NONE, Node, Queue, QueueId};

#[derive(Debug, Clone, Copy)]
pub(crate) struct ListAdmission {
    hash: u64,
    size: u64,
    queue: QueueId,
}

pub(crate) struct Lists {
    algorithm: Algorithm,
    capacity: u64,
    nodes: Vec<Node>,
    free: Vec<u32>,
    queues: [Queue; 2],
    pub(super) ghosts: [Ghost; 2],
    /// ARC's aim for the bytes in the `New` queue.
    recency_target: u64,
    /// SIEVE's hand.
    hand: u32,
    has_evicted: bool,
}

const MAX_HITS: u8 = 3;
/// S3-FIFO's small queue has one part in this many.
const SMALL_SHARE: u64 = 10;
/// The hits that take an object from S3-FIFO's small queue to its main one.
const PROVING_HITS: u8 = 2;

impl Lists {
    pub fn new(algorithm: Algorithm, capacity: u64) -> Self {
        Self {
            algorithm,
            capacity,
            nodes: Vec::new(),
            free: Vec::new(),
            queues: Default::default(),
            ghosts: Default::default(),
            recency_target: 0,
            hand: NONE,
            has_evicted: false,
        }
    }

    pub fn admit(&mut self, hash: u64, size: u64) -> ListAdmission {
        let [recent, frequent] = self.ghosts.each_ref().map(|ghost| ghost.len().max(1) as u64);
        let mut queue = QueueId::Proven;
        if self.ghosts[QueueId::New as usize].take(hash) {
            let step = size.saturating_mul((frequent / recent).max(1));
            self.recency_target = self.recency_target.saturating_add(step).min(self.bytes());
        } else if self.ghosts[QueueId::Proven as usize].take(hash) {
            let step = size.saturating_mul((recent / frequent).max(1));
            self.recency_target = self.recency_target.saturating_sub(step);
        } else {
            queue = QueueId::New;
        }
        ListAdmission { hash, size, queue }
    }

    pub fn insert(&mut self, ListAdmission { hash, size, mut queue }: ListAdmission) -> u32 {
        let warming = self.algorithm == Algorithm::S3Fifo && !self.has_evicted;
        if warming && self.queue(QueueId::New).bytes >= self.capacity / SMALL_SHARE {
            queue = QueueId::Proven;
        }
        let node = Node { hash, size, newer: NONE, older: NONE, queue: None, hits: 0.into() };
        let id = self.free.pop().unwrap_or(self.nodes.len() as u32);
        match self.nodes.get_mut(id as usize) {
            Some(slot) => *slot = node,
            None => self.nodes.push(node),
        }
        self.move_to(id, Some(queue));
        id
    }

    pub fn touch_shared(&self, id: u32) -> bool {
        let most = match self.algorithm {
            Algorithm::Lru | Algorithm::Arc => return false,
            Algorithm::None => 0,
            Algorithm::Sieve => 1,
            Algorithm::Auto | Algorithm::S3Fifo => MAX_HITS,
        };
        let hits = &self.nodes[id as usize].hits;
        let seen = hits.load(Relaxed);
        if seen < most {
            hits.store(seen + 1, Relaxed);
        }
        true
    }

    pub fn touch(&mut self, id: u32) {
        if !self.touch_shared(id) && self.nodes[id as usize].queue.is_some() {
            let queue =
                if self.algorithm == Algorithm::Arc { QueueId::Proven } else { QueueId::New };
            self.move_to(id, Some(queue));
        }
    }

    pub fn replace(&mut self, id: u32, size: u64) {
        let queue = self.nodes[id as usize].queue.unwrap_or(QueueId::New);
        self.move_to(id, None);
        self.nodes[id as usize].size = size;
        self.move_to(id, Some(queue));
    }

    pub fn victim(&mut self) -> Option<u32> {
        let live = self.queues.iter().map(|queue| queue.len).sum::<usize>();
        if live == 0 {
            return None;
        }
        let id = match self.algorithm {
            Algorithm::None => return None,
            Algorithm::Lru => self.queue(QueueId::New).oldest,
            Algorithm::Sieve => self.sieve_victim(),
            Algorithm::Arc => self.arc_victim(live),
            Algorithm::Auto | Algorithm::S3Fifo => self.s3fifo_victim(live),
        };
        self.has_evicted = true;
        self.move_to(id, None);
        Some(id)
    }

    pub fn remove(&mut self, id: u32) {
        self.move_to(id, None);
        self.free.push(id);
    }

    fn sieve_victim(&mut self) -> u32 {
        loop {
            if self.hand == NONE {
                self.hand = self.queue(QueueId::New).oldest;
            }
            let node = &mut self.nodes[self.hand as usize];
            if std::mem::take(node.hits.get_mut()) == 0 {
                return self.hand;
            }
            self.hand = node.newer;
        }
    }

    fn arc_victim(&mut self, live: usize) -> u32 {
        let [recent, frequent] = &self.queues;
        let from_recent = frequent.len == 0 || recent.bytes > self.recency_target;
        // A list and its ghost together cover about as many objects as the cache holds.
        let (queue, limit) =
            if from_recent { (QueueId::New, frequent.len + 1) } else { (QueueId::Proven, live) };
        let id = self.queue(queue).oldest;
        self.ghosts[queue as usize].push(self.nodes[id as usize].hash, limit);
        id
    }

    fn s3fifo_victim(&mut self, live: usize) -> u32 {
        loop {
            let [small, main] = &self.queues;
            let from_small =
                main.len == 0 || small.len > 0 && small.bytes >= self.bytes() / SMALL_SHARE;
            let id = if from_small { small.oldest } else { main.oldest };
            let node = &mut self.nodes[id as usize];
            let hits = node.hits.get_mut();
            if from_small && *hits < PROVING_HITS {
                self.ghosts[QueueId::New as usize]
                    .push(node.hash, live - live / SMALL_SHARE as usize);
                return id;
            } else if *hits == 0 {
                return id;
            }
            *hits = if from_small { 0 } else { *hits - 1 };
            self.move_to(id, Some(QueueId::Proven));
        }
    }

    fn move_to(&mut self, id: u32, queue: Option<QueueId>) {
        if let Some(from) = std::mem::replace(&mut self.nodes[id as usize].queue, queue) {
            if self.hand == id {
                self.hand = self.nodes[id as usize].newer;
            }
            self.queues[from as usize].unlink(&mut self.nodes, id);
        }
        if let Some(queue) = queue {
            self.queues[queue as usize].push(&mut self.nodes, id);
        }
    }

    fn queue(&self, queue: QueueId) -> &Queue {
        &self.queues[queue as usize]
    }

    pub(super) fn bytes(&self) -> u64 {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }
}
