//! Other programs' layouts: how Till and Shardcache arrange objects in a store.

mod redis_strings;
pub(crate) mod shardcache_names;
#[cfg(feature = "sql")]
mod shardcache_table;
pub(crate) mod till_folder;

use percent_encoding::{CONTROLS, percent_encode};

use crate::{Head, Label};
pub use redis_strings::RedisStrings;
#[cfg(feature = "sql")]
pub use shardcache_table::{ShardcacheTable, TableNames};

/// Whose arrangement a store follows.
///
/// What Terrace writes in another program's layout keeps its version and checksum where there is
/// room for them. What that program wrote has neither.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Terrace's own. Anything else in the store is left alone.
    #[default]
    Terrace,
    /// Plain objects, each named by its key.
    Raw,
    /// Till's.
    Till,
    /// Shardcache's.
    Shardcache,
}

impl Layout {
    /// Whether objects that another program put there are served.
    pub(crate) fn serves_others(self) -> bool {
        self != Self::Terrace
    }
}

/// Whether Till takes `key` as an object's id.
#[doc(hidden)]
pub fn is_till_key(key: &[u8]) -> bool {
    !key.is_empty() && key.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(byte))
}

/// Gives `head` the metadata that Till stored. Till checked nothing, so what a header cannot carry
/// is escaped, and what is then too long is left out.
#[doc(hidden)]
pub fn set_till_metadata(head: &mut Head, metadata: &[u8]) {
    if !metadata.is_empty() {
        let escaped = percent_encode(metadata, CONTROLS).to_string();
        let _ = head.labels.set(Label::META, escaped.as_bytes());
    }
}
