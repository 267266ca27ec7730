//! `terrace tilld`: Till's config, environment and data.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use super::*;
use crate::support::stores::{ObjectStore, Redis, free_port};
use crate::support::{BINARY, PATIENCE, body, client, eventually, header};

/// The exit status and all the output of `--print-config`, which opens nothing.
fn translate(config: &str) -> (i32, String) {
    let mut command = Command::new(BINARY);
    let output =
        command.args(["tilld", "--print-config"]).env("TILL_CONFIG", config).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// It has the keys and the slips of the sample in Till's README.
#[test]
fn a_config_like_tills_sample_becomes_toml_that_passes_the_check() {
    let limits = r#""maxsize": 1073741824, "maxitems": 10000"#;
    let (status, toml) = translate(&format!(
        r#"{{"port": 12345, "bind": "127.0.0.1", "unknown": 1, "providers": [
        {{"type": "redis", "name": "r", "host": "127.0.0.9", "port": "7777", "db": "mydb", "password": "p@${{X}}", {limits}}},
        {{"type": "file", "name": "f", "path": "/var/cache/${{X}}", {limits}}},
        {{"type": "till", "name": "t", "request_types": ["f"], "servers": ["127.0.0.9"]}},
        {{"type": "s3", "name": "s", "aws_access_key_id": "key", "aws_secret_access_key": "key",
          "aws_s3_bucket": "com.example.mybucket", "aws_s3_path": "optional/path/", "aws_s3_storage_class": "REDUCED_REDUNDANCY"}},
        {{"type": "rackspace", "name": "lacking", "rackspace_user_name": "u", "rackspace_api_key": "key",
          "rackspace_region": "key", "rackspace_path": "optional/path/"}},
        {{"type": "rackspace", "name": "c", "rackspace_user_name": "u", "rackspace_api_key": "key",
          "rackspace_container": "c", "rackspace_path": "p/"}},
        {{"type": "file", "name": "f"}}]}}"#
    ));
    assert_eq!(status, 0, "{toml}");
    for warned in
        ["[0].db", "[0].maxsize", "[4].rackspace_container", "[5].rackspace_path", "[6].name"]
    {
        assert!(toml.contains(&format!("# providers{warned}: ")), "{warned}: {toml}");
    }
    let table: toml::Table = toml.parse().unwrap();
    let providers = table["provider"].as_array().unwrap();
    let each = |key: &str| {
        Vec::from_iter(providers.iter().filter_map(|provider| provider.get(key)?.as_str()))
    };
    assert_eq!(table["http"]["listen"].as_str(), Some("127.0.0.1:12345"));
    assert_eq!(each("type"), ["redis", "file", "peer", "s3", "swift"]);
    assert_eq!(each("url"), ["redis://:p%40%24%7BX%7D@127.0.0.9:7777/0"]);
    assert_eq!(
        (each("prefix"), each("timeout")),
        (vec!["optional/path/", "p/"], vec!["1000ms"; 5])
    );

    let saved = tempfile::NamedTempFile::new().unwrap();
    fs::write(&saved, toml).unwrap();
    crate::support::programs::succeed(
        Command::new(BINARY).args(["check", "--config"]).arg(saved.path()),
    );
    assert_eq!(translate(include_str!("../../../examples/till.json")).0, 0);
}

#[test]
fn hosts_and_the_default_lifespan_reach_the_toml() {
    for bind in ["127.0.0.1", "0.0.0.0"] {
        let config = json!({ "bind": bind, "default_lifespan": 60, "providers": [file("a")] });
        let mut command = Command::new(BINARY);
        command.args(["tilld", "--print-config", "--hosts", "a.example,b.example"]);
        let output = command.env("TILL_CONFIG", config.to_string()).output().unwrap();
        let table: toml::Table = String::from_utf8(output.stdout).unwrap().parse().unwrap();
        assert_eq!(table["access"]["hosts"][1].as_str(), Some("b.example"));
        assert_eq!(table["provider"][0]["default_ttl"].as_integer(), Some(60));
    }
}

