//! A queue file of the store, with any damage. What is read from it must be in it, and must
//! survive being written again.
//!
//! The input is the file.

use std::io::Cursor;

/// The adapter keeps this module private, and linking the adapter would build SQLite.
#[allow(dead_code)]
#[path = "../../bpa-adapter/src/store/sqlite/segment.rs"]
mod segment;

/// Runs one input.
pub fn run(data: &[u8]) {
    let Ok(contents) = segment::read(Cursor::new(data), data.len() as u64) else {
        return;
    };
    let mut records = Vec::new();
    for entry in &contents.entries {
        let at = (entry.offset + segment::value_offset(&entry.key)) as usize;
        assert!(data[..at].ends_with(&entry.key) && data[at..].starts_with(&entry.value));
        records.push((&entry.key[..], &entry.value[..], false));
    }
    let again = file(&records, true);
    let again = segment::read(Cursor::new(&again), again.len() as u64).unwrap();
    let found = again.entries.iter();
    assert!(
        found
            .map(|it| (&it.key[..], &it.value[..], false))
            .eq(records)
    );
}

/// Confirmed and unconfirmed files, with and without an erased entry.
pub fn seeds() -> Vec<Vec<u8>> {
    let records: [(&[u8], &[u8], _); 3] = [
        (b"h1", b"a bundle", false),
        (b"s2", b"", true),
        (b"u2", b"a payload", false),
    ];
    let whole = [true, false].map(|is_confirmed| file(&records, is_confirmed));
    let erased = whole.clone().map(|mut file| {
        file[segment::HEADER_LEN as usize] = segment::ERASED;
        file
    });
    [whole, erased].concat()
}

fn file(records: &[(&[u8], &[u8], bool)], is_confirmed: bool) -> Vec<u8> {
    let mut body = Vec::new();
    for (key, value, is_joined) in records {
        body.extend(segment::head(key, value, *is_joined).unwrap());
        body.extend(*value);
    }
    let confirmed = if is_confirmed { body.len() as u64 } else { 0 };
    [segment::header(segment::HEADER_LEN + confirmed), body].concat()
}
