/// The output of HMAC-SHA-512.
const MAX_TAG_LEN: usize = 64;

/// An AEAD tag or a MAC, held inline.
///
/// It has no `==`: check a tag with [`AeadKey::open`](crate::AeadKey::open) or
/// [`MacKey::verify`](crate::MacKey::verify), which take constant time.
#[derive(Clone, Copy, Debug)]
pub struct Tag {
    bytes: [u8; MAX_TAG_LEN],
    len: u8,
}

impl Tag {
    #[inline]
    pub(crate) fn new(tag: &[u8]) -> Self {
        let mut bytes = [0; MAX_TAG_LEN];
        bytes[..tag.len()].copy_from_slice(tag);
        Self {
            bytes,
            len: tag.len() as u8,
        }
    }
}

impl AsRef<[u8]> for Tag {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