#[test]
fn a_config_that_cannot_be_honoured_names_its_key() {
    let with =
        |keys: &str| format!(r#"{{{keys}, "providers": [{{"type": "file", "name": "f"}}]}}"#);
    let only = |provider: &str| format!(r#"{{"providers": [{{{provider}}}]}}"#);
    let s3 = r#""type": "s3", "name": "s", "aws_access_key_id": "k", "aws_secret_access_key": "hunter2", "aws_s3_bucket": "b""#;
    for (config, key) in [
        ("{".into(), "not valid JSON"),
        ("{}".into(), "providers:"),
        (with(r#""port": 70000"#), "port:"),
        (with(r#""default_lifespan": "soon""#), "default_lifespan:"),
        (with(r#""lifespan_patterns": {"(": 5}"#), "lifespan_patterns:"),
        (with(r#""public_address": "a/b""#), "public_address:"),
        (only(r#""type": "file", "name": "my files""#), "providers[0].name:"),
        (only(r#""type": "ftp", "name": "f""#), "providers[0].type:"),
        (only(r#""type": "till", "name": "t", "servers": ["a:b"]"#), "providers[0].servers:"),
        (only(&format!(r#"{s3}, "aws_s3_path": "a//b""#)), "providers[0].aws_s3_path:"),
    ] {
        let (status, message) = translate(&config);
        assert!(
            status == 2 && message.contains(key) && !message.contains("hunter2"),
            "{key}: {message}"
        );
    }
    assert!(
        translate(&with(r#""bind": "0.0.0.0""#)).1.contains("# anyone who can reach 0.0.0.0:5632")
    );
}

#[test]
fn the_environment_names_the_config_the_log_and_who_hears_of_the_start() {
    let (listener, port) = (UdpSocket::bind("127.0.0.1:0").unwrap(), free_port());
    listener.set_read_timeout(Some(PATIENCE)).unwrap();
    let config = json!({ "port": 1, "bind": "127.0.0.2", "providers": [file("a")] });
    let launch = format!(
        "TILL_CONFIG='{config}' TILL_CONFIG_FILE=absent LOGFILE=till.log TEST_UDP_PORT={} exec \"$1\" tilld -p {port}",
        listener.local_addr().unwrap().port()
    );
    let server = Terrace::start_after(&launch, tempfile::tempdir().unwrap(), "");
    let mut datagram = [0; 16];
    let length = listener.recv(&mut datagram).unwrap();
    assert_eq!(
        (&datagram[..length], &server.address),
        (&b"connected"[..], &format!("127.0.0.2:{port}"))
    );
    assert_eq!(post(&server, "k", &[MINUTE], "v"), 202);
    assert_eq!(
        client().get(format!("http://127.0.0.1:{port}/api/v1/k")).send().unwrap().text().unwrap(),
        "v"
    );
    server.signal("USR1");
    eventually("it reloads", || {
        fs::read_to_string(server.path("till.log")).unwrap().contains("reloaded")
    });
}

#[test]
fn a_reload_changes_the_lifespans_and_stats_show_no_secret() {
    let redis = json!({ "type": "redis", "name": "r", "host": "127.0.0.1", "port": free_port(), "password": "hunter2" });
    let server = tilld(json!({ "public_address": "cache:80", "providers": [file("a"), redis] }));
    let stats = server.json("/api/v1/stats");
    let own = json!({ "Identifier": stats["identifier"], "Address": "cache:80", "Lifespan": 60 });
    assert_eq!((&stats["server"], &stats["servers"]), (&own, &json!({})));
    assert_eq!(
        stats["identifier"].as_str().unwrap().split('-').map(str::len).collect::<Vec<_>>(),
        [8, 4, 4, 4, 12]
    );
    assert!(stats["providers"]["r"]["type"] == "redis" && !stats.to_string().contains("hunter2"));

    let text = fs::read_to_string(server.path("config.json")).unwrap();
    fs::write(
        server.path("config.json"),
        text.replacen('{', r#"{"lifespan_patterns": {"k": 700},"#, 1),
    )
    .unwrap();
    eventually("it reloads", || {
        server.json("/api/v1/stats")["config"]["lifespan_patterns"]["k"] == 700
    });
    assert_eq!(post(&server, "k", &[("x-till-lifespan", "default")], "v"), 202);
    assert_eq!(
        (ttl_in(&server, "a", "k"), get(&server, "k/url", &[]).1),
        (Some(700), "http://cache/api/v1/object/k".into())
    );
}

/// Every third object has no metadata.
fn left_by_till(n: usize) -> (String, String, String) {
    (
        format!("Key_{n}.x-y"),
        "b".repeat(n * 37),
        if n.is_multiple_of(3) { String::new() } else { format!("m{n}") },
    )
}

fn assert_served_whole(server: &Terrace, count: usize) {
    for (key, body, metadata) in (0..count).map(left_by_till) {
        let response = send(server, "GET", &key, &[], "");
        assert_eq!(header(&response, "x-till-metadata").unwrap_or_default(), metadata);
        assert_eq!((response.status().as_u16(), response.text().unwrap()), (200, body));
    }
    let (mut listed, mut cursor) = (0, Some(String::new()));
    while let Some(at) = cursor {
        let page = server.json(&format!("/v1/objects?limit=17&cursor={at}"));
        listed += page["objects"].as_array().unwrap().len();
        cursor = page["cursor"].as_str().map(String::from);
    }
    assert_eq!(listed, count);
    assert_eq!(ttl_in(server, "old", "Key_1.x-y"), Some(1000));
    assert_eq!(post(server, "Key_1.x-y", &[("x-till-lifespan", "2000")], "other"), 200);
    assert_eq!(
        (ttl_in(server, "old", "Key_1.x-y"), get(server, "Key_1.x-y", &[]).1),
        (Some(2000), left_by_till(1).1)
    );
}

#[test]
fn a_folder_that_till_left_is_served_whole() {
    let dir = tempfile::tempdir().unwrap();
    let write = |key: &str, body: &str, metadata: &str, expires: u64| {
        let json = json!({ "base": { "expires": expires, "metadata": metadata } }).to_string();
        for (name, text) in
            [(format!("old/files/{key}"), body), (format!("old/metadata/{key}.json"), &json)]
        {
            fs::create_dir_all(dir.path().join(&name).parent().unwrap()).unwrap();
            fs::write(dir.path().join(name), text).unwrap();
        }
    };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    (0..120)
        .map(left_by_till)
        .for_each(|(key, body, metadata)| write(&key, &body, &metadata, now + 1000));
    write("expired", "v", "", now - 1);
    let server = tilld_in(dir, json!({ "providers": [file("old")] }));
    assert_served_whole(&server, 120);
    assert_eq!(get(&server, "expired", &[]).0, 404);
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_redis_database_that_till_left_is_served_whole() {
    let redis = Redis::start("requirepass p@ss");
    let set = |kind: &str, key: &str, value: &str| {
        redis.cli(&format!("-a p@ss -n 2 setex ::till:{kind}:{key} 1000 {value}"))
    };
    for (key, body, metadata) in (0..120).map(left_by_till) {
        assert_eq!(set("value", &key, &body), "OK");
        (!metadata.is_empty()).then(|| set("metadata", &key, &metadata));
    }
    let old = json!({ "type": "redis", "name": "old", "host": "127.0.0.1", "port": redis.port, "db": 2, "password": "p@ss" });
    assert_served_whole(&tilld(json!({ "providers": [old] })), 120);
    assert!(redis.cli("-a p@ss -n 2 ttl ::till:metadata:Key_1.x-y").parse::<u64>().unwrap() > 1900);
}

#[test]
fn a_folder_keeps_to_maxsize_and_maxitems_across_a_restart() {
    let [mut sized, mut counted] = [file("sized"), file("counted")];
    (sized["maxsize"], counted["maxitems"]) = (3500.into(), 5.into());
    let mut server = tilld(json!({ "providers": [sized, counted] }));
    for round in 0..2 {
        for n in 0..8 {
            assert_eq!(
                post(&server, &format!("k{round}{n}"), &[MINUTE, SYNC], &"v".repeat(1000)),
                201
            );
        }
        let count = |folder: &str| fs::read_dir(server.path(folder)).unwrap().count();
        assert_eq!(["sized/files", "sized/metadata", "counted/files"].map(count), [3, 3, 5]);
        server.stop("KILL");
        server.restart();
        eventually("they are counted", || server.metric("terrace_tier_objects", &[]) == 8.0);
    }
    assert_eq!([get(&server, "k12", &[]).0, get(&server, "k13", &[]).0], [404, 200]);
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn urls_fetch_the_object_from_s3_and_from_cloud_files() {
    use std::io::{Read, Write};
    let store = ObjectStore::swift();
    let (url, (user, key)) = (&store.url, store.keys);
    let login = client()
        .get(format!("{url}/auth/v1.0"))
        .header("x-auth-user", user)
        .header("x-auth-key", key);
    let token = header(&login.send().unwrap(), "x-auth-token").unwrap().to_owned();
    // Rackspace's identity service cannot be installed, so this gives its reply, for the real store.
    let identity = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let auth_url = format!("http://{}/v2.0", identity.local_addr().unwrap());
    let stores = json!({ "type": "object-store", "endpoints": [{ "region": "DFW", "publicURL": format!("{url}/v1/AUTH_test") }] });
    let reply =
        json!({ "access": { "token": { "id": token }, "serviceCatalog": [stores] } }).to_string();
    let asked = std::thread::spawn(move || {
        let (mut socket, mut request) = (identity.accept().unwrap().0, Vec::new());
        while !request.ends_with(b"}}}") {
            request.push(0);
            socket.read_exact(request.last_mut().map(std::slice::from_mut).unwrap()).unwrap();
        }
        write!(socket, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{reply}", reply.len())
            .unwrap();
        String::from_utf8(request).unwrap()
    });
    let server = tilld(json!({ "providers": [
        { "type": "s3", "name": "s", "aws_access_key_id": user, "aws_secret_access_key": key, "aws_s3_bucket": "cache",
          "aws_s3_path": "/s3/", "aws_s3_endpoint": url, "aws_s3_storage_class": "STANDARD" },
        { "type": "rackspace", "name": "r", "rackspace_user_name": "U", "rackspace_api_key": "K", "rackspace_container": "cache",
          "rackspace_prefix": "cf-", "rackspace_region": "unlisted", "rackspace_auth_url": auth_url, "rackspace_temp_url_key": "sesame" },
    ] }));
    let sent = body(1, 300_000);
    let request = server
        .request("POST", "/api/v1/object/k")
        .header(MINUTE.0, MINUTE.1)
        .header(SYNC.0, SYNC.1);
    assert_eq!(request.body(sent.clone()).send().unwrap().status(), 201);
    assert!(
        asked
            .join()
            .unwrap()
            .ends_with(r#"{"RAX-KSKEY:apiKeyCredentials":{"apiKey":"K","username":"U"}}}"#)
    );
    assert_eq!(call(&server, "PUT", "k", &[("x-till-lifespan", "300"), SYNC], "").0, 200);
    for (name, kind, path) in
        [("s", "s3", "/cache/s3/k?"), ("r", "rackspace", "/v1/AUTH_test/cache/cf-k?")]
    {
        let signed = get(&server, "k/url", &[("x-till-providers", kind)]).1;
        assert!(signed.starts_with(&format!("{url}{path}")), "{signed}");
        assert!(client().get(signed).send().unwrap().bytes().unwrap() == sent);
        assert_eq!(ttl_in(&server, name, "k"), Some(300));
    }
}
