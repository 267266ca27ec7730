//! Misses that an origin fills.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::StreamExt;
use futures::future::join_all;
use terrace_oracle::Inclusive;
use terrace_tiers::testing::key;
use terrace_tiers::{ByteRange, Medium, Want};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::rig::{Gate, Gated, Rig, policy, ram};
use crate::config::Config;
use crate::engine::{Error, Get, Lookup, Policy};
use crate::origin;

/// An origin that sends `first`, waits at the gate, sends `rest` and closes.
async fn with_origin(mode: &str, first: &'static str, rest: &'static str) -> (Rig, Arc<Gate>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gate = Arc::<Gate>::default();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let server_gate = Arc::clone(&gate);
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let mut lines = BufReader::new(socket).lines();
            while !lines.next_line().await.unwrap().unwrap().is_empty() {}
            let mut socket = lines.into_inner();
            socket
                .write_all(first.replacen('\n', "\nConnection: close\r\n", 1).as_bytes())
                .await
                .unwrap();
            server_gate.pass().await;
            let _ = socket.write_all(rest.as_bytes()).await;
        }
    });
    let config = format!("[[origin]]\nurl = '{url}'\nmode = '{mode}'");
    let (origins, _) = Config::default().parse(&config, origin::config::read).unwrap();
    let providers = vec![ram(1 << 20), Gated::new(Medium::Disk).spec("disk", 1)];
    (Rig::new(providers, Policy { origins, ..policy(Inclusive) }).await, gate)
}

const HALF: &str = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nab";

#[tokio::test]
async fn one_fetch_streams_to_every_client_and_fills_the_cache() {
    let (rig, gate) = with_origin("wait", HALF, "cd").await;
    gate.shut();
    let mut first = rig.hit("k").await.unwrap().body.into_stream();
    assert_eq!(first.next().await.unwrap().unwrap(), "ab");
    drop(first);
    let hits = join_all((0..100).map(|_| rig.hit("k"))).await;
    let tail = Get { want: Want::Range(ByteRange::Suffix(3)), ..Get::default() };
    let Ok(Lookup::Hit(part)) = rig.engine.get(&key("k"), tail).await else { panic!("a miss") };
    gate.open();
    assert_eq!(part.body.into_bytes().await.unwrap(), "bcd");
    for hit in hits {
        assert_eq!(hit.unwrap().body.into_bytes().await.unwrap(), "abcd");
    }
    rig.drain().await;
    assert_eq!((rig.tier_of("k").await, gate.calls.load(SeqCst)), ("ram".into(), 1));
}

#[tokio::test]
async fn a_fetch_does_not_replace_a_write_that_overlapped_it() {
    let (rig, gate) = with_origin("background", HALF, "cd").await;
    gate.shut();
    assert_eq!(rig.read("k").await, None);
    gate.holds_a_call().await;
    rig.put("k", "written").await;
    gate.open();
    assert_eq!(rig.read("other").await, None);
    rig.drain().await;
    assert_eq!(
        (rig.read("k").await.unwrap(), rig.read("other").await.unwrap()),
        ("written".into(), "abcd".into())
    );
}

#[tokio::test]
async fn a_read_of_some_tiers_does_not_fetch_over_what_the_others_hold() {
    let (rig, gate) = with_origin("wait", HALF, "cd").await;
    rig.put("k", "written").await;
    rig.evict("k", 0).await;
    let is_hit = async |name, want| {
        let in_ram = Get { want, scope: [0].into_iter().collect() };
        matches!(rig.engine.get(&key(name), in_ram).await.unwrap(), Lookup::Hit(_))
    };
    assert!(!is_hit("k", Want::Whole).await && !is_hit("other", Want::Head).await);
    assert_eq!((rig.read("k").await.unwrap(), gate.calls.load(SeqCst)), ("written".into(), 0));
    assert!(is_hit("other", Want::Whole).await);
}

#[tokio::test]
async fn errors_short_replies_and_private_replies_are_not_cached() {
    let private = "HTTP/1.1 200 OK\r\nCache-Control: private\r\n\r\nab";
    for (reply, body) in
        [(HALF, None), (private, Some("ab".into())), ("HTTP/1.1 500 Oops\r\n\r\n", None)]
    {
        let (rig, _) = with_origin("wait", reply, "").await;
        let served = match rig.engine.get(&key("k"), Get::default()).await {
            Ok(Lookup::Hit(hit)) => hit.body.into_bytes().await.ok(),
            Err(Error::Origin(_)) => None,
            other => panic!("{other:?}"),
        };
        rig.drain().await;
        assert_eq!((served, rig.engine.stats().tiers[0].objects), (body, Some(0)), "{reply}");
    }
}
