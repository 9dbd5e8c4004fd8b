//! The commands of docs/fleet.md, as they are written.

use std::path::Path;

use crate::harness::{BINARY, isolated, sh};
use crate::manual::{code_blocks, page};

/// What a reader would look at before typing on, and some checks of our own.
const READER: &str = r#"
    trap 'tail -n 30 ground/log rover/log probe/log nginx.log >&2' EXIT
    status() { bpsafe status -c "$1/bpsafe.toml" --prometheus 2> /dev/null; }
    shows() { until status "$1" | grep -qxF "bpsafe_$2"; do sleep 0.05; done; }
    has_sa() { status "$1" | grep -qxF "bpsafe_peer_established{peer=\"$2\"} 1"; }
"#;

/// Goes before the block of commands that contains its first part.
const PAUSES: [(&str, &str); 4] = [
    (
        "www/roster.sxg\n",
        "shows ground 'roster_serial 1'; shows probe 'roster_serial 1'; shows rover 'roster_serial 0'",
    ),
    ("Hello, probe", "shows rover 'roster_serial 1'"),
    (
        "ca revoke",
        r#"for node in ground rover; do shows $node 'peer_sas{peer="ipn:3.0"} 1'; done"#,
    ),
    (
        "-s stop",
        "for node in ground rover; do
            shows $node 'roster_serial 2'
            while has_sa $node ipn:3.0; do sleep 0.05; done
            until grep 'ipn:3.0' $node/log | grep -q revoked; do sleep 0.05; done
        done
        has_sa ground ipn:2.0
        has_sa rover ipn:1.0",
    ),
];

#[test]
#[ignore = "needs nginx and namespaces"]
fn the_fleet_tutorial_ends_a_revoked_nodes_sas_by_nginx_and_by_bundle() {
    isolated(|| {
        let (scratch, page) = (tempfile::tempdir().unwrap(), page("fleet.md"));
        let (folder, binaries) = (
            scratch.path().display(),
            Path::new(BINARY).parent().unwrap(),
        );
        let mut script = format!("cd {folder}\nPATH={binaries:?}:$PATH\n{READER}");
        let mut pauses = PAUSES.iter().peekable();
        for block in code_blocks(&page, "sh") {
            if let Some((_, pause)) = pauses.next_if(|(text, _)| block.contains(text)) {
                script += &format!("{pause}\n");
            }
            // A daemon would keep the shell's output open.
            script += &block.replace("/log &", "/log >&2 &");
        }
        assert!(pauses.next().is_none());
        let output = sh(&script);
        for expected in ["Hello, probe\n", "Hello, ground\n", "roster: serial 2"] {
            assert!(output.contains(expected), "no {expected:?} in:\n{output}");
        }
    });
}
