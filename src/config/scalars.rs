//! The types of value that a [`Section`] reads.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use regex::bytes::Regex;
use toml::de::DeValue;

use super::error::likely;
use super::section::{ValueKind, items};
use super::{Result, Secret, Section, document, values};

impl Section<'_> {
    /// Text. Here and in every other type, `${NAME}` reads the environment.
    pub fn text(&mut self, key: &str) -> Result<Option<String>> {
        self.scalar(key, ValueKind::Text, |text| Ok(text.to_owned()))
    }

    /// Text that must never be shown.
    pub fn secret(&mut self, key: &str) -> Result<Option<Secret>> {
        self.scalar(key, ValueKind::Secret, |text| Ok(Secret(text.to_owned())))
    }

    /// A path. A relative one starts at the config file.
    pub fn path(&mut self, key: &str) -> Result<Option<PathBuf>> {
        let folder = self.document.folder;
        self.scalar(key, ValueKind::Path, |text| values::path(text, folder))
    }

    /// The text, up to 1 MiB, of the file that `key` names. Saving that file reloads the config.
    pub fn file(&mut self, key: &str) -> Result<Option<String>> {
        let Some(path) = self.path(key)? else { return Ok(None) };
        let text = document::read_text(&path)
            .map_err(|(_, cause)| self.error(key, format_args!("{}: {cause}", path.display())))?;
        let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(&text);
        self.document.files.borrow_mut().push((path, digest));
        Ok(Some(text))
    }

    /// A number of bytes, such as `"64MiB"`.
    pub fn size(&mut self, key: &str) -> Result<Option<u64>> {
        self.scalar(key, ValueKind::Size, values::size)
    }

    /// A size for which zero would be a mistake.
    pub(crate) fn budget(&mut self, key: &str) -> Result<Option<u64>> {
        match self.size(key)? {
            Some(0) => Err(self.error(key, "must be above zero; leave it out for the default")),
            size => Ok(size),
        }
    }

    /// What is written at `key`, which some other call must still read.
    pub(crate) fn peek(&self, key: &str) -> Option<String> {
        self.expanded(key, self.value(key)?.get_ref(), "").ok()
    }

    /// A size above zero, or a share such as `"25%"` of what `whole` gives. That may read other keys.
    pub(crate) fn share_or_budget(
        &mut self,
        key: &str,
        whole: impl FnOnce(&mut Self) -> Result<u64>,
    ) -> Result<Option<u64>> {
        let Some(share) = self.peek(key).as_deref().and_then(values::share) else {
            return self.budget(key);
        };
        self.ask(key, ValueKind::Size);
        let share = share.map_err(|message| self.error(key, message))?;
        Ok(Some(((whole(self)? as f64 * share) as u64).max(1)))
    }

    /// A duration above zero, such as `"250ms"`.
    pub fn duration(&mut self, key: &str) -> Result<Option<Duration>> {
        self.scalar(key, ValueKind::Duration, values::duration)
    }

    /// A whole number within `range`.
    pub fn integer<T: TryFrom<u64>>(
        &mut self,
        key: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<T>> {
        self.parsed(key, ValueKind::Integer(*range.start(), *range.end()), |text| {
            text.parse().ok().filter(|number| range.contains(number))?.try_into().ok()
        })
    }

    /// A number, zero or above, that may have a fraction.
    pub fn number(&mut self, key: &str) -> Result<Option<f64>> {
        self.parsed(key, ValueKind::Number, |text| {
            text.parse().ok().filter(|number| (0.0..f64::INFINITY).contains(number))
        })
    }

    /// `true` or `false`.
    pub fn flag(&mut self, key: &str) -> Result<Option<bool>> {
        self.parsed(key, ValueKind::Flag, |text| text.to_lowercase().parse().ok())
    }

    /// One of the named `choices`, in any letter case.
    pub fn choice<T: Clone>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.scalar(key, kind_of(choices), |text| choose(text, choices))
    }

    /// A list of the named `choices`.
    pub(crate) fn choices<T: Clone>(
        &mut self,
        key: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<Vec<T>>> {
        let names = choices.iter().map(|&(name, _)| name.to_owned()).collect();
        let Some(texts) = self.texts(key, ValueKind::Choices(names))? else { return Ok(None) };
        let chosen = texts.iter().map(|text| choose(text, choices));
        chosen.collect::<Result<_, _>>().map(Some).map_err(|message| self.error(key, message))
    }

    /// A list of texts. A lone text is a list of one.
    pub fn list(&mut self, key: &str) -> Result<Option<Vec<String>>> {
        self.texts(key, ValueKind::List)
    }

    fn texts(&mut self, key: &str, kind: ValueKind) -> Result<Option<Vec<String>>> {
        let expected = kind.describe();
        let Some(value) = self.ask(key, kind) else { return Ok(None) };
        let texts = items(value).iter().map(|item| self.expanded(key, item.get_ref(), &expected));
        texts.collect::<Result<_>>().map(Some)
    }

    /// An address to listen on.
    pub(crate) fn address(&mut self, key: &str) -> Result<Option<SocketAddr>> {
        self.scalar(key, ValueKind::Address, values::address)
    }

    /// A pattern, of bounded size, for keys.
    pub(crate) fn regex(&mut self, key: &str) -> Result<Option<Regex>> {
        self.scalar(key, ValueKind::Regex, values::regex)
    }

    fn parsed<T>(
        &mut self,
        key: &str,
        kind: ValueKind,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let wrong = format!("must be {}", kind.describe());
        self.scalar(key, kind, |text| parse(text.trim()).ok_or(wrong))
    }

    fn scalar<T>(
        &mut self,
        key: &str,
        kind: ValueKind,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        let expected = kind.describe();
        let needs_quotes = matches!(
            kind,
            ValueKind::Text | ValueKind::Secret | ValueKind::Path | ValueKind::Regex
        );
        let Some(value) = self.ask(key, kind) else { return Ok(None) };
        if needs_quotes && !value.get_ref().is_str() {
            return Err(self.error(key, format_args!("must be {expected}")));
        }
        let text = self.expanded(key, value.get_ref(), &expected)?;
        parse(&text).map(Some).map_err(|message| self.error(key, message))
    }

    fn expanded(&self, key: &str, value: &DeValue<'_>, expected: &str) -> Result<String> {
        let text = written(value).ok_or_else(|| format!("must be {expected}"));
        text.and_then(|text| values::expand(&text, |name| std::env::var(name).ok()))
            .map_err(|message| self.error(key, message))
    }
}

fn kind_of<T>(choices: &[(&str, T)]) -> ValueKind {
    ValueKind::Choice(choices.iter().map(|&(name, _)| name.to_owned()).collect())
}

fn choose<T: Clone>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let fold = |name: &str| name.trim().to_lowercase().replace(['-', '_', ' '], "");
    let folded = fold(text);
    if let Some((_, value)) = choices.iter().find(|(name, _)| fold(name) == folded) {
        return Ok(value.clone());
    }
    let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
    let expected = kind_of(choices).describe();
    Err(if let Some(name) = likely(text, &names) {
        format!("must be {expected}; did you mean \"{name}\"?")
    } else {
        format!("must be {expected}")
    })
}

/// A single value as text. Numbers go this way too, since `"${PORT}"` can only be text.
pub(super) fn written(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
