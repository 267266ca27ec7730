//! What an operator watches: logs, `stats --watch` and progress bars.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::programs::succeed;
use crate::support::stores::Daemon;
use crate::support::{BINARY, Terrace, body, signal};

fn client(server: &Terrace, program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("TERRACE_SERVER", server.url("")).env("TERM", "xterm").current_dir(server.path(""));
    command
}

#[test]
fn the_log_has_only_terraces_own_lines_as_text_or_json() {
    let log = |format| {
        let dir = tempfile::tempdir().unwrap();
        let mut server = Command::new(BINARY);
        server.args(["--port", "0", "--log-format", format]).current_dir(dir.path());
        let mut server =
            Daemon(server.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let first = lines.next().unwrap();
        signal(&server.0, "TERM");
        [first].into_iter().chain(lines).collect::<Vec<_>>()
    };
    let text = log("text");
    assert!(text[0].contains(" INFO started version="), "{text:?}");
    assert!(!text.concat().contains("actix"), "{text:?}");
    let json: Vec<Value> = log("json").iter().map(|line| line.parse().unwrap()).collect();
    assert_eq!(json.len(), text.len());
    assert_eq!((&json[0]["level"], &json[0]["message"]), (&"INFO".into(), &"started".into()));
    assert!(json[0]["address"].as_str().unwrap().starts_with("127.0.0.1:"));
}

#[test]
fn watching_shows_rates_and_outlasts_the_server() {
    let mut server = Terrace::standard();
    server.put("key", "body");
    let mut watch = client(&server, BINARY);
    watch.args(["stats", "--watch", "50ms"]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut watch = Daemon(watch.spawn().unwrap());
    let lines = BufReader::new(watch.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let mut totals = lines.filter(|line| line.contains(" hits, "));
    assert_eq!(
        totals.next().unwrap(),
        "0/s hits, 0/s misses, hit ratio -, 0/s writes, 0/s deletes"
    );
    server.read("key");
    assert!(totals.take(1000).any(|line| line.contains("hit ratio 100.0%")));

    server.stop("KILL");
    let complaint = BufReader::new(watch.0.stderr.as_mut().unwrap()).lines().next();
    assert!(complaint.unwrap().unwrap().contains(&server.address));
    assert!(watch.0.try_wait().unwrap().is_none());
}

#[test]
#[ignore = "needs script; run tests/run"]
fn progress_is_drawn_on_a_terminal_and_nowhere_else() {
    let server = Terrace::standard();
    fs::write(server.path("in"), body(1, 4 << 20)).unwrap();
    for arguments in ["put key in", "get key -o out"] {
        let mut on_terminal = client(&server, "script");
        on_terminal.args(["-qec", &format!("'{BINARY}' {arguments}"), "/dev/null"]);
        let screen = succeed(&mut on_terminal);
        assert!(screen.contains("/4.00 MiB") && screen.contains(" left"), "{screen:?}");
        assert_eq!(succeed(client(&server, BINARY).args(arguments.split(' '))), "");
    }
}
