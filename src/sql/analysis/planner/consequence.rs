//! A write of a table, and what the database does because of it: defaults, constraints and cascades.
//!
//! A constraint's read is narrowed to the keys in the write's images, on the columns where the catalog shows that the
//! index and both tables compare as we do. Unique checks and the search for referring rows are `Sight::Absence`, which
//! holds only while the constraint is enforced for everybody: see `skips_foreign_keys`.

use super::change::{holds_null, keeps_value};
use super::frame::{Manner, Subject};
use super::trigger::Interference;
use super::{Planned, Planner};
use crate::catalog::{Action, Comparison, Event, Fill, ForeignKey, Relation, RelationKind, Timing};
use crate::footprint::{ColumnId, ColumnSet, Extent, Sight};
use crate::sql::analysis::recipe::{Cause, Filter, ReadRecipe, Side, WriteRecipe};

/// A write as a statement or a cascade asks for it.
#[derive(Clone)]
pub struct Request {
    pub event: Event,
    pub columns: ColumnSet,
    pub before: Filter,
    pub after: Filter,
    /// The columns that may take their defaults.
    pub defaults: ColumnSet,
    /// The write whose images the filters refer to.
    pub cause: Option<Cause>,
    /// Some rows may be left out after the BEFORE triggers have seen them.
    pub may_skip: bool,
    pub reported: bool,
    /// Every reported row was updated or deleted.
    pub claims: bool,
}

impl Request {
    pub fn wide(event: Event) -> Self {
        let (columns, defaults, before, after) = (ColumnSet::ALL, ColumnSet::ALL, Filter::Any, Filter::Any);
        Self { event, columns, before, after, defaults, cause: None, may_skip: false, reported: false, claims: false }
    }
}

/// A write that has been added to the recipe.
pub struct Written<'c> {
    pub index: usize,
    pub table: &'c Relation,
    /// The table with everything that inherits from it.
    pub members: Vec<&'c Relation>,
    pub event: Event,
    pub columns: ColumnSet,
    /// An update may move rows between partitions, which is a delete and an insert to their triggers.
    pub moves: bool,
    pub interference: Interference,
}

impl Written<'_> {
    pub fn fires(&self, event: Event) -> bool {
        event == self.event || self.moves && matches!(event, Event::Insert | Event::Delete)
    }

    fn cause(&self) -> Option<Cause> {
        Some(Cause { write: self.index, attempted: false })
    }

    fn changes(&self, columns: impl IntoIterator<Item = ColumnId>) -> bool {
        self.moves || self.columns.intersects(columns.into_iter().collect())
    }
}

impl<'c> Planner<'c> {
    pub(super) fn members(&self, table: &'c Relation) -> Vec<&'c Relation> {
        let descends = |member: &&'c Relation| self.ancestors(member).iter().any(|ancestor| ancestor.id == table.id);
        std::iter::once(table).chain(self.catalog.family(table.table).filter(descends)).collect()
    }

    pub(super) fn ancestors(&self, relation: &Relation) -> Vec<&'c Relation> {
        let (mut found, mut pending) = (Vec::<&Relation>::new(), relation.parents.clone());
        while let Some(id) = pending.pop() {
            if let Some(parent) = self.catalog.relation_by_id(id).filter(|_| found.iter().all(|each| each.id != id)) {
                pending.extend(&parent.parents);
                found.push(parent);
            }
        }
        found
    }

    /// Returns the write's number, and the columns of the old rows that its consequences look at.
    pub(super) fn write(&mut self, table: &'c Relation, request: Request) -> Planned<(usize, ColumnSet)> {
        let (event, columns, defaults) = (request.event, request.columns, request.defaults);
        let written = self.add_write(table, request)?;
        self.visit(Subject::Write(table.id, event, columns), |planner, manner| match manner {
            Manner::Exact => planner.consequences(&written, defaults),
            Manner::Wide => {
                planner.fall_back(table, "its writes lead back to themselves, or are reached in many ways");
                let wide = planner.add_write(table, Request { columns, ..Request::wide(event) })?;
                planner.consequences(&wide, ColumnSet::ALL)
            }
        })?;
        Ok((written.index, self.inspected(&written)))
    }

