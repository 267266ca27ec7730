//! The bounds on a listener's clients.

use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use crate::config::{Result, Section};

/// What one listener allows its clients.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ClientLimits {
    pub connections: usize,
    /// Between requests.
    pub idle_timeout: Duration,
    /// For a request's head, and for a TLS handshake.
    pub header_timeout: Duration,
    /// The longest pause within an upload or a download.
    pub stall_timeout: Duration,
}

impl Default for ClientLimits {
    fn default() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            // The rest are left to the tiers.
            connections: (descriptors / 3 * 2).min(65_536) as usize,
            idle_timeout: Duration::from_secs(75),
            header_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(60),
        }
    }
}

impl ClientLimits {
    /// Reads its keys of `[limits]`.
    pub(crate) fn read(section: &mut Section<'_>) -> Result<Self> {
        let default = Self::default();
        Ok(Self {
            connections: (section.integer("connections", 1..=10_000_000)?)
                .unwrap_or(default.connections),
            idle_timeout: section.duration("idle_timeout")?.unwrap_or(default.idle_timeout),
            header_timeout: section.duration("header_timeout")?.unwrap_or(default.header_timeout),
            stall_timeout: section.duration("stall_timeout")?.unwrap_or(default.stall_timeout),
        })
    }
}
