//! libCacheSim's oracleGeneral: records of a time in seconds (`u32`), an id (`u64`), a size (`u32`)
//! and the number of the id's next request (`i64`), all little-endian. Every record is a read.

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use bytes::Buf;

use super::input::Input;
use super::summary::Remark;
use super::{Parsed, TraceError, TracedRequest};
use crate::simulation::TraceOp;

const RECORD_BYTES: usize = 24;

/// Whether a file starts with such records. They have no mark of their own, but the last field is
/// small, or one of two values for "never". Text in any encoding would make it large.
pub(super) fn is_oracle_general(start: &[u8]) -> bool {
    let (records, _) = start.as_chunks::<RECORD_BYTES>();
    let is_record = |record: &[u8; RECORD_BYTES]| {
        matches!((&record[16..]).get_i64_le(), -1..0x1_0000_0000_0000 | i64::MAX)
    };
    // A log that was truncated under its writer starts with zeros.
    records.iter().flatten().any(|&byte| byte != 0) && records.iter().all(is_record)
}

pub(super) struct OracleGeneral<'a> {
    input: BufReader<Input<'a>>,
    records: u64,
}

impl<'a> OracleGeneral<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input: BufReader::new(input), records: 0 }
    }

    pub fn next(&mut self, key: &mut Vec<u8>) -> Result<Option<Parsed>, TraceError> {
        self.records += 1;
        let number = self.records;
        let failed = |cause: std::io::Error| match cause.kind() {
            ErrorKind::UnexpectedEof => TraceError::at_record(number, "the file ends inside it"),
            _ => TraceError::at_record(number, cause),
        };
        if self.input.fill_buf().map_err(failed)?.is_empty() {
            return Ok(None);
        }
        let mut record = [0; RECORD_BYTES];
        self.input.read_exact(&mut record).map_err(failed)?;
        let mut fields = &record[..];
        let time = Duration::from_secs(fields.get_u32_le().into());
        key.extend_from_slice(itoa::Buffer::new().format(fields.get_u64_le()).as_bytes());
        Ok(Some(match fields.get_u32_le() {
            0 => Parsed::LeftOut(Remark::NoSize),
            size => Parsed::Request(TracedRequest {
                time,
                op: TraceOp::Read,
                size: Some(size.into()),
                ttl: None,
            }),
        }))
    }
}
