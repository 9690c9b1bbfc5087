//! `unskew bench`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser};

use crate::bench::contender::Contender;
use crate::bench::smallbank_plus::workload::Workload;
use crate::bench::{Report, certifier, compare, smallbank_plus};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Also write the tables and SVG plots into this directory
    #[arg(long, global = true, value_name = "DIR")]
    output: Option<PathBuf>,
}

#[derive(Debug, clap::Subcommand)]
enum Benchmark {
    /// Count aborts and broken invariants as more transactions are interleaved (Valêncio et al.)
    #[command(name = "smallbank++")]
    SmallbankPlus {
        /// Run on Firebird, whose levels are read-committed, snapshot and table-stability
        #[arg(long)]
        firebird: bool,
        /// Direct levels, `pgbouncer` or on Firebird `triggers`, and modes of the proxy
        #[arg(
            long,
            value_delimiter = ',',
            default_value = "read-committed,repeatable-read,serializable,daemon,ssi,precise,validate",
            default_value_if("firebird", "true", "read-committed,snapshot,table-stability,triggers,daemon,precise")
        )]
        contenders: Vec<Contender>,
        /// Numbers of transactions to interleave
        #[arg(long, value_delimiter = ',', default_value = "1,8,16,32,64,128")]
        #[arg(value_parser = from_one_to::<usize>(256))]
        transactions: Vec<usize>,
        /// Step n has 100 n tasks
        #[arg(long, default_value_t = smallbank_plus::STEPS, value_parser = from_one_to::<usize>(100))]
        steps: usize,
        /// Decides the balances and the tasks
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Measure speed and memory beside PostgreSQL's own levels and PgBouncer
    Compare {
        /// What to measure [default: all]
        #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(compare::parts()))]
        only: Vec<String>,
        /// Direct levels, `pgbouncer`, and modes of the proxy
        #[arg(
            long,
            value_delimiter = ',',
            default_value = "repeatable-read,serializable,pgbouncer,precise,ssi,validate,declarative,daemon,observe"
        )]
        contenders: Vec<Contender>,
        /// How often each contender runs each workload
        #[arg(long, default_value_t = 3, value_parser = from_one_to::<u32>(100))]
        turns: u32,
        /// The length of one turn
        #[arg(long, default_value_t = 3, value_parser = from_one_to::<u32>(3600))]
        seconds: u32,
        /// The size of the result and of each COPY when memory is measured
        #[arg(long, default_value_t = 1024, value_parser = from_one_to::<u32>(1 << 20))]
        stream_mib: u32,
    },
    /// Time the certifiers alone, with no database
    Certifier {
        /// Finished transactions held; ten times as many are measured too
        #[arg(long, default_value_t = certifier::RETAINED, value_parser = from_one_to::<usize>(100_000))]
        retained: usize,
    },
}

fn from_one_to<T: TryFrom<u64>>(most: u64) -> RangedU64ValueParser<T> {
    RangedU64ValueParser::new().range(1..=most)
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    // Before the run, so that a wrong path does not cost its results.
    if let Some(directory) = &args.output {
        std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (name, report) = match args.benchmark {
        Benchmark::SmallbankPlus { firebird, contenders, transactions, steps, seed } => {
            let workload = Workload::new(seed, steps);
            let report = match firebird {
                true => runtime.block_on(smallbank_plus::run_on_firebird(&workload, &contenders, &transactions)),
                false => runtime.block_on(smallbank_plus::run(&workload, &contenders, &transactions)),
            };
            ("smallbank++.md", report?)
        }
        Benchmark::Compare { only, contenders, turns, seconds, stream_mib } => {
            let parts = if only.is_empty() { compare::parts().into_iter().map(String::from).collect() } else { only };
            let plan = compare::Plan { parts, contenders, turns, seconds, stream_mib };
            ("compare.md", runtime.block_on(compare::run(&plan))?)
        }
        Benchmark::Certifier { retained } => {
            let markdown = certifier::run(retained)?.to_string();
            ("certifier.md", Report { markdown, plots: Vec::new(), promises_kept: true })
        }
    };
    print!("{}", report.markdown);
    if let Some(directory) = &args.output {
        for (name, text) in report.plots.iter().chain([&(name, report.markdown)]) {
            write(&directory.join(name), text)?;
        }
    }
    anyhow::ensure!(report.promises_kept, "an invariant was broken under a contender that promises to keep them");
    Ok(ExitCode::SUCCESS)
}

fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!("Wrote {}", path.display());
    Ok(())
}
