//! Sets of rows: a read's predicate, or the images of the rows that a write touched.

use smallvec::SmallVec;

use super::{ColumnId, Value, ValueSet};

/// The rows whose listed columns each fall in a set. A column that is not listed matches anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RowPattern(Vec<(ColumnId, ValueSet)>);

impl RowPattern {
    /// Every row.
    pub fn any() -> Self {
        Self::default()
    }

    /// One row's image, as far as it is known.
    pub fn image(values: impl IntoIterator<Item = (ColumnId, Value)>) -> Self {
        let mut pattern = Self::any();
        values.into_iter().for_each(|(column, value)| pattern.set(column, ValueSet::point(value)));
        pattern
    }

    /// The restricted columns, in order.
    pub fn columns(&self) -> &[(ColumnId, ValueSet)] {
        &self.0
    }

    pub fn get(&self, column: ColumnId) -> Option<&ValueSet> {
        self.position(column).ok().map(|at| &self.0[at].1)
    }

    /// Replaces what is known of a column.
    pub fn set(&mut self, column: ColumnId, values: ValueSet) {
        match self.position(column) {
            Ok(at) => self.0[at].1 = values,
            Err(at) => self.0.insert(at, (column, values)),
        }
    }

    /// Adds to what is known of a column.
    pub fn restrict(&mut self, column: ColumnId, values: ValueSet) {
        let values = self.get(column).map(|known| known.intersection(&values)).unwrap_or(values);
        self.set(column, values);
    }

    pub fn forget(&mut self, column: ColumnId) {
        self.0.retain(|(each, _)| *each != column);
    }

    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().all(|(column, ours)| other.get(*column).is_none_or(|theirs| ours.intersects(theirs)))
    }

    fn position(&self, column: ColumnId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&column, |(each, _)| *each)
    }

    fn is_impossible(&self) -> bool {
        self.0.iter().any(|(_, values)| values.is_empty())
    }

    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<(ColumnId, ValueSet)>()
            + self.0.iter().map(|(_, values)| values.heap_bytes()).sum::<usize>()
    }
}

/// A union of patterns. It never holds more than [`RowSet::MAX_PATTERNS`], so comparing two is bounded work.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RowSet(SmallVec<[RowPattern; 1]>);

impl RowSet {
    pub const MAX_PATTERNS: usize = 256;
    /// Intervals that a column keeps when patterns are folded into one. Up to this many keys stay exact.
    pub const MAX_INTERVALS: usize = 4096;

    pub fn none() -> Self {
        Self::default()
    }

    pub fn all() -> Self {
        Self::of(RowPattern::any())
    }

    /// The rows in which one column falls in a set.
    pub fn with(column: ColumnId, values: ValueSet) -> Self {
        RowPattern(vec![(column, values)]).into()
    }

    fn of(pattern: RowPattern) -> Self {
        Self(SmallVec::from_buf([pattern]))
    }

    pub fn patterns(&self) -> &[RowPattern] {
        &self.0
    }

    pub fn is_none(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_all(&self) -> bool {
        self.0.first().is_some_and(|pattern| pattern.0.is_empty())
    }

    pub fn push(&mut self, pattern: RowPattern) {
        if self.is_all() || pattern.is_impossible() {
            return;
        }
        if pattern.0.is_empty() {
            self.0.clear();
        }
        self.0.push(pattern);
        if self.0.len() > Self::MAX_PATTERNS {
            self.widen(Self::MAX_INTERVALS);
        }
    }

    pub fn or(mut self, other: Self) -> Self {
        self.extend(other.0);
        self
    }

    pub fn and(mut self, mut other: Self) -> Self {
        if self.is_all() {
            return other;
        }
        if other.is_all() {
            return self;
        }
        if self.0.len() * other.0.len() > Self::MAX_PATTERNS {
            let larger = if self.0.len() > other.0.len() { &mut self } else { &mut other };
            larger.widen(Self::MAX_INTERVALS);
        }
        let both = |ours: &RowPattern, theirs: &RowPattern| {
            let mut pattern = ours.clone();
            theirs.0.iter().for_each(|(column, values)| pattern.restrict(*column, values.clone()));
            pattern
        };
        self.0.iter().flat_map(|ours| other.0.iter().map(move |theirs| both(ours, theirs))).collect()
    }

    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().any(|ours| other.0.iter().any(|theirs| ours.intersects(theirs)))
    }

    /// Folds the patterns into one that covers them all, with at most `intervals` a column. Zero gives every row.
    pub fn widen(&mut self, intervals: usize) {
        let Some(first) = self.0.first() else { return };
        let hull = |(column, _): &(ColumnId, ValueSet)| {
            let sets: Option<Vec<_>> = self.0.iter().map(|pattern| pattern.get(*column)).collect();
            Some((*column, ValueSet::union(sets?).widened(intervals)))
        };
        let columns = if intervals == 0 { Vec::new() } else { first.0.iter().filter_map(hull).collect() };
        *self = Self::of(RowPattern(columns));
    }

    pub fn heap_bytes(&self) -> usize {
        let spine = if self.0.spilled() { self.0.capacity() * size_of::<RowPattern>() } else { 0 };
        spine + self.0.iter().map(RowPattern::heap_bytes).sum::<usize>()
    }
}

impl From<RowPattern> for RowSet {
    fn from(pattern: RowPattern) -> Self {
        if pattern.is_impossible() { Self::none() } else { Self::of(pattern) }
    }
}

impl Extend<RowPattern> for RowSet {
    fn extend<I: IntoIterator<Item = RowPattern>>(&mut self, patterns: I) {
        patterns.into_iter().for_each(|pattern| self.push(pattern));
    }
}

impl FromIterator<RowPattern> for RowSet {
    fn from_iter<I: IntoIterator<Item = RowPattern>>(patterns: I) -> Self {
        let mut rows = Self::none();
        rows.extend(patterns);
        rows
    }
}
