//! Transparent retry.

use futures_util::future::join_all;

use super::ACCOUNTS;
use crate::support::wire::*;
use crate::support::*;

const BUMP: &str = "UPDATE account SET balance = balance + 1 WHERE id = 1";

/// Otherwise the transaction would move to READ COMMITTED, and meet no conflict.
const ONE_SNAPSHOT: [&str; 2] = ["--statement-snapshots", "off"];

/// A transaction whose snapshot is older than a committed update of account 1, so that its own will conflict.
async fn overtaken(proxy: &Proxy, opening: &[&str]) -> Wire {
    let mut victim = proxy.wire().await;
    for sql in ["BEGIN", "SELECT 1"].iter().chain(opening) {
        assert!(errors(&victim.exchange(&[query(sql)]).await).is_empty(), "{sql}");
    }
    proxy.connect().await.run("UPDATE account SET balance = balance + 100 WHERE id = 1").await;
    victim
}

async fn balances(db: &Database) -> String {
    db.connect().await.value("SELECT string_agg(balance::text, ' ' ORDER BY id) FROM account").await
}

async fn retries(proxy: &Proxy, outcome: &str) -> f64 {
    proxy.metrics().await.sum("unskew_retries_total", &[("outcome", outcome)])
}

async fn aborts(proxy: &Proxy) -> (f64, f64) {
    let metrics = proxy.metrics().await;
    (
        metrics.sum("unskew_aborts_total", &[("visibility", "hidden")]),
        metrics.sum("unskew_aborts_total", &[("visibility", "visible")]),
    )
}

#[tokio::test]
async fn a_conflict_is_hidden_when_the_replay_gives_the_same_replies() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut victim =
        overtaken(&proxy, &["UPDATE account SET balance = balance + 1 WHERE id = 2 RETURNING balance"]).await;
    assert_eq!(victim.query(&format!("{BUMP} RETURNING balance")).await, "T, D 111, C UPDATE 1, Z T");
    assert_eq!(victim.query("COMMIT").await, "C COMMIT, Z I");
    assert_eq!(balances(&db).await, "111 21 30");
    assert_eq!((aborts(&proxy).await, retries(&proxy, "resumed").await), ((1.0, 0.0), 1.0));
}

#[tokio::test]
async fn the_client_gets_the_first_error_when_a_reply_would_differ() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut victim = overtaken(&proxy, &["SELECT balance FROM account WHERE id = 1"]).await;
    let replies = victim.exchange(&synced(BUMP)).await;
    assert_eq!(transcript(&replies), "1, 2, E 40001, Z E");
    assert_eq!(replies[2].field(b'M').unwrap(), "could not serialize access due to concurrent update");
    assert_eq!(victim.query("SELECT 1").await, "E 25P02, Z E");
    assert_eq!(victim.query("COMMIT").await, "C ROLLBACK, Z I");
    assert_eq!(balances(&db).await, "110 20 30");
    assert_eq!((aborts(&proxy).await, retries(&proxy, "diverged").await), ((0.0, 1.0), 1.0));
}

#[tokio::test]
async fn a_failed_replay_leaves_the_block_open_if_the_backend_skipped_its_rollback() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut victim = overtaken(&proxy, &["SELECT balance FROM account WHERE id = 1"]).await;
    let replies = victim.exchange(&[unsynced(BUMP), synced("ROLLBACK")].concat()).await;
    assert_eq!(transcript(&replies), "1, 2, E 40001, Z E");
}

#[tokio::test]
async fn the_debug_log_follows_a_transaction_through_its_replay_and_shows_no_values() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &["--log-level", "debug"]).await;
    let mut victim = overtaken(&proxy, &[]).await;
    victim.query("UPDATE account SET balance = 987654321 WHERE id = 1").await;
    assert_eq!(victim.query("COMMIT").await, "C COMMIT, Z I");
    let log = proxy.log();
    let spans = log.lines().find(|line| line.contains("replaying")).unwrap().split_whitespace().nth(2).unwrap();
    assert!(spans.starts_with("connection{number=") && spans.contains(":transaction{number="), "{spans}");
    let events: Vec<_> = log.lines().filter_map(|line| line.split_once(spans)?.1.split_whitespace().next()).collect();
    let attempt = ["statement", "registered", "snapshot", "statement"];
    assert_eq!(events, [&attempt[..], &["replaying", "moving"], &attempt, &["may", "ended"]].concat());
    assert!(!log.contains("987654321"));
}

