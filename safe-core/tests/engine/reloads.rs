//! What new settings do to handshakes in progress, and to the credentials behind SAs.

use std::sync::Arc;

use bp_safe_core::sim::harness::{Checked, Request, Side, credential, node};
use bp_safe_core::{Authentication, pki};
use bp_safe_crypto::{IdentityKey, KeyType, PrivateKey, Secret};
use bp_safe_edhoc::credential::{CredentialKind, Trust};

use crate::support::{Lab, RTT, assert_mentions, configs};

#[test]
fn reloads_more_frequent_than_the_round_trip_do_not_delay_a_handshake() -> Checked {
    let mut lab = Lab::new(configs());
    for _ in 0..12 {
        lab.run_for(RTT / 4)?;
        lab.reconfigure(Side::A, |_| {})?;
    }
    assert_eq!((lab.sent().len(), lab.sending(Side::B).len()), (5, 1));
    Ok(())
}

#[test]
fn sas_stop_when_the_name_of_their_credential_is_given_to_another_key() -> Checked {
    let [old, new] = [1, 2].map(|seed| {
        let key = PrivateKey::from_secret(KeyType::P256, &Secret::new(vec![seed; 32])).unwrap();
        let credential =
            pki::raw_public_key(&node("ipn:1.0"), key.public_key(), Some(b"kid")).unwrap();
        let mut trust = Trust::new(pki::profile());
        trust.pin(credential.clone());
        (
            credential
                .identity(CredentialKind::Kid, Arc::new(key))
                .unwrap(),
            Arc::new(trust),
        )
    });
    let mut configs = configs();
    let (identity, pinned) = credential("ipn:2.0", KeyType::P256);
    let mut trust = Trust::new(pki::profile());
    trust.pin(pinned);
    configs[Side::A].peers[0].auth = Authentication::new(old.0, Arc::new(trust));
    configs[Side::B].peers[0].auth = Authentication::new(identity, old.1);
    let mut lab = Lab::new(configs).connected()?;

    let before = lab.sent().len();
    lab.reconfigure(Side::B, |config| config.peers[0].auth.trust = new.1)?;
    assert_eq!(lab.sas(Side::B).count(), 0);
    assert_mentions(&lab.failures(Side::B), &["another credential"]);
    lab.end_empty()?;
    assert_eq!(lab.sent().len() - before, 3, "one teardown tells the peer");
    Ok(())
}

#[test]
fn a_reauthentication_ends_only_when_the_new_primary_sa_is_in_use() -> Checked {
    let mut lab = Lab::established()?;
    let old = lab.primary(Side::A).local_sai;
    lab.ask(Side::A, Request::Reauthenticate, None)?.unwrap();
    assert_ne!(lab.primary(Side::A).local_sai, old);
    Ok(())
}
