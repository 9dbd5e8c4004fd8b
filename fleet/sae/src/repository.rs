//! The store, as a map from names to bytes.

use std::fmt;
use std::io::{self, Read};
use std::path::PathBuf;
use std::str::FromStr;

use crate::folder::Folder;
use crate::{Error, MAX_ARTIFACT_SIZE};

/// The longest part of a name.
const MAX_PART: usize = 128;

/// The name of an artifact or status: `channel/exchange/file`.
///
/// Each part has only ASCII letters, digits, `-`, `_` and `.`, and does not start with a dot. So
/// it is the same in a path and in a URL, and cannot lead out of the repository.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name([String; 3]);

impl Name {
    /// Checks and joins the parts.
    pub fn new(channel: &str, exchange: &str, file: &str) -> Result<Self, Error> {
        let parts = [channel, exchange, file];
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        for part in parts {
            let fits = (1..=MAX_PART).contains(&part.len());
            if !fits || part.starts_with('.') || !part.bytes().all(is_plain) {
                return Err(Error::Invalid(format!(
                    "{part:?} cannot be part of an artifact's name"
                )));
            }
        }
        Ok(Self(parts.map(str::to_owned)))
    }

    /// The channel, the exchange and the file.
    pub fn parts(&self) -> [&str; 3] {
        self.0.each_ref().map(String::as_str)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("/"))
    }
}

/// A store with no knowledge of the protocol. What one call has written, the next must read.
pub trait Repository {
    /// The size of what is stored under `name`, or `None` if nothing is.
    fn size(&self, name: &Name) -> Result<Option<u64>, Error>;

    /// What is stored under `name`, if that is at most [`MAX_ARTIFACT_SIZE`] bytes.
    fn get(&self, name: &Name) -> Result<Option<Vec<u8>>, Error>;

    /// Stores `content` durably. A reader sees all of it or none.
    fn put(&self, name: &Name, content: &[u8]) -> Result<(), Error>;

    /// Removes what is stored under `name`, if anything is.
    fn remove(&self, name: &Name) -> Result<(), Error>;
}

/// Reads an artifact, and stops just past the limit.
pub(crate) fn read_limited(
    source: impl Read,
    name: impl fmt::Display,
    failed: impl FnOnce(io::Error) -> Error,
) -> Result<Vec<u8>, Error> {
    let mut content = Vec::new();
    let mut source = source.take(MAX_ARTIFACT_SIZE as u64 + 1);
    source.read_to_end(&mut content).map_err(failed)?;
    if content.len() > MAX_ARTIFACT_SIZE {
        return Err(Error::TooLarge(name.to_string()));
    }
    Ok(content)
}

/// Where a repository is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Location {
    /// A folder, which may be shared or on a drive that is carried.
    Folder(PathBuf),
    /// An HTTPS URL that takes HEAD, GET and PUT, without a slash at its end.
    #[non_exhaustive]
    Https(String),
}

impl Location {
    /// Prepares to use the repository, without touching it yet. `roots` are the certificates, in
    /// PEM, that an HTTPS server must chain to. Without them the system's are used.
    pub fn open(&self, roots: Option<&[u8]>) -> Result<Box<dyn Repository>, Error> {
        match (self, roots) {
            (Self::Folder(path), _) => Ok(Box::new(Folder(path.clone()))),
            #[cfg(feature = "https")]
            (Self::Https(url), roots) => Ok(Box::new(crate::http::Https::new(url, roots)?)),
            #[cfg(not(feature = "https"))]
            (Self::Https(_), _) => Err(Error::Invalid("this build has no HTTPS".to_owned())),
        }
    }
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let refuse = |why: &str| Err(Error::Invalid(why.to_owned()));
        let Some((scheme, rest)) = text.split_once("://") else {
            if text.is_empty() {
                return refuse("a repository is a folder or an https:// URL");
            }
            return Ok(Self::Folder(text.into()));
        };
        let host = rest.split('/').next().unwrap_or_default();
        if !scheme.eq_ignore_ascii_case("https") {
            refuse("a repository's URL must start with https://; give a folder by its path")
        } else if host.contains('@') || rest.contains(['?', '#']) {
            refuse("a repository's URL cannot hold a user, a password, a query or a fragment")
        } else if host.is_empty() || !rest.bytes().all(|byte| byte.is_ascii_graphic()) {
            refuse("a repository's URL needs a host, and only ASCII characters without spaces")
        } else {
            Ok(Self::Https(format!(
                "https://{}",
                rest.trim_end_matches('/')
            )))
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Https(url) => url.fmt(f),
        }
    }
}
