//! Which field of a row holds what.

use super::SHOWN_CHARS;
use super::rows::Row;

const SHOWN_COLUMNS: usize = 8;

pub(super) struct Columns {
    pub key: usize,
    pub time: Option<usize>,
    pub size: Option<usize>,
    pub op: Option<usize>,
    pub ttl: Option<usize>,
    pub count: usize,
}

impl Columns {
    /// Spaces and brackets do not count, so `Size (bytes)` is `size_bytes`.
    pub fn of(header: &Row) -> Option<Self> {
        let is_named = |at: usize, name: &str| {
            let letters = header.get(at).iter().filter(|byte| !b" \t#_-()[]".contains(byte));
            letters.map(u8::to_ascii_lowercase).eq(name.bytes())
        };
        let find = |names: &[&str]| {
            names.iter().find_map(|name| (0..header.fields).find(|&at| is_named(at, name)))
        };
        Some(Self {
            key: find(&["key", "objid"])?,
            time: find(&["time", "timestamp", "times", "timeseconds"]),
            size: find(&["size", "objsize", "bytes", "sizebytes", "sizeb"]),
            op: find(&["op", "operation", "method", "action"]),
            ttl: find(&["ttl", "ttls", "ttlseconds"]),
            count: header.fields,
        })
    }

    /// A warning, if a column that is not read could be one that is missing.
    pub fn doubt(&self, header: &Row) -> Option<String> {
        let known = [("time", self.time), ("size", self.size), ("op", self.op), ("ttl", self.ttl)];
        let is_read = |at| at == self.key || known.iter().any(|column| column.1 == Some(at));
        let name = |at| String::from_utf8_lossy(header.get(at)).chars().take(SHOWN_CHARS).collect();
        let unread = (0..self.count).filter(|&at| !is_read(at)).map(name);
        let unread: Vec<String> =
            unread.filter(|name: &String| !name.is_empty()).take(SHOWN_COLUMNS).collect();
        let missing: Vec<_> = known.iter().filter(|c| c.1.is_none()).map(|c| c.0).collect();
        (!unread.is_empty() && !missing.is_empty()).then(|| {
            let missing = missing.join(", ");
            format!("the columns {unread:?} are ignored; rename any that is one of {missing}")
        })
    }
}
