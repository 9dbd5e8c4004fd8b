//! The initiator's states (RFC 9528 section 5).

use bp_safe_cbor::WriteCbor;
use bp_safe_crypto::{CryptoRng, ExchangeKey};

use crate::cbor::Reader;
use crate::credential::CredentialError;
use crate::limits::MAX_SUITES;
use crate::message::{self, MESSAGE_3, MESSAGE_4, Sealed};
use crate::proof::{Proven, Prover};
use crate::schedule::Stage;
use crate::suite::write_suites;
use crate::{
    ConnectionId, Ead, Error, IdCred, Identity, Method, PeerIdentity, Rejected, Role, Session,
    Suite, ead,
};

/// An initiator that has written message_1.
#[derive(Debug)]
pub struct AwaitingMessage2 {
    pub(crate) method: Method,
    pub(crate) suite: Suite,
    pub(crate) ephemeral: ExchangeKey,
    pub(crate) h_message_1: Vec<u8>,
}

impl AwaitingMessage2 {
    /// Starts a handshake and gives message_1. `ead` travels in clear.
    ///
    /// `suites` is the initiator's whole list, best first. `selected` is the first of them, or
    /// after error 2 the [`next_suite`](crate::ErrorMessage::next_suite). The list must not change
    /// because of an error message: the responder relies on it to detect a downgrade. For the same
    /// reason it keeps its hybrid suites in a method that they do not [allow](Suite::allows).
    pub fn start(
        method: Method,
        suites: &[Suite],
        selected: Suite,
        c_i: ConnectionId,
        ead: &[Ead],
        rng: &mut dyn CryptoRng,
    ) -> Result<(Self, Vec<u8>), Error> {
        let position = suites.iter().position(|suite| *suite == selected);
        let suites_i = &suites[..=position.ok_or(Error::SuiteNotListed(selected))?];
        Error::check_limit(
            "the number of listed cipher suites",
            suites_i.len(),
            MAX_SUITES,
        )?;
        selected.check_method(method)?;
        let ephemeral = selected.generate_key(rng)?;

        let mut message = Vec::with_capacity(64);
        write_suites(
            message.int(method.id()),
            suites_i.iter().map(|suite| suite.id()),
        );
        c_i.encode(message.bytes(ephemeral.public()));
        message.raw(&ead::encode(ead));
        message::check_len(message.len())?;

        let h_message_1 = selected.hash.digest(&[&message]).to_vec();
        Ok((
            Self {
                method,
                suite: selected,
                ephemeral,
                h_message_1,
            },
            message,
        ))
    }

    /// The method in message_1.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The suite selected in message_1.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Authenticates the responder. For `known` see [`Ead`].
    ///
    /// `resolve` finds the credential that ID_CRED_R names and decides whether to trust it. Its
    /// argument is not authenticated yet. If several credentials share a `kid`, call again with
    /// the [`Rejected`] state for each.
    pub fn read_message_2(
        self,
        message: &[u8],
        known: &[i64],
        resolve: impl FnOnce(&IdCred) -> Result<PeerIdentity, CredentialError>,
    ) -> Result<ReceivedMessage2, Rejected<Self>> {
        let Decrypted {
            g_y,
            stage,
            plaintext,
            c_r,
        } = match self.decrypt(message) {
            Ok(decrypted) => decrypted,
            Err(error) => return Err(Rejected::new(self, error)),
        };
        let Self { method, suite, .. } = self;
        let responder = Prover {
            suite,
            method,
            role: Role::Responder,
        };
        let ephemeral = match &self.ephemeral {
            ExchangeKey::DiffieHellman(key) => Some(key),
            _ => None,
        };
        match responder.verify(
            &stage,
            ephemeral,
            &plaintext,
            c_r.encoded_len(),
            known,
            resolve,
        ) {
            Ok(proven) => {
                let initiator = Prover {
                    role: Role::Initiator,
                    ..responder
                };
                Ok(ReceivedMessage2 {
                    initiator,
                    g_y: g_y.to_vec(),
                    c_r,
                    proven,
                })
            }
            Err(error) => Err(Rejected {
                state: self,
                error,
                c_r: Some(c_r),
            }),
        }
    }

