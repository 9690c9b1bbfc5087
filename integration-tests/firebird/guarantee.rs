//! The promise on Firebird: the papers' anomalies, serial replay, and racing clients.

use std::collections::BTreeSet;
use std::time::Duration;

use super::support::*;
use crate::guarantee::families::{Family, PORTABLE};
use crate::guarantee::history::{self, Fault, Run, Summary};
use crate::guarantee::papers::{anomalies, steps};
use crate::guarantee::replay::{Outcome, Schedule, Tables, play};
use crate::guarantee::session::Failure;
use crate::support::{Cases, Endpoint, Forwarder, Proxy, in_every_mode, scaled, seed};

const CASES_PER_FAMILY: u64 = 15;
const COMMITS: u64 = 200;

const METERS: Tables = Tables {
    create: "CREATE TABLE meter (id integer NOT NULL PRIMARY KEY, zone integer, reading integer,
            twice COMPUTED BY (2 * reading),
            peak COMPUTED BY ((SELECT max(m.reading) FROM meter m WHERE m.zone = meter.zone)))^
        CREATE TABLE alarm (meter integer, total bigint)^
        CREATE VIEW north AS SELECT * FROM meter WHERE zone = 1^
        CREATE FUNCTION total(z integer) RETURNS bigint AS BEGIN
            RETURN (SELECT sum(reading) FROM meter WHERE zone = :z); END^
        CREATE PROCEDURE bump(m integer) RETURNS (was integer) AS BEGIN
            UPDATE meter SET reading = reading + 1 WHERE id = :m RETURNING old.reading INTO was; SUSPEND; END^
        CREATE PROCEDURE shift(m integer) AS BEGIN
            EXECUTE STATEMENT ('UPDATE meter SET zone = 3 - zone WHERE id = ?') (m); END^
        CREATE TRIGGER high FOR meter AFTER UPDATE AS BEGIN
            IF (new.reading > 6) THEN INSERT INTO alarm VALUES (new.id, total(1)); END",
    names: &["meter", "alarm"],
    fill: "INSERT INTO meter VALUES (1, 1, 1); INSERT INTO meter VALUES (2, 1, 2); INSERT INTO meter VALUES (3, 2, 3)",
};

/// What only Firebird can say, and reads and writes that the statement does not show.
const FIREBIRD: [Family; 2] = [
    Family {
        name: "dialect",
        tables: PORTABLE[0].tables,
        reads: &[
            "SELECT FIRST 1 SKIP 1 item FROM stock WHERE shelf ~= {2..3} ORDER BY units DESC, item",
            "SELECT units FROM stock WHERE item !< {2..4} PLAN (stock NATURAL) ORDER BY item ROWS 1",
            "SELECT 1 FROM rdb$database WHERE SINGULAR (SELECT * FROM stock WHERE shelf = {1..2})",
            "SELECT iif(price > 7, units, 0) FROM stock
             WHERE units > ALL (SELECT units FROM stock WHERE item = {1..3})",
        ],
        writes: &[
            "UPDATE OR INSERT INTO stock (item, shelf, units) VALUES ({2..5}, {1..2}, {1..9})",
            "UPDATE OR INSERT INTO stock (item, shelf, units) VALUES ({6..9}, 3, {2..6}) MATCHING (units)",
            "DELETE FROM stock WHERE shelf = {1..2} ORDER BY units, item ROWS 1",
            "UPDATE stock SET units = units + 1 WHERE item = {1..3} RETURNING old.price",
            "MERGE INTO stock USING (SELECT CAST({2..5} AS integer) n FROM rdb$database) s ON item = n
             WHEN MATCHED THEN UPDATE SET shelf = 3 - shelf WHEN NOT MATCHED THEN INSERT VALUES (n, 1, 1, 1)",
        ],
    },
    Family {
        name: "routines",
        tables: METERS,
        reads: &[
            "SELECT total({1..2}) FROM rdb$database",
            "SELECT reading FROM north",
            "SELECT twice FROM meter WHERE id = {1..3}",
            "SELECT peak FROM meter WHERE id = {1..3}",
            "SELECT meter FROM alarm",
        ],
        writes: &[
            "UPDATE meter SET reading = {4..9} WHERE id = {1..3}",
            "UPDATE north SET reading = {4..9} WHERE id = {1..3}",
            "INSERT INTO meter VALUES ({3..4}, 2, {1..5})",
            "EXECUTE PROCEDURE shift({1..3})",
            "select was FROM bump({1..3})",
        ],
    },
];

struct Stage {
    sessions: Vec<Connection>,
    direct: Connection,
}

impl Stage {
    /// The sessions give up on a lock at once, since its holder cannot move.
    async fn new(db: &Endpoint, target: &Endpoint) -> Self {
        let mut sessions = Vec::new();
        for style in 0..4 {
            sessions.push(Connection::open(target, style, "SNAPSHOT NO WAIT").await.unwrap());
        }
        Self { sessions, direct: Connection::direct(db).await }
    }

    async fn play(&mut self, tables: &Tables, schedule: &Schedule) -> Outcome {
        play(tables, schedule, &mut self.sessions, &mut self.direct).await
    }
}

async fn database_with(tables: impl Iterator<Item = Tables>) -> Endpoint {
    let scripts: BTreeSet<_> = tables.map(|tables| tables.create).collect();
    database(&(Vec::from_iter(scripts.into_iter().flat_map(statements)).join("^") + "^")).await
}

