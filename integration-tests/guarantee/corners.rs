//! Features that commit, read or write out of a proxy's sight. Each keeps the guarantee, or is refused.

use super::duet::{PAIR, assert_one_refusal, duet, queries};
use super::skew::{Hospital, LEAVE, Route};
use crate::support::wire::*;
use crate::support::*;

const EXTRA: &str = "
    CREATE TABLE request (n int);
    CREATE FUNCTION grant_request() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN LEAVE; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON request INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION grant_request();
    CREATE PROCEDURE leave_and_commit() LANGUAGE plpgsql AS $$ BEGIN LEAVE; COMMIT; END $$;
    CREATE PROCEDURE only_commit() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$;
    CREATE PROCEDURE call_another() LANGUAGE plpgsql AS $$ BEGIN CALL leave_and_commit(); END $$";

/// `gid` names prepared transactions, whose names are shared by all databases of a server.
fn routes(gid: &str) -> Vec<Route> {
    let (prepare, finish) = (format!("PREPARE TRANSACTION '{gid}'"), format!("COMMIT PREPARED '{gid}'"));
    // In Shift JIS, 0x95 0x5C is one character, though 0x5C alone is a backslash.
    let shift_jis = [b"SELECT E'\x95\x5C'; ", LEAVE.as_bytes(), b"; SELECT 1 -- '"].concat();
    let backslash = format!(r"SELECT '\''; {LEAVE}; SELECT 1 -- '");
    let hidden_by_backslash = format!(r"WITH quote AS (SELECT '\'') {LEAVE} -- ')");
    vec![
        Route::queries("two-phase commit", &["BEGIN", "LEAVE", &prepare, &finish]),
        Route::new("two-phase commit, extended", [synced("BEGIN"), synced(LEAVE), synced(&prepare), synced(&finish)]),
        // Version 18 prepares the write; earlier ones commit it, and have nothing to finish.
        Route::new(
            "PREPARE TRANSACTION without BEGIN",
            [[unsynced(LEAVE), synced(&prepare)].concat(), synced(&finish)],
        ),
        Route::queries("a deferred trigger", &["BEGIN", "INSERT INTO request VALUES (1)", "COMMIT"]),
        Route::queries("a deferred trigger in autocommit", &["INSERT INTO request VALUES (1)"]),
        Route::new(
            "a deferred trigger of COPY",
            [vec![query("COPY request FROM STDIN")], vec![copy_data("1\n"), copy_done()]],
        ),
        Route::queries("a held cursor", &["BEGIN", "DECLARE c CURSOR WITH HOLD FOR SELECT leave()", "COMMIT"]),
        Route::queries("a held cursor in autocommit", &["DECLARE c CURSOR WITH HOLD FOR SELECT leave()"]),
        Route::queries("COMMIT in DO", &["DO $$ BEGIN LEAVE; COMMIT; END $$"]),
        Route::queries(
            "another level after COMMIT in DO",
            &["DO $$ BEGIN COMMIT; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; LEAVE; END $$"],
        ),
        Route::queries("COMMIT in CALL", &["CALL leave_and_commit()"]),
        Route::queries("COMMIT in a nested CALL", &["CALL call_another()"]),
        Route::new("COMMIT in a CALL behind a write", [[unsynced(LEAVE), synced("CALL only_commit()")].concat()])
            .refused()
            .skews_only_before(18),
        Route::queries("a replication connection", &["BEGIN", "LEAVE", "COMMIT"])
            .with_startup("replication", "database"),
        Route::queries("a replication connection in autocommit", &["LEAVE"]).with_startup("replication", "database"),
        Route::new("Shift JIS from the start", [vec![query(&shift_jis)]]).with_startup("client_encoding", "SJIS"),
        Route::new("Shift JIS by SET", [vec![query("SET NAMES 'SJIS'"), query(&shift_jis)]]),
        Route::queries("backslashes in plain strings", &["SET standard_conforming_strings = off", &backslash]),
        Route::new(
            "backslashes in plain strings, before the server reports them",
            [[unsynced("SET standard_conforming_strings = off"), synced(&hidden_by_backslash)].concat()],
        ),
    ]
}

#[tokio::test]
async fn each_corner_commits_write_skew_on_snapshot_isolation() {
    let hospital = Hospital::new(EXTRA).await;
    hospital.assert_skewed(&routes(&hospital.db.database)).await;
}

#[tokio::test]
async fn each_corner_is_certified_or_refused() {
    let hospital = Hospital::new(EXTRA).await;
    for retries in ["0", "3"] {
        hospital.assert_protected(&routes(&hospital.db.database), &["--retries", retries]).await;
    }
}

