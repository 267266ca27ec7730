//! The reader that every table of a config goes through.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::{Asked, Document};
use super::error::{likely, suggest};
use super::{ConfigError, Result};

/// One table of a config, such as `[oracle]` or one `[[provider]]`.
///
/// Each method reads one key, gives `None` if it is absent, and reports a mistake with its file
/// and line. A key that nothing has read by the end is a mistake too.
pub struct Section<'a> {
    pub(super) document: &'a Document<'a>,
    table: Option<&'a DeTable<'a>>,
    /// The keys that lead here, joined by dots.
    path: String,
    /// Where the table starts in the text.
    offset: Option<usize>,
    asked: Vec<Field>,
}

/// A key that was asked for.
#[derive(Clone)]
pub(crate) struct Field {
    key: String,
    kind: ValueKind,
}

/// What a key may hold.
#[derive(Clone)]
pub(crate) enum ValueKind {
    Text,
    Secret,
    Path,
    Size,
    Duration,
    Address,
    Regex,
    Flag,
    Number,
    Integer(u64, u64),
    Choice(Vec<String>),
    Choices(Vec<String>),
    List,
    /// A table whose keys are the user's own.
    Map,
    Table(Vec<Field>),
    Tables(Vec<Field>),
    Ignored,
}

impl ValueKind {
    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Text | Self::Secret => "text in quotes".to_owned(),
            Self::Path => "a path in quotes".to_owned(),
            Self::Size => super::values::SIZE.to_owned(),
            Self::Duration => super::values::DURATION.to_owned(),
            Self::Address => super::values::ADDRESS.to_owned(),
            Self::Regex => "a regular expression in quotes".to_owned(),
            Self::Ignored => "anything".to_owned(),
            Self::Flag => "true or false".to_owned(),
            Self::Number => "a number, zero or above".to_owned(),
            Self::Integer(least, most) => format!("a whole number from {least} to {most}"),
            Self::Choice(names) => format!("one of {}", names.join(", ")),
            Self::Choices(names) => format!("a list of some of {}", names.join(", ")),
            Self::List => "a list, such as [\"a\", \"b\"]".to_owned(),
            Self::Map => "a table, such as { name = \"value\" }".to_owned(),
            Self::Table(_) => "a section, headed in [single brackets]".to_owned(),
            Self::Tables(_) => {
                "a section that may repeat, headed in [[double brackets]]".to_owned()
            }
        }
    }
}

type Value<'a> = &'a Spanned<DeValue<'a>>;

impl<'a> Section<'a> {
    /// Reads a whole document with `read`.
    pub(super) fn root<T>(
        document: &'a Document<'a>,
        table: &'a DeTable<'a>,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let table = Some(table);
        let path = String::new();
        let mut root = Self { document, table, path, offset: None, asked: Vec::new() };
        let outcome = read(&mut root)?;
        root.finish().map(|_| outcome)
    }

    /// A mistake at `key`. The message should give the cause and the remedy, and never a secret.
    pub fn error(&self, key: &str, message: impl Display) -> ConfigError {
        let written = self.table.and_then(|table| table.get_key_value(key));
        let offset = written.map(|(key, _)| key.span().start).or(self.offset);
        self.document.error(offset, Some(self.path_of(key)), message.to_string())
    }

