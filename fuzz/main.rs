//! One libFuzzer binary for every target. `fuzz/run` drives it.
//!
//! `TERRACE_FUZZ_TARGET` names the target, and its seeds are written to `TERRACE_FUZZ_CORPUS`.
//! With no target, it lists them.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use terrace::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("TERRACE_FUZZ_TARGET").ok();
    let named = TARGETS.iter().find(|target| Some(target.name) == name.as_deref());
    named.unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(if name.is_some() { 2 } else { 0 })
    })
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(corpus) = env::var_os("TERRACE_FUZZ_CORPUS") else { return };
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).expect("a seed");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.run)(input));
