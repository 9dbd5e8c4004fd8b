//! The CA's folder: making it, from nothing or from an existing CA, and opening it.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bp_safe_bpsec::NodeId;
use bp_safe_core::pki;
use bp_safe_crypto::{CryptoRng, IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{
    self, Credential, CredentialError, Issuer, IssuerKey, MAX_FILE_SIZE, Trust,
};
use rusqlite::Connection;

use crate::authority::{Signer, record, record_revocation};
use crate::{Authority, Error, register};

const CERTIFICATE: &str = "ca.crt";
const KEY: &str = "ca.key";
const VERIFIER_KEY: &str = "verifier.key";
const ROSTER_KEY: &str = "roster.key";
const REGISTER: &str = "register.sqlite";

/// How long a new CA is valid: thirty years.
const LIFETIME: u64 = 30 * 31_557_600;

/// The most PEM in `ca.crt`. It travels to each node twice, within one artifact.
const MAX_CERTIFICATES_SIZE: usize = 24 << 10;

/// A CA that exists, with what it has done so far, on its way into a new folder.
pub struct Import {
    signer: Signer,
    key: Secret,
    issued: Vec<(NodeId, Credential)>,
    revoked: Vec<(Vec<u8>, u64)>,
}

impl Import {
    /// Takes the content of two files: the CA's certificate with those of its issuers, and its key.
    pub fn new(certificates: &[u8], key: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            signer: signer(certificates, key)?,
            key: key.into(),
            issued: Vec::new(),
            revoked: Vec::new(),
        })
    }

    /// Carries over the entries of the CA's revocation lists in a file.
    pub fn add_crls(&mut self, file: &[u8]) -> Result<(), CredentialError> {
        // This refuses the kinds of list that nodes refuse, such as a delta CRL.
        self.signer.trust.clone().add_crls(file)?;
        self.revoked.extend(self.signer.issuer.read_crls(file)?);
        Ok(())
    }

    /// Enters the node certificates in a file in the register, so that they can be revoked.
    pub fn add_issued(&mut self, file: &[u8]) -> Result<(), CredentialError> {
        for credential in Credential::parse_all(file)? {
            let node = pki::node_of(&credential)?;
            if !self.signer.issuer.has_issued(&credential) {
                return Err(CredentialError::Unexpected {
                    expected: "certificates that this CA has issued",
                    found: format!("another issuer's, for {node}"),
                });
            }
            self.issued.push((node, credential));
        }
        Ok(())
    }
}

