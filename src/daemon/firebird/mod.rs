//! The SQL text of daemons, as Firebird speaks it.

mod identity;
mod triggers;

pub(super) use identity::{identity_writes, plain_update};
pub(super) use triggers::{exported_routines, triggers};

use super::route::{Hop, Link};
use crate::sql::firebird::lexer::quote;

/// Holds the address of the row that is about to be written.
const DECLARE_ROW: &str = "DECLARE reached_row CHAR(8) CHARACTER SET OCTETS;";

/// The condition that the row `to` of a hop's table has the key that `from` spells for each link.
fn matching(hop: &Hop, to: &str, mut from: impl FnMut(&Link) -> String) -> String {
    let equal = |link: &Link| format!("{to}.{} = {}", quote(&link.column.name), from(link));
    hop.links.iter().map(equal).collect::<Vec<_>>().join(" AND ")
}

/// A loop that starts from the rows `t0` of a table which meet a condition, takes the hops, and writes where they end.
///
/// A join lets the server use the index of each hop, which a subquery would not. A row that the transaction has
/// written already is left alone.
fn walk(start: &str, condition: &str, hops: &[Hop], last: &Hop, after_each: &str) -> Option<String> {
    let (table, column) = (quote(&last.table.name), quote(&last.assigned.as_ref()?.name));
    let join = |(at, hop): (usize, &Hop)| {
        let (from, to) = (format!("t{at}"), format!("t{}", at + 1));
        format!(
            " JOIN {} {to} ON {}",
            quote(&hop.table.name),
            matching(hop, &to, |link| format!("{from}.{}", quote(&link.key.name)))
        )
    };
    let (start, joins, end) = (quote(start), hops.iter().enumerate().map(join).collect::<String>(), hops.len());
    Some(format!(
        "FOR SELECT t{end}.RDB$DB_KEY FROM {start} t0{joins}
    WHERE {condition} INTO :reached_row
DO BEGIN
  UPDATE {table} SET {column} = {column}
    WHERE RDB$DB_KEY = :reached_row AND RDB$RECORD_VERSION <> CURRENT_TRANSACTION;{after_each}
END
"
    ))
}
