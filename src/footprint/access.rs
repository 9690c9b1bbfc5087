//! One read, one write, and when they overlap.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use smallvec::SmallVec;

use super::{ColumnSet, RowPattern, RowSet, Timing, Value, Widening};

/// A table, together with its partitions or inheritance relatives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Extent {
    Table(TableId),
    /// Any table at all. Its columns are [`ColumnSet::ALL`] and its rows [`RowSet::all`].
    Everything,
}

impl Extent {
    pub fn intersects(self, other: Self) -> bool {
        self == other || self == Self::Everything || other == Self::Everything
    }
}

/// The statement behind an access, with its values taken out, so other clients and logs may see it.

#[derive(Clone, Debug)]
pub struct Origin {
    text: Arc<str>,
    widening: Option<Widening>,
    images: Images,
    timing: Option<Arc<Timing>>,
}

/// Which images of a write that a read has not seen can make a difference to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Images {
    Both,
    New,
    Old,
}

impl Origin {
    const MAX_BYTES: usize = 1000;

    pub fn new(shape: &str) -> Self {
        let text = match shape.len() > Self::MAX_BYTES {
            true => format!("{}...", &shape[..shape.floor_char_boundary(Self::MAX_BYTES)]).into(),
            false => shape.into(),
        };
        Self { text, widening: None, images: Images::Both, timing: None }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Why the access that holds this copy is wide, if it is.
    pub(crate) fn widening(&self) -> Option<Widening> {
        self.widening
    }

    /// The same statement, for another access.
    pub(crate) fn with_widening(&self, widening: Option<Widening>) -> Self {
        Self { text: self.text.clone(), widening, images: Images::Both, timing: self.timing.clone() }
    }

    /// When the access that holds this copy happened. `None` stands for any time during its transaction.
    pub(crate) fn timing(&self) -> Option<Timing> {
        self.timing.as_deref().copied()
    }

    pub(crate) fn set_timing(&mut self, timing: Option<Timing>) {
        self.timing = timing.map(Arc::new);
    }
}

/// The widening and the timing do not tell statements apart, so they are not compared.
impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Origin {}

impl Ord for Origin {
    fn cmp(&self, other: &Self) -> Ordering {
        (&self.text, self.images).cmp(&(&other.text, other.images))
    }
}

impl PartialOrd for Origin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Origin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

/// Which state of the database a read looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Visibility {
    Snapshot,
    /// A constraint check that found none of these rows in the latest committed state, at some moment up to the commit.
    /// It is ordered after any transaction that removed such a row. It is ordered before none: as long as the checked
    /// write stands, the constraint itself stops others from adding such rows.
    Absence,
    /// A check of the latest committed state with nothing to keep its answer true, because its statement failed or
    /// was rolled back. A concurrent writer of these rows may come before it or after it.
    Latest,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Read {
    pub extent: Extent,
    /// The columns used, those of the predicate included, and always [`ColumnSet::EXISTENCE`].
    pub columns: ColumnSet,
    /// At least the rows that the statement could depend on.
    pub rows: RowSet,
    /// Which state of the database it looked at.
    pub sight: Visibility,
    pub origin: Origin,
}

impl Read {
    pub fn new(table: TableId, columns: ColumnSet, rows: RowSet, origin: Origin) -> Self {
        let columns = columns | ColumnSet::EXISTENCE;
        Self { extent: Extent::Table(table), columns, rows, sight: Visibility::Snapshot, origin }
    }

    pub fn whole(extent: Extent, origin: Origin) -> Self {
        Self { extent, columns: ColumnSet::ALL, rows: RowSet::all(), sight: Visibility::Snapshot, origin }
    }

    /// Whether the write's new rows count against this read. They do not for an `Absence` check, whose constraint keeps
    /// such rows out, unless the write is disruptive and so may bypass the constraint.
    pub(crate) fn sees_new_rows_of(&self, write: &Write) -> bool {
        self.sight != Visibility::Absence || write.disruptive
    }

    /// The same read, where other reads cover every row of the snapshot that it could have found. A write that it has not
    /// seen then matters to it only by a new row. The row that such a write replaces is one of the snapshot, or the new
    /// row of another write that it has not seen.
    pub(crate) fn of_new_rows(mut self) -> Self {
        self.origin.images = Images::New;
        self
    }

