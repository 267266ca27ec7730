//! Swapping in a changed config, all at once or not at all.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use terrace_oracle::Oracle;

use super::setup::{Features, Setup};
use crate::access::Guard;
use crate::config::{Config, Fixed, Result};
use crate::engine::Engine;
use crate::metrics::{Collect, Scrape};
use crate::simulation::Watchers;

pub(super) struct Reloader {
    pub config: Config,
    pub guard: Arc<Guard>,
    /// An address beyond loopback that is being served, whatever the file says by now.
    exposed: Option<SocketAddr>,
    features: Features,
    engine: Engine,
    /// The settings that need a restart, as they were at start-up.
    fixed: Fixed,
    /// Held across a reload, and so only on the blocking pool.
    state: Mutex<ReloadState>,
    counts: Mutex<ReloadCounts>,
}

struct ReloadState {
    oracle: Arc<dyn Oracle>,
    oracle_digest: u64,
    watchers: Watchers,
    is_blank: bool,
    /// What the last load saw, whether or not it was good.
    tried: Snapshot,
}

#[derive(Default, Clone, Copy)]
struct ReloadCounts {
    applied: u64,
    refused: u64,
    last_refused: bool,
    restart_needed: bool,
}

/// The config and the files that it names, at one moment.
#[derive(Clone, PartialEq)]
pub(super) struct Snapshot {
    text: Result<String>,
    files: Vec<(PathBuf, Option<(SystemTime, u64)>)>,
}

impl Snapshot {
    fn new(text: Result<String>, files: impl IntoIterator<Item = PathBuf>) -> Self {
        let stamp = |path: PathBuf| {
            let stamp = path.metadata().and_then(|file| Ok((file.modified()?, file.len())));
            (path, stamp.ok())
        };
        Self { text, files: files.into_iter().map(stamp).collect() }
    }

    pub(super) fn files(&self) -> impl Iterator<Item = PathBuf> {
        self.files.iter().map(|(path, _)| path.clone())
    }
}

impl Reloader {
    /// Loads the config for the first time. The reloader is complete once it has the engine.
    pub(super) fn load(
        config: Config,
        features: Features,
        listen: bool,
    ) -> Result<(impl FnOnce(Engine) -> Self, Setup)> {
        let text = config.read()?;
        let mut setup = Setup::parse(&config, &text, &features, None)?;
        if !listen {
            setup.listeners.clear();
        }
        let exposed = setup.exposed();
        let guard = Arc::new(Guard::default());
        setup.check_exposure(&config, exposed)?;
        guard.set(std::mem::take(&mut setup.access));
        setup.notes.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let fixed = setup.notes.fixed.clone();
        setup.appliers.drain(..).for_each(|apply| apply());
        let watchers = start_watchers(&mut setup, &Watchers::default(), &config)?;
        let state = Mutex::new(ReloadState {
            oracle: Arc::clone(&setup.engine.policy.oracle),
            oracle_digest: setup.engine.oracle_digest,
            watchers,
            is_blank: text.trim().is_empty(),
            tried: Snapshot::new(Ok(text), setup.notes.files.clone()),
        });
        let counts = Mutex::default();
        Ok((
            move |engine| Self { config, guard, exposed, features, engine, fixed, state, counts },
            setup,
        ))
    }

    /// Reloads now, and gives a notice for each change that needs a restart.
    pub(super) async fn reload(self: Arc<Self>) -> Result<Vec<String>> {
        let this = Arc::clone(&self);
        let reload = tokio::task::spawn_blocking(move || {
            let mut state = this.state.lock();
            let snapshot = this.snapshot(&state);
            this.apply(&mut state, snapshot)
        });
        reload.await.map_err(|cause| self.config.error(format!("not reloaded: {cause}")))?
    }

    /// Reloads if the files differ from the last ones tried, and `is_whole` accepts them.
    pub(super) fn reload_if_saved(&self, is_whole: impl FnOnce(&Snapshot) -> bool) {
        let mut state = self.state.lock();
        let snapshot = self.snapshot(&state);
        if is_whole(&snapshot) && snapshot != state.tried {
            // The outcome is logged and counted, and nobody waits for it.
            let _ = self.apply(&mut state, snapshot);
        }
    }

