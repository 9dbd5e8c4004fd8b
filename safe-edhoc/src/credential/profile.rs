//! What an application demands of certificates.

/// Where an application's certificates hold their subject's name, and what they must be for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    pub(super) name_type: &'static [u8],
    pub(super) key_purpose: &'static [u8],
}

impl Profile {
    /// Both arguments are the content octets of an object identifier.
    ///
    /// Names are the IA5String values of the subjectAltName's otherName entries of `name_type`.
    /// A certificate that has an extended key usage must list `key_purpose` in it.
    pub const fn new(name_type: &'static [u8], key_purpose: &'static [u8]) -> Self {
        Self {
            name_type,
            key_purpose,
        }
    }
}
