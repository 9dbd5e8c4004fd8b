//! The stored form of the states that wait for a peer, and of a session.
//!
//! Version 1 is a CBOR sequence: the version, a kind, the suite, and then by kind:
//!
//! | Kind | State | Fields |
//! | --- | --- | --- |
//! | 0 | [`Session`] | PRK_out |
//! | 2 | [`AwaitingMessage2`] | method, H(message_1), X |
//! | 3 | [`AwaitingMessage3`] | method, TH_3, PRK_3e2m, and Y if the initiator has a static key |
//! | 4 | [`AwaitingMessage4`] | TH_4, PRK_4e3m |
//!
//! In a hybrid suite, X is the X-Wing decapsulation key.

use bp_safe_cbor::{WriteCbor, Writer};
use bp_safe_crypto::{EphemeralKey, ExchangeKey, Secret, XWingKey};

use crate::cbor::Reader;
use crate::schedule::Stage;
use crate::{
    AwaitingMessage2, AwaitingMessage3, AwaitingMessage4, Error, KeyUse, Method, Role, Session,
    Suite,
};

const VERSION: i64 = 1;

/// More than any state takes, so that the buffer is allocated once.
const CAPACITY: usize = 192;

const FIELD: &str = "the saved EDHOC state";

#[derive(Clone, Copy)]
enum Kind {
    Session = 0,
    AwaitingMessage2 = 2,
    AwaitingMessage3 = 3,
    AwaitingMessage4 = 4,
}

fn save(kind: Kind, suite: Suite, method: Option<Method>, fields: &[&[u8]]) -> Secret {
    let mut out = Writer::with_capacity(CAPACITY);
    out.int(VERSION).int(kind as i64).int(suite.id());
    if let Some(method) = method {
        out.int(method.id());
    }
    for field in fields {
        out.bytes(field);
    }
    Secret::new(out.finish())
}

struct Loader<'a> {
    reader: Reader<'a>,
    suite: Suite,
}

fn load<T>(
    saved: &[u8],
    kind: Kind,
    fields: impl FnOnce(&mut Loader<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut reader = Reader::new(saved);
    let version = reader.int(FIELD)?;
    if version != VERSION {
        return Err(Error::UnknownVersion(version));
    }
    if reader.int(FIELD)? != kind as i64 {
        return Err(Error::malformed(
            FIELD,
            "is of another step of the handshake",
        ));
    }
    let suite = Suite::from_id(reader.int(FIELD)?)
        .ok_or(Error::malformed(FIELD, "has an unknown cipher suite"))?;
    let mut loader = Loader { reader, suite };
    let state = fields(&mut loader)?;
    loader.reader.end(FIELD)?;
    Ok(state)
}

impl<'a> Loader<'a> {
    fn method(&mut self) -> Result<Method, Error> {
        let method = Method::from_id(self.reader.int(FIELD)?)
            .ok_or(Error::malformed(FIELD, "has an unknown method"))?;
        self.suite.check_method(method).map(|()| method)
    }

    /// A hash or a pseudorandom key.
    fn digest(&mut self) -> Result<&'a [u8], Error> {
        let bytes = self.reader.bytes(FIELD)?;
        if bytes.len() != self.suite.hash.output_len() {
            return Err(Error::malformed(FIELD, "has a field of the wrong length"));
        }
        Ok(bytes)
    }

    fn stage(&mut self) -> Result<Stage, Error> {
        Ok(Stage {
            hash: self.suite.hash,
            th: self.digest()?.to_vec(),
            prk: self.digest()?.into(),
        })
    }

    fn ephemeral(&mut self) -> Result<EphemeralKey, Error> {
        Ok(EphemeralKey::from_secret(
            self.suite.curve(),
            &self.reader.bytes(FIELD)?.into(),
        )?)
    }

    fn exchange_key(&mut self) -> Result<ExchangeKey, Error> {
        if !self.suite.is_hybrid() {
            return self.ephemeral().map(ExchangeKey::DiffieHellman);
        }
        let seed = self.reader.bytes(FIELD)?.into();
        Ok(ExchangeKey::XWing(XWingKey::from_secret(&seed)?))
    }
}

impl Session {
    /// The session in a form that later releases can [`load`](Self::load).
    pub fn save(&self) -> Secret {
        save(
            Kind::Session,
            self.suite(),
            None,
            &[self.prk_out().expose()],
        )
    }

    /// Reads what [`save`](Self::save) gave.
    pub fn load(saved: &[u8]) -> Result<Self, Error> {
        load(saved, Kind::Session, |from| {
            Self::new(from.suite, from.digest()?.into())
        })
    }
}

impl AwaitingMessage2 {
    /// The state in a form that later releases can [`load`](Self::load).
    ///
    /// Erase the copy before message_3 leaves. Loading it after that could build a second
    /// message_3 under the same key and nonce (RFC 9528 section 7).
    pub fn save(&self) -> Secret {
        let fields = [&self.h_message_1, self.ephemeral.secret().expose()];
        save(
            Kind::AwaitingMessage2,
            self.suite,
            Some(self.method),
            &fields,
        )
    }

    /// Reads what [`save`](Self::save) gave.
    pub fn load(saved: &[u8]) -> Result<Self, Error> {
        load(saved, Kind::AwaitingMessage2, |from| {
            Ok(Self {
                suite: from.suite,
                method: from.method()?,
                h_message_1: from.digest()?.to_vec(),
                ephemeral: from.exchange_key()?,
            })
        })
    }
}

impl AwaitingMessage3 {
    /// The state in a form that later releases can [`load`](Self::load).
    ///
    /// Erase the copy before message_4 leaves. Loading it after that could build a second
    /// message_4 under the same key and nonce (RFC 9528 section 7).
    pub fn save(&self) -> Secret {
        let mut fields = vec![&self.stage.th, self.stage.prk.expose()];
        fields.extend(self.ephemeral.as_ref().map(|key| key.secret().expose()));
        save(
            Kind::AwaitingMessage3,
            self.suite,
            Some(self.method),
            &fields,
        )
    }

    /// Reads what [`save`](Self::save) gave.
    pub fn load(saved: &[u8]) -> Result<Self, Error> {
        load(saved, Kind::AwaitingMessage3, |from| {
            let method = from.method()?;
            let stage = from.stage()?;
            let has_ephemeral = method.key_use(Role::Initiator) == KeyUse::KeyAgreement;
            let ephemeral = has_ephemeral.then(|| from.ephemeral()).transpose()?;
            Ok(Self {
                method,
                suite: from.suite,
                stage,
                ephemeral,
            })
        })
    }
}

impl AwaitingMessage4 {
    /// The state in a form that later releases can [`load`](Self::load).
    pub fn save(&self) -> Secret {
        let fields = [&self.stage.th, self.stage.prk.expose()];
        save(
            Kind::AwaitingMessage4,
            self.session().suite(),
            None,
            &fields,
        )
    }

    /// Reads what [`save`](Self::save) gave.
    pub fn load(saved: &[u8]) -> Result<Self, Error> {
        load(saved, Kind::AwaitingMessage4, |from| {
            Self::new(from.suite, from.stage()?)
        })
    }
}
