//! The CA's side of an enrolment.
//!
//! Each answer is decided in one transaction, which stores it, and is published by a later step.
//! So after a kill at any moment, the CA either has not decided yet or publishes the same bytes.

use bp_safe_crypto::{CryptoRng, IdentityKey, Secret};
use bp_safe_eca::{Appraisal, Verifier};
use bp_safe_edhoc::credential;
use bp_safe_sae::{self as sae, Exchange, Repository, Status};
use rusqlite::{Connection, params};

use crate::authority::{is_revoked, record};
use crate::phases::{self, ANSWERS, BAD_REQUEST, FORBIDDEN, REQUESTS};
use crate::register::{self, stored};
use crate::{Authority, Error, Grant, Invitation, Terms};

/// For how long the CA tries to clear an exchange from a store that it cannot reach.
const REMOVAL_PATIENCE: u64 = 30 * 24 * 60 * 60;

/// An invitation for which the CA has something to do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Task {
    /// The invitation's uuid.
    pub uuid: String,
    /// Whether a node may yet get its certificate by it. Otherwise only a refusal has to be
    /// published, or an old exchange removed.
    pub is_pending: bool,
}

/// What one [step](Authority::step) has done.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Nothing: it is the node's turn, or the ceremony is over.
    Idle,
    /// It made progress that is not worth telling. The next step may follow at once.
    Advanced,
    /// It found that the node has the secret.
    Challenged,
    /// It accepted the node's Evidence.
    Attested,
    /// It issued the certificate with this serial number, in hex.
    Certified(String),
    /// It ended the ceremony without a certificate, for this reason.
    Refused(String),
    /// It removed the old exchange from the store.
    Removed,
    /// It has given up removing the old exchange, for this reason.
    NotRemoved(String),
}

/// A row of the register's invitations, whose schema explains the fields.
struct Ceremony {
    invitation: Invitation,
    valid: u64,
    error_key: Secret,
    instance_factor: Option<Secret>,
    released: Secret,
    is_withdrawn: bool,
    answers: u8,
    is_accepted: bool,
    failure: Option<String>,
    outgoing: Option<Vec<u8>>,
    remove_at: Option<u64>,
}

