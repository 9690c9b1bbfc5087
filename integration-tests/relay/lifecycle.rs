//! Starting, standing by, filling up and shutting down.

use futures_util::future::join_all;
use nix::sys::signal::Signal;

use super::{ACCOUNTS, write_skew};
use crate::support::wire::*;
use crate::support::*;

pub async fn wait_until_ready(proxy: &Proxy) {
    eventually("the proxy to be ready", async || proxy.http("/readyz").await.0 == 200).await;
}

#[tokio::test]
async fn a_second_proxy_stands_by_until_the_first_is_gone() {
    let db = Database::with(ACCOUNTS).await;
    let (leader, standby) = (Proxy::start(&db, &[]).await, Proxy::start(&db, &["--retries", "0"]).await);
    assert_eq!(
        (leader.http("/readyz").await.0, standby.http("/readyz").await.0, standby.http("/healthz").await.0),
        (200, 503, 200)
    );
    assert_eq!(sqlstate(&standby.try_connect().await), "57P03");
    leader.signal(Signal::SIGKILL);
    wait_until_ready(&standby).await;
    assert_eq!(write_skew(&standby.connect().await, &standby.connect().await, "BEGIN").await, "40001");
}

#[tokio::test]
async fn a_frozen_proxy_cannot_commit_after_it_is_replaced() {
    let db = Database::with(ACCOUNTS).await;
    let frozen = Proxy::start(&db, &["--fence-timeout", "2s"]).await;
    let standby = Proxy::start(&db, &[]).await;
    let mut stale = frozen.wire().await;
    // DISCARD ALL releases the lock by which the successor finds the session, so it has to be taken again.
    for sql in [
        "DISCARD ALL",
        "BEGIN; SELECT balance FROM account WHERE id = 2",
        "UPDATE account SET balance = 0 WHERE id = 1",
    ] {
        assert!(errors(&stale.exchange(&[query(sql)]).await).is_empty());
    }
    frozen.signal(Signal::SIGSTOP);
    stale.send(&[query("COMMIT")]).await;
    wait_until_ready(&standby).await;
    standby
        .connect()
        .await
        .run("UPDATE account SET balance = (SELECT balance FROM account WHERE id = 1) WHERE id = 2")
        .await;
    frozen.signal(Signal::SIGCONT);
    assert!(!transcript(&stale.until_closed().await).contains("C COMMIT"));
    assert_eq!(db.connect().await.value("SELECT sum(balance) FROM account").await, "50");
    eventually("the old proxy to stand by", async || frozen.http("/readyz").await.0 == 503).await;
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_still_counts() {
    let db = Database::with(ACCOUNTS).await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &["--retries", "0"]).await;
    let (mut lost, rival) = (proxy.wire().await, proxy.connect().await);
    rival.run("BEGIN; SELECT balance FROM account WHERE id = 1; UPDATE account SET balance = 0 WHERE id = 2").await;
    lost.query("BEGIN; SELECT balance FROM account WHERE id = 2; UPDATE account SET balance = 0 WHERE id = 1").await;
    backend.cut_on(Direction::ToClient, "COMMIT");
    lost.send(&[query("COMMIT")]).await;
    assert_eq!(errors(&lost.until_closed().await), ["08006"]);
    rival.fails("COMMIT", "40001").await;
    assert_eq!(rival.value("SELECT sum(balance) FROM account").await, "50");
}

#[tokio::test]
async fn a_transaction_prepared_before_a_restart_still_counts() {
    let db = Database::with(ACCOUNTS).await;
    let name = format!("'{}'", db.database);
    let old = Proxy::start(&db, &[]).await;
    let skew = |theirs, ours| {
        format!(
            "BEGIN; SELECT balance FROM account WHERE id = {theirs}; UPDATE account SET balance = 0 WHERE id = {ours}"
        )
    };
    old.connect().await.run(&format!("{}; PREPARE TRANSACTION {name}", skew(2, 1))).await;
    drop(old);
    let new = Proxy::start(&db, &["--retries", "0"]).await;
    wait_until_ready(&new).await;
    let client = new.connect().await;
    client.run(&skew(1, 2)).await;
    client.fails("COMMIT", "40001").await;
    // It may precede a commit that this reader sees.
    client.fails("SELECT sum(balance) FROM account", "40001").await;
    client.run(&format!("COMMIT PREPARED {name}")).await;
    eventually("updates to commit again", async || client.attempt(&format!("{}; COMMIT", skew(1, 2))).await.is_ok())
        .await;
}

