//! Request counts and times.

use std::sync::OnceLock;
use std::time::Duration;

use actix_web::http::{Method, StatusCode};

use crate::metrics::{Collect, Counter, Histogram, Scrape};

/// Clients can make up methods, so the rest share a label.
const METHODS: [&str; 7] = ["GET", "HEAD", "PUT", "PATCH", "DELETE", "POST", "other"];
const STATUSES: usize = 600;

#[derive(Default)]
pub(super) struct Metrics([ByMethod; METHODS.len()]);

struct ByMethod {
    by_status: Vec<OnceLock<Counter>>,
    times: Histogram,
}

impl Default for ByMethod {
    fn default() -> Self {
        Self {
            by_status: (0..STATUSES).map(|_| OnceLock::new()).collect(),
            times: Histogram::default(),
        }
    }
}

impl Metrics {
    pub fn record(&self, method: &Method, status: StatusCode, time: Duration) {
        let known = METHODS.iter().position(|name| *name == method.as_str());
        let method = &self.0[known.unwrap_or(METHODS.len() - 1)];
        method.by_status[usize::from(status.as_u16()) % STATUSES]
            .get_or_init(Counter::default)
            .add(1);
        method.times.record(time);
    }
}

impl Collect for Metrics {
    fn collect(&self, scrape: &mut Scrape) {
        for (name, method) in METHODS.into_iter().zip(&self.0) {
            for (status, count) in method.by_status.iter().enumerate() {
                if let Some(count) = count.get() {
                    let labels = [("method", name), ("status", &status.to_string())];
                    scrape.counter(
                        "terrace_http_requests_total",
                        "HTTP requests.",
                        &labels,
                        count.get(),
                    );
                }
            }
            let times = method.times.get();
            let help = "Time until a reply's head was ready.";
            if times.count() > 0 {
                scrape.histogram("terrace_http_request_seconds", help, &[("method", name)], times);
            }
        }
    }
}
