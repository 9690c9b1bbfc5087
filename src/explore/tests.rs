use super::*;
use crate::certify::Mode::{self, Daemon, Declarative, Observe, Precise, Ssi, Validate};

const ENFORCING: [Mode; 4] = [Ssi, Precise, Validate, Declarative];
const WRITE_SKEW: &str = "r1(x) r2(y) w1(y) w2(x) c1 c2";
/// Cahill's figure 4, with the reader as T2.
const READ_ONLY_ANOMALY: &str = "r0(y) w1(y) w1(z) c1 r2(x) r2(z) c2 w0(x) c0";
const PLAIN_SI: &str = include_str!("../../rules/protocols/si.sql");

fn run(mode: Mode, history: &str) -> Run {
    Explorer::new(None, false).unwrap().run(Subject::Mode(mode), &history.parse().unwrap()).unwrap()
}

fn committed(mode: Mode, history: &str) -> Vec<Txn> {
    run(mode, history).committed().into_iter().collect()
}

#[test]
fn the_papers_anomalies_commit_only_without_a_certifier() {
    let cahills_write_skew = "r1(x=50, y=50) r2(x=50, y=50) w1(x=-20) w2(y=-30) c1 c2";
    let reads_after_writes = "w1(x) w2(y) r1(y) r2(x) c1 c2";
    let reader_commits_last = "r0(y) w1(y) w1(z) c1 r2(z) w0(x) c0 r2(x) c2";
    for history in [WRITE_SKEW, cahills_write_skew, reads_after_writes, READ_ONLY_ANOMALY, reader_commits_last] {
        let observed = run(Observe, history);
        assert!(observed.graph().cycle().is_some(), "{history}");
        assert_eq!(observed.fates.values().filter(|fate| matches!(fate, Fate::Reported(_))).count(), 1);
        for mode in ENFORCING {
            let run = run(mode, history);
            assert!(run.graph().cycle().is_none(), "{mode:?}: {history}");
            assert_eq!(run.committed().len(), run.fates.len() - 1, "{mode:?}: {history}");
        }
    }
}

#[test]
fn cahills_false_positive_commits_under_precise() {
    let history = "r2(x) r0(y) c2 w0(x) w1(y) c1 c0";
    assert_eq!(committed(Precise, history), [0, 1, 2]);
    assert_eq!(committed(Declarative, history), [0, 2]);
    // The refinements save it under ssi too, until the entry writes and commits after the exit.
    assert_eq!(committed(Ssi, history), [0, 1, 2]);
    let unrefined = "r2(x) r0(y) w0(x) w1(y) c1 w2(z) c2 c0";
    assert_eq!(committed(Ssi, unrefined), [1, 2]);
    assert_eq!(committed(Precise, unrefined), [0, 1, 2]);
}

#[test]
fn identity_writes_act_only_in_daemon_mode() {
    let history = "r1(y) r2(x) w1(x) w2(y) w1{y} w2{x} c1 c2";
    assert_eq!(run(Daemon, history).fates[&2], Fate::LostTo(1, "x".into()));
    assert_eq!(committed(Observe, history), [1, 2]);
    assert_eq!(committed(Daemon, WRITE_SKEW), [1, 2]);
}

#[test]
fn precise_refuses_exactly_the_commits_that_close_a_cycle() {
    let mut explorer = Explorer::new(None, false).unwrap();
    for programs in [
        "r1(x) w1(y) c1 r2(y) w2(z) c2 r3(z) w3(x) c3",
        "r0(y) w0(x) c0 w1(y) w1(z) c1 r2(x) r2(z) c2",
        "r1(x) w1(y) c1 w2(x) w2(z) c2 r3(y) w3(z) c3",
        "r1(x) w1(y) c1 w2(x) c2 r3(x) w3(z) c3",
    ] {
        let mut refusals = 0;
        let check = |history: &History| {
            let run = explorer.run(Subject::Mode(Precise), history)?;
            assert!(run.graph().cycle().is_none(), "{history}");
            for (victim, _) in run.fates.iter().filter(|(_, fate)| matches!(fate, Fate::Refused(_))) {
                // The history up to that commit, among those that had committed, without the certifier.
                let end =
                    history.0.iter().position(|each| each.txn == *victim && each.action == Action::Commit).unwrap();
                let kept =
                    history.0[..=end].iter().filter(|each| each.txn == *victim || run.fates[&each.txn].is_committed());
                let unchecked = explorer.run(Subject::SnapshotIsolation, &History(kept.cloned().collect()))?;
                assert!(unchecked.graph().cycle().is_some(), "{history}");
                refusals += 1;
            }
            Ok(())
        };
        programs.parse::<History>().unwrap().for_each_interleaving(check).unwrap();
        assert_eq!(refusals == 0, programs.ends_with("r3(x) w3(z) c3"), "{programs}");
    }
}

