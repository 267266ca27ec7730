//! `type = "s3"`, `"swift"` and `"file"`.

use std::sync::Arc;

use terrace_tiers::Layout;
use terrace_tiers::blob::{BlobOptions, Blobs, S3Options, SwiftLogin, SwiftOptions};

use super::layout;
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;
use crate::net::s3::{check_name, read_keys, read_url};

const LOGINS: &[(&str, SwiftLogin)] = &[
    ("v1", SwiftLogin::V1),
    ("keystone", SwiftLogin::Keystone),
    ("rackspace", SwiftLogin::Rackspace),
];
/// Leaves room for Terrace's own names within the stores' 1024 bytes.
const MAX_PREFIX_BYTES: usize = 512;

pub(super) fn read_file(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let path = section.required("path", Section::path)?;
    let mut options = swept(section, common)?;
    options.layout =
        layout::read(section, common, &[Layout::Raw, Layout::Till, Layout::Shardcache])?;
    if matches!(options.layout, Layout::Raw | Layout::Shardcache) {
        // Other programs' files are not Terrace's to evict.
        super::never_evicts(section)?;
    }
    // The budget does not see what expired while the server was down.
    options.sweep_at_start = layout::is_bounded(common);
    let open: OpenProvider =
        Box::new(|context| Ok(Arc::new(Blobs::folder(path, options, context))));
    layout::bounded(section, common, open)
}

pub(super) fn read_s3(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let mut s3 = S3Options::default();
    s3.bucket = section.required("bucket", Section::text)?;
    s3.prefix = prefix(section)?;
    s3.settings = read_keys(section)?;
    s3.storage_class = section.text("storage_class")?.map(|class| class.to_ascii_uppercase());
    check_name(section, "bucket", Some(&s3.bucket))?;
    check_name(section, "storage_class", s3.storage_class.as_deref())?;
    let options = with_layout(section, common)?;
    Ok(Box::new(|context| Ok(Arc::new(Blobs::s3(s3, options, context)?))))
}

pub(super) fn read_swift(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let mut swift = SwiftOptions::default();
    swift.login = section.choice("login", LOGINS)?.unwrap_or_default();
    swift.auth_url = section.required("auth_url", read_url)?;
    swift.user = section.required("user", Section::text)?;
    swift.key = section.required("key", Section::secret)?.expose().into();
    swift.project = section.text("project")?;
    swift.domain = section.text("domain")?;
    swift.region = section.text("region")?;
    swift.container = section.required("container", Section::text)?;
    swift.prefix = prefix(section)?;
    swift.temp_url_key = section.secret("temp_url_key")?.map(|secret| secret.expose().into());
    let options = with_layout(section, common)?;
    Ok(Box::new(|context| Ok(Arc::new(Blobs::swift(swift, options, context)?))))
}

pub(super) fn shared(section: &mut Section<'_>, common: &ProviderSettings) -> Result<BlobOptions> {
    super::never_evicts(section)?;
    swept(section, common)
}

fn swept(section: &mut Section<'_>, common: &ProviderSettings) -> Result<BlobOptions> {
    let mut options = BlobOptions::default();
    options.read_only = common.read_only;
    options.sweep_interval = section.duration("sweep_interval")?.unwrap_or(options.sweep_interval);
    Ok(options)
}

fn with_layout(section: &mut Section<'_>, common: &mut ProviderSettings) -> Result<BlobOptions> {
    let mut options = shared(section, common)?;
    options.layout = layout::read(section, common, &[Layout::Raw, Layout::Till])?;
    Ok(options)
}

fn prefix(section: &mut Section<'_>) -> Result<String> {
    let prefix = section.text("prefix")?.unwrap_or_default();
    let is_path =
        format!("{prefix}x").split('/').all(|segment| !matches!(segment, "" | "." | ".."));
    if !is_path || prefix.len() > MAX_PREFIX_BYTES || prefix.contains(char::is_control) {
        let remedy =
            format!("use up to {MAX_PREFIX_BYTES} bytes, with no leading `/`, `//`, `.` or `..`");
        return Err(section.error("prefix", remedy));
    }
    Ok(prefix)
}
