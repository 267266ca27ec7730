//! `type = "peer"`.

use std::sync::Arc;
use std::time::Duration;

use super::{Address, PeerOptions, Till, TillPeer};
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;

/// The engine's own, for a remote store.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
    till: &Arc<Till>,
) -> Result<OpenProvider> {
    crate::engine::config::never_evicts(section)?;
    common.is_foreign = true;
    let servers = section.list("servers")?.unwrap_or_default();
    let servers: Option<Vec<_>> = servers.iter().map(|text| Address::parse(text)).collect();
    let servers = servers.ok_or_else(|| section.error("servers", super::config::ADDRESS))?;
    if servers.is_empty() && !common.read_only {
        let remedy = "name the servers that take the writes, or set `read_only = true`";
        return Err(section.error("servers", remedy));
    }
    let request_types = section.list("request_types")?.unwrap_or_default();
    for name in &request_types {
        crate::engine::config::check_name(name)
            .map_err(|remedy| section.error("request_types", remedy))?;
    }
    let timeout = section.duration("timeout")?.unwrap_or(DEFAULT_TIMEOUT);
    let options = PeerOptions { servers, request_types, read_only: common.read_only, timeout };
    let till = Arc::clone(till);
    Ok(Box::new(|_| Ok(Arc::new(TillPeer::open(till, options)?))))
}
