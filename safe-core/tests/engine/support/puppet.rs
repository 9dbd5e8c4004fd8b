//! A scripted peer, written from `docs/protocol.md` without the engine's codec or key schedule.
//! It is `ipn:1.0`, authenticates to a lone engine, and then sends whatever a test likes.

use std::time::Duration;

use bp_safe_bpsec::{EidPattern, NodeId, Sa, Sai};
use bp_safe_core::sim::harness::{Side, node};
use bp_safe_core::{Config, Dropped, PeerConfig, Transmit};
use bp_safe_crypto::{AeadKey, Curve, EphemeralKey, HashAlg, KeyType, Secret};
use bp_safe_edhoc::{
    AwaitingMessage2, ConnectionId, Ead, Identity, Method, PeerIdentity, Session, Suite,
};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::SeedableRng;

use super::cbor::{Cbor, cbor, decode, encode};
use super::configs;
use super::lone::Lone;

pub(crate) const CI: i64 = 1;
pub(crate) const SC: i64 = 2;
pub(crate) const SR: i64 = 3;
pub(crate) const ST: i64 = 4;
pub(crate) const EN: i64 = 5;
pub(crate) const EAD_LABEL: i64 = 23;
const EXPORTER_LABEL: u64 = 32768;
/// The puppet's ARN in every SC and SR.
pub(crate) const ARN: &[u8; 5] = b"nonce";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) index: i64,
    pub(crate) step: i64,
    /// The activity type and the data items; none in an acknowledgement.
    pub(crate) body: Option<(i64, Cbor)>,
}

impl Message {
    pub(crate) fn new(index: i64, step: i64, kind: i64, data: Cbor) -> Self {
        Self {
            index,
            step,
            body: Some((kind, data)),
        }
    }

    pub(crate) fn ack(index: i64, step: i64) -> Self {
        Self {
            index,
            step,
            body: None,
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut items = vec![cbor!(self.index), cbor!(self.step)];
        items.extend(
            self.body
                .iter()
                .flat_map(|(kind, data)| [cbor!(*kind), data.clone()]),
        );
        encode(&items)
    }

    fn decode(bytes: &[u8]) -> Self {
        match &decode(bytes)[..] {
            [index, step] => Self::ack(index.int(), step.int()),
            [index, step, kind, data] => {
                Self::new(index.int(), step.int(), kind.int(), data.clone())
            }
            other => panic!("{other:?} is no message"),
        }
    }

    fn in_ead(ead: &[Ead]) -> Vec<Self> {
        assert!(ead.iter().all(|item| item.label == -EAD_LABEL), "{ead:?}");
        ead.iter()
            .map(|item| Self::decode(item.value.as_ref().unwrap()))
            .collect()
    }

    #[track_caller]
    pub(crate) fn data(&self) -> &Cbor {
        &self
            .body
            .as_ref()
            .expect("an acknowledgement has no data")
            .1
    }
}

/// An endpoint selector that holds one pattern.
pub(crate) fn pattern(text: &str) -> Cbor {
    Cbor::Bytes(text.parse::<EidPattern>().unwrap().to_cbor())
}

/// The puppet's AKE key in every SC and SR.
pub(crate) fn ake() -> EphemeralKey {
    EphemeralKey::from_secret(Curve::X25519, &Secret::new(vec![9; 32])).unwrap()
}

/// The items with which the puppet begins or answers an SR.
pub(crate) fn share(sai: &[u8]) -> Cbor {
    cbor!({1: sai, 2: (ake().public()), 3: ARN})
}

/// SC items that the default policy accepts: A256GCM on the payload, between the whole nodes.
pub(crate) fn offer(sai: &[u8]) -> Cbor {
    share(sai).with(cbor!({4: [[1], 2], 5: [3, {3: 3}], 6: null, 7: null, 9: 1}))
}

/// `SAFE_KDF` of suite 6, straight from HKDF.
pub(crate) fn kdf(prk: &Secret, label: i64, context: &[u8], len: usize) -> Secret {
    let info = encode(&[cbor!(label), cbor!(context), cbor!(len as i64)]);
    HashAlg::Sha256.expand(prk, &[&info], len).unwrap()
}

/// `a | b` in a KDF context.
pub(crate) fn joined(parts: &[&[u8]]) -> Vec<u8> {
    encode(&parts.iter().map(|part| cbor!(*part)).collect::<Vec<_>>())
}

pub(crate) struct Puppet {
    pub(crate) lone: Lone,
    /// The identities of the puppet and of the engine.
    pub(crate) identities: [Identity; 2],
    /// Each generation of the primary SA, the one to send under last.
    pub(crate) sessions: Vec<Session>,
    pub(crate) own_id: Vec<u8>,
    pub(crate) engine_id: Vec<u8>,
    /// The messages in EAD_2 and EAD_4.
    pub(crate) ead: [Vec<Message>; 2],
    /// The Partial IV of each PDU from the engine, and the generation that opened it.
    pub(crate) received: Vec<(Vec<u8>, usize)>,
    suite: Suite,
    counter: u8,
    index: i64,
}

impl Puppet {
    /// Authenticates to an engine with the default policy.
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    /// Authenticates to an engine whose settings for the puppet were changed.
    pub(crate) fn with(change: impl FnOnce(&mut PeerConfig)) -> Self {
        let mut puppet = Self::unauthenticated(|config| change(&mut config.peers[0]));
        puppet.authenticate(b"one", -EAD_LABEL, &[Self::capabilities()]);
        puppet
    }

