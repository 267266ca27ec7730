//! From the bytes of a file, as people save them, to rows of fields.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use csv_core::{ReadRecordResult, ReaderBuilder};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MAX_ROW_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 1024;

/// Lines of UTF-8, whatever the file's compression, encoding and line ends.
pub(super) struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    /// The current one, ending in `\n`.
    pub text: Vec<u8>,
    pub number: u64,
    after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> io::Result<Self> {
        let (mut start, mut input) = peek(Box::new(input))?;
        if start.starts_with(b"\x1f\x8b") {
            (start, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        let encoding = match start[..] {
            [b'P', b'K', 3, 4] | [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] => {
                return Err(io::Error::other(
                    "only gzip is unpacked here; unpack or export it as CSV",
                ));
            }
            [1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        let text = decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input);
        let input = BufReader::with_capacity(MAX_ROW_BYTES, Box::new(text) as Box<dyn Read>);
        Ok(Self { input, text: Vec::new(), number: 0, after_return: false })
    }

    /// Moves to the next line, and says whether there is one.
    pub fn advance(&mut self) -> io::Result<bool> {
        self.text.clear();
        self.number += 1;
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

fn peek<'a>(mut input: Box<dyn Read + 'a>) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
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
