//! Which rows a daemon writes, for every way to write its table. Too few is a hole, and too many a needless abort.

use bytes::Bytes;
use futures_util::SinkExt;

use super::{RuleFile, example, rewritten};
use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE rooms (id int PRIMARY KEY, site text, number int, note text, UNIQUE (site, number));
    CREATE TABLE guests (id int PRIMARY KEY);
    CREATE TABLE stays (
        id int PRIMARY KEY, site text, number int, nights int, note text, guest int REFERENCES guests ON DELETE CASCADE
    ) PARTITION BY RANGE (id);
    CREATE TABLE early_stays PARTITION OF stays FOR VALUES FROM (0) TO (100);
    CREATE TABLE late_stays PARTITION OF stays DEFAULT;
    CREATE VIEW short_stays AS SELECT id AS stay, nights FROM stays WHERE nights < 9;
    CREATE FUNCTION extend(stay int) RETURNS void LANGUAGE sql
        AS 'UPDATE stays SET nights = nights + 1 WHERE id = stay';
    CREATE FUNCTION run(sql text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; END';
    INSERT INTO rooms VALUES (1, 'a', 1), (2, 'a', 2), (3, 'é\"\\,', 1), (4, 'é\"\\,', 2), (5, 'c', 1), (6, 'a', NULL)";
const RESET: &str = "
    DELETE FROM stays; DELETE FROM guests; INSERT INTO guests VALUES (1), (2);
    INSERT INTO stays VALUES (1, 'a', 1, 1, '', 1), (2, 'é\"\\,', 2, 1, '', 2), (3, 'a', NULL, 1, '', 2)";
const RULES: &str = "daemons:
  - name: stays_d
    table: stays
    columns: [nights]
    path: [{ key: [site, number], references: rooms, columns: [site, number], write: true }]";

/// The statement, the rooms that it must write, and whether the proxy has to know them exactly.
const WRITES: &[(&str, &str, bool)] = &[
    ("INSERT INTO stays VALUES (7, 'a', 2, 1), (8, 'c', 1, 1)", "2 5", true),
    ("INSERT INTO stays SELECT 100 + id, site, number FROM rooms WHERE id IN (1, 4)", "1 4", true),
    ("INSERT INTO late_stays VALUES (200, 'c', 1)", "5", true),
    ("INSERT INTO stays VALUES (7, 'a', NULL), (8, NULL, 1), (9, 'nowhere', 1)", "", true),
    ("UPDATE stays SET nights = 2 WHERE id = 2", "4", true),
    ("UPDATE stays SET nights = nights + 1", "1 4", true),
    ("UPDATE stays SET nights = 2 WHERE id = 99", "", true),
    ("UPDATE stays SET note = 'not listed'", "", true),
    ("UPDATE stays SET number = 2 WHERE id = 1", "1 2", true),
    ("UPDATE stays SET number = 2 WHERE id = 3", "2", true),
    ("UPDATE stays SET id = 300, number = 2 WHERE id = 1", "1 2", false),
    ("DELETE FROM stays WHERE id < 3", "1 4", true),
    ("INSERT INTO stays VALUES (1, 'c', 1, 5) ON CONFLICT (id) DO UPDATE SET nights = excluded.nights", "1", false),
    ("INSERT INTO stays VALUES (1, 'c', 1) ON CONFLICT (id) DO UPDATE SET site = excluded.site", "1 5", false),
    ("MERGE INTO stays s USING guests g ON s.id = g.id WHEN MATCHED THEN UPDATE SET nights = 3", "1 4", true),
    ("MERGE INTO stays s USING guests g ON s.id = g.id WHEN MATCHED THEN DELETE", "1 4", false),
    ("WITH gone AS (DELETE FROM stays WHERE id = 1 RETURNING id) SELECT count(*) FROM gone", "1", false),
    ("UPDATE short_stays SET nights = 4 WHERE stay = 2", "4", true),
    ("DELETE FROM guests WHERE id = 1", "1", false),
    ("SELECT extend(2)", "4", true),
    ("SELECT run('DELETE FROM stays WHERE id = 1')", "1", false),
    ("SELECT run('INSERT INTO guests VALUES (3)')", "", true),
    ("BEGIN READ ONLY; SELECT run('SELECT 1'); COMMIT", "", true),
    ("TRUNCATE stays", "1 4", false),
    (
        "BEGIN; SAVEPOINT s; DELETE FROM stays WHERE id = 1; ROLLBACK TO s; DELETE FROM stays WHERE id = 2; COMMIT",
        "4",
        true,
    ),
    (
        "BEGIN; DELETE FROM stays WHERE id = 1; SAVEPOINT s; DELETE FROM stays WHERE id = 2; ROLLBACK TO s; COMMIT",
        "1",
        true,
    ),
    ("BEGIN; SELECT extend(1); DELETE FROM stays WHERE id = 1; COMMIT", "1", true),
    ("SET client_encoding = LATIN1; DELETE FROM stays WHERE id = 2; RESET client_encoding", "4", false),
];

async fn writes_the_rooms(db: &Endpoint, through: &Endpoint, always_exact: bool) {
    let (direct, client, mut wrong) = (db.connect().await, through.connect().await, Vec::new());
    for (sql, expected, exact) in WRITES {
        direct.run(RESET).await;
        let rooms = rewritten(&direct, "rooms", client.run(sql)).await;
        let covered = expected.split_whitespace().all(|room| rooms.contains(room));
        if !covered || (*exact || always_exact) && rooms != *expected {
            wrong.push(format!("{sql} wrote [{rooms}], not [{expected}]"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    let copy = async {
        let mut sink = Box::pin(client.copy_in("COPY stays (id, site, number) FROM STDIN").await.unwrap());
        sink.send(Bytes::from("10\ta\t2\n110\tc\t1\n")).await.unwrap();
        assert_eq!(sink.as_mut().finish().await.unwrap(), 2);
    };
    assert_eq!(rewritten(&direct, "rooms", copy).await, "2 5");
}

#[tokio::test]
async fn the_proxy_reaches_the_rows() {
    let (db, rules) = (Database::with(SCHEMA).await, RuleFile::new(RULES));
    writes_the_rooms(&db, &*rules.proxy(&db).await, false).await;
}

#[tokio::test]
async fn daemons_also_work_beside_a_certifier() {
    let (db, rules) = (Database::with(SCHEMA).await, RuleFile::new(RULES));
    writes_the_rooms(&db, &*Proxy::start(&db, &["--mode", "precise", "--rules", rules.path()]).await, false).await;
}

#[tokio::test]
async fn triggers_reach_the_rows() {
    let db = Database::with(SCHEMA).await;
    RuleFile::new(RULES).install_triggers(&db).await;
    writes_the_rooms(&db, &db, true).await;
}

#[tokio::test]
async fn a_path_holds_when_the_transaction_cuts_it() {
    const CASCADE: &str = "ALTER TABLE accounts DROP CONSTRAINT accounts_customer_fkey,
        ADD FOREIGN KEY (customer) REFERENCES people ON DELETE CASCADE;
        ALTER TABLE people DROP CONSTRAINT people_spouse_fkey";
    const RESTORE: &str = "DELETE FROM people WHERE id = 1; INSERT INTO people VALUES (1, 'Sheldon', 2);
        INSERT INTO accounts VALUES (1, 50, 1)";
    let (db, rules) = example("write-skew").await;
    let direct = db.connect().await;
    direct.run(CASCADE).await;
    let proxy = rules.proxy(&db).await;
    // The last round shows that the proxy does not mistake the triggers' identity writes for changes.
    for (round, endpoint) in [&*proxy, &*db, &*proxy].into_iter().enumerate() {
        if round == 1 {
            rules.install_triggers(&proxy).await;
        }
        let client = endpoint.connect().await;
        for (sql, expected) in [
            ("UPDATE accounts SET balance = 0 WHERE id = 1; UPDATE people SET spouse = NULL WHERE id = 1", "1 2"),
            ("DELETE FROM people WHERE id = 1", "2"),
        ] {
            assert_eq!(rewritten(&direct, "accounts", client.run(sql)).await, expected, "round {round}: {sql}");
            direct.run(RESTORE).await;
        }
    }
}

#[tokio::test]
async fn a_child_table_that_is_newer_than_the_catalog_counts_as_its_parent() {
    let (db, rules) = example("phantom").await;
    let (direct, proxy) = (db.connect().await, rules.proxy(&db).await);
    let client = proxy.connect().await;
    let work = client.run("CREATE TABLE chores () INHERITS (tasks); INSERT INTO chores VALUES (2, 1, 1)");
    assert!(rewritten(&direct, "employees", work).await.contains('2'));
}

#[tokio::test]
async fn the_writes_of_deferred_triggers_count() {
    let (db, rules) = example("phantom").await;
    let direct = db.connect().await;
    let proxy = rules.proxy(&db).await;
    let client = proxy.connect().await;
    client
        .run(
            "CREATE FUNCTION assign() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO tasks SELECT max(id), NEW.id, 1 FROM employees; RETURN NULL; END';
             CREATE CONSTRAINT TRIGGER assign AFTER INSERT ON projects INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION assign()",
        )
        .await;
    let work = client.run("BEGIN; INSERT INTO projects VALUES (6, 'new'); COMMIT");
    assert_eq!(rewritten(&direct, "employees", work).await, "2");
}

#[tokio::test]
async fn keys_of_every_type_find_their_row() {
    let kinds = [
        ("numeric(6, 2)", "1.5", "2"),
        ("real", "0.1", "'NaN'"),
        ("char(4)", "'ab'", "'a'"),
        ("citext", "'MiXed'", "'other'"),
        ("text", "'NULL'", "''"),
        ("uuid", "md5('a')::uuid", "md5('b')::uuid"),
        ("bytea", r"'\x005c'", r"'\x'"),
        ("boolean", "true", "false"),
        ("date", "'2024-02-01'", "'2024-01-02'"),
        ("timestamptz", "'2024-02-01 10:00:00.5+05'", "'infinity'"),
        ("mood", "'café'", "'sad'"),
        ("positive", "1", "2"),
        ("inet", "'10.0.0.1'", "'10.0.0.2'"),
    ];
    let mut schema = "CREATE SCHEMA extra; CREATE EXTENSION citext SCHEMA extra; SET search_path = public, extra;
        CREATE TYPE mood AS ENUM ('café', 'sad'); CREATE DOMAIN positive AS smallint CHECK (VALUE > 0);"
        .to_owned();
    let mut rules = "daemons:\n".to_owned();
    for (n, (kind, wanted, other)) in kinds.iter().enumerate() {
        schema += &format!(
            r#"CREATE TABLE "Pär""ent {n}" (id int GENERATED ALWAYS AS IDENTITY, "select" {kind} UNIQUE);
               CREATE TABLE child{n} (k {kind}); INSERT INTO "Pär""ent {n}" ("select") VALUES ({wanted}), ({other});"#
        );
        let hop = format!(r#"{{ key: k, references: '"Pär""ent {n}"', columns: select, write: true }}"#);
        rules += &format!("  - {{ name: d{n}, table: child{n}, path: [{hop}] }}\n");
    }
    let (db, rules) = (Database::with(&schema).await, RuleFile::new(&rules));
    let proxy = rules.proxy(&db).await;
    let (direct, client) = (db.connect().await, proxy.connect().await);
    client.run("SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'").await;
    for (n, (kind, wanted, _)) in kinds.iter().enumerate() {
        let insert = format!("INSERT INTO child{n} VALUES ({wanted})");
        assert_eq!(rewritten(&direct, &format!(r#""Pär""ent {n}""#), client.run(&insert)).await, "1", "{kind}");
    }
}

#[tokio::test]
async fn more_keys_than_a_footprint_holds_are_still_covered() {
    let db = Database::with(
        "CREATE TABLE parents (id text PRIMARY KEY, note text); CREATE TABLE children (parent text);
         INSERT INTO parents SELECT md5(n::text) FROM generate_series(1, 12000) n",
    )
    .await;
    let rules = RuleFile::new(
        "daemons: [{ name: d, table: children, path: { key: parent, references: parents, columns: id, write: true } }]",
    );
    let proxy = rules.proxy(&db).await;
    let (direct, client) = (db.connect().await, proxy.connect().await);
    let keys = "SELECT md5(n::text) FROM generate_series(1, 6000) n";
    for (sql, at_most) in [(format!("INSERT INTO children {keys}"), 6000), ("DELETE FROM children".into(), 12000)] {
        let written =
            format!("SELECT count(*) FILTER (WHERE id IN ({keys})), count(*) <= {at_most} FROM parents WHERE xmin = ");
        client.run(&format!("BEGIN; {sql}")).await;
        let transaction = client.value("SELECT pg_current_xact_id()::xid").await;
        client.run("COMMIT").await;
        assert_eq!(direct.value(&format!("{written}'{transaction}'")).await, "6000|t", "{sql}");
    }
}
