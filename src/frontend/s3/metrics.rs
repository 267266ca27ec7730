//! The endpoint's counts and times.

use std::sync::OnceLock;
use std::time::Duration;

use serde_json::{Value, json};

use super::error::S3Error;
use super::operation::Operation;
use crate::metrics::{Collect, Counter, Histogram, Scrape};

/// How a request was answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// From a tier.
    Hit,
    /// Through the cache, which had to fetch it.
    Miss,
    /// By the upstream, whatever it said.
    Forwarded,
    /// Refused here, for its signature or its permissions.
    Denied,
    /// Refused here as malformed.
    Invalid,
    /// The upstream gave no reply, or a cached copy could not be dropped.
    Failed,
}

const RESULTS: [&str; 6] = ["hit", "miss", "forwarded", "denied", "invalid", "failed"];
/// The outcomes that send an object's or the upstream's bytes come first.
const WITH_BYTES: usize = 3;

impl Outcome {
    pub fn of_error(error: &S3Error) -> Self {
        match error.code.status().as_u16() {
            403 => Self::Denied,
            503 => Self::Failed,
            _ => Self::Invalid,
        }
    }
}

pub(super) struct Metrics {
    by_operation: [OnceLock<ByOperation>; Operation::COUNT],
    sent_bytes: [Counter; WITH_BYTES],
    pub unknown_writes: Counter,
}

#[derive(Default)]
struct ByOperation {
    by_result: [Counter; RESULTS.len()],
    times: Histogram,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            by_operation: std::array::from_fn(|_| OnceLock::new()),
            sent_bytes: Default::default(),
            unknown_writes: Counter::default(),
        }
    }
}

impl Metrics {
    pub fn record(&self, operation: Operation, outcome: Outcome, time: Duration) {
        let counts = self.by_operation[operation.id()].get_or_init(ByOperation::default);
        counts.by_result[outcome as usize].add(1);
        counts.times.record(time);
    }

    pub fn count_sent(&self, outcome: Outcome, bytes: u64) {
        self.sent_bytes.get(outcome as usize).inspect(|counter| counter.add(bytes));
    }

    fn seen(&self) -> impl Iterator<Item = (&'static str, &ByOperation)> {
        Operation::all().filter_map(|it| Some((it.name(), self.by_operation[it.id()].get()?)))
    }
}

impl Collect for Metrics {
    fn collect(&self, scrape: &mut Scrape) {
        for (name, counts) in self.seen() {
            let operation = ("operation", name);
            for (result, count) in RESULTS.into_iter().zip(&counts.by_result) {
                let labels = [operation, ("result", result)];
                let help = "Requests to the S3 endpoint.";
                scrape.counter("terrace_s3_requests_total", help, &labels, count.get());
            }
            let help = "Time until the head of the S3 endpoint's reply was ready.";
            scrape.histogram("terrace_s3_request_seconds", help, &[operation], counts.times.get());
        }
        for (result, bytes) in RESULTS.into_iter().zip(&self.sent_bytes) {
            let help = "Bytes in the S3 endpoint's replies to reads.";
            scrape.counter("terrace_s3_sent_bytes_total", help, &[("result", result)], bytes.get());
        }
        let help = "Writes through the S3 endpoint whose outcome is unknown.";
        scrape.counter("terrace_s3_writes_in_doubt_total", help, &[], self.unknown_writes.get());
    }

    fn summary(&self) -> Option<(&'static str, Value)> {
        let total =
            |result: usize| self.seen().map(|(_, it)| it.by_result[result].get()).sum::<u64>();
        let by_result = |counts: &ByOperation| {
            let counts = RESULTS.into_iter().zip(&counts.by_result);
            counts.map(|(result, count)| (result, count.get())).collect::<Value>()
        };
        let summary = json!({
            "requests": (0..RESULTS.len()).map(total).sum::<u64>(),
            "spared_requests": total(Outcome::Hit as usize),
            "sent_bytes": self.sent_bytes.iter().map(Counter::get).sum::<u64>(),
            "spared_bytes": self.sent_bytes[Outcome::Hit as usize].get(),
            "writes_in_doubt": self.unknown_writes.get(),
            "operations": self.seen().map(|(name, it)| (name, by_result(it))).collect::<Value>(),
        });
        Some(("s3", summary))
    }
}
