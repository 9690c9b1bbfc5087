//! What the server goes by where the text of a statement, a view or a routine would suggest something else: a collation
//! that no column has, the schema of the day that the text was compiled, a trigger that has been dropped.

use unskew::firebird::wire::op;
use unskew::firebird::wire::request::{self, Call, Sql};
use unskew::firebird::wire::status::code;

use super::support::*;
use crate::support::tools::{succeeds, unskew};
use crate::support::{Cases, Proxy};

const TABLES: &str = "CREATE TABLE a (x integer, y integer)^ CREATE TABLE b (x integer, y integer)^
    CREATE TABLE pick (chosen integer)^ INSERT INTO b VALUES (1, 2)^ INSERT INTO pick VALUES (1)^";

/// A name, what follows [`TABLES`], a read, and a write that changes its result.
const CASES: &[[&str; 4]] = &[
    [
        "literals take their character set's default collation",
        "ALTER CHARACTER SET UTF8 SET DEFAULT COLLATION unicode_ci^
         CREATE TABLE w (s varchar(9) CHARACTER SET UTF8 COLLATE utf8)",
        "SELECT count(*) FROM w WHERE s = 'x'",
        "INSERT INTO w VALUES ('X')",
    ],
    [
        "a stored literal keeps a default collation that has been changed back",
        "ALTER CHARACTER SET UTF8 SET DEFAULT COLLATION unicode_ci^
         CREATE TABLE w (s varchar(9) CHARACTER SET UTF8 COLLATE utf8)^
         CREATE PROCEDURE p RETURNS (n integer) AS BEGIN SELECT count(*) FROM w WHERE s = 'x' INTO n; END^
         ALTER CHARACTER SET UTF8 SET DEFAULT COLLATION utf8",
        "EXECUTE PROCEDURE p",
        "INSERT INTO w VALUES ('X')",
    ],
    [
        "a column is added under the name of an outer one",
        "CREATE VIEW v AS SELECT (SELECT y FROM b WHERE x = chosen) n FROM pick^ ALTER TABLE b ADD chosen integer",
        "SELECT n FROM v",
        "UPDATE pick SET chosen = 2",
    ],
    [
        "a column is added under the name of an outer one, behind a star",
        "CREATE VIEW v AS SELECT (SELECT y FROM (SELECT * FROM b) WHERE x = chosen) n FROM pick^
         ALTER TABLE b ADD chosen integer",
        "SELECT n FROM v",
        "UPDATE pick SET chosen = 2",
    ],
    [
        "a column is added under the name of one in a joined table",
        "CREATE VIEW v AS SELECT y FROM b, pick WHERE chosen = 1^ ALTER TABLE b ADD chosen integer",
        "SELECT count(*) FROM v",
        "UPDATE pick SET chosen = 2",
    ],
    [
        "a column is added under the name of a computed column's operand",
        "CREATE TABLE c (k integer, n COMPUTED BY ((SELECT count(*) FROM a WHERE k = 1)))^ INSERT INTO c (k) VALUES (1)^
         ALTER TABLE a ADD k integer",
        "SELECT n FROM c",
        "INSERT INTO a VALUES (0, 0, 7)",
    ],
    [
        "columns move under a star",
        "CREATE PROCEDURE p AS BEGIN INSERT INTO a (x, y) SELECT * FROM b WHERE x = 1 AND y = 2; END^
         ALTER TABLE b ALTER y POSITION 1",
        "SELECT count(*) FROM a WHERE x = 1",
        "EXECUTE PROCEDURE p",
    ],
    [
        "columns move back under an INSERT without a list",
        "ALTER TABLE a ALTER y POSITION 1^ CREATE PROCEDURE p AS BEGIN INSERT INTO a VALUES (2, 1); END^
         ALTER TABLE a ALTER x POSITION 1",
        "SELECT count(*) FROM a WHERE x = 1",
        "EXECUTE PROCEDURE p",
    ],
    [
        "a view renames its star",
        "CREATE VIEW v (y, x) AS SELECT * FROM a WHERE x > 0 AND y > 0",
        "SELECT count(*) FROM v WHERE y = 5",
        "INSERT INTO a VALUES (5, 2)",
    ],
    [
        "a view renames the star of a derived table back",
        "CREATE VIEW v (y, x) AS SELECT * FROM (SELECT y AS x, x AS y FROM a)",
        "SELECT count(*) FROM v WHERE y = 5",
        "INSERT INTO a VALUES (2, 5)",
    ],
        [
        "a CTE names a column of the query that mentions it",
        "CREATE PROCEDURE p RETURNS (n integer) AS BEGIN
             WITH c AS (SELECT y FROM b WHERE x = chosen) SELECT (SELECT count(*) FROM c) FROM pick INTO n; END",
        "EXECUTE PROCEDURE p",
        "UPDATE pick SET chosen = 2",
    ],
    [
        "a parameter has the type of a view's column, which has changed",
        "CREATE TABLE fee (cents numeric(9, 2))^ CREATE VIEW v AS SELECT x AS n FROM a^
         CREATE PROCEDURE p (n TYPE OF COLUMN v.n) AS BEGIN INSERT INTO fee (cents) VALUES (:n); END^
         ALTER VIEW v AS SELECT cents AS n FROM fee",
        "SELECT count(*) FROM fee WHERE cents = 2.25",
        "EXECUTE PROCEDURE p (2.25)",
    ],
    [
        "text without a character set is copied into one",
        "CREATE TABLE raw (s varchar(9) CHARACTER SET NONE)^ CREATE TABLE western (s varchar(9) CHARACTER SET WIN1252)^
         CREATE TRIGGER copy FOR raw AFTER INSERT AS BEGIN INSERT INTO western (s) VALUES (new.s); END",
        "SELECT count(*) FROM western WHERE s <> 'ü'",
        "INSERT INTO raw VALUES ('ü')",
    ],
    [
        "SET GENERATOR is DDL to a trigger",
        "CREATE SEQUENCE s^ CREATE TRIGGER note AFTER ALTER SEQUENCE AS BEGIN INSERT INTO a (x) VALUES (1); END",
        "SELECT count(*) FROM a",
        "SET GENERATOR s TO 9",
    ],
[
        "the primary key changes under UPDATE OR INSERT",
        "CREATE TABLE k (x integer NOT NULL, y integer NOT NULL, CONSTRAINT pk PRIMARY KEY (x))^ INSERT INTO k VALUES (1, 1)^
         CREATE PROCEDURE p AS BEGIN UPDATE OR INSERT INTO k (x, y) VALUES (1, 2); END^
         ALTER TABLE k DROP CONSTRAINT pk^ ALTER TABLE k ADD PRIMARY KEY (y)",
        "SELECT count(*) FROM k WHERE y = 1",
        "EXECUTE PROCEDURE p",
    ],
];

