//! `type = "sqlite"` and `"mysql"`.

use std::sync::Arc;

use reqwest::Url;
use terrace_tiers::Layout;
use terrace_tiers::blob::Blobs;
use terrace_tiers::compat::{ShardcacheTable, TableNames};

use super::blob::shared;
use super::layout;
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;

pub(super) fn read_sqlite(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let path = section.required("path", Section::path)?;
    let options = shared(section, common)?;
    if let Some(names) = shardcache_table(section, common)? {
        let open = move || ShardcacheTable::sqlite(&path, &names, options.read_only);
        return Ok(Box::new(move |_| Ok(Arc::new(open()))));
    }
    Ok(Box::new(move |context| Ok(Arc::new(Blobs::sqlite(&path, options, context)))))
}

pub(super) fn read_mysql(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let url = section.required("url", Section::secret)?;
    let options = shared(section, common)?;
    if !Url::parse(url.expose()).is_ok_and(|url| url.scheme() == "mysql" && url.path().len() > 1) {
        return Err(section.error("url", "write it as mysql://user:password@host/database"));
    }
    if let Some(names) = shardcache_table(section, common)? {
        let open = move || ShardcacheTable::mysql(url.expose(), &names, options.read_only);
        return Ok(Box::new(move |_| Ok(Arc::new(open()?))));
    }
    Ok(Box::new(move |context| Ok(Arc::new(Blobs::mysql(url.expose(), options, context)?))))
}

/// Reads `layout`, and if that is Shardcache's, the names of its table.
fn shardcache_table(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<Option<TableNames>> {
    let is_chosen = layout::read(section, common, &[Layout::Shardcache])? == Layout::Shardcache;
    let mut names = TableNames::default();
    for (key, name) in [
        ("table", &mut names.table),
        ("key_column", &mut names.key),
        ("key_bytes_column", &mut names.key_bytes),
        ("key_size_column", &mut names.key_size),
        ("value_column", &mut names.value),
        ("value_size_column", &mut names.value_size),
    ] {
        let Some(written) = section.text(key)? else { continue };
        if !is_chosen {
            return Err(section.error(key, "applies only with layout = \"shardcache\""));
        } else if !(1..=64).contains(&written.len()) || written.contains(char::is_control) {
            return Err(section.error(key, "must be a name of 1 to 64 characters"));
        }
        *name = written;
    }
    Ok(is_chosen.then_some(names))
}
