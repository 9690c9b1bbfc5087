//! One story each: what a verdict says, and when there must be none.

use std::ops::Bound::Included;

use super::*;
use crate::footprint::RowPattern;

#[test]
fn write_skew_names_both_statements_and_an_immediate_retry_passes() {
    let reasons = [Reason::DangerousStructure, Reason::Cycle, Reason::StaleRead, Reason::Protocol(None)];
    for (mode, reason) in ENFORCING.into_iter().zip(reasons) {
        let mut caller = Caller::new(mode, AMPLE);
        let (first, second) = (caller.begin(), caller.begin());
        assert_eq!(caller.certify(first, copy(1, 2)), Verdict::Commit);
        let conflict = refusal(caller.commit(second, copy(2, 1)));
        assert_eq!((conflict.reason, conflict.victim, conflict.unsettled), (reason, second.id, vec![first.id]));
        assert_eq!(conflict.edges.len(), if mode == Mode::Validate { 1 } else { 2 });
        let edge = conflict.edges.iter().find(|edge| edge.from.id == second.id).unwrap();
        assert_eq!((edge.to.id, edge.dependency, edge.extent), (first.id, Dependency::ReadWrite, Extent::Table(TABLE)));
        assert_eq!((edge.from.statement.as_str(), edge.to.statement.as_str()), ("SELECT", "UPDATE"));
        caller.finish(first, Outcome::Committed);
        caller.run(copy(2, 1));
    }
}

#[test]
fn a_commit_that_failed_after_certification_refuses_nobody() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, AMPLE);
        let (first, second) = (caller.begin(), caller.begin());
        assert_eq!(caller.certify(first, copy(1, 2)), Verdict::Commit);
        caller.finish(first, Outcome::Aborted);
        assert_eq!(caller.commit(second, copy(2, 1)), Verdict::Commit, "{mode:?}");
    }
}

#[test]
fn bookings_conflict_only_in_the_same_room_on_the_same_days() {
    let [id, room, day] = [1, 2, 3].map(ColumnId);
    let book = |serial, number, first| {
        let mut free = RowPattern::image([(room, Value::Int(number))]);
        free.set(day, ValueSet::range(Included(Value::Int(first)), Included(Value::Int(first + 3))));
        let image = RowPattern::image([(id, Value::Int(serial)), (room, Value::Int(number)), (day, Value::Int(first))]);
        footprint([Read { rows: free.into(), ..read(0) }], [Write::insert(TABLE, image.into(), Origin::new("INSERT"))])
    };
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, AMPLE);
        let txns = [(); 4].map(|()| caller.begin());
        assert_eq!(caller.commit(txns[0], book(1, 3, 10)), Verdict::Commit);
        assert_eq!(caller.commit(txns[1], book(2, 4, 10)), Verdict::Commit);
        assert_eq!(caller.commit(txns[2], book(3, 3, 20)), Verdict::Commit);
        refusal(caller.commit(txns[3], book(4, 3, 10)));
    }
}

#[test]
fn a_statement_that_is_not_understood_conflicts_with_any_table_in_either_order() {
    let footprints = [Footprint::everything(&Origin::new("CALL")), copy(1, 2)];
    for (mode, order) in ENFORCING.into_iter().flat_map(|mode| [(mode, [0, 1]), (mode, [1, 0])]) {
        let mut caller = Caller::new(mode, AMPLE);
        let (first, second) = (caller.begin(), caller.begin());
        assert_eq!(caller.commit(first, footprints[order[0]].clone()), Verdict::Commit);
        let conflict = refusal(caller.commit(second, footprints[order[1]].clone()));
        assert!(conflict.edges.iter().all(|edge| edge.extent == Extent::Table(TABLE)));
    }
}

