//! Progress bars. They draw on standard error, only if it is a terminal, and go when dropped.

use indicatif::{ProgressBar, ProgressStyle};

/// For bytes, out of `total` if that is known.
pub(super) fn bytes(total: Option<u64>) -> ProgressBar {
    bar(total, "{bytes}/{total_bytes}, {bytes_per_sec}", "{bytes}, {bytes_per_sec}")
}

/// For a count of `things`, such as "objects", out of `total` if that is known.
pub(super) fn count(total: Option<u64>, things: &'static str) -> ProgressBar {
    bar(total, "{human_pos}/{human_len} {msg}", "{human_pos} {msg}, {elapsed}").with_message(things)
}

fn bar(total: Option<u64>, bounded: &str, unbounded: &str) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), format!("{{wide_bar}} {bounded}, {{eta}} left")),
        None => (ProgressBar::no_length(), format!("{{spinner}} {unbounded}")),
    };
    bar.with_style(ProgressStyle::with_template(&template).expect("the templates are constants"))
}
