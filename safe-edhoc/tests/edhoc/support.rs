//! A handshake with every input fixed, which a test can stop at any step.

use std::convert::Infallible;
use std::sync::Arc;

use bp_safe_edhoc::credential::CredentialError;
use bp_safe_edhoc::crypto::rand_core::{TryCryptoRng, TryRng};
use bp_safe_edhoc::crypto::{KeyType, PrivateKey, Secret};
use bp_safe_edhoc::{
    AwaitingMessage2, AwaitingMessage3, AwaitingMessage4, ConnectionId, Ead, Error, IdCred,
    Identity, Message1, Method, PeerIdentity, ReceivedMessage2, ReceivedMessage3, Rejected, Role,
    Session, Suite,
};
use serde_json::Value;

/// The EAD labels that both parties understand: the tests' own, and that of BP SAFE.
pub(crate) const KNOWN: &[i64] = &[7, 23];

/// A random source that holds one ephemeral key, and fails a test that draws anything else.
pub(crate) struct OneKey(Option<Vec<u8>>);

impl OneKey {
    pub(crate) fn new(key: &[u8]) -> Self {
        Self(Some(key.to_vec()))
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.0.is_some()
    }
}

impl TryRng for OneKey {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        unreachable!("EDHOC draws nothing but its ephemeral key")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        unreachable!("EDHOC draws nothing but its ephemeral key")
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        out.copy_from_slice(&self.0.take().expect("a second draw"));
        Ok(())
    }
}

impl TryCryptoRng for OneKey {}

pub(crate) fn unhex(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

pub(crate) fn hex_field(object: &Value, name: &str) -> Vec<u8> {
    unhex(
        object[name]
            .as_str()
            .unwrap_or_else(|| panic!("no field {name}")),
    )
}

pub(crate) fn read_json(path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap_or_else(|error| panic!("{path}: {error}")))
        .unwrap()
}

pub(crate) fn suite(id: i64) -> Suite {
    Suite::from_id(id).unwrap()
}

pub(crate) fn every_method_and_suite() -> impl Iterator<Item = Run> {
    let suites = Suite::ALL.iter().chain(Suite::HYBRID);
    suites.flat_map(|suite| {
        let methods = Method::ALL.iter().filter(|method| suite.allows(**method));
        methods.map(|method| Run::new(*method, *suite))
    })
}

pub(crate) fn identity(
    key_type: KeyType,
    secret: &[u8],
    id_cred: IdCred,
    cred: Vec<u8>,
) -> Identity {
    let key = PrivateKey::from_secret(key_type, &Secret::from(secret)).unwrap();
    Identity::new_unchecked(id_cred, cred, Arc::new(key))
}

/// An identity whose key, `kid` and five-byte credential consist of the byte `fill`.
pub(crate) fn filled_identity(key_type: KeyType, fill: u8) -> Identity {
    let secret = vec![fill; if key_type == KeyType::P384 { 48 } else { 32 }];
    identity(
        key_type,
        &secret,
        IdCred::from_kid(&[fill]),
        [&[0x45][..], &[fill; 5]].concat(),
    )
}

pub(crate) fn as_peer(identity: &Identity) -> PeerIdentity {
    PeerIdentity::new(identity.cred().to_vec(), identity.public_key().clone())
}

pub(crate) fn trust(
    peer: &Identity,
) -> impl FnOnce(&IdCred) -> Result<PeerIdentity, CredentialError> {
    move |named| match named == peer.id_cred() {
        true => Ok(as_peer(peer)),
        false => Err(CredentialError::Unknown(format!("{named:?}"))),
    }
}

/// A critical item that both parties know.
pub(crate) fn item(value: Vec<u8>) -> Ead {
    Ead::new(-7, Some(value))
}

/// The inputs of a handshake.
#[derive(Clone)]
pub(crate) struct Run {
    pub(crate) method: Method,
    /// The initiator's list. The last is selected, and is all that the responder supports.
    pub(crate) suites: Vec<Suite>,
    pub(crate) initiator: Identity,
    pub(crate) responder: Identity,
    pub(crate) x: Vec<u8>,
    pub(crate) y: Vec<u8>,
    pub(crate) c_i: ConnectionId,
    pub(crate) c_r: ConnectionId,
    /// EAD_1 to EAD_4.
    pub(crate) ead: [Vec<Ead>; 4],
}

/// What a whole handshake sent and yielded.
pub(crate) struct Outcome {
    pub(crate) messages: [Vec<u8>; 4],
    /// EAD_1 to EAD_4, as their receivers saw them.
    pub(crate) ead: [Vec<Ead>; 4],
    pub(crate) session: Session,
}

impl Run {
    pub(crate) fn new(method: Method, suite: Suite) -> Self {
        Self {
            method,
            suites: vec![suite],
            initiator: filled_identity(suite.key_type(method, Role::Initiator), 1),
            responder: filled_identity(suite.key_type(method, Role::Responder), 2),
            x: vec![3; suite.curve().key_len()],
            y: vec![4; suite.curve().key_len() * if suite.is_hybrid() { 2 } else { 1 }],
            c_i: ConnectionId::new([0x0a]).unwrap(),
            c_r: ConnectionId::new([0x18]).unwrap(),
            ead: [1, 2, 3, 4].map(|number| vec![item(vec![number])]),
        }
    }

