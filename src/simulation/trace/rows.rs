//! From the bytes of a file, as people save them, to rows of fields.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader};

use csv_core::{ReadRecordResult, ReaderBuilder};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::TraceError;
use super::input::Input;

const MAX_ROW_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 1024;

/// Lines of UTF-8, whatever the file's encoding and line ends.
pub(super) struct Lines<'a> {
    input: BufReader<Input<'a>>,
    /// The current one, ending in `\n`.
    pub text: Vec<u8>,
    pub number: u64,
    ahead: VecDeque<Vec<u8>>,
    after_return: bool,
}

impl<'a> Lines<'a> {
    /// `start` is a copy of the first bytes of `input`.
    pub fn new(start: &[u8], input: Input<'a>) -> Self {
        let encoding = match start {
            [1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        let text = decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input);
        let input = BufReader::with_capacity(MAX_ROW_BYTES, Box::new(text) as Input<'a>);
        Self { input, text: Vec::new(), number: 0, ahead: VecDeque::new(), after_return: false }
    }

    /// Moves to the next line, and says whether there is one.
    pub fn advance(&mut self) -> Result<bool, TraceError> {
        self.number += 1;
        if let Some(line) = self.ahead.pop_front() {
            self.text = line;
            return Ok(true);
        }
        self.read().map_err(|cause| TraceError::at_line(self.number, cause))
    }

    /// A line that is yet to come, counting from 0 for the next. It spoils the current one.
    pub fn look_ahead(&mut self, index: usize) -> Result<Option<&[u8]>, TraceError> {
        while self.ahead.len() <= index {
            let number = self.number + self.ahead.len() as u64 + 1;
            if !self.read().map_err(|cause| TraceError::at_line(number, cause))? {
                return Ok(None);
            }
            self.ahead.push_back(std::mem::take(&mut self.text));
        }
        Ok(Some(&self.ahead[index]))
    }

    fn read(&mut self) -> io::Result<bool> {
        self.text.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            if std::mem::take(&mut self.after_return) && buffer.first() == Some(&b'\n') {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let is_last = buffer.is_empty();
            let length = end.unwrap_or(buffer.len());
            self.after_return = buffer.get(length) == Some(&b'\r');
            self.text.extend_from_slice(&buffer[..length]);
            self.input.consume(length + usize::from(end.is_some()));
            // A crash or a truncation leaves a hole of zeros in a log.
            if self.text.first() == Some(&0) || self.text.len() > MAX_ROW_BYTES {
                self.text.retain(|&byte| byte != 0);
            }
            if self.text.len() > MAX_ROW_BYTES {
                return Err(io::Error::other("the line is longer than 64 KiB"));
            }
            if end.is_some() || is_last {
                self.text.push(b'\n');
                return Ok(!is_last || self.text.len() > 1);
            }
        }
    }
}

/// One row's fields.
pub(super) struct Row {
    parser: csv_core::Reader,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    length: usize,
    pub fields: usize,
    /// Whether a quoted field runs on into the next line.
    pub is_open: bool,
}

impl Row {
    pub fn new(delimiter: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        let bytes = vec![0; MAX_ROW_BYTES + 1];
        let ends = vec![0; MAX_FIELDS];
        Self { parser, bytes, ends, length: 0, fields: 0, is_open: false }
    }

    /// Reads a line. A blank one has no fields.
    pub fn read(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if !self.is_open {
            (self.length, self.fields) = (0, 0);
        }
        let bytes = &mut self.bytes[self.length..];
        let ends = &mut self.ends[self.fields..];
        let (result, _, length, fields) = self.parser.read_record(line, bytes, ends);
        (self.length, self.fields) = (self.length + length, self.fields + fields);
        self.is_open = result == ReadRecordResult::InputEmpty && self.length + self.fields > 0;
        match result {
            ReadRecordResult::OutputFull => Err("the row is longer than 64 KiB; close its quotes"),
            ReadRecordResult::OutputEndsFull => Err("the row has more than 1,024 fields"),
            _ => Ok(()),
        }
    }

    /// A field, without the spaces around it. One that the row lacks is empty.
    pub fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).and_then(|before| self.ends.get(before)).unwrap_or(&0);
        let mut field =
            if index < self.fields { &self.bytes[*start..self.ends[index]] } else { &[] };
        field = field.trim_ascii();
        while let Some(rest) = field.strip_suffix(b"\xc2\xa0").or(field.strip_prefix(b"\xc2\xa0")) {
            field = rest.trim_ascii();
        }
        // After a space, the parser takes a quote for text.
        if let [b'"', inside @ .., b'"'] = field { inside } else { field }
    }
}
