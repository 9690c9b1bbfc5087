//! Which values to ask the database for, so that a write's images say which rows it touched.
//!
//! RETURNING shows a row as it was stored, after BEFORE triggers, defaults and rounding, so its values are certain. An
//! old value comes from a subquery by a primary key that the statement does not change. It runs on the statement's
//! snapshot, and snapshot isolation fails the write unless that holds the version which it replaced.

use super::Planner;
use super::scope::Output;
use super::target::Target;
use crate::catalog::{Column, Comparison, Event, Fill, Relation, RelationKind};
use crate::footprint::{ColumnId, ColumnSet};
use crate::sql::analysis::Images;
use crate::sql::analysis::dialect::Wanted;
use crate::sql::analysis::syntax::{Body, Change, ChangeKind, CopyFormat};
use crate::sql::analysis::template::{Cell, CellForm, Check, Filter, Side, WriteTemplate};

/// Limits on what a statement's result may grow by. The keys of daemons are exempt from all of them.
const MAX_COLUMNS: usize = 24;
const MAX_OLD_VALUES: usize = 4;
const MAX_KEY_CHARACTERS: usize = 256;
const MAX_OTHER_CHARACTERS: usize = 32;
/// The most columns to ask for where RETURNING allows only one row, which must fit 64 KB on Firebird. Each may be
/// returned twice, as its old and its new value.
const MAX_SINGLE_COLUMNS: usize = 6;

/// The columns of a table that matter most in an image.
struct Priorities {
    daemon: ColumnSet,
    /// Those that constraints check, so that other accesses follow from their values.
    constrained: ColumnSet,
    /// Those that rows are looked up by.
    indexed: ColumnSet,
}

impl<'c> Planner<'c> {
    fn priorities(&self, table: &'c Relation) -> Priorities {
        let daemon = self.context.directives.daemon_keys.get(&table.table).copied().unwrap_or_default();
        let (mut constrained, mut indexed) = (ColumnSet::NONE, ColumnSet::NONE);
        for member in self.members(table).into_iter().chain(self.ancestors(table)) {
            constrained |= member.foreign_keys.iter().flat_map(|key| &key.columns).map(|(own, _)| *own).collect();
            constrained |=
                member.indexes.iter().flat_map(|index| &index.unique).flat_map(|unique| unique.equal.clone()).collect();
            indexed |= member.partition_key
                | member.indexes.iter().flat_map(|index| &index.columns).flatten().copied().collect();
        }
        Priorities { daemon, constrained, indexed: indexed | constrained }
    }

