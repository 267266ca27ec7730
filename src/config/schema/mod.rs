//! The config's JSON Schema, for editors. It is worked out from the reader, so it cannot lag.
//!
//! It knows each key's kind. What depends on several keys is left to `terrace check`.

mod survey;

use serde_json::{Map, Value, json};

use super::section::Kind;
use survey::{ENTRY, Tables, VARIANT_KEY};

pub(crate) fn json_schema() -> Value {
    let mut schema = table(&survey::survey(), "", None);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "Terrace's config".into();
    schema
}

fn table(tables: &Tables, path: &str, variant: Option<&String>) -> Value {
    let found = tables.get(&(path.to_owned(), variant.cloned()));
    let Some(found) = found else { return variants(tables, path) };
    let properties = found.keys.iter().map(|(key, kind)| {
        let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
        (key.clone(), value(tables, &path, variant, kind))
    });
    json!({
        "type": "object",
        "properties": properties.collect::<Map<_, _>>(),
        "required": found.required.clone().unwrap_or_default(),
        "additionalProperties": false,
    })
}

/// A table whose keys depend on one of them.
fn variants(tables: &Tables, path: &str) -> Value {
    let names = tables.keys().filter(|(table, _)| table == path);
    let names: Vec<_> = names.filter_map(|(_, variant)| variant.clone()).collect();
    let cases = names.iter().map(|name| {
        let is_it = json!({ VARIANT_KEY: { "pattern": any_case(std::slice::from_ref(name)) } });
        json!({
            "if": { "properties": is_it, "required": [VARIANT_KEY] },
            "then": table(tables, path, Some(name)),
        })
    });
    json!({
        "type": "object",
        "properties": { VARIANT_KEY: choice(&names) },
        "required": [VARIANT_KEY],
        "allOf": cases.collect::<Vec<_>>(),
    })
}

fn value(tables: &Tables, path: &str, variant: Option<&String>, kind: &Kind) -> Value {
    let one_or_more =
        |item: Value| json!({ "if": { "type": "array" }, "then": { "items": item }, "else": item });
    // Any value may be quoted, so that it can come from the environment.
    let or_text =
        |kind| json!({ "type": [kind, "string"], "minimum": 0, "pattern": "^\\s*[0-9.]|\\$\\{" });
    let mut schema = match kind {
        Kind::Text | Kind::Secret | Kind::Path | Kind::Regex | Kind::Address => {
            json!({ "type": "string" })
        }
        Kind::Size => or_text("integer"),
        Kind::Duration | Kind::Number => or_text("number"),
        Kind::Integer(least, most) => {
            let mut number = or_text("integer");
            (number["minimum"], number["maximum"]) = ((*least).into(), (*most).into());
            number
        }
        Kind::Flag => {
            let words = ["true".into(), "false".into()];
            json!({ "type": ["boolean", "string"], "pattern": any_case(&words) + "|\\$\\{" })
        }
        Kind::Choice(names) => choice(names),
        Kind::Choices(names) => one_or_more(choice(names)),
        Kind::List => one_or_more(json!({ "type": ["string", "number"] })),
        Kind::Map => {
            let entries = tables.get(&(path.to_owned(), variant.cloned()));
            let entry = entries.and_then(|entries| entries.keys.get(ENTRY));
            let entry = entry.map(|kind| value(tables, &format!("{path}.{ENTRY}"), variant, kind));
            json!({ "type": "object", "additionalProperties": entry.unwrap_or(true.into()) })
        }
        Kind::Table(_) => table(tables, path, variant),
        Kind::Tables(_) => json!({ "type": "array", "items": table(tables, path, variant) }),
        Kind::Ignored => json!({}),
    };
    schema["description"] = kind.describe().into();
    schema
}

/// The list is what editors offer, and the pattern what the reader takes.
fn choice(names: &[String]) -> Value {
    json!({ "anyOf": [{ "enum": names }, { "type": "string", "pattern": any_case(names) + "|\\$\\{" }] })
}

fn any_case(names: &[String]) -> String {
    let letter = |c: char| match c {
        '-' | '_' => "[-_ ]?".to_owned(),
        _ if c.is_ascii_digit() => c.to_string(),
        _ => format!("[{}{}]", c.to_ascii_lowercase(), c.to_ascii_uppercase()),
    };
    let names: Vec<String> = names.iter().map(|name| name.chars().map(letter).collect()).collect();
    format!("^({})$", names.join("|"))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use regex::Regex;

    use super::*;

    fn sources(folder: &Path) -> String {
        let read = |path: std::path::PathBuf| match path.is_dir() {
            // These read other programs' keys.
            true if path.ends_with("foreign") => String::new(),
            true => sources(&path),
            false => std::fs::read_to_string(path).unwrap(),
        };
        folder.read_dir().unwrap().map(|entry| read(entry.unwrap().path())).collect()
    }

    /// A key is missed if none of the survey's made-up values gets the reader as far as it.
    #[test]
    fn the_survey_finds_every_key_that_the_source_names() {
        let readers = "text|secret|path|file|size|budget|duration|integer|number|flag|choices?|\
                       list|address|regex|required|tables?|entries";
        let call = Regex::new(&format!(r#"\.(?:{readers})\(\s*"(\w+)""#)).unwrap();
        let source = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/config"));
        let keys: Vec<_> = call.captures_iter(&source).map(|call| call[1].to_owned()).collect();
        let tables = survey::survey();
        let is_found = |key: &&String| tables.values().any(|table| table.keys.contains_key(*key));
        let missed: Vec<_> = keys.iter().filter(|key| !is_found(key)).collect();
        assert!(keys.len() > 50 && missed.is_empty(), "{missed:?}");
    }
}
