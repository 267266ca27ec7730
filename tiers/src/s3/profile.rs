//! Profiles in `~/.aws/config` and `~/.aws/credentials`.

use std::collections::HashMap;
use std::path::PathBuf;

/// One profile's keys. A key that is indented under another, as under `s3 =`, is `s3.KEY`.
pub(super) type Profile = HashMap<String, String>;

/// Where the two files are.
#[derive(Clone)]
pub(super) struct ProfileFiles {
    pub config: Option<PathBuf>,
    pub credentials: Option<PathBuf>,
}

impl ProfileFiles {
    /// The profile called `name`, if a file that can be read has it. The credentials file wins.
    pub fn read(&self, name: &str) -> Option<Profile> {
        let long_name = format!("profile {name}");
        let default = (name == "default").then(|| section(&self.config, name)).flatten();
        let found = [default, section(&self.config, &long_name), section(&self.credentials, name)];
        let mut profile = found.into_iter().flatten().reduce(|mut all, more| {
            all.extend(more);
            all
        })?;
        let services = profile.get("services").map(|name| format!("services {name}"));
        profile.extend(services.and_then(|name| section(&self.config, &name)).unwrap_or_default());
        Some(profile)
    }
}

fn section(file: &Option<PathBuf>, wanted: &str) -> Option<Profile> {
    let text = std::fs::read_to_string(file.as_ref()?).ok()?;
    let mut found = None;
    let mut is_inside = false;
    let mut parent = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let trimmed = line.trim();
        if let Some((name, _)) = trimmed.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_inside =
                name.split_whitespace().map(|word| word.trim_matches('"')).eq(wanted.split(' '));
            parent = None;
        }
        if !is_inside || trimmed.starts_with(['#', ';']) {
            continue;
        }
        let profile = found.get_or_insert_with(Profile::new);
        let Some((key, value)) = trimmed.split_once('=') else { continue };
        let mut key = key.trim().to_ascii_lowercase();
        let value = value.trim();
        match &parent {
            Some(parent) if line.starts_with([' ', '\t']) => key = format!("{parent}.{key}"),
            _ => parent = value.is_empty().then(|| key.clone()),
        }
        if !value.is_empty() {
            profile.insert(key, value.to_owned());
        }
    }
    found
}
