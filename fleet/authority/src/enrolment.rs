//! The node's side of an enrolment.

use bp_safe_core::pki;
use bp_safe_crypto::{IdentityKey, PublicKey, Secret};
use bp_safe_eca::{Attester, Challenged, Factors, Gate};
use bp_safe_edhoc::credential::{Credential, Time, Trust};
use bp_safe_sae::{self as sae, Exchange, Repository, Status};

use crate::phases::{self, ANSWERS, BAD_REQUEST, REQUESTS};
use crate::{Error, Grant, Invitation};

/// A node on its way to a certificate.
///
/// Its progress is in the store. So after a kill, a new one with the same invitation, secret and
/// key passes over what is already published, and carries on.
pub struct Enrolment {
    invitation: Invitation,
    factors: Factors,
    error_key: Secret,
    key: PublicKey,
    signing_request: String,
    /// The round trip that is under way, from 0 to 2.
    round: usize,
    /// That round's artifacts, until they are published.
    outgoing: Option<Vec<Vec<u8>>>,
    challenged: Option<Challenged>,
}

/// How far an enrolment has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It is the CA's turn in this round trip, from 1 to 3. Step again after a pause.
    Waiting(usize),
    /// The node has its certificate.
    Granted(Grant),
}

impl Enrolment {
    /// `key` is the node's own, which is to be certified. Only its public half leaves the node.
    pub fn new(
        invitation: Invitation,
        secret: Secret,
        key: &dyn IdentityKey,
    ) -> Result<Self, Error> {
        let factors = invitation.factors(secret)?;
        let proof = Attester::new(factors.clone(), invitation.verifier_key.clone()).proof()?;
        Ok(Self {
            signing_request: pki::signing_request(&invitation.node, key)?,
            key: key.public_key().clone(),
            error_key: factors.error_key()?,
            invitation,
            factors,
            round: 0,
            outgoing: Some(proof.into()),
            challenged: None,
        })
    }

    /// Checks that the invitation is neither used nor expired. This is for a node that has not
    /// begun: one that carries on would take its own artifacts for another's.
    pub fn check_unused(&self, repository: &dyn Repository, now: u64) -> Result<(), Error> {
        let exchange = Exchange::new(repository, self.invitation.uuid(), &self.error_key);
        if now > self.invitation.expires {
            return Err(expired());
        }
        match (
            exchange.status(&REQUESTS[0])?,
            exchange.status(&ANSWERS[0])?,
        ) {
            (Status::Pending, Status::Pending) => Ok(()),
            (_, Status::Failed) => Err(refusal(&exchange, 0)),
            _ => Err(used()),
        }
    }

    /// Goes on until it is the CA's turn. After [`Error::Repository`] the call can be repeated.
    pub fn step(&mut self, repository: &dyn Repository, now: u64) -> Result<Progress, Error> {
        let uuid = self.invitation.uuid.clone();
        let exchange = Exchange::new(repository, &uuid, &self.error_key);
        loop {
            if let Some(artifacts) = &self.outgoing {
                exchange.publish(&REQUESTS[self.round], artifacts)?;
                self.outgoing = None;
            }
            let is_last = self.round + 1 == ANSWERS.len();
            let answer = match exchange.status(&ANSWERS[self.round])? {
                // The certificate may have been issued in time, and be on its way.
                Status::Pending if now > self.invitation.expires && !is_last => {
                    return Err(expired());
                }
                Status::Pending => return Ok(Progress::Waiting(self.round + 1)),
                Status::Failed => return Err(refusal(&exchange, self.round)),
                Status::Complete => match exchange.fetch(&ANSWERS[self.round]) {
                    // An artifact that is too large fails as any other that does not verify.
                    Err(sae::Error::TooLarge(_)) => Vec::new(),
                    fetched => fetched?.concat(),
                },
            };
            if let Some(challenged) = self.challenged.as_ref().filter(|_| is_last) {
                let grant = challenged
                    .open_answer(&answer)
                    .map_err(|error| altered(&error))?;
                return self.accept(&grant).map(Progress::Granted);
            }
            let next = self.reply(&answer, now).map_err(|error| {
                if self.began_with_another_secret(&exchange) {
                    let why = "this is not the secret with which the enrolment began; \
                               give that one to carry on";
                    return Error::Invalid(why.to_owned());
                }
                // The failure stands, whether or not the CA can be told of it.
                let _ = exchange.fail(&REQUESTS[self.round + 1], BAD_REQUEST);
                altered(&error)
            })?;
            self.outgoing = Some(vec![next]);
            self.round += 1;
        }
    }

    /// Whether the CA's challenge answers a proof that this secret does not give.
    fn began_with_another_secret(&self, exchange: &Exchange<'_>) -> bool {
        let attester = Attester::new(self.factors.clone(), self.invitation.verifier_key.clone());
        let proofs = || attester.proof().ok().zip(exchange.fetch(&REQUESTS[0]).ok());
        self.round == 0 && proofs().is_some_and(|(own, stored)| stored != own)
    }

    /// The next request, given the CA's first or second answer.
    fn reply(&mut self, answer: &[u8], now: u64) -> Result<Vec<u8>, bp_safe_eca::Error> {
        if let Some(challenged) = &self.challenged {
            return challenged.request(answer, self.signing_request.as_bytes());
        }
        let attester = Attester::new(self.factors.clone(), self.invitation.verifier_key.clone());
        let challenged = attester.open_challenge(answer)?;
        let evidence = challenged.evidence(now, now.saturating_add(self.invitation.window))?;
        self.challenged = Some(challenged);
        Ok(evidence)
    }

    fn accept(&self, grant: &[u8]) -> Result<Grant, Error> {
        let grant: Grant = ciborium::from_reader(grant).map_err(|error| {
            Error::Invalid(format!("the CA's answer is not understood: {error}"))
        })?;
        let credential = Credential::parse(grant.chain.as_bytes())?;
        if *credential.public_key() != self.key {
            return Err(used());
        }
        let mut trust = Trust::new(pki::profile());
        trust.add_anchors(grant.anchors.as_bytes())?;
        // The dates are for the peers to judge, by their own clocks.
        trust.check(&credential, Time::Ignore, &self.invitation.node.to_string())?;
        Ok(grant)
    }
}

fn spent(why: impl std::fmt::Display) -> Error {
    Error::Refused(format!("{why}; ask for a new invitation"))
}

fn used() -> Error {
    spent(phases::explain(Gate::Uniqueness.code()))
}

fn expired() -> Error {
    spent("the invitation has expired, by this host's clock")
}

fn altered(error: &bp_safe_eca::Error) -> Error {
    spent(format_args!(
        "{error}: it was changed in the store, or the invitation is not this CA's"
    ))
}

fn refusal(exchange: &Exchange<'_>, round: usize) -> Error {
    let why = match exchange.diagnose(&ANSWERS[round], phases::codes()) {
        Some(code) => phases::explain(code),
        // The tag's key comes from the secret, so a node with the wrong secret can read no tag.
        None if round == 0 => {
            let likely = phases::explain(Gate::Mac.code());
            format!("its error tag does not verify under this secret, which points to {likely}")
        }
        None => "its error tag does not verify, so check who can write to the store".to_owned(),
    };
    spent(format_args!("the CA has refused: {why}"))
}
