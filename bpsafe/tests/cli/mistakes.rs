//! What a user is told after the usual mistakes.

use crate::harness::{bpsafe, pair};

#[test]
fn a_doubtful_config_names_the_cause_and_what_is_allowed() {
    for (node, peer, status, message) in [
        ("", "repeat = 300", 2, "use 1 to 16"),
        ("cas = 70000", "", 2, "use 2 to 1024"),
        (
            "",
            "retain = \"200y\"",
            2,
            "73000d is out of range; use 0s to 36525d",
        ),
        ("clock = \"unset\"", "", 0, "check_time: with clock"),
        ("export = \"none/keys\"", "", 0, "needs the folder"),
        ("", "[[peer.sa]]\nvalid_until = 2001-01-01", 0, "has passed"),
        ("contexts = [1, 2]", "[[peer.sa]]", 0, ""),
    ] {
        let (a, _b) = pair();
        a.prepend(node);
        a.append(peer);
        a.command(&["check"]).run().exits(status, message);
    }
    let (a, _b) = pair();
    let folder = bpsafe(["check", "-c"]).arg(&a.dir).run();
    folder.exits(2, "this is a folder");
}

#[test]
fn a_refused_command_says_what_would_work() {
    let (mut a, _b) = pair();
    a.append("[[peer.sa]]\nremote = \"ipn:2.1\"");
    a.start();
    for (command, message) in [
        (
            "send --from ipn:2.1 --to ipn:1.1",
            "--from must be on ipn:1.0",
        ),
        ("send --from ipn:1.1 --to ipn:1.2", "other than ipn:1.0"),
        ("send --from ipn:1.1 --to ipn:2.2", "--to in `remote`"),
        ("send --from ipn:1.1 --to ipn:2.1 hello", "pipe the payload"),
        ("recv --endpoint ipn:2.1", "which is ipn:1.0"),
        ("connect ipn:1.0", "is this node"),
        ("connect ipn:7.0", "bpsafe reload"),
        ("rekey ipn:2.0 --sa other", "bpsafe check"),
    ] {
        let words: Vec<_> = command.split(' ').collect();
        a.command(&words).run().exits(1, message);
    }
}