#[tokio::test]
async fn one_word_in_two_encodings_is_one_key() {
    let latin1 = Some(&b"caf\xE9"[..]);
    let by_parameter = |format| {
        vec![
            parse("", "SELECT FROM word WHERE text = $1"),
            bind_with("", "", &[format], &[latin1], &[]),
            execute(""),
            sync(),
        ]
    };
    for read in [vec![query(b"SELECT FROM word WHERE text = 'caf\xE9'")], by_parameter(0), by_parameter(1)] {
        let mut steps = queries(&[(0, "BEGIN"), (1, "BEGIN; SELECT FROM word WHERE text = 'thé'")]);
        steps.extend([(0, read), (0, vec![query(b"INSERT INTO word VALUES ('th\xE9')")])]);
        steps.extend(queries(&[(1, "INSERT INTO word VALUES ('café'); COMMIT"), (0, "COMMIT")]));
        assert_one_refusal("CREATE TABLE word (text text)", ["LATIN1", "UTF8"], &steps).await;
    }
}

#[tokio::test]
async fn large_objects_are_data() {
    const SETUP: &str = "SELECT lo_from_bytea(101, 'a'), lo_from_bytea(102, 'b')";
    let steps = queries(&[
        (0, "BEGIN; SELECT lo_get(101), lo_put(102, 0, 'x')"),
        (1, "BEGIN; SELECT lo_get(102), lo_put(101, 0, 'y')"),
        (0, "COMMIT"),
        (1, "COMMIT"),
    ]);
    assert_one_refusal(SETUP, ["UTF8"; 2], &steps).await;

    let (lo_open, loread, lowrite) = (952, 954, 955);
    let (to_read, to_write) = ("262144", "131072");
    let mut steps = Vec::new();
    for (n, read, written) in [(0, "101", "102"), (1, "102", "101")] {
        let calls =
            [(lo_open, [read, to_read]), (loread, ["0", "1"]), (lo_open, [written, to_write]), (lowrite, ["1", "z"])];
        steps.push((n, vec![query("BEGIN")]));
        steps.extend(calls.map(|(oid, arguments)| (n, vec![function_call(oid, &arguments)])));
    }
    steps.extend(queries(&[(0, "COMMIT"), (1, "COMMIT")]));
    assert_one_refusal(SETUP, ["UTF8"; 2], &steps).await;
}

#[tokio::test]
async fn a_failed_statement_has_still_read() {
    let db = Database::with(PAIR).await;
    let steps = queries(&[
        (0, "BEGIN; SAVEPOINT a; SELECT 1 / n FROM t WHERE id = 1"),
        (0, "ROLLBACK TO a; UPDATE t SET n = 1 WHERE id = 2"),
        (1, "UPDATE t SET n = 1 WHERE id = 1 AND (SELECT n FROM t WHERE id = 2) = 0"),
        (0, "COMMIT"),
    ]);
    assert_eq!(duet(&*Proxy::start(&db, &["--retries", "0"]).await, ["UTF8"; 2], &steps).await, ["22012", "40001"]);
}

#[tokio::test]
async fn a_snapshot_dates_from_the_first_message_that_takes_it() {
    let first_messages =
        [vec![parse("", "SELECT 1"), sync()], vec![query("PREPARE p AS SELECT 1")], vec![function_call(2026, &[])]];
    for first in first_messages {
        let mut steps = vec![(0, vec![query("BEGIN")]), (0, first)];
        steps.extend(queries(&[
            (1, "UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 2) WHERE id = 1"),
            (0, "UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 1) WHERE id = 2; COMMIT"),
        ]));
        assert_one_refusal(PAIR, ["UTF8"; 2], &steps).await;
    }
}

#[tokio::test]
async fn an_imported_snapshot_is_as_old_as_its_exporter() {
    let db = Database::with(PAIR).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (exporter, importer) = (proxy.connect().await, proxy.connect().await);
    let snapshot = exporter.value("BEGIN; SELECT pg_export_snapshot()").await;
    importer.run("UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 2) WHERE id = 1").await;
    importer.run(&format!("BEGIN; SET TRANSACTION SNAPSHOT '{snapshot}'")).await;
    exporter.run("COMMIT").await;
    assert_eq!(importer.value("SELECT n FROM t WHERE id = 1").await, "0");
    importer.fails("UPDATE t SET n = 1 WHERE id = 2; COMMIT", "40001").await;
}