#[tokio::test]
async fn each_read_covers_the_write_that_changes_it() {
    let mut cases = Cases::default();
    for [name, schema, read, write] in CASES {
        cases.run(name, assert_read_covers(&SERVER, &format!("{TABLES} {schema}"), read, write)).await;
    }
}

#[tokio::test]
async fn the_collation_of_a_block_parameter_counts() {
    let schema = "CREATE DOMAIN caseless AS varchar(9) CHARACTER SET WIN1252 COLLATE win_ptbr;
        CREATE TABLE w (s varchar(9) CHARACTER SET WIN1252, like_it caseless)";
    let db = database(schema).await;
    for (ty, read) in [
        ("varchar(9)", "read W (S) where S = 'x'"),
        ("caseless", "read W (S)"),
        ("TYPE OF COLUMN w.like_it", "read W (S)"),
        ("varchar(9) CHARACTER SET WIN1252 COLLATE win_ptbr", "read W (S)"),
    ] {
        let block = format!(
            "EXECUTE BLOCK (x {ty} = ?) RETURNS (n integer) AS BEGIN SELECT count(*) FROM w WHERE s = :x INTO n; END"
        );
        let told = succeeds(&mut unskew(&["explain", "--backend", &db.url(), "--param", "x", &block])).await;
        assert!(told.lines().any(|line| line.trim() == read), "{told}");
    }
}

#[tokio::test]
async fn what_the_server_recorded_keeps_stored_text_exact() {
    let schema = "CREATE VIEW v (q, p, chosen) AS SELECT t.*, chosen FROM a t, pick^
        CREATE PROCEDURE p AS BEGIN INSERT INTO b VALUES (1, 2); DELETE FROM a WHERE x = 3; END^
        ALTER TABLE a ALTER y POSITION 1^ ALTER TABLE b ALTER y POSITION 1";
    let db = database(&format!("{TABLES} {schema}")).await;
    for (sql, line) in [
        ("SELECT count(*) FROM v WHERE q = 5", "read A (X) where X = 5"),
        ("EXECUTE PROCEDURE p", "insert into B giving X = 1 and Y = 2"),
        ("EXECUTE PROCEDURE p", "delete from A where X = 3"),
    ] {
        let told = succeeds(&mut unskew(&["explain", "--backend", &db.url(), sql])).await;
        assert!(told.lines().any(|each| each.trim() == line), "{told}");
    }
}