    /// Decides on a RETURNING clause. `sole` says that the statement has none of its own.
    pub(super) fn plan_images(&mut self, target: &Target<'c>, sole: bool) {
        let (Some(table), Some(name)) = (target.table().filter(|table| !table.temporary), &target.range.name) else {
            return;
        };
        let priorities = self.priorities(table);
        let writes: Vec<_> = target.writes.iter().map(|write| &self.template.writes[*write]).collect();
        let useful = self.context.directives.images == Images::WhereUseful && target.filtered;
        let by_key = writes.iter().any(|write| write.event == Event::Insert || pins_one_row(table, &write.before));

        let mut columns: Vec<_> =
            target.range.heading.columns.iter().filter_map(|output| self.returnable(target, output)).collect();
        // The subquery that finds an old value would run a view's query once more.
        let key = lookup_key(table, &columns, &writes).filter(|_| !target.calls_routines);
        // If a table has only one column besides its key, assume that readers find rows by the key and not by that
        // column.
        let searchable = key.as_ref().is_some_and(|key| table.columns.len() > key.len() + 1);
        columns.sort_by_key(|(_, column)| !priorities.indexed.contains(column.id));
        let (mut wanted, mut cells, mut old_values) = (Vec::new(), Vec::<Cell>::new(), 0);
        for (label, column) in columns {
            let (id, for_daemon) = (column.id, priorities.daemon.contains(column.id));
            if !for_daemon && (!useful || cells.len() >= MAX_COLUMNS) || cells.iter().any(|cell| cell.column == id) {
                continue;
            }
            // A value in the statement may turn out to be unreadable at run time, and daemons need their keys exactly.
            // So for a daemon's key, rely on the statement only for integers and uuids.
            let plain = !for_daemon || matches!(column.ty.comparison, Comparison::Integer | Comparison::Uuid);
            let pinned = |filter: &Filter| plain && filter.always_tests(id, Check::pins);
            let changes = |write: &&&WriteTemplate| write.event == Event::Update && write.columns.contains(id);
            let change = writes.iter().find(changes);
            // The binary form serves only to tell whether the write moves a row into or out of a reader's condition.
            let moves_rows = change.is_some() || writes.iter().any(|write| write.event != Event::Update);
            if column.ty.comparison == Comparison::Opaque && !moves_rows {
                continue;
            }
            // Turning a long byte string into text would fetch all of it.
            let costly = column.ty.comparison == Comparison::Bytes && !for_daemon && !priorities.indexed.contains(id);
            // Each old value costs the server a subquery. That is worth it for a column that readers filter on, such as a
            // status, and not for a counter.
            let worth_lookup = |write: &&WriteTemplate| {
                let searched = priorities.indexed.contains(id)
                    || column.ty.comparison == Comparison::Opaque
                    || searchable && pinned(&write.after) && !costly;
                !pinned(&write.before) && (for_daemon || by_key && searched && old_values < MAX_OLD_VALUES)
            };
            let old = key.is_some() && change.is_some_and(worth_lookup);
            let teaches = |write: &&WriteTemplate| match write.event {
                Event::Insert => !pinned(&write.after),
                // A read conflicts if it matches either image. While the old value may be anything, knowing the new one
                // avoids no conflict.
                Event::Update if write.columns.contains(id) => {
                    let matters = old
                        || column.ty.comparison == Comparison::Opaque
                        || for_daemon
                        || priorities.constrained.contains(id)
                        || write.before.always_tests(id, |_| true);
                    matters && !pinned(&write.after)
                }
                _ => !pinned(&write.before),
            };
            let is_wanted = writes.iter().any(teaches) || self.generated_columns().contains(id);
            let limit = if priorities.indexed.contains(id) { MAX_KEY_CHARACTERS } else { MAX_OTHER_CHARACTERS };
            let unbounded = column.ty.comparison.is_textual() || column.ty.comparison == Comparison::Bytes;
            let cut_at = (unbounded && !for_daemon).then_some(limit + 1);
            for (side, _) in
                [(Side::Before, old), (Side::After, is_wanted && !costly)].into_iter().filter(|(_, on)| *on)
            {
                let form = match column.ty.comparison {
                    Comparison::Float4 | Comparison::Float8 => CellForm::FloatBits,
                    Comparison::Opaque => CellForm::Record,
                    _ => CellForm::Text,
                };
                wanted.push(Wanted {
                    column: label,
                    comparison: column.ty.comparison,
                    old: side == Side::Before,
                    cut_at,
                });
                let may_miss = side == Side::Before && !target.is_plain();
                cells.push(Cell { column: id, ty: column.ty.clone(), side, cut_at, form, may_miss });
            }
            old_values += usize::from(old);
        }
        let says_nothing = |write: &&WriteTemplate| write.event == Event::Insert && write.after == Filter::Any;
        if !cells.is_empty() {
            self.returning = Some(self.language().returning(
                &wanted,
                name,
                target.lineages[0].relations[0],
                &key.unwrap_or_default(),
                sole,
            ));
            self.expect_cells(table, &priorities, cells.into_iter().map(Some).collect());
        } else if useful && writes.iter().any(says_nothing) {
            self.fall_back(table, "nothing is known of the rows it inserts, and RETURNING cannot be added unnoticed");
        }
        if useful {
            self.return_cascaded_keys(target, name, sole);
        }
    }

