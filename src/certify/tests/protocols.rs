//! Tilgner's examples, and protocol files that are not ours.

use super::*;
use crate::certify::declarative::{DSSI, Op, Scheduler};

const SCHEDULE_ALL: &str = "CREATE VIEW Schedule AS SELECT ta, seq, NULL AS ota, NULL AS oseq FROM R;";
const REVOKE_NONE: &str = "CREATE VIEW Revoked AS SELECT ta, seq, NULL AS cause FROM R WHERE 0;";
const FORGET_NONE: &str = "CREATE VIEW Irrelevant AS SELECT ta FROM H WHERE 0;";
const ENDLESS: &str = "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n)";

/// The history of the paper's examples 7 to 9.
const ACCOUNTS: &str = "w1x c1 r2x w2x w3x c2 r4x";

/// A DSSI scheduler that has run `executed` one by one, and has `pending` in R. A request is like `r2x` or `c2`.
fn scheduler(executed: &str, pending: &str) -> Scheduler {
    let (mut scheduler, mut lengths) = (Scheduler::new(DSSI).unwrap(), [0; 10]);
    for (word, runs) in
        executed.split(' ').map(|word| (word, true)).chain(pending.split_whitespace().map(|word| (word, false)))
    {
        let op = [Op::Read, Op::Write, Op::Commit].into_iter().find(|op| word.starts_with(op.letter())).unwrap();
        let txn: usize = word[1..2].parse().unwrap();
        lengths[txn] += 1;
        scheduler.submit(TxnId(txn as u64), lengths[txn], op, word.get(2..3)).unwrap();
        if runs {
            assert_eq!(scheduler.iterate(None).unwrap().executed.len(), 1);
        }
    }
    scheduler
}

fn rows(scheduler: &Scheduler, query: &str) -> String {
    let mut rows: Vec<_> =
        scheduler.show(&format!("SELECT {query}")).unwrap().iter().map(|row| row.join(" ")).collect();
    rows.sort();
    rows.join(", ")
}

fn with_protocol(protocol: &str, budget_bytes: usize) -> anyhow::Result<Caller> {
    let settings = Settings { mode: Mode::Declarative, budget_bytes, protocol: Some(protocol.into()) };
    Ok(Caller { certifier: build(&settings)?.unwrap(), clock: 0 })
}

#[test]
fn example_8_the_views_over_h() {
    let scheduler = scheduler(ACCOUNTS, "");
    assert_eq!(rows(&scheduler, "ta, earliest FROM BOT"), "1 1, 2 3, 3 5, 4 7");
    assert_eq!(rows(&scheduler, "ta, op, earliest FROM EOT"), "1 c 2, 2 c 6");
    assert_eq!(rows(&scheduler, "* FROM Overlap"), "2 3, 3 2, 3 4, 4 3");
    // The paper lists only the first. T4 reads after T3's write, and misses it all the same.
    assert_eq!(rows(&scheduler, "* FROM PotVulnEdge"), "2 3, 4 3");
}

#[test]
fn example_9_the_versions_read() {
    assert_eq!(rows(&scheduler(ACCOUNTS, ""), "ta, ota, oseq FROM H WHERE op = 'r'"), "2 1 1, 4 2 2");
}

#[test]
fn example_10_the_younger_of_a_write_skew_is_revoked() {
    let mut scheduler = scheduler("r1x r1y r2x r2y w1x w2y", "c1 c2");
    assert_eq!(rows(&scheduler, "* FROM PotVulnEdge"), "1 2, 2 1");
    assert_eq!(rows(&scheduler, "* FROM PotPivotStr"), "1 2 1, 2 1 2");
    assert_eq!(rows(&scheduler, "ta, seq FROM ForbCinPPS"), "2 4");
    scheduler.iterate(None).unwrap();
    assert_eq!(rows(&scheduler, "ta, op FROM E"), "1 c, 2 a");
}

#[test]
fn example_11_first_committer_wins() {
    // T3, T4 and T5 all wrote x, and only T3 ran beside T2, which wrote it and committed.
    let scheduler = scheduler(&format!("{ACCOUNTS} w4x w5x"), "c3 c4 c5 r6x w7y");
    assert_eq!(rows(&scheduler, "ta FROM ForbCs"), "3");
    assert_eq!(rows(&scheduler, "ta FROM ForbCinPPS"), "");
    assert_eq!(rows(&scheduler, "ta FROM NonForbCs"), "4, 5");
    assert_eq!(rows(&scheduler, "ta FROM DelayedCs"), "5");
    assert_eq!(rows(&scheduler, "ta FROM ValidCommits"), "4");
    assert_eq!(rows(&scheduler, "* FROM Schedule"), "4 3 - -, 6 1 2 2, 7 1 - -");
}

#[test]
fn a_batch_loses_only_the_youngest_of_each_structure() {
    let mut caller = Caller::new(Mode::Declarative, AMPLE);
    let txns = [(); 4].map(|()| caller.begin());
    let batch = [(2, copy(1, 2)), (0, copy(2, 1)), (1, copy(3, 4)), (3, Footprint::default())];
    let now = caller.tick();
    let mut verdicts = caller.certifier.certify_batch(batch.map(|(txn, each)| request(txns[txn], each)).into(), now);
    let conflict = refusal(verdicts.remove(0));
    assert_eq!((conflict.edges.len(), conflict.unsettled), (2, vec![txns[0].id]));
    assert_eq!(verdicts, [Verdict::Commit, Verdict::Commit, Verdict::Commit]);
}

