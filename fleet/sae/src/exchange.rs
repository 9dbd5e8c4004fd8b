//! The phases of one exchange (section 4).

use std::thread;
use std::time::Duration;

use bp_safe_crypto::{HashAlg, MacKey, Secret};

use crate::{Error, Name, Repository};

/// The largest artifact that is published or read.
pub const MAX_ARTIFACT_SIZE: usize = 64 << 10;

/// The error codes of SAE itself. A protocol above it adds its own.
pub const CODES: [&str; 5] = [
    "BAD_REQUEST",
    "UNAUTHORIZED",
    "FORBIDDEN",
    "CONFLICT",
    "GATEWAY_TIMEOUT",
];

/// The pauses, in milliseconds, before each further attempt to fetch an artifact.
const RETRIES: [u64; 4] = [50, 100, 200, 400];

/// One step of a protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Phase {
    channel: &'static str,
    status: &'static str,
    artifacts: &'static [&'static str],
}

impl Phase {
    /// A phase whose files have these names, in the `channel` of the peer that publishes it.
    pub const fn new(
        channel: &'static str,
        status: &'static str,
        artifacts: &'static [&'static str],
    ) -> Self {
        Self {
            channel,
            status,
            artifacts,
        }
    }
}

/// How far a phase has come, going only by the presence and size of its status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// There is no status yet.
    Pending,
    /// The status is empty: the artifacts are there, and will not change.
    Complete,
    /// The status is not empty: the exchange has failed for good.
    Failed,
}

/// One exchange in a repository. It keeps no state, so a peer that restarts can repeat any call.
pub struct Exchange<'a> {
    repository: &'a dyn Repository,
    id: &'a str,
    error_key: MacKey,
}

impl<'a> Exchange<'a> {
    /// `error_key` authenticates error tags, and must come from a secret that the peers share.
    pub fn new(repository: &'a dyn Repository, id: &'a str, error_key: &Secret) -> Self {
        Self {
            repository,
            id,
            error_key: MacKey::new(HashAlg::Sha256, error_key.expose()),
        }
    }

    /// Looks once at the status of a phase.
    pub fn status(&self, phase: &Phase) -> Result<Status, Error> {
        Ok(
            match self.repository.size(&self.name(phase, phase.status)?) {
                Ok(None) => Status::Pending,
                Ok(Some(0)) => Status::Complete,
                Ok(Some(_)) | Err(Error::TooLarge(_)) => Status::Failed,
                Err(error) => return Err(error),
            },
        )
    }

    /// Publishes the artifacts of a phase, in the order of their names, and then its status.
    /// A phase that already has a status is left as it is.
    pub fn publish(&self, phase: &Phase, artifacts: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        if artifacts.len() != phase.artifacts.len() {
            let (status, count) = (phase.status, phase.artifacts.len());
            return Err(Error::Invalid(format!("{status} needs {count} artifacts")));
        }
        if self.status(phase)? != Status::Pending {
            return Ok(());
        }
        for (file, content) in phase.artifacts.iter().zip(artifacts) {
            let name = self.name(phase, file)?;
            if content.as_ref().len() > MAX_ARTIFACT_SIZE {
                return Err(Error::TooLarge(name.to_string()));
            }
            self.repository.put(&name, content.as_ref())?;
        }
        self.repository.put(&self.name(phase, phase.status)?, &[])
    }

    /// Ends the exchange, by publishing the error tag for `code` as the status of a phase.
    /// A phase that already has a status is left as it is.
    pub fn fail(&self, phase: &Phase, code: &str) -> Result<(), Error> {
        if self.status(phase)? != Status::Pending {
            return Ok(());
        }
        let tag = hex::encode(self.error_key.sign(&self.tagged(code)));
        let name = self.name(phase, phase.status)?;
        self.repository.put(&name, tag.as_bytes())
    }

    /// Fetches the artifacts of a phase that is [complete](Status::Complete). One that is missing
    /// or unavailable is tried four more times, which blocks for 750 ms.
    pub fn fetch(&self, phase: &Phase) -> Result<Vec<Vec<u8>>, Error> {
        let fetch = |file: &&str| {
            let name = self.name(phase, file)?;
            let missing =
                || Error::Unavailable(format!("{name} is missing, but its status is there"));
            let mut pauses = RETRIES.into_iter().map(Duration::from_millis);
            loop {
                let found = self.repository.get(&name);
                match (found.and_then(|it| it.ok_or_else(missing)), pauses.next()) {
                    (Err(Error::Unavailable(_)), Some(pause)) => thread::sleep(pause),
                    (outcome, _) => return outcome,
                }
            }
        };
        phase.artifacts.iter().map(fetch).collect()
    }

    /// The code, among `codes`, whose tag is the status of a phase that has
    /// [failed](Status::Failed). This is only for telling a person why: the failure stands anyway.
    pub fn diagnose<'c>(
        &self,
        phase: &Phase,
        codes: impl IntoIterator<Item = &'c str>,
    ) -> Option<&'c str> {
        let name = self.name(phase, phase.status).ok()?;
        // The draft's example script ends the tag with a newline.
        let tag = hex::decode(self.repository.get(&name).ok()??.trim_ascii()).ok()?;
        let mut codes = codes.into_iter();
        codes.find(|code| self.error_key.verify(&self.tagged(code), &tag).is_ok())
    }

    /// Removes the phases of an exchange that is over (section 4.6). Each status goes before its
    /// artifacts, so that nobody finds a status without them.
    pub fn remove(&self, phases: &[Phase]) -> Result<(), Error> {
        for phase in phases {
            for file in [phase.status].iter().chain(phase.artifacts) {
                self.repository.remove(&self.name(phase, file)?)?;
            }
        }
        Ok(())
    }

    fn name(&self, phase: &Phase, file: &str) -> Result<Name, Error> {
        Name::new(phase.channel, self.id, file)
    }

    /// What an error tag covers (section 4.4).
    fn tagged<'t>(&'t self, code: &'t str) -> [&'t [u8]; 3] {
        [self.id.as_bytes(), b":", code.as_bytes()]
    }
}
