//! `unskew report`: summarise conflict logs.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, civil};

use crate::telemetry::{Report, Selection};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Logs written by `unskew run --conflict-log`, or - for standard input
    #[arg(required = true, value_name = "FILE", env = "UNSKEW_CONFLICT_LOG")]
    logs: Vec<PathBuf>,
    /// Only the conflict with this id, from an error's DETAIL; or only this group
    #[arg(long)]
    id: Option<String>,
    /// Only conflicts since a time (2026-03-01, 2026-03-01T09:00Z), or of the last while (30min, 2h, 7d)
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    since: Option<Timestamp>,
    /// How many groups to describe in text
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    /// A self-contained page that draws each cycle
    Html,
}

/// A time without a zone is in UTC, as the log is.
fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let ago = || Timestamp::now().to_zoned_datetime(TimeZone::UTC).checked_sub(text.parse::<Span>()?.abs());
    let in_utc = || text.parse::<civil::DateTime>()?.to_zoned_datetime(TimeZone::UTC);
    let moment = text.parse().or_else(|_| in_utc().or_else(|_| ago()).map(|zoned| zoned.timestamp()));
    moment.map_err(|_| "expected a time such as 2026-03-01T09:00Z, or a while such as 2h")
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let id = args.id.as_ref().map(|id| id.trim_matches([' ', ':']).to_ascii_lowercase());
    let mut report = Report::new(Selection { id: id.clone(), since: args.since });
    for path in &args.logs {
        read(&mut report, path)?;
    }
    let snapshot = report.snapshot();
    if let Some(id) = id {
        ensure!(!snapshot.groups.is_empty(), "no conflict has the id {id}; it may be in a rotated log");
    }
    let output = match args.format {
        Format::Text => snapshot.text(args.top),
        Format::Json => snapshot.json() + "\n",
        Format::Html => snapshot.html(),
    };
    std::io::stdout().write_all(output.as_bytes()).context("cannot write to standard output")?;
    Ok(ExitCode::SUCCESS)
}

fn read(report: &mut Report, path: &Path) -> anyhow::Result<()> {
    let records_before = report.records;
    let skipped = match path.to_str() {
        Some("-") => report.read(std::io::stdin().lock()),
        _ => File::open(path).and_then(|file| report.read(BufReader::new(file))),
    };
    let skipped = skipped.with_context(|| format!("cannot read {}", path.display()))?;
    if let Some((line, why)) = skipped.first {
        let place = format!("{}:{line}", path.display());
        ensure!(
            report.records > records_before,
            "{place}: {why}, and no other line is readable; is this a conflict log?"
        );
        eprintln!("unskew: {place}: {why}; lines skipped: {}", skipped.count);
    }
    Ok(())
}
