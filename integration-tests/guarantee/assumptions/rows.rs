//! Which rows a statement meets: through its own undone writes, in other partitions, past the snapshot.

use super::*;

const STOCK: &str = "CREATE TABLE crate (id int PRIMARY KEY, truck int, bay int, weight int);
    INSERT INTO crate VALUES (1, NULL, NULL, 900);
    CREATE FUNCTION load_of(t int) RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE total bigint; BEGIN
        BEGIN
            UPDATE crate SET truck = t WHERE id = 1;
            SELECT sum(weight) INTO total FROM crate WHERE truck = t;
            RAISE 'only trying';
        EXCEPTION WHEN raise_exception THEN RETURN total; END;
    END $$;
    CREATE FUNCTION limit_load() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF (SELECT sum(weight) FROM crate WHERE truck = 9) > 500 THEN RAISE 'too heavy'; END IF; RETURN NULL; END $$;
    CREATE TRIGGER limit_load AFTER UPDATE OF truck ON crate FOR EACH ROW WHEN (NEW.truck = 9) EXECUTE FUNCTION limit_load()";
const LIGHTEN: &str = "UPDATE crate SET weight = 9 WHERE id = 1";

#[tokio::test]
async fn a_row_that_an_undone_write_brought_into_view_has_been_read() {
    check_all([
        missed(
            "a savepoint",
            STOCK,
            &["SAVEPOINT s; UPDATE crate SET truck = 3 WHERE id = 1; SELECT weight FROM crate WHERE truck = 3; ROLLBACK TO s"],
            LIGHTEN,
        ),
        missed(
            "two steps away",
            STOCK,
            &[
                "SAVEPOINT s; UPDATE crate SET truck = 3 WHERE id = 1; UPDATE crate SET bay = 4 WHERE truck = 3",
                "SELECT weight FROM crate WHERE bay = 4; ROLLBACK TO s",
            ],
            LIGHTEN,
        ),
        missed("a failed statement", STOCK, &["SAVEPOINT s; UPDATE crate SET truck = 9 WHERE id = 1", "ROLLBACK TO s"], LIGHTEN),
        missed("an EXCEPTION block", STOCK, &["SELECT load_of(3)"], LIGHTEN),
    ])
    .await;
}

#[tokio::test]
async fn one_row_of_values_may_be_many() {
    let schema = "CREATE TABLE vote (poll int, voter int, UNIQUE (poll, voter)); INSERT INTO vote VALUES (1, 5);
        CREATE FUNCTION pair(int) RETURNS SETOF int LANGUAGE sql AS 'VALUES ($1), ($1 + 1)';
        CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = pair)";
    let rival = "DELETE FROM vote WHERE poll = 1 AND voter = 5";
    check_all([
        missed(
            "a built-in function",
            schema,
            &["INSERT INTO vote VALUES (1, generate_series(5, 6)) ON CONFLICT DO NOTHING"],
            rival,
        ),
        missed("a user's function", schema, &["INSERT INTO vote VALUES (1, pair(5)) ON CONFLICT DO NOTHING"], rival),
        missed("an operator", schema, &["INSERT INTO vote VALUES (1, @@@ 5) ON CONFLICT DO NOTHING"], rival),
    ])
    .await;
}

const LEASES: &str = "CREATE TABLE flat (id int PRIMARY KEY); INSERT INTO flat VALUES (7);
    CREATE TABLE lease (id int, live boolean, flat int) PARTITION BY LIST (live);
    CREATE TABLE running PARTITION OF lease FOR VALUES IN (true); CREATE TABLE ended PARTITION OF lease DEFAULT;
    CREATE UNIQUE INDEX ON running (flat); ALTER TABLE running ADD FOREIGN KEY (flat) REFERENCES flat;
    INSERT INTO lease VALUES (1, true, 7)";

#[tokio::test]
async fn a_row_that_moves_leaves_the_constraints_of_its_partition() {
    let end = "UPDATE lease SET live = false WHERE id = 1";
    check_all([
        seen("a unique index", LEASES, &["INSERT INTO lease VALUES (2, true, 7)"], end),
        seen("a foreign key", LEASES, &["DELETE FROM flat WHERE id = 7"], end),
        missed("ON CONFLICT", LEASES, &["INSERT INTO lease VALUES (2, true, 7) ON CONFLICT DO NOTHING"], end),
    ])
    .await;
}

/// Releases that let the MERGE through are held to what the others do by themselves.
#[tokio::test]
async fn a_write_depends_on_columns_that_it_does_not_name() {
    let parted = "CREATE TABLE file (id int, shelf int) PARTITION BY LIST (shelf); CREATE TABLE open_file PARTITION OF file FOR VALUES IN (1);
        CREATE TABLE kept_file PARTITION OF file FOR VALUES IN (2); INSERT INTO file VALUES (1, 1);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'kept'; END $$;
        CREATE TRIGGER keep AFTER DELETE ON kept_file FOR EACH ROW EXECUTE FUNCTION keep()";
    let orphan =
        "CREATE TABLE shelf (id int PRIMARY KEY); CREATE TABLE file (shelf int, n int); INSERT INTO file VALUES (4, 0);
        ALTER TABLE file ADD FOREIGN KEY (shelf) REFERENCES shelf NOT VALID";
    check_all([
        missed(
            "the partition of a row that it deletes",
            parted,
            &["SAVEPOINT s; DELETE FROM file WHERE id = 1", "ROLLBACK TO s"],
            "UPDATE file SET shelf = 2",
        ),
        missed(
            "a foreign key that was never validated",
            orphan,
            &["SAVEPOINT s; UPDATE file SET n = 1; UPDATE file SET n = 2", "ROLLBACK TO s"],
            "INSERT INTO shelf VALUES (4)",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_merge_that_meets_a_concurrent_update_fails_on_every_release() {
    let db = Database::with("CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t VALUES (1, 0, 0)").await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let (merger, expected) = (proxy.connect().await, if db.version().await < 15 { "42601" } else { "40001" });
    merger.run("BEGIN; SELECT 1").await;
    proxy.connect().await.run("UPDATE t SET a = 5 WHERE id = 1").await;
    merger
        .fails(
            "MERGE INTO t USING (VALUES (1)) s (id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET b = 1; COMMIT",
            expected,
        )
        .await;
    assert_eq!(db.connect().await.value("SELECT a, b FROM t").await, "5|0");
}
