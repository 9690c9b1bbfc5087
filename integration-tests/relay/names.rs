//! Names whose meaning changes between the moment that a statement is read and the moment that it runs.

use crate::support::wire::*;
use crate::support::*;

const SCHEMAS: &str = "CREATE SCHEMA front; CREATE SCHEMA other;
    CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 10), (2, 20)";

#[tokio::test]
async fn a_prepared_statement_keeps_the_table_that_a_new_one_hides() {
    let db = Database::with(SCHEMAS).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (mut victim, rival) = (proxy.wire().await, proxy.connect().await);
    let read = [bind("", "read", &[]), execute(""), sync()];
    victim.query("SET search_path = front, public").await;
    victim.exchange(&[&[parse("read", "SELECT balance FROM account WHERE id = 2")][..], &read].concat()).await;
    rival.run("CREATE TABLE front.account (LIKE public.account)").await;

    victim.query("BEGIN").await;
    assert_eq!(transcript(&victim.exchange(&read).await), "2, D 20, C SELECT 1, Z T");
    victim.query("UPDATE public.account SET balance = 0 WHERE id = 1").await;
    rival
        .run("UPDATE public.account SET balance = (SELECT balance FROM public.account WHERE id = 1) WHERE id = 2")
        .await;
    assert_eq!(victim.query("COMMIT").await, "E 40001, Z I");
}

#[tokio::test]
async fn a_deferred_trigger_follows_the_search_path_at_commit() {
    let trigger = "CREATE TABLE other.account (LIKE account); INSERT INTO other.account VALUES (1, 10);
        CREATE TABLE request (id int);
        CREATE FUNCTION empty() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN UPDATE account SET balance = 0 WHERE id = 1; RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER empty AFTER INSERT ON request INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION empty()";
    let db = Database::with(&format!("{SCHEMAS}; {trigger}")).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (victim, rival) = (proxy.connect().await, proxy.connect().await);
    for sql in [
        "BEGIN",
        "SELECT balance FROM account WHERE id = 2",
        "INSERT INTO request VALUES (1)",
        "SET LOCAL search_path = other",
    ] {
        victim.run(sql).await;
    }
    rival.run("UPDATE account SET balance = (SELECT balance FROM other.account) WHERE id = 2").await;
    victim.fails("COMMIT", "40001").await;
}