    /// Decides on a RETURNING clause for a server where it allows only one row, so only for a statement that should
    /// write at most one. It asks for key columns that are integers, or text that is short enough to be indexed.
    pub(super) fn plan_single_image(&mut self, target: &Target<'c>, change: &Change) {
        let (Some(table), [write], true) = (target.table(), &target.writes[..], target.is_plain()) else { return };
        let (write, priorities) = (&self.template.writes[*write], self.priorities(table));
        let is_single = match &change.kind {
            ChangeKind::Insert(insert) => {
                insert.source.as_ref().is_none_or(|source| matches!(source.body, Body::Values(_)))
            }
            _ => pins_one_row(table, &write.before),
        };
        let useful =
            if self.context.directives.images == Images::WhereUseful { priorities.indexed } else { ColumnSet::NONE };
        let is_wanted = |column: &&Column| {
            let fits = column.ty.comparison == Comparison::Integer
                || column.ty.comparison.is_textual() && priorities.indexed.contains(column.id);
            fits && (useful | priorities.daemon).contains(column.id) && column.name.is_ascii()
        };
        let (mut wanted, mut cells) = (Vec::new(), Vec::new());
        for column in table.columns.iter().filter(is_wanted).take(MAX_SINGLE_COLUMNS) {
            let is_open = |filter: &Filter| !filter.always_tests(column.id, Check::pins);
            let (old, new) = match write.event {
                Event::Insert => (false, is_open(&write.after)),
                Event::Update if write.columns.contains(column.id) => (is_open(&write.before), is_open(&write.after)),
                _ => (false, is_open(&write.before)),
            };
            for side in old.then_some(Side::Before).into_iter().chain(new.then_some(Side::After)) {
                let (comparison, old) = (column.ty.comparison, side == Side::Before);
                wanted.push(Wanted { column: &column.name, comparison, old, cut_at: None });
                cells.push(Some(Cell {
                    column: column.id,
                    ty: column.ty.clone(),
                    side,
                    cut_at: None,
                    form: CellForm::Text,
                    may_miss: false,
                }));
            }
        }
        // Dialect 1 would take the quoted names for strings.
        if is_single
            && !cells.is_empty()
            && table.kind == RelationKind::Table
            && !table.temporary
            && self.frame.lexing.standard_strings
        {
            let sole = change.returning.is_none();
            self.returning = Some(self.language().returning(&wanted, &table.name, table, &[], sole));
            self.template.unique_keys = unique_keys(table).collect();
            self.expect_cells(table, &priorities, cells);
        }
    }

    fn expect_cells(&mut self, table: &Relation, priorities: &Priorities, cells: Vec<Option<Cell>>) {
        let primary = table.primary_key().into_iter().flat_map(|index| &index.columns).flatten().copied().collect();
        (self.template.keys, self.template.cells) = (priorities.daemon | primary, cells);
    }