    /// The same read, where it has found each row that it looked for, as the check of a foreign key has if it passes. It
    /// would pass after any insert as well.
    pub(crate) fn of_old_rows(mut self) -> Self {
        self.origin.images = Images::Old;
        self
    }

    /// Whether the read has to come before the write, if it has not seen it.
    pub(crate) fn precedes(&self, write: &Write) -> bool {
        let is_exempt = || match self.origin.images {
            Images::Both => false,
            Images::New => !write.disruptive && !self.rows.intersects(&write.after),
            Images::Old => !write.disruptive && !self.rows.intersects(&write.before),
        };
        self.sees_new_rows_of(write) && self.overlaps(write) && !is_exempt()
    }

    /// Whether the write may change what this read finds.
    pub fn overlaps(&self, write: &Write) -> bool {
        self.extent.intersects(write.extent)
            && self.columns.intersects(write.columns)
            && (self.rows.intersects(&write.before)
                || self.sees_new_rows_of(write) && self.rows.intersects(&write.after))
    }

    /// Whether one of the write's images has a known value, which this read covers, in every column that it restricts.
    pub(crate) fn certainly_overlaps(&self, write: &Write) -> bool {
        let meets = |ours: &RowPattern, image: &RowPattern| {
            let is_known = |column| image.get(column).is_some_and(|values| values.as_points().is_some());
            ours.intersects(image) && ours.columns().iter().all(|(column, _)| is_known(*column))
        };
        let images = || write.before.patterns().iter().chain(write.after.patterns());
        write.extent != Extent::Everything
            && self.rows.patterns().iter().any(|ours| images().any(|image| meets(ours, image)))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.rows.heap_bytes()
    }
}

/// The values of a table's primary key in one row.
pub type RowKey = SmallVec<[Value; 1]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    pub extent: Extent,
    /// The columns changed. Inserts and deletes change [`ColumnSet::ALL`].
    pub columns: ColumnSet,
    /// The rows as they were; none for an insert.
    pub before: RowSet,
    /// The rows as they became; none for a delete.
    pub after: RowSet,
    /// Rows that were certainly in the writer's snapshot and were certainly updated or deleted. The backend lets
    /// only one of two concurrent transactions do that to a row. Unlike the rest, this list errs by being too short.
    pub claims: Vec<RowKey>,
    /// Set when the write ignores snapshots, as TRUNCATE and table rewrites do: transactions that are already
    /// running see it too. No concurrent transaction that touches the table can be ordered against it.
    pub disruptive: bool,
    pub origin: Origin,
}

impl Write {
    pub fn update(table: TableId, columns: ColumnSet, before: RowSet, after: RowSet, origin: Origin) -> Self {
        Self { extent: Extent::Table(table), columns, before, after, claims: Vec::new(), disruptive: false, origin }
    }

    pub fn insert(table: TableId, rows: RowSet, origin: Origin) -> Self {
        Self::update(table, ColumnSet::ALL, RowSet::none(), rows, origin)
    }

    pub fn delete(table: TableId, rows: RowSet, origin: Origin) -> Self {
        Self::update(table, ColumnSet::ALL, rows, RowSet::none(), origin)
    }

    pub fn whole(extent: Extent, origin: Origin) -> Self {
        let (before, after) = (RowSet::all(), RowSet::all());
        Self { extent, columns: ColumnSet::ALL, before, after, claims: Vec::new(), disruptive: false, origin }
    }

    pub fn disruption(extent: Extent, origin: Origin) -> Self {
        Self { disruptive: true, ..Self::whole(extent, origin) }
    }

    /// Whether `later` may have replaced a row version that this write made.
    ///
    /// Columns play no part. If A sets a row's balance and B then moves the row into a reader's predicate, the reader
    /// depends on A although A's images lie outside the predicate; only the edge from A to B records that.
    pub fn precedes(&self, later: &Self) -> bool {
        self.extent.intersects(later.extent) && self.after.intersects(&later.before)
    }

    pub fn bytes(&self) -> usize {
        let claim = |key: &RowKey| size_of::<RowKey>() + key.iter().map(Value::heap_bytes).sum::<usize>();
        size_of::<Self>()
            + self.before.heap_bytes()
            + self.after.heap_bytes()
            + self.claims.iter().map(claim).sum::<usize>()
    }
}
