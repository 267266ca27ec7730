//! `layout`, and the budget of a store that keeps no count of its own.

use std::sync::Arc;

use terrace_tiers::{Bounded, Bounds, Layout};

use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;

const NAMES: &[(&str, Layout)] = &[
    ("terrace", Layout::Terrace),
    ("raw", Layout::Raw),
    ("till", Layout::Till),
    ("shardcache", Layout::Shardcache),
];

/// Reads `layout`, which is Terrace's own or one of `others`.
pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
    others: &[Layout],
) -> Result<Layout> {
    let mut names = NAMES.to_vec();
    names.retain(|(_, layout)| *layout == Layout::Terrace || others.contains(layout));
    let layout = section.choice("layout", &names)?.unwrap_or_default();
    common.is_foreign = layout != Layout::Terrace;
    if layout == Layout::Raw && !common.read_only {
        let risk = "this `raw` provider is writable, so a write, delete or expiry in the cache \
                    overwrites or deletes other programs' objects; set `read_only = true` to prevent that";
        section.warn("layout", risk);
    }
    Ok(layout)
}

pub(super) fn is_bounded(common: &ProviderSettings) -> bool {
    !common.read_only && common.capacity.or(common.max_items).is_some()
}

/// Holds the store that `open` gives to `capacity` and `max_items`, if either is set.
pub(super) fn bounded(
    section: &mut Section<'_>,
    common: &ProviderSettings,
    open: OpenProvider,
) -> Result<OpenProvider> {
    let mut bounds = Bounds::default();
    (bounds.capacity, bounds.max_items) = (common.capacity, common.max_items);
    bounds.refuse_when_full = !super::evicts(section)?;
    if !is_bounded(common) {
        return Ok(open);
    }
    Ok(Box::new(move |context| Ok(Arc::new(Bounded::new(open(context.clone())?, bounds, context)))))
}
