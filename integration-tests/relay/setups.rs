//! Set-ups that would void the guarantee or a login are refused or named, and their harmless neighbours work.

use unskew::sandbox::pgbouncer::{PgBouncer, Pooling};
use unskew::sandbox::postgres::Options;

use super::{ACCOUNTS, write_skew};
use crate::support::*;

async fn try_start(backend: &Endpoint, flags: &[&str]) -> Result<Proxy, String> {
    Proxy::spawn(backend, Proxy::command(&backend.url(), flags)).await
}

#[tokio::test]
async fn a_pooler_is_refused_as_the_backend_unless_it_pools_whole_sessions() {
    let db = Database::with(ACCOUNTS).await;
    let pooler = |pooling| PgBouncer::start(db.port, &db.user, &db.password, pooling).unwrap();
    let (by_transaction, by_session) = (pooler(Pooling::Transaction(5)), pooler(Pooling::Session));
    for mode in ["precise", "ssi"] {
        let refusal = try_start(&db.via(by_transaction.port()), &["--mode", mode]).await.err().unwrap();
        assert!(
            refusal.contains("pooler in transaction mode") && refusal.contains("in front of the proxy"),
            "{refusal}"
        );
    }
    // PgBouncer turns away the startup parameter that sets the default level, so here clients ask for theirs.
    let proxy = Proxy::start(&db.via(by_session.port()), &["--protect", "requested", "--retries", "0"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    assert_eq!(write_skew(&first, &second, "BEGIN ISOLATION LEVEL SERIALIZABLE").await, "40001");
}

#[tokio::test]
async fn a_hot_standby_is_observed_and_not_certified() {
    let mut server = Server::start(Options::default()).await;
    let db = server.database(ACCOUNTS).await;
    db.connect().await.run("COPY (SELECT WHERE false) TO PROGRAM 'touch standby.signal'").await;
    server.postgres.stop().unwrap();
    server.postgres.restart().unwrap();
    assert_eq!(db.connect().await.value("SELECT pg_is_in_recovery()").await, "t");

    let refusal = try_start(&db, &[]).await.err().unwrap();
    assert!(refusal.contains("hot standby") && refusal.contains("--mode observe"), "{refusal}");
    let observer = Proxy::start(&db, &["--mode", "observe"]).await;
    assert_eq!(observer.connect().await.value("SELECT sum(balance) FROM account").await, "60");
}

#[tokio::test]
async fn a_routine_cannot_both_commit_and_leave_the_fence() {
    let routines = "CREATE FUNCTION tidy() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT pg_advisory_unlock_all()'; END $$;
        CREATE PROCEDURE job(commits boolean) LANGUAGE plpgsql AS $$ BEGIN
            PERFORM tidy(); UPDATE account SET balance = balance + 1 WHERE id = 1; IF commits THEN COMMIT; END IF; END $$";
    let db = Database::with(&format!("{ACCOUNTS}; {routines}")).await;
    let proxy = Proxy::start(&db, &[]).await;
    let client = proxy.connect().await;
    let refusal = client.attempt("CALL job(true)").await.unwrap_err();
    assert!(refusal.message().contains("pg_advisory_unlock_all"), "{refusal}");
    assert_eq!(sqlstate(&client.execute("CALL job(true)", &[]).await), "0A000");
    client.run("CALL job(false)").await;
    assert_eq!(client.value("SELECT balance FROM account WHERE id = 1").await, "11");
}

#[tokio::test]
async fn a_backend_that_asks_for_no_password_is_named_in_the_log() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    proxy.as_login(Login::Scram).connect().await;
    assert!(!proxy.log().contains("TRUSTS"));
    proxy.as_login(Login::Trust).connect().await;
    proxy.wait_for_log("THE BACKEND TRUSTS THE PROXY").await;
    drop(proxy);

    let log = Proxy::start(&db.as_login(Login::Trust), &["--mode", "observe"]).await.log();
    assert!(
        log.lines().any(|line| line.contains("WARN") && line.contains("TRUSTS") && line.contains("by_trust")),
        "{log}"
    );
}

#[tokio::test]
async fn a_refusal_shows_only_the_statements_of_its_own_role() {
    let db = Database::with("CREATE TABLE test (id int, positive boolean); INSERT INTO test VALUES (1, false), (2, false); GRANT ALL ON test TO PUBLIC").await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    for (rival, is_shown) in [(Login::Md5, true), (Login::Scram, false)] {
        let (victim, rival) = (proxy.as_login(Login::Md5).connect().await, proxy.as_login(rival).connect().await);
        victim.run("BEGIN; SELECT * FROM test WHERE id = 1").await;
        rival.run("UPDATE test rival SET positive = NOT positive OR true AND (SELECT count(*) FROM test) < 0 WHERE id = 1").await;
        let error = victim.attempt("INSERT INTO test VALUES (3, true); COMMIT").await.unwrap_err();
        let detail = error.detail().unwrap();
        assert!(detail.contains("INSERT INTO test VALUES (?, ?)") && !detail.contains("true"), "{detail}");
        assert_eq!(
            (detail.contains("UPDATE test rival"), detail.contains("withheld")),
            (is_shown, !is_shown),
            "{detail}"
        );
    }
}

#[tokio::test]
async fn a_role_that_was_taken_in_the_same_query_keeps_its_statements_too() {
    let db = Database::with(&format!("{ACCOUNTS}; GRANT ALL ON account TO PUBLIC")).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    for (client, role, id) in [(&first, "by_md5", 1), (&second, "by_scram", 2)] {
        client
            .run(&format!(
                "BEGIN; SET LOCAL ROLE {role}; TABLE account; UPDATE account {role} SET balance = 0 WHERE id = {id}"
            ))
            .await;
    }
    first.run("COMMIT").await;
    let error = second.attempt("COMMIT").await.unwrap_err();
    assert!(
        error.detail().is_some_and(|detail| detail.contains("by_scram") && !detail.contains("by_md5")),
        "{error:?}"
    );
}

#[tokio::test]
async fn a_routine_that_commits_inside_is_named_to_its_own_role() {
    let routine = "CREATE PROCEDURE job() LANGUAGE plpgsql AS $$ BEGIN UPDATE account SET balance = 0 WHERE id = 1; COMMIT; END $$";
    let db = Database::with(&format!("{ACCOUNTS}; {routine}")).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let victim = proxy.connect().await;
    victim.run("BEGIN; TABLE account").await;
    proxy.connect().await.run("CALL job()").await;
    let error = victim.attempt("COMMIT").await.unwrap_err();
    assert!(error.detail().is_some_and(|detail| detail.contains("CALL job()")), "{error:?}");
}
