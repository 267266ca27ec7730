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
        Ok(())
    })
}
