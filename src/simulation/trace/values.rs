//! The values of a trace's fields, as people write them.

use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use super::summary::Remark;
use crate::simulation::TraceOp;

type Result<T> = std::result::Result<T, String>;

pub(super) const MAX_SIZE: u64 = 1 << 40;
const AMBIGUOUS: &str = "the mark may be for thousands or decimals; leave it out";
const DATES: [&str; 6] = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %B %Y", "%B %d, %Y", "%d/%b/%Y"];
/// These two cannot be told apart before the 13th of a month.
const SLASHED_DATES: [&str; 2] = ["%m/%d/%Y", "%d/%m/%Y"];
const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];

/// Why a request of this HTTP method is left out, if it is.
pub(super) fn bodiless(method: &[u8]) -> Option<Remark> {
    let is = |name: &&str| method.eq_ignore_ascii_case(name.as_bytes());
    let is_other = || ["options", "connect", "trace", "propfind"].iter().any(is);
    if is(&"head") { Some(Remark::Head) } else { is_other().then_some(Remark::OtherMethod) }
}

pub(super) fn op(text: &str) -> Result<TraceOp> {
    let is = |names: &[&str]| names.iter().any(|name| text.eq_ignore_ascii_case(name));
    if is(&["get", "read", "gets", "r"]) {
        Ok(TraceOp::Read)
    } else if is(&[
        "put", "write", "set", "w", "post", "add", "replace", "cas", "append", "prepend", "incr",
        "decr",
    ]) {
        Ok(TraceOp::Write)
    } else if is(&["touch", "patch", "expire"]) {
        Ok(TraceOp::Touch)
    } else if is(&["delete", "del", "remove"]) {
        Ok(TraceOp::Delete)
    } else {
        Err("write get, put, touch or delete".into())
    }
}

/// A whole number of bytes. With `decimal_comma`, a comma may be either kind of mark.
pub(super) fn size(text: &str, decimal_comma: bool) -> Result<u64> {
    let size = match text.parse() {
        Ok(size) => Some(size),
        Err(_) if text.ends_with(char::is_alphabetic) => crate::config::parse_size(text).ok(),
        Err(_) => {
            let marks: &[&str] = if decimal_comma { &[".000", ",000"] } else { &[".000"] };
            if text.len() <= 7 && marks.iter().any(|mark| text.ends_with(mark)) {
                return Err(AMBIGUOUS.into());
            }
            let number = ungrouped(text, ".,").or_else(|| number(text, decimal_comma));
            number.filter(|number| number.fract() == 0.0).map(|number| number as u64)
        }
    };
    size.filter(|&size| size <= MAX_SIZE).ok_or("write a whole number of bytes, up to 1 TiB".into())
}

/// Seconds, or a duration with units. Zero means that the object never expires.
pub(super) fn ttl(text: &str, decimal_comma: bool) -> Result<Option<Duration>> {
    if decimal_comma && text.contains('.') && ungrouped(text, ".").is_some() {
        return Err(AMBIGUOUS.into());
    }
    match number(text, decimal_comma).map(Duration::try_from_secs_f64) {
        Some(Ok(ttl)) => Ok(Some(ttl).filter(|ttl| !ttl.is_zero())),
        _ => crate::config::parse_duration(text).map(Some).map_err(|cause| format!("it {cause}")),
    }
}

/// Seconds, a Unix time in any unit, or a date and time. Unless `is_exact`, nothing will expire,
/// so it does not matter which way round a day and month are read.
pub(super) fn time(text: &str, decimal_comma: bool, is_exact: bool) -> Result<Duration> {
    let seconds = match number(text, decimal_comma) {
        Some(mut count) => {
            // In seconds, such a count would be past the year 5000.
            while count >= 1e11 {
                count /= 1000.0;
            }
            Some(count)
        }
        None => stamp(text, is_exact)?.map(|at| at.and_utc().timestamp_micros() as f64 / 1e6),
    };
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.ok_or("write seconds, or a date and time such as 2024-01-31T08:00:00Z".into())
}

fn stamp(text: &str, is_exact: bool) -> Result<Option<NaiveDateTime>> {
    let zoned = DateTime::parse_from_rfc3339(text)
        .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%d %H:%M:%S%.f %#z"))
        .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%#z"))
        .or_else(|_| DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S %z"))
        .or_else(|_| DateTime::parse_from_rfc2822(text));
    if let Ok(zoned) = zoned {
        return Ok(Some(zoned.naive_utc()));
    }
    let text = text.trim_end_matches("UTC").trim_end();
    let clock = |text: &str| {
        let text = text.replace(',', ".");
        TIMES.iter().find_map(|form| NaiveTime::parse_from_str(&text, form).ok())
    };
    let read = |form: &&str| {
        let (date, rest) = NaiveDate::parse_and_remainder(text, form).ok()?;
        let rest = rest.trim_start_matches([' ', 'T', ',']);
        let time = if rest.is_empty() { NaiveTime::MIN } else { clock(rest)? };
        Some(date.and_time(time)).filter(|at| at.and_utc().timestamp() >= 0)
    };
    let slashed = SLASHED_DATES.iter().find_map(read);
    if slashed.is_some() && is_exact {
        return Err("the day and month could be either way round; write the year first".into());
    }
    let time_alone = || Some(DateTime::UNIX_EPOCH.date_naive().and_time(clock(text)?));
    Ok(slashed.or_else(|| DATES.iter().find_map(read)).or_else(time_alone))
}

/// A finite number, zero or above.
fn number(text: &str, decimal_comma: bool) -> Option<f64> {
    let spelled = || match text.split_once(if decimal_comma { ',' } else { '.' }) {
        Some((whole, fraction)) => {
            let whole = whole.parse().ok().or_else(|| ungrouped(whole, ".,"))?;
            format!("{whole}.{fraction}").parse().ok()
        }
        None => ungrouped(text, ".,"),
    };
    text.parse().ok().or_else(spelled).filter(|number| (0.0..f64::INFINITY).contains(number))
}

/// A whole number whose thousands are set apart by spaces, apostrophes or one of `marks`.
fn ungrouped(text: &str, marks: &str) -> Option<f64> {
    let is_mark = |c: char| c.is_whitespace() || c == '\'' || marks.contains(c);
    let groups: Vec<_> = text.split(is_mark).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    groups.concat().parse::<u64>().ok().filter(|_| is_grouped).map(|number| number as f64)
}
