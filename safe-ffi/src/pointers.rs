//! Strings and arrays from C. A pointer that is not NULL must be valid, and stay so for `'a`.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;

use bp_safe_bpsec::Bundle;

use crate::failure::{Failure, Result};

unsafe fn bytes<'a>(string: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: it is not NULL, so the caller vouches that it ends with a NUL.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_bytes())
}

/// None for NULL.
pub(crate) unsafe fn path<'a>(string: *const c_char) -> Option<&'a Path> {
    // SAFETY: this function has the same contract.
    unsafe { bytes(string) }.map(|bytes| OsStr::from_bytes(bytes).as_ref())
}

/// None for NULL.
pub(crate) unsafe fn text<'a>(name: &str, string: *const c_char) -> Result<Option<&'a str>> {
    // SAFETY: this function has the same contract.
    let text = unsafe { bytes(string) }.map(str::from_utf8).transpose();
    text.map_err(|_| Failure::invalid(format_args!("`{name}` is not UTF-8")))
}

/// An array to read. It may be NULL if it is empty.
pub(crate) unsafe fn items<'a, T>(name: &str, start: *const T, len: usize) -> Result<&'a [T]> {
    if len > Bundle::MAX_LEN {
        return Err(Failure::invalid(format_args!(
            "the length of `{name}` is {len}, and the longest bundle has 512 MiB"
        )));
    }
    Ok(match has_items(name, start, len)? {
        // SAFETY: the pointer has been checked, and the caller vouches for `len` items there.
        true => unsafe { slice::from_raw_parts(start, len) },
        false => &[],
    })
}

/// An array to write, which no other argument overlaps. It may be NULL if it is empty.
pub(crate) unsafe fn room<'a, T>(
    name: &str,
    start: *mut T,
    len: usize,
) -> Result<&'a mut [MaybeUninit<T>]> {
    Ok(match has_items(name, start, len)? {
        // SAFETY: the pointer has been checked, and the caller vouches for room for `len` items.
        true => unsafe { slice::from_raw_parts_mut(start.cast(), len) },
        false => &mut [],
    })
}

/// Checks all that a slice demands and that can be seen from here.
fn has_items<T>(name: &str, start: *const T, len: usize) -> Result<bool> {
    let fault = match len {
        0 => return Ok(false),
        _ if start.is_null() => "is NULL",
        _ if !start.is_aligned() => "is not aligned",
        _ if len > isize::MAX as usize / size_of::<T>() => "has an impossible length",
        _ => return Ok(true),
    };
    Err(Failure::invalid(format_args!("`{name}` {fault}")))
}
