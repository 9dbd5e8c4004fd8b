//! A config file's text, and errors that point into it.

use std::fmt::{self, Display};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use crate::{files, text};

/// Ten thousand peers with ten SAs each take about 15 MiB.
const MAX_CONFIG_SIZE: u64 = 64 << 20;
/// How much text is parsed at a time, rounded up to a whole `[[peer]]` block.
const PART_SIZE: usize = 64 << 10;

/// A fault in a config file. It displays as `FILE:LINE: what is wrong; the fix`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", text::escape(&self.message))
    }
}

impl std::error::Error for ConfigError {}

/// The decoded text of a config file, or of a part of one.
pub struct Source {
    path: PathBuf,
    text: String,
    /// The offset of every newline, so that finding a line does not scan the text.
    newlines: Vec<usize>,
    /// The line of the file on which the text starts.
    first_line: usize,
}

impl Source {
    pub(crate) fn read(path: &Path) -> Result<Self, ConfigError> {
        Self::from_bytes(path, &Self::read_bytes(path)?)
    }

    /// The bytes of a config file, undecoded.
    pub fn read_bytes(path: &Path) -> Result<Vec<u8>, ConfigError> {
        files::read_file(path, MAX_CONFIG_SIZE).map_err(|error| ConfigError {
            path: path.to_owned(),
            line: None,
            message: match error.kind() {
                ErrorKind::NotFound => {
                    format!("{error}; name the config with -c, or make one with `bpsafe init`")
                }
                ErrorKind::IsADirectory => {
                    let file = path.join(crate::FILE_NAME).display().to_string();
                    format!("this is a folder; name the file, as in -c {file}")
                }
                _ => error.to_string(),
            },
        })
    }

    /// Decodes `bytes` as the content of the file at `path`.
    pub fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = text::decode(bytes).map_err(|error| ConfigError {
            path: path.to_owned(),
            line: Some(error.line),
            message: error.to_string(),
        })?;
        let text: String = text.split_inclusive('\n').map(plain_spaces).collect();
        Ok(Self::new(path, text, 1))
    }

    fn new(path: &Path, text: String, first_line: usize) -> Self {
        Self {
            path: path.to_owned(),
            newlines: text.match_indices('\n').map(|(at, _)| at).collect(),
            text,
            first_line,
        }
    }

    /// The text in parts, each a TOML document. All but the first start with a `[[peer]]` line.
    pub(crate) fn parts(&self) -> Vec<Self> {
        let peers = self.text.match_indices("\n[[peer]]").map(|(at, _)| at + 1);
        let (mut parts, mut start) = (Vec::new(), 0);
        for end in peers.chain([self.text.len()]) {
            if end - start >= PART_SIZE || end == self.text.len() {
                let text = self.text[start..end].to_owned();
                parts.push(Self::new(&self.path, text, self.line_of(start)));
                start = end;
            }
        }
        parts
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// Paths in a config are relative to its folder.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub(crate) fn parse(&self) -> Result<DeTable<'_>, ConfigError> {
        match DeTable::parse(&self.text) {
            Ok(table) => Ok(table.into_inner()),
            Err(error) => {
                let offset = error.span().map_or(0, |span| span.start);
                let line = self
                    .text
                    .lines()
                    .nth(self.line_of(offset) - self.first_line);
                let fix = syntax_fix(error.message(), line.unwrap_or_default());
                let message = format!("{}; {fix}", error.message().trim_end());
                Err(self.error(offset, message))
            }
        }
    }

    pub(crate) fn line_of(&self, offset: usize) -> usize {
        self.newlines.partition_point(|&newline| newline < offset) + self.first_line
    }

    pub(crate) fn error(&self, offset: usize, message: impl Display) -> ConfigError {
        ConfigError {
            path: self.path.clone(),
            line: Some(self.line_of(offset)),
            message: message.to_string(),
        }
    }
}

/// Spaces that TOML does not know, as text copied from a page has them.
fn is_invisible(c: char) -> bool {
    (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}')
}

/// Makes those plain spaces, except between quotes, where they may be part of a file's name.
fn plain_spaces(line: &str) -> String {
    let mut quote = None;
    let plain = |c| match (quote, c) {
        (None, c) if is_invisible(c) => ' ',
        (None, '"' | '\'') => *quote.insert(c),
        _ => quote.take_if(|open| *open == c).unwrap_or(c),
    };
    line.chars().map(plain).collect()
}

/// The likely fix for a line that is not TOML. It never quotes the line, which may hold a key.
fn syntax_fix(message: &str, line: &str) -> &'static str {
    let line = line.trim();
    if line.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones (\")"
    } else if line.starts_with("-----") {
        "this is a PEM file, and -c wants the config"
    } else if line.starts_with("```") {
        "remove the Markdown fence"
    } else if line.starts_with(';') || line.starts_with("//") {
        "start a comment with #"
    } else if line.starts_with('[') {
        "start each block with [[peer]], [[peer.sa]] or [[route]], on a line of its own"
    } else if message.contains("duplicate") {
        "keep one of the two, or start a new block with its [[header]]"
    } else if line.contains('\\') {
        "write paths with / or in 'single quotes'"
    } else {
        "write each setting as key = \"value\", with the quotes"
    }
}
