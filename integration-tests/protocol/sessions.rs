//! What happens to a session from outside it: notifications, cancels, a slow reader, the end of either side.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::wire::*;
use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)";

async fn wait_for_activity(db: &Database, pid: u32, condition: &str) {
    let (direct, sql) = (db.connect().await, format!("SELECT FROM pg_stat_activity WHERE pid = {pid} AND {condition}"));
    eventually(condition, async || !direct.rows(&sql).await.is_empty()).await;
}

#[tokio::test]
async fn an_idle_client_is_notified() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut listener = proxy.wire().await;
    listener.query("LISTEN news").await;
    proxy.connect().await.run("NOTIFY news, 'extra'").await;
    let notification = listener.receive().await;
    assert_eq!((notification.tag, &notification.body[4..]), (b'A', &b"news\0extra\0"[..]));
}

#[tokio::test]
async fn a_cancel_stops_its_own_statement_only() {
    let db = Database::with(TABLE).await;
    let proxy = Proxy::start(&db, &[]).await;
    let slow = "UPDATE t SET n = 1 WHERE id = 1 AND pg_sleep(50) IS NOT NULL";
    let mut bystander = proxy.wire().await;
    let gate = Gate::close(&db, "SELECT FROM t WHERE id = 2 FOR UPDATE").await;
    bystander.send(&[query("UPDATE t SET n = 2 WHERE id = 2")]).await;
    for (version, messages) in [(PROTOCOL_3_0, vec![query(slow)]), (PROTOCOL_3_2, synced(slow))] {
        let mut wire = Wire::open(&proxy).await;
        wire.log_in(&proxy, version, &[]).await.unwrap();
        wire.send(&messages).await;
        wait_for_activity(&db, wire.pid(), "wait_event = 'PgSleep'").await;
        let mut guesser = Wire::open(&proxy).await;
        guesser.send_packet(CANCEL_REQUEST, &[bystander.pid().to_be_bytes(), [0; 4]].concat()).await;
        guesser.until_closed().await;
        wire.cancel(&proxy).await;
        assert!(transcript(&wire.until(b"Z").await).ends_with("E 57014, Z I"));
        assert_eq!(wire.query("SELECT sum(n) FROM t").await, "T, D 0, C SELECT 1, Z I");
    }
    gate.open().await;
    assert_eq!(transcript(&bystander.until(b"Z").await), "C UPDATE 1, Z I");
}

/// If the proxy buffered the result, the server would finish while the client reads nothing.
#[tokio::test]
async fn a_client_that_does_not_read_holds_up_the_server() {
    const ROWS: usize = 1000;
    let db = Database::with("CREATE SEQUENCE progress; CREATE TABLE t AS SELECT repeat('x', 100000) AS wide").await;
    let proxy = Proxy::start(&db, &[]).await;
    let direct = db.connect().await;
    let large = format!("SELECT wide, nextval('progress') FROM t, generate_series(1, {ROWS})");
    for sql in [large.clone(), format!("COPY ({large}) TO STDOUT"), format!("BEGIN; {large}")] {
        direct.run("SELECT setval('progress', 1)").await;
        let mut wire = proxy.wire().await;
        wire.send(&[query(&sql)]).await;
        let mut sent = String::from("1");
        eventually("the server to stand still", async || {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let before = std::mem::replace(&mut sent, direct.value("SELECT last_value FROM progress").await);
            before == sent && sent != "1"
        })
        .await;
        assert!(sent.parse::<usize>().unwrap() < ROWS / 2, "{sql}: {sent} rows left the server");
        let rows = wire.until(b"Z").await.iter().filter(|reply| b"Dd".contains(&reply.tag)).count();
        assert_eq!(rows, ROWS, "{sql}");
    }
}

#[tokio::test]
async fn a_client_that_vanishes_leaves_nothing_behind() {
    let db = Database::with(TABLE).await;
    let proxy = Proxy::start(&db, &[]).await;
    let write = "UPDATE t SET n = 1 WHERE id = (SELECT min(id) FROM t)";
    let unfinished = [
        vec![query(format!("BEGIN; {write}"))],
        [unsynced(write), vec![flush()]].concat(),
        vec![query(format!("{write}; COPY t FROM STDIN"))],
    ];
    for messages in unfinished {
        proxy.wire().await.converse(&[messages]).await;
        assert_eq!(db.connect().await.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "0");
    }
    eventually("the proxy to forget", async || {
        let metrics = proxy.metrics().await;
        ["connections", "active_transactions", "retained_transactions"]
            .iter()
            .all(|name| metrics.sum(&format!("unskew_{name}"), &[]) == 0.0)
    })
    .await;
}

