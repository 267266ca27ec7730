//! Replays real traces through `terrace simulate`, and checks eviction and `adaptive` against their
//! targets. docs/guides/choosing-a-policy.md says what the folder of traces must hold.

mod agreement;
#[path = "../support/binary.rs"]
mod binary;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Instant;

use serde_json::Value;

const PARTS: [&str; 6] = ["default", "eviction", "bytes", "server", "policies", "speed"];
/// Each eviction, its column in the reference, and how far from that it may be.
const TEXTBOOK: [(&str, &str, f64); 4] = [
    ("lru", "LRU", 0.002),
    ("arc", "ARC", 0.015),
    ("sieve", "Sieve", 0.015),
    ("s3fifo", "S3FIFO", 0.015),
];
const FIXED_POLICIES: [&str; 3] = ["inclusive", "cascade", "frequency"];
/// Writing 4 KiB is then worth 10 ms of waiting, a tenth of a miss.
const WRITE_COST_PER_GIB: f64 = 2621.44;

struct Row {
    trace: PathBuf,
    capacity: u64,
    reference: BTreeMap<String, f64>,
}

#[derive(Default)]
struct Targets {
    missed: usize,
}

impl Targets {
    fn check(&mut self, met: bool, what: String) {
        println!("{}: {what}", if met { "met" } else { "MISSED" });
        self.missed += usize::from(!met);
    }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let is_part = |name: &String| PARTS.contains(&name.as_str());
    let Some((folder, parts)) = arguments.split_first().filter(|it| it.1.iter().all(is_part))
    else {
        eprintln!("usage: cargo bench --bench placement -- FOLDER [{}]...", PARTS.join("|"));
        return ExitCode::from(2);
    };
    let rows = rows(Path::new(folder), "reference.tsv");
    let targets = &mut Targets::default();
    for part in
        PARTS.into_iter().filter(|part| parts.is_empty() || parts.iter().any(|it| it == part))
    {
        match part {
            "default" => default_stack(&rows, targets),
            "eviction" => evictions(&rows, targets),
            "bytes" => bytes(&self::rows(Path::new(folder), "reference-bytes.tsv"), targets),
            "server" => agreement::check(&rows, targets),
            "policies" => {
                policies(&rows, &["--payload-only"], targets);
                policies(&rows, &[], targets);
            }
            _ => speed(&rows, targets),
        }
    }
    ExitCode::from(u8::from(targets.missed > 0))
}

fn rows(folder: &Path, file: &str) -> Vec<Row> {
    let text = fs::read_to_string(folder.join(file)).unwrap_or_else(|e| panic!("{file}: {e}"));
    let mut lines = text.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    let names = lines.next().expect("a reference has a header");
    let row = |cells: Vec<&str>| {
        let ratios = names.iter().zip(&cells).skip(2);
        Row {
            trace: folder.join(format!("{}.csv.gz", cells[0])),
            capacity: cells[1].parse().expect("the second column is a capacity"),
            reference: ratios
                .filter_map(|(n, cell)| Some((n.to_string(), cell.parse().ok()?)))
                .collect(),
        }
    };
    lines.map(row).collect()
}

/// Each compared run, by name.
fn simulate(config: &str, trace: &Path, compare: &str, flags: &[&str]) -> BTreeMap<String, Value> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let mut command = Command::new(binary::terrace());
    command.args(["simulate", "--json", "--compare", compare]).args(flags);
    let output =
        command.arg("--config").arg(file.path()).arg("--trace").arg(trace).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    let runs = result["runs"].as_array().unwrap().iter();
    runs.map(|run| (run["name"].as_str().unwrap().to_owned(), run.clone())).collect()
}

fn one_tier(capacity: u64) -> String {
    format!("[[provider]]\ntype = 'memory'\ncapacity = {capacity}\n")
}