    pub(crate) fn unauthenticated(change: impl FnOnce(&mut Config)) -> Self {
        let mut configs = configs();
        change(&mut configs[Side::B]);
        Self::between(configs)
    }

    /// Has the first identity and suite of A, and faces an engine with the settings of B.
    pub(crate) fn between(configs: [Config; 2]) -> Self {
        Self {
            suite: configs[Side::A].peers[0].auth.suites[0],
            identities: configs
                .each_ref()
                .map(|config| config.peers[0].auth.identities[0].clone()),
            lone: Lone::new(configs[Side::B].clone(), 2),
            sessions: Vec::new(),
            own_id: Vec::new(),
            engine_id: Vec::new(),
            ead: Default::default(),
            received: Vec::new(),
            counter: 0,
            index: 0,
        }
    }

    pub(crate) fn node() -> NodeId {
        node("ipn:1.0")
    }

    /// The answer to the engine's CI.
    pub(crate) fn capabilities() -> Message {
        Message::new(1, 1, CI, cbor!({1: 1024, 2: [1, 2], 3: [1, 2, 3]}))
    }

    /// Gives the engine a PDU, and takes what it sends.
    pub(crate) fn deliver(&mut self, pdu: &[u8]) -> Result<Vec<Transmit>, Dropped> {
        let received = self.lone.receive(&"ipn:1.99".parse().unwrap(), pdu);
        let sent = self.lone.flush();
        received.map(|_| sent)
    }

    /// A PDU with a fresh message_1.
    pub(crate) fn message_1(id: &[u8], ead: &[Ead]) -> (AwaitingMessage2, Vec<u8>) {
        Self::message_1_in(Method::StaticStatic, Suite::ALL[0], id, ead)
    }

    fn message_1_in(
        method: Method,
        suite: Suite,
        id: &[u8],
        ead: &[Ead],
    ) -> (AwaitingMessage2, Vec<u8>) {
        let rng = &mut ChaCha8Rng::from_seed(HashAlg::Sha256.digest(&[id])[..].try_into().unwrap());
        let id = ConnectionId::new(id).unwrap();
        let (state, message) =
            AwaitingMessage2::start(method, &[suite], suite, id, ead, rng).unwrap();
        (state, [&[1, 0xf6, 0xf5], &message[..]].concat())
    }

