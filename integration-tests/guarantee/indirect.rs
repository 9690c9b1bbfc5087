//! Writes and reads that a statement makes without naming them, each as one edge of a write skew.

use super::duet::*;
use crate::support::*;

const COUNTER: &str = "CREATE TABLE u (k int, x int); INSERT INTO u VALUES (1, 0), (2, 0);
    CREATE FUNCTION total() RETURNS int LANGUAGE sql AS 'SELECT sum(x)::int FROM u';
    CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'";
const BUMP: &str = "UPDATE u SET x = x + 1 WHERE k = 2";

/// A name, a schema, a write, and a read whose result the write changes.
const CASES: [[&str; 4]; 7] = [
    [
        "a trigger that skips its row by emptying NEW",
        "CREATE TABLE inbox (id int);
         CREATE FUNCTION divert() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO u VALUES (NEW.id, 1); NEW := NULL; RETURN NEW; END';
         CREATE TRIGGER divert BEFORE INSERT ON inbox FOR EACH ROW EXECUTE FUNCTION divert()",
        "INSERT INTO inbox VALUES (3)",
        "SELECT total()",
    ],
    [
        "a row that leaves one partition and is kept out of the other",
        "CREATE TABLE p (id int, k int) PARTITION BY LIST (k);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
         INSERT INTO p VALUES (1, 1); CREATE TRIGGER skip BEFORE INSERT ON p2 FOR EACH ROW EXECUTE FUNCTION skip()",
        "UPDATE p SET k = 2 WHERE id = 1",
        "SELECT count(*) FROM p WHERE k = 1",
    ],
    [
        "a view's subquery, for a row that leaves the view",
        "CREATE TABLE item (id int PRIMARY KEY, k int); INSERT INTO item VALUES (1, 1);
         CREATE VIEW v AS SELECT id, k, (SELECT x FROM u WHERE u.k = item.k) FROM item WHERE k = 1",
        BUMP,
        "UPDATE v SET k = 2 WHERE id = 1 RETURNING x",
    ],
    [
        "a deferred trigger, set off under another search path",
        "CREATE SCHEMA a; CREATE TABLE a.u (LIKE u); CREATE TABLE a.request (id int);
         CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE u SET x = x + 1; RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER bump AFTER INSERT ON a.request INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION bump();
         CREATE FUNCTION ask() RETURNS void LANGUAGE sql SET search_path = a AS 'INSERT INTO request VALUES (1)'",
        "SELECT ask()",
        "SELECT x FROM u",
    ],
    [
        "an event trigger on REFRESH",
        "CREATE MATERIALIZED VIEW one AS SELECT 1;
         CREATE FUNCTION bump() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN UPDATE u SET x = x + 1; END';
         CREATE EVENT TRIGGER bump ON ddl_command_end EXECUTE FUNCTION bump()",
        "REFRESH MATERIALIZED VIEW one",
        "SELECT x FROM u",
    ],
    [
        "DEFAULT inside ROW",
        "CREATE TABLE item (n int DEFAULT total()); INSERT INTO item VALUES (0)",
        BUMP,
        "UPDATE item SET (n) = ROW(DEFAULT)",
    ],
    [
        "DEFAULT inside brackets",
        "CREATE TABLE item (n int DEFAULT total())",
        BUMP,
        "INSERT INTO item (n) (VALUES (DEFAULT))",
    ],
];

#[tokio::test]
async fn each_closes_a_cycle() {
    let mut cases = Cases::default();
    for [name, schema, write, read] in CASES {
        let steps = queries(&[
            (0, "BEGIN; SELECT FROM t"),
            (1, &format!("BEGIN; {read}")),
            (0, &format!("{write}; COMMIT")),
            (1, "INSERT INTO t VALUES (3, 0); COMMIT"),
        ]);
        cases.run(name, assert_one_refusal(&format!("{PAIR}; {COUNTER}; {schema}"), ["UTF8"; 2], &steps)).await;
    }
}

/// Newer minor releases refuse the upsert themselves, and then it has written nothing to be ordered against.
#[tokio::test]
async fn an_upsert_of_a_row_that_its_view_hides_closes_a_cycle_where_the_server_runs_it() {
    let setup = format!(
        "{PAIR}; CREATE TABLE item (id int PRIMARY KEY, status text, note text); INSERT INTO item VALUES (1, 'closed', '');
         CREATE VIEW v AS SELECT * FROM item WHERE status = 'open'"
    );
    let steps = queries(&[
        (0, "BEGIN; SELECT FROM t"),
        (1, "BEGIN; SELECT count(*) FROM item WHERE status = 'closed'"),
        (0, "INSERT INTO v VALUES (1, 'open', '') ON CONFLICT (id) DO UPDATE SET status = 'open'; COMMIT"),
        (1, "INSERT INTO t VALUES (3, 0); COMMIT"),
    ]);
    let direct = duet(&*Database::with(&setup).await, ["UTF8"; 2], &steps).await;
    assert!(direct.is_empty() || direct == ["55000"], "{direct:?}");
    let db = Database::with(&setup).await;
    let proxied = duet(&*Proxy::start(&db, &["--retries", "0"]).await, ["UTF8"; 2], &steps).await;
    assert_eq!(proxied, [direct.first().map_or("40001", String::as_str)]);
}
