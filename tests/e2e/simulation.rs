//! `simulate`, shadows, the access log, and the policies that learn or are scripted.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;

use crate::support::{BINARY, Terrace, eventually, two_tiers};

type Trace = Vec<(String, usize)>;

/// Reads of a few hundred keys, of which the low ones are popular.
fn trace(reads: usize, size_of: fn(usize) -> usize) -> Trace {
    let mut rng = SmallRng::seed_from_u64(4);
    let ids = (0..reads).map(|_| 600f64.powf(rng.random::<f64>().sqrt()) as usize);
    ids.map(|id| (format!("key-{id:03}"), size_of(id))).collect()
}

fn save(trace: &Trace, path: &Path) {
    let rows: String = trace.iter().map(|(key, size)| format!("{key},{size}\n")).collect();
    fs::write(path, format!("key,size\n{rows}")).unwrap();
}

/// Plays `trace` as an application would, and gives each tier's hits.
fn serve(server: &Terrace, trace: &Trace) -> Vec<u64> {
    for (key, size) in trace {
        if server.get(key).is_none() {
            server.put(key, vec![0; *size]);
        }
        server.admin("drain");
    }
    save(trace, &server.path("trace.csv"));
    hits(&server.json("/v1/stats"))
}

fn hits(score: &Value) -> Vec<u64> {
    score["tiers"].as_array().unwrap().iter().map(|tier| tier["hits"].as_u64().unwrap()).collect()
}

fn run(dir: &Path, args: &str) -> Output {
    Command::new(BINARY).args(args.split(' ')).current_dir(dir).output().unwrap()
}

