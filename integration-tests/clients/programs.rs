//! PostgreSQL's own programs.

use super::{COUNT, TABLES};
use crate::support::*;

#[tokio::test]
async fn psql_prints_what_it_prints_directly() {
    let run = async |target: &Endpoint| {
        let script = tools::project("integration-tests/clients/psql.sql");
        let output = tools::output(target.program("psql").args(["--no-psqlrc", "--file"]).arg(script)).await;
        assert!(output.status.success(), "{output:?}");
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
    };
    let direct = run(&*Database::with(TABLES).await).await;
    assert!(direct[1].contains("LINE 1:"), "{direct:?}");
    let db = Database::with(TABLES).await;
    assert_eq!(run(&*Proxy::start(&db, &[]).await).await, direct);
}

#[tokio::test]
async fn psql_is_refused_a_write_skew() {
    let db = Database::with(TABLES).await;
    let proxy = Proxy::start(&db, &[]).await;
    let leave = |name| format!("BEGIN; {COUNT}; UPDATE doctor SET on_call = false WHERE name = '{name}'");
    let alice = proxy.connect().await;
    alice.run(&leave("Alice")).await;
    let mut psql = proxy.program("psql");
    psql.args(["--no-psqlrc", "--set=VERBOSITY=verbose", "-c", &leave("Bob"), "-c", "COMMIT"]);
    let gate = Gate::close(&db, "SELECT FROM doctor WHERE name = 'Bob' FOR UPDATE").await;
    let (complaint, _) = gate.interrupt(tools::fails(&mut psql), alice.run("COMMIT")).await;
    assert!(
        complaint.contains("ERROR:  40001: could not serialize access") && complaint.contains("DETAIL:"),
        "{complaint}"
    );
}

/// The number after `label` in pgbench's report.
fn figure(report: &str, label: &str) -> u64 {
    let (_, rest) = report.split_once(label).unwrap_or_else(|| panic!("no `{label}` in {report}"));
    rest.split([' ', '/', '\n']).next().unwrap().parse().unwrap()
}

#[tokio::test]
async fn pgbench_initialises_and_runs_in_every_query_mode() {
    let db = Database::new().await;
    let proxy = Proxy::start(&db, &[]).await;
    tools::succeeds(proxy.program("pgbench").args(["--initialize", "--quiet", "--foreign-keys"])).await;
    let mut processed = 0;
    for mode in ["simple", "extended", "prepared"] {
        let mut pgbench = proxy.program("pgbench");
        pgbench.args(["--no-vacuum", "--client=4", "--transactions=40", "--max-tries=100", "--protocol", mode]);
        processed += figure(&tools::succeeds(&mut pgbench).await, "actually processed: ");
    }
    assert_eq!(processed, 3 * 4 * 40);
    let books = "SELECT count(*), sum(delta) = ALL (SELECT sum(abalance) FROM pgbench_accounts UNION ALL
        SELECT sum(tbalance) FROM pgbench_tellers UNION ALL SELECT sum(bbalance) FROM pgbench_branches)
        FROM pgbench_history";
    assert_eq!(db.connect().await.value(books).await, format!("{processed}|t"));
}

/// Each client leaves if the other is on call, and comes back. Two who are away at once add a row to `sample`.
#[tokio::test]
async fn pgbench_pipelines_cannot_skew() {
    let script = tempfile::NamedTempFile::new().unwrap();
    let me = "name = (ARRAY['Alice', 'Bob'])[:client_id + 1]";
    let text = format!(
        r"\startpipeline
          BEGIN;
          UPDATE doctor SET on_call = false WHERE {me} AND ({COUNT}) = 2;
          SELECT pg_sleep(0.005);
          COMMIT;
          \endpipeline
          INSERT INTO sample SELECT 1 WHERE ({COUNT}) = 0 ON CONFLICT DO NOTHING;
          \sleep 2 ms
          UPDATE doctor SET on_call = true WHERE {me};"
    );
    std::fs::write(&script, text).unwrap();
    let skews = async |target: &Endpoint| {
        let mut pgbench = target.program("pgbench");
        pgbench.args(["--no-vacuum", "--client=2", "--transactions=40", "--protocol=prepared", "--file"]);
        tools::succeeds(pgbench.arg(script.path())).await;
        target.connect().await.value("SELECT count(*) FROM sample").await
    };
    let db = Database::with(TABLES).await;
    eventually("a skew without the proxy", async || skews(&db).await == "1").await;
    let db = Database::with(TABLES).await;
    assert_eq!(skews(&*Proxy::start(&db, &[]).await).await, "0");
}

#[tokio::test]
async fn a_parallel_dump_and_restore_copy_a_database() {
    let contents = "
        INSERT INTO sample (id, word, bytes, list)
            SELECT n, E'tab\\t' || n, '\\x00ff', ARRAY[n] FROM generate_series(1, 3000) n;
        CREATE TABLE shift (id serial PRIMARY KEY, doctor text REFERENCES doctor) PARTITION BY HASH (id);
        CREATE TABLE all_shifts PARTITION OF shift FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO shift (doctor) VALUES ('Bob');
        CREATE MATERIALIZED VIEW present AS SELECT name FROM doctor WHERE on_call;
        CREATE FUNCTION staff() RETURNS bigint BEGIN ATOMIC SELECT count(*) FROM doctor; END;
        SELECT lo_from_bytea(101, 'a large object')";
    let source = Database::with(&format!("{TABLES}; {contents}")).await;
    let proxy = Proxy::start(&source, &[]).await;
    let text = async |target: &Endpoint, flags: &[&str]| {
        let dump = tools::succeeds(target.program("pg_dump").args(flags)).await;
        // Recent versions put a random key on these lines.
        Vec::from_iter(dump.lines().filter(|line| !line.contains("restrict "))).join("\n")
    };
    let original = text(&source, &[]).await;
    assert!(original.contains("tab\\t3000"));
    assert!(text(&proxy, &["--serializable-deferrable"]).await == original);

    let directory = tempfile::tempdir().unwrap();
    tools::succeeds(proxy.program("pg_dump").args(["--format=directory", "--jobs=2", "--file"]).arg(directory.path()))
        .await;
    for flag in ["--jobs=2", "--single-transaction"] {
        let copy = Database::new().await;
        let mut restore = proxy.program("pg_restore");
        tools::succeeds(restore.args([flag, "--exit-on-error", "--dbname", &copy.database]).arg(directory.path()))
            .await;
        assert!(text(&copy, &[]).await == original, "the copy made with {flag} differs");
    }
}
