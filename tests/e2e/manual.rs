//! The README's commands, the example configs, the links between pages and the generated help.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use regex::Regex;

use crate::support::BINARY;
use crate::support::programs::{checkout, from_pip, succeed};
use crate::support::stores::Daemon;

const DEFAULT_ADDRESS: &str = "127.0.0.1:5632";

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(checkout(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn manual() -> Vec<PathBuf> {
    ["docs/guides", "docs/reference", "docs/internals"].map(|group| files(group, "md")).concat()
}

fn pages() -> Vec<PathBuf> {
    [files("", "md"), manual()].concat()
}

fn blocks(page: &Path, language: &str) -> Vec<String> {
    let block = Regex::new(&format!("(?ms)^```{language}\n(.*?)^```")).unwrap();
    let text = fs::read_to_string(page).unwrap();
    block.captures_iter(&text).map(|found| found[1].to_owned()).collect()
}

/// A comment that starts with an arrow is what the command prints.
#[test]
#[ignore = "needs curl; run tests/run"]
fn the_readmes_commands_do_what_they_say() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Path::new(BINARY).parent().unwrap().display();
    let path = format!("{folder}:{}", std::env::var("PATH").unwrap());
    let (mut servers, mut address, mut checked) = (Vec::new(), String::new(), 0);
    for line in blocks(&checkout("README.md"), "sh").concat().lines() {
        let (command, comment) = line.split_once(" # ").unwrap_or((line, ""));
        let mut shell = Command::new("sh");
        shell.current_dir(dir.path()).envs([("PATH", &*path), ("no_proxy", "*")]).arg("-c");
        shell.env("TMPDIR", dir.path()).env("TERRACE_SERVER", &address);
        match command.trim() {
            // tests/packages runs the first, and the second is running this.
            "cargo install --locked --path ." | "tests/run" => {}
            serve @ ("cargo run --release" | "terrace" | "terrace demo") => {
                let serve = serve.replace("cargo run --release", "terrace");
                shell.arg(format!("exec {serve} --port 0")).stderr(Stdio::null());
                let mut server = Daemon(shell.stdout(Stdio::piped()).spawn().unwrap());
                let first = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next();
                address = first.unwrap().unwrap().rsplit('/').next().unwrap().to_owned();
                servers.push(server);
            }
            command => {
                let printed = succeed(shell.arg(command.replace(DEFAULT_ADDRESS, &address)));
                if let Some(promised) = comment.strip_prefix("→ ") {
                    assert!(printed.contains(promised), "{line}: {printed}");
                    checked += 1;
                }
            }
        }
    }
    assert!(checked >= 2);
}

/// Writes each TOML block of the manual to `dir`, with the files that they name, and gives
/// their paths and those of the configs that are files already.
fn examples(dir: &Path) -> Vec<PathBuf> {
    let folders = ["etc", "packaging/debian", "src/cli/demo"];
    let mut examples = folders.map(|folder| files(folder, "toml")).concat();
    for page in pages() {
        for (number, text) in blocks(&page, "toml").into_iter().enumerate() {
            let path = dir.join(format!("{}-{number}.toml", page.file_stem().unwrap().display()));
            if !text.contains("[dependencies]") {
                fs::write(&path, text).unwrap();
                examples.push(path);
            }
        }
    }
    examples
}

#[test]
#[ignore = "needs check-jsonschema and openssl; run tests/run"]
fn every_example_config_loads_and_fits_the_schema() {
    let dir = tempfile::tempdir().unwrap();
    let examples = examples(dir.path());
    let certify =
        "req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem";
    succeed(Command::new("openssl").args(certify.split(' ')).current_dir(dir.path()));
    let variable = Regex::new(r"\$\{(\w+)\}").unwrap();
    for example in &examples {
        let text = fs::read_to_string(example).unwrap();
        let names = variable.captures_iter(&text).map(|found| found[1].to_owned());
        let mut check = Command::new(BINARY);
        check.envs(names.map(|name| (name.clone(), format!("made-up-secret-for-{name}"))));
        succeed(check.args(["check", "--config"]).arg(example));
    }

    let schema = dir.path().join("schema.json");
    fs::write(&schema, succeed(Command::new(BINARY).args(["generate", "schema"]))).unwrap();
    succeed(from_pip("check-jsonschema").arg("--schemafile").arg(&schema).args(&examples));

    let mistakes = [
        "data_dri = 'x'",
        "http.workers = 0",
        "oracle.policy = 'cascde'",
        "provider = [{ name = 'no type' }]",
        "provider = [{ type = 'memory', bucket = 'b' }]",
        "provider = [{ type = 's3' }]",
        "provider = [{ type = 'disk', capacity = true }]",
        "oracle.rule = [{ verdicts.ram = 'MAYBE' }]",
    ];
    let mut check = from_pip("check-jsonschema");
    check.arg("--schemafile").arg(&schema).current_dir(dir.path());
    for (number, mistake) in mistakes.iter().enumerate() {
        fs::write(dir.path().join(format!("bad{number}.toml")), mistake).unwrap();
        check.arg(format!("bad{number}.toml"));
    }
    let report = String::from_utf8(check.output().unwrap().stdout).unwrap();
    for (number, mistake) in mistakes.iter().enumerate() {
        assert!(report.contains(&format!("bad{number}.toml::")), "{mistake}: {report}");
    }
}

#[test]
fn every_path_in_the_checkout_that_a_page_names_exists() {
    let path =
        Regex::new(r"`((?:benches|etc|fuzz|oracle|reuse|src|tests|tiers)/[\w./-]*)").unwrap();
    for page in pages() {
        for found in path.captures_iter(&fs::read_to_string(&page).unwrap()) {
            assert!(checkout(&found[1]).exists(), "{page:?} names {}", &found[1]);
        }
    }
}

#[test]
fn every_rust_example_is_a_doctest() {
    let root = fs::read_to_string(checkout("src/lib.rs")).unwrap();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let included = format!("\"../{}\"", page.strip_prefix(checkout("")).unwrap().display());
        assert!(!text.contains("```rust") || root.contains(&included), "src/lib.rs lacks {page:?}");
        assert!(!text.contains("```rust,ignore"), "{page:?}");
    }
}

