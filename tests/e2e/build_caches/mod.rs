//! Build tools, with Terrace as their shared cache. `tests/jvm-clients` runs Bazel and Gradle.

mod bazel;
mod ccache;
mod nix;
mod nx;
mod quirks;
mod sccache;
mod turborepo;

const READER: &str = "a-token-that-only-reads";
const WRITER: &str = "a-token-that-also-writes";

/// A config whose two tokens cover the keys under `prefix`.
fn tokens(prefix: &str) -> String {
    let token = |secret, allow| {
        format!("[[access.token]]\nsecret = '{secret}'\nallow = {allow}\nkey_prefix = '{prefix}'\n")
    };
    token(READER, "['read']") + token(WRITER, "['read', 'write']").as_str()
}
