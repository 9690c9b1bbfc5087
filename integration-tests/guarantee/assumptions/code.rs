//! Code that runs where the text of a statement does not suggest it.

use super::*;

const RATES: &str = "CREATE TABLE rate (code text, n int); CREATE TABLE price (n int);
    CREATE FUNCTION rate_of(wanted text) RETURNS int LANGUAGE plpgsql STABLE AS $$ DECLARE found_n int; BEGIN
        SELECT n INTO STRICT found_n FROM rate WHERE code = wanted; RETURN found_n; END $$;
    CREATE DOMAIN currency AS text CHECK (rate_of(VALUE) > 0);
    INSERT INTO rate VALUES ('usd', 1)";

#[tokio::test]
async fn a_routine_that_runs_before_any_execute_has_read() {
    let (add, remove) = ("INSERT INTO rate VALUES ('eur', 1)", "DELETE FROM rate WHERE code = 'usd'");
    check_all([
        missed(
            "a Bind that fails",
            RATES,
            &["SAVEPOINT s", "extended SELECT FROM price WHERE n = rate_of('eur')", "ROLLBACK TO s"],
            add,
        ),
        missed("a Bind and no more", RATES, &["planned SELECT FROM price WHERE n = rate_of('usd')"], remove),
        missed(
            "a Parse that fails",
            RATES,
            &["SAVEPOINT s", "extended SELECT '{eur}'::currency[]", "ROLLBACK TO s"],
            add,
        ),
        missed("a Parse and no more", RATES, &["parse SELECT '{usd}'::currency[]"], remove),
        missed("a PREPARE and no more", RATES, &["PREPARE p AS SELECT '{usd}'::currency[]"], remove),
        missed(
            "EXPLAIN",
            RATES,
            &["SAVEPOINT s; EXPLAIN SELECT FROM price WHERE n = rate_of('eur')", "ROLLBACK TO s"],
            add,
        ),
        missed("the declared type of a parameter", RATES, &["EXECUTE p('usd')"], remove)
            .after(&["PREPARE p (currency) AS SELECT $1"]),
    ])
    .await;
}

#[tokio::test]
async fn a_cascade_runs_on_the_latest_state_and_as_the_owner() {
    let stable = "CREATE TABLE desk (id int PRIMARY KEY); CREATE TABLE spare (desk int); INSERT INTO spare VALUES (8);
        CREATE FUNCTION spare() RETURNS int LANGUAGE sql STABLE AS 'SELECT desk FROM spare';
        CREATE TABLE clerk (desk int DEFAULT spare() REFERENCES desk ON DELETE SET DEFAULT);
        INSERT INTO desk VALUES (1), (8), (9); INSERT INTO clerk VALUES (1)";
    let owned = "CREATE SCHEMA by_md5 AUTHORIZATION by_md5; CREATE TABLE log (n int); CREATE TABLE by_md5.log (n int);
        CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE);
        INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1);
        ALTER TABLE child OWNER TO by_md5; ALTER TABLE by_md5.log OWNER TO by_md5;
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (1); RETURN OLD; END';
        CREATE TRIGGER note BEFORE DELETE ON child FOR EACH ROW EXECUTE FUNCTION note()";
    check_all([
        seen("a stable default", stable, &["DELETE FROM desk WHERE id = 1; TABLE clerk"], "UPDATE spare SET desk = 9"),
        missed("the owner's schema", owned, &["TABLE by_md5.log"], "DELETE FROM parent WHERE id = 1"),
    ])
    .await;
}

#[tokio::test]
async fn a_cascade_tests_the_latest_version_of_a_referring_row() {
    let by_check = "CREATE TABLE box (id int PRIMARY KEY); INSERT INTO box VALUES (1);
        CREATE TABLE part (box int REFERENCES box ON DELETE SET NULL, packed boolean, CHECK (box IS NOT NULL OR NOT packed));
        INSERT INTO part VALUES (1, false)";
    let by_trigger = "CREATE TABLE box (id int PRIMARY KEY); INSERT INTO box VALUES (1); CREATE TABLE freeze_order (n int);
        CREATE TABLE part (box int REFERENCES box ON DELETE CASCADE, packed boolean); INSERT INTO part VALUES (1, false);
        CREATE FUNCTION frozen() RETURNS boolean LANGUAGE sql IMMUTABLE AS 'SELECT count(*) > 0 FROM freeze_order';
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF frozen() THEN RAISE 'frozen'; END IF; IF OLD.packed THEN RAISE 'packed'; END IF; RETURN OLD; END $$;
        CREATE TRIGGER keep BEFORE DELETE ON part FOR EACH ROW EXECUTE FUNCTION keep()";
    let (attempt, pack) =
        (&["SAVEPOINT s; DELETE FROM box WHERE id = 1", "ROLLBACK TO s"], "UPDATE part SET packed = true");
    check_all([
        seen("in a check", by_check, attempt, pack),
        seen("in a trigger", by_trigger, attempt, pack),
        seen("and an immutable function the latest state", by_trigger, attempt, "INSERT INTO freeze_order VALUES (1)"),
    ])
    .await;
}

