//! No client stops or aborts another: not by a migration, and not as a role without privileges.

use super::ACCOUNTS;
use crate::support::wire::*;
use crate::support::*;

const READ: &str = "SELECT balance FROM account WHERE id = 1";
const BUMP: &str = "UPDATE account SET balance = balance + 1 WHERE id = 1";
const UNKNOWN_CODE: &str = "EXECUTE 'SELECT ' || 1";

const CLOSED_SCHEMA: &str = "REVOKE CREATE ON SCHEMA public FROM PUBLIC";

async fn start(schema: &str) -> (Database, Proxy) {
    let db = Database::with(&format!("{ACCOUNTS}; {schema}")).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    (db, proxy)
}

async fn guest(proxy: &Proxy) -> tokio_postgres::Client {
    let (client, connection) = proxy.config().user(Login::Trust.role()).connect(tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[tokio::test]
async fn a_migration_aborts_an_older_transaction_only_if_its_snapshot_would_show_the_table_wrong() {
    let (_db, proxy) = start("CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TABLE note (n int)").await;
    let (older, migration) = (proxy.connect().await, proxy.connect().await);
    for (step, is_online) in [
        ("ALTER TABLE account ADD a int", true),
        ("ALTER TABLE account ADD b text DEFAULT 'x' NOT NULL; ALTER TABLE account ALTER b DROP DEFAULT", true),
        ("ALTER TABLE account ADD c timestamptz DEFAULT now()", true),
        ("ALTER TABLE account ADD CONSTRAINT solvent CHECK (balance >= 0) NOT VALID", true),
        ("ALTER TABLE account VALIDATE CONSTRAINT solvent", true),
        (
            "CREATE TABLE line (n int); ALTER TABLE line ADD FOREIGN KEY (n) REFERENCES account; CREATE INDEX ON line (n); INSERT INTO note VALUES (1)",
            true,
        ),
        ("ALTER TABLE account ADD d float DEFAULT random()", false),
        ("ALTER TABLE account ADD e serial", false),
        ("ALTER TABLE account ADD f positive", false),
        ("ALTER TABLE account ADD g int; UPDATE account SET g = 1 WHERE id = 2", false),
        (
            "ALTER TABLE account RENAME TO renamed; ALTER TABLE renamed ALTER a TYPE text; ALTER TABLE renamed RENAME TO account",
            false,
        ),
    ] {
        older.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1").await;
        migration.run(step).await;
        let rows = older.rows(READ).await;
        assert_eq!(older.attempt("COMMIT").await.is_ok(), is_online, "{step}");
        assert!(!is_online || rows.len() == 1, "{step}");
    }
}

#[tokio::test]
async fn a_partition_that_is_being_detached_leaves_the_others_usable() {
    let (db, proxy) = start(
        "CREATE TABLE log (day int) PARTITION BY LIST (day); CREATE TABLE old PARTITION OF log FOR VALUES IN (1);
         CREATE TABLE new PARTITION OF log FOR VALUES IN (2); INSERT INTO log VALUES (1)",
    )
    .await;
    if db.version().await < 14 {
        return drop(proxy.connect().await.fails("ALTER TABLE log DETACH PARTITION old CONCURRENTLY", "42601").await);
    }
    let (owner, other) = (proxy.connect().await, proxy.connect().await);
    let gate = Gate::close(&db, "TABLE log").await;
    let meanwhile = async {
        other.run("INSERT INTO log VALUES (2); SELECT FROM log WHERE day = 2").await;
        other.fails("TABLE log", "40001").await;
    };
    let (_, interrupted) =
        gate.interrupt(owner.run("ALTER TABLE log DETACH PARTITION old CONCURRENTLY"), meanwhile).await;
    assert!(interrupted.is_some());
    assert_eq!(other.value("TABLE log").await, "2");
}

#[tokio::test]
async fn only_statements_that_depend_on_ddl_wait_for_its_catalog() {
    let db = Database::with(&format!("{ACCOUNTS}; CREATE TABLE note (n int)")).await;
    let backend = Forwarder::start(&db).await;
    let proxy = Proxy::start(&backend, &["--retries", "0"]).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    backend.hold_on(Direction::ToServer, "force_generic_plan");
    first.run("ALTER TABLE note ADD m int").await;
    backend.wait_until_holding().await;
    // Without a catalog, each would count as touching everything.
    first.run(&format!("BEGIN; {BUMP}")).await;
    second.run("BEGIN; UPDATE account SET balance = 0 WHERE id = 2; COMMIT").await;
    first.run("COMMIT").await;
    backend.release();
    first.run("INSERT INTO note (m) VALUES (1)").await;
    assert_eq!(proxy.metrics().await.sum("unskew_fallbacks_total", &[("scope", "everything")]), 0.0);
}

#[tokio::test]
async fn unknown_code_that_waits_stops_only_the_users_of_what_its_role_can_reach() {
    let (db, proxy) =
        start(&format!("{CLOSED_SCHEMA}; CREATE TABLE shared (n int); GRANT ALL ON shared TO PUBLIC")).await;
    let (guest, other) = (guest(&proxy).await, proxy.connect().await);
    let wait = "pg_advisory_xact_lock(7)";
    for (sql, has_verdict) in [
        (format!("DO $$ BEGIN {UNKNOWN_CODE}; PERFORM {wait}; END $$"), false),
        (format!("DO $$ BEGIN {UNKNOWN_CODE}; COMMIT; PERFORM {wait}; END $$"), true),
        (
            format!(
                "BEGIN ISOLATION LEVEL SERIALIZABLE; DO $$ BEGIN {UNKNOWN_CODE}; END $$; DECLARE c CURSOR WITH HOLD FOR SELECT {wait}; COMMIT"
            ),
            true,
        ),
    ] {
        let meanwhile = async {
            other.run(&format!("BEGIN; {READ}; {BUMP}; COMMIT")).await;
            other.attempt("INSERT INTO shared SELECT count(*) FROM shared").await.is_err()
        };
        let (_, is_refused) =
            Gate::close(&db, &format!("SELECT {wait}")).await.interrupt(guest.run(&sql), meanwhile).await;
        assert_eq!(is_refused, Some(has_verdict), "{sql}");
    }
}

#[tokio::test]
async fn unknown_code_has_no_bound_if_its_role_can_get_beyond_its_own_tables() {
    let definer = format!(
        "LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN {BUMP}; RETURN NULL; END $$; REVOKE ALL ON FUNCTION f FROM PUBLIC"
    );
    for way_out in [
        "GRANT CREATE ON SCHEMA public TO PUBLIC".to_owned(),
        "CREATE TABLE whole (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF whole (PRIMARY KEY (id)) DEFAULT;
         CREATE TABLE child (id int REFERENCES part ON DELETE CASCADE); GRANT ALL ON whole TO PUBLIC".to_owned(),
        format!("CREATE FUNCTION f(int, int) RETURNS int {definer}; CREATE AGGREGATE g(int) (SFUNC = f, STYPE = int)"),
    ] {
        let (db, proxy) = start(&format!("{CLOSED_SCHEMA}; {way_out}")).await;
        let (guest, other) = (guest(&proxy).await, proxy.connect().await);
        let sql = format!("DO $$ BEGIN {UNKNOWN_CODE}; COMMIT; PERFORM pg_advisory_xact_lock(7); END $$");
        let gate = Gate::close(&db, "SELECT pg_advisory_xact_lock(7)").await;
        let (_, is_refused) = gate.interrupt(guest.run(&sql), async { other.attempt(BUMP).await.is_err() }).await;
        assert_eq!(is_refused, Some(true), "{way_out}");
    }
}

#[tokio::test]
async fn a_guests_operator_or_lock_changes_nothing_for_others() {
    let (db, proxy) = start("CREATE SCHEMA own; GRANT ALL ON SCHEMA own TO PUBLIC").await;
    let guest = guest(&proxy).await;
    for schema in ["pg_temp", "own"] {
        guest
            .run(&format!(
                "CREATE FUNCTION {schema}.same(int, text) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN {UNKNOWN_CODE}; RETURN true; END $$;
                 CREATE OPERATOR {schema}.= (LEFTARG = int, RIGHTARG = text, FUNCTION = {schema}.same)"
            ))
            .await;
    }
    let (locker, direct) = (db.connect().await, db.connect().await);
    let logins = async {
        eventually("the lock to be asked for", async || {
            !direct
                .rows("SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'")
                .await
                .is_empty()
        })
        .await;
        (proxy.connect().await, proxy.connect().await)
    };
    let (first, second) = tokio::select! {
        () = locker.run("SELECT pg_advisory_lock(1936418167, 2)") => panic!("no session holds the key"),
        clients = logins => clients,
    };
    first.run(&format!("BEGIN; {READ}; {BUMP}")).await;
    second.run("UPDATE account SET balance = balance + 1 WHERE id = 2").await;
    first.run("COMMIT").await;
    let everything = async || proxy.metrics().await.sum("unskew_fallbacks_total", &[("scope", "everything")]);
    let before = everything().await;
    first.run("SELECT 1 OPERATOR(own.=) 'x'::text").await;
    first.run("SET search_path = own; SELECT 1 = 'x'::text").await;
    assert_eq!(everything().await - before, 2.0);
}

#[tokio::test]
async fn a_client_that_stops_reading_or_vanishes_holds_nobody_up() {
    let (db, proxy) = start("").await;
    let (other, direct) = (proxy.connect().await, db.connect().await);
    let work = |id| {
        format!("BEGIN; SELECT sum(balance) FROM account; UPDATE account SET balance = balance + 1 WHERE id = {id}")
    };
    let mut deaf = proxy.wire().await;
    deaf.send(&[query(format!("{}; SELECT repeat('x', 30000000); COMMIT", work(1)))]).await;
    let state = format!(
        "SELECT state = 'idle in transaction' AND query LIKE '%repeat%' FROM pg_stat_activity WHERE pid = {}",
        deaf.pid()
    );
    eventually("the result", async || direct.value(&state).await == "t").await;
    other.run(&format!("{}; COMMIT", work(2))).await;
    drop(deaf);

    if db.version().await >= 14 {
        let mut leaver = Wire::connect(&proxy, &[("client_connection_check_interval", "20")]).await;
        leaver.query(&work(1)).await;
        leaver.send(&[query("SELECT pg_sleep(1000)")]).await;
        drop(leaver);
        other.run(BUMP).await;
    }
}

#[tokio::test]
async fn a_temporary_schema_at_the_head_of_the_path_is_not_made_by_the_proxy() {
    let (db, proxy) = start("").await;
    let client = proxy.connect().await;
    client.run(&format!("BEGIN; SET LOCAL search_path = pg_temp, public; {BUMP}")).await;
    assert_eq!(client.value("SELECT current_setting('search_path'), pg_my_temp_schema()").await, "pg_temp, public|0");
    client.run(&format!("{BUMP}; PREPARE TRANSACTION '{}'", db.database)).await;
    client.run(&format!("COMMIT PREPARED '{}'", db.database)).await;
}

#[tokio::test]
async fn the_memory_budget_is_that_of_all_databases_together() {
    let databases = [Database::with(ACCOUNTS).await, Database::with(ACCOUNTS).await, Database::with(ACCOUNTS).await];
    let proxy = Proxy::start(&databases[0], &["--memory-budget", "1MiB"]).await;
    let mut idlers = Vec::new();
    for db in &databases {
        let endpoint = db.via(proxy.port);
        let (idler, worker) = (endpoint.connect().await, endpoint.connect().await);
        idler.run("BEGIN; TABLE account").await;
        for batch in 1..60 {
            let rows = Vec::from_iter((0..100).map(|row| format!("({}, 0)", batch * 200 + 2 * row)));
            worker.run(&format!("INSERT INTO account VALUES {}", rows.join(", "))).await;
        }
        idlers.push(idler);
    }
    let metrics = proxy.metrics().await;
    assert!(metrics.sum("unskew_summarised_transactions_total", &[]) > 0.0);
    assert!(metrics.sum("unskew_memory_used_bytes", &[]) <= 600_000.0);
}

#[tokio::test]
async fn a_socket_that_never_logs_in_does_not_put_off_a_stop() {
    let db = Database::new().await;
    let mut proxy = Proxy::start(&db, &["--drain-timeout", "1h", "--login-timeout", "1h"]).await;
    let _silent = tokio::net::TcpStream::connect(("127.0.0.1", proxy.port)).await.unwrap();
    drop(proxy.connect().await);
    proxy.signal(nix::sys::signal::Signal::SIGTERM);
    assert!(proxy.wait_for_exit().await.success());
}
