//! From the bytes of a file, as people save them, to a TOML table.

use std::cell::RefCell;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml::de::DeTable;

use super::restart::Restarts;
use super::section::ValueKind;
use super::{ConfigError, Result};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// One config's text, and what its sections note while they are read.
pub(super) struct Document<'a> {
    /// How messages name the file.
    pub name: String,
    pub text: &'a str,
    /// Where relative paths start.
    pub folder: &'a Path,
    pub restarts: RefCell<Restarts>,
    /// The other files that were read, with a digest of each.
    pub files: RefCell<Vec<(PathBuf, u64)>>,
    /// What is allowed, but probably not meant.
    pub warnings: RefCell<Vec<String>>,
    /// Each key that was read, for the schema.
    pub asked: RefCell<Vec<Asked>>,
    /// The flag or variable behind each offset past the end of the text.
    pub sources: RefCell<Vec<String>>,
}

/// A key that a reader asked for.
pub(crate) struct Asked {
    /// The keys that lead to its table, joined by dots.
    pub table: String,
    pub key: String,
    pub kind: ValueKind,
    pub is_required: bool,
}

impl<'a> Document<'a> {
    pub(super) fn new(name: String, text: &'a str, folder: &'a Path) -> Self {
        Self {
            name,
            text,
            folder,
            restarts: RefCell::default(),
            files: RefCell::default(),
            warnings: RefCell::default(),
            asked: RefCell::default(),
            sources: RefCell::default(),
        }
    }

    pub(super) fn parse(&self) -> Result<DeTable<'a>> {
        DeTable::parse(self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let line = offset.and_then(|offset| self.text.lines().nth(self.line(offset) - 1));
            let line = line.unwrap_or_default();
            let cause = error.message().lines().collect::<Vec<_>>().join(", ");
            let message = format!("not valid TOML ({cause}); {}", syntax_remedy(line, &cause));
            self.error(offset, key_on(line), message)
        })
    }

    pub(super) fn error(
        &self,
        offset: Option<usize>,
        key: Option<String>,
        message: String,
    ) -> ConfigError {
        let beyond = offset.and_then(|offset| offset.checked_sub(self.text.len() + 1));
        if let Some(source) = beyond.and_then(|index| self.sources.borrow().get(index).cloned()) {
            return ConfigError { file: source, line: None, key, message };
        }
        let line = offset.map(|offset| self.line(offset));
        ConfigError { file: self.name.clone(), line, key, message }
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

/// The key that `line` sets. Anything unlike our keys might be part of a secret, and is left out.
fn key_on(line: &str) -> Option<String> {
    let key = line.split_once(['=', ':'])?.0.trim();
    let plain = key.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte));
    (plain && (1..=32).contains(&key.len())).then(|| key.to_owned())
}

fn syntax_remedy(line: &str, cause: &str) -> &'static str {
    let value = line.split_once('=').map(|(_, value)| value.trim());
    match value {
        _ if cause.contains("duplicate") => {
            "set each key once, and write a section that repeats as [[name]]"
        }
        _ if line.contains(['“', '”', '‘', '’']) => {
            "use straight quotes (\"), not curly ones"
        }
        _ if line.contains('\u{a0}') => "replace the non-breaking space with an ordinary one",
        _ if line.starts_with("```") => "remove the Markdown fence",
        Some(value) if value.contains('\\') => {
            "a backslash in double quotes starts an escape, so put a Windows path or a regular \
             expression in 'single quotes'"
        }
        Some(value) if value.starts_with(|c: char| c.is_ascii_digit()) && value.contains(',') => {
            "write the number with no comma, and in double quotes if it has a unit"
        }
        Some(value) if !value.starts_with(['"', '\'', '[', '{']) => {
            "put text, and a number with a unit, in double quotes"
        }
        _ => "write key = \"value\" or [section], and close every quote and bracket",
    }
}

/// Reads a text file of bounded size. A failure has its line, if it has one, and its cause.
pub(super) fn read_text(path: &Path) -> Result<String, (Option<usize>, String)> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| {
            (None, format!("cannot read the file: {cause}; check its path and permissions"))
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err((None, "the file is over the limit of 1 MiB; check its path".to_owned()));
    }
    decode(&bytes)
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, (Option<usize>, String)> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let is_wrong = |c| c == '\0' || damaged && c == char::REPLACEMENT_CHARACTER;
    match text.lines().position(|line| line.contains(is_wrong)) {
        Some(line) => {
            Err((Some(line + 1), "this is not UTF-8 or UTF-16; save the file as UTF-8".to_owned()))
        }
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_encodings_and_line_ends_give_one_text() {
        let saved = "a = 'é'\r\nb = 1\r";
        for text in [saved.to_owned(), format!("\u{feff}{saved}")] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let bytes: Vec<u8> = bytes;
                assert_eq!(decode(&bytes).unwrap(), "a = 'é'\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a = 1\nb = '\xe9'\n").unwrap_err().0, Some(2));
    }
}
