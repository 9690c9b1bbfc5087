//! One certifier for each database, and the concurrent history test under faults.

use std::cell::RefCell;
use std::time::Duration;

use nix::sys::signal::Signal;
use unskew::firebird::wire::status::code;
use unskew::sandbox::firebird::Server;

use super::daemons::rule_file;
use super::support::*;
use crate::guarantee::history::{self, Run, Summary};
use crate::support::{Endpoint, Forwarder, Proxy, blocking, eventually, scaled, seed};

const STRETCH: u64 = 40;

async fn is_ready(proxy: &Proxy) -> bool {
    proxy.http("/readyz").await.0 == 200
}

pub async fn wait_until_ready(proxy: &Proxy) {
    eventually("the proxy to be ready", async || is_ready(proxy).await).await;
}

#[tokio::test]
async fn of_proxies_that_start_together_one_serves_until_it_has_drained() {
    let db = database(DOCTORS).await;
    let mut proxies = futures_util::future::join_all((0..3).map(|_| Proxy::start(&db, &[]))).await;
    while !proxies.is_empty() {
        let mut ready = Vec::new();
        eventually("a leader", async || {
            ready = futures_util::future::join_all(proxies.iter().map(is_ready)).await;
            ready.contains(&true)
        })
        .await;
        let mut leader = proxies.remove(ready.iter().position(|ready| *ready).unwrap());
        let mut client = Transaction::begin(&leader, "").await;
        client.run("UPDATE doctor SET on_call = on_call + 1").await;
        leader.signal(Signal::SIGTERM);
        eventually("the drain", async || !is_ready(&leader).await).await;
        for standby in &proxies {
            assert!(assert_refused(try_attach(standby).await.map(drop), code::REJECTED).contains("stands by"));
        }
        for standby in proxies.iter().take(1) {
            assert!(super::clients::isql(standby, "").await.contains("stands by"));
        }
        client.commit().await.unwrap();
        assert!(leader.wait_for_exit().await.success());
    }
    assert_eq!(run(&db, ON_CALL).await, "8");
}

#[tokio::test]
async fn a_frozen_proxy_cannot_commit_what_its_successor_never_saw() {
    let db = database(DOCTORS).await;
    let flags = ["--fence-timeout", "2s"];
    let (first, second) = (Proxy::start(&db, &flags).await, Proxy::start(&db, &flags).await);
    let mut bob = Transaction::begin(&first, "").await;
    bob.run(ON_CALL).await;
    bob.run(&leave("Bob")).await;
    first.signal(Signal::SIGSTOP);
    let takeover = async {
        wait_until_ready(&second).await;
        let mut alice = Transaction::begin(&second, "").await;
        assert_eq!(alice.run(ON_CALL).await, "2");
        alice.run(&leave("Alice")).await;
        alice.commit().await.unwrap();
        first.signal(Signal::SIGCONT);
    };
    tokio::join!(bob.commit(), takeover).0.unwrap_err();
    assert_eq!(run(&db, ON_CALL).await, "1");
    eventually("the first to stand by", async || !is_ready(&first).await).await;
}

#[tokio::test]
async fn a_writer_that_bypasses_the_proxy_is_reported() {
    let db = database(DOCTORS).await;
    let proxy = Proxy::start(&db, &[]).await;
    let (mut inside, mut outside) = (Transaction::begin(&proxy, "").await, Transaction::begin(&db, "").await);
    inside.run(&leave("Alice")).await;
    outside.run(&leave("Bob")).await;
    proxy.wait_for_log("bypasses the proxy").await;
    assert_eq!(proxy.metrics().await.sum("unskew_bypassing_writers_total", &[]), 1.0);
}

/// Races clients, which connect to whichever of `targets` lets them, while `faults` runs.
async fn survive(db: &Endpoint, targets: &RefCell<Vec<Endpoint>>, faults: impl AsyncFnOnce(&Run)) -> Summary {
    history::fill(&mut Connection::direct(db).await).await;
    let run = Run::new(seed());
    let connect = async |client| {
        let target = targets.borrow()[rand::random_range(0..targets.borrow().len())].clone();
        Connection::open(&target, client, "SNAPSHOT").await
    };
    tokio::join!(run.drive(6, connect), async {
        run.wait_for_commits(STRETCH).await;
        faults(&run).await;
        run.wait_for_commits(STRETCH).await;
        run.stop();
    });
    run.check(&mut Connection::direct(db).await).await.unwrap()
}

#[tokio::test]
async fn the_proxy_is_killed_and_frozen() {
    let db = database(history::TABLES).await;
    let (backend, flags) =
        (Forwarder::with_delays(&db, seed(), Duration::from_millis(2)).await, ["--fence-timeout", "2s"]);
    let mut leader = Proxy::start(&backend, &flags).await;
    let targets = RefCell::new(vec![leader.clone()]);
    survive(&db, &targets, async |run| {
        for signal in [Signal::SIGKILL, Signal::SIGSTOP, Signal::SIGKILL].repeat(scaled(1) as usize) {
            leader.signal(signal);
            let successor = Proxy::start(&backend, &flags).await;
            wait_until_ready(&successor).await;
            targets.replace(vec![leader.clone(), successor.clone()]);
            // A frozen one thaws with commits in hand that it certified before the takeover.
            leader.signal(Signal::SIGCONT);
            run.wait_for_commits(STRETCH).await;
            leader = successor;
        }
    })
    .await;
}

#[tokio::test]
async fn the_backend_crashes() {
    let mut server = blocking(|| Server::start("")).await.unwrap();
    let db = database_on(&server, history::TABLES).await;
    // Without forced writes, the server itself would lose commits.
    let mut gfix = tokio::process::Command::from(server.client("gfix"));
    crate::support::tools::succeeds(gfix.args(["-write", "sync", &super::clients::address(&db)])).await;
    let proxy = Proxy::start(&db, &[]).await;
    let mut restarted = None;
    survive(&db, &RefCell::new(vec![proxy.clone()]), async |_| {
        restarted = Some(blocking(move || server.crash_and_restart().map(|()| server)).await.unwrap());
    })
    .await;
}

#[tokio::test]
async fn connections_drop_and_rules_are_reloaded() {
    let db = database(history::TABLES).await;
    let guard = "daemons: [{name: d, table: pile, path: [{key: [id], references: trail, columns: [id], write: true}]}]";
    let rules = rule_file(guard);
    let backend = Forwarder::with_delays(&db, seed(), Duration::from_millis(2)).await;
    let proxy = Proxy::start(&backend, &["--rules", rules.to_str().unwrap()]).await;
    let front = Forwarder::start(&proxy).await;
    let targets = RefCell::new(vec![front.clone()]);
    let summary = survive(&db, &targets, async |run| {
        for text in ["daemons: []", "daemons: [", guard] {
            std::fs::write(&rules, text).unwrap();
            proxy.signal(Signal::SIGHUP);
            for leg in [&front, &front, &front, &backend] {
                run.wait_for_commits(STRETCH / 4).await;
                leg.cut();
            }
        }
    });
    assert!(summary.await.unknown > 0, "no commit was cut off");
}
