//! Format 1 of the Redis keys and SQL tables, byte for byte. These bytes must never be edited:
//! every later release has to read them.

use std::io::Write;
use std::process::{Command, Stdio};

use terrace::tiers::blob::{BlobOptions, Blobs};
use terrace::tiers::redis::{Redis as Tier, RedisOptions, Servers};
use terrace::tiers::testing::{Bench, body, key, put, read, version};
use terrace::tiers::{
    Durability, ErrorKind, Head, Label, Payload, Provider, Removal, Timestamp, Want,
};

use crate::support::stores::{Redis, mariadb};

/// The head of `sample`, in hex.
const HEAD: &str = "01090200000000000000010000000400000000000000070000000000000004000101006d";
const STAMP: &str = "AQABCQIAAAAAAAAAAQAAAAQAAAAAAAAABwAAAAAAAAAEAAEBAG1rrsb2-IWkdmI";
const GROUP: &str = "terrace:{a9}";

fn sample() -> (Head, Payload) {
    let mut head = Head::new(version(1), 4, Some(7));
    head.labels.set(Label::META, b"m").unwrap();
    (head, Payload::Bytes("body".into()))
}

async fn assert_serves_sample(tier: &dyn Provider) {
    let object = tier.get(&key("k"), Want::Whole).await.unwrap().unwrap();
    assert_eq!((object.head, object.body.into_bytes().await.unwrap()), (sample().0, "body".into()));
    let listed = tier.list(b"k", None, 10).await.unwrap();
    assert!(listed.objects.iter().all(|listed| listed.key == key("k")));
}

fn output(command: &mut Command, input: &str) -> String {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{input}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

#[tokio::test]
#[ignore = "needs Redis; run tests/run"]
async fn redis_format_1_is_written_and_read() {
    let (redis, bench) = (Redis::start(""), Bench::default());
    bench.clock.set(Timestamp(5_000_000));
    let tier = Tier::new(RedisOptions::new(Servers::Single(redis.url())), bench.context()).unwrap();
    let run =
        |line: &str| output(Command::new("redis-cli").args(["-p", &redis.port.to_string()]), line);
    let hex = |name: &str, field: &str| {
        let script = "return (redis.call('HGET', KEYS[1], ARGV[1]):gsub('.', \
                      function(c) return string.format('%02x', c:byte()) end))";
        run(&format!("EVAL \"{script}\" 1 {name} {field}"))
    };
    let (record, version_1) = (format!("{GROUP}o:k"), "000000000000000000020000000001");
    let (head, payload) = sample();
    tier.put(&key("k"), &head, &payload, Durability::Process).await.unwrap();
    let mut names: Vec<_> = run("KEYS *").lines().map(String::from).collect();
    names.sort();
    assert_eq!(names, ["a", "k", "o:k", "s"].map(|name| format!("{GROUP}{name}")));
    assert_eq!(run(&format!("HKEYS {record}")), "v\nh\nb");
    assert_eq!(run(&format!("HMGET {record} v b")), format!("{version_1}\nbody"));
    assert_eq!(hex(&record, "h"), HEAD);
    assert_eq!(run(&format!("ZRANGE {GROUP}k 0 -1 WITHSCORES")), "k\n0");
    assert_eq!(run(&format!("ZRANGE {GROUP}a 0 -1 WITHSCORES")), "k\n5000");
    assert_eq!(run(&format!("HMGET {GROUP}s k \"\"")), "444\n444");

    let large = body(1, (512 << 10) + 3);
    put(&tier, &key("k"), 2, &large).await;
    let chunks = run(&format!("HGET {record} c"));
    let id = chunks.strip_suffix(" 2").filter(|id| id.len() == 32).unwrap();
    assert_eq!([0, 1].map(|n| run(&format!("STRLEN {GROUP}c:{id}:{n}"))), ["524288", "3"]);
    tier.delete(&key("k"), Removal::Below(version(3)), Durability::Process).await.unwrap();
    assert_eq!(run(&format!("HGETALL {record}")), "v\n000000000000000000040000000001");

    let escaped: String = HEAD
        .as_bytes()
        .chunks(2)
        .map(|pair| format!("\\x{}", str::from_utf8(pair).unwrap()))
        .collect();
    run(&format!("FLUSHALL\nHSET {record} v {version_1} h \"{escaped}\" b body"));
    assert_serves_sample(&tier).await;
    run(&format!("HDEL {record} b\nHSET {record} c \"ab 1\"\nSET {GROUP}c:ab:0 body"));
    assert_serves_sample(&tier).await;
    run(&format!("HSET {record} h \"\\x02\""));
    let newer = tier.get(&key("k"), Want::Whole).await.unwrap_err();
    assert_eq!(newer.kind(), ErrorKind::UnknownFormat);
}

/// `run` executes statements, and gives their rows with tabs between the columns.
async fn check_sql(tier: Blobs, run: impl Fn(&str) -> String) {
    run(&format!(
        "CREATE TABLE terrace_objects_1 (name VARBINARY(512) NOT NULL PRIMARY KEY, id VARBINARY(32) NOT NULL, \
         size BIGINT NOT NULL, stamp VARBINARY(256) NOT NULL, body MEDIUMBLOB NOT NULL); \
         INSERT INTO terrace_objects_1 VALUES (x'6b', x'6162', 4, x'{}', x'626f6479');",
        STAMP.bytes().map(|byte| format!("{byte:02x}")).collect::<String>()
    ));
    assert_serves_sample(&tier).await;

    tier.delete(&key("k"), Removal::Copy(version(1)), Durability::Process).await.unwrap();
    let (head, payload) = sample();
    tier.put(&key("k"), &head, &payload, Durability::Process).await.unwrap();
    let rows = "SELECT name, length(id), size, stamp, body FROM terrace_objects_1;";
    assert_eq!(run(rows), format!("k\t32\t4\t{STAMP}\tbody"));

    let large = body(1, (1 << 20) + 3);
    put(&tier, &key("k"), 2, &large).await;
    let chunks = "SELECT number, length(c.body), size, length(o.body) FROM terrace_chunks_1 c \
                  JOIN terrace_objects_1 o ON o.id = c.id ORDER BY number;";
    assert_eq!(run(chunks), "0\t1048576\t1048579\t0\n1\t3\t1048579\t0");
    assert!(read(&tier, &key("k")).await == Some(large));

    put(&tier, &key("a key"), 1, &"v".into()).await;
    let hashed = "SELECT name FROM terrace_objects_1 WHERE size = 1;";
    assert_eq!(run(hashed), ".terrace/keys/3fa3a5a08ee7712680ab2dbcddbecaf0");
}

#[tokio::test]
#[ignore = "needs sqlite3; run tests/run"]
async fn sqlite_format_1_is_written_and_read() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cache.db");
    let tier = Blobs::sqlite(&path, BlobOptions::default(), Bench::default().context());
    check_sql(tier, |sql| output(Command::new("sqlite3").arg("-tabs").arg(&path), sql)).await;
}

#[tokio::test]
#[ignore = "needs MariaDB; run tests/run"]
async fn mysql_format_1_is_written_and_read() {
    let (url, _daemon, _dir) = mariadb(1);
    let port = url.trim_end_matches('/').rsplit(':').next().unwrap();
    let tier =
        Blobs::mysql(&format!("{url}d0"), BlobOptions::default(), Bench::default().context());
    let client = ["--no-defaults", "-h127.0.0.1", "-uroot", "-N", "-P", port, "d0"];
    check_sql(tier.unwrap(), |sql| output(Command::new("mariadb").args(client), sql)).await;
}