#[test]
fn validate_makes_a_commit_wait_for_the_unfinished_readers_and_writers_of_its_rows() {
    let mut caller = Caller::new(Mode::Validate, AMPLE);
    let [updater, bystander, glance, overwriter] = [(); 4].map(|()| caller.begin());
    assert_eq!(caller.certify(updater, copy(1, 2)), Verdict::Commit);
    assert_eq!(caller.certify(bystander, copy(3, 4)), Verdict::Commit);
    assert_eq!(caller.certify(glance, footprint([read(1), read(2)], [])), Verdict::Commit);
    assert_eq!(caller.certify(overwriter, footprint([], [write(1)])), Verdict::CommitAfter(vec![updater.id]));
    let successor = caller.begin();
    assert_eq!(caller.certify(successor, footprint([], [write(4)])), Verdict::CommitAfter(vec![bystander.id]));
}

#[test]
fn the_reader_that_would_see_the_second_commit_without_the_first_is_refused() {
    for mode in [Mode::Ssi, Mode::Precise, Mode::Declarative] {
        let mut caller = Caller::new(mode, AMPLE);
        let (first, second) = (caller.begin(), caller.begin());
        assert_eq!(caller.certify(first, copy(1, 2)), Verdict::Commit);
        assert_eq!(caller.commit(second, footprint([], [write(1)])), Verdict::Commit);
        let reader = caller.begin();
        assert_eq!(refusal(caller.commit(reader, footprint([read(1), read(2)], []))).unsettled, [first.id]);
    }
}

#[test]
fn an_impossible_path_does_not_hide_a_possible_one_through_the_same_transactions() {
    let mut caller = Caller::new(Mode::Precise, AMPLE);
    let [reader, undecided, stale] = [(); 3].map(|()| caller.begin());
    caller.run(footprint([], [write(0)]));
    let undecided = caller.stretch(undecided);
    assert_eq!(caller.commit(undecided, copy(0, 1)), Verdict::Commit);
    assert_eq!(caller.commit(stale, copy(0, 2)), Verdict::Commit);
    let reader = caller.stretch(reader);
    let conflict = refusal(caller.commit(reader, footprint([read(1), read(2)], [])));
    assert_eq!((conflict.edges[0].to.id, conflict.edges[3].from.id), (stale.id, undecided.id));
}

#[test]
fn a_disruption_refuses_whoever_was_running_and_touches_its_table() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, AMPLE);
        let [reader, inserter, elsewhere] = [(); 3].map(|()| caller.begin());
        caller.run(footprint([], [truncate(TABLE)]));
        assert_eq!(refusal(caller.commit(reader, footprint([read(1)], []))).reason, Reason::Disrupted);
        let insert = Write::insert(TABLE, row(1), Origin::new("INSERT"));
        assert_eq!(refusal(caller.commit(inserter, footprint([], [insert]))).reason, Reason::Disrupted);
        caller.run(copy(1, 2));
        let other_table = Read::whole(Extent::Table(TableId(2)), Origin::new("SELECT"));
        assert_eq!(caller.commit(elsewhere, footprint([other_table], [])), Verdict::Commit);
    }
}

#[test]
fn a_disruption_without_reads_waits_and_is_never_refused() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, AMPLE);
        let [reading, inserting, elsewhere, call, second_call] = [(); 5].map(|()| caller.begin());
        let other_table = |key| Write { extent: Extent::Table(TableId(2)), ..write(key) };
        caller.certify(reading, footprint([read(1)], [other_table(1)]));
        caller.certify(inserting, footprint([], [Write::insert(TABLE, row(2), Origin::new("INSERT"))]));
        caller.certify(elsewhere, footprint([], [other_table(2)]));
        let verdict = caller.certify(call, footprint([], [truncate(TABLE)]));
        assert_eq!(verdict, Verdict::CommitAfter(vec![reading.id, inserting.id]), "{mode:?}");
        let verdict = caller.certify(second_call, footprint([], [truncate(TABLE)]));
        assert_eq!(verdict, Verdict::CommitAfter(vec![reading.id, inserting.id, call.id]), "{mode:?}");
    }
}

