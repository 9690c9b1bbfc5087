//! The rows that a statement reports: through the appended RETURNING, or as the data of COPY.

use super::collector::Collector;
use super::datum::{Datum, Raw, Span, Zone};
use super::filter::{between, stored};
use super::text;
use crate::catalog::{Comparison, Dialect, Event};
use crate::footprint::{ColumnSet, Float, RowPattern, RowSet, Value, ValueSet};

use crate::sql::analysis::template::{AccessTemplate, CascadeCell, Cell, CellForm, Side};

/// A longer binary form is not kept.
const MAX_RECORD_BYTES: usize = 1024;

/// One field of a reported row.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Null,
    Unknown,
    Value(&'a [u8]),
}

#[derive(Debug)]
pub struct Returned {
    pub count: u64,
    /// The rows as the statement left them, or as it found them if it deleted them.
    rows: Collector,
    /// For an update, the columns that it changes and the rows as it found them.
    earlier: Option<(ColumnSet, Collector)>,
    binary: bool,
    unicode: bool,
    zone: Zone,
    dialect: Dialect,
    /// For each cascade cell, the rows so far. `None` once some are missing.
    pub cascaded: Vec<Option<Collector>>,
    trusts_subqueries: bool,
}

impl Returned {
    pub fn new(template: &AccessTemplate, utf8: bool, utc: bool) -> Self {
        let update = template.writes.iter().find(|write| write.reported && write.event == Event::Update);
        Self {
            count: 0,
            trusts_subqueries: true,
            rows: Collector::new(template.keys),
            earlier: update.map(|write| (write.columns, Collector::new(template.keys))),
            binary: template.copy.as_ref().is_some_and(|format| format.binary),
            unicode: utf8 && template.unicode,
            zone: Zone::new(utc),
            dialect: template.dialect,
            cascaded: template.cascade_cells.iter().map(|_| Some(Collector::new(ColumnSet::ALL))).collect(),
        }
    }

    pub fn distrust_subqueries(&mut self) {
        self.trusts_subqueries = false;
        self.cascaded.iter_mut().for_each(|rows| *rows = None);
    }

    pub fn add<'a>(&mut self, cells: &[Option<Cell>], fields: impl Iterator<Item = Field<'a>>) {
        let (mut row, mut old_row) = (RowPattern::any(), RowPattern::any());
        for (cell, field) in cells.iter().zip(fields) {
            let cell = cell.as_ref().filter(|cell| self.trusts_subqueries || cell.side == Side::After);
            let Some((cell, values)) = cell.and_then(|cell| Some((cell, self.read(cell, field)?))) else {
                continue;
            };
            let column = if cell.form == CellForm::Record { cell.column.binary_form() } else { cell.column };
            if self
                .earlier
                .as_ref()
                .is_some_and(|(changed, _)| cell.side == Side::Before || !changed.contains(cell.column))
            {
                old_row.set(column, values.clone());
            }
            if cell.side == Side::After {
                row.set(column, values);
            }
        }
        self.count += 1;
        self.rows.add(row);
        self.earlier.iter_mut().for_each(|(_, earlier)| earlier.add(std::mem::take(&mut old_row)));
    }

    pub fn add_cascaded(&mut self, cells: &[CascadeCell], lists: &[Option<&[u8]>]) {
        for ((cell, list), rows) in cells.iter().zip(lists).zip(&mut self.cascaded) {
            let key =
                |text: &[u8]| stored(&Datum::Raw(Raw { bytes: text.into(), ..Raw::default() }), &cell.ty, &self.zone);
            let keys = list.map(|list| list.split(|byte| *byte == b',').filter(|text| !text.is_empty()));
            let keys = keys.and_then(|keys| keys.map(key).collect::<Option<Vec<_>>>());
            match (keys.filter(|keys| keys.len() <= CascadeCell::MAX_KEYS), &mut *rows) {
                (Some(keys), Some(rows)) => {
                    RowSet::with(cell.column, ValueSet::union(&keys))
                        .patterns()
                        .iter()
                        .for_each(|row| rows.add(row.clone()));
                }
                _ => *rows = None,
            }
        }
    }

    fn read(&self, cell: &Cell, field: Field) -> Option<ValueSet> {
        let bytes = match field {
            Field::Null if cell.may_miss || cell.form == CellForm::Record => return None,
            Field::Null => return stored(&Datum::Null(None), &cell.ty, &self.zone),
            Field::Unknown => return None,
            Field::Value(bytes) => bytes,
        };
        if cell.form == CellForm::Record {
            let [record] = &self.dialect.language().records(&text::hex(bytes.iter().copied())?)?[..] else {
                return None;
            };
            let bytes = record.first()?.bytes.as_ref();
            let value = bytes.map_or(Value::Null, Value::bytes);
            return bytes
                .is_none_or(|bytes| self.unicode && bytes.len() <= MAX_RECORD_BYTES)
                .then(|| ValueSet::point(value));
        }
        if cell.form == CellForm::FloatBits {
            let bits = text::hex(bytes.iter().copied())?.try_into().ok()?;
            return Some(ValueSet::point(Value::Float(Float::new(f64::from_be_bytes(bits)))));
        }
        let characters = || bytes.iter().filter(|byte| !matches!(byte, 0x80..0xc0)).count();
        if cell.cut_at.is_some_and(|length| bytes.len() >= length && characters() >= length) {
            let is_prefix = matches!(cell.ty.comparison, Comparison::Text { .. }) && (self.unicode || bytes.is_ascii());
            return is_prefix.then(|| between(Span::prefix(bytes)));
        }
        let raw = Raw { bytes: bytes.into(), binary: self.binary, unicode: self.unicode, ..Raw::default() };
        stored(&Datum::Raw(raw), &cell.ty, &self.zone)
    }

    /// The rows as they were left, and as an update found them.
    pub fn finish(self) -> (RowSet, RowSet) {
        (self.rows.finish(), self.earlier.map_or_else(RowSet::all, |(_, earlier)| earlier.finish()))
    }
}
