//! Errors are those of a serial run.

use super::*;

const INSERT: &str = "INSERT INTO entry (note) VALUES ('a')";

#[tokio::test]
async fn a_duplicate_is_a_conflict_only_if_the_transaction_has_seen_its_key_absent() {
    let db = Database::with(&format!("{ACCOUNTS}; CREATE TABLE name (text text); CREATE UNIQUE INDEX ON name (lower(text)); INSERT INTO name VALUES ('A')")).await;
    for (read, rival, insert, code) in [
        ("SELECT FROM entry WHERE note = 'a'", INSERT, INSERT, "40001"),
        ("SELECT FROM entry WHERE note = 'b'", INSERT, INSERT, "23505"),
        (
            "SELECT FROM name WHERE lower(text) = 'c'",
            "INSERT INTO name VALUES ('C')",
            "INSERT INTO name VALUES ('c')",
            "40001",
        ),
        ("SELECT count(*) FROM name", "INSERT INTO name VALUES ('b')", "INSERT INTO name VALUES ('a')", "23505"),
    ] {
        let proxy = Proxy::start(&db, &[]).await;
        let (client, other) = (proxy.connect().await, proxy.connect().await);
        client.run(&format!("DELETE FROM entry; COMMIT; BEGIN; {read}")).await;
        other.run(rival).await;
        client.fails(insert, code).await;
    }
}

#[tokio::test]
async fn a_next_number_that_another_has_taken_is_worked_out_again() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    let next = "INSERT INTO account SELECT max(id) + 1 FROM account";
    for (begin, last) in [("BEGIN", "4"), ("BEGIN ISOLATION LEVEL SERIALIZABLE", "6"), ("", "8")] {
        first.run(&format!("BEGIN; {next}")).await;
        second.run(begin).await;
        after_wait(&db.connect().await, &first, second.run(next)).await;
        assert_eq!(second.value("COMMIT; SELECT max(id) FROM account").await, last);
    }
}

#[tokio::test]
async fn a_prepared_rival_is_not_waited_for_in_replay_after_replay() {
    let db = Database::with(ACCOUNTS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    let copy = |from, to| {
        format!("BEGIN; UPDATE account SET balance = (SELECT balance FROM account WHERE id = {from}) WHERE id = {to}")
    };
    first.run(&format!("{}; PREPARE TRANSACTION '{}'", copy(1, 2), db.database)).await;
    second.fails(&format!("{}; COMMIT", copy(2, 1)), "40001").await;
    assert!(count(&proxy, "aborts", ("visibility", "hidden")).await <= 2.0);
    first.run(&format!("ROLLBACK PREPARED '{}'", db.database)).await;
}

#[tokio::test]
async fn rows_with_new_parents_do_not_conflict_over_their_foreign_key() {
    let db = Database::with(&format!(
        "{ACCOUNTS}; CREATE TABLE line (entry int REFERENCES entry);
         CREATE FUNCTION add() RETURNS int LANGUAGE plpgsql AS $$ DECLARE made int; BEGIN
             INSERT INTO entry DEFAULT VALUES RETURNING id INTO made; INSERT INTO line VALUES (made); RETURN made; END $$"
    ))
    .await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let clients = [proxy.connect().await, proxy.connect().await];
    for begin in ["BEGIN", MOVE] {
        for sql in [begin, "SELECT add()", "COMMIT"] {
            clients[0].run(sql).await;
            clients[1].run(sql).await;
        }
    }
    assert_eq!(clients[0].value("SELECT count(*) FROM line").await, "4");
}
