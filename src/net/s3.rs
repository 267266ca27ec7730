//! The S3 keys, which are the same wherever a config names S3.

use reqwest::Url;
use terrace_tiers::s3::Settings;

use crate::config::{Result, Section};

/// Reads the keys, and looks at neither the environment nor `~/.aws`.
pub(crate) fn read_keys(section: &mut Section<'_>) -> Result<Settings> {
    let secret = |section: &mut Section<'_>, key: &str| {
        Ok(section.secret(key)?.map(|secret| secret.expose().to_owned()))
    };
    let settings = Settings {
        endpoint: read_url(section, "endpoint")?,
        region: section.text("region")?,
        access_key_id: secret(section, "access_key_id")?,
        secret_access_key: secret(section, "secret_access_key")?,
        session_token: secret(section, "session_token")?.filter(|token| !token.is_empty()),
        profile: section.text("profile")?,
        anonymous: section.flag("anonymous")?,
        virtual_hosted: section.flag("virtual_hosted")?,
    };
    let has_keys = settings.access_key_id.is_some();
    if has_keys != settings.secret_access_key.is_some() {
        let missing = if has_keys { "secret_access_key" } else { "access_key_id" };
        return Err(section.error(missing, "is missing; an access key needs its id and its secret"));
    }
    if settings.anonymous == Some(true) && (has_keys || settings.session_token.is_some()) {
        return Err(section.error("anonymous", "sends no credentials; remove it, or the keys"));
    }
    check_name(section, "region", settings.region.as_deref())?;
    check_name(section, "access_key_id", settings.access_key_id.as_deref())?;
    Ok(settings)
}

/// Refuses a value that could not go into a header or an address.
pub(crate) fn check_name(section: &Section<'_>, key: &str, value: Option<&str>) -> Result<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:@+=/".contains(&byte);
    if value.unwrap_or_default().bytes().all(is_allowed) {
        return Ok(());
    }
    Err(section.error(key, "holds a character that S3 does not allow there; remove it"))
}

/// Reads a service's URL, and gives it with no `/` at its end.
pub(crate) fn read_url(section: &mut Section<'_>, key: &str) -> Result<Option<String>> {
    let Some(text) = section.text(key)? else { return Ok(None) };
    let plain = |url: &Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
    let url = Url::parse(&text).ok().filter(plain);
    let url = url
        .ok_or_else(|| section.error(key, "write an http or https URL, with no password in it"))?;
    Ok(Some(url.as_str().trim_end_matches('/').into()))
}