fn simulate(dir: &Path, args: &str) -> Value {
    let output = run(dir, &format!("simulate --config terrace.toml --json --trace {args}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn two_memories(policy: &str, eviction: &str) -> String {
    let tier = |name, quality, capacity| {
        format!(
            "[[provider]]\nname = '{name}'\ntype = 'memory'\nquality = {quality}\n\
             capacity = '{capacity}'\neviction = '{eviction}'\n"
        )
    };
    format!("[oracle]\npolicy = '{policy}'\n{}{}", tier("a", 2, "32KiB"), tier("b", 1, "160KiB"))
}

#[test]
fn simulate_and_the_server_give_the_same_hits_over_two_memory_tiers() {
    let trace = trace(1200, |_| 1000);
    for (policy, eviction) in [("inclusive", "auto"), ("cascade", "lru"), ("frequency", "s3fifo")] {
        let server = Terrace::start(&two_memories(policy, eviction));
        let served = serve(&server, &trace);
        assert!(served.iter().all(|&hits| hits > 30), "{served:?}");
        assert_eq!(hits(&simulate(&server.path(""), "trace.csv")), served, "{policy}");
    }
}

#[test]
fn with_a_disk_the_simulator_the_shadows_and_the_log_agree_with_the_server() {
    let trace = trace(2500, |id| 1000 + id % 7 * 1000);
    let extras = "[[shadow]]\npolicy = 'cascade'\n[access_log]\npath = 'seen.csv'\nsalt = 's'\n";
    let server = Terrace::start(&(two_tiers("inclusive", "128KiB", "1MiB") + extras));
    let (served, dir) = (serve(&server, &trace), server.path(""));
    let stats = server.json("/v1/stats");
    assert!(stats["tiers"][1]["evictions"].as_u64().unwrap() > 100, "{stats}");
    let assert_near = |score: &Value, truth: &[u64]| {
        assert_eq!(score["requests"], trace.len());
        for (estimate, truth) in hits(score).into_iter().zip(truth) {
            assert!(
                estimate.abs_diff(*truth) as f64 <= 0.02 * trace.len() as f64,
                "{score} {truth}"
            );
        }
    };
    assert_near(&simulate(&dir, "trace.csv"), &served);
    assert_near(&simulate(&dir, "seen.csv"), &served);
    assert!(!fs::read_to_string(dir.join("seen.csv")).unwrap().contains("key-"));

    let (live, shadow) = (&stats["shadows"][0], &stats["shadows"][1]);
    assert_eq!((&live["name"], &shadow["name"]), (&"live".into(), &"cascade".into()));
    assert_near(live, &served);
    let other = Terrace::start(&two_tiers("cascade", "128KiB", "1MiB"));
    assert_near(shadow, &serve(&other, &trace));
    let ratio = server.metric("terrace_shadow_hit_ratio", &[("shadow", "cascade")]);
    assert!((ratio - shadow["hit_ratio"].as_f64().unwrap()).abs() < 1e-9);

    server.request("POST", "/v1/admin/reload").send().unwrap().error_for_status().unwrap();
    assert_eq!(server.json("/v1/stats")["shadows"][1]["requests"], trace.len());
}

#[test]
fn the_access_log_keeps_keys_as_text_rotates_and_spares_other_files() {
    let server = Terrace::start("[access_log]\npath = 'log.csv'\nmax_size = 100\n");
    server.put("%3Da%2C%22b%0A", "x");
    server.admin("drain");
    server.get("%3Da%2C%22b%0A").unwrap();
    server.admin("drain");
    let last =
        |name| fs::read_to_string(server.path(name)).unwrap().lines().nth(2).unwrap().to_owned();
    assert!(last("log.csv.1").ends_with(",put,%3Da%2C%22b%0A,1,,"));
    assert!(last("log.csv").ends_with(",get,%3Da%2C%22b%0A,1,,ram"));

    fs::write(server.path("terrace.toml"), "access_log.path = 'terrace.toml'").unwrap();
    let refusal = server.request("POST", "/v1/admin/reload").send().unwrap().text().unwrap();
    assert!(refusal.contains("is not an access log"), "{refusal}");
}

#[test]
fn simulate_compares_sweeps_plots_and_names_mistakes() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let config = "miss = { latency = '100ms', cost = 1 }\nprovider = [{ name = 'ram', \
                  type = 'memory', capacity = 20, latency = '10ms', write_cost = 0.5 }]";
    fs::write(dir.join("terrace.toml"), config).unwrap();
    fs::write(dir.join("loop.csv"), format!("key,size\n{}", "a,10\nb,10\nc,10\n".repeat(100)))
        .unwrap();
    let args = "loop.csv --payload-only --compare lru,auto --sweep ram=20,30 --plot out.svg";
    let runs = simulate(dir, args)["runs"].clone();
    assert_eq!((&runs[0]["name"], &runs[1]["name"]), (&"auto".into(), &"lru".into()));
    assert_eq!((hits(&runs[1]), &runs[1]["cost"]), (vec![0], &450.0.into()));
    assert_eq!((hits(&runs[3]), &runs[3]["capacity_bytes"]), (vec![297], &30.into()));
    assert!((runs[3]["mean_latency_seconds"].as_f64().unwrap() - 0.0109).abs() < 1e-9);
    let plot = fs::read_to_string(dir.join("out.svg")).unwrap();
    assert!(plot.contains("capacity of ram") && plot.contains("lru"), "{plot}");
    let table = run(dir, "simulate -c terrace.toml -t loop.csv --payload-only").stdout;
    assert!(String::from_utf8(table).unwrap().starts_with("300 reads under inclusive"));
    assert!(!dir.join("terrace-data").exists());

    fs::write(
        dir.join("ttl.csv"),
        "time,key,op,ttl\n0,a,put,5\n4,a,get,\n5,a,get,\n6,a,delete,\n7,a,get,",
    )
    .unwrap();
    let expiring = run(dir, "simulate --json -t ttl.csv").stdout;
    assert_eq!(hits(&serde_json::from_slice(&expiring).unwrap()), [1, 0]);

    fs::write(dir.join("bad.csv"), "key,size\na,1\n\nb,lots\n").unwrap();
    for (args, cause) in [
        ("-t bad.csv", "bad.csv, line 4: `size`"),
        ("-t none.csv", "cannot read none.csv"),
        ("-t loop.csv --compare best", "choose from adaptive"),
        ("-t loop.csv --sweep flash", "sweep ram or disk"),
    ] {
        let output = run(dir, &format!("simulate {args}"));
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && message.contains(cause), "{message}");
    }
}

