//! Runs a script with pgbench and reads its report.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::sample::Sample;
use super::workloads::Script;
use crate::sandbox::Scratch;
use crate::sandbox::postgres::{Postgres, SUPERUSER};

/// The share of transactions whose latency is logged. Logging all would take processor time from the contenders.
const SAMPLING_RATE: &str = "0.2";

/// Runs `script` against `port` until `limit`, one of pgbench's flags. Gives the number of commits too.
pub fn run(server: &Postgres, port: u16, script: &Script, limit: &str) -> anyhow::Result<(Sample, f64)> {
    let files = Scratch::new()?;
    let mut pgbench = server.installation().client("pgbench");
    pgbench.current_dir(files.path()).env("PGPASSWORD", server.password()).env("LC_ALL", "C");
    pgbench.args(["--host=127.0.0.1", "--username", SUPERUSER, "--port", &port.to_string()]);
    pgbench.args(["--no-vacuum", "--jobs=2", "--client", &script.clients.to_string(), limit]);
    pgbench.args(["--protocol", if script.literals { "simple" } else { "prepared" }]);
    pgbench.args(["--log", "--sampling-rate", SAMPLING_RATE, "--file"]).arg(files.write("script.sql", script.text)?);
    pgbench.args(script.variables.iter().map(|variable| format!("--define={variable}"))).arg(super::DATABASE);
    let output = pgbench.output().context("cannot run pgbench")?;
    ensure!(output.status.success(), "pgbench failed: {}", String::from_utf8_lossy(&output.stderr).trim_end());

    let report = String::from_utf8_lossy(&output.stdout);
    let number = |label: &str| {
        let value = report.split_once(label).and_then(|(_, rest)| rest.split([' ', '/', '\n']).next()?.parse().ok());
        value.with_context(|| format!("pgbench did not report `{label}`; version 15 or later is needed:\n{report}"))
    };
    let (commits, aborts): (f64, f64) = (number("actually processed: ")?, number("failed transactions: ")?);
    Ok((Sample::new(number("tps = ")?, 100.0 * aborts / (commits + aborts), &latencies(files.path())?), commits))
}

/// The third field of a log line is the latency in microseconds, or a word if the transaction failed.
fn latencies(directory: &Path) -> anyhow::Result<Vec<Duration>> {
    let mut latencies = Vec::new();
    for file in std::fs::read_dir(directory)?.flatten() {
        if file.file_name().to_string_lossy().starts_with("pgbench_log") {
            let log = std::fs::read_to_string(file.path())?;
            latencies
                .extend(log.lines().filter_map(|line| line.split(' ').nth(2)?.parse().ok()).map(Duration::from_micros));
        }
    }
    Ok(latencies)
}