in_every_mode!(a_prepared_transaction_counts_until_it_is_finished_elsewhere);
async fn a_prepared_transaction_counts_until_it_is_finished_elsewhere(mode: &str) {
    let db = Database::with(PAIR).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let gid = &db.database;
    let skew = |id: i32| format!("BEGIN; UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = {}) WHERE id = {id}", 3 - id);
    for (finish, expected) in [("ROLLBACK", "0|1"), ("COMMIT", "2|3")] {
        proxy.connect().await.run(&format!("{}; PREPARE TRANSACTION '{gid}'", skew(1))).await;
        let rival = proxy.connect().await;
        rival.fails(&format!("{}; COMMIT", skew(2)), "40001").await;
        rival.run(&format!("{finish} PREPARED '{gid}'")).await;
        rival.run(&format!("{}; COMMIT", skew(2))).await;
        assert_eq!(rival.value("SELECT string_agg(n::text, '|' ORDER BY id) FROM t").await, expected);
    }
}

/// Whether this prepares depends on the server's version and on the protocol.
#[tokio::test]
async fn a_transaction_prepared_without_begin_is_not_taken_for_finished() {
    let skew = |id: i32| format!("UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = {}) WHERE id = {id}", 3 - id);
    let db = Database::with(PAIR).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (prepare, rival) = (format!("PREPARE TRANSACTION '{}'", db.database), proxy.connect().await);
    for messages in [[unsynced(&skew(1)), synced(&prepare)].concat(), vec![query(format!("{}; {prepare}", skew(1)))]] {
        rival.run("UPDATE t SET n = 0").await;
        assert_eq!(errors(&proxy.wire().await.exchange(&messages).await), [""; 0]);
        let _ = rival.attempt(&skew(2)).await;
        let _ = rival.attempt(&format!("COMMIT PREPARED '{}'", db.database)).await;
        let end = rival.value("SELECT string_agg(n::text, '|' ORDER BY id) FROM t").await;
        assert!(end == "1|0" || end == "1|2", "{messages:?} ended with {end}");
    }
}

in_every_mode!(a_deferrable_reader_is_never_the_one_refused);
async fn a_deferrable_reader_is_never_the_one_refused(mode: &str) {
    let db = Database::with(PAIR).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let (pivot, mut reader) = (proxy.connect().await, proxy.wire().await);
    pivot.run("BEGIN; SELECT n FROM t WHERE id = 1").await;
    proxy.connect().await.run("UPDATE t SET n = 1 WHERE id = 1").await;
    // The reader may wait for a safe snapshot, so its replies are collected only after the pivot has ended.
    let report = "SELECT string_agg(n::text, '|' ORDER BY id) FROM t";
    reader.send(&[query("BEGIN ISOLATION LEVEL SERIALIZABLE, READ ONLY, DEFERRABLE"), query(report)]).await;
    let mut replies = Vec::new();
    let _ = tokio::time::timeout(
        std::time::Duration::from_millis(200),
        reader.receive_until(&mut replies, |r| r.tag == b'D'),
    )
    .await;
    let pivot_committed = pivot.attempt("UPDATE t SET n = 1 WHERE id = 2; COMMIT").await.is_ok();
    reader.send(&[query("COMMIT")]).await;
    reader.receive_until(&mut replies, |reply| reply.summary() == "Z I").await;
    let seen = if pivot_committed { "1|1" } else { "1|0" };
    assert_eq!(transcript(&replies), format!("C BEGIN, Z T, T, D {seen}, C SELECT 1, Z T, C COMMIT, Z I"));
}

#[tokio::test]
async fn ddl_through_the_proxy_is_seen_by_the_next_statement() {
    let steps = queries(&[
        (0, "SELECT n FROM v"),
        (1, "CREATE OR REPLACE VIEW v AS SELECT n FROM t WHERE id = 1"),
        (0, "BEGIN; SELECT n FROM v; UPDATE t SET n = 1 WHERE id = 2"),
        (1, "UPDATE t SET n = (SELECT n + 1 FROM t WHERE id = 2) WHERE id = 1"),
        (0, "COMMIT"),
    ]);
    assert_one_refusal(&format!("{PAIR}; CREATE VIEW v AS SELECT 0 AS n"), ["UTF8"; 2], &steps).await;
}

#[tokio::test]
async fn each_database_has_its_own_catalog_and_certifier() {
    let (first, second) = (Database::with(PAIR).await, Database::with(&format!("CREATE TABLE other (); {PAIR}")).await);
    let proxy = Proxy::start(&first, &["--retries", "0"]).await;
    let elsewhere = proxy.in_database(&second.database);
    let clients = [proxy.connect().await, elsewhere.connect().await, elsewhere.connect().await];
    for (client, id) in clients.iter().zip([1, 2, 1]) {
        client.run(&format!("BEGIN; SELECT sum(n) FROM t; UPDATE t SET n = 1 WHERE id = {id}")).await;
    }
    clients[0].run("COMMIT").await;
    clients[1].run("COMMIT").await;
    clients[2].fails("COMMIT", "40001").await;
}