#[test]
fn the_protocol_decides() {
    let mut plain = with_protocol(include_str!("../../../rules/protocols/si.sql"), AMPLE).unwrap();
    let skewed = plain.begin();
    plain.run(copy(1, 2));
    assert_eq!(plain.commit(skewed, copy(2, 1)), Verdict::Commit);
    assert_eq!(plain.load(), Load::default());

    let stale = "CREATE VIEW Revoked AS SELECT ta, seq, ta || ' ' || tin AS cause FROM R JOIN Conflicts ON tout = ta;";
    let mut strict = with_protocol(&[SCHEDULE_ALL, stale, FORGET_NONE].concat(), AMPLE).unwrap();
    let reader = strict.begin();
    strict.run(copy(1, 2));
    assert_eq!(refusal(strict.commit(reader, copy(2, 3))).edges.len(), 1);
}

#[test]
fn h_stays_within_the_budget_although_nothing_is_irrelevant() {
    let mut caller = with_protocol(&[SCHEDULE_ALL, REVOKE_NONE, FORGET_NONE].concat(), 64 * 1024).unwrap();
    (0..300).for_each(|key| caller.run(increment(key)));
    assert!(caller.load().bytes <= 64 * 1024 && caller.load().summarised > 200);
}

#[test]
fn a_broken_protocol_is_refused_at_start() {
    let after_two = |text: &str| format!("{SCHEDULE_ALL}\n{REVOKE_NONE}\n{text}");
    let irrelevant = |ta: &str| after_two(&format!("CREATE VIEW Irrelevant AS SELECT {ta} AS ta;"));
    let doubling = (1..40).map(|n| format!("CREATE VIEW v{n} AS SELECT * FROM v{0} UNION SELECT * FROM v{0};", n - 1));
    let doubling = format!("CREATE VIEW v0 AS SELECT 1 AS ta; {}", doubling.collect::<String>());
    for (protocol, cause) in [
        (String::new(), "no such table: Revoked"),
        (after_two(""), "no such table: Irrelevant"),
        (after_two("\nCREATE VIEW Irrelevant AS SELEKT 1;"), "line 4"),
        (after_two("CREATE VIEW Irrelevant AS SELECT 1 AS id;"), "no such column: ta"),
        (after_two("DELETE FROM H;"), "only CREATE VIEW"),
        (after_two("CREATE TABLE notes (note);"), "only CREATE VIEW"),
        (after_two("CREATE TRIGGER t AFTER INSERT ON H BEGIN DELETE FROM H; END;"), "only CREATE VIEW"),
        (after_two("ATTACH ':memory:' AS other;"), "only CREATE VIEW"),
        (after_two("PRAGMA writable_schema = ON;"), "only CREATE VIEW"),
        (after_two("UPDATE sqlite_master SET sql = '';"), "may not be modified"),
        (irrelevant("random()"), "not authorized"),
        (irrelevant("(SELECT count(*) FROM pragma_table_list)"), "not authorized"),
        (irrelevant("length(zeroblob(1000000000))"), "too big"),
        (irrelevant(ENDLESS), "steps"),
        (irrelevant(&format!("{}1{}", "(SELECT ".repeat(5000), ")".repeat(5000))), "Recursion limit"),
        (irrelevant("(SELECT ta FROM v39)") + &doubling, "Irrelevant failed"),
        (" ".repeat(100_000), "larger than"),
    ] {
        let error = format!("{:#}", with_protocol(&protocol, AMPLE).err().unwrap());
        assert!(error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_query_that_fails_later_refuses_the_commit_and_no_more() {
    let on_writes = |failure: &str| format!("FROM H WHERE CASE op WHEN 'w' THEN {failure} END;");
    let revoked =
        |failure: &str| format!("CREATE VIEW Revoked AS SELECT ta, seq, NULL AS cause {}", on_writes(failure));
    let no_writers = SCHEDULE_ALL.replace(';', " WHERE ta NOT IN (SELECT ta FROM H WHERE op = 'w');");
    for (views, cause) in [
        ([SCHEDULE_ALL, &revoked("abs(-9223372036854775807 - seq / seq)"), FORGET_NONE], "integer overflow"),
        ([SCHEDULE_ALL, &revoked(ENDLESS), FORGET_NONE], "steps"),
        ([&no_writers, REVOKE_NONE, FORGET_NONE], "neither Schedule nor Revoked"),
    ] {
        let mut caller = with_protocol(&views.concat(), AMPLE).unwrap();
        let writer = caller.begin();
        let reason = refusal(caller.commit(writer, increment(1))).reason;
        assert!(matches!(&reason, Reason::Protocol(Some(message)) if message.contains(cause)), "{reason:?}");
        caller.run(footprint([read(1)], []));
    }
}

#[test]
fn a_failure_of_irrelevant_refuses_the_next_commit() {
    let irrelevant = "CREATE VIEW Irrelevant AS SELECT op AS ta FROM H;";
    let mut caller = with_protocol(&[SCHEDULE_ALL, REVOKE_NONE, irrelevant].concat(), AMPLE).unwrap();
    caller.run(increment(1));
    let next = caller.begin();
    let reason = refusal(caller.commit(next, increment(2))).reason;
    assert!(matches!(&reason, Reason::Protocol(Some(message)) if message.contains("Irrelevant")), "{reason:?}");
}
