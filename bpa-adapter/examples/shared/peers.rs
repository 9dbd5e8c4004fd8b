//! Nodes with fresh keys. A real node loads its key and certificates from files instead.

use std::error::Error;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bp_safe_adapter::os_rng;
use bp_safe_bpsec::{NodeId, Peers};
use bp_safe_core::{Authentication, Config, PeerConfig, Start, pki};
use bp_safe_crypto::{KeyType, PrivateKey};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};

/// The settings of two nodes that pin each other's certificates. The first starts the handshake.
pub(crate) fn pair(first: &str, second: &str) -> Result<[Config; 2], Box<dyn Error>> {
    let (first, second) = (Member::new(first)?, Member::new(second)?);
    Ok([
        first.config(&second, Start::Boot)?,
        second.config(&first, Start::OnDemand)?,
    ])
}

struct Member {
    node: NodeId,
    key: Arc<PrivateKey>,
    certificate: Credential,
}

impl Member {
    fn new(node: &str) -> Result<Self, Box<dyn Error>> {
        let (node, mut rng) = (node.parse()?, os_rng());
        let key = Arc::new(PrivateKey::generate(KeyType::P256, &mut *rng)?);
        let validity =
            pki::default_validity(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs());
        let pem = pki::self_signed(&node, &*key, validity, &mut *rng)?;
        Ok(Self {
            node,
            key,
            certificate: Credential::parse(pem.as_bytes())?,
        })
    }

    fn config(&self, peer: &Self, start: Start) -> Result<Config, Box<dyn Error>> {
        let identity = self
            .certificate
            .identity(CredentialKind::X5t, self.key.clone())?;
        let mut trust = Trust::new(pki::profile());
        trust.pin(peer.certificate.clone());
        let auth = Authentication::new(identity, Arc::new(trust));
        let mut entry = PeerConfig::new(Peers::Node(peer.node.clone()), auth);
        entry.start = start;
        let mut config = Config::new(self.node.clone());
        config.peers.push(entry);
        Ok(config)
    }
}
