//! The reads of unique constraints and foreign keys, and the cascades of the latter.
//!
//! A constraint's read is narrowed to the keys in the write's images, on the columns where the catalog shows that the
//! index and both tables compare as we do. Unique checks and the search for referring rows are `Visibility::Absence`, which
//! holds only while the constraint is enforced for everybody: see `skips_foreign_keys`.

use super::cascade::Cascade;
use super::change::{holds_null, keeps_value};
use super::consequence::{Request, Written};
use super::{PlanResult, Planner};
use crate::catalog::{Action, Event, ForeignKey, Relation};
use crate::footprint::{ColumnId, ColumnSet, Visibility};
use crate::sql::analysis::template::{Filter, ReadTemplate, Side, Waiting};

impl<'c> Planner<'c> {
    /// Whether a row may be written without its foreign keys being checked. A transaction that removes a parent row
    /// relies on that check to keep new referring rows out, so none of its reads would conflict with such a write.
    pub(super) fn skips_foreign_keys(&self, table: &'c Relation, members: &[&'c Relation]) -> bool {
        let is_off = |member: &&Relation| self.catalog.particulars.unchecked_foreign_keys.contains(&member.id);
        let refers = |holder: &Relation| !holder.foreign_keys.is_empty();
        (self.frame.replica == Some(true) || members.iter().any(is_off))
            && members.iter().copied().chain(self.ancestors(table)).any(refers)
    }

    /// Adds a read that a constraint makes. The constraint may belong to one partition only, so a row also comes under
    /// it or leaves it by a change of its partition key.
    pub(super) fn constraint_read(&mut self, table: &Relation, read: impl FnOnce(ReadTemplate) -> ReadTemplate) {
        let keys = self.catalog.family(table.table).fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        self.read(table, |whole| {
            let read = read(whole);
            ReadTemplate { columns: read.columns | keys, ..read }
        });
    }

    pub(super) fn check_unique(&mut self, written: &Written) {
        let indexes = written.members.iter().flat_map(|member| &member.indexes);
        for unique in indexes.filter_map(|index| index.unique.as_ref()) {
            if written.moves || unique.involved.intersects(written.columns) || written.event == Event::Insert {
                let pairs = unique.equal.iter().map(|column| (*column, *column)).collect();
                let rows = Filter::Linked { side: Side::After, pairs, nulls_match: unique.nulls_clash };
                let (columns, cause) = (unique.involved, written.cause());
                self.constraint_read(written.table, |read| ReadTemplate {
                    columns,
                    rows,
                    visibility: Visibility::Absence,
                    cause,
                    checks_uniqueness: true,
                    ..read
                });
            }
        }
    }

    /// Whether a table has a NOT VALID foreign key. When a transaction updates a row that it has written before,
    /// PostgreSQL checks the row's foreign keys again even if they are unchanged. That check can fail, and so matters,
    /// only for a key that has never been validated.
    pub(super) fn has_unvalidated_key(&self, holder: &Relation) -> bool {
        self.catalog.particulars.unvalidated_foreign_keys.contains(&holder.id)
    }

    pub(super) fn check_parents(&mut self, written: &Written<'c>) {
        let holders = written.members.iter().copied().chain(self.ancestors(written.table));
        for (child, key) in holders.flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))) {
            let Some(parent) = self.catalog.relation_by_id(key.parent) else { continue };
            if written.changes(key.columns.iter().map(|(own, _)| *own)) || self.has_unvalidated_key(child) {
                let rows =
                    Filter::Linked { side: Side::After, pairs: comparable(child, key, parent), nulls_match: false };
                let columns = key.columns.iter().map(|(_, parent)| *parent).collect();
                let visibility = self.parent_visibility(parent);
                let may_run_later = self.catalog.particulars.deferrable_foreign_keys.contains(&child.id)
                    || self.behaviour().runs_procedures_lazily;
                self.constraint_read(parent, |read| ReadTemplate {
                    columns,
                    rows,
                    visibility,
                    cause: written.cause(),
                    waiting: Waiting::ForParent { may_run_later },
                    ..read
                });
            }
        }
    }

    pub(super) fn follow_references(&mut self, written: &Written<'c>) -> PlanResult<()> {
        let ancestors = self.ancestors(written.table);
        for (child, key) in self.catalog.references_to(written.table.table) {
            let parent = written.members.iter().chain(&ancestors).find(|member| member.id == key.parent);
            let Some(parent) = parent.filter(|_| written.changes(key.columns.iter().map(|(_, parent)| *parent))) else {
                continue;
            };
            let pairs: Vec<_> = comparable(child, key, parent).into_iter().map(|(own, parent)| (parent, own)).collect();
            let linked = |side, nulls_match| Filter::Linked { side, pairs: pairs.clone(), nulls_match };
            let (columns, cause) = (key.columns.iter().map(|(own, _)| *own).collect(), written.cause());
            let mut checked = columns;
            for (event, action) in [(Event::Update, key.on_update), (Event::Delete, key.on_delete)] {
                let update = Request { columns, defaults: ColumnSet::NONE, ..Request::wide(Event::Update) };
                let request = match action {
                    _ if !written.fires(event) => continue,
                    Action::Refuse => continue,
                    Action::Cascade if event == Event::Delete => Request::wide(Event::Delete),
                    Action::Cascade if keeps_keys(child, key, parent) => {
                        Request { after: linked(Side::After, true), ..update }
                    }
                    Action::SetNull if let [(own, _)] = key.columns[..] => {
                        Request { after: child.column_by_id(own).map_or(Filter::Any, holds_null), ..update }
                    }
                    Action::Cascade | Action::SetNull => update,
                    Action::SetDefault => Request { defaults: columns, ..update },
                };
                let rows = linked(Side::Before, false);
                let deletes = request.event == Event::Delete;
                let (write, inspected) = self.cascade(child, Request { before: rows.clone(), cause, ..request })?;
                self.cascades.push(Cascade { write, cause: written.index, parent, child, key, deletes });
                if inspected | columns != columns {
                    let columns = inspected | columns;
                    self.constraint_read(child, |read| ReadTemplate { columns, rows, cause, ..read });
                    // PostgreSQL's triggers and checks see the latest version of a row before the cascade finds that it
                    // is newer than the snapshot.
                    checked = if self.behaviour().cascades_on_latest { checked | columns } else { checked };
                }
            }
            // The search for referring rows looks at the latest committed state. It needs no snapshot read as well,
            // since a referring row that is not in the snapshot makes the statement fail.
            let rows = linked(Side::Before, false);
            self.constraint_read(child, |read| ReadTemplate {
                columns: checked,
                rows,
                visibility: Visibility::Absence,
                cause,
                ..read
            });
        }
        Ok(())
    }

    /// Plans a cascade. PostgreSQL runs it, and whatever it sets off, as the owner of the referring table and on the
    /// latest committed state. A volatile routine reads the snapshot again, but the immutable functions that it calls
    /// do not. So all these routines count as reading both states.
    fn cascade(&mut self, child: &'c Relation, request: Request) -> PlanResult<(usize, ColumnSet)> {
        let outer = (self.frame.sees_latest, self.frame.is_cached);
        (self.frame.sees_latest, self.frame.is_cached) = (self.behaviour().cascades_on_latest, true);
        let written = self.as_owner(|planner| planner.write(child, request));
        (self.frame.sees_latest, self.frame.is_cached) = outer;
        written
    }
}

/// The pairs of a foreign key whose values can be carried from one table to the other.
fn comparable(child: &Relation, key: &ForeignKey, parent: &Relation) -> Vec<(ColumnId, ColumnId)> {
    let agree = |&(own, theirs): &(ColumnId, ColumnId)| {
        let types = child.column_by_id(own).zip(parent.column_by_id(theirs));
        types.is_some_and(|(own, theirs)| own.ty.comparison.agrees_with(theirs.ty.comparison))
    };
    key.columns.iter().copied().filter(agree).collect()
}

/// Whether a cascade stores the parent's new key unchanged.
fn keeps_keys(child: &Relation, key: &ForeignKey, parent: &Relation) -> bool {
    key.columns.iter().all(|&(own, theirs)| {
        let columns = child.column_by_id(own).zip(parent.column_by_id(theirs));
        columns.is_some_and(|(own, theirs)| keeps_value(&theirs.ty, &own.ty))
    })
}
