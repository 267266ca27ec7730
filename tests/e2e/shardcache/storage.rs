//! Data that shardcached stored, opened in place.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::client::*;
use super::{Shardcached, free_address};
use crate::support::eventually;
use crate::support::stores::{Redis, mariadb};

/// The storage starts with `FOO` = `old`, and ends with `FOO` = `new` and `café` = `crème`.
fn exercise(client: &mut Client) {
    assert_eq!((client.get("FOO"), client.call(EXISTS, &[b"FOO"])), ("old".into(), YES.into()));
    assert_eq!(client.call(ADD, &[b"FOO", b"other"]), TAKEN);
    for (key, value) in [("FOO", "new"), ("café", "crème"), ("a", "deleted"), ("k3", "replaced")]
    {
        client.set(key, value);
    }
    assert_eq!(client.call(DEL, &[b"a"]), OK);
    assert_eq!(client.call(SET, &[b"k3", b"volatile", &60u32.to_be_bytes()]), OK);
    assert_eq!(client.index(), [("FOO".into(), 3), ("café".into(), 6)]);
    eventually("a read has filled the cache", || {
        client.get("FOO") == "new" && client.counter("cached_items") == 1
    });
    assert_eq!((client.call(EVICT, &[b"FOO"]), client.counter("cached_items")), (OK.into(), 0));
    assert_eq!([client.get("FOO"), client.get("café"), client.get("a")], ["new", "crème", ""]);
}

/// Runs one statement, and gives its rows.
fn sqlite(file: &Path, statement: &str) -> String {
    let script = "import sqlite3, sys\n\
                  with sqlite3.connect(sys.argv[1]) as db: print(db.execute(sys.argv[2]).fetchall())";
    let output =
        Command::new("python3").args(["-c", script]).arg(file).arg(statement).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

#[test]
fn a_folder_is_opened_in_place() {
    let dir = tempfile::tempdir().unwrap();
    let files = [
        ("464f/464f4f", "old"),
        ("6100/61", "one"),
        ("63ff/636166ffff", "whose?"),
        ("464f/.tmp", "x"),
    ];
    for (name, value) in files {
        let path = dir.path().join("values").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, value).unwrap();
    }
    let server = Shardcached::alone_in(dir, "-H -t fs -o storage_path=values");
    let mut client = server.client("");
    assert_eq!([client.get("a"), client.get("café")], ["one", ""]);
    assert_eq!(client.call(GET, &[b"caf\xff\xff"]), b"");
    exercise(&mut client);
    let file = |name| fs::read_to_string(server.dir.path().join("values").join(name)).ok();
    let found =
        ["464f/464f4f", "63a9/636166c3a9", "6100/61", "6b33/6b33", "63ff/636166ffff"].map(file);
    assert_eq!(
        found.each_ref().map(Option::as_deref),
        [Some("new"), Some("crème"), None, None, Some("whose?")]
    );
}

#[test]
#[ignore = "needs python3; run tests/run"]
fn an_sqlite_table_is_opened_in_place() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("db");
    let columns =
        "key TEXT PRIMARY KEY, keysize INTEGER, keybytes BLOB, valuesize INTEGER, data BLOB";
    sqlite(&file, &format!("CREATE TABLE kept ({columns})"));
    sqlite(
        &file,
        "INSERT INTO kept VALUES ('464f4f', 3, x'464f4f', 3, x'6f6c64'), ('636166ffff', 5, x'636166c3a9', 1, x'31')",
    );
    let server = Shardcached::alone_in(dir, "-H -t sqlite -o dbfile=db,table=kept,valuefield=data");
    let mut client = server.client("");
    assert_eq!([client.get("café"), client.get("cafè")], ["1", ""]);
    exercise(&mut client);
    assert_eq!(
        sqlite(&file, "SELECT * FROM kept ORDER BY key"),
        r"[('464f4f', 3, b'FOO', 3, b'new'), ('636166c3a9', 5, b'caf\xc3\xa9', 6, b'cr\xc3\xa8me')]"
    );
}

#[test]
#[ignore = "needs MariaDB; run tests/run"]
fn a_mysql_table_is_made_and_opened_in_place() {
    let (url, _daemon, _dir) = mariadb(1);
    let port = url.trim_end_matches('/').rsplit(':').next().unwrap();
    let run = |statement: &str| {
        let flags =
            ["--no-defaults", "-h127.0.0.1", "-uroot", "-N", "-P", port, "d0", "-e", statement];
        let output = Command::new("mariadb").args(flags).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let options = format!("dbhost=127.0.0.1,dbport={port},dbuser=root,dbname=d0");
    let server = Shardcached::alone(&format!("-t mysql -o {options}"));
    let mut client = server.client("");
    assert_eq!(
        [client.call(EXISTS, &[b"FOO"]), client.call(SET, &[&[b'k'; 128], b"v"])],
        [NO, ERR]
    );
    run(
        "INSERT INTO storage VALUES ('464f4f', 'FOO', 3, 'old'), ('636166ffff', x'636166c3a9', 1, '1')",
    );
    assert_eq!([client.get("café"), client.get("cafè")], ["1", ""]);
    exercise(&mut client);
    let rows = || run("SELECT `key`, valuesize FROM storage ORDER BY 1");
    eventually("the deletes have landed", || {
        rows().split_whitespace().eq(["464f4f", "3", "636166c3a9", "6"])
    });
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn each_nodes_redis_is_opened_in_place_and_migrates() {
    let stores = [Redis::start(""), Redis::start("")];
    stores[0].cli("set FOO old");
    let [old, new] = ["peer1", "peer4"].map(|label| format!("{label}:{}", free_address()));
    let start = |store: &Redis, flags: String| {
        let flags = format!("-H -t redis -o host=127.0.0.1,port={} -n {old} {flags}", store.port);
        Shardcached::start(tempfile::tempdir().unwrap(), &flags)
    };
    let first = start(&stores[0], "-m peer1".into());
    exercise(&mut first.client(""));
    assert_eq!(stores[0].cli("get FOO"), "new");
    let second = start(&stores[1], format!("-m peer4 -x {new}"));
    eventually("every key has moved", || stores[0].cli("dbsize") == "0");
    assert_eq!([stores[1].cli("dbsize"), stores[1].cli("get FOO")], ["2", "new"]);
    assert_eq!(second.client("").get("café"), "crème");
}
