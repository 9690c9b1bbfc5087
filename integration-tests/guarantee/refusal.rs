//! What a refused commit looks like to its client, and to an operator.

use crate::support::wire::*;
use crate::support::*;

const SETUP: &str = "CREATE TABLE account (owner text PRIMARY KEY, balance int);
    INSERT INTO account VALUES ('first-secret', 50), ('second-secret', 50)";
const TOTAL: &str = "SELECT sum(balance) FROM account";

/// Leaves `victim` in a transaction that cannot commit.
async fn doom(proxy: &Proxy, victim: &mut Wire) {
    let mut winner = proxy.wire().await;
    winner
        .query(&format!("BEGIN; {TOTAL}; UPDATE account SET balance = balance - 987654 WHERE owner = 'first-secret'"))
        .await;
    let withdrawal = format!("BEGIN; {TOTAL}; UPDATE account SET balance = 0 WHERE owner = 'second-secret'");
    assert!(victim.query(&withdrawal).await.ends_with("C UPDATE 1, Z T"));
    assert_eq!(winner.query("COMMIT").await, "C COMMIT, Z I");
}

/// The expected replies are those of PostgreSQL when a deferred trigger fails its commit.
#[tokio::test]
async fn it_looks_like_a_failed_commit_of_the_server() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (mut victim, mut oracle) = (proxy.wire().await, db.wire().await);
    oracle
        .query(
            "CREATE TEMP TABLE trap ();
         CREATE FUNCTION pg_temp.spring() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE serialization_failure; END';
         CREATE CONSTRAINT TRIGGER t AFTER INSERT ON trap INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION pg_temp.spring()",
        )
        .await;
    let commits = [
        vec![query("COMMIT")],
        vec![query("COMMIT AND CHAIN")],
        vec![query("SELECT 1; COMMIT; SELECT 2")],
        synced("COMMIT"),
        [unsynced("SELECT 1"), unsynced("END AND CHAIN"), unsynced("SELECT 2"), vec![query("SELECT 3"), sync()]]
            .concat(),
        vec![parse("", "COMMIT"), bind("", "", &[]), describe_portal(""), execute(""), flush(), sync()],
    ];
    for commit in commits {
        doom(&proxy, &mut victim).await;
        oracle.query("BEGIN; INSERT INTO trap DEFAULT VALUES").await;
        let expected = transcript(&oracle.exchange(&commit).await);
        assert!(expected.ends_with("E 40001, Z I"), "{expected}");
        assert_eq!(transcript(&victim.exchange(&commit).await), expected, "{commit:?}");
        let balance = victim.query("SELECT balance FROM account WHERE owner = 'second-secret'").await;
        assert_eq!(balance, "T, D 50, C SELECT 1, Z I");
    }
}

in_every_mode!(it_names_the_conflict_but_no_values);
async fn it_names_the_conflict_but_no_values(mode: &str) {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut victim = proxy.wire().await;
    doom(&proxy, &mut victim).await;
    let error = victim.exchange(&[query("COMMIT")]).await.remove(0);
    assert_eq!([error.field(b'S').unwrap(), error.field(b'C').unwrap()], ["ERROR", "40001"]);
    assert!(error.field(b'M').unwrap().starts_with("could not serialize access"), "{error:?}");
    let detail = error.field(b'D').unwrap();
    for part in ["this transaction", "public.account", "sum(balance)", "update account"] {
        assert!(detail.to_lowercase().contains(part), "{part} is not in: {detail}");
    }
    let told = [String::from_utf8_lossy(&error.body).into(), proxy.log(), proxy.http("/metrics").await.1].concat();
    assert!(!told.contains("first-secret") && !told.contains("987654"), "{told}");
}

in_every_mode!(an_immediate_retry_commits);
async fn an_immediate_retry_commits(mode: &str) {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut victim = proxy.wire().await;
    doom(&proxy, &mut victim).await;
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
    let again = format!("BEGIN; {TOTAL}; UPDATE account SET balance = 0 WHERE owner = 'second-secret'; COMMIT");
    assert_eq!(victim.query(&again).await, "C BEGIN, T, D -987554, C SELECT 1, C UPDATE 1, C COMMIT, Z I");
}

/// Some drivers lose an error that follows CommandComplete, and would take the write for committed.
#[tokio::test]
async fn a_refused_autocommit_statement_is_not_reported_complete() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let skew = |owner| format!("UPDATE account SET balance = ({TOTAL}) WHERE owner = '{owner}-secret' RETURNING 1");
    for messages in [vec![query(skew("second"))], synced(&skew("second"))] {
        let (mut victim, winner) = (proxy.wire().await, proxy.connect().await);
        let gate = Gate::close(&db, "SELECT FROM account WHERE owner = 'second-secret' FOR UPDATE").await;
        let (replies, _) = gate.interrupt(victim.exchange(&messages), winner.run(&skew("first"))).await;
        let told = transcript(&replies);
        assert!(told.ends_with("E 40001, Z I") && !told.contains("C UPDATE"), "{told}");
    }
}

#[tokio::test]
async fn an_autocommit_statement_that_loses_a_race_is_retried_unseen() {
    let db = Database::with(SETUP).await;
    let proxy = Proxy::start(&db, &[]).await;
    let deposit = "UPDATE account SET balance = balance + 1 WHERE owner = 'first-secret' RETURNING balance";
    for (messages, expected) in
        [(vec![query(deposit)], "T, D 52, C UPDATE 1, Z I"), (synced(deposit), "1, 2, D 54, C UPDATE 1, Z I")]
    {
        let (mut loser, winner) = (proxy.wire().await, proxy.connect().await);
        winner.run(&format!("BEGIN; {deposit}")).await;
        loser.send(&messages).await;
        let (direct, blockers) = (db.connect().await, format!("SELECT cardinality(pg_blocking_pids({}))", loser.pid()));
        eventually("the loser to wait", async || direct.value(&blockers).await != "0").await;
        winner.run("COMMIT").await;
        assert_eq!(transcript(&loser.until(b"Z").await), expected);
    }
}
