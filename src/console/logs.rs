//! The server's log, on standard error.

use std::fs::File;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

// The flags of every command that serves.
#[derive(clap::Args)]
pub(crate) struct Logs {
    /// The least level to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "TERRACE_LOG", default_value = "info")]
    pub log_level: LevelFilter,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", env = "TERRACE_LOG_FORMAT", default_value = "text")]
    #[arg(ignore_case = true)]
    log_format: Format,
    /// Takes the log, in place of standard error.
    #[arg(skip)]
    pub file: Option<File>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logs {
    pub(crate) fn start(&self) {
        // Libraries narrate their own start-up at `info`, which tells an operator nothing.
        let libraries = match self.log_level {
            LevelFilter::TRACE => LevelFilter::TRACE,
            level => level.min(LevelFilter::WARN),
        };
        let mut filter =
            Targets::new().with_default(libraries).with_target("terrace", self.log_level);
        if self.log_level < LevelFilter::DEBUG {
            // It logs each malformed request as an error, so any client could fill the log.
            filter = filter.with_target("actix_http::h1", LevelFilter::OFF);
        }
        let file = self.file.as_ref().and_then(|file| file.try_clone().ok());
        let writer = file.map_or(BoxMakeWriter::new(std::io::stderr), BoxMakeWriter::new);
        let lines = tracing_subscriber::fmt::layer().with_writer(writer);
        let lines = lines.log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_target(false).boxed(),
            Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
    }
}
