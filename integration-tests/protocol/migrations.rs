//! The columns that the proxy appends to RETURNING stay unseen when the schema changes under a statement.

use crate::support::wire::*;
use crate::support::*;

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, old int, kept int); INSERT INTO t VALUES (1, 0, 7, 8);
    GRANT SELECT, UPDATE ON t TO by_trust";
const BUMP: &str = "UPDATE t SET n = n + 1 WHERE id = 1";

async fn until_a_statement_waits(db: &Endpoint) {
    let (watcher, waiting) =
        (db.connect().await, "SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND NOT granted");
    eventually("the write waits", async || watcher.value(waiting).await != "0").await;
}

#[tokio::test]
async fn a_write_that_waits_behind_ddl_does_not_fail_on_columns_that_it_never_named() {
    let mut cases = Cases::default();
    let routes = [
        ("a query", vec![query(BUMP)], "C UPDATE 1, Z I"),
        ("an unnamed statement", synced(BUMP), "1, 2, C UPDATE 1, Z I"),
        ("a prepared statement", vec![bind("", "s", &[]), execute(""), sync()], "2, C UPDATE 1, Z I"),
        (
            "a description",
            vec![describe_statement("s"), bind("", "s", &[]), execute(""), sync()],
            "t, n, 2, C UPDATE 1, Z I",
        ),
        ("a block", vec![query(format!("BEGIN; {BUMP}; COMMIT"))], "C BEGIN, C UPDATE 1, C COMMIT, Z I"),
    ];
    for (ddl, bypasses, mode) in [
        ("ALTER TABLE t DROP old", false, "precise"),
        ("ALTER TABLE t DROP old", true, "precise"),
        ("ALTER TABLE t RENAME old TO older", false, "observe"),
        ("LOCK t; REVOKE SELECT ON t FROM by_trust; GRANT SELECT (id, n) ON t TO by_trust", false, "precise"),
    ] {
        for (route, messages, replies) in &routes {
            let case = async {
                let db = Database::with(SCHEMA).await;
                let proxy = Proxy::start(&db, &["--mode", mode, "--catalog-refresh", "1h"]).await;
                let mut application = proxy.as_login(Login::Trust).wire().await;
                application.exchange(&[parse("s", BUMP), sync()]).await;
                let migration = if bypasses { db.connect().await } else { proxy.connect().await };
                migration.run(&format!("BEGIN; {ddl}")).await;
                application.send(messages).await;
                until_a_statement_waits(&db).await;
                migration.run("COMMIT").await;
                assert_eq!(transcript(&application.until(b"Z").await), *replies);
                assert_eq!(db.connect().await.value("SELECT n FROM t").await, "1");
            };
            cases.run(&format!("{route} behind {ddl}, bypassing: {bypasses}"), case).await;
        }
    }
}

/// `clock_timestamp()` keeps a replay from hiding anything.
#[tokio::test]
async fn a_write_that_cannot_be_replayed_gets_what_it_would_get_from_the_server() {
    let mut cases = Cases::default();
    for (ddl, mode, replies) in [
        ("ALTER TABLE t DROP old", "observe", "C UPDATE 1, Z T"),
        ("ALTER TABLE t DROP old", "precise", "C UPDATE 1, Z T"),
        ("ALTER TABLE t DROP n", "precise", "E 42703, Z E"),
        ("LOCK t; REVOKE UPDATE ON t FROM by_trust", "precise", "E 42501, Z E"),
    ] {
        let case = async {
            let db = Database::with(SCHEMA).await;
            let proxy = Proxy::start(&db, &["--mode", mode]).await;
            let (mut application, migration) = (proxy.as_login(Login::Trust).wire().await, proxy.connect().await);
            application.exchange(&[query("BEGIN; SELECT clock_timestamp()")]).await;
            migration.run(&format!("BEGIN; {ddl}")).await;
            application.send(&[query(BUMP)]).await;
            until_a_statement_waits(&db).await;
            migration.run("COMMIT").await;
            assert_eq!(transcript(&application.until(b"Z").await), replies);
        };
        cases.run(&format!("{ddl}, in {mode}"), case).await;
    }
}

