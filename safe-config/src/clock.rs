//! The wall clock, for certificates and logs.

use std::time::{Duration, SystemTime};

use bp_safe_bpsec::DtnTime;

pub fn since_unix_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A Unix time in seconds, in the form of RFC 3339.
pub fn format_unix(seconds: u64) -> String {
    DtnTime::from_unix_ms(seconds.saturating_mul(1000)).to_string()
}