#[test]
fn an_insert_follows_the_truncation_that_it_survived() {
    let mut caller = Caller::new(Mode::Precise, AMPLE);
    let (emptied, pivot) = (TableId(2), caller.begin());
    caller.run(footprint([], [truncate(emptied), write(1)]));
    let inserter = caller.begin();
    assert_eq!(caller.commit(pivot, copy(1, 2)), Verdict::Commit);
    let insert = Write::insert(emptied, row(1), Origin::new("INSERT"));
    assert_eq!(refusal(caller.commit(inserter, footprint([read(2)], [insert]))).edges.len(), 3);
}

#[test]
fn an_imported_snapshot_is_as_old_as_its_exporter() {
    for mode in ENFORCING {
        let mut caller = Caller::new(mode, AMPLE);
        let exporter = caller.begin();
        caller.run(copy(1, 2));
        let importer = Txn { id: TxnId(caller.tick().0), ..exporter };
        caller.certifier.begin(importer.id, exporter.snapshot.opened);
        caller.finish(exporter, Outcome::Aborted);
        (3..40).for_each(|key| caller.run(increment(key)));
        refusal(caller.commit(importer, copy(2, 1)));
    }
}

/// What `observe` says of a transaction that ran while another one did.
fn observed(read_committed: bool, ours: Footprint, theirs: Footprint) -> Option<Box<Conflict>> {
    let mut caller = Caller::new(Mode::Observe, AMPLE);
    let (txn, other) = (Txn { read_committed, ..caller.begin() }, Txn { read_committed, ..caller.begin() });
    assert_eq!(caller.commit(other, theirs), Verdict::Commit);
    let txn = if read_committed { caller.stretch(txn) } else { txn };
    match caller.commit(txn, ours) {
        Verdict::Observe(conflict) => Some(conflict),
        verdict => {
            assert_eq!(verdict, Verdict::Commit);
            None
        }
    }
}

#[test]
fn observe_tells_cycles_seen_on_a_snapshot_from_those_inferred() {
    for read_committed in [false, true] {
        let conflict = observed(read_committed, copy(1, 2), copy(2, 1)).unwrap();
        assert_eq!((conflict.reason, conflict.inferred), (Reason::Cycle, read_committed));
    }
}

#[test]
fn observe_infers_the_anomalies_of_read_committed_and_not_its_safe_idioms() {
    let (read_twice, write_both) = (footprint([read(1), read(2)], []), footprint([], [write(1), write(2)]));
    assert!(observed(true, read_twice.clone(), write_both.clone()).is_some(), "read skew");
    assert!(observed(false, read_twice, write_both.clone()).is_none());
    assert!(observed(true, increment(1), increment(1)).is_some(), "a lost update");

    let in_place = footprint([Read { origin: write(1).origin, ..read(1) }], [claim(1)]);
    assert!(observed(true, in_place.clone(), in_place).is_none(), "SET n = n + 1");
    assert!(observed(true, footprint([read(1)], []), write_both).is_none(), "a single SELECT");
}

#[test]
fn observe_measures_the_workload() {
    let mut caller = Caller::new(Mode::Observe, AMPLE);
    let (query, update) = (caller.begin(), caller.begin());
    caller.run(copy(1, 2));
    caller.commit(update, copy(3, 4));
    caller.commit(query, footprint([read(2), read(5), read(6)], []));
    let expected = Workload {
        updates: 2,
        queries: 1,
        update_reads: 2,
        update_writes: 2,
        query_reads: 3,
        updates_during_updates: 1,
        updates_during_queries: 2,
        sampled_pairs: 7,
        overlapping_pairs: 1,
    };
    assert_eq!(caller.certifier.workload(), Some(expected));
    assert_eq!(certifier(Mode::Precise, AMPLE).workload(), None);
}