#[tokio::test]
async fn a_commit_trigger_counts_for_as_long_as_the_attachment_has_it() {
    let create = "CREATE TRIGGER note ON TRANSACTION COMMIT AS BEGIN
        IF (rdb$get_context('USER_TRANSACTION', 'note') = 1) THEN INSERT INTO a SELECT x, y FROM b; END^";
    let mut cases = Cases::default();
    for (name, made_by_itself, change) in [
        ("dropped", false, "DROP TRIGGER note"),
        ("made inactive", false, "ALTER TRIGGER note INACTIVE"),
        ("emptied", false, "ALTER TRIGGER note AS BEGIN END"),
        ("made by the attachment, and dropped by another", true, "DROP TRIGGER note"),
    ] {
        let case = async {
            let db = database(&format!("{TABLES} {}", if made_by_itself { "" } else { create })).await;
            let proxy = Proxy::start(&db, &["--retries", "0"]).await;
            let mut client = attach(&proxy).await;
            client.script(statements(if made_by_itself { create } else { "SELECT 1 FROM pick" })).await.unwrap();
            run(&proxy, change).await;
            let mut first = Transaction { handle: client.begin("").await.unwrap(), client };
            first.run("UPDATE pick SET chosen = rdb$set_context('USER_TRANSACTION', 'note', 1)").await;
            run(&proxy, "UPDATE b SET y = 10 + (SELECT chosen FROM pick)").await;
            assert_refused(first.commit().await, code::UPDATE_CONFLICT);
        };
        cases.run(name, case).await;
    }
}

#[tokio::test]
async fn a_write_counts_in_whatever_form_the_attachment_has_loaded() {
    let schema = "CREATE VIEW v AS SELECT x, y FROM a^ CREATE TABLE t (n integer)^ CREATE TABLE flag (up integer)^
        CREATE TRIGGER note FOR t AFTER INSERT AS BEGIN INSERT INTO a (x) VALUES (1); END^
        CREATE PROCEDURE by_view AS BEGIN INSERT INTO v (x) VALUES (1); END^
        CREATE PROCEDURE by_trigger AS BEGIN INSERT INTO t (n) VALUES (1); END^ CREATE PROCEDURE idle AS BEGIN END^
        INSERT INTO t VALUES (1)^ CREATE PROCEDURE by_delete AS BEGIN DELETE FROM t; END";
    let fill = "ALTER PROCEDURE idle AS BEGIN INSERT INTO a (x) VALUES (1); END";
    let mut cases = Cases::default();
    for (procedure, ddl, end) in [
        ("by_view", "ALTER VIEW v AS SELECT x, y FROM b", Some(op::COMMIT)),
        ("by_trigger", "DROP TRIGGER note", Some(op::COMMIT)),
        ("idle", fill, None),
        ("by_delete", "ALTER TRIGGER note AFTER INSERT OR DELETE AS BEGIN INSERT INTO a (x) VALUES (1); END", None),
        ("idle", fill, Some(op::ROLLBACK)),
    ] {
        let case = async {
            let (db, call) = (database(&format!("{TABLES} {schema}")).await, format!("EXECUTE PROCEDURE {procedure}"));
            let proxy = Proxy::start(&db, &["--retries", "0"]).await;
            let (mut client, mut migration) = (attach(&proxy).await, Transaction::begin(&proxy, "").await);
            if end == Some(op::COMMIT) {
                client.script([call.as_str()]).await.unwrap();
            }
            migration.run(ddl).await;
            if end == Some(op::ROLLBACK) {
                client.script([call.as_str()]).await.unwrap();
            }
            if let Some(end) = end {
                migration.send(end).await.unwrap();
            }
            let mut reader = Transaction::begin(&proxy, "").await;
            let seen = reader.run("SELECT count(*) FROM a").await;
            reader.run("INSERT INTO flag VALUES (1)").await;
            let mut writer = Transaction { handle: client.begin("").await.unwrap(), client };
            writer.run("SELECT * FROM flag").await;
            writer.run(&call).await;
            writer.commit().await.unwrap();
            assert_ne!(run(&db, "SELECT count(*) FROM a").await, seen, "the server runs the catalog's form");
            assert_refused(reader.commit().await, code::UPDATE_CONFLICT);
            proxy.wait_for_log("reconnect the client").await;
        };
        cases.run(&format!("{ddl}, then {end:?}"), case).await;
    }
}

