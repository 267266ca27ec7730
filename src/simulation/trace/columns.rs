//! Which field of a row holds what.

use super::SHOWN_CHARS;
use super::rows::Row;

const SHOWN_COLUMNS: usize = 8;

/// The names of one column, in lower case and without spaces, dashes or brackets.
struct ColumnNames {
    /// The first of these that the header has is taken.
    own: &'static [&'static str],
    /// What other programs call it. One of these is taken only if it is the only one.
    others: &'static [&'static str],
}

const KEY: ColumnNames = ColumnNames {
    own: &["key", "objid"],
    others: &[
        "url",
        "uri",
        "path",
        "object",
        "objectid",
        "objectkey",
        "cachekey",
        "requesturi",
        "requesturl",
        "requestpath",
        "csuristem",
        "clientrequesturi",
        "filename",
    ],
};
const TIME: ColumnNames = ColumnNames {
    own: &["time", "timestamp", "times", "timeseconds"],
    others: &[
        "ts",
        "@timestamp",
        "datetime",
        "timelocal",
        "timeiso8601",
        "requestdatetime",
        "eventtime",
        "clocktime",
    ],
};
const SIZE: ColumnNames = ColumnNames {
    own: &["size", "objsize", "bytes", "sizebytes", "sizeb"],
    others: &[
        "valuesize",
        "objectsize",
        "filesize",
        "length",
        "contentlength",
        "bytessent",
        "bodybytessent",
        "responsesize",
        "responsebytes",
        "scbytes",
        "edgeresponsebytes",
    ],
};
const OP: ColumnNames = ColumnNames {
    own: &["op", "operation", "method", "action"],
    others: &[
        "verb",
        "command",
        "cmd",
        "httpmethod",
        "requestmethod",
        "csmethod",
        "clientrequestmethod",
    ],
};
const TTL: ColumnNames = ColumnNames { own: &["ttl", "ttls", "ttlseconds"], others: &["maxage"] };
const STATUS: ColumnNames = ColumnNames {
    own: &["status", "statuscode", "httpstatus", "responsecode", "scstatus", "edgeresponsestatus"],
    others: &[],
};

/// Beside a `key`, a column with one of these names may well hold something else.
const VAGUE_NAMES: [&str; 7] = ["ts", "datetime", "length", "verb", "command", "cmd", "maxage"];

pub(super) struct Columns {
    pub key: usize,
    pub time: Option<usize>,
    pub size: Option<usize>,
    pub op: Option<usize>,
    pub ttl: Option<usize>,
    pub status: Option<usize>,
    pub count: usize,
    /// Whether the key's column has one of its own names.
    pub has_own_key: bool,
    /// Whether the sizes are those of a key-value store's values, where a read that missed has 0.
    pub has_value_sizes: bool,
    /// Why the header cannot be used, if two of its columns could be the same thing.
    pub ambiguity: Option<String>,
}

impl Columns {
    /// Spaces and brackets do not count, so `Size (bytes)` is `size_bytes`.
    pub fn of(header: &Row) -> Option<Self> {
        let is_named = |at: usize, name: &str| {
            let letters = header.get(at).iter().filter(|byte| !b" \t#_-()[]".contains(byte));
            letters.map(u8::to_ascii_lowercase).eq(name.bytes())
        };
        let position = |name: &&str| (0..header.fields).find(|&at| is_named(at, name));
        let own_key = KEY.own.iter().find_map(position);
        let mut ambiguity = None;
        let mut find = |names: &ColumnNames| {
            names.own.iter().find_map(position).or_else(|| {
                let is_safe = |name: &&&str| own_key.is_none() || !VAGUE_NAMES.contains(*name);
                let mut found = names.others.iter().filter(is_safe).filter_map(position);
                let first = found.next()?;
                let Some(second) = found.next() else { return Some(first) };
                // Beside a `key`, such columns are only warned of, like any that are not read.
                own_key.is_none().then(|| {
                    let [first_name, second_name] =
                        [first, second].map(|at| shown_name(header, at));
                    ambiguity.get_or_insert(format!(
                        "the columns {first_name:?} and {second_name:?} could both be `{0}`; \
                         rename the right one to `{0}`",
                        names.own[0]
                    ));
                    first
                })
            })
        };
        let key = find(&KEY)?;
        let [time, size, op, ttl, status] = [TIME, SIZE, OP, TTL, STATUS].map(|names| find(&names));
        Some(Self {
            key,
            time,
            size,
            op,
            ttl,
            status,
            count: header.fields,
            has_own_key: own_key.is_some(),
            has_value_sizes: size.is_some_and(|at| is_named(at, "valuesize")),
            ambiguity,
        })
    }

    /// A warning, if a column that is not read could be one that is missing.
    pub fn warning(&self, header: &Row) -> Option<String> {
        let known = [("time", self.time), ("size", self.size), ("op", self.op), ("ttl", self.ttl)];
        let is_read = |at| {
            at == self.key
                || Some(at) == self.status
                || known.iter().any(|column| column.1 == Some(at))
        };
        let unread = (0..self.count).filter(|&at| !is_read(at)).map(|at| shown_name(header, at));
        let unread: Vec<_> = unread.filter(|name| !name.is_empty()).take(SHOWN_COLUMNS).collect();
        let missing: Vec<_> = known.iter().filter(|c| c.1.is_none()).map(|c| c.0).collect();
        (!unread.is_empty() && !missing.is_empty()).then(|| {
            let missing = missing.join(", ");
            format!("the columns {unread:?} are ignored; rename any that is one of {missing}")
        })
    }
}

fn shown_name(header: &Row, at: usize) -> String {
    String::from_utf8_lossy(header.get(at)).chars().take(SHOWN_CHARS).collect()
}
