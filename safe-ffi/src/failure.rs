//! Results and their texts, and the guard that keeps a panic from reaching C.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bp_safe_adapter::{Discard, Error, StoreError};
use bp_safe_bpsec::Refusal;

use crate::node::Node;
use crate::types::{BPSAFE_AGAIN, BPSAFE_FAILED, BPSAFE_INVALID, BPSAFE_OK, BPSAFE_REFUSED};

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

thread_local! {
    static LATEST: RefCell<CString> = RefCell::default();
}

/// Any result but `BPSAFE_OK`.
#[derive(Debug)]
pub(crate) struct Failure {
    code: c_int,
    text: String,
}

impl Failure {
    pub(crate) fn new(code: c_int, text: impl Display) -> Self {
        let text = text.to_string();
        Self { code, text }
    }

    pub(crate) fn invalid(text: impl Display) -> Self {
        Self::new(BPSAFE_INVALID, text)
    }

    /// Keeps the text for `bpsafe_error`, unless the thread is ending.
    fn report(self) -> c_int {
        let _ = LATEST.try_with(|latest| latest.replace(c_string(&self.text)));
        self.code
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal.may_succeed_later() {
            true => Self::new(BPSAFE_AGAIN, refusal),
            false => Self::new(BPSAFE_REFUSED, refusal),
        }
    }
}

impl From<Discard> for Failure {
    fn from(discard: Discard) -> Self {
        match discard {
            Discard::Full => Self::new(BPSAFE_AGAIN, discard),
            _ => Self::new(BPSAFE_REFUSED, discard),
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::new(BPSAFE_FAILED, error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Config(_) | Error::Setting(_) | Error::NotLocal(_) => Self::invalid(error),
            _ => Self::new(BPSAFE_FAILED, error),
        }
    }
}

/// Text for C, which a NUL would cut short.
pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

pub(crate) fn latest() -> *const c_char {
    let text = LATEST.try_with(|latest| latest.borrow().as_ptr());
    text.unwrap_or(c"".as_ptr())
}

pub(crate) fn required<T>(name: &str, argument: Option<T>) -> Result<T> {
    argument.ok_or_else(|| Failure::invalid(format_args!("`{name}` is NULL")))
}

pub(crate) fn or_null(text: Result<*const c_char>) -> *const c_char {
    text.map_err(Failure::report).unwrap_or_default()
}

/// Runs the body of a C function.
pub(crate) fn guard(body: impl FnOnce() -> Result) -> c_int {
    // A node that a panic may have left half changed takes no more calls: see `Node::enter`.
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let cause = (panic.downcast_ref::<&str>().copied())
            .or_else(|| panic.downcast_ref::<String>().map(String::as_str));
        let cause = cause.unwrap_or("a panic");
        Err(Failure::new(
            BPSAFE_FAILED,
            format_args!("a fault in libbpsafe: {cause}"),
        ))
    });
    outcome.map_or_else(Failure::report, |()| BPSAFE_OK)
}

/// Runs the body of a C function that takes a node.
pub(crate) fn call(node: Option<&Node>, body: impl FnOnce(&Node) -> Result) -> c_int {
    guard(|| required("node", node)?.enter(body))
}

#[cfg(test)]
pub(crate) fn latest_text() -> String {
    LATEST.with_borrow(|text| text.to_string_lossy().into_owned())
}
