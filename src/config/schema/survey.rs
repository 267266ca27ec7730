//! Finds every key of the config, by watching what the reader asks for.
//!
//! The reader is run on an empty config, then on one for each section, choice and optional key
//! that it mentions, and so on. Where it refuses a key or misses one, a made-up value is tried.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use crate::config::document::Document;
use crate::config::section::Kind;
use crate::config::{Catalog, Section, read};

/// The key on which a table's other keys depend.
pub(super) const VARIANT_KEY: &str = "type";
/// The name given to an entry of a table whose keys are the user's own.
pub(super) const ENTRY: &str = "ram";
/// Texts of which one should suit any key. None has a host name, so nothing is looked up.
const TEXTS: [&str; 6] =
    ["ram", "127.0.0.1:1", "http://127.0.0.1", "redis://127.0.0.1", "mysql://127.0.0.1/a", "/"];

/// TOML values, by their keys' dotted paths.
type Draft = BTreeMap<String, String>;

#[derive(Default)]
pub(super) struct Table {
    pub keys: BTreeMap<String, Kind>,
    /// The keys that every config with this table needed.
    pub required: Option<BTreeSet<String>>,
}

/// By path, and by the value of [`VARIANT_KEY`] in it or in a table above it.
pub(super) type Tables = BTreeMap<(String, Option<String>), Table>;

pub(super) fn survey() -> Tables {
    let (catalog, mut tables, mut tried) = (Catalog::default(), Tables::new(), BTreeSet::new());
    let mut drafts = VecDeque::from([Draft::new()]);
    while let Some(mut draft) = drafts.pop_front() {
        let (mended, asked) = mend(draft.clone(), &catalog);
        draft.extend(mended.clone().into_iter().filter(|(path, _)| split(path).1 == VARIANT_KEY));
        for (path, kind) in asked {
            let (table, key) = split(&path);
            let variant = variant(&mended, table);
            let values = match &kind {
                Some(kind @ (Kind::Choice(_) | Kind::Flag)) => values(kind),
                Some(Kind::Table(_) | Kind::Tables(_) | Kind::Map) => vec!["{}".into()],
                Some(_) => Vec::new(),
                // The reader only looked whether it is there. If it is, it will say what it wants.
                None => vec!["{}".into()],
            };
            for value in values {
                // A choice of variant is tried once, whichever variant mentioned it.
                let under = variant.clone().filter(|_| key != VARIANT_KEY);
                if tried.insert((under, path.clone(), value.clone())) {
                    let mut next = draft.clone();
                    next.insert(path.clone(), value);
                    if matches!(kind, Some(Kind::Map)) {
                        next.insert(format!("{path}.{ENTRY}"), "''".into());
                    }
                    drafts.push_back(next);
                }
            }
            let found = tables.entry((table.to_owned(), variant)).or_default();
            found.note_written(&mended, table);
            kind.into_iter().for_each(|kind| found.note_key(key, kind));
        }
    }
    tables
}

impl Table {
    fn note_key(&mut self, key: &str, kind: Kind) {
        match (self.keys.get_mut(key), kind) {
            (Some(Kind::Choice(known)), Kind::Choice(mut more)) => {
                more.retain(|name| !known.contains(name));
                known.extend(more);
            }
            (Some(_), _) | (_, Kind::Ignored) => {}
            (None, kind) => drop(self.keys.insert(key.to_owned(), kind)),
        }
    }

    fn note_written(&mut self, draft: &Draft, table: &str) {
        if draft.contains_key(table) {
            let paths = draft.keys().map(|path| split(path));
            let written: BTreeSet<_> =
                paths.filter(|(parent, _)| *parent == table).map(|(_, key)| key.into()).collect();
            self.required = Some(self.required.as_ref().unwrap_or(&written) & &written);
        }
    }
}

/// Tries values for the key that the reader objects to, until it is content or none is left.
/// Gives the draft as it is then, and what the reader asked of it.
fn mend(mut draft: Draft, catalog: &Catalog) -> (Draft, Vec<(String, Option<Kind>)>) {
    let mut attempts = BTreeMap::<String, usize>::new();
    loop {
        let is_leaf = |path: &str| draft.keys().all(|other| split(other).0 != path);
        let lines = draft.iter().filter(|(path, _)| is_leaf(path));
        let text: String = lines.map(|(path, value)| format!("{path} = {value}\n")).collect();
        let document = Document::new(String::new(), &text, Path::new(""));
        let outcome = document.parse().and_then(|table| {
            Section::root(&document, &table, |root| read(root, catalog, None)).map(drop)
        });
        let asked = document.asked.take();
        let remedy = outcome.err().and_then(|mistake| {
            let path = mistake.key?;
            let kind =
                asked.iter().filter(|(asked, _)| *asked == path).find_map(|(_, k)| k.as_ref());
            let attempt = attempts.entry(path.clone()).and_modify(|count| *count += 1).or_default();
            Some((path, values(kind?).into_iter().nth(*attempt)?))
        });
        match remedy {
            Some((path, value)) => draft.insert(path, value),
            None => return (draft, asked),
        };
    }
}

fn values(kind: &Kind) -> Vec<String> {
    let texts = match kind {
        Kind::Choice(names) | Kind::Choices(names) => names.iter().map(String::as_str).collect(),
        Kind::Path => vec!["/dev/null"],
        Kind::Size => vec!["1GiB"],
        Kind::Duration | Kind::Number => vec!["1", "10"],
        Kind::Address => vec!["127.0.0.1:1"],
        Kind::Flag => vec!["true"],
        Kind::Text | Kind::Secret | Kind::Regex | Kind::List => TEXTS.to_vec(),
        Kind::Integer(least, _) => return vec![least.to_string()],
        Kind::Map => return TEXTS.map(|text| format!("{{ {ENTRY} = '{text}' }}")).to_vec(),
        Kind::Table(_) | Kind::Tables(_) | Kind::Ignored => Vec::new(),
    };
    texts.into_iter().map(|text| format!("'{text}'")).collect()
}

fn variant(draft: &Draft, table: &str) -> Option<String> {
    match draft.get(&format!("{table}.{VARIANT_KEY}")) {
        Some(value) => Some(value.trim_matches('\'').to_owned()),
        None if table.is_empty() => None,
        None => variant(draft, split(table).0),
    }
}

/// A path's table and key.
fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('.').unwrap_or(("", path))
}
