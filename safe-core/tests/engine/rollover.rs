//! A CA that has two keys, and a peer that has many certificates.

use std::sync::Arc;
use std::time::Duration;

use bp_safe_core::sim::harness::{Checked, Moment, Side};
use bp_safe_core::{Authentication, pki};
use bp_safe_edhoc::Identity;
use bp_safe_edhoc::credential::{CredentialKind, Trust};

use crate::maker::{Pki, ca, extension, leaf};
use crate::support::puppet::{EAD_LABEL, Puppet, SC, offer};
use crate::support::{Lab, assert_mentions, configs};

fn identity(pki: &Pki, chain: &str) -> Identity {
    let key = pki.key(chain.split(' ').next().unwrap());
    let credential = pki.credential(chain);
    credential.identity(CredentialKind::X5chain, key).unwrap()
}

fn trust(pki: &Pki, lists: &[Vec<u8>]) -> Arc<Trust> {
    let mut trust = Trust::new(pki::profile());
    trust.add_anchors(&pki.der("root")).unwrap();
    lists.iter().for_each(|list| trust.add_crls(list).unwrap());
    Arc::new(trust)
}

#[test]
fn a_reload_or_restart_during_a_rollover_keeps_the_sas_until_the_right_key_revokes() -> Checked {
    for key_ids in [true, false] {
        let mut pki = Pki::empty(1, key_ids);
        pki.issue("root", "root", &ca());
        // Both certificates have serial number 1.
        for (sub, label, node) in [("sub#1", "a", "ipn:1.0"), ("sub#2", "b", "ipn:2.0")] {
            pki.issue(sub, "root", &ca());
            pki.issue(label, sub, &leaf(node));
        }
        let lists = |old: &[&str], new: &[&str]| [pki.crl("sub#1", old), pki.crl("sub#2", new)];
        let mut configs = configs();
        for (side, chain) in [(Side::A, "a sub#1"), (Side::B, "b sub#2")] {
            let trust = trust(&pki, &lists(&[], &[]));
            configs[side].peers[0].auth = Authentication::new(identity(&pki, chain), trust);
        }
        let mut lab = Lab::new(configs).connected()?;
        let sai = lab.sa(Side::B).local_sai.clone();
        let reload = |lab: &mut Lab, lists: [Vec<u8>; 2]| {
            let trust = trust(&pki, &lists);
            lab.reconfigure(Side::B, |config| config.peers[0].auth.trust = trust)
        };
        for revoked in [&[][..], &["b"]] {
            reload(&mut lab, lists(&[], revoked))?;
            lab.restart(Side::B, Moment::Idle, true)?;
            lab.end_without_loss()?;
            assert_eq!(
                (&lab.sa(Side::B).local_sai, lab.report().handshakes),
                (&sai, 1)
            );
        }
        reload(&mut lab, lists(&["a"], &[]))?;
        assert_eq!(lab.sas(Side::B).count(), 0);
        assert_mentions(&lab.failures(Side::B), &["is revoked"]);
    }
    Ok(())
}

#[test]
fn a_peer_with_ever_new_certificates_loses_the_sas_of_the_oldest() {
    let mut pki = Pki::empty(1, false);
    pki.issue("root", "root", &ca());
    pki.issue("b", "root", &leaf("ipn:2.0"));
    let auth = Authentication::new(identity(&pki, "b"), trust(&pki, &[]));
    let mut puppet = Puppet::unauthenticated(|config| config.peers[0].auth = auth);
    let bulky = [
        leaf("ipn:1.0"),
        extension(&[0x2a, 3, 4], false, &[0; 15_000]),
    ]
    .concat();
    for number in 0..30 {
        pki.issue("a", "root", &bulky);
        puppet.identities[0] = identity(&pki, "a");
        puppet.lone.wait(Duration::from_millis(100));
        puppet.authenticate(&[b'c', number], -EAD_LABEL, &[Puppet::capabilities()]);
        puppet.run(SC, offer(&[b's', number]));
    }
    assert_eq!(puppet.lone.sas.len(), 16);
    assert!(puppet.sa(&[b's', 29]).tx.is_some());
    assert_mentions(
        &format!("{:?}", puppet.lone.notices),
        &["256 KiB of other credentials"],
    );
}