#[tokio::test]
async fn a_prepared_write_outlives_ddl_as_it_would_on_the_server() {
    let mut cases = Cases::default();
    for (name, sql, ddl) in [
        ("s", BUMP, r#"ALTER TABLE t ALTER word TYPE text COLLATE "POSIX""#),
        ("s", BUMP, "ALTER TABLE t RENAME n TO m"),
        ("", "UPDATE t SET n = 1 WHERE id = 1 RETURNING *", "ALTER TABLE t DROP old, ADD new int"),
    ] {
        let outcome = async |target: &Endpoint| {
            let (mut wire, run) = (target.wire().await, vec![bind("", name, &[]), execute(""), sync()]);
            target.connect().await.run("ALTER TABLE t ADD word text").await;
            wire.exchange(&[parse(name, sql), describe_statement(name), sync()]).await;
            target.connect().await.run(ddl).await;
            transcript(&wire.converse(&[run.clone(), run, vec![query("DEALLOCATE s")]]).await)
        };
        let case = async {
            let (direct, db) = (outcome(&*Database::with(SCHEMA).await).await, Database::with(SCHEMA).await);
            assert_eq!(outcome(&*Proxy::start(&db, &[]).await).await, direct);
        };
        cases.run(ddl, case).await;
    }
}

#[tokio::test]
async fn a_prepared_write_fails_when_its_own_result_changes_and_only_then() {
    let mut cases = Cases::default();
    for (returned, ddl, fails) in [
        ("*", "ALTER TABLE t DROP old, ADD new int DEFAULT 9", true),
        ("kept", "ALTER TABLE t DROP old, ALTER kept TYPE bigint", true),
        ("kept", "ALTER TABLE t DROP old", false),
        ("kept", "ALTER TABLE t ADD new int", false),
    ] {
        let outcome = async |target: &Endpoint| {
            let mut wire = target.wire().await;
            wire.exchange(&[parse("s", format!("{BUMP} RETURNING {returned}")), sync()]).await;
            target.connect().await.run(ddl).await;
            let rounds = [vec![describe_statement("s"), sync()], vec![bind("", "s", &[]), execute(""), sync()]];
            let replies = wire.converse(&[&rounds[1..], &rounds[..]].concat()).await;
            (
                transcript(&replies),
                Vec::from_iter(replies.iter().filter(|reply| reply.tag == b'E').map(|error| error.field(b'R'))),
            )
        };
        let case = async {
            let (direct, db) = (outcome(&*Database::with(SCHEMA).await).await, Database::with(SCHEMA).await);
            assert_eq!(direct.0.contains("E 0A000"), fails);
            assert_eq!(outcome(&*Proxy::start(&db, &[]).await).await, direct);
        };
        cases.run(&format!("{returned} after {ddl}"), case).await;
    }
}

#[tokio::test]
async fn an_update_through_a_view_runs_its_query_once() {
    let db = Database::with(
        "CREATE TABLE t (id int PRIMARY KEY, state text, n int); INSERT INTO t VALUES (1, 'new', 0); CREATE SEQUENCE calls;
         CREATE FUNCTION counted() RETURNS boolean LANGUAGE sql AS $$ SELECT nextval('calls') > 0 $$;
         CREATE VIEW by_function AS SELECT * FROM t WHERE counted(); CREATE VIEW by_sequence AS SELECT * FROM t WHERE nextval('calls') > 0",
    )
    .await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = proxy.connect().await;
    for (view, calls) in [("by_function", "1"), ("by_sequence", "2")] {
        client.run(&format!("UPDATE {view} SET state = 'paid' WHERE id = 1")).await;
        assert_eq!(client.value("SELECT last_value FROM calls").await, calls);
    }
}

#[tokio::test]
async fn a_write_does_not_compute_a_virtual_column() {
    let db = Database::new().await;
    // Before 18 there are none, and the column is computed when the row is written.
    let (kind, expected) =
        if db.version().await < 18 { ("STORED", "E 22012, Z I") } else { ("VIRTUAL", "C INSERT 0 1, Z I") };
    db.connect().await.run(&format!("CREATE TABLE t (n int, share int GENERATED ALWAYS AS (10 / n) {kind})")).await;
    let proxy = Proxy::start(&db, &[]).await;
    assert_eq!(proxy.wire().await.query("INSERT INTO t VALUES (0)").await, expected);
}
