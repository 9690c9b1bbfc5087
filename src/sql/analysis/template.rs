//! The part of a plan that each execution fills in with its own values.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::syntax::{Arithmetic, Comparator, CopyFormat, Literal, Modifier};
use crate::catalog::{Comparison, Dialect, Event, Type};
use crate::footprint::{ColumnId, ColumnSet, Extent, Visibility, Widening};

#[derive(Debug, Default, PartialEq)]
pub struct AccessTemplate {
    pub dialect: Dialect,
    pub reads: Vec<ReadTemplate>,
    /// A write comes after the one that causes it.
    pub writes: Vec<WriteTemplate>,
    /// What the appended RETURNING columns hold, or the fields of COPY's data.
    pub cells: Vec<Option<Cell>>,
    /// What the appended columns after those hold.
    pub cascade_cells: Vec<CascadeCell>,
    /// The columns whose values are kept exact for longest when many rows come back.
    pub keys: ColumnSet,
    /// The unique keys that hold for every row of the written table. Only where RETURNING allows a single row.
    pub unique_keys: Vec<Vec<ColumnId>>,
    pub copy: Option<CopyFormat>,
    /// The rows of an INSERT's VALUES list, each with a slot that says how often it repeats.
    pub proposed_rows: Vec<usize>,
    /// The kind of value that each slot is taken for, where it stands directly beside a column or under a cast.
    pub slot_uses: Vec<Option<Comparison>>,
    /// Slots that are written once and taken for several kinds, as in `$1 BETWEEN day AND moment`.
    pub contested_slots: BTreeSet<usize>,
    /// An integer column is compared as a numeric, so a parameter beside it may be in that type's binary form.
    pub widens_columns: bool,
    /// Timestamps without a zone are certainly read as UTC.
    pub utc: bool,
    /// Text beyond ASCII is the same to the database as to us.
    pub unicode: bool,
    /// A user's cast may convert a value otherwise than its text would suggest.
    pub has_own_casts: bool,
    /// An exception handler may undo some of the writes.
    pub may_undo: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReadTemplate {
    pub extent: Extent,
    pub columns: ColumnSet,
    pub rows: Filter,
    pub visibility: Visibility,
    pub cause: Option<Cause>,
    /// This is the read of ON CONFLICT DO NOTHING. It is dropped if every proposed row was inserted, since no existing
    /// row was then seen.
    pub only_on_conflict: bool,
    /// A write that this read is joined with, and a further filter on the read's rows. The filter applies if the write
    /// named one row by its key and did change it.
    pub partner: Option<(usize, Filter)>,
    /// If the statement fails, the error may have come from any row.
    pub may_fail_on_others: bool,
    /// It stands for the check of a unique index or an exclusion constraint.
    pub checks_uniqueness: bool,
    pub widening: Option<Widening>,
    pub waiting: Waiting,
}

/// What a read does at READ COMMITTED when it meets a concurrent write.
#[derive(Clone, Debug, PartialEq)]
pub enum Waiting {
    /// It goes by some snapshot that was taken while the statement ran.
    No,
    /// It locks the rows that it uses. Which rows those are depends on the `deciding` columns.
    ForRows {
        deciding: ColumnSet,
        /// The unique keys of its table, if the command tag counts the rows of its query.
        counted_keys: Vec<Vec<ColumnId>>,
    },
    ForInserts,
    /// It is the check of a foreign key, which takes a new snapshot and locks the row that it finds.
    ForParent {
        /// It may run after its statement has succeeded, as a deferrable one does.
        may_run_later: bool,
    },
}

impl AccessTemplate {
    /// An estimate of the memory held.
    pub fn bytes(&self) -> usize {
        let reads = self.reads.iter().map(|read| read.rows.size());
        let writes = self.writes.iter().map(|write| write.before.size() + write.after.size());
        let parts = reads.chain(writes).map(|size| size + 2).sum::<usize>() + self.cells.len();
        parts * 2 * size_of::<Term>()
    }
}

impl ReadTemplate {
    pub fn whole(extent: Extent, cause: Option<Cause>) -> Self {
        Self {
            extent,
            columns: ColumnSet::ALL,
            rows: Filter::Any,
            visibility: Visibility::Snapshot,
            cause,
            only_on_conflict: false,
            partner: None,
            may_fail_on_others: false,
            checks_uniqueness: false,
            waiting: Waiting::No,
            widening: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct WriteTemplate {
    /// `None` for rows that no other session can see. They still matter to the triggers that they fire.
    pub extent: Option<Extent>,
    pub event: Event,
    pub columns: ColumnSet,
    pub before: Filter,
    /// For an update, this speaks only of the changed columns.
    pub after: Filter,
    pub disruptive: bool,
    pub cause: Option<Cause>,
    /// The statement's row count and returned rows cover this write.
    pub reported: bool,
    /// The primary key, if every reported row was certainly updated or deleted under it.
    pub claim_key: Vec<ColumnId>,
    /// Assigned columns that count as unchanged if their images show the same value before and after.
    pub maybe_kept: Vec<ColumnId>,
}

impl WriteTemplate {
    pub fn whole(extent: Extent, event: Event, cause: Option<Cause>) -> Self {
        Self {
            extent: Some(extent),
            event,
            columns: ColumnSet::ALL,
            before: Filter::Any,
            after: Filter::Any,
            disruptive: false,
            cause,
            reported: false,
            claim_key: Vec::new(),
            maybe_kept: Vec::new(),
        }
    }
}

/// The write whose rows an access follows from. Without such rows, the access does not happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause {
    pub write: usize,
    /// The rows that the write set out to change, which may be more than it did change.
    pub attempted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Before,
    After,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cell {
    pub column: ColumnId,
    pub ty: Arc<Type>,
    /// A changed column has a value on each side. Any other has one, which counts as [`Side::After`].
    pub side: Side,
    /// Text of this many characters may have been cut short.
    pub cut_at: Option<usize>,
    pub form: CellForm,
    /// It is looked up through a view, so NULL may mean that the view hides the row.
    pub may_miss: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellForm {
    Text,
    /// The hexadecimal digits of a double.
    FloatBits,
    /// The hexadecimal digits of a record with the value as its one field, or nothing if the value is too long.
    Record,
}

/// The keys of the rows that a cascade deletes because of one returned row, with commas between them.
#[derive(Clone, Debug, PartialEq)]
pub struct CascadeCell {
    pub write: usize,
    pub column: ColumnId,
    pub ty: Arc<Type>,
}

impl CascadeCell {
    /// One key more than this is asked for, and shows that the list is incomplete.
    pub const MAX_KEYS: usize = 1024;
}

/// A set of rows of one table, in terms of values still to come.
#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    Any,
    Never,
    And(Vec<Filter>),
    Or(Vec<Filter>),
    /// The union over the repetitions of the list item that holds a slot.
    Each(usize, Box<Filter>),
    Test(ColumnId, Arc<Test>),
    /// Every row if a value is NULL (or is not, if false), and otherwise none.
    Given(Arc<Term>, bool),
    /// The rows that equal some image of the causing write in pairs of columns: the image's first, then ours.
    Linked {
        side: Side,
        pairs: Vec<(ColumnId, ColumnId)>,
        nulls_match: bool,
    },
}

impl Filter {
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::joined(parts, Self::Any, Self::Never, Self::And)
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::joined(parts, Self::Never, Self::Any, Self::Or)
    }

    fn joined(
        parts: impl IntoIterator<Item = Self>,
        neutral: Self,
        decisive: Self,
        join: fn(Vec<Self>) -> Self,
    ) -> Self {
        let mut parts: Vec<_> = parts.into_iter().filter(|part| *part != neutral).collect();
        match parts.len() {
            _ if parts.contains(&decisive) => decisive,
            0 | 1 => parts.pop().unwrap_or(neutral),
            _ => join(parts),
        }
    }

    pub fn each(slot: Option<usize>, filter: Self) -> Self {
        match slot {
            Some(slot) if !matches!(filter, Self::Any | Self::Never) => Self::Each(slot, Box::new(filter)),
            _ => filter,
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::And(parts) | Self::Or(parts) => 1 + parts.iter().map(Self::size).sum::<usize>(),
            Self::Each(_, inner) => 1 + inner.size(),
            Self::Test(_, test) => 1 + test.check.term().map_or(0, Term::size),
            _ => 1,
        }
    }

    /// The filter with nothing said of some columns.
    pub fn without(&self, columns: ColumnSet) -> Self {
        match self {
            Self::And(parts) => Self::all(parts.iter().map(|part| part.without(columns))),
            Self::Or(parts) => Self::any(parts.iter().map(|part| part.without(columns))),
            Self::Each(slot, inner) => Self::each(Some(*slot), inner.without(columns)),
            Self::Test(column, _) if columns.contains(*column) => Self::Any,
            Self::Linked { pairs, .. } if pairs.iter().any(|(_, column)| columns.contains(*column)) => Self::Any,
            other => other.clone(),
        }
    }

    /// The filter as far as it can be evaluated without a second look.
    pub fn without_learnt(&self) -> Self {
        match self {
            Self::And(parts) => Self::all(parts.iter().map(Self::without_learnt)),
            Self::Or(parts) => Self::any(parts.iter().map(Self::without_learnt)),
            Self::Each(slot, inner) => Self::each(Some(*slot), inner.without_learnt()),
            Self::Test(_, test) if test.check.term().is_some_and(Term::is_learnt) => Self::Any,
            Self::Given(term, _) if term.is_learnt() => Self::Any,
            other => other.clone(),
        }
    }

    /// Visits every term, with the column that it is compared with.
    pub fn each_term(&self, visit: &mut impl FnMut(Option<ColumnId>, &Term)) {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.each_term(visit)),
            Self::Each(_, inner) => inner.each_term(visit),
            Self::Test(column, test) => test.check.term().into_iter().for_each(|term| visit(Some(*column), term)),
            Self::Given(term, _) => visit(None, term),
            Self::Any | Self::Never | Self::Linked { .. } => {}
        }
    }

