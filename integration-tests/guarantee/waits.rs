//! A statement at READ COMMITTED that waits for a row sees its new version, and everything else as it was. And other ways
//! in which a transaction that has moved to that level could commit what no serial run gives.

use crate::read_committed::{MOVE, after_wait};
use crate::support::*;

const TABLES: &str =
    "CREATE TABLE a (id int PRIMARY KEY, b int, v int, s int); CREATE TABLE b (id int PRIMARY KEY, v int);
    INSERT INTO b VALUES (1, 10), (2, 20), (3, 30); CREATE VIEW least AS SELECT id, v FROM a ORDER BY v LIMIT 1;
    CREATE FUNCTION next() RETURNS int LANGUAGE sql AS 'UPDATE b SET v = v + 1 WHERE id = 3 RETURNING v'";
const FILL: &str =
    "DELETE FROM a; INSERT INTO a VALUES (1, NULL, 1, 0), (2, 1, 5, 0); UPDATE b SET v = 30 WHERE id = 3";

/// Each change of row 1, with statements that give a mixture of the states before and after it if they wait for it.
const MIXTURES: [(&str, &[&str]); 3] = [
    (
        "b = 2",
        &[
            "SELECT a.b, b.v FROM a LEFT JOIN b ON b.id = a.b WHERE a.id = 1 FOR UPDATE OF a",
            "UPDATE a SET s = 1 WHERE id = 1 AND NOT EXISTS (SELECT FROM b WHERE b.id = a.b) RETURNING b",
            "DELETE FROM a WHERE id = 1 AND NOT EXISTS (SELECT FROM b WHERE b.id = a.b) RETURNING b",
        ],
    ),
    (
        "v = 3",
        &[
            "SELECT a.v, b.id FROM a JOIN b ON b.id <= a.v WHERE a.id = 1 ORDER BY 2 FOR UPDATE OF a",
            "SELECT a.v, n FROM a, generate_series(1, a.v) n WHERE a.id = 1 FOR UPDATE OF a",
            "SELECT a.v, z.n FROM a, LATERAL (SELECT a.v AS n OFFSET 0) z WHERE a.s = 0 ORDER BY a.id FOR UPDATE OF a",
            "UPDATE a SET s = next() WHERE id = 1 RETURNING s",
            "SELECT next() FROM a WHERE id = 1 FOR UPDATE",
            "UPDATE a SET s = 1 WHERE id = 1 RETURNING v, (SELECT v FROM a x WHERE x.id = 1)",
        ],
    ),
    ("v = 9", &["SELECT id, v FROM a ORDER BY v LIMIT 1 FOR UPDATE", "SELECT * FROM least FOR UPDATE"]),
];

#[tokio::test]
async fn a_statement_that_mixes_two_states_is_refused() {
    let db = Database::with(TABLES).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let pairs = [(db.connect().await, db.connect().await), (proxy.connect().await, proxy.connect().await)];
    let (direct, mut cases) = (db.connect().await, Cases::default());
    for (change, statements) in MIXTURES {
        let change = format!("UPDATE a SET {change} WHERE id = 1");
        for statement in statements {
            let check = async {
                let serial = async |first| direct.rows(&format!("{FILL}; {first}; {statement}")).await;
                let serial = [serial("").await, serial(&change).await];
                for ((holder, waiter), is_direct) in pairs.iter().zip([true, false]) {
                    holder.run(&format!("{FILL}; BEGIN; COMMIT; BEGIN; {change}")).await;
                    waiter.run(MOVE).await;
                    let rows = after_wait(&direct, holder, waiter.attempt(statement)).await;
                    let has_committed = waiter.attempt("COMMIT").await.is_ok();
                    let is_anomaly = has_committed && rows.as_ref().is_ok_and(|rows| !serial.contains(rows));
                    assert_eq!(is_anomaly, is_direct, "{rows:?}");
                }
            };
            cases.run(statement, check).await;
        }
    }
}

