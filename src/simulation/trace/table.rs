//! CSV or TSV under a header, which Terrace's own access log is too.

use std::ops::Range;
use std::time::Duration;

use percent_encoding::percent_decode;
use terrace_tiers::Key;

use super::columns::Columns;
use super::rows::{Lines, Row};
use super::summary::Remark;
use super::{Parsed, SHOWN_CHARS, TraceError, TracedRequest, logs, values};
use crate::simulation::TraceOp;
use crate::simulation::access_log::{TITLE, without_block};

const DELIMITERS: [u8; 4] = *b",\t;|";
const DEFAULT_SIZE: u64 = 4096;
/// The gap between requests where a trace has no times.
const DEFAULT_GAP: Duration = Duration::from_millis(10);
/// The years 2000 to 2099, as a spreadsheet counts days.
const SERIAL_DAYS: Range<u64> = 36_526..73_051;

pub(super) struct CsvTable {
    row: Row,
    pub columns: Columns,
    /// The header's line. Files that were joined end to end repeat it.
    header: Vec<u8>,
    pub is_access_log: bool,
    decimal_comma: bool,
    expires: bool,
    time: Duration,
    /// The first row's time.
    began: Option<Duration>,
}

impl CsvTable {
    /// The table that `line` is the header of, if it names a key.
    pub fn under(line: &[u8], expires: bool) -> Option<Self> {
        let headers = DELIMITERS.into_iter().filter_map(|delimiter| {
            let mut row = Row::new(delimiter);
            row.read(line).ok().filter(|()| !row.is_open)?;
            Some((Columns::of(&row)?, row, delimiter))
        });
        let (columns, row, delimiter) =
            headers.rev().max_by_key(|(columns, ..)| (columns.has_own_key, columns.count))?;
        Some(Self {
            expires: expires || columns.ttl.is_some(),
            row,
            columns,
            header: line.to_vec(),
            is_access_log: false,
            decimal_comma: delimiter == b';',
            time: Duration::ZERO,
            began: None,
        })
    }

    /// What may have been misread in the header. It must be asked before any row is read.
    pub fn warning(&self) -> Option<String> {
        self.columns.warning(&self.row)
    }

    pub fn next(
        &mut self,
        lines: &mut Lines<'_>,
        key: &mut Vec<u8>,
    ) -> Result<Option<Parsed>, TraceError> {
        let mut line = 0;
        loop {
            let is_more = lines.advance()?;
            if !self.row.is_open {
                line = lines.number;
            }
            let fail = |cause: &str| TraceError::at_line(line, cause);
            let text = &lines.text;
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
                        return self.request(key).map(Some).map_err(|cause| fail(&cause));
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

    fn request(&mut self, key: &mut Vec<u8>) -> Result<Parsed, String> {
        let Self { row, columns, decimal_comma: comma, expires, .. } = &*self;
        if (columns.count..row.fields).any(|at| !row.get(at).is_empty()) {
            let fields = row.fields;
            let count = columns.count;
            return Err(format!("it has {fields} fields and the header {count}; quote the key"));
        }
        let field = |column: Option<usize>| column.map(|at| row.get(at)).unwrap_or_default();
        // A `status` that is not HTTP's, such as "hit", says nothing here.
        let status = str::from_utf8(field(columns.status)).ok().and_then(|text| text.parse().ok());
        let status = status.filter(|status| (100..600).contains(status));
        if let Some(remark) = values::bodiless(field(columns.op)) {
            return Ok(Parsed::LeftOut(remark));
        } else if status >= Some(400) {
            return Ok(Parsed::LeftOut(Remark::Failed));
        }
        let has_dash = field(columns.size) == b"-";
        let size = value(row, "size", columns.size.filter(|_| !has_dash), |text| {
            values::size(text, *comma)
        })?;
        let size = size.or(columns.size.is_none().then_some(DEFAULT_SIZE));
        let is_web_log = status.is_some() && columns.op.is_some() && !columns.has_own_key;
        let (op, size) = match is_web_log.then(|| logs::method(field(columns.op), size)) {
            Some(Ok(effect)) => effect,
            Some(Err(remark)) => return Ok(Parsed::LeftOut(remark)),
            None => {
                let op = value(row, "op", columns.op, values::op)?;
                (op.or(columns.op.is_none().then_some(TraceOp::Read)).ok_or("`op` is empty")?, size)
            }
        };
        let status = status.or(has_dash.then_some(200));
        // Only a trace that records the writes too can leave out the size of a miss.
        if size.is_none() && status.is_none() && (op == TraceOp::Write || columns.op.is_none()) {
            return Err("`size` is empty".into());
        }
        let is_miss = columns.has_value_sizes
            && columns.op.is_some()
            && op == TraceOp::Read
            && size == Some(0);
        let size = size.filter(|_| !is_miss);
        let time = value(row, "time", columns.time, |text| values::time(text, *comma, *expires))?;
        let counted = columns.time.is_none().then(|| self.time + DEFAULT_GAP);
        let time = time.or(counted).ok_or("`time` is empty")?;
        let ttl = value(row, "ttl", columns.ttl, |text| values::ttl(text, *comma))?.flatten();
        let name = if self.is_access_log {
            key.extend(percent_decode(row.get(columns.key)));
            without_block(key)
        } else {
            key.extend_from_slice(row.get(columns.key));
            &key[..]
        };
        if name.len() > Key::MAX_BYTES && !columns.has_own_key {
            return Ok(Parsed::LeftOut(Remark::LongKey));
        } else if !(1..=Key::MAX_BYTES).contains(&name.len()) {
            return Err(format!("`key` must have 1 to {} bytes", Key::MAX_BYTES));
        }
        self.time = time;
        self.began.get_or_insert(time);
        let mut parsed = match status {
            Some(status) => logs::http(time, op, status, size),
            None => Parsed::Request(TracedRequest { time, op, size, ttl }),
        };
        if let Parsed::Request(request) | Parsed::Part(request) = &mut parsed {
            request.ttl = ttl;
        }
        Ok(parsed)
    }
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
