//! Histories of one key, judged by the Wing-Gong-Lowe checker of `todc-utils`.
//!
//! The engine's own tests use this file too.

use std::collections::HashSet;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use todc_utils::{Action, Specification, WGLChecker};

/// `long` under `tests/long`, and otherwise `short`.
pub fn scaled(short: u64, long: u64) -> u64 {
    if std::env::var_os("TERRACE_LONG").is_some() { long } else { short }
}

/// One of many streams of the seed.
pub fn random(stream: u64) -> SmallRng {
    let seed: u64 = std::env::var("TERRACE_SEED").map_or(0, |seed| seed.parse().unwrap());
    SmallRng::seed_from_u64(seed << 40 ^ stream)
}

/// What a client saw. Each write has a value of its own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Op {
    Put(u64),
    /// A write that failed, and so may take effect at any later time, or never.
    MaybePut(u64),
    Delete,
    Hit(u64),
    /// A miss, or a failure. A cache may always miss.
    Nothing,
}

struct Register;

impl Specification for Register {
    type State = Option<u64>;
    type Operation = Op;

    fn init() -> Self::State {
        None
    }

    fn apply(op: &Op, state: &Self::State) -> (bool, Self::State) {
        match *op {
            Op::Put(value) | Op::MaybePut(value) => (true, Some(value)),
            Op::Delete => (true, None),
            Op::Hit(value) => (*state == Some(value), *state),
            Op::Nothing => (true, *state),
        }
    }
}

struct Operation {
    call_time: i64,
    return_time: i64,
    op: Op,
}

#[derive(Default)]
pub struct History {
    ticks: AtomicI64,
    operations: Mutex<Vec<Operation>>,
}

/// How many operations were checked, and how many of them were hits and failed writes.
#[derive(Debug, Default)]
pub struct Totals {
    pub checked: u64,
    pub hits: u64,
    pub failed_writes: u64,
}

impl History {
    pub fn now(&self) -> i64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    pub fn record(&self, call_time: i64, op: Op) {
        let return_time = if matches!(op, Op::MaybePut(_)) { i64::MAX } else { self.now() };
        self.operations.lock().push(Operation { call_time, return_time, op });
    }

    /// Fails with the history, unless it is linearizable.
    pub fn check(&self, totals: &mut Totals) -> Result<(), String> {
        let mut operations = std::mem::take(&mut *self.operations.lock());
        let seen: HashSet<_> = operations
            .iter()
            .filter_map(|o| if let Op::Hit(v) = o.op { Some(v) } else { None })
            .collect();
        totals.failed_writes +=
            operations.iter().filter(|o| matches!(o.op, Op::MaybePut(_))).count() as u64;
        // These fit anywhere, and would only slow the search.
        operations.retain(|o| match o.op {
            Op::MaybePut(value) => seen.contains(&value),
            op => op != Op::Nothing,
        });
        totals.checked += operations.len() as u64;
        totals.hits += operations.iter().filter(|o| matches!(o.op, Op::Hit(_))).count() as u64;
        let mut events: Vec<_> = (operations.iter().enumerate())
            .flat_map(|(id, o)| {
                [(o.call_time, id, Action::Call(o.op)), (o.return_time, id, Action::Response(o.op))]
            })
            .collect();
        events.sort_by_key(|event| event.0);
        let actions = events.into_iter().map(|(_, id, action)| (id, action)).collect();
        if operations.is_empty()
            || WGLChecker::<Register>::is_linearizable(todc_utils::History::from_actions(actions))
        {
            return Ok(());
        }
        Err(operations
            .iter()
            .map(|o| format!("{}..{} {:?}\n", o.call_time, o.return_time, o.op))
            .collect())
    }
}