fn families() -> impl Iterator<Item = &'static Family> {
    PORTABLE.iter().chain(&FIREBIRD)
}

#[tokio::test]
async fn snapshot_commits_each_anomaly_of_the_papers() {
    let db = database_with(anomalies().iter().map(|anomaly| anomaly.tables)).await;
    let mut stage = Stage::new(&db, &db).await;
    for anomaly in anomalies() {
        let outcome = stage.play(&anomaly.tables, &anomaly.schedule).await;
        assert!(outcome.failed.is_empty() && !outcome.serializable, "{}\n{outcome}", anomaly.name);
    }
}

in_every_mode!(each_anomaly_costs_one_transaction_and_unrelated_keys_cost_none);
async fn each_anomaly_costs_one_transaction_and_unrelated_keys_cost_none(mode: &str) {
    let db = database_with(anomalies().iter().map(|anomaly| anomaly.tables).chain([PORTABLE[0].tables])).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut stage = Stage::new(&db, &proxy).await;
    for anomaly in anomalies() {
        stage.sessions.rotate_left(1);
        let outcome = stage.play(&anomaly.tables, &anomaly.schedule).await;
        assert!(outcome.serializable, "{}\n{outcome}", anomaly.name);
        assert_eq!(Vec::from_iter(outcome.failed.values()), [&Failure::Serialization], "{}\n{outcome}", anomaly.name);
    }
    for program in [
        ["SELECT * FROM stock WHERE item = #", "UPDATE stock SET units = 0 WHERE item = #", "COMMIT"],
        ["SELECT count(*) FROM stock WHERE shelf = 1#", "INSERT INTO stock (item, shelf) VALUES (1#, 1#)", "COMMIT"],
        [
            "SELECT 1 FROM stock WHERE item BETWEEN #0 AND #9",
            "UPDATE OR INSERT INTO stock (item) VALUES (#5)",
            "COMMIT",
        ],
    ] {
        let in_step = program.into_iter().flat_map(|sql| (1..4).map(move |n| (n, sql.replace('#', &n.to_string()))));
        let outcome = stage.play(&PORTABLE[0].tables, &steps(in_step)).await;
        assert!(outcome.serializable && outcome.failed.is_empty(), "{outcome}");
    }
}

#[tokio::test]
async fn snapshot_fails_serial_replay_in_every_family() {
    let db = database_with(families().map(|family| family.tables)).await;
    let mut stage = Stage::new(&db, &db).await;
    for family in families() {
        family.assert_shows_anomaly(&mut stage.sessions, &mut stage.direct).await;
    }
}

in_every_mode!(random_interleavings_have_a_serial_order);
async fn random_interleavings_have_a_serial_order(mode: &str) {
    let db = database_with(families().map(|family| family.tables)).await;
    let mut cases = Cases::default();
    for (round, retries) in [(0, "0"), (1, "2")] {
        let proxy = Proxy::start(&db, &["--mode", mode, "--retries", retries]).await;
        for family in families() {
            let check = async {
                let mut stage = Stage::new(&db, &proxy).await;
                let base = seed() << 32 | u64::from(mode.as_bytes()[0]) << 24 | round << 23;
                for case in 0..scaled(CASES_PER_FAMILY) {
                    let outcome = stage.play(&family.tables, &family.schedule(base | case)).await;
                    assert!(outcome.serializable, "no serial order for\n{outcome}");
                    let surprising = |failure| matches!(failure, &Failure::Unexpected(_) | &Failure::Disconnected);
                    assert!(!outcome.failed.values().any(surprising), "an unexpected error in\n{outcome}");
                }
            };
            cases.run(&format!("{}, {retries} retries", family.name), check).await;
        }
    }
}

async fn race(db: &Endpoint, target: &Endpoint) -> Result<Summary, Fault> {
    run(db, "DELETE FROM trail; DELETE FROM pile").await;
    let (mut direct, run) = (Connection::direct(db).await, Run::new(seed()));
    history::fill(&mut direct).await;
    let clients = run.drive(8, async |client| Connection::open(target, client, "SNAPSHOT").await);
    tokio::join!(clients, async {
        run.wait_for_commits(scaled(COMMITS)).await;
        run.stop();
    });
    run.check(&mut direct).await
}

#[tokio::test]
async fn racing_clients_commit_a_cycle_at_snapshot() {
    let db = database(history::TABLES).await;
    let verdict = race(&db, &*Forwarder::with_delays(&db, seed(), Duration::from_millis(2)).await).await;
    assert!(matches!(verdict, Err(Fault::Cycle(_))), "{verdict:?}");
}

in_every_mode!(racing_clients_commit_no_cycle);
async fn racing_clients_commit_no_cycle(mode: &str) {
    let db = database(history::TABLES).await;
    // Delays behind the proxy make snapshots and commits land in another order than the proxy sent them.
    let delayed = Forwarder::with_delays(&db, seed(), Duration::from_millis(2)).await;
    for (backend, retries) in [(&*delayed, "0"), (&db, "3")] {
        let proxy = Proxy::start(backend, &["--mode", mode, "--retries", retries]).await;
        super::fence::wait_until_ready(&proxy).await;
        let summary = race(&db, &proxy).await.unwrap_or_else(|fault| panic!("with {retries} retries: {fault:?}"));
        assert!(summary.committed_updaters as u64 > COMMITS / 4 && summary.unknown == 0, "{summary:?}");
        assert!(mode != "validate" || summary.aborted_readers == 0, "validate aborted a reader");
    }
}
