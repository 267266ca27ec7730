//! MySQL.

use std::process::Command;

use terrace::tiers::blob::{BlobOptions, Blobs};
use terrace::tiers::provider_contract;
use terrace::tiers::testing::Bench;

use super::proxy::Proxy;
use super::{IdleCloses, REFUSED, every_acknowledged_write_lands};
use crate::support::stores::mariadb;
use crate::support::{Terrace, body};

#[test]
#[ignore = "needs MariaDB; run tests/run"]
fn mysql_keeps_the_contract_and_every_write_through_faults_with_few_rights_and_small_packets() {
    let (url, _daemon, _dir) = mariadb(12);
    let address = url.trim_start_matches("mysql://root@").trim_end_matches('/');
    let run = |statements: &str| {
        let mut client = Command::new("mariadb");
        client.args([
            "--no-defaults",
            "-h127.0.0.1",
            "-uroot",
            "-P",
            address.split(':').nth(1).unwrap(),
        ]);
        let output = client.args(["--delimiter=;;", "-e", statements, "d0"]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    run("SET GLOBAL max_allowed_packet = 1048576");
    let proxy = Proxy::tcp(address);
    let mut databases = (1..).map(|n| proxy.within(&format!("{url}d{n}")));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut open = async |bench: &Bench| {
            let tier =
                Blobs::mysql(&databases.next().unwrap(), BlobOptions::default(), bench.context());
            (IdleCloses::new(tier.unwrap(), &proxy), ())
        };
        provider_contract!(in_turn open);
    });

    let provider = |user| {
        format!(
            "[[provider]]\ntype = 'mysql'\nquality = 0\ntimeout = 60\nurl = 'mysql://{user}@{address}/d0'\n"
        )
    };
    let owner = Terrace::start(&provider("root"));
    for n in 0..2 {
        owner.put("fills a row", body(n, 1 << 20));
        assert!(owner.read("fills a row") == Some(body(n, 1 << 20)));
    }
    // A session that is read-only stands for a connection to the old primary after a failover.
    run(
        "CREATE USER app@'127.0.0.1';; GRANT SELECT, INSERT, UPDATE, DELETE ON d0.* TO app@'127.0.0.1';; \
         SET GLOBAL init_connect = 'SET SESSION TRANSACTION READ ONLY'",
    );
    let server = Terrace::start(&provider("app"));
    assert!(server.read("fills a row").is_some());
    run("SET GLOBAL init_connect = ''");
    server.put("after the failover", "v");

    run(&format!(
        "CREATE TRIGGER refuse BEFORE INSERT ON terrace_objects_1 FOR EACH ROW \
         IF NEW.name = '{REFUSED}' THEN SIGNAL SQLSTATE '45000'; END IF"
    ));
    every_acknowledged_write_lands(&provider("app"), &proxy, || run("DROP TRIGGER refuse"));
}
