//! `unskew explore`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use crate::certify::Mode;
use crate::config::text;
use crate::explore::{Census, Explorer, History, Run, Subject};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Reads, writes, commits and aborts: r1(x) w1(x) c1 a1
    #[arg(required = true)]
    history: Vec<String>,
    /// Run only this mode; declarative then shows R, E and H at each iteration
    #[arg(long)]
    mode: Option<Mode>,
    /// Run every interleaving of the transactions, and count anomalies and needless aborts
    #[arg(long)]
    all: bool,
    /// Print the dependency graphs in Graphviz's DOT language
    #[arg(long, conflicts_with = "all")]
    dot: bool,
    /// A protocol file for declarative, in place of DSSI
    #[arg(long, value_name = "FILE")]
    protocol: Option<PathBuf>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let history: History = args.history.join(" ").parse()?;
    let protocol = args.protocol.as_deref().map(text::read).transpose()?;
    let mut explorer = Explorer::new(protocol.as_deref(), args.mode.is_some() && !args.all)
        .with_context(|| args.protocol.unwrap_or_default().display().to_string())?;
    let subjects = args.mode.map_or_else(Subject::all, |mode| vec![Subject::Mode(mode)]);
    let report = if args.all {
        Census::take(&mut explorer, &subjects, &history)?.to_string()
    } else {
        let runs = subjects.into_iter().map(|subject| Ok((subject, explorer.run(subject, &history)?)));
        let runs = runs.collect::<anyhow::Result<Vec<_>>>()?;
        let sections = runs.iter().map(|(subject, run)| format!("\n{subject}\n{run}"));
        match (args.dot, args.mode) {
            (true, _) => Run::dot(&runs).to_string(),
            (false, Some(_)) => format!("{history}\n{}", sections.collect::<String>()),
            (false, None) => {
                let hint = "--mode declarative shows the scheduler's relations R, E and H at each iteration.";
                format!("{history}\n{}\n{hint}\n", sections.collect::<String>())
            }
        }
    };
    match std::io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
