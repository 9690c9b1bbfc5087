//! `unskew estimate`.

use std::io::{Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::config::text;
use crate::estimate::Parameters;

const PATIENCE: Duration = Duration::from_secs(10);
const LARGEST: f64 = 1e15;

#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = "What is not given comes from --metrics, or else from El-Makky's first study.")]
pub struct Args {
    /// Measured parameters: the http:// address of /metrics on a proxy in observe mode, a saved copy, or - for stdin
    #[arg(long, value_name = "URL|FILE")]
    metrics: Option<String>,
    /// Objects in the database, or in its hot part
    #[arg(long, value_name = "N", value_parser = |text: &str| number(text, 1.0))]
    objects: Option<f64>,
    /// Transactions a second that write
    #[arg(long, value_name = "N", value_parser = amount)]
    update_rate: Option<f64>,
    /// Transactions a second that only read
    #[arg(long, value_name = "N", value_parser = amount)]
    query_rate: Option<f64>,
    /// Objects that an update reads
    #[arg(long, value_name = "N", value_parser = amount)]
    update_reads: Option<f64>,
    /// Objects that an update writes
    #[arg(long, value_name = "N", value_parser = amount)]
    update_writes: Option<f64>,
    /// Objects that a query reads
    #[arg(long, value_name = "N", value_parser = amount)]
    query_reads: Option<f64>,
    /// The time of one read or write
    #[arg(long, value_name = "SECONDS", value_parser = amount)]
    action_time: Option<f64>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let measured = args.metrics.as_deref().map(|source| Parameters::from_metrics(&load(source)?)).transpose()?;
    let base = measured.unwrap_or(Parameters::EXAMPLE);
    let parameters = Parameters {
        objects: args.objects.unwrap_or(base.objects),
        updates_per_second: args.update_rate.unwrap_or(base.updates_per_second),
        queries_per_second: args.query_rate.unwrap_or(base.queries_per_second),
        update_reads: args.update_reads.unwrap_or(base.update_reads),
        update_writes: args.update_writes.unwrap_or(base.update_writes),
        query_reads: args.query_reads.unwrap_or(base.query_reads),
        ..base
    };
    let action_seconds = args.action_time.or(measured.is_none().then_some(base.query_seconds / base.query_reads));
    let parameters = action_seconds.map_or(parameters, |seconds| parameters.with_action_seconds(seconds));
    write!(std::io::stdout(), "{parameters}")?;
    Ok(ExitCode::SUCCESS)
}

fn amount(text: &str) -> Result<f64, String> {
    number(text, 0.0)
}

fn number(text: &str, least: f64) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (least..=LARGEST).contains(number));
    number.ok_or_else(|| format!("expected a number from {least} to {LARGEST:e}"))
}

fn load(source: &str) -> anyhow::Result<String> {
    match source.split_once("://") {
        Some(("http", rest)) => fetch(rest).with_context(|| format!("cannot fetch {source}")),
        Some((scheme, _)) => anyhow::bail!("cannot fetch {scheme}:// addresses; save the page and name the file"),
        None if source == "-" => read_all(std::io::stdin()),
        None => text::read(source.as_ref()),
    }
}

fn fetch(address: &str) -> anyhow::Result<String> {
    let (host, path) = address.split_once('/').unwrap_or((address, ""));
    let path = if path.is_empty() { "metrics" } else { path };
    let mut attempts = host.to_socket_addrs().context("expected http://HOST:PORT/metrics")?.peekable();
    let mut stream = loop {
        let attempt = TcpStream::connect_timeout(&attempts.next().context("the host has no address")?, PATIENCE);
        if attempt.is_ok() || attempts.peek().is_none() {
            break attempt?;
        }
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    // HTTP/1.0 gets a body that simply ends with the connection.
    write!(stream, "GET /{path} HTTP/1.0\r\nHost: {host}\r\n\r\n")?;
    let reply = read_all(stream)?;
    let status = reply.lines().next().and_then(|line| line.split(' ').nth(1));
    ensure!(status == Some("200"), "the reply is not 200 OK; is this the metrics port?");
    Ok(reply)
}

fn read_all(source: impl Read) -> anyhow::Result<String> {
    let text = std::io::read_to_string(source.take(text::MAX_FILE_BYTES + 1))?;
    ensure!(text.len() as u64 <= text::MAX_FILE_BYTES, "the metrics are larger than {} bytes", text::MAX_FILE_BYTES);
    Ok(text)
}