impl Authority {
    /// Makes a root CA with a P-256 key in `dir`, which is made if need be.
    pub fn create(
        dir: &Path,
        name: &str,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Error> {
        let key = PrivateKey::generate(KeyType::P256, rng)?;
        let validity = *pki::default_validity(now).start()..=now.saturating_add(LIFETIME);
        let pem = credential::self_signed_ca(&pki::profile(), name, &key, validity, rng)?;
        let import = Import::new(pem.as_bytes(), credential::private_key_pem(&key)?.expose())?;
        Self::import(dir, import, now, rng)
    }

    /// Like [`create`](Self::create), for a CA that exists. It is refused if nodes would refuse
    /// what it issues. No file is ever replaced, and a failure leaves none behind.
    pub fn import(
        dir: &Path,
        mut import: Import,
        now: u64,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Error> {
        import.signer.try_out(now, rng)?;
        let mut new_key = || -> Result<Secret, Error> {
            let key = PrivateKey::generate(KeyType::Ed25519, rng)?;
            Ok(credential::private_key_pem(&key)?)
        };
        let files = [
            (CERTIFICATE, 0o644, import.signer.anchors.as_bytes().into()),
            (KEY, 0o600, import.key),
            (VERIFIER_KEY, 0o600, new_key()?),
            (ROSTER_KEY, 0o600, new_key()?),
            (REGISTER, 0o600, Secret::default()),
        ];
        import
            .issued
            .sort_by_key(|(_, it)| it.not_after().unwrap_or(u64::MAX));
        let entries = |register: &Connection| {
            let (mut issued, mut revoked) = (import.issued.iter(), import.revoked.iter());
            issued.try_for_each(|(node, credential)| record(register, node, credential, None))?;
            revoked.try_for_each(|(serial, time)| record_revocation(register, serial, *time))
        };
        let mut written = Vec::new();
        write_all(dir, &files, &mut written)
            .and_then(|()| register::create(&dir.join(REGISTER), entries))
            .inspect_err(|_| written.iter().for_each(|path| drop(fs::remove_file(path))))?;
        Self::open(dir)
    }

    /// Opens the CA in `dir`. A key that others can read is refused.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let path = dir.join(REGISTER);
        if matches!(path.try_exists(), Ok(false)) {
            return Err(Error::Storage(format!(
                "{} is not a CA's folder, since it has no {REGISTER}; make one with `bpsafe ca init`",
                dir.display()
            )));
        }
        require_private(&path)?;
        let read_key = |name| {
            let path = dir.join(name);
            require_private(&path).and_then(|()| read(&path))
        };
        let ed25519 = |name| match credential::parse_private_key(read_key(name)?.expose()) {
            Ok(key) if key.public_key().key_type() == KeyType::Ed25519 => Ok(key),
            Ok(_) => Err(unusable(&dir.join(name), "the key must be Ed25519")),
            Err(error) => Err(unusable(&dir.join(name), error)),
        };
        let (certificates, key) = (read(&dir.join(CERTIFICATE))?, read_key(KEY)?);
        let signer = signer(certificates.expose(), key.expose());
        let both = format!("{} and {KEY}", dir.join(CERTIFICATE).display());
        Ok(Self {
            signer: signer.map_err(|error| unusable(both.as_ref(), error))?,
            verifier_key: ed25519(VERIFIER_KEY)?,
            roster_key: ed25519(ROSTER_KEY)?,
            register: register::open(&path)?,
        })
    }
}

fn signer(certificates: &[u8], key: &[u8]) -> Result<Signer, Error> {
    let anchors = credential::certificates_pem(certificates)?;
    if anchors.len() > MAX_CERTIFICATES_SIZE {
        return Err(Error::Invalid(format!(
            "the CA's certificates take more than {} KiB; give only its own chain",
            MAX_CERTIFICATES_SIZE >> 10
        )));
    }
    let key = match credential::parse_rsa_private_key(key) {
        Some(der) => rsa_key(&der)?,
        None => IssuerKey::Identity(Arc::new(credential::parse_private_key(key)?)),
    };
    let mut trust = Trust::new(pki::profile());
    trust.add_anchors(anchors.as_bytes())?;
    Ok(Signer {
        issuer: Issuer::new(anchors.as_bytes(), key)?,
        trust,
        anchors,
    })
}

#[cfg(feature = "rsa")]
fn rsa_key(der: &Secret) -> Result<IssuerKey, Error> {
    use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
    let key = RsaKeyPair::from_der(der.expose()).map_err(|error| {
        Error::Invalid(format!(
            "an RSA key must be sound, with 2048 to 8192 bits: {error}"
        ))
    })?;
    Ok(IssuerKey::Rsa(Box::new(move |message| {
        let mut signature = vec![0; key.public_modulus_len()];
        let rng = aws_lc_rs::rand::SystemRandom::new();
        key.sign(&RSA_PKCS1_SHA256, &rng, message, &mut signature)
            .ok()?;
        Some(signature)
    })))
}

#[cfg(not(feature = "rsa"))]
fn rsa_key(_: &Secret) -> Result<IssuerKey, Error> {
    Err(Error::Invalid("this build cannot sign with RSA".to_owned()))
}

/// Notes in `written` each file that it has made.
fn write_all(
    dir: &Path,
    files: &[(&str, u32, Secret)],
    written: &mut Vec<PathBuf>,
) -> Result<(), Error> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
    made.map_err(|error| unusable(dir, error))?;
    for (name, mode, content) in files {
        let path = dir.join(name);
        let mut write = || {
            let mut options = File::options();
            let mut file = options
                .write(true)
                .create_new(true)
                .mode(*mode)
                .open(&path)?;
            written.push(path.clone());
            file.write_all(content.expose())?;
            file.sync_all()
        };
        write().map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => {
                unusable(&path, "it already exists, and is left as it is")
            }
            _ => unusable(&path, error),
        })?;
    }
    let synced = File::open(dir).and_then(|dir| dir.sync_all());
    synced.map_err(|error| unusable(dir, error))
}

fn read(path: &Path) -> Result<Secret, Error> {
    let read = || -> io::Result<Secret> {
        let (file, limit) = (File::open(path)?, MAX_FILE_SIZE as u64 + 1);
        // A buffer that never grows leaves no copy of a key in freed memory.
        let mut content = Vec::with_capacity(limit.min(file.metadata()?.len()) as usize + 1);
        file.take(limit).read_to_end(&mut content)?;
        Ok(Secret::new(content))
    };
    read().map_err(|error| unusable(path, error))
}

fn require_private(path: &Path) -> Result<(), Error> {
    let metadata = fs::metadata(path).map_err(|error| unusable(path, error))?;
    match metadata.permissions().mode() & 0o777 {
        mode if mode & 0o077 == 0 => Ok(()),
        mode => Err(unusable(
            path,
            format_args!("its permissions ({mode:04o}) open it to others; run chmod 600 on it"),
        )),
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::Storage(format!("{}: {why}", path.display()))
}
