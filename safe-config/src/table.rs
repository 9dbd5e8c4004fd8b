//! Typed access to a parsed config. Every error carries the line of the value at fault.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bp_safe_edhoc::credential::CredentialError;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::keys::{self, Section};
use crate::source::{ConfigError, Source};
use crate::{files, units};

pub(crate) type Result<T> = std::result::Result<T, ConfigError>;

/// One block of the file, whose keys are all known.
#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    source: &'a Source,
    entries: &'a DeTable<'a>,
    section: &'static Section,
    offset: usize,
}

impl<'a> Table<'a> {
    pub(crate) fn root(source: &'a Source, entries: &'a DeTable<'a>) -> Result<Self> {
        Self::unchecked_root(source, entries).without_unknown_keys()
    }

    /// The root of a later [part](Source::parts), which holds only blocks.
    pub(crate) fn later_root(source: &'a Source, entries: &'a DeTable<'a>) -> Result<Self> {
        let mut root = Self::unchecked_root(source, entries);
        root.section = &keys::BLOCKS;
        root.without_unknown_keys()
    }

    /// For reading one setting from a file that may have faults elsewhere.
    pub(crate) fn unchecked_root(source: &'a Source, entries: &'a DeTable<'a>) -> Self {
        Self {
            source,
            entries,
            section: &keys::NODE,
            offset: 0,
        }
    }

    fn without_unknown_keys(self) -> Result<Self> {
        let unknown = self
            .entries
            .keys()
            .filter(|key| !self.section.has(key.get_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            None => Ok(self),
            Some(key) => {
                let advice = self.section.advice(key.get_ref());
                let message = format!("unknown key {:.64?}; {advice}", key.get_ref());
                Err(self.source.error(key.span().start, message))
            }
        }
    }

    pub(crate) fn get(&self, key: &'static str) -> Option<Value<'a>> {
        debug_assert!(self.section.has(key), "{key} is not listed");
        self.entries.get(key).map(|value| Value {
            source: self.source,
            key,
            value,
        })
    }

    /// The value of a key that has no default. `example` is shown when it is missing.
    pub(crate) fn require(&self, key: &'static str, example: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| {
            let place = self.section.place;
            self.error(format_args!(
                "{key} is missing; add {key} = {example} {place}"
            ))
        })
    }

    /// Reads `key`, if it is there.
    pub(crate) fn read<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Overwrites a default with `key`, if it is there.
    pub(crate) fn set<T>(
        &self,
        key: &'static str,
        setting: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.read(key, read)? {
            *setting = value;
        }
        Ok(())
    }

    /// The items under `key`; none if it is absent.
    pub(crate) fn items(&self, key: &'static str) -> Vec<Value<'a>> {
        self.get(key).map(Value::items).unwrap_or_default()
    }

    /// The `[[key]]` blocks.
    pub(crate) fn blocks(&self, key: &'static str, section: &'static Section) -> Result<Vec<Self>> {
        let Some(value) = self.get(key) else {
            return Ok(Vec::new());
        };
        let not_blocks = || value.error(format_args!("start each block with {}", section.header));
        let array = value.value.get_ref().as_array().ok_or_else(not_blocks)?;
        let block = |item: &'a Spanned<DeValue<'a>>| {
            let table = Self {
                source: self.source,
                entries: item.get_ref().as_table().ok_or_else(not_blocks)?,
                section,
                offset: item.span().start,
            };
            table.without_unknown_keys()
        };
        array.iter().map(block).collect()
    }

    /// The one `[key]` block, if it is there.
    pub(crate) fn block(
        &self,
        key: &'static str,
        section: &'static Section,
    ) -> Result<Option<Self>> {
        self.read(key, |value| {
            let not_one = || value.error(format_args!("write one block, as {}", section.header));
            let table = Self {
                source: self.source,
                entries: value.value.get_ref().as_table().ok_or_else(not_one)?,
                section,
                offset: value.value.span().start,
            };
            table.without_unknown_keys()
        })
    }

    pub(crate) fn line(&self) -> usize {
        self.source.line_of(self.offset)
    }

    /// An error at the block's first line.
    pub(crate) fn error(&self, message: impl Display) -> ConfigError {
        self.source.error(self.offset, message)
    }

    /// An error at the line of `key`, or at the block's first line if the key is not written.
    pub(crate) fn error_at(&self, key: &str, message: impl Display) -> ConfigError {
        let offset = self.entries.get(key).map(|value| value.span().start);
        self.source.error(
            offset.unwrap_or(self.offset),
            format_args!("{key}: {message}"),
        )
    }
}

/// The value of one key, or one item of its list.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    source: &'a Source,
    key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub(crate) fn error(&self, message: impl Display) -> ConfigError {
        let message = format_args!("{}: {message}", self.key);
        self.source.error(self.value.span().start, message)
    }

