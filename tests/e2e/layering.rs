//! Imports in `src/` run down the layers, never up.

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

use crate::support::programs::checkout;

/// From the top. A module may import only those after it. CONTRIBUTING.md says what each is for.
const LAYERS: &[&str] = &[
    "fuzz",
    "cli",
    "server",
    "frontend",
    "gateway",
    "cluster",
    "engine",
    "origin",
    "simulation",
    "access",
    "console",
    "net",
    "config",
    "metrics",
    "fuzzing",
];

/// The public names that the crate's root takes from its modules.
const EXPORTS: &[(&str, &str)] = &[
    ("Builder", "server"),
    ("Config", "config"),
    ("ConfigError", "config"),
    ("Error", "server"),
    ("ErrorKind", "server"),
    ("ProviderSettings", "engine"),
    ("Secret", "config"),
    ("Section", "config"),
    ("Terrace", "server"),
];

/// Front ends share these, and otherwise know nothing of one another.
const SHARED_BY_FRONT_ENDS: &[&str] = &["api", "drop_in", "http"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

/// What is wrong with the imports in `text`, which is the module at the path `module`.
fn faults(module: &[&str], text: &str) -> Vec<String> {
    let rank = |name: &str| {
        let name = EXPORTS.iter().find(|(export, _)| *export == name).map_or(name, |it| it.1);
        LAYERS.iter().position(|layer| *layer == name)
    };
    let Some(own) = rank(module[0]) else { return vec![format!("{} has no layer", module[0])] };
    let path = Regex::new(r"\b(crate::|(?:super::)+)(\w+|\{[^;]*\})(?:::(\w+))?").unwrap();
    let first_names = Regex::new(r"[{,]\s*(\w+)").unwrap();
    let mut faults = Vec::new();
    for found in path.captures_iter(text) {
        // A file's own test module adds a level, so its `super` may stop short of the root.
        let is_in_tests =
            text.find("mod tests {").is_some_and(|at| at < found.get(0).unwrap().start());
        let depth = module.len() + usize::from(is_in_tests);
        if &found[1] != "crate::" && found[1].matches("super").count() < depth {
            continue;
        }
        let listed = first_names.captures_iter(&found[2]).map(|name| name.get(1).unwrap().as_str());
        let is_upwards =
            listed.chain([&found[2]]).any(|name| rank(name).is_some_and(|it| it < own));
        let other = found.get(3).map(|name| name.as_str()).filter(|_| &found[2] == "frontend");
        let is_sideways = module[0] == "frontend"
            && other.is_some_and(|name| {
                name.starts_with(char::is_lowercase)
                    && module.get(1) != Some(&name)
                    && !SHARED_BY_FRONT_ENDS.contains(&name)
            });
        if is_upwards || is_sideways {
            faults.push(format!("{} imports {}", module.join("::"), &found[0]));
        }
    }
    faults
}

#[test]
fn no_import_runs_upwards() {
    let root = checkout("src");
    let (mut found, mut checked) = (Vec::new(), 0);
    for file in sources(&root) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Vec<_> = name.to_str().unwrap().split('/').filter(|it| *it != "mod").collect();
        if !matches!(module[..], ["lib" | "main"]) {
            found.extend(faults(&module, &fs::read_to_string(&file).unwrap()));
            checked += 1;
        }
    }
    assert!(checked > 100 && found.is_empty(), "{found:#?}");
}

#[test]
fn each_way_of_importing_upwards_is_seen() {
    for (module, text) in [
        (&["engine", "read"][..], "use crate::cluster::Cluster;"),
        (&["engine", "read"], "let x = super::super::gateway::f();"),
        (&["config"], "use crate::{metrics, Terrace};"),
        (&["frontend", "api"], "use crate::frontend::till::Till;"),
    ] {
        assert_eq!(faults(module, text).len(), 1, "{text}");
    }
    assert!(faults(&["engine", "read"], "use super::Error; use crate::config::Secret;").is_empty());
}
