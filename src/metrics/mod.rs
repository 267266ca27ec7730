//! Metrics: counted in per-thread cells on the request path, and gathered when scraped.

mod cells;
mod scrape;

use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use cells::{Buckets, Counter, Histogram};
pub(crate) use scrape::Scrape;

/// A part of the server that has figures to report.
pub(crate) trait Collect: Send + Sync {
    fn collect(&self, scrape: &mut Scrape);

    /// Its section of `/v1/stats`, if it is a front end that has one: the name, and the figures.
    fn summary(&self) -> Option<(&'static str, serde_json::Value)> {
        None
    }
}

/// Every part that reports to `/metrics`.
#[derive(Default)]
pub(crate) struct Registry(Mutex<Vec<Arc<dyn Collect>>>);

impl Registry {
    pub(crate) fn register(&self, part: Arc<dyn Collect>) {
        self.0.lock().push(part);
    }

    pub(crate) fn summary(&self, section: &str) -> Option<serde_json::Value> {
        let parts = self.0.lock().clone();
        let mut summaries = parts.iter().filter_map(|part| part.summary());
        summaries.find(|(name, _)| *name == section).map(|(_, figures)| figures)
    }

    pub(crate) fn render(&self) -> String {
        let parts = self.0.lock().clone();
        let mut scrape = Scrape::new();
        parts.iter().for_each(|part| part.collect(&mut scrape));
        scrape.render()
    }
}
