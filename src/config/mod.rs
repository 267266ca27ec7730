//! The config's reader and its value types. It knows no feature.
//!
//! Each module reads its own keys through [`Section`], which reports mistakes. `server/setup`
//! calls those readers in turn.

pub(crate) mod document;
mod error;
pub(crate) mod machine;
pub(crate) mod overlay;
mod restart;
mod scalars;
mod section;
pub(crate) mod translation;
pub(crate) mod values;

use std::fmt;
use std::path::{Path, PathBuf};

use document::{Asked, Document};
pub use error::ConfigError;
pub(crate) use error::Result;
pub(crate) use restart::Fixed;
pub use section::Section;
pub(crate) use section::ValueKind;
pub use values::Secret;
pub(crate) use values::{duration as parse_duration, size as parse_size};

/// A config in TOML. It is read and checked when the cache starts.
///
/// The default is memory over disk in `./terrace-data`.
#[derive(Clone, Default)]
pub struct Config {
    file: Option<PathBuf>,
    text: String,
    open: bool,
    /// Set if the text is another program's.
    translate: Option<translation::Translate>,
    overlay: Option<overlay::ApplyOverlay>,
}

/// What reading a config found, beside its values.
#[derive(Default)]
pub(crate) struct Notes {
    /// The settings that only a restart applies.
    pub fixed: Fixed,
    /// The files that the config names and was built from.
    pub files: Vec<PathBuf>,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<String>,
}

impl Config {
    /// The config in a file. Saving the file reloads it.
    pub fn from_file(path: impl Into<PathBuf>) -> Self {
        Self { file: Some(path.into()), ..Self::default() }
    }

    /// The config in `text`. Its relative paths start at the working folder.
    pub fn from_toml(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// The text as it is now. It blocks on I/O.
    pub(crate) fn read(&self) -> Result<String> {
        let Some(path) = &self.file else { return Ok(self.text.clone()) };
        document::read_text(path)
            .map_err(|(line, message)| ConfigError { line, ..self.error(message) })
    }

    /// Allows listening beyond loopback with no token or rule, as `--open` does.
    pub(crate) fn open(self, open: bool) -> Self {
        Self { open, ..self }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open
    }

    /// Hands the top-level table of `text` to `read`. It may block on I/O.
    pub(crate) fn parse<T>(
        &self,
        text: &str,
        read: impl FnOnce(&mut Section<'_>) -> Result<T>,
    ) -> Result<(T, Notes)> {
        let Some(toml) = self.translation(text)? else {
            let folder = self.file().and_then(Path::parent).unwrap_or(Path::new(""));
            return self.parse_toml(text, folder, read);
        };
        let parsed = self.parse_toml(&toml.text(), Path::new(""), read);
        let (outcome, mut notes) = parsed.map_err(|mistake| toml.blame(mistake))?;
        notes.warnings.extend(toml.warnings);
        Ok((outcome, notes))
    }

    fn parse_toml<T>(
        &self,
        text: &str,
        folder: &Path,
        read: impl FnOnce(&mut Section<'_>) -> Result<T>,
    ) -> Result<(T, Notes)> {
        let document = Document::new(self.name(), text, folder);
        let mut table = document.parse()?;
        if let Some(apply) = &self.overlay {
            let mut overlay = overlay::Overlay { document: &document, root: &mut table };
            apply(&mut overlay).map_err(|mistake| self.error(mistake))?;
        }
        let outcome = Section::root(&document, &table, read)?;
        let notes = Notes {
            fixed: Fixed::new(&table, &document.restarts.borrow()),
            files: document.files.take().into_iter().map(|(path, _)| path).collect(),
            warnings: document.warnings.take(),
        };
        Ok((outcome, notes))
    }

    /// A mistake in the config as a whole.
    pub(crate) fn error(&self, message: impl Into<String>) -> ConfigError {
        ConfigError { file: self.name(), line: None, key: None, message: message.into() }
    }

    fn name(&self) -> String {
        self.file().map_or_else(|| "config".to_owned(), |path| path.display().to_string())
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("file", &self.file).finish_non_exhaustive()
    }
}

/// The keys that `read` asks of `text`, whether or not they are written there, up to any mistake.
pub(crate) fn keys_asked<T>(
    text: &str,
    read: impl FnOnce(&mut Section<'_>) -> Result<T>,
) -> (Vec<Asked>, Option<ConfigError>) {
    let document = Document::new(String::new(), text, Path::new(""));
    let outcome = document.parse().and_then(|table| Section::root(&document, &table, read));
    (document.asked.take(), outcome.err())
}
