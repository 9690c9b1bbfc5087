//! Editing the rules under a running proxy.

use nix::sys::signal::Signal;

use super::{example, rewritten, shipped};
use crate::support::*;

const NO_RULES: &str = "daemons: []";
const RESIGN: &str = "UPDATE doctors SET on_call = false WHERE name = 'Alice'";

async fn reloads(proxy: &Proxy, result: &str, count: f64) {
    let counted = async || proxy.metrics().await.sum("unskew_rule_reloads_total", &[("result", result)]) == count;
    eventually("a reload", counted).await;
}

#[tokio::test]
async fn a_bad_file_keeps_the_old_rules() {
    let (db, rules) = example("doctors").await;
    let proxy = rules.proxy(&db).await;
    let (direct, client) = (db.connect().await, proxy.connect().await);
    let misspelt = shipped("doctors.yaml").replace("[shift]", "[shfit]");
    let lost = shipped("doctors.yaml").replace("table: doctors", "table: docters");
    for (count, bad) in [(1.0, "daemons: [{"), (2.0, ""), (3.0, &misspelt), (4.0, &lost)] {
        rules.write(bad);
        reloads(&proxy, "failure", count).await;
        assert_eq!(rewritten(&direct, "shifts", client.run(RESIGN)).await, "1");
    }
    assert_eq!(proxy.metrics().await.sum("unskew_rules_last_reload_successful", &[]), 0.0);
    assert!(proxy.log().contains("did you mean `shift`?"));

    rules.write(NO_RULES);
    reloads(&proxy, "success", 1.0).await;
    assert_eq!(rewritten(&direct, "shifts", client.run(RESIGN)).await, "");
    proxy.signal(Signal::SIGHUP);
    reloads(&proxy, "success", 2.0).await;
}

#[tokio::test]
async fn a_transaction_that_straddles_a_reload_obeys_both_files() {
    let (db, rules) = example("doctors").await;
    let proxy = rules.proxy(&db).await;
    let (direct, client) = (db.connect().await, proxy.connect().await);
    for (count, next) in [(1.0, NO_RULES), (2.0, &shipped("doctors.yaml"))] {
        client.run(&format!("BEGIN; {RESIGN}")).await;
        rules.write(next);
        reloads(&proxy, "success", count).await;
        assert_eq!(rewritten(&direct, "shifts", client.run("COMMIT")).await, "1", "{next}");
    }
}

#[tokio::test]
async fn a_table_created_later_is_guarded_at_once() {
    let (db, rules) = (Database::new().await, super::RuleFile::new(&shipped("doctors.yaml")));
    let proxy = rules.proxy(&db).await;
    let client = proxy.connect().await;
    assert_eq!(proxy.metrics().await.sum("unskew_idle_daemons", &[]), 1.0);
    client.run(&shipped("doctors.sql")).await;
    assert_eq!(rewritten(&db.connect().await, "shifts", client.run(RESIGN)).await, "1");
    assert_eq!(proxy.metrics().await.sum("unskew_idle_daemons", &[]), 0.0);
}
