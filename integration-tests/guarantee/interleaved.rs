//! Scripted and random interleavings on PostgreSQL, judged by serial replay.

use std::collections::BTreeSet;

use super::families::{Family, PORTABLE, POSTGRES};
use super::papers::{ITEMS, anomalies, notation};
use super::postgres::{Connection, READ_COMMITTED, SERIALIZABLE, SNAPSHOT};
use super::replay::{Outcome, Schedule, Tables, play};
use super::session::Failure;
use crate::support::*;

const CASES_PER_FAMILY: u64 = 25;

/// Where schedules are played, and the direct connection that judges them.
struct Stage {
    sessions: Vec<Connection>,
    direct: Connection,
}

impl Stage {
    async fn new(db: &Database, target: &Endpoint, level: &str) -> Self {
        Self { sessions: Connection::impatient(target, level).await, direct: Connection::open(db, 0).await.unwrap() }
    }

    async fn play(&mut self, tables: &Tables, schedule: &Schedule) -> Outcome {
        play(tables, schedule, &mut self.sessions, &mut self.direct).await
    }
}

async fn database_with(tables: impl Iterator<Item = Tables>) -> Database {
    Database::with(&Vec::from_iter(tables.map(|tables| tables.create).collect::<BTreeSet<_>>()).join(";")).await
}

fn families() -> impl Iterator<Item = &'static Family> {
    PORTABLE.iter().chain(&POSTGRES)
}

async fn families_for(db: &Database) -> impl Iterator<Item = &'static Family> {
    families().chain((db.version().await >= 15).then_some(&super::families::MERGE))
}

#[tokio::test]
async fn snapshot_isolation_commits_each_anomaly_of_the_papers() {
    let db = database_with(anomalies().iter().map(|anomaly| anomaly.tables)).await;
    let mut stage = Stage::new(&db, &db, SNAPSHOT).await;
    for anomaly in anomalies() {
        let outcome = stage.play(&anomaly.tables, &anomaly.schedule).await;
        assert!(outcome.failed.is_empty() && !outcome.serializable, "{}\n{outcome}", anomaly.name);
    }
}

in_every_mode!(each_anomaly_of_the_papers_costs_one_transaction);
async fn each_anomaly_of_the_papers_costs_one_transaction(mode: &str) {
    let db = database_with(anomalies().iter().map(|anomaly| anomaly.tables)).await;
    let proxy = Proxy::start(&db, &["--mode", mode, "--retries", "0"]).await;
    let mut stage = Stage::new(&db, &proxy, SNAPSHOT).await;
    for anomaly in anomalies() {
        for _ in 0..stage.sessions.len() {
            stage.sessions.rotate_left(1);
            let outcome = stage.play(&anomaly.tables, &anomaly.schedule).await;
            assert!(outcome.serializable, "{}\n{outcome}", anomaly.name);
            assert_eq!(
                Vec::from_iter(outcome.failed.values()),
                [&Failure::Serialization],
                "{}\n{outcome}",
                anomaly.name
            );
        }
    }
}

#[tokio::test]
async fn a_dangerous_structure_without_a_cycle_commits_under_precise() {
    let db = Database::with(ITEMS.create).await;
    let proxy = Proxy::start(&db, &["--mode", "precise", "--retries", "0"]).await;
    let mut stage = Stage::new(&db, &proxy, SNAPSHOT).await;
    for history in ["r0(y) r2(x) r2(z) c2 w0(x) w1(y) w1(z) c1 c0", "r1(x) r2(y) w3(y) c3 w2(x) c2 w1(z) c1"] {
        let outcome = stage.play(&ITEMS, &notation(history)).await;
        assert!(outcome.serializable && outcome.failed.is_empty(), "{outcome}");
    }
}

#[tokio::test]
async fn snapshot_isolation_fails_serial_replay_in_every_family() {
    let db = database_with(families().map(|family| family.tables)).await;
    let mut stage = Stage::new(&db, &db, SNAPSHOT).await;
    for family in families_for(&db).await {
        family.assert_shows_anomaly(&mut stage.sessions, &mut stage.direct).await;
    }
}

in_every_mode!(random_interleavings_have_a_serial_order);
async fn random_interleavings_have_a_serial_order(mode: &str) {
    replay_families(mode, [SNAPSHOT, if mode == "precise" { SNAPSHOT } else { READ_COMMITTED }]).await;
}

#[tokio::test]
async fn random_interleavings_at_read_committed_have_a_serial_order() {
    replay_families("precise", [READ_COMMITTED; 2]).await;
}

/// The first level is played without retries, and the second with them.
async fn replay_families(mode: &str, levels: [&str; 2]) {
    let db = database_with(families().map(|family| family.tables)).await;
    let mut cases = Cases::default();
    for (round, retries) in [(0, "0"), (1, "3")] {
        let proxy = Proxy::start(&db, &["--mode", mode, "--retries", retries]).await;
        for family in families_for(&db).await {
            let check = async {
                let mut stage = Stage::new(&db, &proxy, levels[round as usize]).await;
                // Each mode and round gets other schedules, which widens the search at no cost.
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

/// Refusing everything would pass the test above.
#[tokio::test]
async fn fewer_harmless_interleavings_are_refused_than_by_native_serializable() {
    let db = database_with(PORTABLE.iter().map(|family| family.tables)).await;
    let proxy = Proxy::start(&db, &["--retries", "0"]).await;
    let mut snapshot = Stage::new(&db, &db, SNAPSHOT).await;
    let mut rivals = [(Stage::new(&db, &proxy, SNAPSHOT).await, 0), (Stage::new(&db, &db, SERIALIZABLE).await, 0)];
    for family in &PORTABLE {
        for case in 0..scaled(CASES_PER_FAMILY) {
            let schedule = family.schedule(seed() << 32 | case);
            let baseline = snapshot.play(&family.tables, &schedule).await;
            for (stage, needless) in rivals.iter_mut().filter(|_| baseline.serializable) {
                *needless +=
                    u32::from(stage.play(&family.tables, &schedule).await.failed.len() > baseline.failed.len());
            }
        }
    }
    let [(_, ours), (_, native)] = rivals;
    println!("cases with a needless abort: {ours} through the proxy, {native} at SERIALIZABLE");
    assert!(ours < native);
}