    /// The cheapest kind of handshake, for tests that run many.
    pub(crate) fn quick() -> Self {
        Self::new(Method::SignSign, suite(0))
    }

    pub(crate) fn suite(&self) -> Suite {
        *self.suites.last().unwrap()
    }

    pub(crate) fn message_1(&self) -> (AwaitingMessage2, Vec<u8>) {
        let rng = &mut OneKey::new(&self.x);
        AwaitingMessage2::start(
            self.method,
            &self.suites,
            self.suite(),
            self.c_i.clone(),
            &self.ead[0],
            rng,
        )
        .unwrap()
    }

    pub(crate) fn answer(&self, message_1: &[u8]) -> Result<(AwaitingMessage3, Vec<u8>), Error> {
        let rng = &mut OneKey::new(&self.y);
        Message1::parse(message_1, KNOWN)?.write_message_2(
            &[self.suite()],
            &self.responder,
            self.c_r.clone(),
            &self.ead[1],
            rng,
        )
    }

    pub(crate) fn read_2(
        &self,
        state: AwaitingMessage2,
        message: &[u8],
    ) -> Result<ReceivedMessage2, Rejected<AwaitingMessage2>> {
        state.read_message_2(message, KNOWN, trust(&self.responder))
    }

    pub(crate) fn read_3(
        &self,
        state: AwaitingMessage3,
        message: &[u8],
    ) -> Result<ReceivedMessage3, Rejected<AwaitingMessage3>> {
        state.read_message_3(message, KNOWN, trust(&self.initiator))
    }

    /// Both parties, with message_2 in flight.
    pub(crate) fn until_2(&self) -> (AwaitingMessage2, AwaitingMessage3, Vec<u8>) {
        let (initiator, message_1) = self.message_1();
        let (responder, message_2) = self.answer(&message_1).unwrap();
        (initiator, responder, message_2)
    }

    /// Both parties, with message_3 in flight.
    pub(crate) fn until_3(&self) -> (AwaitingMessage4, AwaitingMessage3, Vec<u8>) {
        let (initiator, responder, message_2) = self.until_2();
        let initiator = self.read_2(initiator, &message_2).unwrap();
        let (initiator, message_3) = initiator
            .write_message_3(&self.initiator, &self.ead[2])
            .unwrap();
        (initiator, responder, message_3)
    }

    /// Both parties, with message_4 in flight.
    pub(crate) fn until_4(&self) -> (AwaitingMessage4, Session, Vec<u8>) {
        let (initiator, responder, message_3) = self.until_3();
        let responder = self.read_3(responder, &message_3).unwrap();
        let (session, message_4) = responder.write_message_4(&self.ead[3]).unwrap();
        (initiator, session, message_4)
    }

    /// Runs to the end, checking what each party learns of the other and the promised sizes.
    pub(crate) fn complete(&self) -> Outcome {
        let (initiator, message_1) = self.message_1();
        let parsed = Message1::parse(&message_1, KNOWN).unwrap();
        assert_eq!(
            (parsed.method(), parsed.selected_suite(), parsed.c_i()),
            (self.method, self.suite().id(), &self.c_i)
        );
        let (responder, message_2) = self.answer(&message_1).unwrap();
        self.check_size(
            2,
            &message_2,
            parsed.overhead(self.suite(), &self.responder, &self.c_r),
        );

        let initiator = self.read_2(initiator, &message_2).unwrap();
        assert_eq!(
            (initiator.c_r(), initiator.id_cred()),
            (&self.c_r, self.responder.id_cred())
        );
        let (ead_2, overhead) = (
            initiator.ead().to_vec(),
            initiator.overhead(&self.initiator),
        );
        let (initiator, message_3) = initiator
            .write_message_3(&self.initiator, &self.ead[2])
            .unwrap();
        self.check_size(3, &message_3, overhead);

        let responder = self.read_3(responder, &message_3).unwrap();
        assert_eq!(
            (responder.id_cred(), responder.session()),
            (self.initiator.id_cred(), initiator.session())
        );
        let (ead_3, overhead) = (responder.ead().to_vec(), responder.overhead());
        let (at_responder, message_4) = responder.write_message_4(&self.ead[3]).unwrap();
        self.check_size(4, &message_4, overhead);

        let (session, ead_4) = initiator.read_message_4(&message_4, KNOWN).unwrap();
        assert_eq!(session, at_responder);
        Outcome {
            messages: [message_1, message_2, message_3, message_4],
            ead: [parsed.ead().to_vec(), ead_2, ead_3, ead_4],
            session,
        }
    }

    /// `overhead` may be too high only by the four bytes that a short message's head saves.
    fn check_size(&self, number: usize, message: &[u8], overhead: usize) {
        let bound = overhead
            + self.ead[number - 1]
                .iter()
                .map(Ead::encoded_len)
                .sum::<usize>();
        assert!(
            (bound - 4..=bound).contains(&message.len()),
            "message_{number}"
        );
    }
}