fn anchors(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap().to_lowercase();
    let headings = text.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    let is_kept = |c: &char| c.is_alphanumeric() || "-_".contains(*c);
    headings.map(|(_, title)| title.replace(' ', "-").chars().filter(is_kept).collect()).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let readme = fs::read_to_string(checkout("README.md")).unwrap();
    for page in pages() {
        for found in link.captures_iter(&fs::read_to_string(&page).unwrap()) {
            let target =
                if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let has_anchor =
                |anchor: regex::Match| anchors(&target).contains(&anchor.as_str().into());
            assert!(
                target.exists() && found.get(2).is_none_or(has_anchor),
                "{page:?}: {}",
                &found[0]
            );
        }
    }
    for page in manual() {
        let row = format!("]({}) |", page.strip_prefix(checkout("")).unwrap().display());
        assert!(readme.contains(&row), "the README's table lacks {page:?}");
    }
}

#[test]
#[ignore = "needs mandoc; run tests/run"]
fn completions_complete_and_man_pages_render() {
    let dir = tempfile::tempdir().unwrap();
    let script = r#"source <("$0" generate completions bash)
        COMP_WORDS=(terrace stats --w) COMP_CWORD=2
        _terrace terrace --w stats && echo "${COMPREPLY[@]}""#;
    assert_eq!(succeed(Command::new("bash").args(["-c", script, BINARY])), "--watch\n");

    succeed(Command::new(BINARY).args(["generate", "man", "--output"]).arg(dir.path()));
    let overstrike = Regex::new(".\x08").unwrap();
    for (page, words) in [("terrace.1", "terrace-demo(1)"), ("terrace-put.1", "--ttl")] {
        let text = succeed(Command::new("mandoc").args(["-T", "ascii"]).arg(dir.path().join(page)));
        // Bold and underline are written as a character, a backspace and another.
        let text = overstrike.replace_all(&text, "");
        assert!(text.contains(words), "{text}");
    }
}
