//! Routes by which a snapshot is older than it seems, a read looks past it, or a transaction escapes its verdict.

use super::ACCOUNTS;
use crate::support::wire::*;
use crate::support::*;

const READ: &str = "SELECT balance FROM account WHERE id = 2";
const WRITE: &str = "UPDATE account SET balance = 0 WHERE id = 1";
/// Forms a cycle with a transaction that runs [`READ`] on an older snapshot and then [`WRITE`].
const RIVAL: &str = "UPDATE account SET balance = (SELECT balance FROM account WHERE id = 1) WHERE id = 2";

async fn start(flags: &[&str]) -> (Database, Proxy, Wire) {
    let routine =
        "CREATE TABLE note (n int); CREATE PROCEDURE p() LANGUAGE plpgsql AS 'BEGIN DELETE FROM note; COMMIT; END'";
    let db = Database::with(&format!("{ACCOUNTS}; {routine}; SELECT lo_from_bytea(7777, 'old')")).await;
    let proxy = Proxy::start(&db, &[&["--retries", "0"], flags].concat()).await;
    let wire = proxy.wire().await;
    (db, proxy, wire)
}

/// The SQLSTATE of each error, when the statements are sent one by one.
async fn errors_of(wire: &mut Wire, statements: &[&str]) -> Vec<String> {
    let mut found = Vec::new();
    for sql in statements {
        found.extend(errors(&wire.exchange(&[query(sql)]).await));
    }
    found
}

#[tokio::test]
async fn describing_an_invalidated_statement_takes_the_snapshot() {
    let (_db, proxy, mut victim) = start(&[]).await;
    victim.exchange(&[parse("s", READ), sync()]).await;
    errors_of(&mut victim, &["DISCARD PLANS", "BEGIN"]).await;
    victim.exchange(&[describe_statement("s"), sync()]).await;
    proxy.connect().await.run(RIVAL).await;
    assert_eq!(victim.query(READ).await, "T, D 20, C SELECT 1, Z T");
    assert_eq!(errors_of(&mut victim, &[WRITE, "COMMIT"]).await, ["40001"]);
}

#[tokio::test]
async fn a_large_object_opened_for_writing_is_read_past_the_snapshot() {
    let (_db, proxy, mut victim) = start(&[]).await;
    errors_of(&mut victim, &["BEGIN", READ]).await;
    proxy.connect().await.run("UPDATE account SET balance = 0 WHERE id = 2; SELECT lo_put(7777, 0, 'new')").await;
    assert!(victim.query("SELECT encode(loread(lo_open(7777, 393216), 3), 'escape')").await.contains("D new"));
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
}

#[tokio::test]
async fn an_import_gets_the_window_of_the_snapshot_that_it_names() {
    let (db, proxy, mut victim) = start(&[]).await;
    let (inside, outside) = (proxy.connect().await, db.connect().await);
    let export = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()";
    let [known, foreign] = [inside.value(export).await, outside.value(export).await]
        .map(|name| format!("SET TRANSACTION SNAPSHOT '{name}'"));
    proxy.connect().await.run(RIVAL).await;
    assert_eq!(errors_of(&mut victim, &["BEGIN", &foreign, "ROLLBACK", "BEGIN"]).await, ["0A000"]);
    victim.exchange(&[parse("", "COPY account TO STDOUT"), sync()]).await;
    assert_eq!(errors_of(&mut victim, &[&known, READ, WRITE, "COMMIT"]).await, ["40001"]);
}

#[tokio::test]
async fn an_empty_query_leaves_the_unnamed_portal() {
    let (_db, proxy, mut victim) = start(&[]).await;
    errors_of(&mut victim, &["BEGIN", READ]).await;
    victim.exchange(&[parse("", WRITE), bind("", "", &[]), query("-- ping")]).await;
    assert_eq!(transcript(&victim.exchange(&[execute(""), sync()]).await), "C UPDATE 1, Z T");
    proxy.connect().await.run(RIVAL).await;
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
}

#[tokio::test]
async fn nothing_rides_on_the_verdict_of_a_routine_that_never_ran() {
    let (_db, _proxy, mut wire) = start(&[]).await;
    assert_eq!(errors(&wire.exchange(&[parse("", "CALL p()"), bind("", "", &[]), query(WRITE)]).await), ["0A000"]);
}

#[tokio::test]
async fn read_only_inside_a_savepoint_exempts_nothing() {
    let (_db, proxy, mut victim) = start(&["--mode", "validate"]).await;
    let read_only = "SET TRANSACTION READ ONLY";
    assert!(
        errors_of(&mut victim, &["BEGIN", "SAVEPOINT a", read_only, READ, "RELEASE a", WRITE, read_only])
            .await
            .is_empty()
    );
    proxy.connect().await.run(RIVAL).await;
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
}

#[tokio::test]
async fn a_chain_out_of_a_failed_transaction_does_not_lose_its_protection() {
    let (_db, proxy, mut victim) = start(&["--protect", "requested"]).await;
    errors_of(&mut victim, &["BEGIN ISOLATION LEVEL SERIALIZABLE", "SELECT 1/0", "ROLLBACK AND CHAIN"]).await;
    let mut found = errors_of(&mut victim, &[READ]).await;
    proxy.connect().await.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {RIVAL}; COMMIT")).await;
    found.extend(errors_of(&mut victim, &[WRITE, "COMMIT"]).await);
    assert_eq!(found, ["40001"]);
}

#[tokio::test]
async fn rolling_back_a_reused_name_does_not_undo_its_first_bearer() {
    let (db, proxy, mut victim) = start(&[]).await;
    let (rival, direct, name) = (proxy.connect().await, db.connect().await, &db.database);
    errors_of(&mut victim, &["BEGIN", READ, WRITE]).await;
    rival.run(&format!("BEGIN; {RIVAL}; PREPARE TRANSACTION '{name}'")).await;
    direct.run(&format!("COMMIT PREPARED '{name}'")).await;
    rival.run(&format!("BEGIN; INSERT INTO note VALUES (1); PREPARE TRANSACTION '{name}'")).await;
    rival.run(&format!("ROLLBACK PREPARED '{name}'")).await;
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
}

#[tokio::test]
async fn a_slow_first_statement_is_refused_only_once() {
    // It waits for a lock, and meanwhile two commits land inside its window.
    let slow = "SELECT sum(balance) FROM account WHERE pg_advisory_xact_lock_shared(1) IS NOT NULL";
    for extended in [false, true] {
        let (db, proxy, mut reader) = start(&[]).await;
        let (first, second) = (proxy.connect().await, proxy.connect().await);
        reader.exchange(&[parse("slow", slow), sync()]).await;
        let mut outcomes = Vec::new();
        for _ in 0..2 {
            let gate = Gate::close(&db, "SELECT pg_advisory_xact_lock(1)").await;
            reader
                .send(&if extended { vec![bind("", "slow", &[]), execute(""), sync()] } else { vec![query(slow)] })
                .await;
            gate.wait_for_arrival().await;
            // Seeing the second writer alone would be an anomaly: it must come after the first.
            first.run("BEGIN; SELECT balance FROM account WHERE id = 2; DELETE FROM account WHERE id = 1; INSERT INTO account VALUES (1, 1)").await;
            second.run("UPDATE account SET balance = balance + 1 WHERE id = 2").await;
            first.run("COMMIT").await;
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            gate.open().await;
            outcomes.push(errors(&reader.until(b"Z").await).concat());
        }
        assert_eq!(outcomes, ["40001", ""], "extended: {extended}");
    }
}
