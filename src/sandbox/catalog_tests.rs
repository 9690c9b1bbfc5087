//! A catalog that follows DDL against one that is loaded whole. The test is here since it needs both a server and private items.

use std::sync::Arc;

use super::postgres::{Options, Postgres, connect};
use crate::catalog::{Catalog, Reach};
use crate::postgres::catalog::Follower;
use crate::sql::analysis::{Analyzer, Environment, Plan, Plans, Source};

const SCHEMA: &str = "CREATE TABLE other (id int PRIMARY KEY, n int); CREATE ROLE reader;
    CREATE TABLE a (id serial PRIMARY KEY, n int, m int); CREATE VIEW v AS SELECT id, n FROM a; CREATE TYPE mood AS ENUM ('ok')";

/// Each with whether the plans of other tables are to outlast it.
const STEPS: [(&str, bool); 45] = [
    ("CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a ON DELETE CASCADE, mood mood)", true),
    ("ALTER TABLE a ADD note text DEFAULT 'x'", true),
    ("CREATE UNIQUE INDEX a_n ON a (n)", true),
    ("ALTER INDEX a_n RENAME TO a_by_n", true),
    ("DROP INDEX a_by_n", true),
    ("ALTER TABLE a RENAME n TO k", true),
    ("ALTER TABLE a RENAME k TO n", true),
    ("GRANT SELECT (n) ON a TO reader", true),
    ("CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN old; END'", false),
    ("CREATE TRIGGER touch AFTER DELETE ON b FOR EACH ROW EXECUTE FUNCTION touch()", true),
    (
        "CREATE OR REPLACE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM a; RETURN old; END'",
        false,
    ),
    ("ALTER FUNCTION touch RENAME TO touched", false),
    ("ALTER TABLE b DISABLE TRIGGER ALL", true),
    ("CREATE POLICY own ON b USING (a IN (SELECT id FROM a WHERE m = 1))", true),
    ("ALTER TABLE b ENABLE ROW LEVEL SECURITY", true),
    ("ALTER TABLE a RENAME m TO l", true),
    ("CREATE RULE keep AS ON DELETE TO v DO INSTEAD UPDATE a SET n = 0", true),
    ("ALTER TABLE a RENAME TO z", true),
    ("ALTER TABLE z RENAME TO a", true),
    ("ALTER TYPE mood ADD VALUE 'bad' BEFORE 'ok'", false),
    ("CREATE FUNCTION is_fine(int) RETURNS bool LANGUAGE sql AS 'SELECT count(*) > 0 FROM b'", false),
    ("CREATE DOMAIN fine AS int CHECK (is_fine(VALUE))", false),
    ("CREATE TYPE pair AS (one int)", false),
    ("CREATE TABLE c (whole v, pair pair)", true),
    ("CREATE FUNCTION of_row(a) RETURNS int LANGUAGE sql AS 'SELECT 1'", false),
    ("ALTER TABLE a ADD fine fine", false),
    ("ALTER TYPE pair ADD ATTRIBUTE other text", false),
    ("CREATE TABLE p (day int PRIMARY KEY, n int) PARTITION BY RANGE (day)", true),
    ("CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10)", false),
    ("CREATE TABLE p2 (n int, day int PRIMARY KEY)", true),
    ("ALTER TABLE b ADD day int REFERENCES p2 DEFERRABLE", true),
    ("ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10) TO (20)", false),
    ("ALTER TABLE p ADD FOREIGN KEY (n) REFERENCES a", false),
    ("ALTER TABLE p DETACH PARTITION p2", false),
    ("CREATE TABLE mother (n int)", true),
    ("CREATE TABLE father (m int)", true),
    ("CREATE TABLE child (own int) INHERITS (mother, father)", false),
    ("ALTER TABLE child NO INHERIT father", false),
    ("DROP TABLE child", false),
    ("CREATE SCHEMA s", false),
    ("ALTER TABLE mother SET SCHEMA s", true),
    ("ALTER SCHEMA s RENAME TO t", false),
    ("ALTER ROLE reader RENAME TO viewer", false),
    ("DROP TABLE b", true),
    ("DROP TABLE a CASCADE", false),
];

