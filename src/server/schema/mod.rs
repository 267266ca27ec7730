//! The config's JSON Schema, for editors. It is worked out from the reader, so it cannot lag.
//!
//! It knows each key's kind. What depends on several keys is left to `terrace check`.

mod keys;

use serde_json::{Map, Value, json};

use crate::config::ValueKind;
use keys::{ENTRY, Tables, VARIANT_KEY};

pub(crate) fn json_schema() -> Value {
    let mut schema = table(&keys::collect(), "", None);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "Terrace's config".into();
    schema
}

fn table(tables: &Tables, path: &str, variant: Option<&String>) -> Value {
    let found = tables.get(&(path.to_owned(), variant.cloned()));
    let Some(found) = found else { return variants(tables, path) };
    let properties = found.iter().map(|(key, found)| {
        let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
        (key.clone(), value(tables, &path, variant, &found.kind))
    });
    let required = found.iter().filter(|(_, key)| key.is_required).map(|(name, _)| name);
    json!({
        "type": "object",
        "properties": properties.collect::<Map<_, _>>(),
        "required": required.collect::<Vec<_>>(),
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

fn value(tables: &Tables, path: &str, variant: Option<&String>, kind: &ValueKind) -> Value {
    let one_or_more =
        |item: Value| json!({ "if": { "type": "array" }, "then": { "items": item }, "else": item });
    // Any value may be quoted, so that it can come from the environment.
    let or_text =
        |kind| json!({ "type": [kind, "string"], "minimum": 0, "pattern": "^\\s*[0-9.]|\\$\\{" });
    let mut schema = match kind {
        ValueKind::Text
        | ValueKind::Secret
        | ValueKind::Path
        | ValueKind::Regex
        | ValueKind::Address => {
            json!({ "type": "string" })
        }
        ValueKind::Size => or_text("integer"),
        ValueKind::Duration | ValueKind::Number => or_text("number"),
        ValueKind::Integer(least, most) => {
            let mut number = or_text("integer");
            number["minimum"] = (*least).into();
            number["maximum"] = (*most).into();
            number
        }
        ValueKind::Flag => {
            let words = ["true".into(), "false".into()];
            json!({ "type": ["boolean", "string"], "pattern": any_case(&words) + "|\\$\\{" })
        }
        ValueKind::Choice(names) => choice(names),
        ValueKind::Choices(names) => one_or_more(choice(names)),
        ValueKind::List => one_or_more(json!({ "type": ["string", "number"] })),
        ValueKind::Map => {
            let entries = tables.get(&(path.to_owned(), variant.cloned()));
            let entry = entries.and_then(|entries| entries.get(ENTRY)).map(|key| &key.kind);
            let entry = entry.map(|kind| value(tables, &format!("{path}.{ENTRY}"), variant, kind));
            json!({ "type": "object", "additionalProperties": entry.unwrap_or(true.into()) })
        }
        ValueKind::Table(_) => table(tables, path, variant),
        ValueKind::Tables(_) => json!({ "type": "array", "items": table(tables, path, variant) }),
        ValueKind::Ignored => json!({}),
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

    use crate::config::keys_asked;
    use crate::server::setup::{Features, Setup};

    /// The text of every file that reads a section.
    fn sources(path: &Path) -> String {
        if path.is_dir() {
            return path.read_dir().unwrap().map(|entry| sources(&entry.unwrap().path())).collect();
        }
        let text = std::fs::read_to_string(path).unwrap();
        if text.contains("&mut Section<") { text } else { String::new() }
    }

    #[test]
    fn every_sample_is_a_valid_config() {
        let features = Features::default();
        for sample in keys::samples(&features) {
            let (_, mistake) = keys_asked(&sample, |root| Setup::read(root, &features, None));
            assert!(mistake.is_none() || sample.contains("/dev/null"), "{sample}: {mistake:?}");
        }
    }

    #[test]
    fn the_samples_reach_every_key_that_the_source_names() {
        let readers = "text|secret|path|file|size|budget|duration|integer|number|flag|choices?|\
                       list|address|regex|required|tables?|entries";
        let call = Regex::new(&format!(r#"\.(?:{readers})\(\s*"(\w+)""#)).unwrap();
        let source = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
        let keys: Vec<_> = call.captures_iter(&source).map(|call| call[1].to_owned()).collect();
        let tables = keys::collect();
        let is_found = |key: &&String| tables.values().any(|table| table.contains_key(*key));
        let missed: Vec<_> = keys.iter().filter(|key| !is_found(key)).collect();
        assert!(keys.len() > 50 && missed.is_empty(), "add samples that reach {missed:?}");
    }

    #[test]
    fn a_section_that_is_optional_still_has_required_keys() {
        let schema = json_schema();
        assert_eq!(schema["properties"]["cluster"]["required"], json!(["me", "secret"]));
        let tls = &schema["properties"]["http"]["properties"]["tls"];
        assert_eq!(tls["required"], json!(["cert", "key"]));
    }

    #[test]
    fn every_provider_type_has_a_sample() {
        let tables = keys::collect();
        for name in Features::default().catalog.providers.into_keys() {
            assert!(tables.contains_key(&("provider".into(), Some(name.clone()))), "{name}");
        }
    }
}
