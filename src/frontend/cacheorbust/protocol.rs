//! CacheOrBust's subset of memcached's text protocol. Nothing here does I/O.

use std::time::Duration;

/// The longest line, less its ending.
const MAX_LINE_BYTES: usize = 16_383;
const READ_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum MemcachedCommand<'a> {
    Get {
        key: &'a [u8],
        url: Option<&'a [u8]>,
        ttl: Option<&'a [u8]>,
    },
    /// The delay is in seconds or, as in memcached, a Unix time if it is over 30 days.
    Flush {
        delay: u64,
        reply: bool,
    },
    Stats,
    Version,
    /// `quit`, or a line of HTTP, with which a web page could send commands in a request's body.
    Close,
    /// The whole reply to a line that is no command.
    Wrong(&'static str),
}

/// Cuts a connection's bytes into commands, holding no more than one line and one read.
#[derive(Default)]
pub(super) struct Commands {
    buffer: Vec<u8>,
    /// Where the next line starts.
    start: usize,
    /// Whether the start of that line was thrown away.
    too_long: bool,
}

impl Commands {
    /// Where to append what arrives, once [`next`](Self::next) has given `None`.
    pub fn room(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.len() > MAX_LINE_BYTES + 1 {
            self.buffer.clear();
            self.too_long = true;
        }
        self.buffer.reserve(READ_BYTES);
        &mut self.buffer
    }

    pub fn next(&mut self) -> Option<MemcachedCommand<'_>> {
        let rest = &mut self.buffer[self.start..];
        let end = memchr::memchr(b'\n', rest)?;
        self.start += end + 1;
        let length = end - usize::from(rest[..end].ends_with(b"\r"));
        if std::mem::take(&mut self.too_long) || length > MAX_LINE_BYTES {
            return Some(MemcachedCommand::Wrong("CLIENT_ERROR line too long\r\n"));
        }
        Some(parse(without_returns(&mut rest[..length])))
    }
}

fn without_returns(line: &mut [u8]) -> &[u8] {
    let first = memchr::memchr(b'\r', line).unwrap_or(line.len());
    let mut kept = first;
    for at in first..line.len() {
        line[kept] = line[at];
        kept += usize::from(line[at] != b'\r');
    }
    &line[..kept]
}

fn parse(line: &[u8]) -> MemcachedCommand<'_> {
    let mut words = line.split(|&byte| byte == b' ' || byte == b'\t').filter(|w| !w.is_empty());
    match words.next().unwrap_or_default() {
        b"get" => match (words.next(), words.next(), words.next(), words.next()) {
            (Some(key), url, ttl, None) => MemcachedCommand::Get { key, url, ttl },
            (None, ..) => MemcachedCommand::Wrong("CLIENT_ERROR missing key\r\n"),
            _ => MemcachedCommand::Wrong("CLIENT_ERROR extra data after TTL\r\n"),
        },
        b"flush_all" => {
            let mut words = words.peekable();
            let delay = words.next_if(|word| *word != b"noreply").map_or(Some(0), leading_integer);
            match (delay, words.next(), words.next()) {
                (Some(delay), last @ (None | Some(b"noreply")), None) => {
                    MemcachedCommand::Flush { delay, reply: last.is_none() }
                }
                _ => MemcachedCommand::Wrong("CLIENT_ERROR bad command line format\r\n"),
            }
        }
        b"stats" => MemcachedCommand::Stats,
        b"version" => MemcachedCommand::Version,
        b"quit" | b"Host:" => MemcachedCommand::Close,
        _ if words.nth(1).is_some_and(|word| word.starts_with(b"HTTP/")) => MemcachedCommand::Close,
        _ => MemcachedCommand::Wrong("ERROR\r\n"),
    }
}

/// The integer that starts `word`, or 0 if that is negative.
fn leading_integer(word: &[u8]) -> Option<u64> {
    let digits = word.strip_prefix(b"-").or(word.strip_prefix(b"+")).unwrap_or(word);
    let digits =
        digits.iter().take_while(|byte| byte.is_ascii_digit()).map(|d| u64::from(d - b'0'));
    let number = digits.reduce(|number, digit| number.saturating_mul(10).saturating_add(digit))?;
    Some(if word.starts_with(b"-") { 0 } else { number })
}

pub(super) fn ttl(word: &[u8]) -> Option<Duration> {
    leading_integer(word).map(Duration::from_secs)
}

/// However the input is cut into packets, the commands are the same.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const MEMCACHED: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "memcached",
    run: |input| {
        let read = |packet_bytes| {
            let mut commands = Commands::default();
            let mut seen = Vec::new();
            for packet in input.chunks(packet_bytes) {
                commands.room().extend_from_slice(packet);
                assert!(commands.buffer.len() <= MAX_LINE_BYTES + 1 + packet_bytes);
                while let Some(command) = commands.next() {
                    if let MemcachedCommand::Get { url: Some(url), ttl: word, .. } = command {
                        drop((super::fetch::uri(url), word.map(ttl)));
                    }
                    seen.push(format!("{command:?}"));
                }
            }
            seen
        };
        assert_eq!(read(61), read(input.len().max(1)));
    },
    seeds: || {
        let long = [&b"get "[..], &[b'k'; MAX_LINE_BYTES - 4], b"\r\nversion\n"].concat();
        vec![
            b"get k http://u@a.test:80/b?c#d 60\r\nflush_all 5 noreply\nstats\r\nquit\n".into(),
            long,
        ]
    },
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_at_the_limit_is_a_command_and_a_longer_one_is_one_error() {
        let mut commands = Commands::default();
        for (length, fits) in [(MAX_LINE_BYTES, true), (MAX_LINE_BYTES + 1, false), (60_000, false)]
        {
            let line = format!("{:length$}\r", "version");
            for packet in line.as_bytes().chunks(READ_BYTES) {
                commands.room().extend_from_slice(packet);
                assert_eq!(commands.next(), None);
            }
            commands.room().extend_from_slice(b"\nst\rats\n");
            assert_eq!(commands.next() == Some(MemcachedCommand::Version), fits);
            assert_eq!(commands.next(), Some(MemcachedCommand::Stats));
            assert_eq!(commands.next(), None);
        }
    }

    #[test]
    fn a_ttl_is_its_leading_integer() {
        let seconds = |word: &str| ttl(word.as_bytes()).map(|ttl| ttl.as_secs());
        let words = ["60", "+60s", "0", "-5", "99999999999999999999", "soon", "-"];
        let expected = [Some(60), Some(60), Some(0), Some(0), Some(u64::MAX), None, None];
        assert_eq!(words.map(seconds), expected);
    }
}