#[tokio::test]
async fn ddl_that_fails_has_read_the_latest_rows() {
    let (schema, add) = ("CREATE TABLE t (n int)", "INSERT INTO t VALUES (0), (NULL)");
    check_all([
        seen("a constraint", schema, &["SAVEPOINT s; ALTER TABLE t ALTER n SET NOT NULL", "ROLLBACK TO s"], add),
        seen("an index", schema, &["SAVEPOINT s; CREATE INDEX ON t ((7 / n))", "ROLLBACK TO s"], add),
    ])
    .await;
}

#[tokio::test]
async fn ddl_that_checks_a_foreign_key_has_read_the_latest_rows_at_its_other_end() {
    let schema = "CREATE TABLE shelf (id int PRIMARY KEY); INSERT INTO shelf VALUES (1);
        CREATE TABLE file (shelf int REFERENCES shelf) PARTITION BY LIST (shelf);
        CREATE TABLE first_file PARTITION OF file FOR VALUES IN (1); INSERT INTO file VALUES (1);
        CREATE TABLE loose_file (shelf int); INSERT INTO loose_file VALUES (2)";
    check_all([
        seen(
            "a parent",
            schema,
            &["ALTER TABLE file ATTACH PARTITION loose_file FOR VALUES IN (2)"],
            "INSERT INTO shelf VALUES (2)",
        ),
        seen("no child", schema, &["ALTER TABLE shelf ALTER id TYPE bigint USING id + 1"], "DELETE FROM file"),
    ])
    .await;
}

