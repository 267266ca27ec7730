//! What was done with the lines of a log that are not plain reads and writes.

use std::collections::{BTreeMap, BTreeSet};

/// A kind of line that the operator is told about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Remark {
    Partial,
    UnsizedPart,
    UnsizedWrite,
    Head,
    NotModified,
    Failed,
    OtherStatus,
    OtherMethod,
    NoSize,
    LongKey,
    Unreadable,
}

impl Remark {
    fn sentence(self) -> &'static str {
        match self {
            Self::Partial => "partial reads (206), each replayed as a read of its object",
            Self::UnsizedPart => {
                "partial reads (206) of objects whose size no 200 had given, left out"
            }
            Self::UnsizedWrite => "writes of unknown size, each replayed as a delete",
            Self::Head => "HEAD requests, left out since they read no body",
            Self::NotModified => "replies of 304, left out since they send no body",
            Self::Failed => "errors (4xx and 5xx), left out",
            Self::OtherStatus => "redirects and other replies with no object, left out",
            Self::OtherMethod => "requests that neither read nor change an object, left out",
            Self::NoSize => "reads with no size (`-`, or 0 in oracleGeneral), left out",
            Self::LongKey => "requests whose keys are too long for Terrace, left out",
            Self::Unreadable => "lines that are not in this format, left out",
        }
    }
}

/// The formats and remarks of one trace, which may be many files.
#[derive(Debug, Default)]
pub(crate) struct TraceSummary {
    pub(super) formats: BTreeSet<&'static str>,
    pub(super) counts: BTreeMap<Remark, u64>,
    pub(super) first_unreadable_line: Option<u64>,
}

impl TraceSummary {
    pub(super) fn count(&mut self, remark: Remark) {
        *self.counts.entry(remark).or_default() += 1;
    }

    pub fn merge(&mut self, other: Self) {
        self.formats.extend(other.formats);
        self.first_unreadable_line = self.first_unreadable_line.or(other.first_unreadable_line);
        for (remark, count) in other.counts {
            *self.counts.entry(remark).or_default() += count;
        }
    }

    /// One line for each format and remark. A clean table has none.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let remarks = self.counts.iter().map(|(&remark, count)| {
            let first = self.first_unreadable_line.filter(|_| remark == Remark::Unreadable);
            let first = first.map(|line| format!("; the first is line {line}")).unwrap_or_default();
            format!("{count} {}{first}", remark.sentence())
        });
        self.formats.iter().map(|format| format!("read as {format}")).chain(remarks)
    }
}