    /// A column of the target that can be returned without the client noticing, with its name there.
    fn returnable<'t>(&self, target: &'t Target<'c>, output: &'t Output) -> Option<(&'t str, &'c Column)> {
        let (environment, lineage) = (self.context.environment?, target.lineage()?);
        let (label, column) = (output.name.as_deref()?, self.base_column(target, output)?);
        let (mut role, outermost) = (&environment.role, lineage.relations.first()?);
        let mut readable = self.catalog.may_read(role, outermost, outermost.column(label)?);
        for pair in lineage.relations.windows(2) {
            role = if pair[0].runs_as_caller { &environment.role } else { &pair[0].owner };
            readable &= pair[1].columns.iter().all(|column| self.catalog.may_read(role, pair[1], column));
        }
        let local = self.catalog.family(target.table()?.table).all(|member| member.kind != RelationKind::Foreign);
        let for_daemon = self
            .context
            .directives
            .daemon_keys
            .get(&target.table()?.table)
            .is_some_and(|keys| keys.contains(column.id));
        let faithful = match column.ty.comparison {
            Comparison::Opaque => !for_daemon && self.has_searched_binary_form(target.table()?, column),

            // Text that the client's encoding lacks would fail the statement.
            comparison if comparison.is_textual() || comparison == Comparison::Enum => {
                self.frame.lexing.utf8 && self.catalog.unicode || for_daemon
            }
            _ => true,
        };
        (readable && local && faithful).then_some((label, column))
    }

    /// Whether an index may search a column whose values we do not compare, and the server can give their binary form.
    fn has_searched_binary_form(&self, table: &'c Relation, column: &Column) -> bool {
        let searches = |member: &Relation| {
            let keys = || member.indexes.iter().flat_map(|index| &index.columns);
            keys().any(|key| *key == Some(column.id))
                || keys().any(Option::is_none) && member.checks.iter().any(|each| each.columns.contains(column.id))
        };
        self.frame.lexing.utf8
            && self.catalog.unicode
            && column.is_assignable()
            && column.ty.ids.last().is_some_and(|id| self.catalog.particulars.sendable_types.contains(id))
            && searches(table)
    }

    /// Decides which fields of COPY's data to read.
    pub(super) fn plan_copy(&mut self, table: &'c Relation, names: &[String], format: &CopyFormat) {
        let priorities = self.priorities(table);
        let members = self.members(table);
        let columns = members.iter().flat_map(|member| &member.columns);
        let generated = columns.filter(|column| matches!(column.fill, Fill::Generated(_))).map(|column| column.id);
        let assigned = self.interference(&members, &[Event::Insert]).assigned | generated.collect();
        let stored = table.columns.iter().filter(|column| !matches!(column.fill, Fill::Generated(_))).map(Some);
        let fields: Vec<_> =
            if names.is_empty() { stored.collect() } else { names.iter().map(|name| table.column(name)).collect() };
        let useful =
            if self.context.directives.images == Images::WhereUseful { priorities.indexed } else { ColumnSet::NONE };
        let cell = |column: Option<&Column>| {
            let column = column
                .filter(|column| (useful | priorities.daemon).contains(column.id) && !assigned.contains(column.id))?;
            Some(Cell {
                column: column.id,
                ty: column.ty.clone(),
                side: Side::After,
                cut_at: None,
                form: CellForm::Text,
                may_miss: false,
            })
        };
        let cells: Vec<_> = fields.into_iter().map(cell).collect();
        if cells.iter().any(Option::is_some) && members.iter().all(|member| member.kind != RelationKind::Foreign) {
            self.template.copy = Some(format.clone());
            self.expect_cells(table, &priorities, cells);
        }
    }
}

/// The names of the primary key among the returnable columns, if a subquery can find a row's old version by it.
fn lookup_key<'t>(table: &Relation, columns: &[(&'t str, &Column)], writes: &[&WriteTemplate]) -> Option<Vec<&'t str>> {
    let index = table.primary_key().filter(|index| index.unique.as_ref().is_some_and(|unique| !unique.deferrable))?;
    let usable = |id: &Option<ColumnId>| {
        let (label, column) = columns.iter().find(|(_, column)| Some(column.id) == *id)?;
        let changed = writes.iter().any(|write| write.event == Event::Update && write.columns.contains(column.id));
        let built_in_equality =
            !matches!(column.ty.comparison, Comparison::Caseless | Comparison::Enum | Comparison::Opaque);
        (!changed && built_in_equality && !table.inheritance).then_some(*label)
    };
    index.columns.iter().map(usable).collect()
}

/// The columns of each unique index that holds for the whole table. Partial indexes are left out because they do not
/// cover every row, and indexes on expressions because they do not make the columns unique.
pub fn unique_keys(table: &Relation) -> impl Iterator<Item = Vec<ColumnId>> {
    let unique = table.indexes.iter().filter(|index| index.unique.is_some() && !index.partial);
    unique.filter_map(|index| index.columns.iter().copied().collect())
}

/// Whether each alternative of a filter names one row by a key. It decides only what is worth asking the server.
pub fn pins_one_row(table: &Relation, rows: &Filter) -> bool {
    unique_keys(table).any(|key| key.iter().all(|column| rows.always_tests(*column, Check::pins)))
}
