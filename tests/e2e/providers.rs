//! Changing the providers of a running server, and stores that are away for a run.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use serde_json::{Value, json};

use crate::support::programs::checkout;
use crate::support::{BINARY, PATIENCE, Terrace, body, eventually};

const CASCADE: &str = "[oracle]\npolicy = 'cascade'\n";

fn provider(kind: &str, name: &str, quality: u32, more: &str) -> String {
    format!("[[provider]]\ntype = '{kind}'\nname = '{name}'\nquality = {quality}\n{more}\n")
}

fn ram(capacity: &str) -> String {
    provider("memory", "ram", 9, &format!("capacity = '{capacity}'"))
}

fn disk(name: &str, quality: u32, capacity: &str) -> String {
    provider("disk", name, quality, &format!("path = '{name}'\ncapacity = '{capacity}'"))
}

fn save(server: &Terrace, config: &str) {
    fs::write(server.path("draft.toml"), config).unwrap();
    fs::rename(server.path("draft.toml"), server.path("terrace.toml")).unwrap();
}

/// Reloads with `config`, and gives the notices.
fn reload(server: &Terrace, config: &str) -> Value {
    save(server, config);
    let reply = server.request("POST", "/v1/admin/reload").send().unwrap();
    assert_eq!(reply.status(), 200, "{}", reply.text().unwrap());
    reply.json::<Value>().unwrap()["notices"].take()
}

fn restart(server: &mut Terrace, config: &str) {
    assert!(server.stop("TERM").success());
    save(server, config);
    server.restart();
}

