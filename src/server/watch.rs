//! Noticing that the config has been saved.
//!
//! Reading the file by its path, again and again, works alike for a write in place, a rename, a
//! swapped symlink and a network file system.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::reload::{Reloader, Snapshot};
use super::writers::Writers;

const INTERVAL: Duration = Duration::from_millis(200);
/// How many further polls must find the files unchanged before they count as saved.
const STEADY_POLLS: u32 = 2;

struct ConfigWatch {
    config: PathBuf,
    writers: Writers,
    seen: Option<Snapshot>,
    steady: u32,
}

impl ConfigWatch {
    fn is_whole(&mut self, snapshot: &Snapshot) -> bool {
        let is_open = self.writers.any(snapshot.files().chain([self.config.clone()]));
        if self.seen.as_ref() == Some(snapshot) {
            self.steady = self.steady.saturating_add(1);
        } else {
            self.seen = Some(snapshot.clone());
            self.steady = 0;
        }
        self.steady >= STEADY_POLLS && !is_open
    }
}

pub(super) async fn run(reloader: Arc<Reloader>) {
    let Some(config) = reloader.config.file().map(PathBuf::from) else { return };
    if !tokio::fs::metadata(&config).await.is_ok_and(|file| file.is_file()) {
        return;
    }
    let watch = ConfigWatch { config, writers: Writers::new(), seen: None, steady: 0 };
    let watch = Arc::new(parking_lot::Mutex::new(watch));
    loop {
        let reloader = Arc::clone(&reloader);
        let watch = Arc::clone(&watch);
        let poll = move || reloader.reload_if_saved(|snapshot| watch.lock().is_whole(snapshot));
        if let Err(cause) = tokio::task::spawn_blocking(poll).await {
            tracing::error!("the config was not reloaded: {cause}");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
