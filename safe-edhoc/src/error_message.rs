//! The error message (RFC 9528 section 6).

use std::fmt;

use bp_safe_cbor::WriteCbor;

use crate::cbor::Reader;
use crate::limits::MAX_ERROR_TEXT_LEN;
use crate::suite::{read_suites, write_suites};
use crate::{Error, Suite, message};

const UNSPECIFIED: i64 = 1;
const WRONG_SUITE: i64 = 2;
const UNKNOWN_CREDENTIAL: i64 = 3;

const CBOR_TRUE: [u8; 1] = [0xf5];

/// An EDHOC error message. It is not authenticated. `Display` escapes the peer's text.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorMessage {
    /// Code 1, with a diagnostic for people.
    Unspecified(String),
    /// Code 2, with the suites that the responder supports.
    WrongSuite(Vec<i64>),
    /// Code 3: the credential that ID_CRED refers to is not at hand.
    UnknownCredential,
    /// Any other code. Its ERR_INFO is not kept.
    Other(i64),
}

impl ErrorMessage {
    /// The message as a CBOR sequence.
    ///
    /// What the RFC forbids (code 0, a defined code without its ERR_INFO, an empty list of suites)
    /// goes out as code 1.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Unspecified(text) => out.int(UNSPECIFIED).text(clip(text)),
            Self::WrongSuite(ids) if !ids.is_empty() => {
                write_suites(out.int(WRONG_SUITE), ids.iter().copied());
                &mut out
            }
            Self::UnknownCredential => out.int(UNKNOWN_CREDENTIAL).bool(true),
            Self::Other(code @ (..0 | 4..)) => out.int(*code).null(),
            Self::WrongSuite(_) | Self::Other(_) => out.int(UNSPECIFIED).text(&self.to_string()),
        };
        out
    }

    /// Reads a whole error message. Text past [`MAX_ERROR_TEXT_LEN`] is cut off.
    pub fn decode(message: &[u8]) -> Result<Self, Error> {
        message::check_len(message.len())?;
        let mut reader = Reader::new(message);
        let decoded = match reader.int("ERR_CODE")? {
            UNSPECIFIED => Self::Unspecified(clip(reader.text("ERR_INFO")?).into()),
            WRONG_SUITE => Self::WrongSuite(read_suites(&mut reader, "SUITES_R")?),
            UNKNOWN_CREDENTIAL if reader.item("ERR_INFO")? == CBOR_TRUE => Self::UnknownCredential,
            UNKNOWN_CREDENTIAL => {
                return Err(Error::malformed("ERR_INFO", "of error 3 is not true"));
            }
            code => reader.item("ERR_INFO").map(|_| Self::Other(code))?,
        };
        reader.end("ERR_INFO")?;
        Ok(decoded)
    }

    /// After error 2, the suite for the next message_1: the first in `preference` that the
    /// responder supports (section 6.3.1).
    ///
    /// Gives `None` if there is none or it is among those already `tried`, so retries cannot loop.
    pub fn next_suite(&self, preference: &[Suite], tried: &[Suite]) -> Option<Suite> {
        let Self::WrongSuite(supported) = self else {
            return None;
        };
        let best = preference
            .iter()
            .copied()
            .find(|suite| supported.contains(&suite.id()));
        best.filter(|suite| !tried.contains(suite))
    }
}

fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_ERROR_TEXT_LEN)]
}

impl fmt::Display for ErrorMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unspecified(text) => write!(f, "{text:?}"),
            Self::WrongSuite(ids) => {
                write!(f, "wrong cipher suite; the responder supports {ids:?}")
            }
            Self::UnknownCredential => f.write_str("unknown credential referenced"),
            Self::Other(code) => write!(f, "EDHOC error {code}"),
        }
    }
}
