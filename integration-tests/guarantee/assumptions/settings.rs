//! Sessions that are not as the proxy last saw them.

use unskew::sandbox::postgres::Options;

use super::super::duet::{assert_one_refusal, queries};
use super::*;

const TENANTS: &str =
    "CREATE TABLE item (at timestamptz); CREATE SCHEMA other; CREATE TABLE other.item (at timestamptz);
    CREATE FUNCTION items() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM item); END';
    CREATE FUNCTION open_items() RETURNS refcursor LANGUAGE plpgsql AS $$ DECLARE c refcursor := 'c'; BEGIN
        OPEN c FOR SELECT items(); RETURN c; END $$;
    CREATE FUNCTION fetch_other(c refcursor) RETURNS bigint LANGUAGE plpgsql SET search_path = other AS $$
        DECLARE n bigint; BEGIN FETCH c INTO n; RETURN n; END $$";
const ADD: &str = "INSERT INTO other.item VALUES (now())";

#[tokio::test]
async fn a_cursor_runs_its_routines_under_the_path_of_the_fetch() {
    check_all([
        missed(
            "opened by a function",
            TENANTS,
            &["SELECT open_items()", "SET LOCAL search_path = other", "FETCH c"],
            ADD,
        ),
        missed(
            "fetched by a function",
            TENANTS,
            &["DECLARE c CURSOR FOR SELECT items()", "SELECT fetch_other('c')"],
            ADD,
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_portal_runs_its_routines_under_the_path_of_the_execute() {
    let steps = [
        (0, vec![query("BEGIN")]),
        (0, vec![parse("", "SELECT items()"), bind("p", "", &[]), sync()]),
        (0, vec![query("SET LOCAL search_path = other")]),
        (0, vec![execute("p"), sync()]),
        (1, vec![query(format!("BEGIN; SELECT FROM flag; {ADD}; COMMIT"))]),
        (0, vec![query("INSERT INTO public.flag VALUES (1); COMMIT")]),
    ];
    assert_one_refusal(&format!("CREATE TABLE flag (n int); {TENANTS}"), ["UTF8"; 2], &steps).await;
}

#[tokio::test]
async fn a_replica_skips_rules_and_foreign_keys() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY); CREATE VIEW v AS TABLE t; CREATE RULE r AS ON INSERT TO v DO INSTEAD NOTHING;
        CREATE FUNCTION replicate() RETURNS void LANGUAGE sql SET session_replication_role = replica AS 'INSERT INTO v VALUES (2)';
        CREATE TABLE part (t int REFERENCES t); INSERT INTO t VALUES (1)";
    let disabled =
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE part (t int REFERENCES t); INSERT INTO t VALUES (1);
        ALTER TABLE part DISABLE TRIGGER ALL";
    let (read, delete): (&[_], &[_]) = (&["SELECT FROM t WHERE id = 2"], &["DELETE FROM t WHERE id = 1"]);
    check_all([
        missed("by SET", schema, read, "SET session_replication_role = replica; INSERT INTO v VALUES (2)"),
        missed("by a function's clause", schema, read, "SELECT replicate()"),
        missed("a foreign key", schema, delete, "SET session_replication_role = replica; INSERT INTO part VALUES (1)"),
        missed("a foreign key whose triggers are disabled", disabled, delete, "INSERT INTO part VALUES (1)"),
    ])
    .await;
}

#[tokio::test]
async fn an_unchecked_row_meets_the_delete_of_its_parent_however_briefly_the_role_was_set() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE part (t int REFERENCES t); INSERT INTO t VALUES (1);
        CREATE PROCEDURE load() LANGUAGE plpgsql AS $$ BEGIN
            SET session_replication_role = replica; INSERT INTO part VALUES (1); RESET session_replication_role; END $$";
    let mut cases = Cases::default();
    for load in [
        "CALL load()",
        "SET LOCAL session_replication_role = replica; SAVEPOINT s; INSERT INTO part VALUES (1)",
        "SELECT set_config('session_replication_role', 'replica', true); INSERT INTO part VALUES (1); RESET ALL",
    ] {
        for first in [0, 1] {
            let steps = [
                (0, "BEGIN; TABLE t"),
                (1, "BEGIN; DELETE FROM t WHERE id = 1"),
                (0, load),
                (first, "COMMIT"),
                (1 - first, "COMMIT"),
            ];
            let case = async { assert_one_refusal(schema, ["UTF8"; 2], &queries(&steps)).await };
            cases.run(&format!("{load}, with {first} first"), case).await;
        }
    }
}

#[tokio::test]
async fn a_setting_that_holds_only_for_a_moment_counts() {
    let block = &["DO $$ BEGIN SET LOCAL search_path = other; ASSERT NOT EXISTS (TABLE item); END $$"];
    let in_tokyo = &[
        "BEGIN; SET LOCAL timezone = 'Asia/Tokyo'; PREPARE p AS SELECT FROM item WHERE at = '2030-01-01 09:00'; COMMIT",
    ];
    check_all([
        missed("the path that a block sets", TENANTS, block, ADD),
        missed("the zone of a PREPARE", TENANTS, &["EXECUTE p"], "INSERT INTO item VALUES ('2030-01-01 00:00+00')")
            .after(in_tokyo),
    ])
    .await;
}

/// The reload does not pass through the proxy, and nothing but the statement under test follows it in the session.
#[tokio::test]
async fn a_reload_of_the_configuration_is_noticed_before_the_verdict() {
    let server = Server::start(Options::default()).await;
    let (operator, mut cases) = (server.endpoint().connect().await, Cases::default());
    let configure = async |setting: &str, value: &str| {
        operator.run(&format!("ALTER SYSTEM SET {setting} = '{value}'")).await;
        operator.run("SELECT pg_reload_conf()").await;
        let has_it = async || server.endpoint().connect().await.value(&format!("SHOW {setting}")).await == value;
        eventually("the server has reloaded", has_it).await;
    };
    let (by_zone, at_nine) =
        ("SELECT FROM item WHERE at = '2030-01-01 09:00'", "INSERT INTO item VALUES ('2030-01-01 00:00+00')");
    for (setting, [old, new], read, write) in [
        ("timezone", ["UTC", "Asia/Tokyo"], by_zone, at_nine),
        ("search_path", ["public", "other"], "SELECT FROM item", ADD),
    ] {
        for in_one_batch in [false, true] {
            let case = async {
                configure(setting, old).await;
                let db = server.database(&format!("CREATE TABLE flag (n int); {TENANTS}")).await;
                let proxy = Proxy::start(&db, &["--retries", "0"]).await;
                let (mut reader, writer) = (proxy.wire().await, proxy.connect().await);
                succeed(&mut reader, &[read, "BEGIN"]).await;
                writer.run(&format!("BEGIN; SELECT FROM flag; {write}")).await;
                configure(setting, new).await;
                let rest = ["INSERT INTO public.flag VALUES (1)", "COMMIT"];
                match in_one_batch {
                    true => {
                        let batch = [unsynced(read), unsynced(rest[0]), synced(rest[1])].concat();
                        assert_eq!(errors(&reader.exchange(&batch).await), [""; 0]);
                    }
                    false => succeed(&mut reader, &[read, rest[0], rest[1]]).await,
                }
                writer.fails("COMMIT", "40001").await;
            };
            cases.run(&format!("{setting}, in one batch: {in_one_batch}"), case).await;
        }
    }
}
