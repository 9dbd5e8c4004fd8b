//! What a handshake yields (RFC 9528 sections 4.1.3 and 4.2, and appendix H).

use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::Secret;

use crate::cbor::Head;
use crate::schedule::{Stage, kdf, kdf_of_parts, label};
use crate::{Error, Suite};

/// The shared key of a handshake, from which the application derives its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    suite: Suite,
    prk_out: Secret,
    prk_exporter: Secret,
}

impl Session {
    /// The session of TH_4 and PRK_4e3m.
    pub(crate) fn derive(suite: Suite, stage: &Stage) -> Result<Self, Error> {
        let prk_out = stage.derive(label::PRK_OUT, suite.hash.output_len())?;
        Self::new(suite, prk_out)
    }

    pub(crate) fn new(suite: Suite, prk_out: Secret) -> Result<Self, Error> {
        let (hash, len) = (suite.hash, suite.hash.output_len());
        let prk_exporter = kdf(hash, &prk_out, label::PRK_EXPORTER, &[], len)?;
        Ok(Self {
            suite,
            prk_out,
            prk_exporter,
        })
    }

    /// The negotiated suite, which names the application's algorithms.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// EDHOC_Exporter. Each pair of `label` and `context` must serve one purpose only.
    pub fn export(&self, label: u64, context: &[u8], len: usize) -> Result<Secret, Error> {
        let label = *Head::default().uint(label);
        kdf_of_parts(self.suite.hash, &self.prk_exporter, &label, [context], len)
    }

    /// EDHOC_KeyUpdate: the next session. For forward secrecy, drop this one once the peer has followed.
    pub fn key_update(&self, context: &[u8]) -> Result<Self, Error> {
        let (hash, len) = (self.suite.hash, self.suite.hash.output_len());
        let prk_out = kdf(hash, &self.prk_out, label::KEY_UPDATE, context, len)?;
        Self::new(self.suite, prk_out)
    }

    /// PRK_out. Application keys come from [`export`](Self::export), not from this.
    pub fn prk_out(&self) -> &Secret {
        &self.prk_out
    }
}
