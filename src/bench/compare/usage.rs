//! The processor time and memory of another process, where Linux's `/proc` tells them.

use std::time::Duration;

use nix::unistd::{SysconfVar, sysconf};

use crate::sandbox::Process;

pub fn cpu_time(process: &Process) -> Option<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.pid())).ok()?;
    // The program's name may hold spaces. User and system time are the 12th and 13th fields behind it.
    let fields = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    let ticks: f64 = fields.map(|field| field.parse::<f64>().ok()).sum::<Option<f64>>()?;
    Duration::try_from_secs_f64(ticks / sysconf(SysconfVar::CLK_TCK).ok()?? as f64).ok()
}

/// Resident memory without the program's own code, which is shared and is paged in as features are first used.
pub fn heap_kib(process: &Process) -> Option<f64> {
    status_kib(process, "RssAnon:")
}

/// The most resident memory so far.
pub fn peak_kib(process: &Process) -> Option<f64> {
    status_kib(process, "VmHWM:")
}

fn status_kib(process: &Process, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).ok()?;
    status.split_once(field)?.1.split_whitespace().next()?.parse().ok()
}
