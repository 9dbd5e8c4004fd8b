//! The five PDUs between two engines, and the public-key operations in them.
//!
//! In suite 6 with method 0 and pinned certificates, each side makes two X25519 key pairs and two
//! agreements (one for EDHOC, one for the secondary SA), one ES256 signature, and one verification.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use bp_safe_bpsec::{DtnTime, NodeId, Peers};
use bp_safe_core::{Authentication, Config, Engine, Event, Now, PeerConfig, Start, pki};
use bp_safe_crypto::rand_core::SeedableRng;
use bp_safe_crypto::{Curve, EphemeralKey, IdentityKey, KeyType, PrivateKey};
use bp_safe_edhoc::credential::{Credential, CredentialKind, Trust};
use bp_safe_edhoc::{Method, Suite};
use rand_chacha::ChaCha20Rng;

use crate::measure::{Case, time};

const CLOCK: DtnTime = DtnTime(820_000_000_000);

/// As the daemon loads its key, so that AWS-LC does the signing.
fn identity_key(rng: &mut ChaCha20Rng) -> PrivateKey {
    PrivateKey::generate(KeyType::P256, rng).unwrap().hedged()
}

fn configs(rng: &mut ChaCha20Rng) -> [Config; 2] {
    let nodes = ["ipn:1.0", "ipn:2.0"].map(|id| {
        let (node, key) = (id.parse::<NodeId>().unwrap(), identity_key(rng));
        let validity = pki::default_validity(CLOCK.to_unix_ms() / 1000);
        let certificate = Credential::parse(
            pki::self_signed(&node, &key, validity, rng)
                .unwrap()
                .as_bytes(),
        )
        .unwrap();
        (
            node,
            certificate
                .identity(CredentialKind::X5t, Arc::new(key))
                .unwrap(),
            certificate,
        )
    });
    [0, 1].map(|side| {
        let ((node, identity, _), (peer, _, certificate)) =
            (nodes[side].clone(), nodes[1 - side].clone());
        let mut trust = Trust::new(pki::profile());
        trust.pin(certificate);
        let mut auth = Authentication::new(identity, Arc::new(trust));
        (auth.suites, auth.methods) = (vec![Suite::from_id(6).unwrap()], vec![Method::SignSign]);
        let mut peer = PeerConfig::new(Peers::Node(peer), auth);
        peer.start = Start::OnDemand;
        let mut config = Config::new(node);
        config.peers.push(peer);
        config
    })
}

/// From the request to connect until both sides can send under the secondary SA. The engines encode
/// their records, and the store drops them.
pub(crate) fn engines() -> Case {
    let mut rng = ChaCha20Rng::seed_from_u64(1);
    let configs = configs(&mut rng);
    let now = Now::new(Duration::ZERO, Some(CLOCK));
    Box::new(move || {
        let start =
            |config| Engine::new(config, Box::new(ChaCha20Rng::from_rng(&mut rng)), now).unwrap();
        let mut engines = configs.clone().map(start);
        let endpoints = engines.each_ref().map(Engine::endpoint);
        let (mut pdus, mut can_send) = (0, [false; 2]);
        let elapsed = time(1, || {
            engines[0].connect(now, &configs[1].node, None).unwrap();
            for side in (0..2).cycle() {
                engines[side]
                    .commit(now, |writes| Ok::<_, Infallible>(_ = black_box(writes)))
                    .unwrap();
                while let Some(event) = engines[side].poll() {
                    can_send[side] |= matches!(event, Event::Install(sa) if sa.tx.is_some());
                }
                let Some(transmit) = engines[side].poll_transmit() else {
                    break;
                };
                engines[1 - side]
                    .handle_pdu(now, &endpoints[side], &transmit.pdu)
                    .unwrap();
                pdus += 1;
            }
        });
        assert_eq!((pdus, can_send), (5, [true; 2]));
        elapsed
    })
}

/// The same keys and calls that the engines use, and nothing else.
pub(crate) fn public_key_operations() -> Case {
    let mut rng = ChaCha20Rng::seed_from_u64(2);
    let key = identity_key(&mut rng);
    Box::new(move || {
        time(1, || {
            for _ in 0..2 {
                let [ours, theirs] =
                    [(); 2].map(|()| EphemeralKey::generate(Curve::X25519, &mut rng).unwrap());
                black_box((
                    ours.agree(theirs.public()).unwrap(),
                    theirs.agree(ours.public()).unwrap(),
                ));
                let signature = key.sign(ours.public()).unwrap();
                key.public_key().verify(ours.public(), &signature).unwrap();
            }
        })
    })
}
