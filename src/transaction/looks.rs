//! What a transaction can still learn of its own footprint before its verdict.

use std::collections::BTreeSet;

use crate::footprint::{Extent, Footprint, Read, TableId, Timing, Write};
use crate::sql::analysis::SecondLook;

/// The narrowings are applied to a copy of the footprint, so forgetting one is always safe.
#[derive(Debug, Default)]
pub(crate) struct Looks {
    /// Each refers to accesses of the ledger's footprint by their places.
    pub statements: Vec<SecondLook>,
    pub touched: Option<TouchedTables>,
}

/// All tables that the transaction has used, as the backend tells them.
#[derive(Debug, Default)]
pub(crate) struct TouchedTables {
    pub read: BTreeSet<TableId>,
    pub written: BTreeSet<TableId>,
}

impl TouchedTables {
    /// Replaces the accesses of unknown code by ones of these tables.
    pub fn confine(&self, footprint: &mut Footprint) {
        let Self { read, written } = self;
        let tables = |tables: &BTreeSet<TableId>| tables.iter().copied().map(Extent::Table).collect::<Vec<_>>();
        let mut reads: Vec<_> = footprint.reads.extract_if(.., |read| read.extent == Extent::Everything).collect();
        // One read of each kind is enough, since each covers its tables whole. It stands for the times of all.
        let earliest =
            reads.iter().map(|read| read.origin.timing()).min_by_key(|timing| timing.map(|timing| timing.sent));
        reads.iter_mut().for_each(|read| read.origin.set_timing(earliest.flatten().map(Timing::left_open)));
        reads.sort_by_key(|each| each.sight);
        reads.dedup_by_key(|each| each.sight);
        for each in reads {
            footprint.reads.extend(tables(read).into_iter().map(|extent| Read { extent, ..each.clone() }));
        }
        let is_unknown = |write: &mut Write| write.extent == Extent::Everything && !write.disruptive;
        if let Some(mut last) = footprint.writes.extract_if(.., is_unknown).last() {
            last.origin.set_timing(None);
            footprint
                .writes
                .extend(tables(written).into_iter().map(|extent| Write::whole(extent, last.origin.clone())));
        }
    }
}

impl Looks {
    /// Further statements of one transaction get no second look.
    pub const MAX_STATEMENTS: usize = 512;

    pub fn is_empty(&self) -> bool {
        self.statements.is_empty() && self.touched.is_none()
    }

    /// Whether asking the backend may narrow the footprint further.
    pub fn are_open(&self) -> bool {
        self.statements.iter().any(SecondLook::is_open)
    }

    pub fn narrow(&self, mut footprint: Footprint) -> Footprint {
        self.statements.iter().for_each(|look| look.narrow(&mut footprint));
        self.touched.iter().for_each(|touched| touched.confine(&mut footprint));
        footprint.reads.retain(|read| !read.rows.is_none());
        footprint
    }
}
