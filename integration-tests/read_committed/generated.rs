//! A replay gives the client the values that it has seen, and stores the same.

use tokio_postgres::SimpleQueryMessage;

use super::*;

const THINGS: &str = "CREATE SEQUENCE s; CREATE TABLE thing (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    u uuid DEFAULT gen_random_uuid(), at timestamptz DEFAULT now(), n bigint)";

/// Has the open transaction replayed.
async fn conflict(proxy: &Proxy, client: &Client) -> Result<Vec<SimpleQueryMessage>, tokio_postgres::Error> {
    proxy.connect().await.run(BUMP).await;
    client.simple_query(BUMP).await
}

async fn start() -> (Database, Proxy) {
    let db = Database::with(&format!("{ACCOUNTS}; {THINGS}")).await;
    let proxy = Proxy::start(&db, &["--statement-snapshots", "off"]).await;
    (db, proxy)
}

#[tokio::test]
async fn what_an_insert_has_returned_is_what_it_stores() {
    let (db, proxy) = start().await;
    let (client, direct) = (proxy.connect().await, db.connect().await);
    let inserts = [
        "DEFAULT VALUES",
        "(n) VALUES (1), (2)",
        "(n, at) VALUES (nextval('s'), clock_timestamp())",
        "VALUES (DEFAULT, gen_random_uuid())",
    ];
    for values in inserts {
        let insert = format!("INSERT INTO thing {values} RETURNING thing::text");
        for is_prepared in [false, true] {
            client.run("DELETE FROM thing").await;
            client.run("BEGIN").await;
            let shown = match is_prepared {
                true => client.query(&insert, &[]).await.unwrap().iter().map(|row| vec![row.get(0)]).collect(),
                false => client.rows(&insert).await,
            };
            conflict(&proxy, &client).await.unwrap();
            client.run("COMMIT").await;
            assert_eq!(direct.rows("SELECT thing::text FROM thing ORDER BY id").await, shown, "{insert}");
        }
    }
    assert_eq!(count(&proxy, "retries", ("outcome", "resumed")).await, 8.0);
}

#[tokio::test]
async fn a_number_that_was_drawn_by_itself_is_given_again() {
    let (db, proxy) = start().await;
    let client = proxy.connect().await;
    client.run("BEGIN").await;
    let n: i64 = client.query_one("SELECT nextval('s'), now(), gen_random_uuid()", &[]).await.unwrap().get(0);
    client.execute("INSERT INTO thing (n) VALUES ($1)", &[&n]).await.unwrap();
    conflict(&proxy, &client).await.unwrap();
    assert_eq!(client.value("SELECT currval('s'); COMMIT").await, "1");
    assert_eq!(db.connect().await.value("SELECT n FROM thing").await, "1");
}

#[tokio::test]
async fn a_replay_fails_rather_than_give_a_wrong_value() {
    let (_db, proxy) = start().await;
    let (client, insert) = (proxy.connect().await, "INSERT INTO thing DEFAULT VALUES RETURNING id");
    for opening in [
        "SET LOCAL DateStyle = SQL; SET LOCAL TimeZone = 'Asia/Kolkata'",
        "TRUNCATE thing RESTART IDENTITY; INSERT INTO thing DEFAULT VALUES",
    ] {
        client.run(&format!("BEGIN; {opening}")).await;
        let id = client.value(insert).await;
        if conflict(&proxy, &client).await.is_ok() {
            assert_eq!(client.value("SELECT max(id), bool_and(at = now()) FROM thing").await, format!("{id}|t"));
            client.run(insert).await;
        }
        client.run("ROLLBACK").await;
    }
    client.run(&format!("BEGIN; INSERT INTO entry DEFAULT VALUES; {insert}")).await;
    conflict(&proxy, &client).await.unwrap();
    client.fails("SELECT lastval()", "40001").await;
}
