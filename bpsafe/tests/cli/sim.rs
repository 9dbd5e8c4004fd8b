//! `bpsafe sim`.

use serde_json::Value;

use crate::harness::{Output, bpsafe};

fn sim(args: &str) -> Output {
    bpsafe(["sim"].into_iter().chain(args.split(' '))).run()
}

fn json(args: &str) -> Value {
    serde_json::from_str(&sim(&format!("{args} --json")).ok().stdout).unwrap()
}

#[test]
fn without_loss_the_first_sa_takes_five_crossings() {
    let result = json("--owlt 20m --loss 0 --runs 3");
    assert_eq!(
        (&result["median_s"], &result["p99_s"]),
        (&6000.0.into(), &6000.0.into())
    );
    assert_eq!(result["pdus"], 3 * 5);
}

#[test]
fn a_long_lossy_link_converges_every_time_and_sooner_with_repeat() {
    let once = json("--owlt 20m --loss 0.3 --runs 1000");
    assert_eq!(
        (&once["runs"], &once["converged"]),
        (&1000.into(), &1000.into())
    );
    let thrice = json("--owlt 20m --loss 30% --runs 100 --repeat 3");
    assert!(
        thrice["median_s"].as_f64() < once["median_s"].as_f64(),
        "{thrice} {once}"
    );
}

#[test]
fn a_seed_gives_the_same_mixed_runs_every_time() {
    assert_eq!(
        json("--mixed --seed 40 --runs 8"),
        json("--mixed --seed 40 --runs 8")
    );
    let trace = sim("--mixed --seed 41 --trace").ok().stdout;
    assert!(trace.contains("sends PDU 0"), "{trace}");
    assert_eq!(trace, sim("--mixed --seed 41 --trace").stdout);
}

#[test]
fn a_failed_run_gives_its_seed_and_the_command_to_see_it() {
    let output =
        sim("--loss 1 --runs 1 --seed 9 --json").exits(1, "--loss 1 --repeat 1 --seed 9 --trace");
    let result: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(
        (&result["converged"], &result["median_s"]),
        (&0.into(), &Value::Null)
    );
}

#[test]
fn parameters_out_of_range_are_usage_errors() {
    for (args, cause) in [
        ("--loss 30", "probability"),
        ("--loss -0.1", "probability"),
        ("--loss NaN", "probability"),
        ("--runs 0", "runs"),
        ("--repeat 0", "repeat"),
        ("--owlt 1y", "30 days"),
        ("--seed 18446744073709551615", "--seed"),
        ("--mixed --loss 0.1", "cannot be used with"),
    ] {
        sim(args).exits(2, cause);
    }
}