    /// Runs IA with the connection identifier `id`, with `messages` in EAD_3 under `label`.
    pub(crate) fn authenticate(&mut self, id: &[u8], label: i64, messages: &[Message]) {
        let method = match self.identities[0].key_type() {
            KeyType::X25519 => Method::StaticStatic,
            _ => Method::SignSign,
        };
        let (state, pdu) = Self::message_1_in(method, self.suite, id, &[]);
        let message_2 = self.exchange_edhoc(id, &pdu);
        let [own, theirs] = self.identities.clone();
        let resolve = |_: &_| {
            Ok(PeerIdentity::new(
                theirs.cred().to_vec(),
                theirs.public_key().clone(),
            ))
        };
        let state = state
            .read_message_2(&message_2, &[EAD_LABEL], resolve)
            .map_err(|r| r.error)
            .unwrap();
        (self.own_id, self.engine_id) = (id.to_vec(), state.c_r().as_bytes().to_vec());
        self.ead[0] = Message::in_ead(state.ead());

        // An answer can only be to the engine's CI, whose index counts on from earlier handshakes.
        let ead: Vec<Ead> = messages
            .iter()
            .cloned()
            .map(|mut message| {
                if message.step == 1 {
                    message.index = self.ead[0][0].index;
                }
                Ead::new(label, Some(message.encode()))
            })
            .collect();
        let (state, message_3) = state.write_message_3(&own, &ead).unwrap();
        let header = encode(&[cbor!(1), cbor!(null), cbor!(&self.engine_id[..])]);
        let message_4 = self.exchange_edhoc(id, &[header, message_3].concat());
        let (session, ead) = state
            .read_message_4(&message_4, &[EAD_LABEL])
            .map_err(|r| r.error)
            .unwrap();
        self.ead[1] = Message::in_ead(&ead);
        self.sessions = vec![session];
        self.index = messages.iter().filter(|message| message.step == 0).count() as i64;
    }

    fn exchange_edhoc(&mut self, id: &[u8], pdu: &[u8]) -> Vec<u8> {
        let header = encode(&[cbor!(1), cbor!(null), cbor!(id)]);
        let sent = self.deliver(pdu).unwrap();
        sent.iter()
            .find_map(|sent| sent.pdu.strip_prefix(&header[..]))
            .expect("no EDHOC answer")
            .to_vec()
    }

    pub(crate) fn export(&self, generation: usize, name: &str, len: usize) -> Secret {
        self.sessions[generation]
            .export(EXPORTER_LABEL, name.as_bytes(), len)
            .unwrap()
    }

    /// The key, nonce and additional data of a confidential PDU.
    fn protection(
        &self,
        generation: usize,
        way: &str,
        piv: &[u8],
        receiver: &[u8],
    ) -> (AeadKey, Vec<u8>, Vec<u8>) {
        let aead = self.suite.app_aead();
        let key = self.export(generation, &format!("key_{way}"), aead.key_len());
        let key = AeadKey::new(aead, key.expose());
        let mut nonce = self
            .export(generation, &format!("biv_{way}"), 12)
            .expose()
            .to_vec();
        nonce
            .iter_mut()
            .rev()
            .zip(piv.iter().rev())
            .for_each(|(byte, counter)| *byte ^= counter);
        let external = encode(&[cbor!(receiver)]);
        (
            key.unwrap(),
            nonce,
            encode(&[cbor!(["Encrypt0", b"", (&external[..])])]),
        )
    }

    pub(crate) fn seal(&mut self, generation: usize, mut text: Vec<u8>) -> Vec<u8> {
        self.counter += 1;
        let (key, nonce, aad) = self.protection(generation, "ir", &[self.counter], &self.engine_id);
        let tag = key.seal(&nonce, &aad, &mut text).unwrap();
        text.extend(tag.as_ref());
        encode(&[
            cbor!(1),
            cbor!(&[self.counter]),
            cbor!(&self.engine_id[..]),
            Cbor::Bytes(text),
        ])
    }