    /// The filter with only those tests that need none of the statement's own values.
    pub fn of_images(&self) -> Self {
        match self {
            Self::And(parts) => Self::all(parts.iter().map(Self::of_images)),
            Self::Or(parts) => Self::any(parts.iter().map(Self::of_images)),
            Self::Test(_, test) if matches!(test.check, Check::Same(Term::Image { .. })) => self.clone(),
            _ => Self::Any,
        }
    }

    /// Whether each of its patterns has a test of the column that passes `wanted`.
    pub fn always_tests(&self, column: ColumnId, wanted: fn(&Check) -> bool) -> bool {
        match self {
            Self::And(parts) => parts.iter().any(|part| part.always_tests(column, wanted)),
            Self::Or(parts) => parts.iter().all(|part| part.always_tests(column, wanted)),
            Self::Each(_, inner) => inner.always_tests(column, wanted),
            Self::Test(tested, test) => *tested == column && wanted(&test.check),
            _ => false,
        }
    }
}

/// A condition on one column.
#[derive(Debug, PartialEq)]
pub struct Test {
    /// The type of the column that the statement tests. An equality may carry the result to another column.
    pub ty: Arc<Type>,
    pub check: Check,
}

#[derive(Debug, PartialEq)]
pub enum Check {
    /// It compares so with some value of the term.
    Compare(Comparator, Term),
    /// It differs from every value of the term.
    NoneOf(Term),
    /// It equals the term, or both are NULL.
    Same(Term),
    /// It holds what assigning the term leaves there.
    Stored(Term),
    IsNull(bool),
    Like(Term),
}

impl Check {
    pub fn term(&self) -> Option<&Term> {
        match self {
            Self::Compare(_, term) | Self::NoneOf(term) | Self::Same(term) | Self::Stored(term) | Self::Like(term) => {
                Some(term)
            }
            Self::IsNull(_) => None,
        }
    }

