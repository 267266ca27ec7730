//! Reading a trace: a table with a header, a server's log, or libCacheSim's binary records.
//!
//! The format is told from the contents, never from the file's name.

mod binary;
mod columns;
mod input;
mod logs;
mod rows;
mod summary;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::fmt::Display;
use std::io::Read;
use std::time::Duration;

use foldhash::HashMap;
use terrace_tiers::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::access_log::{FORMAT, TITLE, without_block};
use super::{TraceOp, TraceRequest};
use binary::OracleGeneral;
use logs::LogFormat;
use rows::Lines;
use summary::Remark;
pub(crate) use summary::TraceSummary;
use table::CsvTable;

/// How far down the header or the first request may be.
const MAX_TITLE_LINES: usize = 100;
const SHOWN_CHARS: usize = 40;
/// A log is refused if more than one line in this many cannot be read, and more than one in all.
const UNREADABLE_SHARE: u64 = 10;
/// The most sizes that are remembered for partial reads. Beyond that they are learned anew.
const MAX_SIZES: usize = 1 << 20;
const UNKNOWN_FORMAT: &str = "no line names a `key` column, and it is no common, combined or S3 log, \
    Twitter trace or oracleGeneral file; start the trace with a header such as time,key,size";

/// What is wrong with a trace, and where.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{unit} {number}: {cause}")]
pub(crate) struct TraceError {
    unit: &'static str,
    number: u64,
    cause: String,
}

impl TraceError {
    pub fn is_unknown_format(&self) -> bool {
        self.cause == UNKNOWN_FORMAT
    }

    fn at_line(number: u64, cause: impl Display) -> Self {
        Self { unit: "line", number, cause: cause.to_string() }
    }

    fn at_record(number: u64, cause: impl Display) -> Self {
        Self { unit: "record", number, cause: cause.to_string() }
    }
}

/// A request without its key.
#[derive(Clone, Copy)]
struct TracedRequest {
    time: Duration,
    op: TraceOp,
    size: Option<u64>,
    ttl: Option<Duration>,
}

/// What one row, line or record comes to.
enum Parsed {
    Request(TracedRequest),
    /// It is replayed as something simpler than it was.
    Adapted(TracedRequest, Remark),
    /// A read of a part, whose size says nothing of its object's.
    Part(TracedRequest),
    LeftOut(Remark),
}

enum TraceFormat<'a> {
    Empty,
    Table(Lines<'a>, Box<CsvTable>),
    Log(Lines<'a>, LogFormat),
    Binary(OracleGeneral<'a>),
}

/// One file of a trace, read a request at a time.
pub(crate) struct Trace<'a> {
    format: TraceFormat<'a>,
    key: Vec<u8>,
    /// The current request, and the hash of its key.
    request: Option<(TracedRequest, u64)>,
    /// For a log that may have partial reads: the sizes that whole ones gave, by hash.
    sizes: Option<HashMap<u64, u64>>,
    pub summary: TraceSummary,
    /// What may have been misread in the header.
    pub warning: Option<String>,
}

impl<'a> Trace<'a> {
    /// Finds the format. `expires` says that objects may expire even if the trace has no `ttl`.
    pub fn open(input: impl Read + 'a, expires: bool) -> Result<Self, TraceError> {
        let (start, input) = input::unpack(input).map_err(|cause| TraceError::at_line(1, cause))?;
        let format = match binary::is_oracle_general(&start) {
            true => TraceFormat::Binary(OracleGeneral::new(input)),
            false => text_format(Lines::new(&start, input), expires)?,
        };
        let mut summary = TraceSummary::default();
        let mut warning = None;
        match &format {
            TraceFormat::Empty => {}
            TraceFormat::Table(_, table) => warning = table.warning(),
            TraceFormat::Log(_, log) => _ = summary.formats.insert(log.name()),
            TraceFormat::Binary(_) => _ = summary.formats.insert("libCacheSim's oracleGeneral"),
        }
        let has_parts = match &format {
            TraceFormat::Table(_, table) => table.columns.status.is_some(),
            format => matches!(format, TraceFormat::Log(_, LogFormat::Web)),
        };
        let sizes = has_parts.then(HashMap::default);
        Ok(Self { format, key: Vec::new(), request: None, sizes, summary, warning })
    }

    /// The next request, or `None` at the end.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn next_access(&mut self) -> Result<Option<TraceRequest<'_>>, TraceError> {
        self.advance()?;
        Ok(self.current())
    }

    /// Whether its times are its own, and not made up.
    pub fn has_times(&self) -> bool {
        !matches!(&self.format, TraceFormat::Table(_, table) if table.columns.time.is_none())
    }

    /// Moves to the next request, and gives its time.
    pub fn advance(&mut self) -> Result<Option<Duration>, TraceError> {
        self.request = None;
        let request = loop {
            self.key.clear();
            let parsed = match &mut self.format {
                TraceFormat::Empty => None,
                TraceFormat::Table(lines, table) => table.next(lines, &mut self.key)?,
                TraceFormat::Log(lines, log) => {
                    next_line(lines, *log, &mut self.key, &mut self.summary)?
                }
                TraceFormat::Binary(records) => records.next(&mut self.key)?,
            };
            match parsed {
                None => return Ok(None),
                Some(Parsed::Request(request)) => break request,
                Some(Parsed::Adapted(request, remark)) => {
                    self.summary.count(remark);
                    break request;
                }
                Some(Parsed::Part(part)) => {
                    let size = self.sizes.as_ref().and_then(|sizes| sizes.get(&xxh3_64(&self.key)));
                    let Some(&size) = size else {
                        self.summary.count(Remark::UnsizedPart);
                        continue;
                    };
                    self.summary.count(Remark::Partial);
                    break TracedRequest { size: Some(size), ..part };
                }
                Some(Parsed::LeftOut(remark)) => self.summary.count(remark),
            }
        };
        let hash = xxh3_64(&self.key);
        if let (Some(sizes), Some(size)) = (&mut self.sizes, request.size) {
            if sizes.len() >= MAX_SIZES {
                sizes.clear();
            }
            sizes.insert(hash, size);
        }
        self.request = Some((request, hash));
        Ok(Some(request.time))
    }

    pub fn current(&self) -> Option<TraceRequest<'_>> {
        let (TracedRequest { time, op, size, ttl }, hash) = self.request?;
        let key = match &self.format {
            TraceFormat::Table(_, table) if table.is_access_log => without_block(&self.key),
            _ => &self.key,
        };
        Some(TraceRequest { time, op, key, hash, size, ttl })
    }
}