#[tokio::test]
async fn messages_ahead_of_terminate_still_run() {
    let db = Database::with(TABLE).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut wire = proxy.wire().await;
    wire.send(&[synced("UPDATE t SET n = 1"), vec![query("UPDATE t SET n = n + 1"), terminate()]].concat()).await;
    assert_eq!(transcript(&wire.until_closed().await), "1, 2, C UPDATE 2, Z I, C UPDATE 2, Z I");
    assert_eq!(db.connect().await.value("SELECT sum(n) FROM t").await, "4");
}

#[tokio::test]
async fn the_last_words_of_the_server_reach_the_client() {
    let db = Database::with(TABLE).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut wire = proxy.wire().await;
    db.connect().await.run(&format!("SELECT pg_terminate_backend({})", wire.pid())).await;
    assert_eq!(transcript(&wire.until_closed().await), "E 57P01");

    // The proxy is stopped until the end of the batch and the error after it can be read together.
    let (mut wire, gate, direct) = (proxy.wire().await, Gate::close(&db, "LOCK t").await, db.connect().await);
    wire.send(&[query("BEGIN; UPDATE t SET n = 1; SET idle_in_transaction_session_timeout = 1")]).await;
    gate.wait_for_arrival().await;
    proxy.signal(Signal::SIGSTOP);
    gate.open().await;
    let session = format!("SELECT FROM pg_stat_activity WHERE pid = {}", wire.pid());
    eventually("the session to end", async || direct.rows(&session).await.is_empty()).await;
    proxy.signal(Signal::SIGCONT);
    assert_eq!(transcript(&wire.until_closed().await), "C BEGIN, C UPDATE 2, C SET, Z T, E 25P03");
}

#[tokio::test]
async fn an_unused_database_can_be_dropped_and_made_anew() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let name = format!("{}_guest", db.database);
    for (admin, column) in
        [(proxy.connect().await, "first"), (db.connect().await, "second"), (proxy.connect().await, "third")]
    {
        admin.run(&format!("CREATE DATABASE {name}")).await;
        db.in_database(&name).connect().await.run(&format!("CREATE TABLE t ({column} int PRIMARY KEY)")).await;
        assert_eq!(proxy.in_database(&name).wire().await.query("INSERT INTO t VALUES (1)").await, "C INSERT 0 1, Z I");
        admin.run(&format!("DROP DATABASE {name}")).await;
    }
}

#[tokio::test]
async fn commits_and_each_kind_of_abort_are_counted() {
    let db = Database::with(TABLE).await;
    let proxy = Proxy::start(&db, &["--retries", "0", "--statement-snapshots", "off"]).await;
    let (a, b) = (proxy.connect().await, proxy.connect().await);
    let update = |id| format!("UPDATE t SET n = n + 1 WHERE id = {id}");

    a.run(&format!("BEGIN; TABLE t; {}", update(1))).await;
    b.run(&format!("BEGIN; TABLE t; {}; COMMIT", update(2))).await;
    let metrics = proxy.metrics().await;
    assert_eq!(["active", "retained"].map(|kind| metrics.sum(&format!("unskew_{kind}_transactions"), &[])), [1.0, 1.0]);
    a.fails("COMMIT", "40001").await;

    a.run("BEGIN; TABLE t").await;
    b.run(&update(1)).await;
    a.fails(&update(1), "40001").await;
    a.run("ROLLBACK").await;

    a.run(&format!("BEGIN; SET LOCAL deadlock_timeout = 20; {}", update(1))).await;
    b.run(&format!("BEGIN; SET LOCAL deadlock_timeout = 20; {}", update(2))).await;
    let cross = async |client: &tokio_postgres::Client, id| {
        let failed = client.attempt(&update(id)).await.is_err();
        client.run("COMMIT").await;
        failed
    };
    let (a_failed, b_failed) = tokio::join!(cross(&a, 2), cross(&b, 1));
    assert_ne!(a_failed, b_failed);

    a.fails("INSERT INTO t VALUES (1)", "23505").await;

    let metrics = proxy.metrics().await;
    assert_eq!(metrics.sum("unskew_commits_total", &[]), 3.0);
    for reason in ["unsafe", "write_conflict", "deadlock", "other"] {
        assert_eq!(metrics.sum("unskew_aborts_total", &[("reason", reason)]), 1.0, "{reason}");
    }
}
