//! One rendering of the metrics as Prometheus text.

use std::collections::BTreeMap;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::formatting::sanitize_label_value;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::Buckets;

type Labels<'a> = &'a [(&'static str, &'a str)];

const METADATA: Metadata<'static> = Metadata::new("terrace", Level::INFO, None);

/// The figures of one scrape. Starting afresh each time drops the series that a reload removed.
pub(crate) struct Scrape {
    recorder: PrometheusRecorder,
    /// The exporter takes only raw samples, so counted buckets are written out here.
    histograms: BTreeMap<&'static str, String>,
}

impl Scrape {
    pub(super) fn new() -> Self {
        Self { recorder: PrometheusBuilder::new().build_recorder(), histograms: BTreeMap::new() }
    }

    pub(crate) fn counter(&mut self, name: &'static str, help: &'static str, by: Labels, n: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&key(name, by), &METADATA).increment(n);
    }

    pub(crate) fn gauge(&mut self, name: &'static str, help: &'static str, by: Labels, value: f64) {
        self.recorder.describe_gauge(name.into(), None, help.into());
        self.recorder.register_gauge(&key(name, by), &METADATA).set(value);
    }

    pub(crate) fn histogram(&mut self, name: &'static str, help: &str, by: Labels, of: Buckets) {
        let header = || format!("# HELP {name} {help}\n# TYPE {name} histogram\n");
        let text = self.histograms.entry(name).or_insert_with(header);
        let mut line = |suffix: &str, bound: Option<&str>, value: f64| {
            let labels = by.iter().copied().chain(bound.map(|bound| ("le", bound)));
            let labels: Vec<_> = labels
                .map(|(name, text)| format!("{name}=\"{}\"", sanitize_label_value(text)))
                .collect();
            text.push_str(&format!("{name}_{suffix}{{{}}} {value}\n", labels.join(",")));
        };
        for (bound, count) in of.cumulative() {
            line("bucket", Some(&bound.as_secs_f64().to_string()), count as f64);
        }
        line("bucket", Some("+Inf"), of.count() as f64);
        line("sum", None, of.sum().as_secs_f64());
        line("count", None, of.count() as f64);
    }

    pub(super) fn render(self) -> String {
        let mut text = self.recorder.handle().render();
        text.extend(self.histograms.into_values());
        text
    }
}

fn key(name: &'static str, labels: Labels) -> Key {
    let labels = labels.iter().map(|&(name, value)| Label::new(name, value.to_owned()));
    Key::from_parts(name, labels.collect::<Vec<_>>())
}