#[test]
fn adaptive_keeps_a_scan_off_a_priced_disk_and_says_why() {
    let config = two_tiers("adaptive", "32KiB", "1MiB") + "write_cost = 0.02\n";
    let server = Terrace::start(&config);
    let key =
        |step| if step % 2 == 0 { format!("loop-{}", step % 200) } else { format!("scan-{step}") };
    let [(hits_before, written_before), (hits, written)] = [0..2400, 2400..3000].map(|steps| {
        let served = serve(&server, &steps.map(|step| (key(step), 2000)).collect());
        (
            served.iter().sum::<u64>(),
            server.metric("terrace_tier_written_bytes_total", &[("tier", "disk")]),
        )
    });
    let stats = server.json("/v1/stats");
    assert!(hits - hits_before > 280 && written - written_before < 20.0 * 2000.0, "{stats}");
    let note = stats["notes"][1].as_str().unwrap();
    assert!(
        note.starts_with("disk takes") && note.contains("a typical write is worth 20"),
        "{note}"
    );
    assert_eq!(server.json("/v1/explain/loop-0")["notes"][1], note);
}

#[test]
fn a_script_places_reloads_and_falls_back() {
    let server = Terrace::standard();
    let (script, dir) = (server.path("policy.rhai"), server.path(""));
    let verdict = || server.json("/v1/explain/k")["tiers"][0]["verdict"].clone();
    fs::write(&script, include_str!("../../etc/spare-the-flash.rhai")).unwrap();
    let config =
        two_tiers("script", "8MiB", "256MiB").replacen('\n', "\nscript = 'policy.rhai'\n", 1);
    fs::write(server.path("terrace.toml"), config).unwrap();
    eventually("the script is in force", || server.json("/v1/stats")["policy"] == "script");
    for (key, reads) in [("cold", 1), ("warm", 2)] {
        server.put(key, "x");
        (0..reads).for_each(|_| assert_eq!(server.get(key).unwrap().0, "ram"));
        server.admin(&format!("evict/{key}?provider=ram"));
    }
    server.admin("drain");
    assert_eq!((server.get("cold"), server.get("warm").unwrap().0), (None, "disk".into()));

    fs::write(&script, "fn plan(request, tiers) { #{ verdicts: #{ ram: \"no_sale\" } } }").unwrap();
    eventually("the saved script is in force", || verdict() == "NO_SALE");

    fs::write(&script, "// one\nfn plan(request, tiers) {\n    let = 1;\n}").unwrap();
    let refusal = server.request("POST", "/v1/admin/reload").send().unwrap().text().unwrap();
    let checked = run(&dir, "check --config terrace.toml");
    assert_eq!(checked.status.code(), Some(2));
    for message in [refusal, String::from_utf8(checked.stderr).unwrap()] {
        assert!(message.contains("policy.rhai: line 3"), "{message}");
    }
    assert_eq!(verdict(), "NO_SALE");

    fs::write(&script, "fn plan(request, tiers) { loop {} }").unwrap();
    eventually("the fallback decides", || verdict() == "RW");
    server.put("k", "v");
    assert_eq!(server.get("k").unwrap().0, "ram");
    assert!(server.metric("terrace_oracle_failures_total", &[]) >= 3.0);
    assert!(server.json("/v1/stats")["notes"][0].as_str().unwrap().contains("Too many operations"));
}

#[test]
fn a_new_expiry_is_logged_and_replayed() {
    let server = Terrace::start("access_log.path = 'log.csv'");
    server.put("k", "v");
    server.object("PATCH", "k", &[("x-terrace-ttl", "1h")]).send().unwrap();
    server.admin("drain");
    let log = fs::read_to_string(server.path("log.csv")).unwrap();
    assert!(log.ends_with(",touch,k,,3600.000000,\n"), "{log}");
    let trace = "time,key,op,ttl\n0,k,put,5\n4,k,touch,5\n8,k,get,\n9,k,get,";
    fs::write(server.path("trace.csv"), trace).unwrap();
    assert_eq!(hits(&simulate(&server.path(""), "trace.csv")), [1, 0]);
}

