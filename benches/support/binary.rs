//! The server that a benchmark measures.

use std::path::PathBuf;

/// The binary that `TERRACE_BINARY` names, or else the one that Cargo built with the benchmark.
pub fn terrace() -> PathBuf {
    let path = std::env::var_os("TERRACE_BINARY").unwrap_or(env!("CARGO_BIN_EXE_terrace").into());
    // Servers start in folders of their own, where a relative path would mean something else.
    std::fs::canonicalize(&path)
        .unwrap_or_else(|cause| panic!("cannot find {}: {cause}", path.display()))
}
