//! Values as people write them. No message here repeats the value, which may be a secret.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use regex::bytes::{Regex, RegexBuilder};

type Result<T> = std::result::Result<T, String>;

const MAX_SIZE: u64 = 1 << 60;
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
const MAX_REGEX_BYTES: usize = 4096;
const MAX_COMPILED_REGEX_BYTES: usize = 1 << 20;

pub(super) const SIZE: &str = "a size, such as \"64MiB\", \"1 GB\" or a number of bytes";
pub(super) const DURATION: &str = "a duration, such as \"250ms\", \"1h\" or a number of seconds";
pub(super) const ADDRESS: &str = "an address and port, such as \"127.0.0.1:5632\"";

/// A password, token or key. It has no `Display`, and `Debug` hides it.
#[derive(Clone)]
pub struct Secret(pub(super) String);

impl Secret {
    /// The text itself, for the one place that needs it.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Replaces `${NAME}` and `${NAME:-default}` from `variable`. `$${` stands for `${`.
pub(super) fn expand(mut rest: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String> {
    const MALFORMED: &str = "`${` must start a variable such as ${NAME}; write `$${` for the text";
    let mut text = String::new();
    while let Some((before, after)) = rest.split_once("${") {
        text.push_str(before);
        if before.ends_with('$') {
            text.push('{');
            rest = after;
            continue;
        }
        let (inside, after) = after.split_once('}').ok_or(MALFORMED)?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
        if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
            return Err(MALFORMED.to_owned());
        }
        let value = variable(name).filter(|value| default.is_none() || !value.is_empty());
        text.push_str(value.as_deref().or(default).ok_or_else(|| {
            format!("the environment variable {name} is not set; set it, or write the value here")
        })?);
        rest = after;
    }
    Ok(text + rest)
}

/// `text` with plain spaces, unless countries would read its number differently.
fn quantity(text: &str) -> Result<String> {
    if text.contains(',') {
        return Err("a comma is ambiguous, since it may mark thousands or decimals; \
                    write the number as 1500 or 1.5"
            .to_owned());
    }
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let digits = |part: &str| part.bytes().take_while(u8::is_ascii_digit).count();
    let looks_grouped = text.split_once('.').is_some_and(|(whole, fraction)| {
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && digits(fraction) == 3
    });
    if looks_grouped {
        return Err("a point before three digits is ambiguous, since it may mark thousands; \
                    write the number as 1500 or 1.5, or use a smaller unit"
            .to_owned());
    }
    Ok(text)
}

pub(crate) fn size(text: &str) -> Result<u64> {
    let text = quantity(text)?;
    let lacks_unit = text.parse::<u64>().is_err() && text.parse::<f64>().is_ok();
    match text.parse::<bytesize::ByteSize>() {
        Ok(size) if size.0 > MAX_SIZE => Err("is too large; write at most \"1EiB\"".to_owned()),
        Ok(size) if !lacks_unit => Ok(size.0),
        _ => Err(format!("must be {SIZE}")),
    }
}

/// The fraction that `text` stands for, if it ends in a percent sign.
pub(super) fn share(text: &str) -> Option<Result<f64>> {
    let percent = quantity(text.trim().strip_suffix('%')?).map(|number| number.parse::<f64>());
    Some(percent.and_then(|percent| match percent {
        Ok(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent / 100.0),
        _ => Err("a share must be above 0% and at most 100%".to_owned()),
    }))
}

/// Reads a duration above zero: seconds, or numbers with units.
pub(crate) fn duration(text: &str) -> Result<Duration> {
    let text = quantity(text)?;
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("the unit M is ambiguous; write `min` or `months`".to_owned());
    }
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    match duration {
        None => Err(format!("must be {DURATION}")),
        Some(Duration::ZERO) => Err("must be above zero; leave it out for the default".to_owned()),
        Some(long) if long > MAX_DURATION => Err("must be at most 100 years".to_owned()),
        Some(duration) => Ok(duration),
    }
}

pub(super) fn path(text: &str, folder: &Path) -> Result<PathBuf> {
    if text.contains(char::is_control) {
        return Err("the path holds a control character, because a backslash in double quotes \
                    starts an escape; write it with forward slashes"
            .to_owned());
    }
    if text.contains('\\') || matches!(text.as_bytes(), [b'A'..=b'Z', b':', b'/', ..]) {
        return Err("this is a Windows path; write one of this system, with forward slashes".into());
    }
    if text.is_empty() {
        return Err("the path is empty; write one, or leave the key out".to_owned());
    }
    match text.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => Ok(home.join(rest)),
        None => Ok(folder.join(text)),
    }
}

pub(crate) fn address(text: &str) -> Result<SocketAddr> {
    // `localhost` may name both kinds, and clients that try only one try IPv4.
    let found = text.trim().to_socket_addrs().ok();
    let address = found.and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    address.ok_or_else(|| format!("must be {ADDRESS}"))
}

/// The two as one address, with an IPv6 host in brackets.
pub(crate) fn host_and_port(host: &str, port: u16) -> String {
    match host.contains(':') && !host.starts_with('[') {
        true => format!("[{host}]:{port}"),
        false => format!("{host}:{port}"),
    }
}

pub(crate) fn regex(text: &str) -> Result<Regex> {
    if text.len() > MAX_REGEX_BYTES {
        return Err(format!("the pattern is over {MAX_REGEX_BYTES} bytes; shorten or split it"));
    }
    RegexBuilder::new(text).size_limit(MAX_COMPILED_REGEX_BYTES).build().map_err(|error| {
        if let regex::Error::Syntax(report) = error {
            let cause = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("not a regular expression ({cause}); put \\ before a literal bracket or sign")
        } else {
            "the pattern compiles to over 1 MiB; use smaller repeat counts".to_owned()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_or_refused_but_never_guessed() {
        let good = [("0", 0), ("64MiB", 64 << 20), (" 1\u{a0}gb", 1_000_000_000), ("1.5KiB", 1536)];
        for (text, bytes) in good {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "1,500 MB", "1.500 MB", "1.5", "-1", "MiB", "1 500 MB", "99999999 PiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_or_refused_but_never_guessed() {
        for (text, ms) in [("2", 2000), ("0.25", 250), ("250MS", 250), ("1m 30s", 90_000)] {
            assert_eq!(duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for text in ["", "0", "0s", "-1", "5M", "1,5h", "nan", "inf", "1e30", "999years", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_secret_is_hidden_from_debug() {
        assert!(!format!("{:?}", Secret("hunter2".into())).contains("hunter2"));
    }

    #[test]
    fn variables_expand_once() {
        let expand = |text| expand(text, |name| (name == "A").then(|| "${B}".to_owned()));
        assert_eq!(expand("$ ${A}/${B:-b}/$${A}").unwrap(), "$ ${B}/b/${A}");
        assert!(expand("${B}").unwrap_err().contains("B is not set"));
        assert!(expand("${A").is_err());
    }
}
