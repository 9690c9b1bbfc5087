//! How exactly statements are understood. `routes` shows that nothing is missed; this shows that little is added.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use unskew::catalog::Catalog;
use unskew::firebird::catalog;
use unskew::footprint::Footprint;
use unskew::sql::analysis::{Analyzer, Arguments, Ending, Execution, Source};

use super::support::*;
use crate::support::{Cases, scaled, seed};

const SCHEMA: &str = "CREATE SEQUENCE s^ CREATE EXCEPTION oops 'oops'^
    CREATE TABLE t (id integer NOT NULL PRIMARY KEY, a integer, name varchar(10), born date, first integer)^
    CREATE TABLE u (t integer, b numeric(5, 2))^
    CREATE GLOBAL TEMPORARY TABLE scratch (n integer)^
    CREATE VIEW v AS SELECT * FROM u WHERE b > 0 WITH CHECK OPTION^
    CREATE TABLE w (id integer, n integer)^
    CREATE TRIGGER w_all FOR w BEFORE INSERT OR UPDATE AS BEGIN
        IF (inserting AND new.n IS NULL) THEN new.n = gen_id(s, 1);
        ELSE IF (new.n < 0) THEN EXCEPTION oops 'negative: ' || new.n;
        ELSE DELETE FROM u WHERE t = new.id;
    END^
    CREATE PROCEDURE p (k integer) RETURNS (r integer) AS DECLARE VARIABLE i integer = 0; BEGIN
        outermost: FOR SELECT a FROM t WHERE id = :k INTO :r DO BEGIN
            WHILE (i < 2) DO BEGIN i = i + 1; IF (r = 0) THEN LEAVE outermost; END
            SUSPEND;
            WHEN SQLCODE -803, EXCEPTION oops DO EXIT;
        END
    END^";

/// A statement, and then its footprint, a line for each access.
const CASES: &str = "
SELECT FIRST 1 SKIP (1) a FROM t WHERE id = -2 PLAN (t NATURAL) ORDER BY 1 DESC NULLS LAST
read T (ID, A) where ID = -2

SELECT first FROM t WHERE id ^= 1 AND id !< 0 AND id ~> 2 ROWS 1 TO 2 FOR UPDATE OF a WITH LOCK
read T (ID, FIRST) where (0 <= ID < 1 or 1 < ID <= 2)

SELECT left(name, 1) FROM t WHERE name IN ('a  ', 'b') AND born >= DATE '2020-01-02'
read T (NAME, BORN) where NAME in ('a', 'b') and BORN >= '2020-01-02'

SELECT NEXT VALUE FOR s FROM t WHERE name STARTING WITH 'ab'
read T (NAME) where NAME starts with 'ab'

SELECT extract(week FROM born), dateadd(a day TO born), datediff(month, born, current_date) FROM t WHERE id = 1
read T (ID, A, BORN) where ID = 1

SELECT substring(name FROM a FOR 2), trim(leading 'x' FROM name), position('a' IN name) FROM t WHERE id = 1
read T (ID, A, NAME) where ID = 1

SELECT rank() OVER (PARTITION BY a ORDER BY born) FROM t WHERE id = 1
read T (ID, A, BORN) where ID = 1

SELECT CASE WHEN a IS DISTINCT FROM 1 THEN CAST(a AS varchar(9)) END FROM t WHERE id = 1
read T (ID, A) where ID = 1

WITH c (k) AS (SELECT id FROM t) SELECT b FROM c LEFT OUTER JOIN v ON v.t = c.k WHERE k = 3
read T (ID) where ID = 3
read U (T, B) where T = 3 and B > 0

INSERT INTO u VALUES (1, 1.005)
insert into U giving T = 1 and B = 1.01

UPDATE OR INSERT INTO u VALUES (4, 1) MATCHING (t)
read U (T) where T = 4
update U (T, B) where T = 4 giving T = 4 and B = 1
insert into U giving T = 4 and B = 1

INSERT INTO w VALUES (5, 6)
read U (T) where T = 5
insert into W giving ID = 5
delete from U where T = 5

SELECT r FROM p(7)
read T (ID, A) where ID = 7

EXECUTE PROCEDURE p 7
read T (ID, A) where ID = 7

INSERT INTO scratch SELECT rdb$relation_id FROM rdb$database

CREATE OR ALTER PROCEDURE q AS BEGIN DELETE FROM t; END

