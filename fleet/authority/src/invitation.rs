//! The invitation: the public file that tells a node how to enrol.

use bp_safe_bpsec::NodeId;
use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType, PublicKey, Secret};
use bp_safe_eca::{Factors, Gate, MIN_FACTOR_LEN};
use bp_safe_sae::Location;
use rusqlite::params;
use serde::{Deserialize, Serialize};

use crate::phases::TIMEOUTS;
use crate::register::{self, stored};
use crate::{Authority, Error, Terms};

const VERSION: u64 = 1;
const BOOT_FACTOR_LEN: usize = 32;

/// The most invitations that are open at once.
const MAX_OPEN: i64 = 10_000;

/// For how long after its invitation has expired an exchange stays in the store, at least.
const RETENTION: u64 = 24 * 60 * 60;

/// An invitation. It holds no secret, but it must reach the node unchanged: whoever can replace
/// it, and knows the secret, can pose as the CA.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Invitation {
    pub(crate) uuid: String,
    boot_factor: Vec<u8>,
    pub(crate) verifier_key: PublicKey,
    /// The invited node.
    pub node: NodeId,
    /// Where its peers will reach it.
    pub address: Option<String>,
    /// The store through which it enrols.
    pub repository: Location,
    /// The roots of that store's TLS certificate, in PEM, if they are not the system's.
    pub repository_ca: Option<String>,
    /// The time after which the CA no longer answers.
    pub expires: u64,
    /// The time window of gate 5.
    pub window: u64,
    /// Where the node is to fetch the roster.
    pub source: Option<String>,
    /// Whether the node must make a new key, since its last certificate is revoked.
    pub new_key: bool,
}

/// The JSON of an invitation.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    version: u64,
    uuid: String,
    node: String,
    address: Option<String>,
    repository: String,
    repository_ca: Option<String>,
    boot_factor: String,
    verifier_key: String,
    expires: u64,
    window: u64,
    source: Option<String>,
    new_key: bool,
}

impl Invitation {
    /// The largest invitation file.
    pub const MAX_SIZE: usize = 1 << 20;

    /// The largest secret.
    pub const MAX_SECRET_SIZE: usize = 1 << 20;

    /// The ceremony's uuid, which names its exchange in the store.
    pub fn uuid(&self) -> &str {
        &self.uuid
    }

    /// Reads an invitation file.
    pub fn parse(text: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Head {
            version: u64,
        }
        fn bad(why: impl std::fmt::Display) -> Error {
            Error::Invalid(format!("not an invitation from `bpsafe ca invite`: {why}"))
        }
        if text.len() > Self::MAX_SIZE {
            return Err(bad("it is too large"));
        }
        // The parser would quote the start of a secret that was given here by mistake.
        if !text.trim_start().starts_with('{') {
            return Err(bad("it does not start with \"{\""));
        }
        let Head { version } = serde_json::from_str(text).map_err(bad)?;
        if version != VERSION {
            return Err(Error::Invalid(format!(
                "the invitation has format {version}, and this bpsafe reads {VERSION}; upgrade bpsafe"
            )));
        }
        let stored: Stored = serde_json::from_str(text).map_err(bad)?;
        let verifier_key = hex::decode(stored.verifier_key).map_err(bad)?;
        let invitation = Self {
            uuid: stored.uuid,
            boot_factor: hex::decode(stored.boot_factor).map_err(bad)?,
            verifier_key: PublicKey::new(KeyType::Ed25519, &verifier_key).map_err(bad)?,
            node: stored.node.parse().map_err(bad)?,
            address: stored.address,
            repository: stored.repository.parse().map_err(bad)?,
            repository_ca: stored.repository_ca,
            expires: stored.expires,
            window: stored.window,
            source: stored.source,
            new_key: stored.new_key,
        };
        // This checks the uuid and the Boot Factor.
        let any_secret = Secret::new(vec![0; MIN_FACTOR_LEN]);
        invitation.factors(any_secret).map_err(bad)?;
        Ok(invitation)
    }

