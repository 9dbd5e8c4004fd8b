//! The parameterised lists of draft-ietf-httpbis-header-structure-06 and -10.
//!
//! They predate RFC 9651, whose parsers do not read them: bytes stand between asterisks.

use base64::Engine;

use crate::Error;
use crate::key::BASE64;

/// The most members of a list, and the most parameters of a member.
const MAX_ITEMS: usize = 64;

const MALFORMED: Error = Error::Malformed("a signature header is not a parameterised list");

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Item {
    /// An identifier or a number.
    Word(String),
    String(String),
    Bytes(Vec<u8>),
}

/// An identifier with its parameters. In `Accept-Signature` a parameter's name can be bytes.
pub(super) struct Member {
    pub(super) name: String,
    pub(super) parameters: Vec<(Item, Option<Item>)>,
}

impl Member {
    pub(super) fn get(&self, name: &str) -> Option<&Item> {
        let mut parameters = self.parameters.iter();
        let found = parameters.find(|(key, _)| matches!(key, Item::Word(key) if key == name));
        found?.1.as_ref()
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Vec<Member>, Error> {
    let mut rest = str::from_utf8(bytes).map_err(|_| MALFORMED)?;
    let mut members = vec![member(&mut rest).ok_or(MALFORMED)?];
    while members.len() < MAX_ITEMS && skip(&mut rest, ',') {
        members.push(member(&mut rest).ok_or(MALFORMED)?);
    }
    skip_blanks(&mut rest);
    rest.is_empty().then_some(members).ok_or(MALFORMED)
}

fn member(rest: &mut &str) -> Option<Member> {
    skip_blanks(rest);
    let Item::Word(name) = item(rest)? else {
        return None;
    };
    let mut parameters: Vec<(Item, _)> = Vec::new();
    while parameters.len() < MAX_ITEMS && skip(rest, ';') {
        let (key, mut value) = (item(rest)?, None);
        if let Some(after) = rest.strip_prefix('=') {
            *rest = after;
            value = Some(item(rest)?);
        }
        if parameters.iter().any(|(earlier, _)| *earlier == key) {
            return None;
        }
        parameters.push((key, value));
    }
    Some(Member { name, parameters })
}

fn item(rest: &mut &str) -> Option<Item> {
    if let Some(after) = rest.strip_prefix('*') {
        let (base64, after) = after.split_once('*')?;
        *rest = after;
        return BASE64.decode(base64).ok().map(Item::Bytes);
    }
    if let Some(after) = rest.strip_prefix('"') {
        let (mut chars, mut text) = (after.chars(), String::new());
        loop {
            text.push(match chars.next()? {
                '"' => break,
                '\\' => chars.next().filter(|c| matches!(c, '"' | '\\'))?,
                c @ ' '..='~' => c,
                _ => return None,
            });
        }
        *rest = chars.as_str();
        return Some(Item::String(text));
    }
    let is_in_word = |c: char| c.is_ascii_alphanumeric() || "_-.:%*/".contains(c);
    let (word, after) = rest.split_at(rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()));
    *rest = after;
    (!word.is_empty()).then(|| Item::Word(word.to_owned()))
}

/// Passes over `separator` and the blanks around it, if it comes next.
fn skip(rest: &mut &str, separator: char) -> bool {
    skip_blanks(rest);
    let after = rest.strip_prefix(separator);
    *rest = after.unwrap_or(rest);
    skip_blanks(rest);
    after.is_some()
}

fn skip_blanks(rest: &mut &str) {
    *rest = rest.trim_start_matches([' ', '\t']);
}

pub(super) fn write_bytes(bytes: &[u8]) -> String {
    format!("*{}*", BASE64.encode(bytes))
}

/// `text` is printable ASCII.
pub(super) fn write_string(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}
