//! TLS 1.3 for TCPCL (RFC 9174 section 4.4), with the policy that section 4.4.5 recommends.
//!
//! Both sides present a certificate, which is judged exactly as in the SAFE handshake: by the pins,
//! anchors and revocation lists of the peer that it names. Names and addresses in it are ignored.

use std::fmt;
use std::sync::Arc;

use bp_safe_bpsec::NodeId;
use bp_safe_core::pki;
use bp_safe_crypto::{IdentityKey, KeyType};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Time, Trust};
use bp_safe_edhoc::{IdCred, KeyUse};
use minicbor::Encoder;
use tokio::net::TcpStream;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::{CertifiedKey, Signer, SigningKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, OtherError,
    ServerConfig, SignatureAlgorithm, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::pump::Connection;
use crate::node::pdu::ByPeer;
use crate::options::Clock;
use crate::settings::Settings;

/// The COSE header parameter that holds a chain of certificates (RFC 9360).
const X5CHAIN: u8 = 33;

pub(crate) struct Tls {
    verifier: Arc<Verifier>,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// What `settings` ask for, if they ask for TLS.
    pub(crate) fn new(settings: &Settings) -> Result<Option<Self>, String> {
        let Some(identity) = &settings.tls else {
            return Ok(None);
        };
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let peers = settings.safe.peers.iter().map(|peer| {
            let trust = (Arc::clone(&peer.auth.trust), peer.auth.check_time);
            (peer.nodes.clone(), trust)
        });
        let verifier = Arc::new(Verifier {
            peers: peers.collect(),
            clock: settings.options.clock.clone(),
            algorithms: provider.signature_verification_algorithms,
        });
        let chain = identity.chain.iter().cloned().map(Into::into).collect();
        let key = CertifiedKey::new(chain, Arc::new(Key(Arc::clone(&identity.key))));
        let (own, versions) = (
            Arc::new(SingleCertAndKey::from(key)),
            [&rustls::version::TLS13],
        );

        let mut client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(own.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(own);
        // Sessions last long, so each may as well prove its key afresh.
        (client.resumption, server.send_tls13_tickets) = (Resumption::disabled(), 0);
        Ok(Some(Self {
            verifier,
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
        }))
    }

    /// Gives the secured connection, and the other side's certificates.
    pub(super) async fn handshake(
        &self,
        tcp: TcpStream,
        is_active: bool,
    ) -> Result<(Box<dyn Connection>, Vec<Vec<u8>>), String> {
        let handshake = async {
            Ok::<_, std::io::Error>(match is_active {
                true => {
                    let name = ServerName::from(tcp.peer_addr()?.ip());
                    TlsStream::from(self.connector.connect(name, tcp).await?)
                }
                false => self.acceptor.accept(tcp).await?.into(),
            })
        };
        let connection = handshake.await.map_err(|error| {
            match error.get_ref().and_then(|it| it.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(CertificateError::Other(why))) => {
                    why.to_string()
                }
                _ => format!("the TLS handshake failed: {error}"),
            }
        })?;
        let chain = connection.get_ref().1.peer_certificates();
        let chain = chain.unwrap_or_default().iter().map(|it| it.to_vec());
        let chain = chain.collect();
        Ok((Box::new(connection), chain))
    }

    /// Checks that `chain` is trusted, at this moment, for `node`.
    pub(super) fn authenticate(&self, node: &NodeId, chain: &[Vec<u8>]) -> Result<(), String> {
        self.verifier.verify(node, chain)
    }
}

struct Verifier {
    /// What each peer is checked against, and whether validity periods count.
    peers: ByPeer<(Arc<Trust>, bool)>,
    clock: Clock,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn verify(&self, node: &NodeId, chain: &[Vec<u8>]) -> Result<(), String> {
        let refused =
            |why: &dyn fmt::Display| format!("its certificate for {node} is refused: {why}");
        let peer = self.peers.get(node);
        let (trust, check_time) = peer.ok_or_else(|| refused(&"that node is no peer"))?;
        let time = match self.clock.read() {
            _ if !check_time => Time::Ignore,
            Some(now) => Time::Unix(now.to_unix_ms() / 1000),
            None => Time::Unknown,
        };
        let id_cred = IdCred::from_map(&x5chain(chain)).map_err(|error| refused(&error))?;
        let is_node = |name: &str| name.parse::<NodeId>().is_ok_and(|named| named == *node);
        let verified = trust.verify(&id_cred, &[CredentialKind::X5chain], time, &is_node);
        let identity = verified.map_err(|error| refused(&error))?.identity;
        match identity.permits(KeyUse::Signature) {
            true => Ok(()),
            false => Err(refused(&"its key usage does not allow signatures")),
        }
    }

    /// The node ID comes only after the handshake. Until then, any that the certificate names will do.
    fn verify_any(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
    ) -> Result<(), rustls::Error> {
        let chain: Vec<_> = ([own].into_iter().chain(issuers))
            .map(|it| it.to_vec())
            .collect();
        let verify = || {
            let credential = Credential::parse(own)
                .map_err(|error| format!("its certificate is refused: {error}"))?;
            let nodes = pki::nodes_of(&credential);
            // One attempt, however many names the certificate has.
            let node = nodes.iter().find(|node| self.peers.get(node).is_some());
            let node = node.or(nodes.first());
            self.verify(node.ok_or("its certificate names no node")?, &chain)
        };
        verify().map_err(|why| {
            let why = Box::<dyn std::error::Error + Send + Sync>::from(why);
            CertificateError::Other(OtherError(why.into())).into()
        })
    }
}

/// The header map that names a credential by this chain.
fn x5chain(chain: &[Vec<u8>]) -> Vec<u8> {
    let mut map = Encoder::new(Vec::new());
    // Writing to a vector cannot fail.
    let _ = map.map(1).and_then(|map| map.u8(X5CHAIN));
    if chain.len() != 1 {
        let _ = map.array(chain.len() as u64);
    }
    for certificate in chain {
        let _ = map.bytes(certificate);
    }
    map.into_writer()
}

/// The methods that the two verifiers of rustls have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::Error::General("TLS 1.2 is not allowed".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.verify_any(own, issuers)?;
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.verify_any(own, issuers)?;
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Verifier")
    }
}

