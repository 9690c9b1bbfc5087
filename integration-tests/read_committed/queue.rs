//! Code that would lose updates is queued into being correct.

use std::time::Duration;

use futures_util::future::join_all;
use tokio_postgres::NoTls;

use super::*;

/// Has one update lost, from which the proxy learns to queue [`READ`].
async fn taught(db: &Database, hold: &str) -> Proxy {
    let proxy = Proxy::start(db, &["--queue-hold", hold]).await;
    let client = proxy.connect().await;
    client.run(&format!("BEGIN; {READ}")).await;
    proxy.connect().await.run(BUMP).await;
    client.fails("UPDATE account SET balance = 1 WHERE id = 1", "40001").await;
    proxy
}

async fn waits(proxy: &Proxy, outcome: &str) -> f64 {
    count(proxy, "queue_waits", ("outcome", outcome)).await
}

#[tokio::test]
async fn a_read_that_is_written_back_waits_and_loses_nothing() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = taught(&db, "1m").await;
    let client = async |number: usize| {
        let client = proxy.connect().await;
        for _ in 0..20 {
            client.run("BEGIN").await;
            let balance: i32 = match number % 2 {
                0 => client.value(READ).await.parse().unwrap(),
                _ => client.query_one(READ, &[]).await.unwrap().get(0),
            };
            client.run(&format!("UPDATE account SET balance = {} WHERE id = 1; COMMIT", balance + 1)).await;
        }
    };
    join_all((0..6).map(client)).await;
    assert_eq!(db.connect().await.value(READ).await, "121");
    assert!(waits(&proxy, "granted").await > 0.0);
}

#[tokio::test]
async fn only_the_first_race_to_get_or_create_fails() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &["--queue-hold", "1m"]).await;
    let look = |note| format!("BEGIN; SELECT id FROM entry WHERE note = '{note}'");
    let create = |note| format!("INSERT INTO entry (note) VALUES ('{note}'); COMMIT");
    let clients = join_all((0..4).map(|_| proxy.connect())).await;
    clients[0].run(&look(0)).await;
    clients[1].run(&format!("{}; {}", look(0), create(0))).await;
    clients[0].fails(&create(0), "40001").await;
    clients[0].run("ROLLBACK").await;
    let client = async |client: &Client| {
        for note in 1..20 {
            let is_new = client.rows(&look(note)).await.is_empty();
            client.run(&if is_new { create(note) } else { "COMMIT".into() }).await;
        }
    };
    join_all(clients.iter().map(client)).await;
    assert_eq!(db.connect().await.value("SELECT count(*) FROM entry").await, "20");
}

#[tokio::test]
async fn an_idle_holder_is_overtaken_and_loses() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = taught(&db, "200ms").await;
    let (idler, other) = (proxy.connect().await, proxy.connect().await);
    idler.run(&format!("BEGIN; {READ}")).await;
    other.run(&format!("BEGIN; {READ}; {BUMP}; COMMIT")).await;
    assert!(waits(&proxy, "expired").await > 0.0);
    idler.fails(&format!("{BUMP}; COMMIT"), "40001").await;
}

#[tokio::test]
async fn a_wait_ends_at_a_cancel_or_a_timeout_and_other_readers_do_not_wait() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = taught(&db, "10m").await;
    let (holder, waiter) = (proxy.connect().await, proxy.connect().await);
    holder.run(&format!("BEGIN; {READ}")).await;
    waiter.run(READ).await;
    waiter.run(&format!("BEGIN READ ONLY; {READ}; COMMIT")).await;
    waiter.run("BEGIN; SELECT balance FROM account WHERE id = 2; COMMIT").await;
    for timeout in ["LOCAL lock_timeout = 20", "LOCAL idle_in_transaction_session_timeout = '2s'"] {
        waiter.run(&format!("BEGIN; SET {timeout}")).await;
        waiter.run(&format!("{READ}; COMMIT")).await;
    }
    assert_eq!((waits(&proxy, "expired").await, waits(&proxy, "granted").await), (2.0, 0.0));

    waiter.run("BEGIN").await;
    let cancel = async {
        loop {
            tokio::time::sleep(Duration::from_millis(50)).await;
            waiter.cancel_token().cancel_query(NoTls).await.unwrap();
        }
    };
    tokio::select! {
        _ = waiter.fails(READ, "57014") => assert_eq!(waits(&proxy, "cancelled").await, 1.0),
        () = cancel => {}
    }
}

#[tokio::test]
async fn workers_that_claim_jobs_through_a_function_take_turns() {
    let db = Database::with(
        "CREATE TABLE job (id int PRIMARY KEY, taken bool DEFAULT false); INSERT INTO job SELECT generate_series(1, 60);
         CREATE FUNCTION claim() RETURNS int LANGUAGE plpgsql AS $$ DECLARE claimed int; BEGIN
             UPDATE job SET taken = true WHERE id = (SELECT id FROM job WHERE NOT taken ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
             RETURNING id INTO claimed; RETURN claimed; END $$",
    )
    .await;
    let proxy = Proxy::start(&db, &["--queue-hold", "1m"]).await;
    let worker = async |_| {
        let client = proxy.connect().await;
        for _ in 0..15 {
            client.run("BEGIN; SELECT claim()").await;
            client.run("COMMIT").await;
        }
    };
    join_all((0..4).map(worker)).await;
    assert_eq!(db.connect().await.value("SELECT bool_and(taken) FROM job").await, "t");
}
