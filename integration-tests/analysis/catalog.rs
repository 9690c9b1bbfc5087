//! Loading the catalog, and planning without parts of it.

use std::sync::Arc;

use unskew::footprint::{ColumnSet, Footprint};
use unskew::postgres::catalog::{fingerprint, load};
use unskew::sql::analysis::{Analyzer, Arguments, DeclaredFunction, Directives, Ending, Execution, Images};

use super::probe::{Probe, source};
use crate::support::{Database, Login, Server, Sql, blocking};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, owner text, n int); CREATE VIEW v AS SELECT id FROM t;
    CREATE TYPE mood AS ENUM ('sad'); INSERT INTO t VALUES (1, 'ann', 0);
    CREATE FUNCTION dynamic() RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE ''SELECT 1''; RETURN 1; END'";

fn predicted(probe: &Probe, sql: &str) -> Vec<String> {
    probe.describe(&probe.predict(sql, Arguments::Unknown).0)
}

#[tokio::test]
async fn the_fingerprint_moves_with_the_schema_and_only_with_it() {
    // Roles belong to the whole server and count towards the fingerprint, so no other test may make one meanwhile.
    let server = Server::start(Default::default()).await;
    let database = server.database(SCHEMA).await;
    let (owner, stranger) = (database.connect().await, database.as_login(Login::Trust).connect().await);
    let mut last = fingerprint(&stranger).await.unwrap();
    for sql in
        ["UPDATE t SET n = 1", "VACUUM (FREEZE, ANALYZE)", "TRUNCATE t", "REINDEX TABLE t", "COMMENT ON TABLE t IS ''"]
    {
        owner.run(sql).await;
        assert_eq!(fingerprint(&stranger).await.unwrap(), last, "{sql}");
    }
    for sql in [
        "ALTER TABLE t RENAME n TO m",
        "ALTER TABLE t ALTER m SET DEFAULT 1",
        "ALTER TABLE t ADD CHECK (m > 0)",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY p ON t USING (true)",
        "ALTER POLICY p ON t USING (false)",
        "CREATE UNIQUE INDEX ON t (m)",
        "CREATE OR REPLACE VIEW v AS SELECT id FROM t WHERE m = 1",
        "CREATE TRIGGER same BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "ALTER TABLE t DISABLE TRIGGER same",
        "ALTER FUNCTION dynamic SECURITY DEFINER",
        "ALTER TYPE mood ADD VALUE 'ok'",
        "GRANT SELECT ON t TO by_trust",
        "GRANT SELECT (m) ON t TO by_md5",
        "GRANT by_trust TO by_md5",
        "ALTER SCHEMA public RENAME TO renamed",
        "DROP VIEW renamed.v",
    ] {
        owner.run(sql).await;
        assert_ne!(std::mem::replace(&mut last, fingerprint(&stranger).await.unwrap()), last, "{sql}");
    }
    assert!(load(&stranger).await.unwrap().relation("renamed", "t").unwrap().column("m").is_some());
    blocking(|| drop(server)).await;
}

#[tokio::test]
async fn a_locked_table_hides_only_the_views_on_it() {
    let database = Database::with(SCHEMA).await;
    let locker = database.connect().await;
    locker.run("BEGIN; LOCK t").await;
    let probe = Probe::open(&database).await;
    assert!(probe.catalog.partial);
    assert_eq!(predicted(&probe, "SELECT FROM t WHERE id = 1"), ["read t (id) where id = 1"]);
    assert_eq!(predicted(&probe, "SELECT FROM v"), ["read everything", "update everything"]);
    locker.run("ROLLBACK").await;
    assert!(!Probe::open(&database).await.catalog.partial);
}

#[tokio::test]
async fn plans_change_only_with_what_they_depend_on() {
    let database = Database::with(SCHEMA).await;
    let plan = async || Probe::open(&database).await.analyzer.plan(&source("UPDATE v SET id = 2 WHERE id = 1")).0;
    let (client, first) = (database.connect().await, plan().await);
    client.run("CREATE TABLE unrelated (id int); CREATE SCHEMA other; CREATE TABLE other.v ()").await;
    assert_eq!(plan().await, first);
    client.run("ALTER TABLE unrelated ADD FOREIGN KEY (id) REFERENCES t ON UPDATE CASCADE").await;
    assert_ne!(plan().await, first);
}

