//! Certificates as `webpki` is shown them.
//!
//! `webpki` reads only X.509, and always checks dates. So it is shown a natively signed C509
//! certificate as the X.509 one with the same content and, when time is ignored, every certificate
//! with a validity that has no bounds. When it asks about the signature of such a stand-in, the
//! signature is checked over what the issuer really signed. One validator so serves every case.

use std::borrow::Cow;

use der::{Decode, Encode};

use super::asn1::{self, Asn1Time, Signed, TbsCertificate, Validity};
use super::certificate::Certificate;
use super::{NO_EXPIRY, Time};

#[derive(Debug)]
pub(super) struct StandIn<'a> {
    pub(super) certificate: &'a Certificate,
    pub(super) der: Vec<u8>,
    /// The TBSCertificate in `der`.
    shown_body: Vec<u8>,
    signed_body: Cow<'a, [u8]>,
    signature: &'a [u8],
}

impl<'a> StandIn<'a> {
    pub(super) fn new(certificate: &'a Certificate, time: Time) -> der::Result<Self> {
        let signed = Signed::from_der(&certificate.der)?;
        let (body, signature) = (signed.body.to_der()?, asn1::octets(signed.signature)?);
        let (der, shown_body) = if time == Time::Ignore {
            let validity = Validity {
                not_before: Asn1Time::new(0)?,
                not_after: Asn1Time::new(NO_EXPIRY)?,
            };
            let undated = TbsCertificate {
                validity,
                ..signed.body.decode_as()?
            }
            .to_der()?;
            let algorithm = asn1::content(signed.algorithm, der::Tag::Sequence)?;
            (
                asn1::encode_signed(&undated, algorithm, signature)?,
                undated,
            )
        } else {
            (certificate.der.clone(), body.clone())
        };
        let signed_body = certificate
            .native_body()
            .map_or(Cow::Owned(body), Cow::Borrowed);
        Ok(Self {
            certificate,
            der,
            shown_body,
            signed_body,
            signature,
        })
    }

    /// What the issuer signed, if this is the stand-in with that body and signature.
    pub(super) fn signed_for(&self, body: &[u8], signature: &[u8]) -> Option<&[u8]> {
        (self.signature == signature && self.shown_body == body).then_some(&self.signed_body)
    }
}