    pub(super) fn add_write(&mut self, table: &'c Relation, request: Request) -> Planned<Written<'c>> {
        let Request { event, mut columns, before, after, cause, reported, .. } = request;
        self.reach(&table.name);
        let members = self.members(table);
        self.spend(members.len())?;
        let partition_key = members.iter().fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        let mut interference = self.interference(&members, &[event]);
        let moves = event == Event::Update && partition_key.intersects(columns | interference.assigned);
        if moves {
            interference = self.interference(&members, &[Event::Update, Event::Insert, Event::Delete]);
        }
        // A row that a trigger keeps out of its new partition has still left the old one, and is not counted.
        let reported = reported && !(moves && interference.may_skip);
        interference.may_skip |= request.may_skip;
        if members.iter().any(|member| member.kind == RelationKind::Foreign) {
            interference.assigned = ColumnSet::ALL;
            // Firebird appends to an external file at once.
            self.effects.irreversible |= self.is_firebird();
        }
        columns |= interference.assigned;
        for column in members.iter().flat_map(|member| &member.columns) {
            if let Fill::Generated(from) = &column.fill
                && (from.columns.intersects(columns) || event == Event::Insert || moves)
            {
                columns |= ColumnSet::of(column.id);
                interference.assigned |= ColumnSet::of(column.id);
            }
        }
        if interference.may_revert {
            interference.assigned |= columns;
        }
        let root = self.catalog.root(table.table).filter(|root| reported && request.claims && !root.inheritance);
        let claim_key =
            root.and_then(|root| claim_key(root, if event == Event::Update { columns } else { ColumnSet::NONE }));
        // Daemons are raised by the columns that a statement sets, whatever it sets them to.
        let compares = event == Event::Update && !self.context.directives.daemon_keys.contains_key(&table.table);
        let kept = table
            .columns
            .iter()
            .filter(|column| compares && columns.contains(column.id) && column.ty.has_one_spelling());
        let maybe_kept = kept.map(|column| column.id).collect();
        (self.effects.writes, self.marks.writes) = (true, self.marks.writes + 1);
        self.recipe.may_undo |= self.frame.catches;
        let disruptive = event != Event::Delete && self.skips_foreign_keys(table, &members);
        self.recipe.writes.push(WriteRecipe {
            extent: (!table.temporary && table.kind != RelationKind::View).then_some(Extent::Table(table.table)),
            event,
            columns,
            before,
            after: after.without(interference.assigned),
            disruptive,
            cause: cause.or(self.frame.cause),
            reported,
            claim_key: claim_key.unwrap_or_default(),
            maybe_kept,
        });
        Ok(Written { index: self.recipe.writes.len() - 1, table, members, event, columns, moves, interference })
    }

    /// Whether a row may be written without the check of its foreign keys. Whoever removes a parent row counts on that
    /// check to keep new referring rows out, and so records no read that such a write would meet.
    fn skips_foreign_keys(&self, table: &'c Relation, members: &[&'c Relation]) -> bool {
        let is_off = |member: &&Relation| self.catalog.particulars.unchecked_foreign_keys.contains(&member.id);
        let refers = |holder: &Relation| !holder.foreign_keys.is_empty();
        (self.frame.replica == Some(true) || members.iter().any(is_off))
            && members.iter().copied().chain(self.ancestors(table)).any(refers)
    }

    /// Adds a read that a constraint makes. The constraint may belong to one partition only, so a row also comes under
    /// it or leaves it by a change of its partition key.
    pub(super) fn constraint_read(&mut self, table: &Relation, read: impl FnOnce(ReadRecipe) -> ReadRecipe) {
        let keys = self.catalog.family(table.table).fold(ColumnSet::NONE, |all, member| all | member.partition_key);
        self.read(table, |whole| {
            let read = read(whole);
            ReadRecipe { columns: read.columns | keys, ..read }
        });
    }

