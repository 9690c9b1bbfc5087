//! The reads and writes of a statement or a transaction, and how they are widened to fit a budget.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem::take;

use super::{ColumnSet, Extent, Origin, Read, RowSet, Widening, Write};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    pub reads: Vec<Read>,
    pub writes: Vec<Write>,
}

impl Footprint {
    /// What a statement that is not understood may have done.
    pub fn everything(origin: &Origin) -> Self {
        let mut origin = origin.with_widening(Some(Widening::UnknownCode));
        origin.set_timing(None);
        Self {
            reads: vec![Read::whole(Extent::Everything, origin.clone())],
            writes: vec![Write::whole(Extent::Everything, origin)],
        }
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.writes.is_empty()
    }

    pub fn append(&mut self, other: &mut Self) {
        self.reads.append(&mut other.reads);
        self.writes.append(&mut other.writes);
    }

    /// An estimate of the memory held.
    pub fn bytes(&self) -> usize {
        self.reads.iter().map(Read::bytes).sum::<usize>() + self.writes.iter().map(Write::bytes).sum::<usize>()
    }

    /// Widens until the footprint takes at most `budget` bytes: to one entry for each kind of access to a table, then
    /// to ever fewer ranges, to whole tables, and at last to everything. Whatever overlapped before still does.
    pub fn shrink_to(&mut self, budget: usize) {
        if self.bytes() <= budget {
            return;
        }
        for read in &mut self.reads {
            read.origin = read.origin.with_widening(Some(Widening::Memory));
        }
        self.forget_timings();
        self.merge();
        for intervals in [RowSet::MAX_INTERVALS, 512, 64, 8, 1, 0] {
            if self.bytes() <= budget {
                return;
            }
            self.reads.iter_mut().for_each(|read| read.rows.widen(intervals));
            for write in &mut self.writes {
                write.before.widen(intervals);
                write.after.widen(intervals);
                write.claims.truncate(intervals);
            }
        }
        if self.bytes() > budget {
            self.reads.iter_mut().for_each(|read| (read.extent, read.columns) = (Extent::Everything, ColumnSet::ALL));
            self.writes.iter_mut().for_each(|each| (each.extent, each.columns) = (Extent::Everything, ColumnSet::ALL));
            self.merge();
        }
    }

    pub(crate) fn forget_timings(&mut self) {
        self.reads.iter_mut().for_each(|read| read.origin.set_timing(None));
        self.writes.iter_mut().for_each(|write| write.origin.set_timing(None));
    }

    /// Joins accesses that differ only in their rows. The first one's statement stands for all.
    fn merge(&mut self) {
        self.reads.retain(|read| !read.rows.is_none());
        self.writes.retain(|write| write.disruptive || !write.before.is_none() || !write.after.is_none());
        self.reads = merged(
            take(&mut self.reads),
            |read| (read.extent, read.columns, read.sight),
            |kept, read| kept.rows = take(&mut kept.rows).or(read.rows),
        );
        self.writes = merged(
            take(&mut self.writes),
            |write| (write.extent, write.columns, write.disruptive, write.before.is_none(), write.after.is_none()),
            |kept, write| {
                kept.before = take(&mut kept.before).or(write.before);
                kept.after = take(&mut kept.after).or(write.after);
                kept.claims.extend(write.claims);
            },
        );
    }
}

fn merged<T, K: Ord>(items: Vec<T>, key: impl Fn(&T) -> K, join: impl Fn(&mut T, T)) -> Vec<T> {
    let mut groups = BTreeMap::new();
    for item in items {
        match groups.entry(key(&item)) {
            Entry::Vacant(slot) => drop(slot.insert(item)),
            Entry::Occupied(mut slot) => join(slot.get_mut(), item),
        }
    }
    groups.into_values().collect()
}