#[tokio::test]
async fn missing_knowledge_only_widens() {
    let database =
        Database::with(&format!("{SCHEMA}; CREATE SCHEMA other; CREATE VIEW other.v AS SELECT n AS id FROM t")).await;
    let mut probe = Probe::open(&database).await;
    probe.analyzer = Analyzer::new(Some(probe.catalog.clone()), None, Arc::default());
    assert_eq!(predicted(&probe, "SELECT FROM t WHERE id = 1"), ["read t (id) where id = 1"]);
    assert_eq!(predicted(&probe, "SELECT FROM v WHERE id = 1"), ["read t (id)", "read t (n)"]);
    assert!(predicted(&probe, "UPDATE v SET id = 2 WHERE id = 1").contains(&"update t".into()));
    assert_eq!(probe.predict("DELETE FROM t WHERE n = 1", Arguments::Unknown).1.returning, None);

    probe.analyzer = Analyzer::new(None, None, Arc::default());
    for sql in [
        "SELECT 1::int, $1, coalesce(NULL, current_date)",
        "SELECT pg_catalog.now() FROM pg_catalog.pg_class",
        "CREATE TABLE u ()",
    ] {
        assert_eq!(probe.predict(sql, Arguments::Unknown).0, Footprint::default(), "{sql}");
    }
    for sql in ["SELECT FROM t", "SELECT dynamic()", "SELECT 1 + $1", "DELETE FROM pg_catalog.pg_class"] {
        assert_eq!(predicted(&probe, sql), ["read everything", "update everything"], "{sql}");
    }
    assert_eq!(predicted(&probe, "DROP TABLE t")[1], "update everything, visibly to running transactions");
}

#[tokio::test]
async fn temporary_tables_conflict_with_nothing_but_their_triggers_do() {
    let database = Database::with(SCHEMA).await;
    let mut probe = Probe::open(&database).await;
    probe
        .command(
            "CREATE TEMP TABLE t (id int);
             CREATE FUNCTION pg_temp.copy() RETURNS trigger LANGUAGE plpgsql AS
                'BEGIN DELETE FROM public.t WHERE id = OLD.id; RETURN NULL; END';
             CREATE TRIGGER copy AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION pg_temp.copy()",
        )
        .await;
    probe.catalog = Probe::open(&database).await.catalog;
    probe.direct(Directives::default()).await;
    let insert = probe.run("INSERT INTO t SELECT count(*) + 1 FROM pg_temp.t", &[]).await;
    assert!(insert.footprint.is_empty() && insert.plan.effects.writes);
    let delete = probe.run("DELETE FROM t WHERE id = 1", &[]).await;
    assert_eq!(probe.describe(&delete.footprint), ["read t (id) where id = 1", "delete from t where id = 1"]);

    // Code that ran before the temporary table was made goes on using the one that it hides.
    assert_eq!(predicted(&probe, "DO 'BEGIN PERFORM FROM t; END'"), ["read t"]);
    let (mut prepared, mut footprint) = (source("SELECT FROM t"), Footprint::default());
    prepared.outlive_catalog();
    Execution::new(probe.analyzer.plan(&prepared).0, &prepared, Arguments::Unknown, true)
        .finish(Ending::Failed, &mut footprint);
    assert_eq!(probe.describe(&footprint), ["read t"]);
}

#[tokio::test]
async fn directives_declare_functions_and_ask_for_keys() {
    let database = Database::with(SCHEMA).await;
    let mut probe = Probe::open(&database).await;
    let declared =
        DeclaredFunction { name: "Public.\"dynamic\"".into(), reads: vec!["V".into()], ..DeclaredFunction::default() };
    probe.direct(Directives { functions: vec![declared], ..Directives::default() }).await;
    assert_eq!(predicted(&probe, "SELECT dynamic()"), ["read t (id)"]);

    let table = probe.catalog.relation("public", "t").unwrap();
    let daemon_keys = [(table.table, ColumnSet::of(table.column("owner").unwrap().id))].into();
    probe
        .direct(Directives { daemon_keys, images: Images::DaemonKeysOnly, skip_reads: true, ..Directives::default() })
        .await;
    let run = probe.run("UPDATE t SET owner = upper(owner)", &[]).await;
    assert_eq!(probe.describe(&run.footprint), ["update t (owner) where owner = 'ann' giving owner = 'ANN'"]);
}