#[tokio::test]
async fn ddl_that_outdates_nothing_compiled_leaves_an_attachment_exact() {
    let db = database(TABLES).await;
    let proxy = Proxy::start(&db, &[]).await;
    let script = "CREATE OR ALTER PROCEDURE p AS BEGIN INSERT INTO a (x) VALUES (1); END^ EXECUTE PROCEDURE p^
        ALTER TABLE a ADD z integer DEFAULT 1^ CREATE TRIGGER note FOR a AFTER INSERT AS BEGIN END^ EXECUTE PROCEDURE p^
        ALTER PROCEDURE p AS BEGIN DELETE FROM a; END^ EXECUTE PROCEDURE p^ DROP TRIGGER note^ SELECT count(*) FROM a";
    let mut old = attach(&proxy).await;
    let mut migration = Transaction::begin(&proxy, "").await;
    for name in ["first_one", "second_one"] {
        migration.run(&format!("CREATE TRIGGER {name} FOR b AFTER INSERT AS BEGIN END")).await;
    }
    migration.attempt("CREATE TRIGGER broken FOR b AFTER INSERT AS BEGIN nonsense; END").await.unwrap_err();
    migration.commit().await.unwrap();
    old.script(["INSERT INTO b VALUES (3, 4)"]).await.unwrap();
    assert_eq!(run(&proxy, script).await, "0");
    assert!(!proxy.log().contains("reconnect the client"), "{}", proxy.log());
}

#[tokio::test]
async fn a_prepared_insert_keeps_the_default_that_it_was_prepared_with() {
    for proxied in [false, true] {
        let db = database(
            "CREATE TABLE t (id integer GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY, n integer DEFAULT 5, m integer)",
        )
        .await;
        let proxy = Proxy::start(&db, &[]).await;
        let target = if proxied { &*proxy } else { &db };
        let Transaction { mut client, handle } = Transaction::begin(target, "").await;
        let statement = client.request(&request::about(op::ALLOCATE, 0)).await.unwrap().handle();
        client
            .request(&request::prepare(handle, statement, &Sql::new("INSERT INTO t (m) VALUES (1)"), &[]))
            .await
            .unwrap();
        run(target, "ALTER TABLE t ALTER n SET DEFAULT 7").await;
        client.request(&request::execute(statement, handle, &Call::default())).await.unwrap();
        client.commit(handle).await.unwrap();
        assert_eq!(run(&db, "SELECT n FROM t").await, "5", "proxied: {proxied}");
    }
}

#[tokio::test]
async fn a_savepoint_that_dynamic_sql_has_moved_undoes_less() {
    let db = database(TABLES).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (mut reader, mut writer) = (Transaction::begin(&proxy, "").await, Transaction::begin(&proxy, "").await);
    reader.run("UPDATE pick SET chosen = (SELECT y FROM b)").await;
    let moves = "EXECUTE BLOCK AS BEGIN EXECUTE STATEMENT 'SAVEPOINT s'; END";
    for sql in ["SELECT chosen FROM pick", "SAVEPOINT s", "UPDATE b SET y = 7", moves, "ROLLBACK TO s"] {
        writer.run(sql).await;
    }
    writer.commit().await.unwrap();
    assert_eq!(run(&db, "SELECT y FROM b").await, "7");
    assert_refused(reader.commit().await, code::UPDATE_CONFLICT);
}

#[tokio::test]
async fn a_key_that_was_taken_and_given_back_has_been_read() {
    let schema =
        "CREATE TABLE seat (id integer NOT NULL PRIMARY KEY, place integer UNIQUE); CREATE TABLE flag (up integer);
        INSERT INTO seat VALUES (1, 1)";
    let (take, change) = ("UPDATE seat SET place = 2 WHERE id = 1", "UPDATE seat SET place = 3 WHERE id = 1");
    let in_one = format!("EXECUTE BLOCK AS BEGIN {take}; {change}; END");
    for (steps, proxied) in
        [&[take, change][..], &[&in_one]].into_iter().flat_map(|steps| [(steps, false), (steps, true)])
    {
        let db = database(schema).await;
        let proxy = Proxy::start(&db, &["--retries", "0"]).await;
        let target = if proxied { &*proxy } else { &db };
        let (mut first, mut second) =
            (Transaction::begin(target, "").await, Transaction::begin(target, "NO WAIT").await);
        for sql in steps.iter().chain(&["INSERT INTO flag VALUES (1)"]) {
            first.run(sql).await;
        }
        second.run("INSERT INTO seat SELECT 2, 2 + count(*) FROM flag").await;
        second.commit().await.unwrap();
        assert_eq!(first.commit().await.is_err(), proxied, "{steps:?}");
    }
}