    /// If the write is rolled back, nothing else records that its fate depended on these columns.
    fn inspected(&self, written: &Written) -> ColumnSet {
        let mut columns = written.interference.inspected;
        for member in &written.members {
            if !member.rules.is_empty() || written.moves {
                return ColumnSet::ALL;
            }
            // The partition that holds a row decides which triggers and checks it meets.
            columns |= member.partition_key;
            let generated = member.columns.iter().filter_map(|column| match &column.fill {
                Fill::Generated(expression) => Some(expression),
                _ => None,
            });
            let keys = member.foreign_keys.iter().map(|key| key.columns.iter().map(|(own, _)| *own).collect());
            let unique = member.indexes.iter().filter_map(|index| Some(index.unique.as_ref()?.involved));
            // Every CHECK is tried again, and one that was never validated may fail on columns that stay as they were.
            let checks = member.checks.iter().filter(|_| written.event == Event::Update);
            columns = checks.fold(columns, |all, check| all | check.columns);
            let together = generated.map(|each| each.columns).chain(keys).chain(unique);
            let rechecks = self.has_unvalidated_key(member);
            let changed = together
                .filter(|each| written.event == Event::Update && (rechecks || each.intersects(written.columns)));
            columns = changed.fold(columns, |all, each| all | each);
        }
        let referred = self.catalog.references_to(written.table.table).flat_map(|(_, key)| &key.columns);
        let referred = referred.map(|(_, parent)| *parent).collect::<ColumnSet>();
        if written.event == Event::Delete || referred.intersects(written.columns) {
            columns | referred
        } else {
            columns
        }
    }

    fn consequences(&mut self, written: &Written<'c>, defaults: ColumnSet) -> Planned<()> {
        let Written { table, event, .. } = *written;
        // The rows of a cascade are not known as early as a rule's actions are evaluated.
        self.rules(
            table,
            event,
            Some(written).filter(|_| self.recipe.writes[written.index].cause == self.frame.cause),
        )?;
        if event != Event::Delete {
            self.fill_defaults(table, defaults)?;
            self.check_row(written)?;
            self.check_unique(written);
            self.check_parents(written);
        }
        if event != Event::Insert {
            self.follow_references(written)?;
        }
        if self.is_firebird() {
            self.evaluate_row(written)?;
        }
        self.fire_all(written)
    }

    /// Firebird tries the checks of all domains on an updated row, and works out a computed column whenever a trigger
    /// or a check looks at it.
    fn evaluate_row(&mut self, written: &Written<'c>) -> Planned<()> {
        let inspected = self.inspected(written);
        for column in &written.table.columns {
            if written.event == Event::Update {
                self.run_routines(&column.ty.checks)?;
            }
            if inspected.contains(column.id) {
                self.run_routines(&column.ty.casts)?;
            }
        }
        Ok(())
    }

    pub(super) fn fill_defaults(&mut self, relation: &'c Relation, columns: ColumnSet) -> Planned<()> {
        for column in relation.columns.iter().filter(|column| columns.contains(column.id)) {
            if let Fill::Default(expression) = &column.fill {
                self.run_routines(&expression.routines)?;
            }
        }
        Ok(())
    }

    /// Runs the routines that compute from a new row or test it.
    fn check_row(&mut self, written: &Written<'c>) -> Planned<()> {
        let mut routines = Vec::new();
        for member in written.members.iter().chain(&self.ancestors(written.table)) {
            routines.extend(member.checks.iter().flat_map(|check| &check.routines));
            for column in member.columns.iter().filter(|column| written.columns.contains(column.id)) {
                routines.extend(column.ty.checks.iter().chain(&column.ty.casts));
                if let Fill::Generated(expression) = &column.fill {
                    routines.extend(&expression.routines);
                }
            }
        }
        routines.sort();
        routines.dedup();
        self.run_routines(&routines)?;
        if written.table.row_security {
            self.policies(written.table, None)?;
        }
        Ok(())
    }

    fn check_unique(&mut self, written: &Written) {
        let indexes = written.members.iter().flat_map(|member| &member.indexes);
        for unique in indexes.filter_map(|index| index.unique.as_ref()) {
            if written.moves || unique.involved.intersects(written.columns) || written.event == Event::Insert {
                let pairs = unique.equal.iter().map(|column| (*column, *column)).collect();
                let rows = Filter::Linked { side: Side::After, pairs, nulls_match: unique.nulls_clash };
                let (columns, cause) = (unique.involved, written.cause());
                self.constraint_read(written.table, |read| ReadRecipe {
                    columns,
                    rows,
                    sight: Sight::Absence,
                    cause,
                    checks_uniqueness: true,
                    ..read
                });
            }
        }
    }