/// The shape of the default config: a disk under a sixteenth as much memory.
fn stack(disk: u64, objective: &str) -> String {
    let ram = disk / 16;
    format!(
        "provider = [\n\
         {{ type = 'memory', quality = 2, capacity = {ram}, objective = '{objective}' }},\n\
         {{ type = 'disk', quality = 1, capacity = {disk}, objective = '{objective}' }}]\n"
    )
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

/// Prints a table of ratios under `headings`, and gives its means.
fn table<const N: usize>(headings: &str, rows: &[(&Row, [f64; N])]) -> [f64; N] {
    let cells = |ratios: &[f64; N]| ratios.map(|ratio| format!(" {ratio:.4} |")).concat();
    println!("\n| Trace | Bytes | {headings} |\n|{}", "---|".repeat(N + 2));
    for (row, ratios) in rows {
        println!("| {} | {} |{}", name(&row.trace), row.capacity, cells(ratios));
    }
    let means = std::array::from_fn(|column| mean(rows.iter().map(|(_, ratios)| ratios[column])));
    println!("| mean | |{}\n", cells(&means));
    means
}

/// The default config's shape, at each trace's larger capacity.
fn default_stack(rows: &[Row], targets: &mut Targets) {
    let measure = |row: &Row| {
        let config = stack(row.capacity, "requests");
        let run = &simulate(&config, &row.trace, "inclusive", &["--payload-only"])["inclusive"];
        let [ratio, written] = [&run["hit_ratio"], &run["tiers"][1]["write_amplification"]];
        [
            row.reference["LRU"],
            row.reference["S3FIFO"],
            ratio.as_f64().unwrap(),
            written.as_f64().unwrap(),
        ]
    };
    let results: Vec<_> = rows.iter().skip(1).step_by(2).map(|row| (row, measure(row))).collect();
    let [_, _, ratio, _] = table("LRU | S3-FIFO | Default | Written for each byte", &results);
    let written = results.iter().map(|(_, ratios)| ratios[3]).fold(0.0, f64::max);
    targets.check(ratio >= 0.554, format!("the default stack averages {ratio:.4} (0.554)"));
    targets
        .check(written <= 3.0, format!("its disk writes at most {written:.2} for each byte (3)"));
}

/// Byte hit ratios, with `objective = "bytes"`.
fn bytes(rows: &[Row], targets: &mut Targets) {
    let measure = |row: &Row| {
        let ratio = |config: String| {
            let runs = simulate(&config, &row.trace, "inclusive", &["--payload-only"]);
            runs["inclusive"]["byte_hit_ratio"].as_f64().unwrap()
        };
        [
            row.reference["S3FIFO"],
            row.reference.values().copied().fold(0.0, f64::max),
            ratio(one_tier(row.capacity)),
            ratio(format!("{}objective = 'bytes'", one_tier(row.capacity))),
            ratio(stack(row.capacity, "bytes")),
        ]
    };
    let results: Vec<_> = rows.iter().map(|row| (row, measure(row))).collect();
    let [.., ratio, _] =
        table("S3-FIFO | Best reference | requests | bytes | bytes, over a disk", &results);
    targets.check(ratio >= 0.281, format!("auto, aiming at bytes, averages {ratio:.4} (0.281)"));
}

fn name(trace: &Path) -> String {
    trace.file_prefix().unwrap_or_default().display().to_string()
}

fn evictions(rows: &[Row], targets: &mut Targets) {
    println!("| Trace | Bytes | lru | arc | sieve | s3fifo | Best reference | auto |");
    println!("|---|---|---|---|---|---|---|---|");
    let (mut sums, mut gaps, mut worst) = ([0.0; 6], [0.0f64; 4], f64::INFINITY);
    let mut furthest_behind = f64::INFINITY;
    for Row { trace, capacity, reference } in rows {
        let runs =
            simulate(&one_tier(*capacity), trace, "lru,arc,sieve,s3fifo,auto", &["--payload-only"]);
        let ratio = |name: &str| runs[name]["hit_ratio"].as_f64().unwrap();
        for (gap, (ours, theirs, _)) in gaps.iter_mut().zip(TEXTBOOK) {
            *gap = gap.max((ratio(ours) - reference[theirs]).abs());
        }
        worst = worst.min(ratio("auto") - reference["LRU"]);
        let best = reference.values().copied().fold(0.0, f64::max);
        furthest_behind = furthest_behind.min(ratio("auto") - best);
        let ratios = TEXTBOOK.iter().map(|textbook| ratio(textbook.0)).chain([best, ratio("auto")]);
        print!("| {} | {capacity} |", name(trace));
        for (sum, ratio) in sums.iter_mut().zip(ratios) {
            *sum += ratio / rows.len() as f64;
            print!(" {ratio:.4} |");
        }
        println!();
    }
    println!("| mean | |{}\n", sums.map(|mean| format!(" {mean:.4} |")).concat());
    for (gap, (name, _, most)) in gaps.into_iter().zip(TEXTBOOK) {
        targets.check(gap <= most, format!("{name} is within {gap:.4} of the reference ({most})"));
    }
    let [.., best, auto] = sums;
    targets.check(auto >= 0.4408, format!("auto averages {auto:.4} (0.4408)"));
    targets.check(auto > best, format!("auto beats the best of each row in hindsight ({best:.4})"));
    let what = format!("auto's least lead over the best of a row is {furthest_behind:+.4} (-0.03)");
    targets.check(furthest_behind >= -0.03, what);
    targets.check(worst >= -0.005, format!("auto's least lead over LRU is {worst:+.4} (-0.005)"));
}

/// Memory at each trace's smaller capacity over disk at its larger.
fn policies(rows: &[Row], flags: &[&str], targets: &mut Targets) {
    println!("\nMean latency in ms, and disk writes as a share of inclusive's {flags:?}\n");
    println!(
        "| Trace | inclusive | cascade | frequency | adaptive | adaptive, with a write cost |"
    );
    println!("|---|---|---|---|---|---|");
    let (traces, mut means) = (rows.len() as f64 / 2.0, [(0.0, 0.0); 5]);
    let cell = |(latency, written): (f64, f64)| format!(" {latency:.2} ({written:.2}) |");
    for [small, large] in rows.as_chunks().0 {
        let config = |cost: f64| {
            let (ram, disk) = (small.capacity, large.capacity);
            format!(
                "miss.latency = '100ms'\nprovider = [\n\
                 {{ type = 'memory', quality = 2, capacity = {ram}, latency = '1ms' }},\n\
                 {{ type = 'disk', quality = 1, capacity = {disk}, latency = '10ms', \
                 write_cost_per_gib = {cost} }}]\n"
            )
        };
        let free =
            simulate(&config(0.0), &small.trace, "inclusive,cascade,frequency,adaptive", flags);
        let priced = simulate(&config(WRITE_COST_PER_GIB), &small.trace, "adaptive", flags);
        let written = |run: &Value| run["tiers"][1]["bytes_written"].as_f64().unwrap();
        let runs = FIXED_POLICIES.iter().map(|name| &free[*name]);
        print!("| {} |", name(&small.trace));
        for (mean, run) in
            means.iter_mut().zip(runs.chain([&free["adaptive"], &priced["adaptive"]]))
        {
            let latency = run["mean_latency_seconds"].as_f64().unwrap() * 1e3;
            let written = written(run) / written(&free["inclusive"]);
            *mean = (mean.0 + latency / traces, mean.1 + written / traces);
            print!("{}", cell((latency, written)));
        }
        println!();
    }
    println!("| mean |{}\n", means.map(cell).concat());
    let [inclusive, cascade, frequency, (adaptive, _), (priced, written)] = means;
    let (lead, toll) =
        (adaptive / inclusive.0.min(cascade.0).min(frequency.0), priced / inclusive.0);
    targets.check(
        lead <= 1.0,
        format!("adaptive takes {lead:.3} of the best fixed policy's time (1)"),
    );
    let what = format!(
        "with a write cost it writes {written:.2} (0.5) in {toll:.3} (1.05) of inclusive's"
    );
    targets.check(written <= 0.5 && toll <= 1.05, what);
}

fn speed(rows: &[Row], targets: &mut Targets) {
    let longest = rows.iter().max_by_key(|row| row.trace.metadata().unwrap().len()).unwrap();
    for eviction in ["auto", "lru"] {
        let started = Instant::now();
        let runs =
            simulate(&one_tier(longest.capacity), &longest.trace, eviction, &["--payload-only"]);
        let rate = runs[eviction]["requests"].as_f64().unwrap() / started.elapsed().as_secs_f64();
        targets.check(
            rate >= 1e6,
            format!("{eviction} replays {rate:.0} requests a second (1000000)"),
        );
    }
}
