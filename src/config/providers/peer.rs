//! `type = "peer"`.

use std::sync::Arc;
use std::time::Duration;

use super::{OpenProvider, ProviderSettings, Result, Section};
use crate::till::{Address, Peer, PeerOptions};

/// The engine's own, for a remote store.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    super::never_evicts(section)?;
    let servers = section.list("servers")?.unwrap_or_default();
    let servers: Option<Vec<_>> = servers.iter().map(|text| Address::parse(text)).collect();
    let servers = servers.ok_or_else(|| section.error("servers", crate::config::till::ADDRESS))?;
    if servers.is_empty() && !common.read_only {
        let remedy = "name the servers that take the writes, or set `read_only = true`";
        return Err(section.error("servers", remedy));
    }
    let request_types = section.list("request_types")?.unwrap_or_default();
    for name in &request_types {
        super::check_name(name).map_err(|remedy| section.error("request_types", remedy))?;
    }
    let timeout = section.duration("timeout")?.unwrap_or(DEFAULT_TIMEOUT);
    let options = PeerOptions { servers, request_types, read_only: common.read_only, timeout };
    let till = Arc::clone(&common.till);
    Ok(Box::new(|_| Ok(Arc::new(Peer::open(till, options)?))))
}
