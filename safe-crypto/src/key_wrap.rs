use aes_kw::{KeyInit, KwAes128, KwAes256};

use crate::error::wrong_len;
use crate::{Error, Secret};

/// What AES Key Wrap adds to a key.
const CHECK_LEN: usize = 8;
/// Two blocks of 64 bits are the least that RFC 3394 wraps.
const MIN_KEY_LEN: usize = 16;

/// Undoes AES Key Wrap (RFC 3394) under a key-encryption key of 16 or 32 bytes.
///
/// [`Error::BadTag`] means that `wrapped` was not made with that key.
pub fn unwrap_key(kek: &[u8], wrapped: &[u8]) -> Result<Secret, Error> {
    let len = wrapped.len().saturating_sub(CHECK_LEN);
    if len < MIN_KEY_LEN {
        return Err(Error::BadTag);
    }
    let mut key = Secret::zeroed(len);
    let outcome = if let Ok(kek) = KwAes128::new_from_slice(kek) {
        kek.unwrap_key(wrapped, key.expose_mut()).is_ok()
    } else if let Ok(kek) = KwAes256::new_from_slice(kek) {
        kek.unwrap_key(wrapped, key.expose_mut()).is_ok()
    } else {
        return Err(wrong_len("key-encryption key", kek, 32));
    };
    outcome.then_some(key).ok_or(Error::BadTag)
}
