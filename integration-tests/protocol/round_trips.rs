//! What the proxy adds travels with the client's own messages.

use crate::support::wire::*;
use crate::support::*;

const READ: &str = "SELECT n FROM t WHERE id = 1";
const WRITE: &str = "UPDATE t SET n = n + 1 WHERE id = 1";

/// Asserts that `rounds` cost the backend `extra` round trips more than they cost the client.
async fn assert_cost(mode: &str, scripts: &[(&[&str], u64)]) {
    let db = Database::with("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)").await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &["--mode", mode]).await;
    let mut wire = Wire::connect(&proxy, &[("application_name", "counted")]).await;
    let mut cases = Cases::default();
    for &(script, extra) in scripts {
        let mut prepared = Vec::new();
        for sql in script {
            wire.exchange(&[close_statement(sql), parse(sql, sql), sync()]).await;
            prepared.push(vec![bind("", sql, &[]), execute(""), sync()]);
        }
        let simple = script.iter().map(|sql| vec![query(sql)]).collect();
        for (style, rounds) in
            [("simple", simple), ("unnamed", script.iter().map(|sql| synced(sql)).collect()), ("prepared", prepared)]
        {
            let check = async {
                // The first time, the proxy may have to learn about the session.
                wire.converse(&rounds).await;
                let before = backend.round_trips_of("counted");
                assert_eq!(errors(&wire.converse(&rounds).await), [""; 0]);
                // A plain BEGIN goes with the next statement, if that comes soon enough.
                let (count, most) = (backend.round_trips_of("counted") - before, script.len() as u64 + extra);
                assert!(count == most || script[0] == "BEGIN" && count == most - 1, "{count}");
            };
            cases.run(&format!("{script:?}, {style}"), check).await;
        }
    }
}

in_every_mode!(transactions_and_autocommit_reads_cost_nothing_extra);
async fn transactions_and_autocommit_reads_cost_nothing_extra(mode: &str) {
    let scripts: [&[&str]; 5] = [
        &[READ],
        &["BEGIN", READ, WRITE, "COMMIT"],
        &["BEGIN ISOLATION LEVEL READ COMMITTED", WRITE, "SAVEPOINT a", WRITE, "ROLLBACK TO a", "END"],
        &["BEGIN READ ONLY", READ, READ, "COMMIT"],
        &["BEGIN", WRITE, "ROLLBACK"],
    ];
    assert_cost(mode, &scripts.map(|script| (script, 0))).await;
}

#[tokio::test]
async fn an_autocommit_write_costs_one_more_for_its_commit() {
    assert_cost("precise", &[(&[WRITE], 1)]).await;
}

#[tokio::test]
async fn a_plain_begin_is_answered_without_the_backend_and_still_opens_the_block() {
    let db = Database::with("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)").await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &[]).await;
    let (mut wire, direct) = (Wire::connect(&proxy, &[("application_name", "counted")]).await, db.connect().await);
    wire.query(WRITE).await;
    for begin in [vec![query("BEGIN")], synced("BEGIN")] {
        for next in [vec![query(WRITE)], synced(WRITE)] {
            let before = backend.round_trips_of("counted");
            wire.send(&[&begin[..], &next].concat()).await;
            assert!(transcript(&wire.until(b"Z").await).ends_with("C BEGIN, Z T"));
            assert!(transcript(&wire.until(b"Z").await).ends_with("C UPDATE 1, Z T"));
            assert_eq!(backend.round_trips_of("counted") - before, 1);
            wire.query("ROLLBACK").await;
        }
        // The backend runs nothing of a Query that has a syntax error.
        wire.send(&[&begin[..], &[query("SELECT FROM FROM")]].concat()).await;
        wire.until(b"Z").await;
        assert_eq!(transcript(&wire.until(b"Z").await), "E 42601, Z E");
        assert_eq!(wire.query(WRITE).await, "E 25P02, Z E");
        wire.query("ROLLBACK").await;

        wire.exchange(&begin).await;
        let state =
            "SELECT state FROM pg_stat_activity WHERE application_name = 'counted' AND datname = current_database()";
        eventually("the BEGIN", async || direct.value(state).await == "idle in transaction").await;
        wire.query("ROLLBACK").await;
    }
    assert_eq!(direct.value(READ).await, "1");
}

/// Replies that the proxy held for ever would fill its memory. Those that it releases wait for the client to read.
#[tokio::test]
async fn descriptions_stream_without_a_flush() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    let (mut wire, holder) = (proxy.wire().await, db.connect().await);
    holder.run("SELECT pg_advisory_lock(1)").await;
    wire.exchange(&[parse("wide", format!("SELECT {}", ["1"; 1000].join(", "))), sync()]).await;
    wire.send(&[vec![describe_statement("wide"); 100], unsynced("SELECT pg_advisory_lock(1)")].concat()).await;
    assert_eq!(wire.receive().await.tag, b't');
}
