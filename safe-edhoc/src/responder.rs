//! The responder's states (RFC 9528 section 5).

use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::{CryptoRng, EphemeralKey, XWingKey};

use crate::cbor::Reader;
use crate::credential::CredentialError;
use crate::message::{self, MAX_HEAD_LEN, MESSAGE_3, MESSAGE_4, Sealed};
use crate::proof::{Proven, Prover};
use crate::schedule::Stage;
use crate::suite::read_suites;
use crate::{
    ConnectionId, Ead, Error, ErrorMessage, IdCred, Identity, KeyUse, Method, PeerIdentity,
    Rejected, Role, Session, Suite, ead,
};

/// A well-formed message_1. Nothing in it is authenticated.
#[derive(Clone, Debug)]
pub struct Message1 {
    encoded: Vec<u8>,
    method: Method,
    /// The suites that the initiator prefers to the selected one.
    preferred: Vec<i64>,
    selected: i64,
    g_x: Vec<u8>,
    c_i: ConnectionId,
    ead: Vec<Ead>,
}

impl Message1 {
    /// Decodes message_1, with no public-key work. For `known` see [`Ead`].
    pub fn parse(message: &[u8], known: &[i64]) -> Result<Self, Error> {
        message::check_len(message.len())?;
        let mut reader = Reader::new(message);
        let method = reader.int("METHOD")?;
        let method = Method::from_id(method).ok_or(Error::UnknownMethod(method))?;
        let mut preferred = read_suites(&mut reader, "SUITES_I")?;
        let selected = preferred
            .pop()
            .ok_or(Error::malformed("SUITES_I", "is empty"))?;
        let g_x = reader.bytes("G_X")?.to_vec();
        let c_i = ConnectionId::read(&mut reader, "C_I")?;
        let ead = ead::decode(reader.rest(), known)?;
        Ok(Self {
            encoded: message.to_vec(),
            method,
            preferred,
            selected,
            g_x,
            c_i,
            ead,
        })
    }

    /// C_I of a message that [`parse`](Self::parse) refused, if it has one, to address the error message.
    pub fn find_c_i(message: &[u8]) -> Option<ConnectionId> {
        message::check_len(message.len()).ok()?;
        let mut reader = Reader::new(message);
        for field in ["METHOD", "SUITES_I", "G_X"] {
            reader.item(field).ok()?;
        }
        ConnectionId::read(&mut reader, "C_I").ok()
    }

    /// The initiator's method. Whether to allow it is for the caller to decide.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The number of the selected suite, which this crate may not implement.
    pub fn selected_suite(&self) -> i64 {
        self.selected
    }

    /// The initiator's connection identifier.
    pub fn c_i(&self) -> &ConnectionId {
        &self.c_i
    }

    /// The known items of EAD_1.
    pub fn ead(&self) -> &[Ead] {
        &self.ead
    }

    /// The selected suite, if it is supported and none that the initiator prefers is (section
    /// 5.2.3). Otherwise the error message to send.
    ///
    /// That message lists all of `supported`, so that one retry is enough. Include the hybrid suites
    /// whatever the method, or a forged error could lead the initiator past them to another method.
    pub fn check_suites(&self, supported: &[Suite]) -> Result<Suite, ErrorMessage> {
        let suite = self.acceptable_suite(supported);
        let suite = suite.ok_or_else(|| ErrorMessage::WrongSuite(ids(supported)))?;
        match suite.check_method(self.method) {
            Ok(()) => Ok(suite),
            Err(error) => Err(ErrorMessage::Unspecified(error.to_string())),
        }
    }

    /// The most bytes that message_2 has beside its EAD.
    pub fn overhead(&self, suite: Suite, identity: &Identity, c_r: &ConnectionId) -> usize {
        MAX_HEAD_LEN + suite.g_y_len() + self.plaintext_len(suite, identity, c_r)
    }

    /// The most bytes of EAD_2 that one keystream covers. A longer message_2 is built as in
    /// appendix G, which a peer need not support.
    pub fn max_ead(&self, suite: Suite, identity: &Identity, c_r: &ConnectionId) -> usize {
        suite
            .hash
            .max_expand_len()
            .saturating_sub(self.plaintext_len(suite, identity, c_r))
    }