#[tokio::test]
async fn after_a_failed_replay_savepoints_work_but_nothing_commits() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let opening = ["UPDATE account SET balance = 0 WHERE id = 2", "TABLE account", "SAVEPOINT \"a\"\"b\""];
    let mut victim = overtaken(&proxy, &opening).await;
    assert_eq!(victim.query(BUMP).await, "E 40001, Z E");
    assert_eq!(victim.query("ROLLBACK TO \"a\"\"b\"").await, "C ROLLBACK, Z T");
    assert_eq!(victim.query("UPDATE account SET balance = 0 WHERE id = 3").await, "E 40001, Z E");
    assert_eq!(victim.query("ROLLBACK TO \"a\"\"b\"; COMMIT").await, "C ROLLBACK, E 40001, Z I");
    assert_eq!(balances(&db).await, "110 20 30");
}

#[tokio::test]
async fn a_refused_commit_is_replayed() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (mut first, mut second) = (proxy.wire().await, proxy.wire().await);
    for (wire, ours, theirs) in [(&mut first, 1, 2), (&mut second, 2, 1)] {
        let copy = format!(
            "UPDATE account SET balance = (SELECT balance + 1 FROM account WHERE id = {theirs}) WHERE id = {ours}"
        );
        assert_eq!(wire.query(&format!("BEGIN; {copy}")).await, "C BEGIN, C UPDATE 1, Z T");
    }
    assert_eq!(first.query("COMMIT").await, "C COMMIT, Z I");
    assert_eq!(transcript(&second.exchange(&synced("COMMIT")).await), "1, 2, C COMMIT, Z I");
    assert_eq!(balances(&db).await, "21 22 30");
}

#[tokio::test]
async fn a_deadlock_is_replayed() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    let update = |id| format!("UPDATE account SET balance = balance + 1 WHERE id = {id}");
    for (client, id) in [(&first, 1), (&second, 2)] {
        client.run(&format!("SET deadlock_timeout = '50ms'; BEGIN; {}", update(id))).await;
    }
    let finish = async |client: &tokio_postgres::Client, id| client.run(&format!("{}; COMMIT", update(id))).await;
    tokio::join!(finish(&first, 2), finish(&second, 1));
    assert_eq!(balances(&db).await, "12 22 30");
    assert!(proxy.metrics().await.sum("unskew_aborts_total", &[("reason", "deadlock")]) >= 1.0);
}

#[tokio::test]
async fn prepared_statements_are_as_the_client_left_them() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &ONE_SNAPSHOT).await;
    for (read, ending) in
        [("SELECT 7", "2, C UPDATE 1, Z T"), ("SELECT balance FROM account WHERE id = 1", "2, E 40001, Z E")]
    {
        let mut victim = proxy.wire().await;
        victim.exchange(&[parse("", "BEGIN"), parse("old", read), sync()]).await;
        let run = |name| [bind("", name, &[]), execute("")];
        let opening =
            [&run("")[..], &run("old"), &[close_statement("old"), parse("new", "SELECT 8"), parse("", BUMP), sync()]];
        assert!(errors(&victim.exchange(&opening.concat()).await).is_empty());
        proxy.connect().await.run(BUMP).await;
        assert_eq!(transcript(&victim.exchange(&[&run("")[..], &[sync()]].concat()).await), ending);
        victim.exchange(&synced("ROLLBACK")).await;
        assert_eq!(
            victim.query("SELECT name FROM pg_prepared_statements WHERE name <> 'unskew:own'").await,
            "T, D new, C SELECT 1, Z I"
        );
    }
}

#[tokio::test]
async fn copied_data_is_replayed() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut victim = overtaken(&proxy, &[]).await;
    victim.exchange(&[query("COPY account FROM STDIN"), copy_data("4\t40\n"), copy_done()]).await;
    assert_eq!(victim.query(&format!("{BUMP}; COMMIT")).await, "C UPDATE 1, C COMMIT, Z I");
    assert_eq!(balances(&db).await, "111 20 30 40");
}

#[tokio::test]
async fn what_a_rollback_does_not_undo_is_not_repeated() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &ONE_SNAPSHOT).await;
    let lasting = [
        "SELECT pg_advisory_lock(1)",
        "DO $$ BEGIN EXECUTE 'SELECT ' || 1; END $$",
        "PREPARE p AS SELECT 1",
        "SELECT repeat('x', 2000000)",
    ];
    for sql in lasting {
        let mut victim = overtaken(&proxy, &[sql]).await;
        assert_eq!(victim.query(BUMP).await, "E 40001, Z E", "{sql}");
    }
    assert_eq!(retries(&proxy, "ineligible").await, lasting.len() as f64);
}

#[tokio::test]
async fn no_retries_means_none_in_autocommit_either() {
    let db = Database::with(ACCOUNTS).await;
    for (retries, expected) in [("0", "E 40001, Z I"), ("1", "C UPDATE 1, Z I")] {
        let proxy = Proxy::start(&db, &["--retries", retries]).await;
        let (rival, mut victim) = (proxy.connect().await, proxy.wire().await);
        rival.run(&format!("BEGIN; {BUMP}")).await;
        victim.send(&[query(BUMP)]).await;
        wait_for_lock(&db).await;
        rival.run("COMMIT").await;
        assert_eq!(transcript(&victim.until(b"Z").await), expected);
    }
}

