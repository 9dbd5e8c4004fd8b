//! Issuing, listing and revoking certificates.

use std::collections::BTreeMap;

use bp_safe_bpsec::NodeId;
use bp_safe_core::pki;
use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType, PrivateKey, PublicKey};
use bp_safe_edhoc::credential::{Credential, CredentialError, Issuer, NO_EXPIRY, Time, Trust};
use rusqlite::{Connection, Row, params};

use crate::register::{self, stored};
use crate::{Error, Invitation};

/// A fleet's CA. Several processes may have the same one open.
pub struct Authority {
    pub(crate) signer: Signer,
    pub(crate) verifier_key: PrivateKey,
    pub(crate) roster_key: PrivateKey,
    pub(crate) register: Connection,
}

/// What the CA says of a node, whatever the node's own request asks for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Terms {
    /// The node's id.
    pub node: NodeId,
    /// Where its peers reach it. Without this, a node keeps the address that it has.
    pub address: Option<String>,
    /// For how long its certificate is valid, though never beyond the CA's own.
    pub valid: u64,
}

impl Terms {
    /// Terms without an address.
    pub fn new(node: NodeId, valid: u64) -> Self {
        Self {
            node,
            address: None,
            valid,
        }
    }
}

/// A certificate, or an invitation that has not led to one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Whose it is.
    pub node: NodeId,
    /// The certificate's serial number in hex, or the invitation's uuid.
    pub id: String,
    /// What has become of it.
    pub standing: Standing,
    /// The end of its validity.
    pub expires: u64,
    /// The node's address.
    pub address: Option<String>,
}

/// What has become of a certificate or an invitation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// The certificate is in force.
    Valid,
    /// The certificate's validity has ended.
    Expired,
    /// The certificate is on the revocation list.
    Revoked,
    /// The invitation is open.
    Invited,
    /// The invitation is spent, with this error code.
    Failed(String),
}

/// What [`Authority::revoke`] has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revocation {
    /// How many certificates it revoked.
    pub certificates: usize,
    /// How many open invitations it withdrew.
    pub invitations: usize,
    /// The nodes that it may have been meant to shut out, and that still have a valid certificate:
    /// one for a key that it revoked, or any at all if it named an invitation that they had used.
    pub still_certified: Vec<NodeId>,
}

/// The state of the fleet at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Publication {
    /// Greater than that of any earlier publication. The first is 1.
    pub serial: u64,
    /// The CA's revocation list, in DER.
    pub crl: Vec<u8>,
    /// The address of each node that has one and a valid certificate, in the order of the nodes.
    pub addresses: Vec<(NodeId, String)>,
}

/// The CA's certificates and key.
pub(crate) struct Signer {
    pub(crate) issuer: Issuer,
    /// The trust of a node that has `anchors`.
    pub(crate) trust: Trust,
    pub(crate) anchors: String,
}

impl Signer {
    /// Issues a certificate, and makes sure that nodes will accept it.
    pub(crate) fn sign(
        &self,
        terms: &Terms,
        key: &PublicKey,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Credential, CredentialError> {
        let name = terms.node.to_string();
        let validity = *pki::default_validity(now).start()..=now.saturating_add(terms.valid);
        let credential = self
            .issuer
            .issue(&pki::profile(), &name, key, validity, rng)?;
        self.trust.check(&credential, Time::Unix(now), &name)?;
        Ok(credential)
    }

    /// Finds out whether the CA can issue at all, with a certificate whose key is thrown away.
    pub(crate) fn try_out(&self, now: u64, rng: &mut dyn CryptoRng) -> Result<(), Error> {
        let node = "ipn:1.0"
            .parse()
            .map_err(|error| Error::Invalid(format!("{error}")))?;
        let key = PrivateKey::generate(KeyType::Ed25519, rng)?;
        let issued = self.sign(&Terms::new(node, 1), key.public_key(), now, rng);
        let refuse = |error| Error::Invalid(format!("nodes would refuse this CA: {error}"));
        issued.map(drop).map_err(refuse)
    }
}

impl Authority {
    /// The content of `ca.crt`: the CA's certificate and those of its issuers, in PEM.
    pub fn anchors(&self) -> &str {
        &self.signer.anchors
    }

