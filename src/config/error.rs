//! Mistakes in a config.

use std::fmt;

/// A mistake in a config: where it is, and how to put it right. It never holds a secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    pub(super) file: String,
    pub(super) line: Option<usize>,
    pub(super) key: Option<String>,
    pub(super) message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.line {
            write!(f, ", line {line}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": {}", key.escape_debug())?;
        }
        write!(f, ": {}", self.message)
    }
}

impl std::error::Error for ConfigError {}

pub(crate) type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// The one of `valid` that `written` most resembles, and how closely, from 0 to 1.
fn nearest<'a>(written: &str, valid: &[&'a str]) -> Option<(&'a str, f64)> {
    let written = written.chars().take(64).collect::<String>().to_lowercase();
    let scored = valid.iter().map(|&name| (name, strsim::jaro(&written, &name.to_lowercase())));
    scored.max_by(|a, b| a.1.total_cmp(&b.1))
}

/// The one of `valid` that `written` is probably a slip for.
pub(super) fn likely<'a>(written: &str, valid: &[&'a str]) -> Option<&'a str> {
    nearest(written, valid).filter(|&(_, score)| score >= 0.75).map(|(name, _)| name)
}

/// What to write in place of `written`.
pub(super) fn suggest(written: &str, valid: &[&str]) -> String {
    match likely(written, valid) {
        Some(name) => format!("did you mean `{name}`?"),
        None if valid.is_empty() => "remove it".to_owned(),
        None => format!("use one of {}", valid.join(", ")),
    }
}
