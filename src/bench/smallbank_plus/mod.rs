//! SmallBank++, the experiment of Valêncio et al.: what share of tasks is aborted, and how often the bank's rules
//! are broken, as more transactions are interleaved.
//!
//! `workload` and `experiment` know no backend. A backend adds a [`experiment::Driver`], as `postgres` and `firebird` do.

pub mod experiment;
pub mod firebird;
pub mod postgres;
pub mod workload;

use experiment::Tally;
use workload::Workload;

use super::Report;
use super::contender::Contender;
use super::plot::{Panel, Plot};
use super::progress::Progress;
use super::table::{Table, figure};
use crate::sandbox::postgres::{Options, Postgres};

const RULES: &str = include_str!("../../../rules/smallbank++.yaml");

/// The paper's ten steps have 5,500 tasks.
pub const STEPS: usize = 10;

#[derive(Debug)]
struct Results {
    transactions: Vec<usize>,
    /// A tally for each number of transactions.
    rows: Vec<(Contender, Vec<Tally>)>,
}

pub async fn run(workload: &Workload, contenders: &[Contender], transactions: &[usize]) -> anyhow::Result<Report> {
    let server = Postgres::start(Options::default().set("autovacuum", "off"))?;
    let bank = postgres::Bank::open(&server, workload).await?;
    let measure = async |contender, count, report: &dyn Fn(usize)| {
        bank.run(contender, &bank.prepare(contender).await?, count, report).await
    };
    compare(workload, contenders, transactions, measure).await
}

pub async fn run_on_firebird(
    workload: &Workload,
    contenders: &[Contender],
    transactions: &[usize],
) -> anyhow::Result<Report> {
    contenders.iter().try_for_each(|contender| firebird::options(*contender).map(drop))?;
    let bank = firebird::Bank::open(workload)?;
    let measure = async |contender, count, report: &dyn Fn(usize)| bank.run(contender, count, report).await;
    compare(workload, contenders, transactions, measure).await
}

async fn compare(
    workload: &Workload,
    contenders: &[Contender],
    transactions: &[usize],
    measure: impl AsyncFn(Contender, usize, &dyn Fn(usize)) -> anyhow::Result<Tally>,
) -> anyhow::Result<Report> {
    let mut progress = Progress::new(contenders.len() * transactions.len());
    let mut rows = Vec::new();
    for &contender in contenders {
        let mut tallies = Vec::new();
        for &count in transactions {
            progress.stage(&format!("{contender}, {count} interleaved"));
            let report = |step| progress.detail(&format!("step {step} of {} done", workload.steps.len()));
            tallies.push(measure(contender, count, &report).await?);
        }
        rows.push((contender, tallies));
    }
    let results = Results { transactions: transactions.into(), rows };
    Ok(Report {
        markdown: results.markdown(),
        plots: vec![("smallbank++.svg", results.svg())],
        promises_kept: results.promises_kept(),
    })
}

impl Results {
    fn promises_kept(&self) -> bool {
        self.rows
            .iter()
            .all(|(contender, tallies)| !contender.prevents_anomalies() || tallies.iter().all(|t| t.broken == 0))
    }

    fn markdown(&self) -> String {
        let table = |cell: fn(&Tally) -> String| {
            let mut table = Table::new(&["Interleaved transactions"], &self.transactions);
            for (contender, tallies) in &self.rows {
                table.push([contender.to_string()].into_iter().chain(tallies.iter().map(cell)));
            }
            table
        };
        let (aborted, broken) =
            (table(|tally| figure(tally.aborted_percent(), 1)), table(|tally| tally.broken.to_string()));
        format!("Tasks aborted, in percent:\n\n{aborted}\nBroken invariants:\n\n{broken}")
    }

    fn svg(&self) -> String {
        let panel = |(column, count): (usize, &usize)| Panel {
            title: format!("{count} interleaved"),
            bars: self
                .rows
                .iter()
                .filter_map(|(who, tallies)| Some((*who, tallies.get(column)?.aborted_percent())))
                .collect(),
        };
        let title = "SmallBank++: tasks aborted, in percent (grey allows anomalies)".into();
        Plot { title, decimals: 1, panels: self.transactions.iter().enumerate().map(panel).collect() }.to_string()
    }
}