#[test]
fn the_census_of_write_skew_is_all_but_the_two_serial_orders() {
    let mut explorer = Explorer::new(None, false).unwrap();
    let census = Census::take(&mut explorer, &Subject::all(), &WRITE_SKEW.parse().unwrap()).unwrap();
    assert_eq!((census.interleavings, census.harmless), (20, 2));
    for (subject, count) in census.counts {
        let enforces = ENFORCING.iter().any(|mode| subject == Subject::Mode(*mode));
        let (anomalies, aborts) = if enforces { (0, 18) } else { (18, 0) };
        assert_eq!(count, Count { anomalies, aborts, needless_aborts: 0 }, "{subject}");
    }
}

#[test]
fn the_census_counts_needless_aborts() {
    let (mut explorer, history) = (Explorer::new(None, false).unwrap(), "r1(x) w1(y) c1 w2(x) c2".parse().unwrap());
    let census = Census::take(&mut explorer, &[Precise, Validate].map(Subject::Mode), &history).unwrap();
    // Validation refuses T1 whenever c2 falls between r1(x) and c1.
    assert_eq!(census.counts.iter().map(|(_, count)| count.needless_aborts).collect::<Vec<_>>(), [0, 5]);
}

#[test]
fn the_queries_choose_versions_and_first_committers_as_the_model_of_the_backend_does() {
    let history: History = "w1(x) r1(x) c1 r2(x) w2(x) c2 r3(x) c3".parse().unwrap();
    for protocol in [None, Some(PLAIN_SI)] {
        let mut explorer = Explorer::new(protocol, false).unwrap();
        let check = |history: &History| {
            let model = explorer.run(Subject::SnapshotIsolation, history)?;
            let queries = explorer.run(Subject::Mode(Declarative), history)?;
            // DSSI may abort the first committer as well, after which the two runs part.
            if protocol.is_some() || queries.committed() == model.committed() {
                assert_eq!((&queries.reads, &queries.writers), (&model.reads, &model.writers), "{history}");
                assert_eq!(queries.committed(), model.committed(), "{history}");
            }
            assert!(queries.graph().cycle().is_none(), "{history}");
            Ok(())
        };
        history.for_each_interleaving(check).unwrap();
    }
}

#[test]
fn a_batch_revokes_its_youngest_and_delays_rivals() {
    assert_eq!(committed(Declarative, "r1(x) r2(y) w1(y) w2(x) [c1 c2]"), [1]);
    for protocol in [None, Some(PLAIN_SI)] {
        let history = "w1(x) w2(x) [c2 c1]".parse().unwrap();
        let run = Explorer::new(protocol, true).unwrap().run(Subject::Mode(Declarative), &history).unwrap();
        assert_eq!((&run.fates[&1], &run.fates[&2]), (&Fate::Committed, &Fate::Revoked(vec![1, 2])));
        assert_eq!(run.iterations.iter().map(|each| each.pending.len()).collect::<Vec<_>>(), [1, 1, 2, 1]);
    }
}

#[test]
fn the_notations_of_the_papers_are_read() {
    let history: History = "R_1[x], w1(x=5, y) ;W2{z}[c1 a2]".parse().unwrap();
    assert_eq!(history.to_string(), "r1(x) w1(x) w1(y) w2{z} [c1 a2]");
}

#[test]
fn a_bad_history_is_refused_with_its_cause() {
    for (history, cause) in [
        ("", "is empty"),
        ("r1(x) q2(y)", "cannot read \"q2(y)\""),
        ("r1(x", "cannot read"),
        ("r(x)", "cannot read"),
        ("é1(x)", "cannot read"),
        ("r1(\"x)", "cannot read"),
        ("r99999999999(x)", "cannot read"),
        ("c1 r1(x)", "r1(x) comes after c1"),
        ("[c1 c2", "closing ]"),
        ("[r1(x) c1]", "only one request of T1"),
        (&"r1(x) ".repeat(201), "at most 200"),
    ] {
        let error = history.parse::<History>().unwrap_err().to_string();
        assert!(error.contains(cause), "{history}: {error}");
    }
    let crowd: History = (0..100).map(|txn| format!("r{txn}(x) c{txn} ")).collect::<String>().parse().unwrap();
    assert!(crowd.for_each_interleaving(|_| Ok(())).unwrap_err().to_string().contains("more than 100000"));
}
