//! Constraint checks and some DDL go by the latest committed state, not the snapshot. A transaction can then learn of a
//! commit that its reads do not see, and no serial order explains both.

use super::duet::{duet, queries};
use crate::support::*;

const SETUP: &str = "
    DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; SET search_path = s;
    CREATE TABLE parent (id int PRIMARY KEY, code int UNIQUE, span int4range, EXCLUDE USING gist (span WITH &&));
    CREATE TABLE child (parent int REFERENCES parent);
    CREATE TABLE other (n int);
    CREATE TABLE log (n int);
    INSERT INTO parent VALUES (1, 10, '[0,5)'), (2, 20, NULL);
    INSERT INTO child VALUES (2);
    INSERT INTO other VALUES (1);
    CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM child;
    CREATE DOMAIN amount AS int;
    CREATE TABLE late (id amount UNIQUE DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE part (k int) PARTITION BY LIST (k);
    CREATE TABLE rest PARTITION OF part DEFAULT;
    INSERT INTO part VALUES (1), (1);
    INSERT INTO late VALUES (-1);
    CREATE TABLE orphan AS SELECT 3 AS parent;
    ALTER TABLE orphan ADD CONSTRAINT unchecked FOREIGN KEY (parent) REFERENCES parent NOT VALID";

/// What the victim reads, what a rival then commits, and what the victim goes on to do.
const STORIES: [(&str, [&str; 3]); 20] = [
    ("a key that a delete freed", ["TABLE parent", "DELETE FROM parent WHERE id = 1", "INSERT INTO parent VALUES (1)"]),
    (
        "a unique value that an update freed",
        [
            "SELECT code FROM parent WHERE id = 1",
            "UPDATE parent SET code = 11 WHERE id = 1",
            "UPDATE parent SET code = 10 WHERE id = 2",
        ],
    ),
    (
        "a key that an upsert finds free",
        ["TABLE parent", "DELETE FROM parent WHERE id = 1", "INSERT INTO parent VALUES (1) ON CONFLICT DO NOTHING"],
    ),
    (
        "a range that an update freed",
        [
            "SELECT span FROM parent",
            "UPDATE parent SET span = NULL WHERE id = 1",
            "INSERT INTO parent VALUES (3, 30, '[1,2)')",
        ],
    ),
    (
        "a key that was freed, seen through another table",
        ["TABLE other", "DELETE FROM parent WHERE id = 1; DELETE FROM other", "INSERT INTO parent VALUES (1)"],
    ),
    ("a parent whose last child went", ["TABLE child", "DELETE FROM child", "DELETE FROM parent WHERE id = 2"]),
    (
        "a duplicate that the snapshot lacks, caught",
        [
            "SELECT FROM parent WHERE id = 3",
            "INSERT INTO parent VALUES (3)",
            "DO $$ BEGIN INSERT INTO parent VALUES (3);
             EXCEPTION WHEN unique_violation THEN INSERT INTO log VALUES (1); END $$",
        ],
    ),
    (
        "a truncated table",
        ["TABLE other", "DELETE FROM other; TRUNCATE child", "INSERT INTO log SELECT count(*) FROM child"],
    ),
    (
        "a rewritten table, which looks empty",
        ["TABLE other", "ALTER TABLE child ALTER parent TYPE bigint", "TABLE child"],
    ),
    ("a refreshed view", ["TABLE child", "DELETE FROM child; REFRESH MATERIALIZED VIEW total", "TABLE total"]),
    (
        "a table that dynamic SQL truncated",
        ["TABLE other", "DO $$ BEGIN EXECUTE 'TRUNCATE child'; END $$", "TABLE child"],
    ),
    (
        "a table that dynamic SQL rewrote in a subtransaction",
        [
            "TABLE other",
            "DO $$ BEGIN EXECUTE 'ALTER TABLE child ALTER parent TYPE bigint'; EXCEPTION WHEN others THEN RAISE; END $$",
            "TABLE child",
        ],
    ),
    ("a table truncated after other DDL", ["TABLE other", "CREATE TABLE new (); TRUNCATE child", "TABLE child"]),
    (
        "a duplicate that the snapshot lacks, caught by dynamic SQL",
        [
            "SELECT FROM parent WHERE id = 3",
            "INSERT INTO parent VALUES (3)",
            "DO $$ BEGIN EXECUTE 'INSERT INTO parent VALUES (3)';
             EXCEPTION WHEN unique_violation THEN INSERT INTO log VALUES (1); END $$",
        ],
    ),
    (
        "a deferred check that a routine brings forward and catches",
        [
            "SELECT FROM other",
            "DELETE FROM other; INSERT INTO late VALUES (1)",
            "INSERT INTO late VALUES (1); DO $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE;
             EXCEPTION WHEN unique_violation THEN DELETE FROM late WHERE id = 1; END $$",
        ],
    ),
    (
        "a foreign key that an insert made valid",
        ["TABLE parent", "INSERT INTO parent VALUES (3)", "ALTER TABLE orphan VALIDATE CONSTRAINT unchecked"],
    ),
    ("a unique index that a delete allowed", ["TABLE part", "DELETE FROM part", "CREATE UNIQUE INDEX ON part (k)"]),
    (
        "a partition that a delete allowed",
        ["TABLE part", "DELETE FROM part", "CREATE TABLE one PARTITION OF part FOR VALUES IN (1)"],
    ),
    (
        "a domain check that a delete allowed",
        ["TABLE late", "DELETE FROM late", "ALTER DOMAIN amount ADD CHECK (VALUE > 0)"],
    ),
    (
        "a partition that left its table",
        [
            "INSERT INTO log VALUES (1)",
            "BEGIN; TABLE log; DELETE FROM part; COMMIT; ALTER TABLE part DETACH PARTITION rest",
            "TABLE rest",
        ],
    ),
];

/// Gives the victim's SQLSTATE, if it fails.
async fn play(target: &Endpoint, [before, rival, after]: [&str; 3]) -> Option<String> {
    let (victim, other) = (target.connect().await, target.connect().await);
    other.run(SETUP).await;
    victim.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET search_path = s; {before}")).await;
    other.run(rival).await;
    victim.attempt(&format!("{after}; COMMIT")).await.err().map(|error| error.code().code().into())
}

#[tokio::test]
async fn snapshot_isolation_commits_each_story() {
    let db = Database::new().await;
    for (name, story) in STORIES {
        assert_eq!(play(&db, story).await, None, "{name}");
    }
}

in_every_mode!(each_story_is_refused);
async fn each_story_is_refused(mode: &str) {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut cases = Cases::default();
    for (name, story) in STORIES {
        cases.run(name, async { assert_eq!(play(&proxy, story).await.as_deref(), Some("40001")) }).await;
    }
}

in_every_mode!(a_duplicate_caught_at_a_savepoint_was_read);
async fn a_duplicate_caught_at_a_savepoint_was_read(mode: &str) {
    let db = Database::with("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE log (n int)").await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let victim = proxy.connect().await;
    victim.run("BEGIN; INSERT INTO log SELECT count(*) FROM t; SAVEPOINT a").await;
    proxy.connect().await.run("INSERT INTO t VALUES (1)").await;
    if *victim.attempt("INSERT INTO t VALUES (1)").await.unwrap_err().code() != SqlState::T_R_SERIALIZATION_FAILURE {
        victim.fails("ROLLBACK TO a; COMMIT", "40001").await;
    }
}

#[tokio::test]
async fn a_deferred_check_that_fails_at_a_savepoint_was_read() {
    let setup = "CREATE TABLE t (id int UNIQUE DEFERRABLE INITIALLY DEFERRED, mine bool); CREATE TABLE log (n int)";
    for check in ["SET CONSTRAINTS ALL IMMEDIATE", "DO $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE; END $$"] {
        let steps = queries(&[
            (0, "BEGIN; TABLE log"),
            (1, "INSERT INTO t VALUES (1, false); INSERT INTO log VALUES (1)"),
            (0, &format!("INSERT INTO t VALUES (1, true); SAVEPOINT a; {check}")),
            (0, "ROLLBACK TO a; DELETE FROM t WHERE mine; COMMIT"),
        ]);
        assert_eq!(duet(&*Database::with(setup).await, ["UTF8"; 2], &steps).await, ["23505"]);
        let db = Database::with(setup).await;
        let proxy = Proxy::start(&db, &["--retries", "0"]).await;
        assert_eq!(duet(&proxy, ["UTF8"; 2], &steps).await, ["23505", "40001"], "{check}");
    }
}

#[tokio::test]
async fn what_only_checks_or_locks_costs_nobody_a_commit() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (bystander, writer, worker) = (proxy.connect().await, proxy.connect().await, proxy.connect().await);
    for work in [
        "CREATE TABLE new (n int); CREATE UNIQUE INDEX ON new (n)",
        "CREATE TABLE p7 PARTITION OF part FOR VALUES IN (7); CREATE TABLE p8 PARTITION OF part FOR VALUES IN (8)",
        "ALTER DOMAIN amount ADD CHECK (VALUE < 9)",
        "DO $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE; END $$",
        "LOCK TABLE part; DO $$ BEGIN EXECUTE 'INSERT INTO part VALUES (9)'; END $$",
    ] {
        worker.run(SETUP).await;
        bystander.run("BEGIN; SELECT 1").await;
        worker.run("BEGIN; SELECT 1").await;
        if !work.contains("EXECUTE") {
            writer.run("UPDATE s.other SET n = n + 1").await;
        }
        worker.run(&format!("{work}; COMMIT")).await;
        bystander.run("TABLE s.part; COMMIT").await;
    }
}