    fn snapshot(&self, state: &ReloadState) -> Snapshot {
        let is_pipe = |path: &std::path::Path| path.metadata().is_ok_and(|file| !file.is_file());
        let text = match self.config.file().is_some_and(is_pipe) {
            true => Err(self.config.error("only a regular file can be read again; restart")),
            false => self.config.read(),
        };
        Snapshot::new(text, state.tried.files())
    }

    fn apply(&self, state: &mut ReloadState, snapshot: Snapshot) -> Result<Vec<String>> {
        state.tried = snapshot;
        let outcome = self.swap(state);
        let mut counts = self.counts.lock();
        counts.last_refused = outcome.is_err();
        match &outcome {
            Ok(notices) => {
                counts.applied += 1;
                drop(counts);
                tracing::info!("reloaded the config");
                notices.iter().for_each(|notice| tracing::warn!("{notice}"));
            }
            Err(mistake) => {
                counts.refused += 1;
                drop(counts);
                tracing::error!("the old config stays in force: {mistake}");
            }
        }
        outcome
    }

    fn swap(&self, state: &mut ReloadState) -> Result<Vec<String>> {
        let text = state.tried.text.clone()?;
        let is_blank = text.trim().is_empty();
        if is_blank && !state.is_blank {
            return Err(self.config.error("the file is empty; finish writing it"));
        }
        let running = self.engine.running_providers();
        let mut setup = Setup::parse(&self.config, &text, &self.features, Some(&running))?;
        setup.check_exposure(&self.config, self.exposed)?;
        let watchers = start_watchers(&mut setup, &state.watchers, &self.config)?;
        if setup.engine.oracle_digest == state.oracle_digest {
            setup.engine.policy.oracle = Arc::clone(&state.oracle);
        }
        let oracle = Arc::clone(&setup.engine.policy.oracle);
        let providers = setup.engine.settings.providers;
        let applied =
            self.engine.reconfigure(providers, setup.engine.assignment, setup.engine.policy);
        let mut restart_keys = applied.map_err(|cause| self.config.error(cause.to_string()))?;
        state.watchers = watchers;
        state.oracle = oracle;
        state.oracle_digest = setup.engine.oracle_digest;
        state.is_blank = is_blank;
        if !state.tried.files().eq(setup.notes.files.iter().cloned()) {
            state.tried = Snapshot::new(Ok(text), setup.notes.files);
        }
        self.guard.set(setup.access);
        setup.appliers.into_iter().for_each(|apply| apply());

        restart_keys.extend(self.fixed.changes(&setup.notes.fixed));
        let notice = |key| format!("{key} has changed, and needs a restart to apply");
        let notices: Vec<_> = restart_keys.iter().map(notice).collect();
        self.engine.set_restart_needed(restart_keys);
        self.counts.lock().restart_needed = !notices.is_empty();
        Ok([notices, setup.notes.warnings].concat())
    }
}

/// Starts the shadows and the access log of `setup`, or carries them over from `old`.
fn start_watchers(setup: &mut Setup, old: &Watchers, config: &Config) -> Result<Watchers> {
    let watchers =
        old.renewed(std::mem::take(&mut setup.engine.simulation), &setup.engine.topology);
    let watchers = watchers.map_err(|cause| config.error(cause))?;
    setup.engine.policy.watchers = watchers.watchers();
    Ok(watchers)
}

impl Collect for Reloader {
    fn collect(&self, scrape: &mut Scrape) {
        let counts = *self.counts.lock();
        for (result, count) in [("ok", counts.applied), ("failed", counts.refused)] {
            let help = "Reloads of the config.";
            scrape.counter("terrace_config_reloads_total", help, &[("result", result)], count);
        }
        scrape.gauge(
            "terrace_config_last_reload_successful",
            "0 if the last reload was refused, so that an older config is in force.",
            &[],
            f64::from(!counts.last_refused),
        );
        scrape.gauge(
            "terrace_config_restart_needed",
            "1 if the config has a change that only a restart applies.",
            &[],
            f64::from(counts.restart_needed),
        );
    }
}
