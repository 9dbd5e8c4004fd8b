//! Two ways to sign a file so that it can be trusted whoever carried it.
//!
//! - A signed [`response`] is an ordinary HTTP response with three more header fields.
//! - A signed [`exchange`] is one file that holds the payload and its signatures.
//!
//! The caller names the key to trust. A key that a message offers is only ever compared with that
//! one. Nothing here reads a file, a clock or the network: times are seconds since 1970, and a
//! verifier that is given no time skips the dates and nothing else.

#![forbid(unsafe_code)]

mod error;
pub mod exchange;
mod key;
pub mod mice;
pub mod response;

pub use error::Error;
pub use http;
pub use key::{Certificate, Trust, format_key, parse_key};

/// The most signatures that a response or an exchange may carry.
pub const MAX_SIGNATURES: usize = 16;

/// Checks a message that arrived over HTTP in either form, and gives its payload.
///
/// It is a signed response if its header fields say so, and else a signed exchange. A server may
/// add one file's header fields to all that it serves, so an exchange passes even with those.
pub fn open(
    trust: &Trust,
    request: &http::Request<()>,
    response: http::Response<Vec<u8>>,
    now: Option<u64>,
) -> Result<Vec<u8>, Error> {
    let as_response = match trust {
        Trust::Key(key) => response::verify(key, request, &response, now),
        Trust::Certificate(_) => Err(Error::NotAnExchange),
    };
    match as_response {
        Ok(()) => Ok(response.into_body()),
        Err(_) if exchange::has_magic(response.body()) => {
            exchange::Exchange::parse(response.body())?.verify(trust, now)
        }
        Err(error) => Err(error),
    }
}

/// Refuses a signature that is not valid at `now`. Both ends are inclusive.
fn check_time(now: Option<u64>, from: Option<u64>, until: Option<u64>) -> Result<(), Error> {
    match (now, from, until) {
        (Some(now), Some(from), _) if now < from => Err(Error::NotYetValid(from)),
        (Some(now), _, Some(until)) if now > until => Err(Error::Expired(until)),
        _ => Ok(()),
    }
}

/// The first of `outcomes` that is a success. Failing that, what was wrong with a signature of the
/// trusted key says more than that there are signatures of other keys.
fn first_valid<T>(outcomes: impl Iterator<Item = Result<T, Error>>) -> Result<T, Error> {
    let mut refusal = Error::Unsigned;
    for outcome in outcomes {
        match outcome {
            Ok(value) => return Ok(value),
            Err(error) if matches!(refusal, Error::Unsigned | Error::OtherKey(_)) => {
                refusal = error;
            }
            Err(_) => {}
        }
    }
    Err(refusal)
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
