//! Version 2 of the binary protocol, and the commands that came with it.

use super::client::*;
use super::{Shardcached, free_address};
use crate::support::{body, eventually};

const CAS: u8 = 0x0a;
const GET_MULTI: u8 = 0x0b;
const EVICT_MULTI: u8 = 0x0e;
const INCREMENT: u8 = 0x10;
const DECREMENT: u8 = 0x11;

/// Sends a message, and gives the reply's code and records.
fn exchange(client: &mut Client, code: u8, records: &[&[u8]]) -> (u8, Vec<Vec<u8>>) {
    let record = |record: &&[u8]| [&(record.len() as u32).to_be_bytes(), *record].concat();
    let records = records.iter().map(record).collect::<Vec<_>>().join(&0x80);
    client.send(&[b"shc\x02", &[code][..], &records, &[0]].concat()).unwrap();
    assert_eq!(client.take(4), b"shc\x02");
    let code = client.take(1)[0];
    let mut records = Vec::new();
    loop {
        let length = u32::from_be_bytes(client.take(4).try_into().unwrap());
        records.push(client.take(length as usize));
        if client.take(1) == [0] {
            return (code, records);
        }
    }
}

fn call(client: &mut Client, code: u8, records: &[&[u8]]) -> Vec<Vec<u8>> {
    exchange(client, code, records).1
}

/// A command, its records and those of its reply.
type Exchange<'a> = (u8, &'a [&'a [u8]], &'a [&'a [u8]]);

#[test]
fn every_command_is_answered_in_version_2() {
    let [zero, two, three] = [0u32, 2, 3].map(u32::to_be_bytes);
    let script: &[Exchange<'_>] = &[
        (GET, &[b"k"], &[b"", OK]),
        (GET, &[b""], &[b"", ERR]),
        (SET, &[b"k", b"0123456"], &[OK]),
        (ADD, &[b"k", b"other"], &[TAKEN]),
        (GET_ASYNC, &[b"k"], &[b"0123456", OK]),
        (GET_OFFSET, &[b"k", &two, &three], &[b"234", &two, OK]),
        (GET_OFFSET, &[b"k", b"2", &three], &[b"", &zero, ERR]),
        (EXISTS, &[b"k"], &[YES]),
        (TOUCH, &[b"k"], &[OK]),
        (EVICT_MULTI, &[b"\0\0\0\x02\0\0\0\x01k\0\0\0\x01j"], &[OK]),
        (EVICT_MULTI, &[b"\xff\0\0\x02\0\0\0\x09k"], &[ERR]),
        (CAS, &[b"k", b"other", b"x"], &[TAKEN]),
        (CAS, &[b"k", b"0123456", b"40"], &[OK]),
        (INCREMENT, &[b"k", b"2"], &[b"42"]),
        (GET, &[b"k"], &[b"42", OK]),
        (DECREMENT, &[b"new", b"7", b"5"], &[b"-2"]),
        (INCREMENT, &[b"new", b"1", b"100"], &[b"-1"]),
        (INCREMENT, &[b"new", b"one"], &[ERR]),
        (GET_INDEX, &[b""], &[b"\0\0\0\x01k\0\0\0\x02\0\0\0\0\0\0\0\0"]),
        (DEL, &[b"k"], &[OK]),
        (CAS, &[b"k", b"", b"text"], &[OK]),
        (INCREMENT, &[b"k", b"1"], &[ERR]),
        (GET_MULTI, &[b""], &[ERR]),
        (CHECK, &[b""], &[OK]),
    ];
    for storage in ["", "-t fs -o storage_path=values", "-t sqlite -o dbfile=values.db"] {
        let server = Shardcached::alone(storage);
        let mut client = server.client("");
        for (step, (code, records, reply)) in script.iter().enumerate() {
            assert_eq!(call(&mut client, *code, records), *reply, "{storage}: step {step}");
        }
        let large = body(1, 5 << 20);
        assert_eq!(call(&mut client, SET, &[b"large", &large]), [OK]);
        assert!(call(&mut client, GET, &[b"large"]) == [&large[..], OK]);
        assert!(client.call(GET, &[b"large"]) == large, "version 1 shares the connection");
    }
}

#[test]
fn increments_through_two_nodes_are_all_counted_and_do_not_extend_the_ttl() {
    let list = format!("-H -n a:{},b:{}", free_address(), free_address());
    let start = |me| Shardcached::start(tempfile::tempdir().unwrap(), &format!("{list} -m {me}"));
    let nodes = ["a", "b"].map(start);
    std::thread::scope(|scope| {
        for mut client in nodes.iter().chain(&nodes).map(|node| node.client("")) {
            scope.spawn(move || {
                (0..50).for_each(|_| drop(call(&mut client, INCREMENT, &[b"n", b"1"])))
            });
        }
    });
    let mut client = nodes[0].client("");
    assert_eq!(client.get("n"), "200");
    let mut increment =
        || call(&mut client, INCREMENT, &[b"brief", b"1", b"0", &1u32.to_be_bytes()]);
    increment();
    eventually("the counter starts again", || increment() == [b"1"]);
}

#[test]
fn a_server_with_a_secret_says_why_it_refuses_version_2() {
    let server = Shardcached::alone("-S s");
    let mut client = server.client("s");
    let (code, records) = exchange(&mut client, SET, &[b"k", b"v"]);
    assert!(code == 0x98 && String::from_utf8_lossy(&records[1]).contains("secret"));
    assert!(client.is_closed());
    assert_eq!(server.client("s").get("k"), "");
}