    /// The Ed25519 key that signs the roster.
    pub fn roster_key(&self) -> &PrivateKey {
        &self.roster_key
    }

    /// Certifies `key`. The certificate is in the register before it is given out.
    pub fn issue(
        &mut self,
        terms: &Terms,
        key: &PublicKey,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Credential, Error> {
        let credential = self.signer.sign(terms, key, now, rng)?;
        record(
            &self.register,
            &terms.node,
            &credential,
            terms.address.as_deref(),
        )?;
        Ok(credential)
    }

    /// Whether the last certificate for `key` is revoked, so that the key may be in other hands.
    pub fn is_revoked(&self, key: &PublicKey) -> Result<bool, Error> {
        is_revoked(&self.register, key)
    }

    /// Revokes the certificates and withdraws the open invitations that `id` names. It is a node
    /// id, or the [`id`](Entry::id) of one entry. One that names nothing at all is an error.
    pub fn revoke(&mut self, id: &str, now: u64) -> Result<Revocation, Error> {
        let node = id.parse::<NodeId>().ok().map(|node| node.to_string());
        let (serial, uuid) = (hex::decode(id.replace(':', "")).ok(), id.to_lowercase());
        let transaction = register::begin(&mut self.register)?;
        let is_known: bool = transaction.query_row(
            "SELECT EXISTS (SELECT 1 FROM certificates WHERE node = ?1 OR serial = ?2)
                 OR EXISTS (SELECT 1 FROM invitations WHERE node = ?1 OR uuid = ?3)",
            params![node, serial, uuid],
            |row| row.get(0),
        )?;
        if !is_known {
            return Err(Error::Invalid(format!(
                "the register has no node, serial number or invitation {id:?}; `bpsafe ca list` shows them"
            )));
        }
        let revocation = Revocation {
            certificates: transaction.execute(
                "INSERT OR IGNORE INTO revocations
                 SELECT serial, ?3 FROM certificates WHERE node = ?1 OR serial = ?2",
                params![node, serial, stored(now)],
            )?,
            invitations: transaction.execute(
                "UPDATE invitations SET withdrawn = 1
                 WHERE (node = ?1 OR uuid = ?2) AND instance_factor IS NOT NULL AND NOT withdrawn",
                params![node, uuid],
            )?,
            still_certified: transaction
                .prepare(
                    "SELECT DISTINCT node FROM certificates
                     WHERE expires >= ?4 AND serial NOT IN (SELECT serial FROM revocations)
                         AND (key IN (SELECT key FROM certificates WHERE node = ?1 OR serial = ?2)
                             OR node IN (SELECT node FROM invitations
                                 WHERE uuid = ?3 AND instance_factor IS NULL AND failure IS NULL))
                     ORDER BY node",
                )?
                .query_and_then(params![node, serial, uuid, stored(now)], register::node)?
                .collect::<Result<_, _>>()?,
        };
        transaction.commit()?;
        Ok(revocation)
    }

    /// All certificates, and the invitations that are open or have failed lately. They are in the
    /// order of their nodes, and a node's certificates in the order of their issue.
    pub fn list(&self, now: u64) -> Result<Vec<Entry>, Error> {
        let mut entries = certificates(&self.register, now)?;
        let mut query = self.register.prepare(
            "SELECT file, failure, withdrawn, answers FROM invitations
             WHERE remove_at IS NOT NULL AND (instance_factor IS NOT NULL OR failure IS NOT NULL)",
        )?;
        let invitations = query.query_and_then([], |row| {
            let invitation = Invitation::parse(&row.get::<_, String>("file")?)?;
            let lapse = invitation.lapse(row.get("withdrawn")?, row.get("answers")?, now);
            let failure = row.get::<_, Option<String>>("failure")?;
            let failure = failure.or(lapse.map(str::to_owned));
            Ok::<_, Error>(Entry {
                node: invitation.node,
                id: invitation.uuid,
                standing: failure.map_or(Standing::Invited, Standing::Failed),
                expires: invitation.expires,
                address: invitation.address,
            })
        })?;
        for entry in invitations {
            entries.push(entry?);
        }
        entries.sort_by(|one, other| one.node.cmp(&other.node));
        Ok(entries)
    }

    /// Takes the next serial number, durably, and gives what is to be published under it.
    pub fn next_publication(&mut self, now: u64, next_update: u64) -> Result<Publication, Error> {
        let transaction = register::begin(&mut self.register)?;
        // Starting from the time keeps the lists' numbers above those of an imported CA.
        let (serial, crl_number) = transaction.query_row(
            "UPDATE counters SET roster = roster + 1, crl = max(crl + 1, ?1) RETURNING roster, crl",
            [stored(now)],
            |row| {
                Ok((
                    register::number(row, "roster")?,
                    register::number(row, "crl")?,
                ))
            },
        )?;
        let revoked: Vec<_> = transaction
            .prepare("SELECT serial, time FROM revocations ORDER BY serial")?
            .query_map([], |row| Ok((row.get(0)?, register::number(row, "time")?)))?
            .collect::<Result<_, _>>()?;
        let addresses: BTreeMap<_, _> = certificates(&transaction, now)?
            .into_iter()
            .filter(|entry| entry.standing == Standing::Valid)
            .filter_map(|entry| Some((entry.node, entry.address?)))
            .collect();
        transaction.commit()?;
        Ok(Publication {
            serial,
            crl: self
                .signer
                .issuer
                .crl(crl_number, now..=next_update, &revoked)?,
            addresses: addresses.into_iter().collect(),
        })
    }
}

fn certificates(register: &Connection, now: u64) -> Result<Vec<Entry>, Error> {
    let entry = |row: &Row<'_>| {
        let expires = register::number(row, "expires")?;
        Ok(Entry {
            node: register::node(row)?,
            id: hex::encode(row.get::<_, Vec<u8>>("serial")?),
            standing: match row.get("revoked")? {
                true => Standing::Revoked,
                false if now > expires => Standing::Expired,
                false => Standing::Valid,
            },
            expires,
            address: row.get("address")?,
        })
    };
    let mut query = register.prepare(
        "SELECT node, serial, expires, address, time IS NOT NULL AS revoked
         FROM certificates LEFT JOIN revocations USING (serial) ORDER BY id",
    )?;
    query.query_and_then([], entry)?.collect()
}

pub(crate) fn record(
    register: &Connection,
    node: &NodeId,
    credential: &Credential,
    address: Option<&str>,
) -> Result<(), Error> {
    // An import may bring the same certificate twice. A new serial number has 126 random bits.
    register.execute(
        "INSERT INTO certificates (serial, node, key, expires, chain, address)
         VALUES (?1, ?2, ?3, ?4, ?5,
             coalesce(?6, (SELECT address FROM certificates WHERE node = ?2 ORDER BY id DESC)))
         ON CONFLICT (serial) DO NOTHING",
        params![
            credential.serial(),
            node.to_string(),
            credential.public_key().as_bytes(),
            stored(credential.not_after().unwrap_or(NO_EXPIRY)),
            credential.to_file(),
            address,
        ],
    )?;
    Ok(())
}

pub(crate) fn record_revocation(
    register: &Connection,
    serial: &[u8],
    time: u64,
) -> Result<(), Error> {
    let insert = "INSERT OR IGNORE INTO revocations VALUES (?1, ?2)";
    register.execute(insert, params![serial, stored(time)])?;
    Ok(())
}

pub(crate) fn is_revoked(register: &Connection, key: &PublicKey) -> Result<bool, Error> {
    let query = "SELECT EXISTS (SELECT 1 FROM revocations WHERE serial =
        (SELECT serial FROM certificates WHERE key = ?1 ORDER BY id DESC))";
    Ok(register.query_row(query, [key.as_bytes()], |row| row.get(0))?)
}
