//! What every command shares: its output, its log and how it fails.

mod failure;
mod logs;
pub(crate) mod output;

pub(crate) use failure::{CommandError, Result};
pub(crate) use logs::Logs;