/// The node's key, which rustls uses without ever holding it.
#[derive(Clone)]
struct Key(Arc<dyn IdentityKey>);

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let is_offered = offered.contains(&self.scheme());
        is_offered.then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.scheme() {
            SignatureScheme::ED25519 => SignatureAlgorithm::ED25519,
            _ => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature = self.0.sign(message);
        let signature = signature.map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(match self.scheme() {
            SignatureScheme::ED25519 => signature,
            _ => ecdsa_der(&signature),
        })
    }

    fn scheme(&self) -> SignatureScheme {
        match self.0.public_key().key_type() {
            KeyType::P256 => SignatureScheme::ECDSA_NISTP256_SHA256,
            KeyType::P384 => SignatureScheme::ECDSA_NISTP384_SHA384,
            _ => SignatureScheme::ED25519,
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

/// `r | s` as a sequence of two integers. Up to P-384, each length fits in one byte.
fn ecdsa_der(signature: &[u8]) -> Vec<u8> {
    let integer = |number: &[u8]| {
        let zeros = number.iter().take_while(|byte| **byte == 0).count();
        let digits = &number[zeros..];
        let sign = &[0][..usize::from(digits.first().is_none_or(|first| *first >= 0x80))];
        [&[0x02, (sign.len() + digits.len()) as u8], sign, digits].concat()
    };
    let (r, s) = signature.split_at(signature.len() / 2);
    let both = [integer(r), integer(s)].concat();
    [&[0x30, both.len() as u8], &both[..]].concat()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_signature_has_minimal_positive_integers() {
        let der = super::ecdsa_der(&[0, 0, 0x7f, 0, 0x80, 1]);
        assert_eq!(der, [0x30, 8, 2, 1, 0x7f, 2, 3, 0, 0x80, 1]);
    }
}
