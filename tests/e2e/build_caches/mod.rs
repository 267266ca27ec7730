//! Build tools, with Terrace as their shared cache. `tests/jvm-clients` runs Bazel and Gradle.

mod ccache;
mod nix;
mod quirks;
mod sccache;
mod turborepo;