    /// The content of an invitation file.
    pub fn to_file(&self) -> String {
        let stored = Stored {
            version: VERSION,
            uuid: self.uuid.clone(),
            node: self.node.to_string(),
            address: self.address.clone(),
            repository: self.repository.to_string(),
            repository_ca: self.repository_ca.clone(),
            boot_factor: hex::encode(&self.boot_factor),
            verifier_key: hex::encode(self.verifier_key.as_bytes()),
            expires: self.expires,
            window: self.window,
            source: self.source.clone(),
            new_key: self.new_key,
        };
        // Strings and numbers can always be written.
        serde_json::to_string_pretty(&stored).unwrap_or_default() + "\n"
    }

    pub(crate) fn factors(&self, secret: Secret) -> Result<Factors, Error> {
        if !(MIN_FACTOR_LEN..=Self::MAX_SECRET_SIZE).contains(&secret.len()) {
            return Err(Error::Invalid(format!(
                "a secret must have from {MIN_FACTOR_LEN} bytes to 1 MiB, and this has {} bytes",
                secret.len()
            )));
        }
        Ok(Factors::new(&self.uuid, &self.boot_factor, secret)?)
    }

    /// The error code that ends an open ceremony at `now`, whatever the node does.
    pub(crate) fn lapse(&self, is_withdrawn: bool, answers: u8, now: u64) -> Option<&'static str> {
        let timeout = TIMEOUTS
            .get(usize::from(answers))
            .filter(|_| now > self.expires);
        let withdrawal = is_withdrawn.then_some(Gate::Authorization.code());
        withdrawal.or(timeout.copied())
    }
}

impl Authority {
    /// Drafts an invitation that is open for `lifetime`, which is also its time window. It counts
    /// for nothing until it is given to [`invite`](Self::invite).
    pub fn draft_invitation(
        &self,
        terms: &Terms,
        repository: Location,
        lifetime: u64,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Invitation, Error> {
        self.signer.try_out(now, rng)?;
        let mut boot_factor = vec![0; BOOT_FACTOR_LEN];
        rng.fill_bytes(&mut boot_factor);
        let new_key = self.register.query_row(
            "SELECT EXISTS (SELECT 1 FROM revocations WHERE serial =
                 (SELECT serial FROM certificates WHERE node = ?1 ORDER BY id DESC))",
            [terms.node.to_string()],
            |row| row.get(0),
        )?;
        Ok(Invitation {
            uuid: Factors::new_uuid(rng),
            boot_factor,
            verifier_key: self.verifier_key.public_key().clone(),
            node: terms.node.clone(),
            address: terms.address.clone(),
            repository,
            repository_ca: None,
            expires: now.saturating_add(lifetime),
            window: lifetime,
            source: None,
            new_key,
        })
    }

    /// Enters an invitation in the register. Whoever proves to have `secret` will get one
    /// certificate, which is valid for `valid`.
    pub fn invite(
        &mut self,
        invitation: &Invitation,
        secret: &Secret,
        valid: u64,
    ) -> Result<(), Error> {
        let file = invitation.to_file();
        let error_key = Invitation::parse(&file)?
            .factors(secret.clone())?
            .error_key()?;
        let transaction = register::begin(&mut self.register)?;
        let open: i64 = transaction.query_row(
            "SELECT count(*) FROM invitations
             WHERE remove_at IS NOT NULL AND instance_factor IS NOT NULL",
            [],
            |row| row.get(0),
        )?;
        if open >= MAX_OPEN {
            return Err(Error::Invalid(format!(
                "{MAX_OPEN} invitations are open, which is the limit; `bpsafe ca serve` closes them"
            )));
        }
        let remove_at = invitation
            .expires
            .saturating_add(RETENTION.max(invitation.window));
        transaction.execute(
            "INSERT INTO invitations (uuid, node, file, valid, error_key, instance_factor, remove_at)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
            params![
                invitation.uuid,
                invitation.node.to_string(),
                file,
                stored(valid),
                error_key.expose(),
                secret.expose(),
                stored(remove_at),
            ],
        )?;
        Ok(transaction.commit()?)
    }
}