#[tokio::test]
async fn a_reader_that_is_left_at_read_committed_cannot_commit_a_fractured_read() {
    let db = Database::with(&format!("{TABLES}; {FILL}")).await;
    let proxy = Proxy::start(&db, &["--mode", "validate", "--retries", "0"]).await;
    let (reader, writer) = (proxy.connect().await, proxy.connect().await);
    let failed = [MOVE, "SAVEPOINT s", "SELECT 1 / 0", "ROLLBACK AND CHAIN"];
    let openings: [&[&str]; 5] = [
        &["BEGIN", "LOCK b", "SET TRANSACTION READ ONLY"],
        &["BEGIN", "LOCK b", "SET TRANSACTION READ ONLY, DEFERRABLE"],
        &[MOVE, "COMMIT AND CHAIN", "SET TRANSACTION READ ONLY"],
        &[&failed[..], &["SAVEPOINT s"]].concat(),
        &[&failed[..], &["ROLLBACK AND CHAIN", "SET LOCAL work_mem = 5000; SELECT 1"]].concat(),
    ];
    for opening in openings {
        for statement in opening {
            reader.attempt(statement).await.ok();
        }
        let first = reader.value("SELECT s FROM a WHERE id = 1").await;
        writer.run("UPDATE a SET s = s + 1").await;
        let second = reader.value("SELECT s FROM a WHERE id = 2").await;
        assert_eq!(reader.attempt("COMMIT").await.is_ok(), first == second, "{opening:?}");
    }
}

#[tokio::test]
async fn a_second_look_does_not_take_a_later_time_for_that_of_its_statement() {
    let db = Database::with(
        "CREATE TABLE offer (id int PRIMARY KEY, ends timestamptz, n int); INSERT INTO offer VALUES (1), (2);
        CREATE FUNCTION is_live(t timestamptz) RETURNS bool STABLE LANGUAGE sql AS 'SELECT t > CURRENT_TIMESTAMP'",
    )
    .await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    for condition in ["ends > now()", "ends > CURRENT_TIMESTAMP", "is_live(ends)", "ends > ('n' || 'ow')::timestamptz"]
    {
        first.run("START TRANSACTION").await;
        second.run("UPDATE offer SET ends = now() WHERE id = 1").await;
        assert_eq!(
            first.value(&format!("SELECT count(*) FROM (SELECT n FROM offer WHERE {condition} OFFSET 0) o")).await,
            "1"
        );
        second
            .run("UPDATE offer SET n = (SELECT coalesce(n, 0) + 1 FROM offer WHERE id = 2), ends = ends WHERE id = 1")
            .await;
        first.run("SELECT pg_advisory_xact_lock(1)").await;
        assert!(first.attempt("UPDATE offer SET n = 7 WHERE id = 2; COMMIT").await.is_err(), "{condition}");
        first.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn a_check_of_a_foreign_key_that_fails_comes_before_the_insert_of_its_parent() {
    let db = Database::with(
        "CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (parent int REFERENCES parent); CREATE TABLE flag (n int);
         CREATE FUNCTION add() RETURNS void LANGUAGE sql AS 'INSERT INTO child VALUES (1)';
         CREATE FUNCTION try() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO child VALUES (1); EXCEPTION WHEN foreign_key_violation THEN NULL; END $$",
    )
    .await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    let cursor = "DECLARE c CURSOR FOR SELECT add(); SAVEPOINT s; FETCH c";
    for attempt in ["INSERT INTO child VALUES (1)", "SELECT try()", cursor] {
        second.run("DELETE FROM parent").await;
        first.run("BEGIN; SAVEPOINT s").await;
        if first.attempt(attempt).await.is_err() {
            first.run("ROLLBACK TO s").await;
        }
        second.run("BEGIN; TABLE flag; INSERT INTO parent VALUES (1); COMMIT").await;
        first.fails("INSERT INTO flag VALUES (1); COMMIT", "40001").await;
    }
}
