//! `[[origin]]`.

use std::collections::HashSet;

use crate::config::{Result, Section};
use crate::engine::{Origin, OriginMode};

pub(super) fn read(root: &mut Section<'_>) -> Result<Vec<Origin>> {
    root.reloadable("origin");
    let mut prefixes = HashSet::new();
    root.tables("origin", |origin| {
        let prefix = origin.text("key_prefix")?.unwrap_or_default();
        if !prefixes.insert(prefix.clone()) {
            return Err(origin.error("key_prefix", "an earlier origin has it; give each its own"));
        }
        let url = origin.required("url", Section::secret)?;
        let ttl = origin.duration("ttl")?;
        let modes = [("wait", OriginMode::Wait), ("background", OriginMode::Background)];
        let mode = origin.choice("mode", &modes)?.unwrap_or(OriginMode::Wait);
        let timeout = origin.duration("timeout")?;
        Origin::new(prefix.into(), url.expose(), ttl, mode, timeout)
            .map_err(|cause| origin.error("url", cause))
    })
}
