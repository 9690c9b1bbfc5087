//! Finds the one snapshot that a READ COMMITTED transaction might as well have had.
//!
//! Suppose that at some moment each of its reads would have given the same result, and every version that it replaced had
//! been committed. It has then done just what a snapshot transaction that began at that moment would have done, and each
//! mode certifies it as one. A read gives the same result at two times if no write that overlaps it commits in between.
//! So each such write bounds the moment: from below if the read saw it, and from above if the read missed it.
//!
//! A write that committed while the statement ran may have been seen or missed. That leaves no moment, unless the
//! statement had one snapshot, which can then be the moment itself. This is the lazy snapshot algorithm of Riegel, Felber
//! and Fetzer, on windows.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use super::index::{Keys, Side};
use super::{Access, At, History, Link, MAX_COMPARISONS, OUTSIDE, Record, Slot};
use crate::certify::{Conflict, Dependency, Reason, Tick, Window};
use crate::footprint::{Manner, Read, Timing, Visibility, Write};

/// Where the commit of a write stands to an access that it overlaps.
enum Order {
    /// The access saw it, and it had committed by this tick.
    Seen(Tick),
    /// The access missed it, and it committed after this tick.
    Missed(Tick),
    Either(Timing),
    Irrelevant,
}

#[derive(Default)]
struct Bounds {
    /// For each other transaction, the latest tick by which it was seen, and the earliest after which it was missed.
    seen: BTreeMap<Slot, (Tick, Link)>,
    missed: BTreeMap<Slot, (Tick, Link)>,
    /// A statement whose own snapshot has to be the moment.
    fixed: Option<(Window, Link)>,
    /// A write that may have been seen or missed, and leaves no moment.
    unknown: Option<Link>,
}

impl History {
    /// Turns a READ COMMITTED transaction into the snapshot transaction that it equals, or says why there is none.
    pub fn find_moment(&self, record: &mut Record) -> Result<(), Box<Conflict>> {
        let Some(bounds) = self.bounds(record) else { return Err(self.explain(Reason::Summarised, record, &[])) };
        let seen = bounds.seen.values().max_by_key(|(tick, _)| *tick).copied();
        let missed = bounds.missed.values().min_by_key(|(tick, _)| *tick).copied();
        // The later the moment, the fewer transactions this one has to precede.
        let latest = Tick(missed.map_or(record.commit.opened, |(tick, _)| tick).0.saturating_sub(1));
        let moment = bounds.fixed.map_or(Window { opened: latest, closed: latest }, |(window, _)| window);
        if bounds.unknown.is_none() && seen.is_none_or(|(tick, _)| tick <= moment.opened) && moment.closed <= latest {
            (record.snapshot, record.read_committed) = (moment, false);
            record.footprint.forget_timings();
            return Ok(());
        }
        let both = bounds.missed.iter().find_map(|(slot, (_, missed))| Some([*missed, bounds.seen.get(slot)?.1]));
        if let Some(cycle) = both {
            return Err(self.explain(Reason::Cycle, record, &cycle));
        }
        let stale = bounds.unknown.or(bounds.fixed.map(|(_, link)| link)).or(missed.map(|(_, link)| link));
        let later = seen.map(|(_, link)| link).filter(|_| bounds.unknown.is_none());
        Err(self.explain(Reason::StaleRead, record, &Vec::from_iter(later.into_iter().chain(stale))))
    }

    /// `None` if there are too many writes to compare.
    fn bounds(&self, record: &Record) -> Option<Bounds> {
        let (mut bounds, mut comparisons) = (Bounds::default(), 0);
        let whole = Timing { sent: record.snapshot.opened.0, answered: Timing::OPEN, manner: Manner::Unknown };
        for (at, access) in record.accesses() {
            let mut timing = access.origin().timing().unwrap_or(whole);
            timing.answered = timing.answered.min(record.commit.opened.0.saturating_sub(1));
            let since = record.snapshot.opened;
            let search = self.index.search(Side::Writes, access.extent(), &Keys::of(access), since, |posting| {
                let writer = &self[posting.slot];
                if let Access::Write(write) = writer.access(posting.at) {
                    bounds.add(order(access, timing, write, writer.commit), at, (posting.slot, posting.at));
                }
                comparisons += 1;
                if comparisons > MAX_COMPARISONS { Break(()) } else { Continue(()) }
            });
            search.continue_value()?;
        }
        Some(bounds)
    }
}

fn order(access: Access<'_>, timing: Timing, write: &Write, commit: Window) -> Order {
    let (sent, answered) = (Tick(timing.sent), Tick(timing.answered));
    // If the two met on a row at all, the statement waited for that commit. A later commit cannot have had the row.
    let awaited = if commit.opened <= answered { Order::Seen(commit.closed.min(answered)) } else { Order::Irrelevant };
    match access {
        Access::Write(ours) if write.precedes(ours) => awaited,
        // The certifier itself allows for all that a constraint's check of absence can have seen.
        Access::Read(read) if read.sight != Visibility::Absence && read.overlaps(write) => match timing.manner {
            _ if cannot_miss(read, timing.manner, write) => awaited,
            _ if commit.closed < sent => Order::Seen(commit.closed),
            _ if commit.opened > answered => Order::Missed(commit.opened),
            _ => Order::Either(timing),
        },
        _ => Order::Irrelevant,
    }
}

/// Whether the read has either seen the write, or has a result to which the write makes no difference.
fn cannot_miss(read: &Read, manner: Manner, write: &Write) -> bool {
    match manner {
        _ if write.disruptive => false,
        Manner::Locking { deciding } => !(deciding.intersects(write.columns) && read.rows.intersects(&write.after)),
        Manner::AwaitingInserts => !read.rows.intersects(&write.before),
        Manner::Unknown | Manner::OneSnapshot => false,
    }
}

impl Bounds {
    fn add(&mut self, order: Order, at: At, theirs: (Slot, At)) {
        let link = |from, to, dependency| Link { from, to, dependency, ordered: true, concurrent: false };
        let missed = link((OUTSIDE, at), theirs, Dependency::ReadWrite);
        match order {
            Order::Seen(tick) => {
                let dependency = if let At::Read(_) = at { Dependency::WriteRead } else { Dependency::WriteWrite };
                let bound = self.seen.entry(theirs.0).or_insert((tick, link(theirs, (OUTSIDE, at), dependency)));
                bound.0 = bound.0.max(tick);
            }
            Order::Missed(tick) => drop(self.missed.entry(theirs.0).or_insert((tick, missed))),
            Order::Either(Timing { sent, answered, manner }) => {
                let (window, link) =
                    (Window { opened: Tick(sent), closed: Tick(answered) }, Link { concurrent: true, ..missed });
                match self.fixed.get_or_insert((window, link)) {
                    (fixed, _) if *fixed == window && manner == Manner::OneSnapshot => {}
                    _ => self.unknown = Some(link),
                }
            }
            Order::Irrelevant => {}
        }
    }
}