    /// Checks the suites and G_X, and gives message_2. Keep its bytes for resending.
    ///
    /// Whoever sent message_1 can read the name of `identity`, and `ead`.
    pub fn write_message_2(
        self,
        supported: &[Suite],
        identity: &Identity,
        c_r: ConnectionId,
        ead: &[Ead],
        rng: &mut dyn CryptoRng,
    ) -> Result<(AwaitingMessage3, Vec<u8>), Error> {
        let suite = self
            .acceptable_suite(supported)
            .ok_or_else(|| Error::WrongSuite {
                offered: [&self.preferred[..], &[self.selected]].concat(),
                supported: ids(supported),
            })?;
        suite.check_method(self.method)?;
        if self.g_x.len() != suite.g_x_len() {
            return Err(Error::malformed(
                "G_X",
                "has the wrong length for the selected cipher suite",
            ));
        }
        let responder = self.responder(suite);
        responder.check(identity)?;

        let (g_y, g_xy, ephemeral) = if suite.is_hybrid() {
            let (ciphertext, shared) = XWingKey::encapsulate(&self.g_x, rng)?;
            (ciphertext, shared, None)
        } else {
            let key = EphemeralKey::generate(suite.curve(), rng)?;
            (key.public().to_vec(), key.agree(&self.g_x)?, Some(key))
        };
        let h_message_1 = suite.hash.digest(&[&self.encoded]);
        let stage_2 = Stage::start(suite.hash, &h_message_1, &g_y, &g_xy);
        let mut encoded_c_r = Vec::new();
        c_r.encode(&mut encoded_c_r);
        let (mut text, stage) =
            responder.prove(&stage_2, identity, &self.g_x, &encoded_c_r, ead)?;
        let mut message = message::begin(g_y.len() + text.len())?;
        stage_2.apply_keystream(&mut text)?;
        message.raw(&g_y).raw(&text);

        // An ephemeral key is erased as soon as it has no further use (section 9.8).
        let is_needed = self.method.key_use(Role::Initiator) == KeyUse::KeyAgreement;
        let ephemeral = ephemeral.filter(|_| is_needed);
        Ok((
            AwaitingMessage3 {
                method: self.method,
                suite,
                stage,
                ephemeral,
            },
            message,
        ))
    }

    fn acceptable_suite(&self, supported: &[Suite]) -> Option<Suite> {
        let is_downgrade = supported
            .iter()
            .any(|suite| self.preferred.contains(&suite.id()));
        supported
            .iter()
            .copied()
            .find(|suite| suite.id() == self.selected && !is_downgrade)
    }

    fn responder(&self, suite: Suite) -> Prover {
        Prover {
            suite,
            method: self.method,
            role: Role::Responder,
        }
    }

    fn plaintext_len(&self, suite: Suite, identity: &Identity, c_r: &ConnectionId) -> usize {
        c_r.encoded_len() + self.responder(suite).plaintext_len(identity)
    }
}

fn ids(suites: &[Suite]) -> Vec<i64> {
    suites.iter().map(|suite| suite.id()).collect()
}

/// A responder that has written message_2.
#[derive(Debug)]
pub struct AwaitingMessage3 {
    pub(crate) method: Method,
    pub(crate) suite: Suite,
    pub(crate) stage: Stage,
    /// Held only if the initiator has a static key.
    pub(crate) ephemeral: Option<EphemeralKey>,
}

impl AwaitingMessage3 {
    /// The method in message_1.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The suite selected in message_1.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Authenticates the initiator. The arguments are those of
    /// [`read_message_2`](crate::AwaitingMessage2::read_message_2).
    pub fn read_message_3(
        self,
        message: &[u8],
        known: &[i64],
        resolve: impl FnOnce(&IdCred) -> Result<PeerIdentity, CredentialError>,
    ) -> Result<ReceivedMessage3, Rejected<Self>> {
        let initiator = Prover {
            suite: self.suite,
            method: self.method,
            role: Role::Initiator,
        };
        let received = MESSAGE_3
            .open(self.suite, &self.stage, message)
            .and_then(|plaintext| {
                let proven = initiator.verify(
                    &self.stage,
                    self.ephemeral.as_ref(),
                    &plaintext,
                    0,
                    known,
                    resolve,
                )?;
                Ok(ReceivedMessage3 {
                    session: Session::derive(self.suite, &proven.stage)?,
                    proven,
                })
            });
        received.map_err(|error| Rejected::new(self, error))
    }
}

/// A responder that has authenticated the initiator.
#[derive(Debug)]
pub struct ReceivedMessage3 {
    proven: Proven,
    session: Session,
}

impl ReceivedMessage3 {
    /// How the initiator named its credential.
    pub fn id_cred(&self) -> &IdCred {
        &self.proven.id_cred
    }

    /// The known items of EAD_3.
    pub fn ead(&self) -> &[Ead] {
        &self.proven.ead
    }

    /// The session, for keys that the content of message_4 depends on.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The most bytes that message_4 has beside its EAD.
    pub fn overhead(&self) -> usize {
        Sealed::overhead(self.session.suite())
    }

    /// The most bytes of EAD that message_4 can carry. AES-CCM stops short of 64 KiB.
    pub fn max_ead(&self) -> usize {
        Sealed::max_plaintext(self.session.suite())
    }

    /// Gives message_4. Keep its bytes for resending: building it twice would reuse a nonce.
    pub fn write_message_4(self, ead: &[Ead]) -> Result<(Session, Vec<u8>), Error> {
        let message =
            MESSAGE_4.seal(self.session.suite(), &self.proven.stage, &ead::encode(ead))?;
        Ok((self.session, message))
    }

    /// Ends without message_4, for a profile in which protected data confirms the key.
    pub fn finish(self) -> Session {
        self.session
    }
}
