//! CAs that have several keys under one name. The serial numbers of their certificates collide.

use bp_safe_edhoc::credential::{Time, Trust};

use crate::maker::{NOW, Pki, ca, damaged, in_year, leaf};
use crate::support::{NODE, PROFILE, Party, chain, refused, verify};

/// `sub#1` has issued `a1` and `a2`, and `sub#2` has issued `b1` and `b2`. `root#1` has issued
/// the first and `root` the second.
fn rolled_over(key_ids: bool, root: &str) -> Pki {
    let mut pki = Pki::empty(1, key_ids);
    for (label, issuer) in [
        ("root#1", "root#1"),
        ("root#2", "root#2"),
        ("sub#1", "root#1"),
        ("sub#2", root),
    ] {
        pki.issue(label, issuer, &ca());
    }
    for (label, issuer) in [
        ("a1", "sub#1"),
        ("a2", "sub#1"),
        ("b1", "sub#2"),
        ("b2", "sub#2"),
    ] {
        pki.issue(label, issuer, &leaf(NODE));
    }
    pki
}

fn with_lists(mut trust: Trust, lists: &[&Vec<u8>]) -> Trust {
    lists.iter().for_each(|list| trust.add_crls(list).unwrap());
    trust
}

#[test]
fn each_list_revokes_what_its_key_signed_in_any_order_of_files_and_callers() {
    for (key_ids, root) in [
        (true, "root#1"),
        (false, "root#1"),
        (true, "root#2"),
        (false, "root#2"),
    ] {
        let pki = rolled_over(key_ids, root);
        let (old, new) = (pki.crl("sub#1", &["a1"]), pki.crl("sub#2", &["b2"]));
        let mut callers = [
            ("a1 sub#1", false),
            ("a2 sub#1", true),
            ("b1 sub#2", true),
            ("b2 sub#2", false),
        ];
        for cas in ["root#1 root#2", "sub#2 root#2 sub#1 root#1", "sub#1 sub#2"] {
            for lists in [[&old, &new], [&new, &old]] {
                // The lists may also come before the CAs.
                let mut late = with_lists(Trust::new(PROFILE), &lists);
                late.add_anchors(&pki.der(cas)).unwrap();
                for trust in [with_lists(pki.trusting(cas), &lists), late] {
                    for (chain, is_good) in callers {
                        match pki.present(chain, &trust) {
                            verdict if is_good => drop(verdict.unwrap()),
                            verdict => refused(verdict, "is revoked"),
                        }
                    }
                    callers.reverse();
                }
                callers.rotate_left(1);
            }
        }
    }
}

#[test]
fn a_root_revokes_only_the_intermediate_that_its_own_key_signed() {
    for key_ids in [true, false] {
        let pki = rolled_over(key_ids, "root#2");
        let list = pki.crl("root#1", &["sub#1"]);
        // In the last, `sub#2` is an anchor whose issuer only its key identifier tells.
        let unheld = key_ids.then_some("sub#1 sub#2");
        for cas in ["root#1 root#2", "root#1 root#2 sub#1 sub#2"]
            .into_iter()
            .chain(unheld)
        {
            let trust = with_lists(pki.trusting(cas), &[&list]);
            refused(pki.present("a1 sub#1", &trust), "\"sub\" (serial 02)");
            pki.present("b1 sub#2", &trust).unwrap();
        }
    }
}

#[test]
fn a_root_is_not_revoked_by_the_serial_number_of_its_namesake() {
    let pki = rolled_over(false, "root#2");
    let list = pki.crl("root#1", &["root#1"]);
    let trust = with_lists(pki.trusting("root#1 root#2"), &[&list]);
    refused(pki.present("a1 sub#1", &trust), "\"root\" (serial 01)");
    pki.present("b1 sub#2", &trust).unwrap();
}

#[test]
fn a_new_root_key_that_the_old_one_certifies_has_its_own_list() {
    let mut pki = rolled_over(false, "root#2");
    pki.issue("root#2", "root#1", &ca());
    let presented = chain(33, &[&pki.der("b1"), &pki.der("sub#2"), &pki.der("root#2")]);
    let verdict = |revoked| {
        let trust = with_lists(pki.trusting("root#1"), &[&pki.crl("root#1", &[revoked])]);
        verify(&trust, &presented, NOW)
    };
    verdict("sub#1").unwrap();
    refused(verdict("root#2"), "\"root\" (serial 03)");
}

