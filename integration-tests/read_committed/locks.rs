//! Locks mean what their author meant.

use futures_util::future::join_all;

use super::*;

const LOCKS: [&str; 3] = [
    "SELECT pg_advisory_xact_lock(1)",
    "SELECT FROM account WHERE id = 2 FOR UPDATE",
    "LOCK account IN EXCLUSIVE MODE",
];
/// What may come before the lock.
const OPENINGS: [&str; 5] = [
    "BEGIN",
    "BEGIN; SELECT count(*) FROM account WHERE id = 3",
    "BEGIN; SAVEPOINT s; SELECT 2",
    "BEGIN; SET LOCAL work_mem = 5000; SELECT 3",
    "BEGIN; INSERT INTO entry DEFAULT VALUES RETURNING id",
];

#[tokio::test]
async fn the_read_after_a_lock_sees_what_its_last_holder_committed() {
    let db = Database::with(ACCOUNTS).await;
    let (direct, mut cases) = (db.connect().await, Cases::default());
    for lock in LOCKS {
        // A new proxy has learnt nothing. The second round shows what it does once it has.
        let proxy = Proxy::start(&db, &[]).await;
        let (holder, waiter) = (proxy.connect().await, proxy.connect().await);
        for opening in OPENINGS.iter().chain(&OPENINGS) {
            let check = async {
                waiter.run(opening).await;
                let balance = holder.rows(&format!("BEGIN; {lock}; {BUMP} RETURNING balance")).await.concat().pop();
                after_wait(&direct, &holder, waiter.run(lock)).await;
                assert_eq!(Some(waiter.value(READ).await), balance);
                waiter.run(&format!("{BUMP}; COMMIT")).await;
            };
            cases.run(&format!("{opening}; {lock}"), check).await;
        }
    }
}

#[tokio::test]
async fn a_lock_that_nobody_else_wants_changes_nothing() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = proxy.connect().await;
    for question in ["SELECT now()", "SELECT txid_current()", "SELECT max(id) FROM entry", "SHOW work_mem"] {
        client.run("BEGIN").await;
        let writes = question.contains("entry").then_some("INSERT INTO entry DEFAULT VALUES");
        client.run(writes.unwrap_or("SELECT 1")).await;
        let before = client.value(question).await;
        client.run(LOCKS[0]).await;
        assert_eq!(client.value(question).await, before, "{question}");
        client.run("COMMIT").await;
    }
    assert_eq!(count(&proxy, "aborts", ("visibility", "hidden")).await, 0.0);
}

#[tokio::test]
async fn a_counter_does_not_fail_a_transaction_that_has_shown_a_generated_key() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = async |_| {
        let client = proxy.connect().await;
        for _ in 0..20 {
            client.run("BEGIN").await;
            let id: i32 = client.query_one("INSERT INTO entry DEFAULT VALUES RETURNING id", &[]).await.unwrap().get(0);
            client.execute(BUMP, &[]).await.unwrap();
            assert_eq!(client.execute("UPDATE entry SET note = id WHERE id = $1", &[&id]).await.unwrap(), 1);
            client.run("COMMIT").await;
        }
    };
    join_all((0..6).map(client)).await;
    assert_eq!(db.connect().await.value(&format!("SELECT ({READ}), count(note) FROM entry")).await, "120|120");
}

#[tokio::test]
async fn a_transaction_that_asks_for_more_keeps_its_snapshot() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let writer = proxy.connect().await;
    for opening in [
        "BEGIN ISOLATION LEVEL REPEATABLE READ",
        "BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
        "SET default_transaction_isolation = 'repeatable read'; COMMIT; BEGIN",
    ] {
        let reader = proxy.connect().await;
        reader.run(opening).await;
        reader.run(LOCKS[0]).await;
        let before = reader.value(READ).await;
        writer.run(BUMP).await;
        assert_eq!(reader.value(READ).await, before, "{opening}");
        reader.run("COMMIT").await;
    }
}
