//! Reading a trace: CSV or TSV with a `key` column, or Terrace's own access log.

mod columns;
mod rows;
#[cfg(test)]
mod tests;
mod values;

use std::io::Read;
use std::ops::Range;
use std::time::Duration;

use percent_encoding::percent_decode;
use terrace_tiers::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::access_log::{FORMAT, TITLE};
use super::{Access, Op};
use columns::Columns;
use rows::{Lines, Row};

/// How far down the header may be.
const MAX_TITLE_LINES: u64 = 100;
const DELIMITERS: [u8; 4] = *b",\t;|";
const DEFAULT_SIZE: u64 = 4096;
/// The gap between requests where a trace has no times.
const DEFAULT_GAP: Duration = Duration::from_millis(10);
/// The years 2000 to 2099, as a spreadsheet counts days.
const SERIAL_DAYS: Range<u64> = 36_526..73_051;
const SHOWN_CHARS: usize = 40;

/// What is wrong with a trace, and where.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(crate) struct TraceError {
    line: u64,
    cause: String,
}

/// A trace, read a row at a time.
pub(crate) struct Trace<'a> {
    lines: Lines<'a>,
    row: Row,
    columns: Columns,
    /// The header's line. Files that were joined end to end repeat it.
    header: Vec<u8>,
    is_access_log: bool,
    decimal_comma: bool,
    expires: bool,
    key: Vec<u8>,
    time: Duration,
    /// The first row's time.
    began: Option<Duration>,
    /// What may have been misread in the header.
    pub warning: Option<String>,
}

impl<'a> Trace<'a> {
    /// Finds the header. `expires` says that objects may expire even if the trace has no `ttl`.
    pub fn open(input: impl Read + 'a, expires: bool) -> Result<Self, TraceError> {
        let unreadable = |cause: std::io::Error| TraceError { line: 1, cause: cause.to_string() };
        let mut lines = Lines::new(input).map_err(unreadable)?;
        let mut is_access_log = false;
        while lines.number < MAX_TITLE_LINES && advance(&mut lines)? {
            if let Some(format) = lines.text.strip_prefix(TITLE.as_bytes()) {
                if format.trim_ascii() != FORMAT.as_bytes() {
                    let cause = "this access log's format is newer than this release".into();
                    return Err(TraceError { line: lines.number, cause });
                }
                is_access_log = true;
            }
            let headers = DELIMITERS.into_iter().filter_map(|delimiter| {
                let mut row = Row::new(delimiter);
                row.read(&lines.text).ok().filter(|()| !row.is_open)?;
                Some((Columns::of(&row)?, row, delimiter))
            });
            if let Some((columns, row, delimiter)) = headers.rev().max_by_key(|found| found.0.count)
            {
                let header = lines.text.clone();
                let decimal_comma = delimiter == b';';
                let expires = expires || columns.ttl.is_some();
                return Ok(Self {
                    warning: columns.doubt(&row),
                    began: None,
                    lines,
                    row,
                    columns,
                    header,
                    is_access_log,
                    decimal_comma,
                    expires,
                    key: Vec::new(),
                    time: Duration::ZERO,
                });
            }
        }
        let cause = "no line names a `key` column; start the trace with a header such as \
                     time,key,size";
        Err(TraceError { line: 1, cause: cause.into() })
    }

    /// The next request, or `None` at the end.
    pub fn next_access(&mut self) -> Result<Option<Access<'_>>, TraceError> {
        let mut line = 0;
        loop {
            let is_more = advance(&mut self.lines)?;
            if !self.row.is_open {
                line = self.lines.number;
            }
            let fail = |cause: &str| TraceError { line, cause: cause.into() };
            let text = &self.lines.text;
            match (is_more, self.row.is_open) {
                (false, true) => return Err(fail("a quote is never closed")),
                (false, false) if self.may_count_days() => {
                    return Err(fail(
                        "`time` may be a spreadsheet's count of days; save it as a date and time, \
                         or as seconds from 0",
                    ));
                }
                (false, false) => return Ok(None),
                (true, false) if *text == self.header || text.starts_with(TITLE.as_bytes()) => {}
                (true, _) => {
                    self.row.read(text).map_err(fail)?;
                    let is_filled = |at| !self.row.get(at).is_empty();
                    if !self.row.is_open && (0..self.row.fields).any(is_filled) {
                        return self.access().map(Some).map_err(|cause| fail(&cause));
                    }
                }
            }
        }
    }

    /// Whether the whole trace would fit in one year of such days, and the difference matters.
    fn may_count_days(&self) -> bool {
        let is_serial = |began: Duration| {
            SERIAL_DAYS.contains(&began.as_secs()) && self.time.abs_diff(began).as_secs() <= 366
        };
        self.expires && self.began.is_some_and(is_serial)
    }

    fn access(&mut self) -> Result<Access<'_>, String> {
        let row = &self.row;
        let columns = &self.columns;
        let comma = self.decimal_comma;
        if (columns.count..row.fields).any(|at| !row.get(at).is_empty()) {
            let fields = row.fields;
            let count = columns.count;
            return Err(format!("it has {fields} fields and the header {count}; quote the key"));
        }
        let op = value(row, "op", columns.op, values::op)?;
        let op = op.or(columns.op.is_none().then_some(Op::Read)).ok_or("`op` is empty")?;
        let size = value(row, "size", columns.size, |text| values::size(text, comma))?;
        let size = size.or(columns.size.is_none().then_some(DEFAULT_SIZE));
        // Only a trace that records the writes too can leave out the size of a miss.
        if size.is_none() && (op == Op::Write || columns.op.is_none()) {
            return Err("`size` is empty".into());
        }
        let time = value(row, "time", columns.time, |t| values::time(t, comma, self.expires))?;
        let counted = columns.time.is_none().then(|| self.time + DEFAULT_GAP);
        self.time = time.or(counted).ok_or("`time` is empty")?;
        self.began.get_or_insert(self.time);
        let ttl = value(row, "ttl", columns.ttl, |text| values::ttl(text, comma))?.flatten();
        let mut key = row.get(columns.key);
        if self.is_access_log {
            self.key.clear();
            self.key.extend(percent_decode(key));
            key = &self.key;
        }
        if !(1..=Key::MAX_BYTES).contains(&key.len()) {
            return Err(format!("`key` must have 1 to {} bytes", Key::MAX_BYTES));
        }
        Ok(Access { time: self.time, op, key, hash: xxh3_64(key), size, ttl })
    }
}

fn advance(lines: &mut Lines<'_>) -> Result<bool, TraceError> {
    lines.advance().map_err(|cause| TraceError { line: lines.number, cause: cause.to_string() })
}

/// The value in a column, unless the trace lacks the column or the field is empty.
fn value<T>(
    row: &Row,
    name: &str,
    column: Option<usize>,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    let Some(field) = column.map(|at| row.get(at)).filter(|field| !field.is_empty()) else {
        return Ok(None);
    };
    let text = String::from_utf8_lossy(field);
    parse(&text).map(Some).map_err(|remedy| {
        let shown: String = text.chars().take(SHOWN_CHARS).collect();
        format!("`{name}` is {shown:?}; {remedy}")
    })
}