/// Finds the first line that is a request of some log, or a header with a `key`. A header with
/// another name for it could be a title, so it counts only if no such header follows.
fn text_format(mut lines: Lines<'_>, expires: bool) -> Result<TraceFormat<'_>, TraceError> {
    let mut is_access_log = false;
    let mut is_blank = true;
    let mut header = None;
    for index in 0..MAX_TITLE_LINES {
        let Some(line) = lines.look_ahead(index)? else { break };
        is_blank &= line.trim_ascii().is_empty();
        if let Some(format) = line.strip_prefix(TITLE.as_bytes()) {
            if format.trim_ascii() != FORMAT.as_bytes() {
                let cause = "this access log's format is newer than this release";
                return Err(TraceError::at_line(index as u64 + 1, cause));
            }
            is_access_log = true;
        }
        if let Some(log) = LogFormat::of(line).filter(|_| header.is_none()) {
            return Ok(TraceFormat::Log(lines, log));
        }
        match CsvTable::under(line, expires) {
            Some(table) if table.columns.has_own_key => {
                header = Some((index, table));
                break;
            }
            Some(table) if header.is_none() => header = Some((index, table)),
            _ => {}
        }
    }
    let Some((index, mut table)) = header else {
        if is_blank && lines.look_ahead(MAX_TITLE_LINES)?.is_none() {
            return Ok(TraceFormat::Empty);
        }
        return Err(TraceError::at_line(1, UNKNOWN_FORMAT));
    };
    if let Some(ambiguity) = &table.columns.ambiguity {
        return Err(TraceError::at_line(index as u64 + 1, ambiguity));
    }
    for _ in 0..=index {
        lines.advance()?;
    }
    table.is_access_log = is_access_log;
    Ok(TraceFormat::Table(lines, table.into()))
}

/// Real logs have the odd torn line, so a few are only counted.
fn next_line(
    lines: &mut Lines<'_>,
    log: LogFormat,
    key: &mut Vec<u8>,
    summary: &mut TraceSummary,
) -> Result<Option<Parsed>, TraceError> {
    while lines.advance()? {
        match log.parse(&lines.text, key) {
            Some(_) if key.len() > Key::MAX_BYTES => {
                return Ok(Some(Parsed::LeftOut(Remark::LongKey)));
            }
            Some(parsed) => return Ok(Some(parsed)),
            None if lines.text.trim_ascii().is_empty() => {}
            None => {
                summary.first_unreadable_line.get_or_insert(lines.number);
                return Ok(Some(Parsed::LeftOut(Remark::Unreadable)));
            }
        }
    }
    let unreadable = summary.counts.get(&Remark::Unreadable).copied().unwrap_or(0);
    match summary.first_unreadable_line {
        Some(first) if unreadable > (lines.number / UNREADABLE_SHARE).max(1) => {
            let cause = format!(
                "the file was taken for {}, but this line and {} more are not; split it by format",
                log.name(),
                unreadable - 1
            );
            Err(TraceError::at_line(first, cause))
        }
        _ => Ok(None),
    }
}
