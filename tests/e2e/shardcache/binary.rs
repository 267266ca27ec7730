//! The binary protocol.

use super::client::*;
use super::{Shardcached, free_address};
use crate::support::{Terrace, body, eventually, two_tiers};

/// A command, its records and its reply.
type Exchange<'a> = (u8, &'a [&'a [u8]], &'a [u8]);

fn bytes(hex: &str) -> Vec<u8> {
    let hex = hex.replace(' ', "");
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn every_command(client: &mut Client) {
    let [two, three, nine, minute] = [2u32, 3, 9, 60].map(u32::to_be_bytes);
    let script: &[Exchange<'_>] = &[
        (GET, &[b"FOO"], b""),
        (EXISTS, &[b"FOO"], NO),
        (TOUCH, &[b"FOO"], OK),
        (DEL, &[b"FOO"], OK),
        (SET, &[b"FOO", b""], ERR),
        (SET, &[b"", b"v"], ERR),
        (ADD, &[b"FOO", b"0123456"], OK),
        (ADD, &[b"FOO", b"other"], TAKEN),
        (EXISTS, &[b"FOO"], YES),
        (TOUCH, &[b"FOO"], OK),
        (EVICT, &[b"FOO"], OK),
        (GET_ASYNC, &[b"FOO"], b"0123456"),
        (GET_OFFSET, &[b"FOO", &two, &three], b"234"),
        (GET_OFFSET, &[b"FOO", &three, &nine], b"3456"),
        (GET_OFFSET, &[b"FOO", &nine, &two], b""),
        (GET_OFFSET, &[b"FOO", &two, &[0; 4]], b""),
        (GET_OFFSET, &[b"FOO", b"2", &two], b""),
        (SET, &[b"k3", b"stored"], OK),
        (SET, &[b"k3", b"volatile", &minute], OK),
        (GET, &[b"k3"], b"volatile"),
        (EVICT, &[b"k3"], OK),
        (GET, &[b"k3"], b"volatile"),
        (SET, &[b"a", b"volatile", &minute], OK),
        (SET, &[b"a", b"stored", b"no ttl"], OK),
        (GET, &[b"a"], b"stored"),
        (SET, &[b"key", b"v"], OK),
        (DEL, &[b"key"], OK),
        (GET, &[b"key"], b""),
        (CHECK, &[], OK),
        (MGA, &[], ERR),
        (MGE, &[], ERR),
        (MGB, &[b"not a list"], OK),
        (0xa0, &[b"replica"], ERR),
    ];
    // All at once, with a NOOP after each.
    let messages = script.iter().map(|(code, records, _)| client.message(*code, records));
    client.send(&messages.collect::<Vec<_>>().join(&0x90)).unwrap();
    for (step, (.., expected)) in script.iter().enumerate() {
        assert_eq!(client.reply(), (0x99, expected.to_vec()), "step {step}");
    }
    let large = body(1, 3 << 20);
    assert_eq!(client.call(SET, &[b"k3", &large, &minute]), OK);
    assert!(client.call(GET, &[b"k3"]) == large);
}

fn stored() -> [(String, u32); 2] {
    [("FOO".into(), 7), ("a".into(), 6)]
}

#[test]
fn every_command_works_pipelined_signed_and_unsigned() {
    for (flags, secret) in [("", ""), ("-S longer-than-sixteen-bytes", "longer-than-sixteen-bytes")]
    {
        let server = Shardcached::alone(flags);
        let mut client = server.client(secret);
        every_command(&mut client);
        assert_eq!(client.index(), stored());
        assert_eq!((client.counter("num_nodes"), client.counter("dels")), (1, 2));
    }
}

#[test]
fn every_command_works_on_terraces_own_tiers() {
    let address = free_address();
    let section = format!("[shardcache]\nlisten = '{address}'");
    let server = Terrace::start(&(two_tiers("inclusive", "64MiB", "64MiB") + section.as_str()));
    let mut client = Client::connect(&address, "");
    every_command(&mut client);
    assert_eq!(client.index(), stored());
    assert_eq!(client.call(EVICT, &[b"a"]), OK);
    assert_eq!(server.get("a"), Some(("disk".into(), "stored".into())));
}

#[test]
fn nodes_route_and_migrate_through_their_binary_ports() {
    let entries: Vec<_> = (1..=4).map(|n| format!("peer{n}:{}", free_address())).collect();
    let (three, four) = (entries[..3].join(","), entries.join(","));
    let start = |flags: String| {
        Shardcached::start(tempfile::tempdir().unwrap(), &format!("-H -F -S s {flags}"))
    };
    let mut nodes: Vec<_> = (1..=3).map(|n| start(format!("-n {three} -m peer{n}"))).collect();
    every_command(&mut nodes[1].client("s"));
    let [foo, a] = stored();
    let indexes = |nodes: &[Shardcached]| {
        nodes.iter().map(|node| node.client("s").index()).collect::<Vec<_>>()
    };
    assert_eq!(indexes(&nodes), [vec![foo.clone()], vec![], vec![a.clone()]]);

    nodes.push(start(format!("-n {three} -x {four} -m peer4")));
    let mut client = nodes[0].client("s");
    eventually("FOO has moved", || indexes(&nodes)[0].is_empty());
    assert_eq!(indexes(&nodes), [vec![], vec![], vec![a], vec![foo.clone()]]);
    assert_eq!(client.get("FOO"), "0123456");
    eventually("the migration has ended", || client.call(MGE, &[]) == ERR);

    // The C client leaves a colon and stray bytes after each port.
    let list = entries[..3].iter().map(|entry| [entry.as_bytes(), b":\xf0,;\x01"].concat());
    let list = list.collect::<Vec<_>>().join(&b',');
    for node in &nodes {
        assert_eq!(node.client("s").call(MGB, &[&list]), OK);
    }
    eventually("the ring has shrunk", || client.counter("num_nodes") == 3);
    assert_eq!(client.index(), [foo]);
}

#[test]
fn the_originals_signed_messages_get_the_originals_replies() {
    let server = Shardcached::alone("-S default");
    let mut client = server.client("default");
    let ok = "f0 99 0001000000 00 8bda23ca970dd0f7";
    for (request, reply) in [
        ("f0 01 0003464f4f0000 00 47ff2ce3e2532de8", "f0 99 0000 00 5893a83e703623fb"),
        (
            "f1 02 4915b4556912ca0a 0003464f4f f27e04e9d23048bf 000080 e8b03744d52608da \
             000454455354 42509f4b4b658caa 000000 896e4f338420ccc4",
            ok,
        ),
        (
            "f1 01 635d75e1da548054 0003464f4f 9a513afe6d000b6f 000000 ef97f39540b9511c",
            "f1 99 ed749db3a0b6fbcd 000454455354 1d3894068bc0918f 000000 247f18381184547d",
        ),
        ("f0 04 0003464f4f0000 00 ae37400514fcb266", ok),
        ("f0 01 0003464f4f0000 00 47ff2ce3e2532de8", "f0 99 0004544553540000 00 9afbc6fd33f07680"),
    ] {
        let [request, reply] = [request, reply].map(|hex| bytes(&format!("73686301{hex}")));
        client.send(&request).unwrap();
        assert_eq!(client.take(reply.len()), reply);
    }
}

#[test]
fn a_volatile_key_expires_and_with_no_storage_every_key_is_one() {
    let server = Shardcached::alone("-N");
    let mut client = server.client("");
    client.set("kept", "v");
    assert_eq!(client.call(SET, &[b"brief", b"v", &1u32.to_be_bytes()]), OK);
    eventually("the key has expired", || client.get("brief").is_empty());
    assert_eq!(client.call(EVICT, &[b"kept"]), OK);
    assert_eq!((client.get("kept"), client.index()), ("v".into(), vec![]));
}

#[test]
fn bad_messages_close_the_connection_store_nothing_and_take_little_memory() {
    let address = free_address();
    let server = Terrace::start(&format!(
        "[http]\nmax_object_size = '96MiB'\n[shardcache]\nlisten = '{address}'\nsecret = 's'"
    ));
    let connect = |secret| Client::connect(&address, secret);
    let before = server.memory("VmHWM");
    for bad in [
        connect("wrong").message(SET, &[b"k", b"v"]),
        connect("wrong").message(SET, &[b"k", &body(1, 1 << 20)]),
        connect("").message(SET, &[b"k", b"v"]),
        connect("s").message(GET, &[&[b'k'; 4097]]),
        connect("s").message(CHECK, &[&b""[..]; 100]),
        b"shc\x01\xf0\x01\0\0\x7f".into(),
        b"GET / HTTP/1.1\r\n\r\n".into(),
    ] {
        let mut client = connect("s");
        let _ = client.send(&[client.message(CHECK, &[]), bad].concat());
        assert!(client.reply().1 == OK && client.is_closed());
    }
    let (mut client, chunk) = (connect("s"), vec![0xff; 2 + 65_535]);
    client.send(b"shc\x01\xf0\x02\0\x01k\0\0\x80").unwrap();
    assert!((0..4096).any(|_| client.send(&chunk).is_err()), "an endless value was taken");
    assert!(server.memory("VmHWM") < before + (48 << 20));
    assert_eq!(server.read("k"), None);
    assert_eq!(server.metric("terrace_shardcache_malformed_total", &[]), 7.0);
}

#[test]
fn access_rules_and_tokens_cover_both_front_ends() {
    let (address, http) = (free_address(), free_address());
    let config = |tokenless: &str| {
        format!(
            "[shardcache]\nlisten = '{address}'\nhttp_listen = '{http}'\n[access]\n{tokenless}\n\
             [[access.token]]\nsecret = 'a token for the tests'\nallow = ['read', 'write']\n\
             [[access.rule]]\naction = 'deny'\nkey_prefix = 'private/'\nmethods = ['GET', 'DELETE']\n\
             [[access.rule]]\naction = 'deny'\nmethods = ['POST']"
        )
    };
    let server = Terrace::start(&config("tokenless = ['shardcache']"));
    let mut client = Client::connect(&address, "");
    let get = |key: &str| crate::support::client().get(format!("http://{http}/{key}"));
    let status = |key| get(key).send().unwrap().status().as_u16();
    ["private/k", "public"].iter().for_each(|key| client.set(key, "v"));
    assert_eq!((client.get("private/k"), client.index()), ("".into(), vec![("public".into(), 1)]));
    assert_eq!(
        [client.call(DEL, &[b"private/k"]), client.call(MGB, &[b"a:127.0.0.1:1"])],
        [ERR, ERR]
    );
    assert_eq!([status("private/k"), status("public")], [403, 200]);

    std::fs::write(server.path("terrace.toml"), config("")).unwrap();
    eventually("a token is needed", || client.get("public").is_empty());
    assert_eq!([client.call(SET, &[b"public", b"w"]), client.call(STATS, &[])], [ERR, ERR]);
    assert_eq!([status("public"), status("__index__"), status("__health__")], [403, 403, 200]);
    assert_eq!(
        get("public").bearer_auth("a token for the tests").send().unwrap().text().unwrap(),
        "v"
    );
}

#[test]
fn the_index_fills_its_chunks() {
    let server = Shardcached::alone("");
    let mut client = server.client("");
    (0..20).for_each(|n| client.set(&format!("{n:04000}"), "v"));
    client.send(&client.message(GET_INDEX, &[])).unwrap();
    assert_eq!(client.take(7), b"shc\x01\x42\xff\xff");
    client.take(65_535);
    assert_eq!(client.take(2), ((20 * 4008 + 8 - 65_535u32) as u16).to_be_bytes());
}

#[test]
fn the_counters_count_as_the_originals_do() {
    let server = Shardcached::alone("");
    let mut client = server.client("");
    let [zero, one] = [0u32, 1].map(u32::to_be_bytes);
    client.set("k", "value");
    client.call(EXISTS, &[b"k"]);
    client.call(EXISTS, &[b"absent"]);
    client.call(EVICT, &[b"absent"]);
    let names = ["gets", "heads", "not_found", "cache_misses", "evicts"];
    assert_eq!(names.map(|name| client.counter(name)), [0; 5]);
    client.call(TOUCH, &[b"k"]);
    eventually("the cache has the copy", || client.counter("cached_items") == 1);
    client.call(GET_OFFSET, &[b"k", &zero, &one]);
    client.call(GET_OFFSET, &[b"k", &one, &one]);
    client.get("absent");
    client.set("k", "another");
    eventually("all is counted", || names.map(|name| client.counter(name)) == [2, 0, 1, 2, 1]);
    client.call(SET, &[b"lasting", b"12345", &600u32.to_be_bytes()]);
    client.call(SET, &[b"brief", b"123", &one]);
    eventually("one has expired", || client.get("brief").is_empty());
    assert_eq!(["expires", "volatile_table_size"].map(|name| client.counter(name)), [1, 5]);
}
