//! Speed beside the peers. A machine's speed drifts, so the contenders take turns within one run, and each figure is
//! the median of its turns.

mod memory;
mod pgbench;
mod report;
mod sample;
mod usage;
mod workloads;

use std::time::Duration;

use report::Measured;
use sample::Sample;
use tokio_postgres::Client;
use workloads::{RESET, RULES, SCHEMA, SCRIPTS, Script};

use super::contender::{Contender, Hop};
use super::progress::Progress;
use super::smallbank_plus::postgres::Bank;
use super::smallbank_plus::workload::Workload;
use super::{Report, certifier, smallbank_plus};
use crate::certify::Mode;
use crate::sandbox::postgres::{Options, Postgres, connect};

const DATABASE: &str = "bench";
const SMALLBANK_PLUS: &str = "smallbank++";
const SMALLBANK_PLUS_CLIENTS: u32 = 128;
const MEMORY: &str = "memory";
const CERTIFIER: &str = "certifier";

/// Everything that can be measured.
pub fn parts() -> Vec<&'static str> {
    SCRIPTS.iter().map(|script| script.name).chain([SMALLBANK_PLUS, MEMORY, CERTIFIER]).collect()
}

#[derive(Debug)]
pub struct Plan {
    /// Some of [`parts`].
    pub parts: Vec<String>,
    pub contenders: Vec<Contender>,
    pub turns: u32,
    pub seconds: u32,
    pub stream_mib: u32,
}

impl Plan {
    fn includes(&self, part: &str) -> bool {
        self.parts.iter().any(|name| name == part)
    }

    /// PgBouncer and the default mode, which are all that the lesser comparisons need.
    fn rivals(&self) -> Vec<Contender> {
        let rivals = [Contender::PgBouncer, Contender::Unskew(Mode::default())];
        self.contenders.iter().copied().filter(|contender| rivals.contains(contender)).collect()
    }

    fn contenders_for(&self, script: &Script) -> Vec<Contender> {
        if script.literals { self.rivals() } else { self.contenders.clone() }
    }
}

pub async fn run(plan: &Plan) -> anyhow::Result<Report> {
    // The usual second before a deadlock is looked for would stall much of a short run.
    let server = Postgres::start(Options::default().set("deadlock_timeout", "20ms").set("autovacuum", "off"))?;
    connect(&server.url("postgres")).await?.batch_execute(&format!("CREATE DATABASE {DATABASE}")).await?;
    let admin = connect(&server.url(DATABASE)).await?;
    admin.batch_execute(SCHEMA).await?;

    let measured = measure(plan, &server, &admin).await?;
    let mut sections = vec![method(plan, admin.query_one("SHOW server_version", &[]).await?.try_get(0)?)];
    if !measured.is_empty() {
        sections.push(format!("## Commits per second of the default mode, as ratios\n\n{}", report::ratios(&measured)));
        sections.push(format!("## All figures\n\n{}", report::figures(&measured)));
    }
    if plan.includes(MEMORY) {
        Progress::new(1).stage(MEMORY);
        sections.push(format!("## Memory\n\n{}", memory::run(&server, &plan.rivals(), plan.stream_mib).await?));
    }
    if plan.includes(CERTIFIER) {
        sections.push(format!("## Certifying a keyed transaction\n\n{}", certifier::run(certifier::RETAINED)?));
    }
    let mut samples = measured.iter().flat_map(|workload| &workload.samples);
    let promises_kept = samples.all(|(who, sample)| !who.prevents_anomalies() || sample.broken.unwrap_or(0.0) == 0.0);
    Ok(Report { markdown: sections.join("\n"), plots: report::plots(&measured), promises_kept })
}

fn method(plan: &Plan, version: &str) -> String {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let build =
        if cfg!(debug_assertions) { "an unoptimised build, whose speed means nothing" } else { "a release build" };
    format!(
        "PostgreSQL {version}; {cores} cores shared by clients, hop and server; {build}.\n\
         Medians of {} turns of {} s, with no retries. Broken invariants are summed over the turns.\n",
        plan.turns, plan.seconds
    )
}