const STATEMENTS: [&str; 9] = [
    "UPDATE other SET n = 1 WHERE id = 1",
    "DELETE FROM a WHERE id = 1",
    "INSERT INTO a (n) VALUES (1)",
    "DELETE FROM v WHERE n = 1",
    "UPDATE b SET a = 1 WHERE mood > 'ok'",
    "INSERT INTO p VALUES (1, 1)",
    "DELETE FROM p2 WHERE day = 1",
    "SELECT * FROM mother, father",
    "SELECT is_fine(1)",
];

fn describe(catalog: &Catalog) -> Vec<String> {
    let particulars = &catalog.particulars;
    let relations = catalog.relations().filter(|relation| relation.id.0 >= 16384).map(|relation| {
        let keys = [
            &particulars.unchecked_foreign_keys,
            &particulars.unvalidated_foreign_keys,
            &particulars.deferrable_foreign_keys,
        ];
        let referrers = Vec::from_iter(catalog.references_to(relation.table).map(|(child, _)| child.id));
        let types = Vec::from_iter(
            catalog.types_named(&relation.name).map(|(_, ty)| (ty, particulars.checked_types.contains(&ty.ids[0]))),
        );
        format!(
            "{:?}",
            (
                relation,
                keys.map(|keys| keys.contains(&relation.id)),
                referrers,
                particulars.policies.get(&relation.id),
                types
            )
        )
    });
    let routines = catalog.routines().filter(|routine| routine.id.0 >= 16384).map(|routine| format!("{routine:?}"));
    let mut lines = Vec::from_iter(relations.chain(routines));
    lines.sort();
    lines
}

fn plan(catalog: &Catalog, plans: &Arc<Plans>, sql: &str) -> (Arc<Plan>, bool) {
    let environment =
        Environment { schemas: catalog.search_path.clone(), role: "postgres".into(), ..Environment::default() };
    let analyzer =
        Analyzer::new(Some(catalog.clone().into()), Some(environment), Arc::default()).sharing(plans.clone());
    analyzer.plan(&Source::new(sql.as_bytes(), Default::default()))
}

#[tokio::test]
async fn a_catalog_that_follows_ddl_equals_one_that_is_loaded_whole() {
    let server = Postgres::start(Options::default()).unwrap();
    let client = connect(&server.url("postgres")).await.unwrap();
    client.batch_execute(SCHEMA).await.unwrap();
    // One is told what the analysis knows of each step, and the other has to find out.
    let mut followers = [Follower::load(&client).await.unwrap(), Follower::load(&client).await.unwrap()];
    let mut plans = Arc::<Plans>::default();
    for (step, spares_others) in STEPS {
        let before = followers[0].catalog();
        let reach = plan(&before, &Arc::default(), step).0.schema_use.alters_only.clone().unwrap_or(Reach::Anything);
        let old_plans = STATEMENTS.map(|sql| plan(&before, &plans, sql).0);
        client.batch_execute(step).await.unwrap();
        let whole = Follower::load(&client).await.unwrap().catalog();
        for (follower, reach) in followers.iter_mut().zip([&reach, &Reach::Anything]) {
            if follower.follow(&client, reach).await.unwrap().is_none() {
                *follower = Follower::load(&client).await.unwrap();
            }
            let lacking = describe(&whole).into_iter().find(|line| !describe(&follower.catalog()).contains(line));
            assert_eq!(lacking, None, "{step} within {reach:?}");
            assert_eq!(describe(&follower.catalog()).len(), describe(&whole).len(), "{step} within {reach:?}");
        }
        let after = followers[0].catalog();
        assert!(after.series.is_same_as(&before.series) || !spares_others, "{step}");
        if !after.series.is_same_as(&before.series) {
            plans = Arc::default();
        }
        for (sql, old) in STATEMENTS.iter().zip(old_plans) {
            let (fresh, (kept, is_new)) = (plan(&whole, &Arc::default(), sql).0, plan(&after, &plans, sql));
            assert!(kept == fresh, "{step} has left a stale plan of {sql}");
            assert!(old == fresh || old.is_within(&reach), "{sql} would not wait for {step}");
            assert!(
                !(spares_others
                    && sql.contains("other SET")
                    && (is_new || reach != Reach::Anything && old.is_within(&reach))),
                "{step}"
            );
        }
    }
    assert_eq!(followers[1].follow(&client, &Reach::Anything).await.unwrap(), Some(false));
}
