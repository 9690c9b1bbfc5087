//! What is kept, for how long, and who pays when it does not fit.

use super::*;

const BUDGET: usize = 128 * 1024;

/// Pairs of overlapping transactions on ever new keys, with an rw edge inside each pair, and a hot row.
fn churn(caller: &mut Caller, rounds: i64) {
    for key in (0..rounds).map(|round| 100 + 3 * round) {
        let (reader, writer) = (caller.begin(), caller.begin());
        assert_eq!(caller.commit(reader, copy(key, key + 1)), Verdict::Commit);
        assert_eq!(caller.commit(writer, footprint([read(0)], [write(key), claim(0)])), Verdict::Commit);
        assert!(caller.load().bytes <= BUDGET, "{:?}", caller.load());
    }
}

#[test]
fn a_reader_that_nothing_can_reach_is_not_kept() {
    for mode in [Mode::Ssi, Mode::Precise, Mode::Validate, Mode::Observe] {
        let mut caller = Caller::new(mode, AMPLE);
        caller.begin();
        caller.run(increment(0));
        (1..100).for_each(|key| caller.run(footprint([read(key)], [])));
        assert_eq!(caller.load().retained, 1);
    }
}

#[test]
fn steady_overlapping_traffic_keeps_little() {
    for mode in ENFORCING.into_iter().chain([Mode::Observe]) {
        let mut caller = Caller::new(mode, AMPLE);
        let mut previous = caller.begin();
        for key in 0..500 {
            let next = caller.begin();
            assert_eq!(caller.commit(previous, copy(key | 1, key)), Verdict::Commit);
            previous = next;
            assert!(caller.load().retained < 32, "{mode:?}: {:?}", caller.load());
        }
    }
}

#[test]
fn precise_keeps_a_transaction_for_as_long_as_a_chain_of_edges_leads_to_it() {
    let mut caller = Caller::new(Mode::Precise, AMPLE);
    let mut previous = caller.begin();
    for key in 0..200 {
        // Each misses the write of the one before it.
        let next = caller.begin();
        assert_eq!(caller.commit(previous, copy(key, key + 1)), Verdict::Commit);
        previous = next;
    }
    assert_eq!(refusal(caller.commit(previous, copy(200, 0))).edges.len(), 201);
    assert_eq!(caller.load(), Load::default());
}

#[test]
fn an_open_transaction_costs_young_ones_nothing_and_its_own_conflict_is_not_forgotten() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, BUDGET);
        let (skewed, elsewhere) = (caller.begin(), caller.begin());
        caller.run(copy(1, 2));
        churn(&mut caller, 600);
        assert!(caller.load().summarised > 1000);
        let conflict = refusal(caller.commit(skewed, copy(2, 1)));
        assert_eq!(conflict.reason, Reason::Summarised);
        assert!(conflict.edges.iter().any(|edge| edge.to.id == TxnId::SUMMARY));
        let extent = Extent::Table(TableId(2));
        let other_table = footprint([Read { extent, ..read(1) }], [Write { extent, ..write(1) }]);
        assert_eq!(caller.commit(elsewhere, other_table), Verdict::Commit);
        assert_eq!(Load { summarised: 0, ..caller.load() }, Load::default());
    }
}

#[test]
fn a_path_can_leave_the_summary_from_an_older_member_than_it_entered_by() {
    let mut caller = Caller::new(Mode::Precise, 0);
    let stale = caller.begin();
    caller.run(footprint([], [write(0)]));
    let (reader, last) = (caller.begin(), caller.begin());
    assert_eq!(caller.certify(reader, footprint([read(0), read(2)], [])), Verdict::Commit);
    assert_eq!(caller.commit(stale, copy(0, 1)), Verdict::Commit);
    assert_eq!(refusal(caller.commit(last, copy(1, 2))).reason, Reason::Summarised);
}

#[test]
fn a_prepared_transaction_costs_young_ones_nothing() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, BUDGET);
        let prepared = caller.begin();
        assert_eq!(caller.certify(prepared, copy(-1, -2)), Verdict::Commit);
        for _ in 0..2 {
            churn(&mut caller, 300);
            caller.run(footprint([read(-2), read(0)], []));
        }
        caller.finish(prepared, Outcome::Committed);
        assert_eq!(caller.load().bytes, 0);
    }
}

#[test]
fn a_long_report_commits_behind_thousands_of_versions_of_a_hot_row() {
    for (mode, budget_bytes) in [(Mode::Ssi, AMPLE), (Mode::Precise, AMPLE), (Mode::Precise, BUDGET)] {
        let mut caller = Caller::new(mode, budget_bytes);
        caller.begin();
        caller.run(increment(0));
        let report = caller.begin();
        (0..3000).for_each(|_| caller.run(increment(0)));
        let everything = Read::whole(Extent::Everything, Origin::new("SELECT"));
        assert_eq!(caller.commit(report, footprint([everything], [])), Verdict::Commit);
    }
}

#[test]
fn a_walk_through_a_hot_row_does_not_cost_the_square_of_its_versions() {
    let mut caller = Caller::new(Mode::Precise, AMPLE);
    let (harmless, skewed) = (caller.begin(), caller.begin());
    (0..3000).for_each(|_| caller.run(increment(0)));
    caller.run(copy(1, 3));
    caller.run(footprint([read(0), read(2)], []));
    // The square would exhaust the walk, and refuse this one too.
    assert_eq!(caller.commit(harmless, copy(0, 1)), Verdict::Commit);
    assert_eq!(refusal(caller.commit(skewed, copy(0, 2))).reason, Reason::Cycle);
}

#[test]
fn a_giant_footprint_is_widened_and_still_conflicts() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, BUDGET);
        let skewed = caller.begin();
        caller.run(footprint((0..20_000).map(read), (20_000..40_000).map(claim)));
        assert!(caller.load().bytes <= BUDGET && caller.load().summarised == 0, "{:?}", caller.load());
        refusal(caller.commit(skewed, copy(30_000, 10_000)));
    }
}

#[test]
fn observe_drops_the_cycles_that_it_let_commit() {
    let mut caller = Caller::new(Mode::Observe, AMPLE);
    let mut anchor = caller.begin();
    for _ in 0..300 {
        let (first, second, next_anchor) = (caller.begin(), caller.begin(), caller.begin());
        assert_eq!(caller.commit(first, copy(1, 2)), Verdict::Commit);
        assert!(matches!(caller.commit(second, copy(2, 1)), Verdict::Observe(_)));
        caller.finish(std::mem::replace(&mut anchor, next_anchor), Outcome::Aborted);
        assert!(caller.load().retained < 16);
    }
}

#[test]
fn the_speed_measurement_holds_what_it_is_asked_to() {
    assert!(time_keyed_transaction(Mode::Precise, 100).unwrap() > std::time::Duration::ZERO);
    assert!(time_keyed_transaction(Mode::Daemon, 100).is_err());
}
