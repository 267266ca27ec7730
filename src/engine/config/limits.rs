//! The engine's keys of `[limits]`.

use crate::config::{Result, Section};
use crate::engine::Limits;

impl Limits {
    pub(crate) fn read(section: &mut Section<'_>) -> Result<Self> {
        let default = Self::default();
        Ok(Self {
            spool: section.budget("spool")?.unwrap_or(default.spool),
            queue: section.budget("queue")?.unwrap_or(default.queue),
            journal: section.budget("journal")?.unwrap_or(default.journal),
        })
    }
}
