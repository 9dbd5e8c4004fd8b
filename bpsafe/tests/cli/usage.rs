//! What every command has in common: exit statuses, completions and closed pipes.

use crate::harness::bpsafe;

#[test]
fn bad_usage_exits_with_2() {
    bpsafe(["frobnicate"]).run().exits(2, "frobnicate");
}

#[test]
fn completions_cover_the_usual_shells() {
    for shell in ["bash", "zsh", "fish"] {
        let script = bpsafe(["completions", shell]).run().ok().stdout;
        assert!(script.contains("completions"), "{shell}");
    }
}

#[test]
fn a_closed_output_ends_a_command_quietly() {
    let output = bpsafe(["completions", "bash"]).run_with_closed_output();
    assert_eq!((output.code, output.stderr.as_str()), (1, ""));
}
