//! Random runs of the simulator. `bpsafe sim --mixed --seed N --trace` shows one.

use std::ops::Range;

use bp_safe_core::sim::Scenario;

fn pass(seeds: Range<u64>) {
    let outcomes: Vec<_> = seeds.map(|seed| Scenario::mixed().run(seed)).collect();
    let failures: Vec<String> = outcomes
        .iter()
        .filter_map(|run| Some(run.as_ref().err()?.to_string()))
        .collect();
    assert!(
        failures.is_empty(),
        "{} runs failed:\n{}",
        failures.len(),
        failures.join("\n")
    );

    // The checks mean little unless much happens, and unless few bundles need an excuse.
    let reports = || outcomes.iter().flatten();
    let runs = outcomes.len() as u64;
    let delivered: u64 = reports().map(|report| report.delivered).sum();
    assert!(
        delivered > 10 * runs
            && delivered > 20 * reports().map(|report| report.excused).sum::<u64>()
    );
    assert!(reports().map(|report| report.rekeys).sum::<u64>() > 2 * runs);
    assert!(reports().map(|report| report.restarts).sum::<u64>() > runs / 2);
}

#[test]
fn the_first_thousand_seeds_pass_every_check() {
    pass(0..1000);
}

#[test]
fn the_second_thousand_seeds_pass_every_check() {
    pass(1000..2000);
}
