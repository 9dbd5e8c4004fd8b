//! The clock as credential checks see it.

use std::time::Duration;

use super::CredentialError;

/// 9999-12-31T23:59:59Z in seconds since 1970: the end of a validity period that has no end
/// (RFC 5280 section 4.1.2.5).
pub const NO_EXPIRY: u64 = 253_402_300_799;

/// What the caller knows of the current time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Time {
    /// Seconds since 1970.
    Unix(u64),
    /// The clock is not set: anything with a validity period is refused.
    Unknown,
    /// The operator has chosen to skip the time check.
    Ignore,
}

/// A validity period in seconds since 1970, both ends included.
#[derive(Clone, Copy, Debug)]
pub(super) struct Period {
    pub(super) not_before: u64,
    pub(super) not_after: u64,
}

impl Period {
    /// `subject` describes whose period this is.
    pub(super) fn check(
        self,
        time: Time,
        subject: impl FnOnce() -> String,
    ) -> Result<(), CredentialError> {
        match time {
            Time::Unknown => Err(CredentialError::NoClock),
            Time::Unix(now) if now < self.not_before => Err(CredentialError::NotYetValid {
                subject: subject(),
                not_before: self.not_before,
            }),
            Time::Unix(now) if now > self.not_after => Err(CredentialError::Expired {
                subject: subject(),
                not_after: self.not_after,
            }),
            Time::Unix(_) | Time::Ignore => Ok(()),
        }
    }

    pub(super) fn end(self) -> Option<u64> {
        (self.not_after < NO_EXPIRY).then_some(self.not_after)
    }
}

/// Formats seconds since 1970 as in RFC 3339.
pub(super) fn date(seconds: u64) -> String {
    der::DateTime::from_unix_duration(Duration::from_secs(seconds))
        .map_or_else(|_| format!("{seconds} s after 1970"), |t| t.to_string())
}