    /// A single value as text, so that `2` and `"2"` read alike. Stray spaces are dropped.
    pub(crate) fn text(self) -> Result<String> {
        Ok(match self.value.get_ref() {
            DeValue::String(text) => text.trim().to_owned(),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_err(|_| self.error("the number is too large"))?
                .to_string(),
            DeValue::Float(number) => number.as_str().to_owned(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(time) => time.to_string(),
            DeValue::Array(_) | DeValue::Table(_) => {
                return Err(self.error("give one value, without brackets"));
            }
        })
    }

    /// Like [`text`](Self::text), with its spaces.
    pub(crate) fn verbatim(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.to_string()),
            _ => self.text(),
        }
    }

    pub(crate) fn with<T, E: Display>(
        self,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        parse(&self.text()?).map_err(|error| self.error(error))
    }

    pub(crate) fn parsed<T: FromStr<Err: Display>>(self) -> Result<T> {
        self.with(str::parse)
    }

    /// The items of a list. A single value is a list of one.
    pub(crate) fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }

    /// A list of at least one item, none of them twice.
    pub(crate) fn list<T: PartialEq>(self, read: impl Fn(Self) -> Result<T>) -> Result<Vec<T>> {
        /// Above every list of names or numbers that a key can hold.
        const MAX_ITEMS: usize = 256;
        let items = self.items();
        if !(1..=MAX_ITEMS).contains(&items.len()) {
            let fix = format!("list 1 to {MAX_ITEMS} items, or remove the key for its default");
            return Err(self.error(fix));
        }
        let mut list = Vec::new();
        for item in items {
            let value = read(item)?;
            if list.contains(&value) {
                return Err(item.error(format_args!("{:?} is listed twice", item.text()?)));
            }
            list.push(value);
        }
        Ok(list)
    }

    /// The pairs of an inline table.
    pub(crate) fn pairs(self) -> Option<impl Iterator<Item = (&'a str, Self)>> {
        let entries = self.value.get_ref().as_table()?.iter();
        Some(entries.map(move |(key, value)| (key.get_ref().trim(), Self { value, ..self })))
    }

    /// One of a fixed set of names, in any case, with `_` or a space for `-`.
    pub(crate) fn choice<T: Clone>(self, options: &[(impl AsRef<str>, T)]) -> Result<T> {
        let text = self.text()?;
        let wanted = text.to_lowercase().replace(['_', ' '], "-");
        if let Some((_, value)) = options.iter().find(|(name, _)| name.as_ref() == wanted) {
            return Ok(value.clone());
        }
        let names: Vec<&str> = options.iter().map(|(name, _)| name.as_ref()).collect();
        let guess = keys::closest(&wanted, &names).map(|name| format!("did you mean {name:?}? "));
        let (guess, names) = (guess.unwrap_or_default(), names.join(", "));
        Err(self.error(format_args!(
            "unknown value {text:.64?}; {guess}Use one of: {names}"
        )))
    }

    pub(crate) fn flag(self) -> Result<bool> {
        match self.text()?.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(self.error("write true or false")),
        }
    }

    pub(crate) fn duration(self) -> Result<Duration> {
        self.with(units::parse_duration)
    }

    pub(crate) fn count<T: TryFrom<u64>>(self) -> Result<T> {
        self.narrow(self.with(units::parse_count)?)
    }

    pub(crate) fn size<T: TryFrom<u64>>(self) -> Result<T> {
        self.narrow(self.with(units::parse_size)?)
    }

    pub(crate) fn size_within(self, range: RangeInclusive<usize>) -> Result<usize> {
        let (size, min, max) = (self.size()?, range.start(), range.end());
        if !range.contains(&size) {
            return Err(self.error(format_args!("{size} is out of range; use {min} to {max}")));
        }
        Ok(size)
    }

    /// A count that the engine will check. One too large even to hand over gets the same advice.
    pub(crate) fn small_count<T: TryFrom<u64>>(self, allowed: &str) -> Result<T> {
        let number: u64 = self.count()?;
        T::try_from(number)
            .map_err(|_| self.error(format_args!("{number} is too large; use {allowed}")))
    }

    fn narrow<T: TryFrom<u64>>(self, number: u64) -> Result<T> {
        T::try_from(number).map_err(|_| self.error(format_args!("{number} is too large")))
    }

    /// Reads the key, certificate or CRL file that this names.
    pub(crate) fn file<T>(
        self,
        parse: impl FnOnce(&[u8]) -> std::result::Result<T, CredentialError>,
    ) -> Result<T> {
        files::read(&self.path()?, parse).map_err(|error| self.error(error))
    }

    /// A path, relative to the config's folder.
    pub(crate) fn path(self) -> Result<PathBuf> {
        match self.text()? {
            text if text.is_empty() => Err(self.error("the path is empty; name a file")),
            // The text is not repeated, since it may be a private key.
            text if text.contains("-----BEGIN") => {
                Err(self.error("save the PEM text in a file, and give that file's name"))
            }
            text if text.starts_with("~/") => {
                Err(self.error("~ is not expanded; write the path in full"))
            }
            text => Ok(self.source.resolve(text)),
        }
    }
}

/// Reads a limit with `read`, or gives `None` if it is switched off with `"never"` or the like.
pub(crate) fn unless_off<'a, T>(
    read: impl FnOnce(Value<'a>) -> Result<T>,
) -> impl FnOnce(Value<'a>) -> Result<Option<T>> {
    |value| match value.text()?.to_lowercase().as_str() {
        "never" | "none" | "off" | "unlimited" | "false" => Ok(None),
        _ => read(value).map(Some),
    }
}
