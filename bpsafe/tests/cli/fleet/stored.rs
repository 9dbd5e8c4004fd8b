//! The frozen files of each format. Never change them: a new format gets a new folder.
//!
//! `format-1` has a CA that has certified ipn:1.0 and revoked ipn:2.0. It has invited ipn:3.0 for
//! 900 years, and has sent that node its challenge. The node has yet to read it.

use std::fs;

use super::{Ca, blank};
use crate::harness::{bpsafe, program};

fn thaw() -> Ca {
    let (ca, frozen) = (
        Ca::unmade(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/fleet/format-1"),
    );
    let copy = program(
        "sh",
        ["-ec", "cp -R \"$0\"/. . && chmod -R u+w,go= .", frozen],
    );
    copy.dir(&ca.scratch).run().ok();
    ca
}

#[test]
fn an_enrolment_that_began_in_format_1_is_completed() {
    let (ca, node) = (thaw(), blank("ipn:3.0"));
    assert_eq!(
        ca.states(),
        ["ipn:1.0 valid", "ipn:2.0 revoked", "ipn:3.0 invited"]
    );
    fs::rename(ca.path("node"), &node.dir).unwrap();
    let key = fs::read(node.path("enrolment.key")).unwrap();
    let here = ["--repository", "store", "--timeout", "0"];
    for _ in 0..2 {
        ca.enrol(&node, "invitation", &here)
            .run()
            .exits(1, "timed out");
        ca.command(&[&["serve"], &here[..]].concat()).run().ok();
    }
    ca.enrol(&node, "invitation", &here).run().ok();
    assert_eq!(fs::read(node.path("node.key")).unwrap(), key);
    node.command(&["check"]).run().ok();
    let list = ca.command(&["list"]).run().ok().stdout;
    assert!(
        list.contains("192.0.2.1:4556") && list.contains("192.0.2.3:4556"),
        "{list}"
    );
    assert_eq!(ca.states()[2], "ipn:3.0 valid");
}

#[test]
fn a_later_format_is_refused_by_name() {
    let ca = thaw();
    let enrol = [
        "enrol",
        "node",
        "--invitation",
        "invitation",
        "--secret",
        "invitation.secret",
    ];
    let here = ["--repository", "store", "--timeout", "0"];
    for (file, status) in [("node/enrolment.json", 1), ("invitation", 2)] {
        let text = fs::read_to_string(ca.path(file)).unwrap();
        fs::write(ca.path(file), text.replacen('1', "2", 1)).unwrap();
        let enrol = bpsafe([&enrol[..], &here].concat()).dir(&ca.scratch);
        enrol.run().exits(status, "has format 2");
    }
    // SQLite's header has the user version in bytes 60 to 63.
    let mut register = fs::read(ca.dir.join("register.sqlite")).unwrap();
    register[63] = 2;
    fs::write(ca.dir.join("register.sqlite"), register).unwrap();
    ca.command(&["list"]).run().exits(1, "has format 2");
}
