//! The dashboard's files, and the history that it draws.
//!
//! The files in `assets/` are served as they are written: there is no build step.

mod history;
mod routes;

pub(super) use history::StatsHistory;
pub(super) use routes::file;

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "api.js",
    "app.js",
    "chart.js",
    "cluster.js",
    "dom.js",
    "explain.js",
    "flows.js",
    "format.js",
    "history.js",
    "icon.svg",
    "overview.js",
    "page.css",
    "panels.css",
    "policies.js",
    "s3.js",
    "tiers.js",
];

/// The media type and the text of the file at `path`, which is `/ui` or lies under it.
fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    if path == "/ui" {
        return Some(("text/html; charset=utf-8", include_str!("assets/index.html")));
    }
    let wanted = path.strip_prefix("/ui/")?;
    let (name, text) = ASSETS.iter().find(|(name, _)| *name == wanted)?;
    let media_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((media_type, text))
}
