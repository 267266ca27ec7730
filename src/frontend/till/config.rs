//! `[till]`.

use super::{Address, TillSettings};
use crate::config::{Result, Section, values};
use crate::frontend::Context;

pub(super) const ADDRESS: &str = "must be a host and port, such as \"10.0.0.1:5632\"";

pub(super) fn read(root: &mut Section<'_>, context: &Context) -> Result<TillSettings> {
    root.reloadable("till");
    let providers = &context.engine.settings.providers;
    root.table("till", |till| {
        let public_address = till.text("public_address")?;
        if public_address.as_ref().is_some_and(|text| Address::parse(text).is_none()) {
            return Err(till.error("public_address", ADDRESS));
        }
        let token = till.secret("token")?;
        if token.as_ref().is_some_and(|token| token.expose().contains(char::is_control)) {
            return Err(till.error("token", "must be one line of text"));
        }
        let lifespans = till.tables("lifespan", |keys| {
            Ok((
                keys.required("key_regex", Section::regex)?,
                keys.required("ttl", Section::duration)?,
            ))
        })?;
        let whitelists = till.entries("whitelist", |keys, name| {
            if providers.iter().all(|provider| provider.name != name) {
                return Err(keys.error(name, "there is no provider of this name"));
            }
            let patterns = keys.required(name, Section::list)?;
            let patterns = patterns.iter().map(|pattern| values::regex(pattern));
            Ok((
                name.to_owned(),
                patterns.collect::<Result<_, _>>().map_err(|why| keys.error(name, why))?,
            ))
        })?;
        Ok(TillSettings {
            public_address,
            token,
            registration_is_guarded: !context.access.tokens.is_empty(),
            lifespans,
            default_lifespan: context.engine.policy.default_ttl,
            whitelists,
            timeouts: providers
                .iter()
                .map(|p| (p.name.clone(), [p.timeout, p.write_timeout]))
                .collect(),
        })
    })
}
