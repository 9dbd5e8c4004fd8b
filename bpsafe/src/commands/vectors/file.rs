//! The schema of a vector file, as `vectors/README.md` describes it.

use std::collections::BTreeMap;

use bp_safe_core::replay::{Inputs, Party};
use serde::Deserialize;
use serde::de::{Deserializer, Error as _};

/// Bytes written as hex, in either case, with any spaces or colons between the digits.
#[derive(Clone, Debug)]
pub(super) struct Hex(pub(super) Vec<u8>);

impl Hex {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let digits: String = text
            .chars()
            .filter(|c| !c.is_whitespace() && *c != ':')
            .collect();
        let digits = digits
            .strip_prefix("0x")
            .or(digits.strip_prefix("0X"))
            .unwrap_or(&digits);
        if let Some(stray) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
            return Err(format!("{stray:?} is not a hex digit"));
        }
        hex::decode(digits)
            .map(Self)
            .map_err(|_| format!("the hex has an odd number of digits, {}", digits.len()))
    }
}

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

#[derive(Debug, Deserialize)]
pub(super) struct File {
    method: i64,
    suite: i64,
    capabilities: Capabilities,
    initiator: Side,
    responder: Side,
    pub(super) pdus: Vec<Hex>,
    pub(super) pdu_2_as_printed: Option<Hex>,
    /// By the number of the PDU.
    #[serde(default)]
    pub(super) plaintexts: BTreeMap<usize, Hex>,
    /// Hex by name, beside a `note` in words.
    #[serde(default)]
    pub(super) derived: BTreeMap<String, String>,
}

#[derive(Debug, Deserialize)]
struct Capabilities {
    cas: u16,
    ess: Vec<u64>,
    bcs: Vec<i64>,
}

#[derive(Clone, Debug, Deserialize)]
struct Side {
    connection_id: Hex,
    ephemeral_key: Hex,
    signing_key: Hex,
    credential: Hex,
    sc_sai: Hex,
    sc_arn: Hex,
    sc_ake_key: Hex,
}

impl From<Side> for Party {
    fn from(side: Side) -> Self {
        let mut party = Self::default();
        party.connection_id = side.connection_id.0;
        party.ephemeral_key = side.ephemeral_key.0;
        party.signing_key = side.signing_key.0;
        party.credential = side.credential.0;
        party.sc_sai = side.sc_sai.0;
        party.sc_arn = side.sc_arn.0;
        party.sc_ake_key = side.sc_ake_key.0;
        party
    }
}

impl File {
    pub(super) fn inputs(&self) -> Inputs {
        let mut inputs = Inputs::default();
        inputs.method = self.method;
        inputs.suite = self.suite;
        inputs.capabilities.concurrent_activities = self.capabilities.cas;
        inputs.capabilities.schemes = self.capabilities.ess.clone();
        inputs.capabilities.contexts = self.capabilities.bcs.clone();
        inputs.initiator = self.initiator.clone().into();
        inputs.responder = self.responder.clone().into();
        inputs
    }
}