    pub fn rejects_null(&self) -> bool {
        matches!(self, Self::Compare(..) | Self::IsNull(false) | Self::Like(_))
    }

    /// Whether it leaves the column one value in each row that the statement spells out.
    pub fn pins(&self) -> bool {
        match self {
            Self::Compare(Comparator::Equal, term) | Self::Same(term) | Self::Stored(term) => term.is_single(),
            check => *check == Self::IsNull(true),
        }
    }
}

/// An expression without columns. It may stand for several values, of which a row meets one.
#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    Slot(usize),
    Constant(Literal<String>),
    /// A column of the rows that an earlier write changed.
    Image {
        of: Cause,
        side: Side,
        column: ColumnId,
        comparison: Comparison,
    },
    Cast {
        value: Box<Term>,
        ty: Arc<Type>,
        modifier: Modifier,
        array: bool,
    },
    Arithmetic(Arithmetic, Box<Term>, Box<Term>),
    /// The items of an IN list, which take their type from the column.
    List(Vec<Term>),
    /// Values that settle on a type among themselves, as a column of VALUES does.
    Unified(Vec<Term>),
    Array(Vec<Term>),
    Elements(Box<Term>),
    /// A value that may differ from row to row, or from call to call.
    Varying(Box<Term>),
    /// The values of an [`Unknown`](super::look_template::Unknown), which only a second look finds out.
    Learnt(usize),
}

