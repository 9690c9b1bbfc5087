//! The files in `deploy/`, against a real Prometheus.

use std::fs::{File, read_to_string};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use unskew::sandbox::{Process, Scratch};

use super::write_skew;
use crate::daemons::example;
use crate::support::tools::{project, succeeds};
use crate::support::*;

async fn promtool(args: &[&str]) -> String {
    succeeds(tokio::process::Command::new("promtool").args(args).current_dir(project("deploy/prometheus"))).await
}

fn deployed(file: &str) -> String {
    read_to_string(project("deploy").join(file)).unwrap()
}

struct Prometheus {
    url: String,
    _process: Process,
    _scratch: Scratch,
}

impl Prometheus {
    /// Runs the shipped configuration, but on this proxy and faster.
    async fn scraping(proxy: &Proxy) -> Self {
        let config =
            deployed("prometheus/prometheus.yml").replace("127.0.0.1:9187", &proxy.metrics_address().to_string());
        blocking(move || {
            let scratch = Scratch::new().unwrap();
            std::fs::write(scratch.path().join("prometheus.yml"), config.replace("15s", "500ms")).unwrap();
            std::fs::write(scratch.path().join("alerts.yml"), deployed("prometheus/alerts.yml")).unwrap();
            let mut command = Command::new("prometheus");
            command.args([
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                "--web.listen-address=127.0.0.1:0",
            ]);
            let mut process = Process::spawn(command.current_dir(scratch.path()), Signal::SIGKILL, &scratch).unwrap();
            let address = |process: &Process| {
                let log = Some(process.log()).filter(|log| log.contains("Server is ready"))?;
                Some(
                    log.split_once("\"Listening on\"")?
                        .1
                        .split_once("address=")?
                        .1
                        .split_whitespace()
                        .next()?
                        .to_owned(),
                )
            };
            let url = format!("http://{}", process.wait_until(address).unwrap());
            Self { url, _process: process, _scratch: scratch }
        })
        .await
    }

    /// The values of the series that a query gives, without NaN.
    async fn query(&self, query: &str) -> Vec<f64> {
        let answer = promtool(&["query", "instant", "--format=json", &self.url, query]).await;
        let series: Vec<Value> = serde_json::from_str(&answer).unwrap();
        let values = series.iter().map(|each| each["value"][1].as_str().unwrap().parse::<f64>().unwrap());
        values.filter(|value| !value.is_nan()).collect()
    }
}

#[tokio::test]
async fn alerts_fire_when_they_should() {
    promtool(&["test", "rules", "alerts.test.yml"]).await;
    let tests = deployed("prometheus/alerts.test.yml");
    for alert in deployed("prometheus/alerts.yml").lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "no test makes {alert} fire");
    }
}

#[tokio::test]
async fn metrics_follow_the_conventions_and_match_the_alerts_and_the_manual() {
    let db = Database::new().await;
    let text = Proxy::start(&db, &["--mode", "observe"]).await.http("/metrics").await.1;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();
    let lint = Command::new("promtool").args(["check", "metrics"]).stdin(File::open(&file).unwrap()).output().unwrap();
    assert!(lint.status.success(), "{}", String::from_utf8_lossy(&lint.stderr));

    let served = Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()));
    let alerts = deployed("prometheus/alerts.yml");
    for name in alerts.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("unskew_")) {
        assert!(served.contains(&name), "an alert uses {name}, which is not served");
    }
    let manual = read_to_string(project("docs/monitoring.md")).unwrap();
    for name in served.iter().filter(|name| !name.starts_with("unskew_workload_")) {
        assert!(manual.contains(&format!("`{name}`")), "docs/monitoring.md lacks {name}");
    }
}

#[tokio::test]
async fn every_query_of_the_dashboard_returns_data_after_a_workload() {
    let (db, rules) = example("phantom").await;
    db.connect().await.run(&crate::daemons::shipped("doctors.sql")).await;
    let proxy = Proxy::start(&db, &["--mode", "ssi", "--retries", "0", "--rules", rules.path()]).await;
    let prometheus = Prometheus::scraping(&proxy).await;
    let (first, second) = (proxy.connect().await, proxy.connect().await);
    eventually("rates of aborts", async || {
        write_skew(&first, &second, "BEGIN").await.unwrap();
        first.run("UPDATE tasks SET hours = 1").await;
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        prometheus
            .query("sum(rate(unskew_table_aborts_total[5m])) * sum(rate(unskew_identity_writes_total[5m])) > 0")
            .await
            .len()
            == 1
    })
    .await;

    let dashboard: Value = serde_json::from_str(&deployed("grafana/dashboard.json")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let expand =
        |target: &Value| target["expr"].as_str().unwrap().replace("$instance", ".+").replace("$__rate_interval", "5m");
    let queries = Vec::from_iter(targets.map(expand));
    assert!(queries.len() > 20);
    for query in &queries {
        assert!(!prometheus.query(query).await.is_empty(), "no data for {query}");
    }
    assert!(prometheus.query(&queries[0]).await[0] > 0.0, "the first panel shows the unsafe aborts");
    assert!(prometheus.query("unskew_no_such_metric").await.is_empty());
}
