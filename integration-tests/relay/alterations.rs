//! DDL that is no disruption, or that is loaded by name, hides no cycle.

use crate::support::*;

const FLAGS: &str =
    "CREATE TABLE seen (n int); CREATE TABLE flag (n int); INSERT INTO seen VALUES (0); INSERT INTO flag VALUES (0)";
const BEGIN: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";

async fn start(schema: &str) -> (Database, Proxy) {
    let db = Database::with(&format!("{FLAGS}; {schema}")).await;
    let proxy = Proxy::start(&db, &["--retries", "0", "--catalog-refresh", "1h"]).await;
    (db, proxy)
}

#[tokio::test]
async fn the_check_of_a_foreign_key_follows_the_insert_that_lets_it_pass() {
    let (_db, proxy) = start("CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child AS SELECT 1 AS id").await;
    let (migration, other) = (proxy.connect().await, proxy.connect().await);
    let add = "ALTER TABLE child ADD FOREIGN KEY (id) REFERENCES parent";
    migration.run(&format!("{BEGIN}; TABLE seen")).await;
    other.run("INSERT INTO parent VALUES (1); UPDATE seen SET n = 1").await;
    migration.run(&format!("{add}; UPDATE flag SET n = 1")).await;
    migration.fails("COMMIT", "40001").await;

    migration.run(&format!("{BEGIN}; SELECT 1")).await;
    other.run("INSERT INTO parent VALUES (2)").await;
    migration.run(&format!("{add}; COMMIT")).await;
}

#[tokio::test]
async fn a_validated_check_cannot_hide_a_row_from_an_older_snapshot() {
    let (_db, proxy) = start("CREATE TABLE item AS SELECT -1 AS n").await;
    let (reader, other) = (proxy.connect().await, proxy.connect().await);
    reader.run(&format!("{BEGIN}; TABLE seen")).await;
    other.run("UPDATE item SET n = 5; UPDATE seen SET n = 1").await;
    other.run("ALTER TABLE item ADD CHECK (n > 0)").await;
    assert_eq!(reader.value("SELECT count(*) FROM (TABLE item UNION ALL TABLE flag) AS u WHERE n < 0").await, "0");
    reader.fails("COMMIT", "40001").await;
}

#[tokio::test]
async fn a_new_column_that_has_the_table_rewritten_is_a_disruption_however_it_is_spelt() {
    let (_db, proxy) = start(
        "CREATE SEQUENCE s; CREATE TYPE wrapped AS (n int);
         CREATE FUNCTION wrap(int) RETURNS wrapped LANGUAGE plpgsql AS 'BEGIN RETURN row($1); END';
         CREATE CAST (int AS wrapped) WITH FUNCTION wrap(int) AS ASSIGNMENT",
    )
    .await;
    let (reader, migration) = (proxy.connect().await, proxy.connect().await);
    for column in ["a \"serial\"", "b int DEFAULT ('s'::regclass).nextval", "c wrapped DEFAULT 1"] {
        reader.run(&format!("{BEGIN}; SELECT 1")).await;
        migration.run(&format!("ALTER TABLE flag ADD {column}")).await;
        assert_eq!(reader.value("SELECT count(*) FROM flag").await, "0", "{column}");
        reader.fails("COMMIT", "40001").await;
    }
}

#[tokio::test]
async fn ddl_changes_the_plans_of_relations_that_it_does_not_name() {
    for (schema, ddl, read, write) in [
        (
            "CREATE TABLE decoy (x int); CREATE VIEW shown AS TABLE seen; CREATE RULE r AS ON UPDATE TO shown DO INSTEAD UPDATE decoy SET x = 1",
            "ALTER TABLE decoy DROP x CASCADE, ADD x int",
            "TABLE seen",
            "UPDATE shown SET n = 1",
        ),
        (
            "CREATE TABLE root (id int); CREATE TABLE heir (code int UNIQUE) INHERITS (root); INSERT INTO heir VALUES (1, 1);
             CREATE TABLE child (code int REFERENCES heir (code) ON UPDATE CASCADE); INSERT INTO child VALUES (1)",
            "ALTER TABLE root ADD code int",
            "SELECT code FROM child",
            "UPDATE heir SET code = 2",
        ),
    ] {
        let (_db, proxy) = start(schema).await;
        let (first, second) = (proxy.connect().await, proxy.connect().await);
        first.run(ddl).await;
        first.run(&format!("{BEGIN}; {read}")).await;
        second.run(&format!("{BEGIN}; TABLE flag; {write}; COMMIT")).await;
        first.fails("UPDATE flag SET n = 1; COMMIT", "40001").await;
    }
}