impl Term {
    fn operands(&self) -> impl Iterator<Item = &Self> {
        let (first, second, rest): (_, _, &[Self]) = match self {
            Self::Slot(_) | Self::Constant(_) | Self::Image { .. } | Self::Learnt(_) => (None, None, &[]),
            Self::Cast { value, .. } | Self::Elements(value) | Self::Varying(value) => (Some(value), None, &[]),
            Self::Arithmetic(_, left, right) => (Some(left), Some(right), &[]),
            Self::List(items) | Self::Unified(items) | Self::Array(items) => (None, None, items),
        };
        first.into_iter().chain(second).map(Box::as_ref).chain(rest)
    }

    /// Whether it has the same values for every row, so that NOT IN excludes all of them.
    pub fn is_fixed(&self) -> bool {
        !matches!(self, Self::Varying(_) | Self::Image { .. } | Self::Learnt(_)) && self.operands().all(Self::is_fixed)
    }

    pub fn is_learnt(&self) -> bool {
        matches!(self, Self::Learnt(_)) || self.operands().any(Self::is_learnt)
    }

    pub fn each_learnt(&self, visit: &mut impl FnMut(usize)) {
        match self {
            Self::Learnt(unknown) => visit(*unknown),
            _ => self.operands().for_each(|operand| operand.each_learnt(visit)),
        }
    }

    pub fn casts_to(&self, wanted: &impl Fn(&Type) -> bool) -> bool {
        matches!(self, Self::Cast { ty, .. } if wanted(ty)) || self.operands().any(|operand| operand.casts_to(wanted))
    }

    fn is_single(&self) -> bool {
        !matches!(self, Self::Varying(_) | Self::List(_) | Self::Elements(_) | Self::Learnt(_))
            && self.operands().all(Self::is_single)
    }

    /// A slot that repeats with the list item in which the term stands.
    pub fn own_slot(&self) -> Option<usize> {
        match self {
            Self::Slot(slot) => Some(*slot),
            Self::Varying(_) => None,
            _ => self.operands().find_map(Self::own_slot),
        }
    }

    pub fn size(&self) -> usize {
        1 + self.operands().map(Self::size).sum::<usize>()
    }
}

impl Cell {
    /// Whether it holds the whole value, as text that the server reads back the same.
    pub fn is_exact_text(&self) -> bool {
        self.form == CellForm::Text && self.cut_at.is_none()
    }
}