    fn decrypt<'a>(&self, message: &'a [u8]) -> Result<Decrypted<'a>, Error> {
        let (g_y, ciphertext) = message::content(message, "message_2")?
            .split_at_checked(self.suite.g_y_len())
            .ok_or(Error::malformed("message_2", "is shorter than G_Y"))?;
        let g_xy = self.ephemeral.shared_secret(g_y)?;
        let stage = Stage::start(self.suite.hash, &self.h_message_1, g_y, &g_xy);
        let mut plaintext = ciphertext.to_vec();
        stage.apply_keystream(&mut plaintext)?;
        let c_r = ConnectionId::read(&mut Reader::new(&plaintext), "C_R")?;
        Ok(Decrypted {
            g_y,
            stage,
            plaintext,
            c_r,
        })
    }
}

/// A message_2 with its keystream removed, not yet authenticated.
struct Decrypted<'a> {
    g_y: &'a [u8],
    stage: Stage,
    plaintext: Vec<u8>,
    c_r: ConnectionId,
}

/// An initiator that has authenticated the responder, and has not yet revealed who it is.
#[derive(Debug)]
pub struct ReceivedMessage2 {
    initiator: Prover,
    g_y: Vec<u8>,
    c_r: ConnectionId,
    proven: Proven,
}

impl ReceivedMessage2 {
    /// The responder's connection identifier.
    pub fn c_r(&self) -> &ConnectionId {
        &self.c_r
    }

    /// How the responder named its credential.
    pub fn id_cred(&self) -> &IdCred {
        &self.proven.id_cred
    }

    /// The known items of EAD_2.
    pub fn ead(&self) -> &[Ead] {
        &self.proven.ead
    }

    /// The most bytes that message_3 has beside its EAD.
    pub fn overhead(&self, identity: &Identity) -> usize {
        Sealed::overhead(self.initiator.suite) + self.initiator.plaintext_len(identity)
    }

    /// The most bytes of EAD that message_3 can carry. AES-CCM stops short of 64 KiB.
    pub fn max_ead(&self, identity: &Identity) -> usize {
        Sealed::max_plaintext(self.initiator.suite)
            .saturating_sub(self.initiator.plaintext_len(identity))
    }

    /// Gives message_3. Keep its bytes for resending: building it twice would reuse a nonce.
    pub fn write_message_3(
        self,
        identity: &Identity,
        ead: &[Ead],
    ) -> Result<(AwaitingMessage4, Vec<u8>), Error> {
        let Self {
            initiator,
            g_y,
            proven,
            ..
        } = self;
        initiator.check(identity)?;
        let (plaintext, stage) = initiator.prove(&proven.stage, identity, &g_y, &[], ead)?;
        let message = MESSAGE_3.seal(initiator.suite, &proven.stage, &plaintext)?;
        Ok((AwaitingMessage4::new(initiator.suite, stage)?, message))
    }
}

/// An initiator that has written message_3, and does not know yet that the responder has the key.
#[derive(Debug)]
pub struct AwaitingMessage4 {
    pub(crate) stage: Stage,
    session: Session,
}

impl AwaitingMessage4 {
    pub(crate) fn new(suite: Suite, stage: Stage) -> Result<Self, Error> {
        Ok(Self {
            session: Session::derive(suite, &stage)?,
            stage,
        })
    }

    /// The session, whose keys may already protect data sent along with message_3.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// Confirms the key, and gives the known items of EAD_4. For `known` see [`Ead`].
    pub fn read_message_4(
        self,
        message: &[u8],
        known: &[i64],
    ) -> Result<(Session, Vec<Ead>), Rejected<Self>> {
        let plaintext = MESSAGE_4.open(self.session.suite(), &self.stage, message);
        match plaintext.and_then(|plaintext| ead::decode(&plaintext, known)) {
            Ok(ead) => Ok((self.session, ead)),
            Err(error) => Err(Rejected::new(self, error)),
        }
    }

    /// Ends without message_4, for a profile in which protected data confirms the key.
    pub fn finish(self) -> Session {
        self.session
    }
}