async fn wait_for_lock(db: &Database) {
    let watcher = db.connect().await;
    let waiting =
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("a lock wait", async || watcher.value(waiting).await == "1").await;
}

#[tokio::test]
async fn a_cancel_stops_a_replay() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &ONE_SNAPSHOT).await;
    let mut victim = overtaken(&proxy, &["SELECT pg_advisory_xact_lock(5)"]).await;
    // The blocker queues for the lock now, and so gets it before the replay does.
    let mut blocker = db.wire().await;
    blocker.send(&[query("SELECT pg_advisory_lock(5)")]).await;
    wait_for_lock(&db).await;
    victim.send(&[query(BUMP)]).await;
    blocker.until(b"Z").await;
    wait_for_lock(&db).await;
    victim.cancel(&proxy).await;
    assert_eq!(transcript(&victim.until(b"Z").await), "E 40001, Z E");
    assert_eq!(victim.query("ROLLBACK; SELECT 1").await, "C ROLLBACK, T, D 1, C SELECT 1, Z I");
    assert_eq!(retries(&proxy, "cancelled").await, 1.0);
}

#[tokio::test]
async fn clients_of_one_hot_row_all_get_through() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = async |_| {
        let client = proxy.connect().await;
        for _ in 0..25 {
            for sql in ["BEGIN", "SELECT balance FROM account WHERE id = 2", BUMP, "COMMIT"] {
                client.run(sql).await;
            }
        }
    };
    join_all((0..12).map(client)).await;
    assert_eq!(balances(&db).await, "310 20 30");
    // Without turns, every commit would fail all eleven others.
    assert!(aborts(&proxy).await.0 < 300.0 * 4.0, "{:?}", aborts(&proxy).await);
}

#[tokio::test]
async fn a_statement_that_sql_prepared_and_the_protocol_closed_is_not_replayed() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut victim = proxy.wire().await;
    victim.query("PREPARE s AS UPDATE account SET balance = 0 WHERE id = 2").await;
    let mut pipeline = [unsynced("SELECT 1"), vec![flush()]].concat();
    victim.converse(&[pipeline]).await;
    proxy.connect().await.run(BUMP).await;
    pipeline = [vec![bind("", "s", &[]), execute(""), close_statement("s")], synced(BUMP)].concat();
    assert_eq!(transcript(&victim.exchange(&pipeline).await), "2, C UPDATE 1, 3, 1, 2, E 40001, Z I");
    assert_eq!(balances(&db).await, "11 20 30");
}

#[tokio::test]
async fn a_transaction_is_not_replayed_from_session_state_that_its_first_attempt_has_moved() {
    let schema = "CREATE SEQUENCE s; CREATE TABLE note (n bigint, id bigint DEFAULT nextval('s'));
        CREATE FUNCTION take(c refcursor) RETURNS void LANGUAGE plpgsql AS $$ DECLARE job int; BEGIN
            FETCH c INTO job; INSERT INTO note VALUES (job); END $$";
    for (state, use_of_it) in [
        ("SELECT nextval('s')", "INSERT INTO note VALUES (lastval())"),
        ("SELECT nextval('s')", "INSERT INTO note VALUES (currval('s'))"),
        ("SELECT", "INSERT INTO note SELECT 1 WHERE current_setting('app.who', true) IS NULL; SET LOCAL app.who = 'x'"),
        ("DECLARE jobs CURSOR WITH HOLD FOR SELECT generate_series(1, 9)", "SELECT take('jobs')"),
    ] {
        let db = Database::with(&format!("{ACCOUNTS}; {schema}")).await;
        let proxy = Proxy::start(&db, &ONE_SNAPSHOT).await;
        let victim = proxy.connect().await;
        victim.run(state).await;
        victim.run(&format!("BEGIN; {use_of_it}")).await;
        assert_eq!(victim.value("SELECT n FROM note").await, "1");
        proxy.connect().await.run(BUMP).await;
        victim.fails(BUMP, "40001").await;
        assert_eq!((retries(&proxy, "ineligible").await, retries(&proxy, "diverged").await), (1.0, 0.0), "{use_of_it}");
    }
}

#[tokio::test]
async fn a_transaction_that_sets_its_tenant_before_each_statement_is_replayed() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (victim, sets) = (proxy.connect().await, "SELECT set_config('app.tenant', '1', true)");
    victim.run(&format!("BEGIN; {sets}; SELECT current_setting('app.tenant'); {sets}")).await;
    proxy.connect().await.run(BUMP).await;
    victim.run(&format!("{BUMP}; COMMIT")).await;
    assert_eq!(balances(&db).await, "12 20 30");
}
