use std::collections::BTreeMap;

use super::check::Violation;
use super::{Plant, Run, Simulator};

const SEEDS: u64 = 10_000;

/// Each of these must happen in some run. Otherwise the simulation has stopped reaching that part of the core.
const REACHED: [&str; 20] = [
    "certified",
    "certified to commit after others",
    "refused",
    "commit failed",
    "commit lands after its connection broke",
    "left in doubt",
    "fence lost",
    "identity write",
    "planned without a catalog",
    "replay",
    "replay cancelled",
    "replay diverged",
    "routine",
    "safe snapshot",
    "second look",
    "level set",
    "started over",
    "replay to switch",
    "queued",
    "certified at read committed",
];

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

fn describe(seed: u64, Run { settings, log, model, result }: &Run) -> String {
    let lines = log.iter().map(|(millis, what, whom)| format!("{millis:>7} ms  {what} {whom}\n"));
    let committed = model.transactions.iter().enumerate().filter(|(_, transaction)| transaction.committed_at.is_some());
    let history = committed.map(|(xid, each)| format!("{xid}: read {:?}, appended {:?}\n", each.reads, each.appends));
    format!("{}seed {seed}, {settings:?}: {result:?}", lines.chain(history).collect::<String>())
}

#[test]
fn no_seed_breaks_the_guarantee() {
    let (first, count) = (variable("SIMULATION_SEED").unwrap_or(0), variable("SIMULATION_SEEDS").unwrap_or(SEEDS));
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run_share = |share: usize| {
        let (mut simulator, mut counts) = (Simulator::default(), BTreeMap::<_, u64>::new());
        for seed in (first..first + count).skip(share).step_by(threads) {
            let run = simulator.run(seed, None);
            assert!(run.result.is_ok(), "{}", describe(seed, &run));
            run.log.iter().for_each(|(_, what, _)| *counts.entry(*what).or_default() += 1);
        }
        counts
    };
    let mut counts = BTreeMap::<_, u64>::new();
    std::thread::scope(|scope| {
        let shares: Vec<_> = (0..threads).map(|share| scope.spawn(move || run_share(share))).collect();
        for (what, count) in shares.into_iter().flat_map(|share| share.join().unwrap()) {
            *counts.entry(what).or_default() += count;
        }
    });
    println!("{counts:#?}");
    if count >= SEEDS {
        assert_eq!(REACHED.iter().find(|what| !counts.contains_key(**what)), None);
        // A proxy that refused everything would pass the other checks.
        assert!(2 * counts["commit"] > counts["transaction"]);
    }
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let (mut one, mut other) = (Simulator::default(), Simulator::default());
    for seed in 0..200 {
        assert_eq!(one.run(seed, None).log, other.run(seed, None).log, "seed {seed}");
    }
    assert_ne!(one.run(0, None).log, one.run(1, None).log);
}

fn assert_caught(plant: Plant, is_expected: fn(&Violation) -> bool) {
    let mut simulator = Simulator::default();
    let seed = (0..SEEDS).find(|seed| simulator.run(*seed, Some(plant)).result.as_ref().is_err_and(is_expected));
    println!("{plant:?} is caught by seed {}", seed.expect("no seed finds the fault"));
}

#[test]
fn a_skipped_verdict_is_caught() {
    assert_caught(Plant::SkippedVerdict, |found| matches!(found, Violation::CommitWithoutVerdict(_)));
}

#[test]
fn a_snapshot_window_that_closes_early_is_caught() {
    assert_caught(Plant::WindowClosedEarly, |found| matches!(found, Violation::Cycle(_)));
}

#[test]
fn a_dropped_commit_in_doubt_is_caught() {
    assert_caught(Plant::DroppedInDoubt, |found| matches!(found, Violation::Cycle(_)));
}

#[test]
fn a_second_look_that_narrows_too_far_is_caught() {
    assert_caught(Plant::WrongAnswer, |found| matches!(found, Violation::Cycle(_)));
}

#[test]
fn a_move_to_read_committed_that_the_core_misses_is_caught() {
    assert_caught(Plant::UnreportedSwitch, |found| matches!(found, Violation::Cycle(_)));
}

#[test]
fn each_other_check_can_fail() {
    assert_caught(Plant::AbortedInDoubt, |found| matches!(found, Violation::ReportedAsAborted(_)));
    assert_caught(Plant::DeniedInDoubt, |found| matches!(found, Violation::Unexpected(_)));
    assert_caught(Plant::RepeatedInDoubt, |found| matches!(found, Violation::Doubled(_)));
    assert_caught(Plant::IgnoredCommitError, |found| matches!(found, Violation::Lost(_)));
    assert_caught(Plant::SkippedIdentityWrite, |found| matches!(found, Violation::MissingIdentityWrite(_)));
    assert_caught(Plant::ForgottenSecondPhase, |found| *found == Violation::Stuck);
}
