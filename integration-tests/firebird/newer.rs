//! What Firebird 4 and 5 do otherwise than 3.

use std::sync::LazyLock;
use unskew::firebird::wire::op;
use unskew::firebird::wire::request::{self, Call, Sql};

use unskew::firebird::wire::status::code;
use unskew::sandbox::firebird::Server;

use super::support::*;
use crate::support::{Cases, Endpoint, Proxy, blocking};

const ACCOUNTS: &str = "CREATE SEQUENCE drawn^
    CREATE TABLE account (id integer NOT NULL PRIMARY KEY, code varchar(5) UNIQUE, owner integer, balance integer)^
    CREATE INDEX by_owner ON account (owner)^
    INSERT INTO account VALUES (1, '1', 1, 100)^ INSERT INTO account VALUES (2, '01', 2, 100)^
    INSERT INTO account VALUES (3, NULL, 3, 100)^ INSERT INTO account VALUES (4, NULL, 4, 100)^";
const MEMBERS: &str = "CREATE TABLE member (id integer NOT NULL PRIMARY KEY, mail varchar(9), live boolean, n integer)^
    CREATE UNIQUE INDEX by_mail ON member (mail) WHERE live^
    INSERT INTO member VALUES (1, 'a', false, 0)^ INSERT INTO member VALUES (2, 'a', true, 0)^";

async fn serve(server: &'static LazyLock<Server>, schema: &str) -> (Endpoint, Proxy) {
    let db = database_on(blocking(|| &**server).await, schema).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    (db, proxy)
}

/// The generator shows a second run even where the server has undone the first.
#[tokio::test]
async fn a_statement_runs_once_however_many_rows_it_finds() {
    let mut cases = Cases::default();
    for (version, server) in [(3, &SERVER), (4, &FIREBIRD_4), (5, &FIREBIRD_5)] {
        let (db, proxy) = serve(server, ACCOUNTS).await;
        for (condition, balances) in [
            ("id = 1", "110, 100, 100, 100"),
            ("id = 77", "100, 100, 100, 100"),
            ("id = 1 OR id = 2", "110, 110, 100, 100"),
            ("code = 1", "110, 110, 100, 100"),
            ("code IS NULL", "100, 100, 110, 110"),
            ("code IS NOT DISTINCT FROM NULL", "100, 100, 110, 110"),
            ("id = 1 AND balance = (SELECT balance FROM account WHERE gen_id(drawn, 1) > 0)", "100, 100, 100, 100"),
        ] {
            let sql = format!("UPDATE account SET balance = balance + 10 WHERE ({condition}) AND gen_id(drawn, 1) > 0");
            let effect = async |target: &Endpoint| {
                run(&db, "UPDATE account SET balance = 100; SET GENERATOR drawn TO 0").await;
                let mut client = attach(target).await;
                let transaction = client.begin("").await.unwrap();
                let changed = client.query(transaction, &sql, &[]).await.map(|outcome| outcome.changed).ok();
                client.commit(transaction).await.unwrap();
                assert_eq!(run(&db, "SELECT balance FROM account ORDER BY id").await, balances);
                (changed, run(&db, "SELECT gen_id(drawn, 0) FROM rdb$database").await)
            };
            let case = async { assert_eq!(effect(&proxy).await, effect(&db).await) };
            cases.run(&format!("{condition}, on {version}"), case).await;
        }
    }
}

#[tokio::test]
async fn a_delete_of_two_keys_is_seen() {
    let (read, write) = ("SELECT count(*) FROM account WHERE id = 1", "DELETE FROM account WHERE id = 1 OR id = 2");
    assert_read_covers(&FIREBIRD_5, ACCOUNTS, read, write).await;
}

#[tokio::test]
async fn an_insert_by_position_gives_a_value_to_the_expression_of_a_view() {
    let schema = "CREATE TABLE t (x integer, y integer)^ CREATE VIEW v AS SELECT x + y AS total, x, y FROM t^
        CREATE TRIGGER put FOR v BEFORE INSERT AS BEGIN INSERT INTO t (x, y) VALUES (new.x, new.y); END";
    assert_read_covers(&FIREBIRD_4, schema, "SELECT count(*) FROM t WHERE x = 3", "INSERT INTO v VALUES (7, 3, 4)")
        .await;
}

#[tokio::test]
async fn a_write_with_a_cursor_is_committed_automatically_before_it_is_fetched() {
    let (db, proxy) = serve(&FIREBIRD_5, ACCOUNTS).await;
    let Transaction { mut client, handle } = Transaction::begin(&proxy, "AUTO COMMIT").await;
    let sql = "UPDATE account SET balance = 0 WHERE id < 3 RETURNING id";
    assert_eq!(client.query(handle, sql, &[]).await.unwrap().rows.len(), 2);
    let statement = client.request(&request::about(op::ALLOCATE, 0)).await.unwrap().handle();
    client.request(&request::prepare(handle, statement, &Sql::new(&sql.replace("< 3", "= 3")), &[])).await.unwrap();
    client.request(&request::execute(statement, handle, &Call::default())).await.unwrap();
    assert_eq!(run(&db, "SELECT balance FROM account ORDER BY id").await, "0, 0, 0, 100");
}

#[tokio::test]
async fn a_partial_index_is_no_key_and_its_condition_is_part_of_its_check() {
    let (db, proxy) = serve(&FIREBIRD_5, MEMBERS).await;
    run(&proxy, "UPDATE member SET n = n + 1 WHERE mail = 'a'").await;
    assert_eq!(run(&db, "SELECT n FROM member").await, "1, 1");

    let mut late = Transaction::begin(&proxy, "").await;
    assert_eq!(late.run("SELECT live FROM member WHERE id = 2").await, "TRUE");
    run(&proxy, "UPDATE member SET live = false WHERE id = 2").await;
    late.run("UPDATE member SET live = true WHERE id = 1").await;
    assert_refused(late.commit().await, code::UPDATE_CONFLICT);
}

/// The read-only anomaly, in which the reader gets its snapshot from a reset of its session.
#[tokio::test]
async fn a_reset_session_does_not_keep_its_old_place_in_the_order() {
    let dynamic = "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'ALTER SESSION RESET'; END";
    for (server, reset) in
        [(&FIREBIRD_4, "ALTER SESSION RESET"), (&FIREBIRD_4, dynamic), (&FIREBIRD_5, "ALTER SESSION RESET")]
    {
        let (_db, proxy) = serve(server, ACCOUNTS).await;
        let (mut reader, mut early) = (Transaction::begin(&proxy, "").await, Transaction::begin(&proxy, "").await);
        early.run("SELECT balance FROM account WHERE id = 1").await;
        run(&proxy, "UPDATE account SET balance = 0 WHERE id = 1").await;
        assert_eq!(reader.attempt(reset).await.is_ok(), reset != dynamic);
        assert_eq!(reader.run("SELECT balance FROM account WHERE id < 3 ORDER BY id").await, "0, 100");
        early.run("UPDATE account SET balance = 7 WHERE id = 2").await;
        early.commit().await.unwrap();
        let refusal = reader.commit().await.unwrap_err().to_string();
        assert!(
            refusal.contains(if reset == dynamic { "reset the session" } else { "could not serialize" }),
            "{refusal}"
        );
    }
}