#[test]
fn a_key_without_a_list_passes_only_if_the_other_list_is_shown_to_be_anothers() {
    for (key_ids, cas, passes) in [
        (true, "root#1", true),
        (false, "root#1 sub#1", true),
        (false, "root#1", false),
    ] {
        let pki = rolled_over(key_ids, "root#1");
        let trust = with_lists(pki.trusting(cas), &[&pki.crl("sub#1", &["a1"])]);
        // The verdict is the same before and after the list's own key has been seen.
        for _ in 0..2 {
            match pki.present("b1 sub#2", &trust) {
                verdict if passes => drop(verdict.unwrap()),
                verdict => refused(verdict, "trust the certificate of each"),
            }
            pki.present("a2 sub#1", &trust).unwrap();
        }
    }
}

#[test]
fn a_list_that_nothing_signed_fails_closed() {
    const WORDS: &str = "CRL of \"sub\" was not signed by that CA";
    for key_ids in [true, false] {
        let pki = rolled_over(key_ids, "root#1");
        let (bad, new) = (damaged(pki.crl("sub#1", &["a1"])), pki.crl("sub#2", &[]));
        refused(pki.trusting("root#1 sub#1 sub#2").add_crls(&bad), WORDS);

        let trust = with_lists(pki.trusting("root#1"), &[&bad, &new]);
        pki.present("b1 sub#2", &trust).unwrap();
        refused(pki.present("a2 sub#1", &trust), WORDS);
        if key_ids {
            let trust = with_lists(trust, &[&pki.crl("sub#1", &[])]);
            refused(pki.present("a1 sub#1", &trust), WORDS);
        }
    }
}

#[test]
fn a_pinned_certificate_is_revoked_unless_the_list_is_shown_to_be_another_keys() {
    for (key_ids, chain, cas, is_spared) in [
        (true, "", "", true),
        (false, "sub#2", "", true),
        (false, "", "sub#1 sub#2", true),
        (false, "", "", false),
    ] {
        let pki = rolled_over(key_ids, "root#1");
        let verdict = |revoked: &[&str]| {
            let mut trust = pki.party(&format!("b1 {chain}")).pinned();
            if !cas.is_empty() {
                trust.add_anchors(&pki.der(cas)).unwrap();
            }
            let lists = [&pki.crl("sub#1", &["a1"]), &pki.crl("sub#2", revoked)];
            // The chain that the peer sends proves nothing about a pinned certificate.
            pki.present("b1 sub#2", &with_lists(trust, &lists))
        };
        assert_eq!(verdict(&[]).is_ok(), is_spared, "{chain} {cas}");
        refused(verdict(&["b1"]), "is revoked");
    }
}

#[test]
fn c509_cas_and_pins_are_matched_to_their_lists_too() {
    let pki = rolled_over(false, "root#1");
    let c509 = |label| pki.credential(label).to_c509().unwrap();
    let mut trust = Trust::new(PROFILE);
    for label in ["sub#1", "sub#2"] {
        trust.add_anchors(&c509(label).to_file()).unwrap();
    }
    let mut trust = with_lists(trust, &[&pki.crl("sub#1", &["a1"])]);
    for _ in ["by anchor", "by pin"] {
        for (label, is_good) in [("a1", false), ("b1", true)] {
            let (credential, key) = (c509(label), pki.key(label));
            let party = Party { credential, key };
            assert_eq!(party.present(&trust, NOW).is_ok(), is_good, "{label}");
            trust.pin(party.credential);
        }
    }
}

#[test]
fn a_fresh_list_of_one_key_does_not_hide_that_the_others_is_stale() {
    for (key_ids, cas) in [(true, "root#1"), (false, "sub#1 sub#2")] {
        let pki = rolled_over(key_ids, "root#1");
        let list = |ca, due| pki.crl_with(ca, &[], &[], due);
        let lists = [
            &list("sub#1", 2031),
            &list("sub#1", 2032),
            &list("sub#2", 2039),
        ];
        let due = with_lists(pki.trusting(cas), &lists).crl_next_update();
        let [Time::Unix(after), Time::Unix(before)] = [2031, 2032].map(in_year) else {
            unreachable!()
        };
        assert!((after..before).contains(&due.unwrap()));
    }
}
