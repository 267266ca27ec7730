//! Values from flags and the environment, laid over those of the file.
//!
//! They go into the parsed table before any reader sees it, so they are checked as the file's own
//! are. Each gets a position past the end of the text, by which a mistake names its flag.

use std::borrow::Cow;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use super::Config;
use super::document::Document;

pub(super) type ApplyOverlay =
    Arc<dyn Fn(&mut Overlay<'_, '_>) -> Result<(), String> + Send + Sync>;

/// A parsed config that is being changed. What the file wrote in a wrong shape is left for its
/// reader to report.
pub(crate) struct Overlay<'d, 'a> {
    pub(super) document: &'d Document<'a>,
    pub(super) root: &'d mut DeTable<'a>,
}

/// One table of a config.
#[derive(Clone, Copy)]
pub(crate) enum TablePath {
    Root,
    Table(&'static str),
    /// The table at this index of a list, such as `[[provider]]`.
    Item(&'static str, usize),
}

impl<'a> Overlay<'_, 'a> {
    /// The value of `key`, with its variables expanded.
    pub fn get(&self, table: TablePath, key: &str) -> Option<String> {
        let table = match table {
            TablePath::Root => &*self.root,
            TablePath::Table(name) => self.root.get(name)?.get_ref().as_table()?,
            TablePath::Item(list, index) => {
                super::section::items(self.root.get(list)?).get(index)?.get_ref().as_table()?
            }
        };
        let written = super::scalars::written(table.get(key)?.get_ref())?;
        super::values::expand(&written, |name| std::env::var(name).ok()).ok()
    }

    /// The tables of `list`.
    pub fn items(&self, list: &'static str) -> Vec<TablePath> {
        let count = self.root.get(list).map_or(0, |list| super::section::items(list).len());
        (0..count).map(|index| TablePath::Item(list, index)).collect()
    }

    /// Sets `key`, on behalf of the flag or variable `source`.
    pub fn set(&mut self, source: &str, table: TablePath, key: &'static str, value: &str) {
        let value = self.text(source, value);
        self.insert(source, table, key, value);
    }

    pub fn set_list(&mut self, source: &str, table: TablePath, key: &'static str, values: &[&str]) {
        let list = values.iter().map(|value| self.text(source, value)).collect();
        let list = self.spanned(source, DeValue::Array(list));
        self.insert(source, table, key, list);
    }

    /// Adds an empty table to the end of `list`.
    pub fn push(&mut self, source: &str, list: &'static str) -> TablePath {
        let mut tables = self.take_list(list);
        let added = TablePath::Item(list, tables.len());
        tables.push(self.spanned(source, DeValue::Table(DeTable::new())));
        self.put_list(source, list, tables);
        added
    }

    /// Removes a table from its list, so that those after it move up.
    pub fn remove(&mut self, source: &str, table: TablePath) {
        if let TablePath::Item(list, index) = table {
            let mut tables = self.take_list(list);
            tables.remove(index);
            self.put_list(source, list, tables);
        }
    }

    pub fn warn(&self, warning: &str) {
        self.document.warnings.borrow_mut().push(warning.to_owned());
    }

    fn take_list(&mut self, list: &str) -> Vec<Spanned<DeValue<'a>>> {
        let taken = self.root.remove(list);
        taken.map_or_else(Vec::new, |list| super::section::items(&list).to_vec())
    }

    fn put_list(&mut self, source: &str, list: &'static str, tables: Vec<Spanned<DeValue<'a>>>) {
        let tables = self.spanned(source, DeValue::Array(DeArray::from_iter(tables)));
        self.insert(source, TablePath::Root, list, tables);
    }

    fn insert(
        &mut self,
        source: &str,
        table: TablePath,
        key: &'static str,
        value: Spanned<DeValue<'a>>,
    ) {
        let spanned_key = self.spanned(source, Cow::Borrowed(key));
        if let TablePath::Table(name) = table
            && !self.root.contains_key(name)
        {
            let empty = self.spanned(source, DeValue::Table(DeTable::new()));
            self.insert(source, TablePath::Root, name, empty);
        }
        if let Some(table) = self.table_mut(table) {
            // Inserting alone would keep the old key, with its line.
            table.remove(key);
            table.insert(spanned_key, value);
        }
    }

    fn table_mut(&mut self, table: TablePath) -> Option<&mut DeTable<'a>> {
        let (name, index) = match table {
            TablePath::Root => return Some(self.root),
            TablePath::Table(name) => (name, 0),
            TablePath::Item(list, index) => (list, index),
        };
        let value = match self.root.get_mut(name)?.get_mut() {
            DeValue::Array(tables) => tables.get_mut(index)?.get_mut(),
            lone => lone,
        };
        if let DeValue::Table(table) = value { Some(table) } else { None }
    }

    /// The shell has expanded what it should, so nothing here is a variable.
    fn text(&self, source: &str, value: &str) -> Spanned<DeValue<'a>> {
        self.spanned(source, DeValue::String(value.replace("${", "$${").into()))
    }

    fn spanned<T>(&self, source: &str, value: T) -> Spanned<T> {
        let mut sources = self.document.sources.borrow_mut();
        sources.push(source.to_owned());
        let offset = self.document.text.len() + sources.len();
        Spanned::new(offset..offset, value)
    }
}

impl Config {
    /// Has `apply` change the config each time that it is read.
    pub(crate) fn overlaid(
        self,
        apply: impl Fn(&mut Overlay<'_, '_>) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        Self { overlay: Some(Arc::new(apply)), ..self }
    }
}
