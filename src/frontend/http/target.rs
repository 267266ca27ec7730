//! Keys and parameters in a request's URL.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use terrace_tiers::Key;

use super::Problem;

/// Slashes are escaped too, since clients collapse `..` and `//` in a path.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~');

pub(crate) fn key(encoded: &str) -> Result<Key, Problem> {
    Key::new(decode(encoded)?).map_err(Problem::bad_request)
}

/// `bytes` as one segment of a path, or as a parameter's value.
pub(crate) fn encode(bytes: &[u8]) -> String {
    match bytes {
        b"." | b".." => "%2E".repeat(bytes.len()),
        _ => percent_encode(bytes, ESCAPED).to_string(),
    }
}

pub(crate) fn decode(encoded: &str) -> Result<Vec<u8>, Problem> {
    if !encoded.contains('%') {
        return Ok(encoded.into());
    }
    let is_escape = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    };
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Problem::bad_request("a % in the URL starts no escape; write it as %25"));
    }
    Ok(percent_decode_str(encoded).collect())
}
