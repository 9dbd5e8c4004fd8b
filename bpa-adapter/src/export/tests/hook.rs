//! The hook, on a clock that the tests move.

use std::thread;
use std::time::Instant;

use super::*;
use crate::Program;

/// An export of one SA, with a hook that runs this script in the export's folder.
fn hooked(script: &str) -> (TempDir, KeyExport, NodeId) {
    let (folder, path) = scratch();
    let mut program = Program::new("sh");
    program.args = vec!["-c".into(), script.into()];
    program.directory = Some(folder.path().into());
    let mut export = KeyExport::default();
    export.set(&Options {
        export_hook: Some(program),
        ..options(&path, ExportFormat::JwkNamed)
    });
    let sa = sa(1, Algorithm::BcbAes256Gcm, 0);
    let peer = sa.peer.clone();
    export.change(&[sa], at(0));
    (folder, export, peer)
}

/// Flushes at `now` until `condition` holds.
#[track_caller]
fn until(export: &mut KeyExport, now: Now, condition: impl Fn(&Hook) -> bool) {
    let start = Instant::now();
    while !condition(&export.hook) {
        assert!(start.elapsed() < Duration::from_secs(90));
        thread::sleep(Duration::from_millis(2));
        export.flush(now).unwrap();
    }
}

#[test]
fn a_hook_that_fails_is_tried_again_at_growing_intervals() {
    let (folder, mut export, peer) = hooked("test -e mended");
    let mut now = at(0);
    for due in [1, 3, 7, 15, 23] {
        let retry = Some(at(due).elapsed);
        until(&mut export, now, |hook| hook.deadline(now.elapsed) == retry);
        assert!(export.hook.holds_up(&peer));
        now = at(due);
    }
    fs::write(folder.path().join("mended"), "").unwrap();
    until(&mut export, now, |hook| !hook.holds_up(&peer));
    assert_eq!(export.hook.failure(now.elapsed), None);
    assert_eq!(export.deadline(now), None);
}

#[test]
fn a_run_that_began_before_a_key_came_does_not_free_its_peer() {
    let script = "test -e ran && exit 7; touch ran; until test -e go; do sleep 0.01; done";
    let (folder, mut export, first) = hooked(script);
    let mut other = sa(2, Algorithm::BcbAes256Gcm, 0);
    other.peer = "ipn:3.0".parse().unwrap();
    export.change(&[other.clone()], at(0));
    fs::write(folder.path().join("go"), "").unwrap();
    until(&mut export, at(0), |it| {
        it.failure(Duration::ZERO).is_some()
    });
    assert!(!export.hook.holds_up(&first) && export.hook.holds_up(&other.peer));
}

#[test]
fn a_hook_that_hangs_is_killed_with_what_it_has_started() {
    let script = "trap '' TERM; mkfifo pipe; sleep 600 >pipe & wait";
    let (folder, mut export, peer) = hooked(script);
    let pipe = folder.path().join("pipe");
    until(&mut export, at(0), |_| pipe.exists());
    let pipe = fs::File::open(pipe).unwrap();
    let slow = export.hook.failure(at(5).elapsed).unwrap();
    assert!(slow.contains("has run for 5s"), "{slow}");

    let limit = at(crate::export::hook::TIME_LIMIT.as_secs());
    export.flush(limit).unwrap();
    let failure = export.hook.failure(limit.elapsed).unwrap();
    assert!(failure.contains("did not end within 30s"), "{failure}");
    assert!(export.hook.holds_up(&peer));
    // The pipe ends when `sleep` does.
    assert_eq!(io::read_to_string(pipe).unwrap(), "");
}
