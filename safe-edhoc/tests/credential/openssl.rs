//! A PKI made by the `openssl` command.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bp_safe_edhoc::credential::{
    Credential, CredentialError, Time, Trust, Verified, parse_private_key,
};
use tempfile::TempDir;

use crate::support::{PROFILE, Party};

pub(crate) const DAY: u64 = 24 * 60 * 60;

/// Arguments of `openssl genpkey`.
pub(crate) const P256: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-256";
pub(crate) const P384: &str = "-algorithm EC -pkeyopt ec_paramgen_curve:P-384";
pub(crate) const ED25519: &str = "-algorithm ED25519";
pub(crate) const X25519: &str = "-algorithm X25519";
pub(crate) const RSA: &str = "-algorithm RSA -pkeyopt rsa_keygen_bits:2048";

/// Extensions.
pub(crate) const CA: &str =
    "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign\n";
pub(crate) const LEAF: &str = "basicConstraints=critical,CA:FALSE
subjectAltName=critical,otherName:1.3.6.1.5.5.7.8.11;IA5STRING:ipn:1.0
keyUsage=critical,digitalSignature
extendedKeyUsage=1.3.6.1.5.5.7.3.35\n";

/// The real time, which `openssl` goes by, moved by some days.
pub(crate) fn in_days(days: i64) -> Time {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    Time::Unix((now + 60).saturating_add_signed(days * DAY as i64))
}

/// A folder in which the subject NAME has NAME.key and NAME.crt.
pub(crate) struct Pki(TempDir);

impl Pki {
    pub(crate) fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// `root` (300 days), which issued `sub` (200 days), which issued `node` (100 days).
    pub(crate) fn new() -> Self {
        let pki = Self::empty();
        pki.certify("root", P256, "root", CA, "-days 300");
        pki.certify("sub", P256, "root", CA, "-days 200");
        pki.issue("node", "sub", LEAF);
        pki
    }

    /// Runs `openssl` with arguments that spaces separate, and returns its output.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &str) -> Vec<u8> {
        let mut command = Command::new("openssl");
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path());
        let output = command.output().expect("openssl is not installed");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "openssl {arguments}: {errors}");
        output.stdout
    }

    pub(crate) fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(file), content).unwrap();
    }

    /// The files that spaces separate, one after another.
    pub(crate) fn read(&self, files: &str) -> Vec<u8> {
        let read = |file| fs::read(self.0.path().join(file)).unwrap();
        files.split_whitespace().flat_map(read).collect()
    }

    /// Makes a P-256 key and a certificate for 100 days.
    pub(crate) fn issue(&self, name: &str, issuer: &str, extensions: &str) {
        self.certify(name, P256, issuer, extensions, "-days 100");
    }

    /// Makes a key and a certificate. `options` go to `openssl x509`.
    pub(crate) fn certify(
        &self,
        name: &str,
        algorithm: &str,
        issuer: &str,
        extensions: &str,
        options: &str,
    ) {
        self.run(&format!("genpkey {algorithm} -out {name}.key"));
        self.renew(name, issuer, extensions, options);
    }

    /// Makes a certificate for a key that exists.
    pub(crate) fn renew(&self, name: &str, issuer: &str, extensions: &str, options: &str) {
        self.write("extensions", extensions);
        let signer = if name == issuer {
            format!("-key {name}.key")
        } else {
            self.run(&format!("pkey -in {name}.key -pubout -out {name}.pub"));
            format!("-CA {issuer}.crt -CAkey {issuer}.key -force_pubkey {name}.pub")
        };
        self.run(&format!(
            "x509 -new -subj /C=SE/O=Example/CN={name} {signer} -extfile extensions {options} -out {name}.crt"
        ));
    }

    /// A version 2 CRL of `ca` that lists the certificates of `revoked`, and is due in a day.
    pub(crate) fn crl(&self, ca: &str, revoked: &[&str]) -> Vec<u8> {
        self.write("crlnumber", "01\n");
        self.crl_with(ca, revoked, "crlnumber=crlnumber")
    }

    /// The same with other `settings` in the CA's section.
    pub(crate) fn crl_with(&self, ca: &str, revoked: &[&str], settings: &str) -> Vec<u8> {
        self.write("index", "");
        self.write(
            "ca.cnf",
            format!("[own]\ndatabase=index\ndefault_md=sha256\n{settings}\n"),
        );
        let command = format!("ca -config ca.cnf -name own -cert {ca}.crt -keyfile {ca}.key");
        for name in revoked {
            self.run(&format!("{command} -revoke {name}.crt"));
        }
        self.run(&format!("{command} -gencrl -crldays 1"))
    }

    pub(crate) fn der(&self, name: &str) -> Vec<u8> {
        self.run(&format!("x509 -in {name}.crt -outform DER"))
    }

    fn certificates(&self, names: &str) -> Vec<u8> {
        names
            .split_whitespace()
            .flat_map(|name| self.read(&format!("{name}.crt")))
            .collect()
    }

    /// The first of `names`, with the others as its chain.
    pub(crate) fn party(&self, names: &str) -> Party {
        let key = self.read(&format!("{}.key", names.split(' ').next().unwrap()));
        Party {
            credential: Credential::parse(&self.certificates(names)).unwrap(),
            key: Arc::new(parse_private_key(&key).unwrap()),
        }
    }

    pub(crate) fn trusting(&self, names: &str) -> Trust {
        let mut trust = Trust::new(PROFILE);
        trust.add_anchors(&self.certificates(names)).unwrap();
        trust
    }

    /// Presents the chain `names` now, as x5chain and as c5c, which must fare alike.
    #[track_caller]
    pub(crate) fn present(&self, names: &str, trust: &Trust) -> Result<Verified, CredentialError> {
        self.party(names).present(trust, in_days(0))
    }
}
