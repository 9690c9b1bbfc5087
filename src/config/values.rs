//! The spellings of settings' values. No message repeats the value, since a slip can put a password anywhere.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::ValueEnum;

use super::text;

/// `host:port`, or a port alone for the loopback address.
pub fn address(text: &str) -> anyhow::Result<SocketAddr> {
    const EXPECTED: &str = "expected a host and a port up to 65535, such as 127.0.0.1:6432 or [::1]:6432";
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    let port: u16 = port.parse().ok().context(EXPECTED)?;
    ensure!(!host.is_empty() && !host.contains([':', '/', '@', ' ']), EXPECTED);
    let found = (host, port).to_socket_addrs().context("cannot resolve the host")?;
    found.min_by_key(SocketAddr::is_ipv6).context("the host has no address")
}

pub fn address_or_off(text: &str) -> anyhow::Result<Option<SocketAddr>> {
    if text.eq_ignore_ascii_case("off") { Ok(None) } else { address(text).map(Some) }
}

pub fn choice<T: ValueEnum>(text: &str) -> anyhow::Result<T> {
    T::from_str(text, true).map_err(|_| {
        let values: Vec<_> = T::value_variants().iter().filter_map(T::to_possible_value).collect();
        anyhow!("unknown value; {}", text::advice(text, values.iter().map(|value| value.get_name())))
    })
}

pub fn switch(text: &str) -> anyhow::Result<bool> {
    super::yaml::boolean(text).context("expected true or false")
}

pub fn count<T: FromStr + PartialOrd + Display>(text: &str, range: RangeInclusive<T>) -> anyhow::Result<T> {
    let count = text.replace('_', "").parse().ok().filter(|count| range.contains(count));
    count.with_context(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
}

/// A number times the factor of its unit. Zero needs no unit.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (number, unit) = (number.parse::<f64>().ok()?, unit.trim());
    let factor = units.iter().find(|(names, _)| names.split('|').any(|name| name.eq_ignore_ascii_case(unit)));
    factor.map(|(_, factor)| number * factor).or((number == 0.0 && unit.is_empty()).then_some(0.0))
}

/// As in `postgresql.conf`, a megabyte is 1024 kilobytes however it is spelled.
pub fn size(text: &str, range: RangeInclusive<u64>) -> anyhow::Result<usize> {
    const K: f64 = 1024.0;
    let units = [("|B", 1.0), ("K|Ki|KB|KiB", K), ("M|Mi|MB|MiB", K * K), ("G|Gi|GB|GiB", K * K * K)];
    let bytes = quantity(text, &units).context("expected a size such as 512KiB, 256MiB or 2GiB")? as u64;
    ensure!(range.contains(&bytes), "expected a size from {}KiB to {}GiB", range.start() >> 10, range.end() >> 30);
    usize::try_from(bytes).context("the size is too large for this machine")
}

pub fn duration(text: &str) -> anyhow::Result<Duration> {
    const DAY_SECONDS: f64 = 86_400.0;
    let units = [("ms", 0.001), ("s|sec", 1.0), ("m|min", 60.0), ("h", 3600.0)];
    let seconds = quantity(text, &units).context("expected a time with its unit, such as 500ms, 30s, 5min or 1h")?;
    ensure!(seconds <= DAY_SECONDS, "expected a time of at most 24h");
    Ok(Duration::from_secs_f64(seconds))
}

/// A duration that cannot be zero.
pub fn period(text: &str) -> anyhow::Result<Duration> {
    let period = duration(text)?;
    ensure!(period >= Duration::from_millis(1), "expected a time of at least 1ms");
    Ok(period)
}

/// Stricter than `tracing`, which takes a misspelt level for a module's name and then logs nothing.
pub fn log_filter(text: &str) -> anyhow::Result<String> {
    const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];
    let filter = text.to_ascii_lowercase().replace(' ', "");
    for level in filter.split(',').filter_map(|directive| directive.rsplit('=').next()) {
        ensure!(LEVELS.contains(&level), "unknown level; {}", text::advice(level, LEVELS));
    }
    Ok(filter)
}
