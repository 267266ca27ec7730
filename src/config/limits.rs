//! `[limits]`.

use super::{Result, Section, Setup};

pub(super) fn read(root: &mut Section<'_>, setup: &mut Setup) -> Result<()> {
    let limits = &mut setup.settings.limits;
    let budgets = [
        ("spool", &mut limits.spool),
        ("queue", &mut limits.queue),
        ("journal", &mut limits.journal),
    ];
    root.table("limits", |section| {
        for (key, budget) in budgets {
            section.needs_restart(key);
            *budget = section.budget(key)?.unwrap_or(*budget);
        }
        let clients = &mut setup.client_limits;
        section.needs_restart("connections");
        let connections = section.integer("connections", 1..=10_000_000)?;
        clients.connections = connections.unwrap_or(clients.connections);
        for (key, timeout) in [
            ("idle_timeout", &mut clients.idle_timeout),
            ("header_timeout", &mut clients.header_timeout),
            ("stall_timeout", &mut clients.stall_timeout),
        ] {
            section.needs_restart(key);
            *timeout = section.duration(key)?.unwrap_or(*timeout);
        }
        Ok(())
    })
}