    /// An update of a row that the transaction has written before checks its foreign keys again, changed or not. That
    /// can only fail, and so only matters, where a key has never been validated.
    fn has_unvalidated_key(&self, holder: &Relation) -> bool {
        self.catalog.particulars.unvalidated_foreign_keys.contains(&holder.id)
    }

    fn check_parents(&mut self, written: &Written<'c>) {
        let holders = written.members.iter().copied().chain(self.ancestors(written.table));
        for (child, key) in holders.flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))) {
            let Some(parent) = self.catalog.relation_by_id(key.parent) else { continue };
            if written.changes(key.columns.iter().map(|(own, _)| *own)) || self.has_unvalidated_key(child) {
                let rows =
                    Filter::Linked { side: Side::After, pairs: comparable(child, key, parent), nulls_match: false };
                let columns = key.columns.iter().map(|(_, parent)| *parent).collect();
                let sight = self.parent_sight(parent);
                self.constraint_read(parent, |read| ReadRecipe {
                    columns,
                    rows,
                    sight,
                    cause: written.cause(),
                    ..read
                });
            }
        }
    }

    fn follow_references(&mut self, written: &Written<'c>) -> Planned<()> {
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
                let (_, inspected) = self.cascade(child, Request { before: rows.clone(), cause, ..request })?;
                if inspected | columns != columns {
                    let columns = inspected | columns;
                    self.constraint_read(child, |read| ReadRecipe { columns, rows, cause, ..read });
                    // PostgreSQL's triggers and checks see the latest version of a row before the cascade finds that it
                    // is newer than the snapshot.
                    checked = if self.is_firebird() { checked } else { checked | columns };
                }
            }
            // A referring row that is not in the snapshot makes the statement fail, so the latest state is all it sees.
            let rows = linked(Side::Before, false);
            self.constraint_read(child, |read| ReadRecipe {
                columns: checked,
                rows,
                sight: Sight::Absence,
                cause,
                ..read
            });
        }
        Ok(())
    }

    /// PostgreSQL runs a cascade as the owner of the referring table and on the latest committed state, and so does
    /// whatever the cascade sets off. A volatile routine goes back to the snapshot, but not for the immutable functions
    /// that it calls, so all count as reading both.
    fn cascade(&mut self, child: &'c Relation, request: Request) -> Planned<(usize, ColumnSet)> {
        let outer = (self.frame.sees_latest, self.frame.is_cached);
        (self.frame.sees_latest, self.frame.is_cached) = (!self.is_firebird(), true);
        let written = self.as_owner(|planner| planner.write(child, request));
        (self.frame.sees_latest, self.frame.is_cached) = outer;
        written
    }

    fn fire_all(&mut self, written: &Written<'c>) -> Planned<()> {
        let mut fired = Vec::new();
        for &member in &written.members {
            for (at, trigger) in member.triggers.iter().enumerate() {
                let listens = |event: &Event| {
                    written.fires(*event)
                        && (*event != Event::Update
                            || trigger.columns.is_empty()
                            || written.changes(trigger.columns.iter().copied()))
                };
                // Every partition has a copy of its parent's triggers.
                if trigger.events.iter().any(listens) && !fired.contains(&trigger) {
                    fired.push(trigger);
                    let row = Some(written).filter(|_| trigger.for_each_row && trigger.timing != Timing::Instead);
                    self.fire(member, at, row)?;
                }
            }
        }
        Ok(())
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

/// The primary key, if equal values of it certainly mean one row, both before and after a change of some columns.
fn claim_key(root: &Relation, changed: ColumnSet) -> Option<Vec<ColumnId>> {
    let index = root.primary_key().filter(|index| index.unique.as_ref().is_some_and(|unique| !unique.deferrable))?;
    let exact = |column: &ColumnId| {
        let comparison = root.column_by_id(*column).map_or(Comparison::Opaque, |column| column.ty.comparison);
        !changed.contains(*column) && !matches!(comparison, Comparison::Opaque | Comparison::Caseless)
    };
    index.columns.iter().map(|column| column.filter(exact)).collect()
}