fn run(server: &Terrace, arguments: &[&str]) -> String {
    let mut command = Command::new(BINARY);
    let output = command.args(arguments).env("TERRACE_SERVER", server.url("")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn volume(server: &Terrace, metric: &str, name: &str) -> f64 {
    server.metric(&format!("terrace_volume_{metric}"), &[("provider", name)])
}

#[test]
fn reloads_under_load_fail_no_request_and_lose_no_object() {
    let shadow = "[[shadow]]\npolicy = 'adaptive'\n";
    let config = |providers: &[String]| format!("{CASCADE}{shadow}{}", providers.concat());
    let server = Terrace::start(&config(&[ram("256KiB"), disk("a", 5, "64MiB")]));
    let done = AtomicBool::new(false);
    let started = Instant::now();
    let client = |id: u64| {
        let key = move |number| format!("{id}/{number}");
        let mut written = 0;
        while !done.load(SeqCst) && started.elapsed() < PATIENCE && written < 4000 {
            server.put(&key(written), body(written, 2000));
            assert_eq!(server.read(&key(written / 2)), Some(body(written / 2, 2000)));
            written += 1;
        }
        (0..written).for_each(|n| assert_eq!(server.read(&key(n)), Some(body(n, 2000))));
    };
    let renamed = provider("disk", "ssd", 5, "path = 'a'\ncapacity = '128MiB'");
    let b = disk("b", 5, "64MiB");
    std::thread::scope(|threads| {
        for id in 0..3 {
            threads.spawn(move || client(id));
        }
        for providers in [
            vec![ram("1MiB"), disk("a", 5, "64MiB"), b.clone()],
            vec![b.clone(), renamed.clone(), ram("64KiB")],
            vec![b.clone(), renamed.clone()],
            vec![ram("128KiB"), renamed.clone(), b.clone(), disk("low", 1, "64MiB")],
        ] {
            let writes = server.metric("terrace_writes_total", &[]);
            eventually("more is written", || {
                server.metric("terrace_writes_total", &[]) > writes + 50.0
            });
            assert_eq!(reload(&server, &config(&providers)), json!([]));
        }
        done.store(true, SeqCst);
    });
    let names = server.json("/v1/stats")["tiers"].take();
    let names: Vec<_> = names.as_array().unwrap().iter().map(|tier| &tier["providers"]).collect();
    assert_eq!(json!(names), json!([["ram"], ["ssd", "b"], ["low"]]));
}

#[test]
fn memory_stays_warm_and_a_shrinking_tier_demotes_to_one_that_is_added_with_it() {
    let server = Terrace::start(&format!("{CASCADE}{}", ram("8MiB")));
    (0..200).for_each(|n| server.put(&n.to_string(), body(n, 10_000)));
    reload(&server, &format!("{CASCADE}{}", ram("16MiB").replace("'ram'", "'hot'")));
    assert_eq!(server.get("0").unwrap().0, "hot");
    assert_eq!(volume(&server, "capacity_bytes", "hot"), f64::from(16 << 20));

    reload(&server, &format!("{CASCADE}{}{}", ram("512KiB"), disk("disk", 1, "64MiB")));
    eventually("it has shrunk", || volume(&server, "bytes", "ram") <= f64::from(512 << 10));
    (0..200).for_each(|n| assert_eq!(server.read(&n.to_string()), Some(body(n, 10_000))));
}

#[test]
fn a_reload_names_the_keys_that_wait_and_one_that_cannot_open_a_store_changes_nothing() {
    let config = ram("1MiB") + &*disk("disk", 1, "64MiB");
    let server = Terrace::start(&config);
    server.put("k", "v");
    let notices = reload(&server, &format!("{config}eviction = 'none'\n[limits]\nqueue = '1MiB'"));
    let keys = ["provider.disk.eviction", "limits.queue"];
    assert_eq!(server.json("/v1/stats")["restart_needed"], json!(keys));
    for text in [notices.to_string(), server.log(), run(&server, &["stats"])] {
        assert!(keys.iter().all(|key| text.contains(key)), "{text}");
    }
    assert_eq!(reload(&server, &config), json!([]));

    fs::write(server.path("blocked"), "a file").unwrap();
    save(&server, &(ram("1MiB") + &*disk("fine", 2, "64MiB") + &*disk("blocked", 1, "64MiB")));
    let refusal = server.request("POST", "/v1/admin/reload").send().unwrap();
    assert!(refusal.status() == 400 && refusal.text().unwrap().contains("blocked"));
    server.admin("evict/k?provider=ram");
    assert_eq!(server.get("k").unwrap().0, "disk");
    reload(&server, &(config + &*disk("fine", 2, "64MiB")));
}

#[test]
fn a_disk_that_was_not_mounted_for_a_run_is_hidden_until_it_is_trusted() {
    let config = ram("1MiB") + &*disk("disk", 1, "64MiB");
    let mut server = Terrace::start(&config);
    server.put("untouched", "v1");
    server.put("deleted", "v1");
    server.stop("TERM");
    fs::rename(server.path("disk"), server.path("unmounted")).unwrap();
    server.restart();
    assert_eq!(server.object("DELETE", "deleted", &[]).send().unwrap().status(), 204);
    server.stop("KILL");
    fs::remove_dir_all(server.path("disk")).unwrap();
    fs::rename(server.path("unmounted"), server.path("disk")).unwrap();
    server.restart();
    assert_eq!((server.read("deleted"), server.read("untouched")), (None, None));
    assert_eq!(server.json("/v1/objects")["objects"], json!([]));
    assert!(
        server.log().contains("terrace trust disk") && volume(&server, "hiding", "disk") == 1.0
    );

    server.put("new", "v");
    restart(&mut server, &config);
    assert_eq!((server.read("new").unwrap(), server.read("untouched")), ("v".into(), None));
    run(&server, &["trust", "disk"]);
    restart(&mut server, &config);
    assert_eq!(server.read("untouched").unwrap(), "v1");
}

#[test]
fn weight_sets_a_volumes_share() {
    let light = disk("light", 1, "1GiB") + "weight = 1\n";
    let server = Terrace::start(&(light + &*disk("heavy", 1, "64MiB") + "weight = 3\n"));
    (0..400).for_each(|n| server.put(&n.to_string(), "v"));
    assert!((70.0..130.0).contains(&volume(&server, "objects", "light")));
}

#[test]
fn a_listing_has_what_memory_holds_after_the_disks_copy_expires() {
    let server = Terrace::start(&(ram("1MiB") + &*disk("disk", 1, "64MiB") + "max_ttl = '100ms'"));
    server.put("k", "v");
    eventually("the disk's copy has expired", || {
        server.object("GET", "k", &[("x-terrace-providers", "disk")]).send().unwrap().status()
            == 404
    });
    assert_eq!(server.json("/v1/objects")["objects"][0]["key"], "k");
}

#[test]
fn a_removed_data_dir_is_made_again_or_the_server_is_not_ready() {
    let server = Terrace::start(&(ram("1MiB") + &*disk("disk", 1, "64MiB")));
    let ready = || server.request("GET", "/readyz").send().unwrap();
    let data = server.path("terrace-data");
    // The server may make it again between the two steps.
    eventually("a file is in its place", || {
        let _ = fs::remove_dir_all(&data);
        fs::write(&data, "in the way").is_ok()
    });
    eventually("it is not ready", || ready().status() == 503);
    assert!(ready().text().unwrap().contains("data_dir"));
    fs::remove_file(&data).unwrap();
    eventually("it is ready", || ready().status() == 200);
    assert!(["node", "journal-a", "stores.json"].iter().all(|name| data.join(name).exists()));
}

#[test]
fn the_guides_recipe_keeps_a_tenant_to_its_budget_and_a_pinned_prefix_whole() {
    let guide = fs::read_to_string(checkout("docs/guides/tenants.md")).unwrap();
    let recipe = guide.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    // The same config, a thousand times smaller.
    let server = Terrace::start(&recipe.replace("MiB", "KiB").replace("GiB", "MiB"));
    let kept = |n| ["releases", "other"].map(|prefix| format!("{prefix}/{n}"));
    (0..50).for_each(|n| kept(n).iter().for_each(|key| server.put(key, body(n, 16_000))));
    (0..500).for_each(|n| server.put(&format!("acme/{n}"), body(n, 50_000)));
    assert!(volume(&server, "evictions_total", "acme") > 0.0);
    assert!(volume(&server, "bytes", "acme") <= volume(&server, "capacity_bytes", "acme"));
    (0..50).for_each(|n| kept(n).iter().for_each(|key| assert!(server.read(key).is_some())));

    (0..900).for_each(|n| server.put(&format!("flood/{n}"), body(n, 50_000)));
    assert!(volume(&server, "evictions_total", "shared") > 0.0);
    let pin = |n| server.object("PUT", &format!("releases/big{n}"), &[]).body(body(n, 50_000));
    assert!((0..200).any(|n| pin(n).send().unwrap().status() == 507));
    (0..50).for_each(|n| assert_eq!(server.read(&kept(n)[0]), Some(body(n, 16_000))));
    assert!(volume(&server, "hits_total", "pinned") > 0.0);
    let stats = run(&server, &["stats"]);
    assert!(stats.contains("VOLUME") && stats.contains("pinned"), "{stats}");
}