#[tokio::test]
async fn a_late_answer_to_rollback_prepared_spares_the_next_owner_of_the_name() {
    let db = Database::with(ACCOUNTS).await;
    let (backend, name) = (Forwarder::start(&db).await, format!("'{}'", db.database));
    let proxy = Proxy::start(&backend, &["--retries", "0"]).await;
    let (mut first, second, rival) = (proxy.wire().await, proxy.connect().await, proxy.connect().await);
    rival.run("BEGIN; SELECT balance FROM account WHERE id = 1; UPDATE account SET balance = 0 WHERE id = 2").await;
    first.query(&format!("BEGIN; PREPARE TRANSACTION {name}")).await;
    backend.hold_on(Direction::ToClient, "ROLLBACK PREPARED");
    let reuse = async {
        backend.wait_until_holding().await;
        second
            .run("BEGIN; SELECT balance FROM account WHERE id = 2; UPDATE account SET balance = 0 WHERE id = 1")
            .await;
        second.run(&format!("PREPARE TRANSACTION {name}")).await;
        backend.release();
    };
    let roll_back = format!("ROLLBACK PREPARED {name}");
    tokio::join!(first.query(&roll_back), reuse);
    second.run(&format!("COMMIT PREPARED {name}")).await;
    rival.fails("COMMIT", "40001").await;
}

#[tokio::test]
async fn a_writer_that_bypasses_the_proxy_is_reported() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (member, outsider) = (proxy.connect().await, db.connect().await);
    member.run("BEGIN; UPDATE account SET balance = 0 WHERE id = 1").await;
    outsider.run("SET application_name = cron; BEGIN; UPDATE account SET balance = 0 WHERE id = 2").await;
    proxy.wait_for_log("application cron").await;
    assert_eq!(proxy.metrics().await.sum("unskew_bypassing_writers_total", &[]), 1.0);
}

#[tokio::test]
async fn sigterm_lets_open_transactions_finish() {
    let db = Database::with(ACCOUNTS).await;
    let mut proxy = Proxy::start(&db, &[]).await;
    let (mut idle, mut busy) = (proxy.wire().await, proxy.wire().await);
    busy.query("BEGIN; UPDATE account SET balance = 0").await;
    proxy.signal(Signal::SIGTERM);
    assert_eq!(errors(&idle.until_closed().await), ["57P01"]);
    assert_eq!((proxy.http("/readyz").await.0, sqlstate(&proxy.try_connect().await)), (503, "57P03"));
    assert_eq!(busy.query("COMMIT").await, "C COMMIT, Z I");
    assert_eq!(errors(&busy.until_closed().await), ["57P01"]);
    assert!(proxy.wait_for_exit().await.success());
    assert_eq!(db.connect().await.value("SELECT sum(balance) FROM account").await, "0");
}

#[tokio::test]
async fn a_drain_that_times_out_rolls_back() {
    let db = Database::with(ACCOUNTS).await;
    let mut proxy = Proxy::start(&db, &["--drain-timeout", "100ms"]).await;
    let busy = proxy.connect().await;
    busy.run("BEGIN; UPDATE account SET balance = 0").await;
    proxy.signal(Signal::SIGTERM);
    assert!(proxy.wait_for_exit().await.success());
    assert_eq!(db.connect().await.value("SELECT sum(balance) FROM account").await, "60");
}

#[tokio::test]
async fn each_limit_refuses_with_its_name() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &["--max-connections", "1", "--max-message-size", "4KiB"]).await;
    let mut only = proxy.wire().await;
    let full = proxy.try_connect().await.unwrap_err();
    assert!(full.as_db_error().unwrap().message().contains("--max-connections"), "{full:?}");
    only.send(&[query(format!("SELECT '{}'", "x".repeat(5000)))]).await;
    assert!(only.until_closed().await[0].field(b'M').unwrap().contains("--max-message-size"));
    eventually("the seat to be free", async || proxy.try_connect().await.is_ok()).await;

    let other = Database::new().await;
    let proxy = Proxy::start(&other, &["--login-timeout", "100ms"]).await;
    assert!(Wire::open(&proxy).await.until_closed().await.is_empty());
    assert_eq!(proxy.metrics().await.sum("unskew_connections_refused_total", &[("reason", "login_timeout")]), 1.0);
}

#[tokio::test]
async fn a_thousand_clients_work_at_once() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};

    let hard = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let server = Server::start(unskew::sandbox::postgres::Options::default().set("max_connections", "1020")).await;
    let db = server.database("CREATE TABLE visit (id int PRIMARY KEY); GRANT ALL ON visit TO PUBLIC").await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut clients = Vec::new();
    for id in 0..1000 {
        let client = proxy.as_login(Login::Trust).connect().await;
        client.run(&format!("BEGIN; INSERT INTO visit VALUES ({id})")).await;
        clients.push(client);
    }
    assert_eq!(proxy.metrics().await.sum("unskew_active_transactions", &[]), 1000.0);
    join_all(clients.iter().map(|client| client.run("COMMIT"))).await;
    assert_eq!(clients[0].value("SELECT count(*) FROM visit").await, "1000");
}
