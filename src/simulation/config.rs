//! `[access_log]`.

use std::path::Path;

use terrace_oracle::Topology;

use super::LogSettings;
use crate::config::{Result, Section};

const DEFAULT_LOG_BYTES: u64 = 1 << 30;

pub(crate) fn read_access_log(
    root: &mut Section<'_>,
    data_dir: &Path,
    topology: &Topology,
) -> Result<Option<LogSettings>> {
    root.reloadable("access_log");
    let is_on = root.has("access_log");
    let settings = root.table("access_log", |log| {
        let path = log.path("path")?;
        let max_size = log.budget("max_size")?.unwrap_or(DEFAULT_LOG_BYTES);
        let salt = log.secret("salt")?.map(|salt| salt.expose().to_owned());
        let hashes = log.flag("hash_keys")?.unwrap_or(salt.is_some());
        Ok(LogSettings {
            path: path.unwrap_or_else(|| data_dir.join("access.csv")),
            max_size,
            salt: hashes.then(|| salt.unwrap_or_default()),
            providers: topology.volumes().iter().map(|volume| volume.name.clone()).collect(),
        })
    })?;
    Ok(is_on.then_some(settings))
}