    /// Reads a key that must be there, as in `section.required("url", Section::text)`.
    pub fn required<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&mut Self, &str) -> Result<Option<T>>,
    ) -> Result<T> {
        let value = read(self, key);
        self.mark_required(key);
        value?.ok_or_else(|| {
            if let Some(slip) = likely(key, &self.unread()) {
                return self.error(slip, format_args!("`{key}` is missing; did you mean it here?"));
            }
            let kind = self.asked.last().map(|field| field.kind.describe()).unwrap_or_default();
            self.error(key, format_args!("is missing; add it, as {kind}"))
        })
    }

    /// Tells the schema that this table needs `key`, which has been read. It checks nothing.
    pub(crate) fn mark_required(&self, key: &str) {
        let mut asked = self.document.asked.borrow_mut();
        asked.iter_mut().rfind(|it| it.key == key).into_iter().for_each(|it| it.is_required = true);
    }

    /// Reads the table at `key` with `read`. One that is absent reads as empty.
    pub fn table<T>(&mut self, key: &str, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.note(key, ValueKind::Table(Vec::new()));
        let mut inner = self.inner(key, self.value(key), &ValueKind::Table(Vec::new()))?;
        let outcome = read(&mut inner)?;
        self.ask(key, ValueKind::Table(inner.finish()?));
        Ok(outcome)
    }

    /// Reads each table of the list at `key` with `read`.
    pub fn tables<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.note(key, ValueKind::Tables(Vec::new()));
        let mut outcomes = Vec::new();
        let mut fields = Vec::new();
        for value in self.value(key).map(items).unwrap_or_default() {
            let mut inner = self.inner(key, Some(value), &ValueKind::Tables(Vec::new()))?;
            outcomes.push(read(&mut inner)?);
            fields.extend(inner.finish()?);
        }
        self.ask(key, ValueKind::Tables(fields));
        Ok(outcomes)
    }

    /// Reads a table whose keys are the user's own, calling `read` with each of them.
    pub fn entries<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Self, &str) -> Result<T>,
    ) -> Result<Vec<T>> {
        let value = self.ask(key, ValueKind::Map);
        let mut inner = self.inner(key, value, &ValueKind::Map)?;
        inner.unread().into_iter().map(|name| read(&mut inner, name)).collect()
    }

    /// Whether `key` is written.
    pub fn has(&self, key: &str) -> bool {
        self.document.restarts.borrow_mut().switches.insert(self.path_of(key));
        self.value(key).is_some()
    }

    /// Lets `key` pass with a warning, if it is written and nothing has read it.
    pub(crate) fn ignore(&mut self, key: &str, reason: impl Display) {
        if self.unread().contains(&key) {
            self.warn(key, format_args!("is ignored, since {reason}"));
            self.ask(key, ValueKind::Ignored);
        }
    }

    /// Notes something at `key` that is allowed, but probably not meant.
    pub(crate) fn warn(&self, key: &str, message: impl Display) {
        self.document.warnings.borrow_mut().push(self.error(key, message).to_string());
    }

    /// Declares that a reload applies a change to `key`. Any other change asks for a restart.
    pub(crate) fn reloadable(&self, key: &str) {
        self.document.restarts.borrow_mut().reloadable.insert(self.path_of(key));
    }

    /// Where relative paths start.
    pub(crate) fn folder(&self) -> &Path {
        self.document.folder
    }

    /// Runs `read`, and gives a digest of the keys and files that it read. Layout and comments
    /// do not count.
    pub(crate) fn digest<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, u64)> {
        let keys = self.asked.len();
        let files = self.document.files.borrow().len();
        let outcome = read(self)?;
        let mut hasher = DefaultHasher::new();
        for field in &self.asked[keys..] {
            if let Some(value) = self.value(&field.key) {
                field.key.hash(&mut hasher);
                hash_value(value.get_ref(), &mut hasher);
            }
        }
        self.document.files.borrow()[files..].hash(&mut hasher);
        Ok((outcome, hasher.finish()))
    }

    /// A digest of each written key's value.
    pub(crate) fn digests(&self) -> std::collections::BTreeMap<String, u64> {
        let digest = |value: Value<'_>| {
            let mut hasher = DefaultHasher::new();
            hash_value(value.get_ref(), &mut hasher);
            hasher.finish()
        };
        let written = self.table.into_iter().flatten();
        written.map(|(key, value)| (key.get_ref().to_string(), digest(value))).collect()
    }

    pub(super) fn ask(&mut self, key: &str, kind: ValueKind) -> Option<Value<'a>> {
        self.note(key, kind.clone());
        self.asked.push(Field { key: key.to_owned(), kind });
        self.value(key)
    }

    fn note(&self, key: &str, kind: ValueKind) {
        let asked =
            Asked { table: self.path.clone(), key: key.to_owned(), kind, is_required: false };
        self.document.asked.borrow_mut().push(asked);
    }

    pub(super) fn value(&self, key: &str) -> Option<Value<'a>> {
        self.table?.get(key)
    }

    pub(super) fn path_of(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }

    fn inner(&self, key: &str, value: Option<Value<'a>>, kind: &ValueKind) -> Result<Self> {
        let wrong = || self.error(key, format_args!("must be {}", kind.describe()));
        Ok(Self {
            document: self.document,
            table: value.map(|value| value.get_ref().as_table().ok_or_else(wrong)).transpose()?,
            path: self.path_of(key),
            offset: value.map(|value| value.span().start).or(self.offset),
            asked: Vec::new(),
        })
    }

    /// The written keys that nothing has asked for, in the order of the file.
    fn unread(&self) -> Vec<&'a str> {
        let mut keys: Vec<_> = self.table.into_iter().flat_map(|table| table.keys()).collect();
        keys.sort_by_key(|key| key.span().start);
        let keys = keys.into_iter().map(|key| key.get_ref().as_ref());
        keys.filter(|&key| self.asked.iter().all(|field| field.key != key)).collect()
    }

    fn finish(self) -> Result<Vec<Field>> {
        let Some(&key) = self.unread().first() else { return Ok(self.asked) };
        let home = self.asked.iter().find(|field| {
            matches!(&field.kind, ValueKind::Table(inner) | ValueKind::Tables(inner)
                if inner.iter().any(|field| field.key == key))
        });
        let valid: Vec<_> = self.asked.iter().map(|field| field.key.as_str()).collect();
        let remedy = match home {
            Some(home) => format!("move it to the {} section", self.path_of(&home.key)),
            None => suggest(key, &valid),
        };
        Err(self.error(key, format_args!("unknown key; {remedy}")))
    }
}

/// The items of a list. A lone value is a list of one.
pub(super) fn items<'v, 'a>(value: &'v Spanned<DeValue<'a>>) -> &'v [Spanned<DeValue<'a>>] {
    value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items)
}

pub(super) fn hash_value(value: &DeValue<'_>, hasher: &mut DefaultHasher) {
    value.type_str().hash(hasher);
    match value {
        DeValue::Array(items) => items.iter().for_each(|item| hash_value(item.get_ref(), hasher)),
        DeValue::Table(table) => {
            for (key, value) in table {
                key.get_ref().hash(hasher);
                hash_value(value.get_ref(), hasher);
            }
        }
        scalar => super::scalars::written(scalar).hash(hasher),
    }
}