#[test]
fn a_script_that_fails_is_not_ranked_without_a_word() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name, text: &str| fs::write(dir.path().join(name), text).unwrap();
    write("terrace.toml", "[[shadow]]\nname = 'mine'\nscript = 'mine.rhai'");
    write("mine.rhai", "fn plan(request, tiers) { 7 }");
    write("trace.csv", "key\na\na");
    let output = run(dir.path(), "simulate -c terrace.toml -t trace.csv --compare").stdout;
    let output = String::from_utf8(output).unwrap();
    assert!(output.contains("mine is scored on its fallback. The script has failed"), "{output}");
}

#[test]
fn a_folder_of_logs_is_replayed_in_order_of_time_beside_its_optimum() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name, text: &str| fs::write(dir.path().join(name), text).unwrap();
    let log = |day: u32, requests: &[(&str, u32)]| -> String {
        let line = |(request, status): &(&str, u32)| {
            format!("::1 - - [0{day}/Jan/2026:00:00:00 +0000] \"{request} HTTP/1.1\" {status} 10\n")
        };
        requests.iter().map(line).collect()
    };
    fs::create_dir_all(dir.path().join("logs/old")).unwrap();
    write("terrace.toml", "[[provider]]\ntype = 'memory'\ncapacity = 10");
    write(
        "logs/access.log",
        &log(2, &[("GET /a", 200), ("HEAD /a", 200), ("GET /b", 200), ("GET /a", 200)]),
    );
    write("logs/old/access.log.1", &log(1, &[("GET /c", 404), ("GET /c", 200), ("GET /a", 200)]));
    write("logs/empty.log", "");
    write("logs/error.log", "2026/01/01 00:00:00 [notice] 1#1: start worker processes\n");
    write("logs/.DS_Store", "not a log");
    let result = simulate(dir.path(), "logs --payload-only --compare lru");
    assert_eq!((&result["runs"][0]["requests"], hits(&result["runs"][0])), (&5.into(), vec![1]));
    let optimum = &result["optimum"][0];
    assert_eq!((&optimum["hit_ratio"], &optimum["method"]), (&0.4.into(), &"belady".into()));
    let output = run(dir.path(), "simulate -c terrace.toml -t logs --payload-only --compare");
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    for part in
        ["(Belady): hit ratio 0.4000", "1 HEAD requests", "1 errors", "error.log is in no known"]
    {
        assert!(said.contains(part), "{said}");
    }
}

#[test]
fn logs_that_overlap_in_time_are_merged() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name, text: &str| fs::write(dir.path().join(name), text).unwrap();
    fs::create_dir(dir.path().join("logs")).unwrap();
    write("terrace.toml", "[[provider]]\ntype = 'memory'\ncapacity = 4096");
    write("logs/one", "time,key\n1,a\n3,b\n5,c\n");
    write("logs/two", "time,key\n2,a\n4,b\n6,c\n");
    assert_eq!(hits(&simulate(dir.path(), "logs --payload-only")), [3]);
}

#[test]
fn aiming_at_bytes_raises_the_byte_hit_ratio_of_memory_disk_and_adaptive() {
    let dir = tempfile::tempdir().unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    let read = |step: u32| match step % 8 {
        0 => (format!("large{}", rng.random_range(0..40)), 25_000),
        _ => (format!("small{}", rng.random_range(0..1000)), 1000),
    };
    save(&(0..12_000).map(read).collect(), &dir.path().join("trace.csv"));
    let top = "oracle.policy = 'adaptive'\n[[provider]]\nname = 'top'\ntype = 'memory'\nquality = 2\ncapacity = 30000\n";
    for (above, tier) in [("", "'memory'"), ("", "'disk'"), (top, "'memory'\neviction = 'lru'")] {
        let [requests, bytes] = ["requests", "bytes"].map(|objective| {
            let own = format!(
                "type = {tier}\nquality = 1\ncapacity = 1000000\nobjective = '{objective}'"
            );
            fs::write(dir.path().join("terrace.toml"), format!("{above}[[provider]]\n{own}"))
                .unwrap();
            simulate(dir.path(), "trace.csv --payload-only")["byte_hit_ratio"].as_f64().unwrap()
        });
        assert!(bytes > requests + 0.05, "{above}{tier}: {bytes} and {requests}");
    }
}
