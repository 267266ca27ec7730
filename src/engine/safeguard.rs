//! Switches that exist only in tests, so that `tests/long` can show that the tests notice when
//! one of these is left out.

#[derive(Debug, Clone, Copy)]
pub(super) enum Safeguard {
    /// A store keeps its invalidations under a new name.
    StoreIdentity,
    /// What a store held before a run that it missed is hidden.
    MissedRuns,
    /// An old version that is copied to a store with hidden objects is served from there.
    Recopying,
    /// A read tries a tier's other volumes.
    Siblings,
    /// Memory that a reload removes is emptied into the other tiers.
    Evacuation,
    /// Local tiers do not renew each other's copies.
    TtlBound,
    /// Writers wait for a store that is far behind.
    Backpressure,
}

impl Safeguard {
    #[cfg(not(test))]
    pub const fn is_on(self) -> bool {
        true
    }

    #[cfg(test)]
    pub fn is_on(self) -> bool {
        static LEFT_OUT: std::sync::LazyLock<Option<String>> =
            std::sync::LazyLock::new(|| std::env::var("TERRACE_WITHOUT").ok());
        LEFT_OUT.as_ref().is_none_or(|name| *name != format!("{self:?}"))
    }
}
