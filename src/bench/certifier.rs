//! The time to certify one keyed transaction, and how it grows with the transactions that are retained.

use super::contender::Contender;
use super::table::{Table, figure};
use crate::certify::{Mode, time_keyed_transaction};

pub const RETAINED: usize = 1000;

/// Measures at `retained` and at ten times as many.
pub fn run(retained: usize) -> anyhow::Result<Table> {
    let sizes = [retained, retained.saturating_mul(10)];
    let titles = sizes.map(|size| format!("µs, {} retained", figure(size as f64, 0)));
    let mut table = Table::new(&["Certifier"], titles.into_iter().chain(["Growth".into()]));
    for mode in [Mode::Ssi, Mode::Precise, Mode::Validate] {
        let [few, many] = sizes.map(|size| time_keyed_transaction(mode, size).map(|time| time.as_secs_f64() * 1e6));
        let (few, many) = (few?, many?);
        table.push([Contender::Unskew(mode).to_string(), figure(few, 2), figure(many, 2), figure(many / few, 2)]);
    }
    Ok(table)
}