/// An error code, and what the CA's operator is told.
struct Refusal(&'static str, String);

impl Refusal {
    fn new(code: &'static str) -> Self {
        Self(code, phases::explain(code))
    }

    fn because(code: &'static str, why: impl std::fmt::Display) -> Self {
        Self(code, format!("{code}: {why}"))
    }
}

impl From<bp_safe_eca::Error> for Refusal {
    fn from(error: bp_safe_eca::Error) -> Self {
        match error {
            bp_safe_eca::Error::Gate(gate) => Self::new(gate.code()),
            other => Self(
                BAD_REQUEST,
                format!("{other}; {}", phases::explain(BAD_REQUEST)),
            ),
        }
    }
}

impl Ceremony {
    fn read(register: &Connection, uuid: &str) -> Result<Self, Error> {
        let query = "SELECT * FROM invitations WHERE uuid = ?1";
        register.query_row_and_then(query, [uuid], |row| {
            let secret = |name| {
                row.get::<_, Option<Vec<u8>>>(name)
                    .map(|it| it.map(Secret::new))
            };
            Ok(Self {
                invitation: Invitation::parse(&row.get::<_, String>("file")?)?,
                valid: register::number(row, "valid")?,
                error_key: secret("error_key")?.unwrap_or_default(),
                instance_factor: secret("instance_factor")?,
                released: secret("released")?.unwrap_or_default(),
                is_withdrawn: row.get("withdrawn")?,
                answers: row.get("answers")?,
                is_accepted: row.get::<_, Option<i64>>("accepted")?.is_some(),
                failure: row.get("failure")?,
                outgoing: row.get("outgoing")?,
                remove_at: row
                    .get::<_, Option<i64>>("remove_at")?
                    .map(i64::unsigned_abs),
            })
        })
    }

    fn lapse(&self, now: u64) -> Option<Refusal> {
        self.instance_factor.as_ref()?;
        let code = self.invitation.lapse(self.is_withdrawn, self.answers, now);
        code.map(Refusal::new)
    }
}

impl Authority {
    /// The invitations for which [`step`](Self::step) may have something to do at `now`.
    pub fn tasks(&self, now: u64) -> Result<Vec<Task>, Error> {
        let mut query = self.register.prepare(
            "SELECT uuid,
                 instance_factor IS NOT NULL OR outgoing IS NOT NULL AND failure IS NULL AND remove_at > ?1
             FROM invitations WHERE remove_at IS NOT NULL
                 AND (instance_factor IS NOT NULL OR outgoing IS NOT NULL OR remove_at <= ?1)",
        )?;
        let tasks = query.query_map([stored(now)], |row| {
            Ok(Task {
                uuid: row.get(0)?,
                is_pending: row.get(1)?,
            })
        })?;
        Ok(tasks.collect::<Result<_, _>>()?)
    }

    /// The invitation of a task.
    pub fn invitation(&self, uuid: &str) -> Result<Invitation, Error> {
        Ok(Ceremony::read(&self.register, uuid)?.invitation)
    }

    /// Takes one invitation one step further. After an error the same call can be repeated.
    pub fn step(
        &mut self,
        uuid: &str,
        repository: &dyn Repository,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Step, Error> {
        let seen = Ceremony::read(&self.register, uuid)?;
        if let Some(refusal) = seen.lapse(now) {
            return self.decide(&seen, Err(refusal), now, rng);
        }
        let exchange = Exchange::new(repository, uuid, &seen.error_key);
        let is_open = seen.instance_factor.is_some();
        if let Some(due) = seen.remove_at.filter(|due| !is_open && now >= *due) {
            return self.remove(uuid, &exchange, now - due);
        }
        let answers = usize::from(seen.answers);
        if let (Some(answer), Some(phase)) = (&seen.outgoing, ANSWERS.get(answers.wrapping_sub(1)))
        {
            match &seen.failure {
                Some(code) => exchange.fail(phase, code)?,
                None => exchange.publish(phase, &[answer])?,
            }
            self.register.execute(
                "UPDATE invitations SET outgoing = NULL WHERE uuid = ?1 AND outgoing = ?2",
                params![uuid, answer],
            )?;
            return Ok(Step::Advanced);
        }
        let Some(phase) = REQUESTS.get(answers).filter(|_| is_open) else {
            return Ok(Step::Idle);
        };
        let request = match exchange.status(phase)? {
            Status::Pending => return Ok(Step::Idle),
            Status::Failed => {
                let code = exchange
                    .diagnose(phase, phases::codes())
                    .unwrap_or(BAD_REQUEST);
                let why = format!("the node's status is a failure; {}", phases::explain(code));
                Err(Refusal(code, why))
            }
            Status::Complete => match exchange.fetch(phase) {
                Err(error @ sae::Error::TooLarge(_)) => Err(Refusal::because(BAD_REQUEST, error)),
                fetched => Ok(fetched?),
            },
        };
        self.decide(&seen, request, now, rng)
    }

    /// Stores the answer to a request, or the refusal that stands in its place.
    fn decide(
        &self,
        seen: &Ceremony,
        request: Result<Vec<Vec<u8>>, Refusal>,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Step, Error> {
        let (uuid, behavior) = (
            seen.invitation.uuid(),
            rusqlite::TransactionBehavior::Immediate,
        );
        let transaction = rusqlite::Transaction::new_unchecked(&self.register, behavior)?;
        // Another process may have answered, or withdrawn the invitation, while the store was read.
        let ceremony = Ceremony::read(&transaction, uuid)?;
        let secret = ceremony.instance_factor.clone();
        let is_same =
            (ceremony.answers, ceremony.is_withdrawn) == (seen.answers, seen.is_withdrawn);
        let Some(secret) = secret.filter(|_| is_same) else {
            return Ok(Step::Advanced);
        };
        let verifier = Verifier::new(ceremony.invitation.factors(secret)?, &self.verifier_key);
        let answer = match request {
            Ok(request) => self.answer(&ceremony, &verifier, &request, now, rng)?,
            Err(refusal) => Err(refusal),
        };
        let (step, outgoing, failure) = match answer {
            Ok((step, artifact)) => (step, artifact, None),
            Err(Refusal(code, why)) => (Step::Refused(why), Vec::new(), Some(code)),
        };
        // A refusal takes the place of an answer that has not been published.
        transaction.execute(
            "UPDATE invitations SET answers = answers + (outgoing IS NULL), outgoing = ?2, failure = ?3
             WHERE uuid = ?1",
            params![uuid, outgoing, failure],
        )?;
        if matches!(step, Step::Certified(_) | Step::Refused(_)) {
            let erase =
                "UPDATE invitations SET instance_factor = NULL, released = NULL WHERE uuid = ?1";
            transaction.execute(erase, [uuid])?;
        }
        transaction.commit()?;
        Ok(step)
    }

    /// Runs within the transaction of [`decide`](Self::decide). The outer error is the CA's own,
    /// and leaves the invitation open.
    fn answer(
        &self,
        ceremony: &Ceremony,
        verifier: &Verifier<'_>,
        request: &[Vec<u8>],
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Result<(Step, Vec<u8>), Refusal>, Error> {
        let (invitation, released) = (&ceremony.invitation, &ceremony.released);
        let uuid = invitation.uuid();
        let refused = |error: bp_safe_eca::Error| Ok(Err(error.into()));
        match (ceremony.answers, request) {
            (0, [payload, mac]) => {
                match verifier.challenge([payload, mac], !ceremony.is_withdrawn, rng) {
                    Ok((released, challenge)) => {
                        let update = "UPDATE invitations SET released = ?2 WHERE uuid = ?1";
                        self.register
                            .execute(update, params![uuid, released.expose()])?;
                        Ok(Ok((Step::Challenged, challenge)))
                    }
                    Err(error) => refused(error),
                }
            }
            (1, [evidence]) => {
                let times = Appraisal::new(now, invitation.window, invitation.expires);
                match verifier.appraise(released, evidence, times, !ceremony.is_accepted) {
                    Ok(result) => {
                        let update = "UPDATE invitations SET accepted = ?2 WHERE uuid = ?1";
                        self.register.execute(update, params![uuid, stored(now)])?;
                        Ok(Ok((Step::Attested, result)))
                    }
                    Err(error) => refused(error),
                }
            }
            (2, [request]) => match verifier.open_request(released, request, now) {
                Ok(request) => self.certify(ceremony, verifier, &request, now, rng),
                Err(error) => refused(error),
            },
            _ => Ok(Err(Refusal::new(BAD_REQUEST))),
        }
    }

    fn certify(
        &self,
        ceremony: &Ceremony,
        verifier: &Verifier<'_>,
        request: &[u8],
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Result<(Step, Vec<u8>), Refusal>, Error> {
        let key = match credential::parse_signing_request(request) {
            Ok(key) if is_revoked(&self.register, &key)? => {
                let why = "the node's key is that of a revoked certificate, and must be replaced";
                return Ok(Err(Refusal::because(FORBIDDEN, why)));
            }
            Ok(key) => key,
            Err(error) => return Ok(Err(Refusal::because(BAD_REQUEST, error))),
        };
        let Invitation { node, address, .. } = &ceremony.invitation;
        let terms = Terms::new(node.clone(), ceremony.valid);
        let credential = match self.signer.sign(&terms, &key, now, rng) {
            Ok(credential) => credential,
            Err(error) => return Ok(Err(Refusal::because(FORBIDDEN, error))),
        };
        record(&self.register, node, &credential, address.as_deref())?;
        let grant = Grant {
            chain: String::from_utf8_lossy(&credential.to_file()).into_owned(),
            anchors: self.signer.anchors.clone(),
            roster_key: bp_safe_signed_http::format_key(self.roster_key.public_key()),
        };
        let mut encoded = Vec::new();
        let written = ciborium::into_writer(&grant, &mut encoded);
        written.map_err(|error| Error::Invalid(error.to_string()))?;
        let serial = hex::encode(credential.serial().unwrap_or_default());
        Ok(Ok((Step::Certified(serial), verifier.answer(&encoded)?)))
    }

    /// The row stays, so that the uuid is never used again.
    fn remove(&self, uuid: &str, exchange: &Exchange<'_>, overdue: u64) -> Result<Step, Error> {
        let step = match exchange.remove(&[REQUESTS, ANSWERS].concat()) {
            Ok(()) => Step::Removed,
            Err(error @ sae::Error::Unavailable(_)) if overdue < REMOVAL_PATIENCE => {
                return Err(error.into());
            }
            Err(error) => Step::NotRemoved(error.to_string()),
        };
        let update = "UPDATE invitations SET remove_at = NULL, outgoing = NULL WHERE uuid = ?1";
        self.register.execute(update, [uuid])?;
        Ok(step)
    }
}
