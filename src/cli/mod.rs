//! The command line: a file per command.

mod bench;
mod demo;
mod estimate;
mod explain;
mod explore;
mod report;
mod rules;
mod run;

use std::process::ExitCode;

use clap::Parser;

/// A proxy that adds serializability to snapshot-isolation databases
#[derive(Debug, Parser)]
#[command(name = "unskew", version)]
enum Command {
    /// Serve clients in front of a database
    Run(Box<run::Args>),
    /// Show write skew on a throwaway server, directly and through the proxy
    Demo(demo::Args),
    /// Check, import or export daemon rules
    Rules(rules::Args),
    /// Print what a statement reads and writes, against a live catalog
    Explain(explain::Args),
    /// Run a history such as "r1(x) r2(y) w1(y) w2(x) c1 c2" through every mode
    Explore(explore::Args),
    /// Estimate abort rates from workload parameters, and recommend a mode
    Estimate(estimate::Args),
    /// Summarise a conflict log
    Report(report::Args),
    /// Run a benchmark
    Bench(bench::Args),
}

pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(args) => run::main(*args),
        Command::Demo(args) => demo::main(args),
        Command::Rules(args) => rules::main(args),
        Command::Explain(args) => explain::main(args),
        Command::Explore(args) => explore::main(args),
        Command::Estimate(args) => estimate::main(args),
        Command::Report(args) => report::main(args),
        Command::Bench(args) => bench::main(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("unskew: {error:#}");
        ExitCode::FAILURE
    })
}