async fn measure(plan: &Plan, server: &Postgres, admin: &Client) -> anyhow::Result<Vec<Measured>> {
    let scripts: Vec<&Script> = SCRIPTS.iter().filter(|script| plan.includes(script.name)).collect();
    let runs = scripts.iter().map(|script| plan.contenders_for(script).len()).sum::<usize>()
        + usize::from(plan.includes(SMALLBANK_PLUS)) * plan.contenders.len();
    let mut turns = Turns { count: plan.turns, progress: Progress::new(runs * plan.turns as usize) };
    let mut measured = Vec::new();

    for script in scripts {
        flush_log(admin, script.flushes_log).await?;
        let run = async |contender| run_script(server, admin, script, contender, plan.seconds).await;
        measured.push(turns.take(script.name, script.clients, &plan.contenders_for(script), run).await?);
    }
    flush_log(admin, false).await?;

    if plan.includes(SMALLBANK_PLUS) {
        let workload = Workload::new(1, smallbank_plus::STEPS);
        let bank = Bank::open(server, &workload).await?;
        let run = async |contender| {
            let hop = bank.prepare(contender).await?;
            let before = cpu_time(&hop);
            let tally = bank.run(contender, &hop, SMALLBANK_PLUS_CLIENTS as usize, |_| ()).await?;
            let commits = tally.latencies.len() as f64;
            let sample = Sample::new(commits / tally.elapsed.as_secs_f64(), tally.aborted_percent(), &tally.latencies);
            Ok(with_usage(Sample { broken: Some(tally.broken as f64), ..sample }, &hop, before, commits))
        };
        measured.push(turns.take(SMALLBANK_PLUS, SMALLBANK_PLUS_CLIENTS, &plan.contenders, run).await?);
    }
    Ok(measured)
}

struct Turns {
    count: u32,
    progress: Progress,
}

impl Turns {
    async fn take(
        &mut self,
        workload: &'static str,
        clients: u32,
        contenders: &[Contender],
        run: impl AsyncFn(Contender) -> anyhow::Result<Sample>,
    ) -> anyhow::Result<Measured> {
        let mut all: Vec<(Contender, Vec<Sample>)> = contenders.iter().map(|&who| (who, Vec::new())).collect();
        for turn in 1..=self.count {
            for (contender, samples) in &mut all {
                let stage = format!("{workload}, turn {turn}: {contender}");
                self.progress.stage(&stage);
                samples.push(run(*contender).await.map_err(|error| error.context(stage))?);
            }
        }
        let samples = all.into_iter().map(|(who, turns)| (who, Sample::summarise(&turns))).collect();
        Ok(Measured { workload, clients, samples })
    }
}

async fn flush_log(admin: &Client, on: bool) -> anyhow::Result<()> {
    for sql in [&format!("ALTER SYSTEM SET fsync = {on}"), "SELECT pg_reload_conf()", "CHECKPOINT"] {
        admin.batch_execute(sql).await?;
    }
    Ok(())
}

async fn run_script(
    server: &Postgres,
    admin: &Client,
    script: &Script,
    contender: Contender,
    seconds: u32,
) -> anyhow::Result<Sample> {
    let level = format!("ALTER DATABASE {DATABASE} SET default_transaction_isolation = '{}'", contender.level());
    for sql in RESET.into_iter().chain([&*level]) {
        admin.batch_execute(sql).await?;
    }
    let hop = contender.start(server, DATABASE, RULES)?;
    // A short run first, in which PgBouncer fills its pool and the proxy loads its catalog.
    pgbench::run(server, hop.port(), script, "--transactions=5")?;
    let before = cpu_time(&hop);
    let (mut sample, commits) = pgbench::run(server, hop.port(), script, &format!("--time={seconds}"))?;
    if let Some(count) = script.broken {
        sample.broken = Some(admin.query_one(count, &[]).await?.try_get::<_, i64>(0)? as f64);
    }
    Ok(with_usage(sample, &hop, before, commits))
}

fn cpu_time(hop: &Hop) -> Option<Duration> {
    usage::cpu_time(hop.process()?)
}

fn with_usage(sample: Sample, hop: &Hop, cpu_before: Option<Duration>, commits: f64) -> Sample {
    let spent = cpu_time(hop).zip(cpu_before).map(|(after, before)| after.saturating_sub(before));
    Sample {
        cpu_us: spent.map(|spent| spent.as_secs_f64() * 1e6 / commits),
        peak_mib: hop.process().and_then(usage::peak_kib).map(|kib| kib / 1024.0),
        ..sample
    }
}