ALTER TABLE u ADD c integer
check latest U
update U, visibly to running transactions
";

fn describe(catalog: &Arc<Catalog>, source: &Source) -> String {
    let (plan, mut footprint) =
        (Analyzer::new(Some(catalog.clone()), None, Arc::default()).plan(source).0, Footprint::default());
    Execution::new(plan, source, Arguments::Unknown, true)
        .finish(Ending::Completed { rows: None, imaged: false }, &mut footprint);
    catalog.describe(&footprint).join("\n")
}

#[tokio::test]
async fn statements_have_exact_footprints() {
    let mut client = attach(&database(SCHEMA).await).await;
    let catalog = Arc::new(catalog::load(&mut client).await.unwrap());
    let mut cases = Cases::default();
    for case in CASES.trim().split("\n\n") {
        let (sql, expected) = case.split_once('\n').unwrap_or((case, ""));
        let check = async {
            let transaction = client.begin("").await.unwrap();
            client.query(transaction, sql, &[]).await.expect("the server takes it");
            client.roll_back(transaction).await.unwrap();
            assert_eq!(describe(&catalog, &Source::firebird(sql.as_bytes(), true, true)), expected);
        };
        cases.run(sql, check).await;
    }
}

#[tokio::test]
async fn every_change_of_the_schema_changes_the_fingerprint() {
    let mut client = attach(&database(SCHEMA).await).await;
    let mut last = catalog::fingerprint(&mut client).await.unwrap();
    for sql in [
        "ALTER TRIGGER w_all INACTIVE",
        "ALTER PROCEDURE p AS BEGIN END",
        "ALTER TABLE w ALTER n POSITION 1",
        "ALTER TABLE t ALTER a SET DEFAULT 1",
        "CREATE UNIQUE INDEX i ON u (t)",
        "ALTER INDEX i INACTIVE",
        "ALTER VIEW v AS SELECT * FROM u",
        "DROP TABLE scratch",
        "INSERT INTO u VALUES (1, 1)",
    ] {
        client.script([sql]).await.unwrap();
        let fingerprint = catalog::fingerprint(&mut client).await.unwrap();
        assert_eq!(
            std::mem::replace(&mut last, fingerprint.clone()) == fingerprint,
            sql.starts_with("INSERT"),
            "{sql}"
        );
    }
}

#[tokio::test]
async fn odd_and_damaged_statements_widen_and_never_panic() {
    let catalog = Arc::new(catalog::load(&mut attach(&database(SCHEMA).await).await).await.unwrap());
    let check = move || {
        let describe = |sql: &str, modern| describe(&catalog, &Source::firebird(sql.as_bytes(), modern, true));
        assert_eq!(
            describe("SELECT 1 FROM t WHERE name = \"NAME\" AND id = 7 / 2 * 2", false),
            "read T (ID, NAME) where NAME is not null"
        );
        for (open, close) in [("(", ")"), ("NOT ", ""), ("- ", ""), ("(SELECT ", " FROM t)"), ("abs(", ")")] {
            let deep = format!("SELECT {}a{} FROM t", open.repeat(5000), close.repeat(5000));
            assert!(describe(&deep, true).starts_with("read everything"), "{open}");
        }
        assert_eq!(describe(&format!("SELECT a{} FROM t", " + a * 2".repeat(9000)), true), "read T (A)");

        let random = &mut StdRng::seed_from_u64(seed());
        let bodies = statements(SCHEMA)
            .into_iter()
            .filter_map(|sql| Some(format!("EXECUTE BLOCK AS {}", sql.split_once(" AS ")?.1)));
        let samples: Vec<_> =
            CASES.split("\n\n").filter_map(|case| case.trim().lines().next().map(String::from)).chain(bodies).collect();
        let words: Vec<_> = samples.iter().flat_map(|sql| sql.split_inclusive([' ', '(', ')', '\''])).collect();
        for _ in 0..scaled(3000) {
            let mut sql: Vec<_> = samples.choose(random).unwrap().split_inclusive([' ', '(', ')']).collect();
            let at = random.random_range(0..sql.len());
            sql.splice(at..sql.len().min(at + random.random_range(0..3)), words.choose(random).copied());
            describe(&sql.concat(), random.random());
        }
    };
    std::thread::Builder::new().stack_size(8 << 20).spawn(check).unwrap().join().unwrap();
}
