//! The concurrent history test under faults: no acknowledged commit is lost, and no cycle commits.

use std::cell::RefCell;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;
use unskew::sandbox::postgres::Postgres;

use super::lifecycle::wait_until_ready;
use crate::guarantee::history::{self, Run, Summary};
use crate::guarantee::postgres::Connection;
use crate::support::*;

const STRETCH: u64 = 60;

/// Races clients, which connect to whichever of `targets` lets them, while `faults` runs.
async fn survive(db: &Endpoint, targets: &RefCell<Vec<Endpoint>>, faults: impl AsyncFnOnce(&Run)) -> Summary {
    history::fill(&mut Connection::open(db, 0).await.unwrap()).await;
    let run = Run::new(seed());
    let connect = async |client| {
        let target = targets.borrow()[rand::random_range(0..targets.borrow().len())].clone();
        Connection::open(&target, client).await
    };
    tokio::join!(run.drive(8, connect), async {
        run.wait_for_commits(STRETCH).await;
        faults(&run).await;
        run.wait_for_commits(STRETCH).await;
        run.stop();
    });
    run.check(&mut Connection::open(db, 0).await.unwrap()).await.unwrap()
}

#[tokio::test]
async fn the_proxy_is_killed_and_restarted() {
    let db = Database::with(history::TABLES).await;
    let backend = Forwarder::with_delays(&db, seed(), Duration::from_millis(3)).await;
    let mut proxy = Proxy::start(&backend, &[]).await;
    let targets = RefCell::new(vec![proxy.clone()]);
    let summary = survive(&db, &targets, async |run| {
        for _ in 0..scaled(4) {
            proxy.signal(Signal::SIGKILL);
            proxy = Proxy::start(&backend, &[]).await;
            targets.replace(vec![proxy.clone()]);
            run.wait_for_commits(STRETCH).await;
        }
    });
    assert!(summary.await.committed_updaters > 0);
}

#[tokio::test]
async fn the_proxy_freezes_and_a_standby_takes_over() {
    let db = Database::with(history::TABLES).await;
    let flags = ["--fence-timeout", "2s"];
    let proxies = [Proxy::start(&db, &flags).await, Proxy::start(&db, &flags).await];
    let targets = RefCell::new(vec![proxies[0].clone()]);
    survive(&db, &targets, async |run| {
        for (leader, standby) in [(&proxies[0], &proxies[1]), (&proxies[1], &proxies[0])] {
            leader.signal(Signal::SIGSTOP);
            wait_until_ready(standby).await;
            targets.replace(vec![(*leader).clone(), (*standby).clone()]);
            // It thaws with commits in hand that it certified before the takeover.
            leader.signal(Signal::SIGCONT);
            run.wait_for_commits(STRETCH).await;
        }
    })
    .await;
}

#[tokio::test]
async fn the_backend_restarts_and_crashes() {
    let server = Server::start(Default::default()).await;
    let db = server.database(history::TABLES).await;
    let server = Arc::new(Mutex::new(server));
    let proxy = Proxy::start(&db, &[]).await;
    survive(&db, &RefCell::new(vec![proxy.clone()]), async |run| {
        for stop in [Postgres::stop, Postgres::crash] {
            let server = server.clone();
            blocking(move || {
                let postgres = &mut server.lock().unwrap().postgres;
                stop(postgres).and_then(|()| postgres.restart()).unwrap();
            })
            .await;
            run.wait_for_commits(STRETCH).await;
        }
    })
    .await;
}

#[tokio::test]
async fn connections_drop_around_commit() {
    let db = Database::with(history::TABLES).await;
    let backend = Forwarder::with_delays(&db, seed(), Duration::from_millis(2)).await;
    let proxy = Proxy::start(&backend, &[]).await;
    let front = Forwarder::start(&proxy).await;
    let targets = RefCell::new(vec![front.clone()]);
    let summary = survive(&db, &targets, async |run| {
        for _ in 0..scaled(4) {
            for (leg, direction) in
                [&backend, &front].into_iter().flat_map(|leg| [(leg, Direction::ToServer), (leg, Direction::ToClient)])
            {
                leg.cut_on(direction, "COMMIT\0");
                run.wait_for_commits(STRETCH / 4).await;
            }
        }
        backend.cut();
    });
    assert!(summary.await.unknown > 0, "no commit was cut off");
}

#[tokio::test]
async fn rules_are_reloaded() {
    let db = Database::with(history::TABLES).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let guard = "daemons: [{name: d, table: pile, path: [{key: [id], references: trail, columns: [id], write: true}]}]";
    std::fs::write(&file, guard).unwrap();
    let proxy = Proxy::start(&db, &["--rules", file.path().to_str().unwrap()]).await;
    survive(&db, &RefCell::new(vec![proxy.clone()]), async |run| {
        for (done, rules) in ["daemons: []", "daemons: [", guard].into_iter().enumerate() {
            std::fs::write(&file, rules).unwrap();
            proxy.signal(Signal::SIGHUP);
            eventually("the reload", async || {
                proxy.metrics().await.sum("unskew_rule_reloads_total", &[]) > done as f64
            })
            .await;
            run.wait_for_commits(STRETCH).await;
        }
    })
    .await;
}
