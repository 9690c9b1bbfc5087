//! Clients racing on PostgreSQL, judged by their dependency graph.

use std::collections::BTreeMap;
use std::time::Duration;

use super::history::{self, Fate, Fault, Place, Run, Summary, Transaction};
use super::postgres::{Connection, READ_COMMITTED, SNAPSHOT};
use crate::support::*;

const CLIENTS: usize = 9;
const COMMITS: u64 = 500;

async fn race(db: &Database, target: &Endpoint, levels: &[&str]) -> Result<Summary, Fault> {
    let mut direct = Connection::open(db, 0).await.unwrap();
    db.connect().await.run("TRUNCATE trail, pile").await;
    history::fill(&mut direct).await;
    let run = Run::new(seed());
    let clients = run
        .drive(CLIENTS, async |client| Connection::with_options(target, client, levels[client % levels.len()]).await);
    tokio::join!(clients, async {
        run.wait_for_commits(scaled(COMMITS)).await;
        run.stop();
    });
    run.check(&mut direct).await
}

#[tokio::test]
async fn snapshot_isolation_commits_a_cycle() {
    let db = Database::with(history::TABLES).await;
    let delayed = Forwarder::with_delays(&db, seed(), Duration::from_millis(3)).await;
    for target in [&*db, &*delayed] {
        let verdict = race(&db, target, &[SNAPSHOT]).await;
        assert!(matches!(verdict, Err(Fault::Cycle(_))), "{verdict:?}");
    }
}

async fn stays_serializable(mode: &str, max_delay: Duration) {
    let db = Database::with(history::TABLES).await;
    let backend = Forwarder::with_delays(&db, seed(), max_delay).await;
    for (retries, levels) in [("0", &[SNAPSHOT][..]), ("3", &[SNAPSHOT, READ_COMMITTED, READ_COMMITTED])] {
        let proxy =
            Proxy::start(if max_delay.is_zero() { &db } else { &backend }, &["--mode", mode, "--retries", retries])
                .await;
        let summary =
            race(&db, &proxy, levels).await.unwrap_or_else(|fault| panic!("with {retries} retries: {fault:?}"));
        println!("with {retries} retries: {summary:?}");
        assert!(summary.committed_updaters as u64 > COMMITS / 4, "updaters starve");
        assert_eq!(summary.unknown, 0, "connections broke");
        assert!(
            mode != "validate" || levels != [SNAPSHOT] || summary.aborted_readers == 0,
            "validate aborted a reader"
        );
    }
}

in_every_mode!(racing_clients_commit_no_cycle);
async fn racing_clients_commit_no_cycle(mode: &str) {
    stays_serializable(mode, Duration::ZERO).await;
}

// Delays behind the proxy make snapshots and commits land in another order than the proxy sent them.
in_every_mode!(racing_clients_commit_no_cycle_when_messages_overtake);
async fn racing_clients_commit_no_cycle_when_messages_overtake(mode: &str) {
    stays_serializable(mode, Duration::from_millis(3)).await;
}

#[test]
fn the_checker_notices_each_kind_of_damage() {
    let (trail, pile) = (Place::Trail(0), Place::Pile(0));
    let verdict = |fate, seen: &[i32], in_trail: &[i32], in_pile: &[i32]| {
        let history = [
            Transaction { id: 1, reads: vec![(pile, vec![])], writes: vec![trail], fate: Fate::Committed },
            Transaction { id: 2, reads: vec![(trail, seen.into())], writes: vec![pile], fate },
        ];
        history::check(&history, &BTreeMap::from([(trail, in_trail.into()), (pile, in_pile.into())]))
    };
    assert!(verdict(Fate::Committed, &[1], &[1], &[2]).is_ok());
    assert!(verdict(Fate::Unknown, &[], &[1], &[]).is_ok());
    assert!(matches!(verdict(Fate::Committed, &[], &[1], &[2]), Err(Fault::Cycle(_))));
    assert!(matches!(verdict(Fate::Unknown, &[], &[1], &[2]), Err(Fault::Cycle(_))));
    assert!(matches!(verdict(Fate::Committed, &[1], &[1], &[]), Err(Fault::Durability(_))));
    assert!(matches!(verdict(Fate::Committed, &[1], &[1, 1], &[2]), Err(Fault::Durability(_))));
    assert!(matches!(verdict(Fate::Aborted, &[1], &[1], &[2]), Err(Fault::Durability(_))));
    assert!(matches!(verdict(Fate::Committed, &[7], &[1], &[2]), Err(Fault::Read(_))));
}