#[tokio::test]
async fn code_that_is_given_a_whole_row_is_followed() {
    let schema = format!(
        "{RATES}; CREATE TABLE bill (code currency); INSERT INTO bill VALUES ('usd');
        CREATE FUNCTION priced(bill) RETURNS jsonb LANGUAGE sql AS 'SELECT to_jsonb(rate_of($1.code))';
        CREATE CAST (bill AS jsonb) WITH FUNCTION priced(bill);
        CREATE TABLE offer (code currency); INSERT INTO offer VALUES ('usd');
        CREATE VIEW lower_view AS SELECT b.code, r.n FROM offer b JOIN rate r USING (code); CREATE VIEW upper_view AS SELECT code FROM lower_view;
        CREATE FUNCTION copy_n() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO price VALUES (OLD.n); RETURN OLD; END';
        CREATE TRIGGER copy_n INSTEAD OF DELETE ON lower_view FOR EACH ROW EXECUTE FUNCTION copy_n()"
    )
    .leak();
    let devalue = "UPDATE rate SET n = -1";
    check_all([
        missed("a cast of the row", schema, &["SELECT bill::jsonb FROM bill"], devalue),
        missed(
            "a record made like it",
            schema,
            &[r#"SELECT json_populate_record(offer, '{"code": "usd"}') FROM offer"#],
            devalue,
        ),
        missed(
            "a column that only an inner view's trigger uses",
            schema,
            &["DELETE FROM upper_view; TABLE price"],
            devalue,
        ),
    ])
    .await;
}

const SHARES: &str = "CREATE TABLE share (id int PRIMARY KEY, parts int); INSERT INTO share VALUES (1, 1), (2, 2);
    CREATE TABLE span (id int PRIMARY KEY, width int); INSERT INTO span VALUES (1, 100); CREATE TABLE visit (id int);
    CREATE FUNCTION visit(int) RETURNS boolean LANGUAGE sql AS 'INSERT INTO visit VALUES ($1) RETURNING true';
    CREATE FUNCTION count_of(int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM share WHERE id = $1';
    CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = count_of)";

#[tokio::test]
async fn every_operand_counts() {
    let (narrow, add) = ("UPDATE span SET width = 0 WHERE id = 1", "INSERT INTO share VALUES (3, 3)");
    check_all([
        missed(
            "the bound of a window frame",
            SHARES,
            &["SELECT s.* FROM span, LATERAL (SELECT count(*) OVER (ROWS BETWEEN CURRENT ROW AND width FOLLOWING) FROM share) s"],
            narrow,
        ),
        missed("the size of a sample", SHARES, &["SELECT s.id FROM span, LATERAL (SELECT id FROM share TABLESAMPLE bernoulli (width)) s"], narrow),
        missed("an operator after DDL", SHARES, &["CREATE TEMP TABLE mine ()", "SELECT @@@ 3"], add),
        missed(
            "an operator in DDL",
            SHARES,
            &["ALTER TABLE span ALTER width TYPE bigint USING @@@ 3; COPY span TO STDOUT"],
            add,
        ),
    ])
    .await;
}

#[tokio::test]
async fn rows_that_a_condition_drops_count_if_something_ran_for_them() {
    let zero = "UPDATE share SET parts = 0 WHERE id = 2";
    let broken = "CREATE TABLE share (id int, parts int); INSERT INTO share VALUES (1, 1), (2, 0);
        CREATE FUNCTION works() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
            PERFORM FROM share WHERE 10 / parts > 0 AND id IN (1, 3, 4, 5, 6, 7); RETURN true;
        EXCEPTION WHEN division_by_zero THEN RETURN false; END $$";
    let mend = "UPDATE share SET parts = 1 WHERE id = 2";
    check_all([
        missed(
            "MATERIALIZED",
            SHARES,
            &["WITH c AS MATERIALIZED (SELECT id, 10 / parts FROM share) SELECT * FROM c WHERE id = 1"],
            zero,
        ),
        missed(
            "a CTE that is mentioned twice",
            SHARES,
            &["WITH c AS (SELECT id, 10 / parts FROM share) SELECT * FROM c a, c b WHERE a.id = 1 AND b.id = 1"],
            zero,
        ),
        missed(
            "a CTE with a volatile call",
            SHARES,
            &["WITH c AS (SELECT id, 10 / parts n, random() FROM share) SELECT n FROM c WHERE id = 1"],
            zero,
        ),
        missed(
            "EXCEPT",
            SHARES,
            &["SELECT * FROM (SELECT id FROM share WHERE 10 / parts > 0 EXCEPT SELECT id FROM visit) s WHERE id = 1"],
            zero,
        ),
        missed("a subquery of IN", SHARES, &["SELECT 1 IN (SELECT id FROM share WHERE 10 / parts > 0)"], zero),
        missed(
            "a writer in HAVING",
            SHARES,
            &["SELECT 1 IN (SELECT id FROM share GROUP BY id HAVING visit(id)); SELECT count(*) FROM visit"],
            "INSERT INTO share VALUES (3, 3)",
        ),
        missed(
            "an error",
            broken,
            &["SAVEPOINT s; SELECT FROM share WHERE 10 / parts > 0 AND id IN (1, 3, 4, 5, 6, 7)", "ROLLBACK TO s"],
            mend,
        ),
        missed("an error that is caught", broken, &["SELECT works()"], mend),
        missed(
            "an error in HAVING",
            broken,
            &["SAVEPOINT s; SELECT FROM share WHERE id IN (1, 3, 4, 5, 6, 7) GROUP BY parts HAVING 10 / parts > 0", "ROLLBACK TO s"],
            mend,
        ),
        missed("a cast that narrows", SHARES, &["SELECT id FROM share WHERE parts::smallint = 1"], "INSERT INTO share VALUES (3, 99999)"),
        missed(
            "an aggregate that can fail",
            SHARES,
            &["WITH c AS MATERIALIZED (SELECT id, json_object_agg(parts, 0) FROM share GROUP BY id) SELECT * FROM c WHERE id = 1"],
            "INSERT INTO share VALUES (3, NULL)",
        ),
        missed(
            "a pattern from a row",
            "CREATE TABLE route (id int, pattern text); INSERT INTO route VALUES (1, 'a%')",
            &["WITH c AS MATERIALIZED (SELECT id FROM route WHERE 'ab' LIKE pattern) SELECT * FROM c WHERE id = 1"],
            r"INSERT INTO route VALUES (2, 'a\')",
        ),
    ])
    .await;
}
