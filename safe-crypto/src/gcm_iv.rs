use aes::cipher::array::ArraySize;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes128Enc, Aes256Enc};
use aes_gcm::AesGcm;
use aes_gcm::aead::AeadInOut;
use aes_gcm::aead::consts::{U8, U9, U10, U11, U12, U13, U14, U15, U16};

use crate::Error;
use crate::error::wrong_len;

/// Checks `tag` and decrypts `text` with AES-GCM, under an IV of 8 to 16 bytes and a key of 16 or 32.
///
/// COSE knows only IVs of 12 bytes, for which [`AeadKey`](crate::AeadKey) is much faster. This runs
/// in Rust with both backends. On an error `text` is left as it was.
pub fn open_gcm(
    key: &[u8],
    iv: &[u8],
    aad: &[u8],
    text: &mut [u8],
    tag: &[u8],
) -> Result<(), Error> {
    if let Ok(aes) = Aes128Enc::new_from_slice(key) {
        by_iv_len(aes, iv, aad, text, tag)
    } else if let Ok(aes) = Aes256Enc::new_from_slice(key) {
        by_iv_len(aes, iv, aad, text, tag)
    } else {
        Err(wrong_len("key", key, 32))
    }
}

/// The library takes the length of the IV as a type.
fn by_iv_len<A>(aes: A, iv: &[u8], aad: &[u8], text: &mut [u8], tag: &[u8]) -> Result<(), Error>
where
    A: BlockCipherEncrypt<BlockSize = U16>,
{
    let open = match iv.len() {
        8 => open::<A, U8>,
        9 => open::<A, U9>,
        10 => open::<A, U10>,
        11 => open::<A, U11>,
        12 => open::<A, U12>,
        13 => open::<A, U13>,
        14 => open::<A, U14>,
        15 => open::<A, U15>,
        16 => open::<A, U16>,
        _ => return Err(wrong_len("nonce", iv, 12)),
    };
    open(aes, iv, aad, text, tag).ok_or(Error::BadTag)
}

fn open<A, N>(aes: A, iv: &[u8], aad: &[u8], text: &mut [u8], tag: &[u8]) -> Option<()>
where
    A: BlockCipherEncrypt<BlockSize = U16>,
    N: ArraySize,
{
    AesGcm::<A, N>::from(aes)
        .decrypt_inout_detached(iv.try_into().ok()?, aad, text.into(), tag.try_into().ok()?)
        .ok()
}