    /// The messages in the engine's PDUs.
    pub(crate) fn open(&mut self, sent: Vec<Transmit>) -> Vec<Message> {
        let mut messages = Vec::new();
        for sent in sent {
            let [
                Cbor::Int(1),
                Cbor::Bytes(piv),
                receiver,
                Cbor::Bytes(sealed),
            ] = &decode(&sent.pdu)[..]
            else {
                panic!("{} is no confidential PDU", sent.summary);
            };
            assert_eq!(receiver.bytes(), self.own_id);
            let opened = (0..self.sessions.len()).find_map(|generation| {
                let (key, nonce, aad) = self.protection(generation, "ri", piv, &self.own_id);
                let (text, tag) = sealed.split_at(sealed.len() - 16);
                let mut text = text.to_vec();
                key.open(&nonce, &aad, &mut text, tag)
                    .ok()
                    .map(|()| (generation, text))
            });
            let (generation, text) = opened.expect("no generation opens the PDU");
            self.received.push((piv.clone(), generation));
            messages.extend(
                decode(&text)
                    .iter()
                    .map(|message| Message::decode(message.bytes())),
            );
        }
        messages
    }

    /// Sends messages in one PDU of the given generation, and gives the messages that come back.
    pub(crate) fn send_under(&mut self, generation: usize, messages: &[Message]) -> Vec<Message> {
        let items: Vec<Cbor> = messages
            .iter()
            .map(|message| Cbor::Bytes(message.encode()))
            .collect();
        let pdu = self.seal(generation, encode(&items));
        let sent = self.deliver(&pdu).unwrap();
        self.open(sent)
    }

    pub(crate) fn send(&mut self, messages: &[Message]) -> Vec<Message> {
        self.send_under(self.sessions.len() - 1, messages)
    }

    pub(crate) fn wait(&mut self, time: Duration) -> Vec<Message> {
        let sent = self.lone.wait(time);
        self.open(sent)
    }

    /// Step 0 of the puppet's next activity.
    pub(crate) fn step_0(&mut self, kind: i64, data: Cbor) -> Message {
        self.index += 1;
        Message::new(self.index, 0, kind, data)
    }

    /// Begins an activity, and gives the engine's step 1.
    #[track_caller]
    pub(crate) fn begin(&mut self, kind: i64, data: Cbor) -> Message {
        let first = self.step_0(kind, data);
        let mut answers = self.send(&[first]).into_iter();
        answers
            .find(|answer| (answer.index, answer.step) == (self.index, 1))
            .expect("no step 1")
    }

    /// Runs a whole activity, and gives the data of the engine's step 1.
    #[track_caller]
    pub(crate) fn run(&mut self, kind: i64, data: Cbor) -> Cbor {
        let answer = self.begin(kind, data);
        self.send(&[Message::ack(answer.index, 2)]);
        answer.data().clone()
    }

    /// Runs an activity that must be refused with `code`, and gives the engine's explanation.
    #[track_caller]
    pub(crate) fn refused(&mut self, kind: i64, data: Cbor, code: i64) -> String {
        let before = self.lone.sas.len();
        let answer = self.run(kind, data.clone());
        assert_eq!(
            answer.get(0),
            Some(&cbor!([code])),
            "{data:?} got {answer:?}"
        );
        assert_eq!(self.lone.sas.len(), before, "{data:?}");
        match answer.get(-2) {
            Some(Cbor::Text(text)) if text.len() <= 200 => text.clone(),
            other => panic!("{other:?} is no text of at most 200 bytes"),
        }
    }

    /// Waits for the engine to begin an activity of this type, and gives its step 0.
    #[track_caller]
    pub(crate) fn expect(&mut self, kind: i64) -> Message {
        let sent = self.lone.flush();
        let mut messages = self.open(sent);
        for _ in 0..20 {
            let begins = |message: &Message| {
                message.step == 0 && message.body.as_ref().is_some_and(|b| b.0 == kind)
            };
            if let Some(first) = messages.into_iter().find(begins) {
                return first;
            }
            messages = self.wait(super::OWLT);
        }
        panic!("the engine begins no activity of type {kind}");
    }

    /// The engine's SA that the puppet calls `sai`.
    #[track_caller]
    pub(crate) fn sa(&self, sai: &[u8]) -> &Sa {
        let sai = Sai::new(sai).unwrap();
        self.lone
            .sas
            .values()
            .find(|sa| sa.peer_sai == sai)
            .expect("the engine holds no such SA")
    }
}
