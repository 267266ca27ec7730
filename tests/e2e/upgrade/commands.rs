//! The release's commands and flags remain, and each client works with the other's server.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use regex::Regex;

use super::{assert_keeps_fields, old_binary, start_old};
use crate::support::programs::succeed;
use crate::support::{BINARY, Terrace, two_tiers};

/// The subcommands that a command's help lists, and its flags and environment variables.
fn help(binary: &Path, command: &[String]) -> (Vec<String>, BTreeSet<String>) {
    let help = succeed(Command::new(binary).arg("help").args(command));
    let listed = help.split_once("\nCommands:\n").map_or("", |(_, rest)| rest);
    let names = listed.lines().map_while(|line| line.split_whitespace().next());
    let flag = Regex::new(r"(?m)^ {2,6}((?:-\w, )?)(--[\w-]+)|\[env: (\w+)").unwrap();
    let mut flags = BTreeSet::new();
    for found in flag.captures_iter(&help) {
        // A short flag counts together with its long one, so that it cannot change its meaning.
        flags.insert(found[0].trim().to_owned());
        flags.extend(found.get(2).map(|long| long.as_str().to_owned()));
    }
    (names.filter(|name| *name != "help").map(String::from).collect(), flags)
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn every_command_flag_and_variable_remains() {
    let mut commands = vec![Vec::new()];
    let mut checked = 0;
    while let Some(command) = commands.pop() {
        let (subcommands, old) = help(&old_binary(), &command);
        let (_, new) = help(BINARY.as_ref(), &command);
        let gone: Vec<_> = old.difference(&new).collect();
        assert!(gone.is_empty(), "{command:?} has lost {gone:?}");
        checked += old.len();
        commands.extend(subcommands.into_iter().map(|name| [&command[..], &[name]].concat()));
    }
    assert!(checked > 150, "{checked}");
}

/// Each command, and its exit status.
const SESSION: &[(&str, i32)] = &[
    ("put k trace.csv --ttl 1h --meta m --content-type text/csv --sync --json", 0),
    ("get k", 0),
    ("get k -o fetched --json", 0),
    ("ls", 0),
    ("ls k --limit 5 --encoded --json", 0),
    ("explain k --probe --json", 0),
    ("copy --from disk --to ram --prefix k --json", 0),
    ("stats --json", 0),
    ("delete k --json", 0),
    ("get k", 3),
    ("check --config terrace.toml", 0),
    ("check --config trace.csv", 2),
    ("simulate -c terrace.toml -t trace.csv --compare lru,cascade --sweep ram=1MiB,2MiB --json", 0),
];

/// What each command of the session prints.
fn run_session(client: &Path, server: &Terrace) -> Vec<String> {
    fs::write(server.path("trace.csv"), "key,size\na,10\nb,10\na,10\n").unwrap();
    let run = |&(arguments, status): &(&str, i32)| {
        let mut command = Command::new(client);
        command.args(arguments.split(' ')).env("TERRACE_SERVER", server.url(""));
        let output = command.current_dir(server.path("")).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{client:?} {arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    SESSION.iter().map(run).collect()
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn scripts_get_the_same_from_either_client_with_either_server() {
    let config = two_tiers("inclusive", "8MiB", "64MiB");
    let expected = run_session(&old_binary(), &start_old(&config));
    for (client, server) in [
        (old_binary(), Terrace::start(&config)),
        (BINARY.into(), Terrace::start(&config)),
        (BINARY.into(), start_old(&config)),
    ] {
        let printed = run_session(&client, &server);
        for (((arguments, _), old), new) in SESSION.iter().zip(&expected).zip(printed) {
            if arguments.ends_with("--json") {
                let [old, new] = [old, &new].map(|json| serde_json::from_str(json).unwrap());
                assert_keeps_fields(&old, &new, arguments);
            } else if !arguments.starts_with("check") {
                assert_eq!(old, &new, "{arguments}");
            }
        }
    }
}
