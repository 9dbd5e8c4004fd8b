//! The bytes of one queue file. docs/store-format.md describes them.
//!
//! The fuzz target includes this file by its path, so it uses nothing else of the crate.

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest};

const MAGIC: [u8; 8] = *b"SAFEQUEU";
const VERSION: u32 = 1;
pub(crate) const HEADER_LEN: u64 = 24;

/// The part of an entry that comes before its key.
const HEAD_LEN: usize = 16;

/// An entry's first byte. It changes in place, so no checksum covers it; the two values differ in
/// every bit instead.
const LIVE: u8 = 0xa5;
pub(crate) const ERASED: u8 = 0x5a;

/// A record that has not been erased.
pub(crate) struct Entry {
    pub(crate) offset: u64,
    pub(crate) key: Vec<u8>,
    pub(crate) value: Vec<u8>,
}

pub(crate) struct Contents {
    pub(crate) entries: Vec<Entry>,
    /// Whether the file goes on past the length that its header confirms.
    pub(crate) is_unconfirmed: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Corrupt(&'static str),
    #[error("it has version {0}")]
    Newer(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The header of a file whose first `confirmed` bytes are known to be on disk.
pub(crate) fn header(confirmed: u64) -> Vec<u8> {
    let fields = [&MAGIC[..], &VERSION.to_be_bytes(), &confirmed.to_be_bytes()].concat();
    [&fields[..], &checksum(&[&fields])].concat()
}

/// How far an entry's value is from its start.
pub(crate) fn value_offset(key: &[u8]) -> u64 {
    (HEAD_LEN + key.len()) as u64
}

/// The bytes of an entry up to its value. With `is_joined`, it counts only if the next one does.
pub(crate) fn head(key: &[u8], value: &[u8], is_joined: bool) -> io::Result<Vec<u8>> {
    let key_len = u16::try_from(key.len()).map_err(io::Error::other)?;
    let value_len = u32::try_from(value.len()).map_err(io::Error::other)?;
    let mut head = Vec::with_capacity(HEAD_LEN + key.len());
    head.extend([LIVE, u8::from(is_joined)]);
    head.extend(key_len.to_be_bytes());
    head.extend(value_len.to_be_bytes());
    head.extend(checksum(&[value]));
    head.extend(checksum(&[&head[1..], key]));
    head.extend(key);
    Ok(head)
}

/// Reads a file of `len` bytes. Damage within the confirmed length is a fault. Past that length
/// it is a write that a crash cut short, and what is whole before it is kept.
pub(crate) fn read(file: impl Read + Seek, len: u64) -> Result<Contents, Fault> {
    let mut reader = Reader {
        file: BufReader::with_capacity(1 << 16, file),
        offset: 0,
        len,
    };
    let confirmed = reader.header()?;
    let (mut entries, mut whole) = (Vec::new(), 0);
    while reader.offset < len.max(confirmed) {
        let is_confirmed = reader.offset < confirmed;
        match reader.entry() {
            Ok((entry, is_joined)) => {
                entries.extend(entry);
                if is_confirmed || !is_joined {
                    whole = entries.len();
                }
            }
            Err(Fault::Corrupt(_)) if !is_confirmed => break,
            Err(fault) => return Err(fault),
        }
    }
    entries.truncate(whole);
    Ok(Contents {
        entries,
        is_unconfirmed: len > confirmed,
    })
}

/// Reads the value of the live entry for `key` that takes up `range`.
pub(crate) fn read_value(
    mut file: impl Read + Seek,
    range: Range<u64>,
    key: &[u8],
) -> Result<Vec<u8>, Fault> {
    file.seek(SeekFrom::Start(range.start))?;
    let mut reader = Reader {
        file: BufReader::with_capacity(4 << 10, file),
        offset: range.start,
        len: range.end,
    };
    match reader.entry()? {
        (Some(entry), _) if entry.key == key => Ok(entry.value),
        _ => Err(Fault::Corrupt("a record is not where it was written")),
    }
}

struct Reader<R> {
    file: BufReader<R>,
    offset: u64,
    len: u64,
}

impl<R: Read + Seek> Reader<R> {
    /// Returns the confirmed length.
    fn header(&mut self) -> Result<u64, Fault> {
        let found = self.take(HEADER_LEN)?;
        if !found.starts_with(&MAGIC) {
            return Err(Fault::Corrupt("it is not a queue file"));
        }
        let (version, confirmed) = (number(&found[8..12]) as u32, number(&found[12..20]));
        if version > VERSION {
            return Err(Fault::Newer(version));
        }
        if found != header(confirmed) {
            return Err(Fault::Corrupt("its header fails its checksum"));
        }
        Ok(confirmed)
    }

    /// Returns the next entry, unless it is erased, and whether it is joined to the one after.
    fn entry(&mut self) -> Result<(Option<Entry>, bool), Fault> {
        const DAMAGED: Fault = Fault::Corrupt("a record fails its checksum");
        let (offset, head) = (self.offset, self.take(HEAD_LEN as u64)?);
        let key = self.take(number(&head[2..4]))?;
        if head[12..] != checksum(&[&head[1..12], &key]) {
            return Err(DAMAGED);
        }
        let (is_joined, value_len) = (head[1] != 0, number(&head[4..8]));
        if head[0] == ERASED {
            self.advance(value_len)?;
            self.file.seek_relative(value_len.cast_signed())?;
            return Ok((None, is_joined));
        }
        let value = self.take(value_len)?;
        if head[0] != LIVE || head[8..12] != checksum(&[&value]) {
            return Err(DAMAGED);
        }
        Ok((Some(Entry { offset, key, value }), is_joined))
    }

    fn take(&mut self, count: u64) -> Result<Vec<u8>, Fault> {
        self.advance(count)?;
        let mut bytes = vec![0; count as usize];
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn advance(&mut self, count: u64) -> Result<(), Fault> {
        if count > self.len - self.offset {
            return Err(Fault::Corrupt("it is cut short"));
        }
        self.offset += count;
        Ok(())
    }
}

fn number(big_endian: &[u8]) -> u64 {
    let bytes = big_endian.iter();
    bytes.fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_be_bytes()
}
