//! DDL: what it does to rows, and how much of the schema it can change.

use super::routine::is_users;
use super::{PlanResult, Planner};
use crate::catalog::{Event, Reach, Relation};
use crate::footprint::{Extent, TableId, Visibility};
use crate::sql::analysis::syntax::{Definition, Name};
use crate::sql::analysis::template::ReadTemplate;

const SERIAL_TYPES: [&str; 6] = ["serial", "smallserial", "bigserial", "serial2", "serial4", "serial8"];

impl<'c> Planner<'c> {
    pub(super) fn define(&mut self, definition: &Definition) -> PlanResult<()> {
        let is_by_itself = self.scans.is_empty() && self.marks.routines == 0;
        self.schema_use.alters_only = self.reach_of(definition);
        self.effects.changes_session |= self.may_change_session(definition);
        self.touch_rows(definition)?;
        self.schema_use.is_only_ddl = is_by_itself
            && self.schema_use.alters_only.is_some()
            && self.marks.routines == 0
            && self.pending_routines.is_empty();
        Ok(())
    }

    /// A change of one member of a family can reach all, and one of an index reaches its table.
    fn reach_of(&self, definition: &Definition) -> Option<Reach> {
        let (words, made) = definition.confined_to.as_ref()?;
        let indexed = |relation: &&Relation| relation.indexes.iter().any(|index| words.contains(&index.name));
        let is_drop_of_index = definition.drops && words.iter().any(|word| word == "index");
        let tables = is_drop_of_index.then(|| self.catalog.relations().filter(indexed));
        let named =
            words.iter().flat_map(|word| self.catalog.relations_named(word)).chain(tables.into_iter().flatten());
        let families = std::collections::BTreeSet::from_iter(named.map(|relation| relation.table));
        let relatives =
            families.into_iter().flat_map(|table| self.catalog.family(table)).map(|relation| &relation.name);
        let may_be_table = |word: &&String| self.context.catalog.is_none() || self.private_tables.contains(*word);
        let names = relatives.chain(words.iter().filter(may_be_table)).chain(made).cloned().collect();
        Some(Reach::Named { names, routines: definition.defines_routines })
    }

    /// A new schema, the temporary one included, can change what the search path holds. And DDL may run code that the plan
    /// does not follow, such as an index's expression.
    fn may_change_session(&self, definition: &Definition) -> bool {
        let (Some((words, _)), Some(environment)) = (&definition.confined_to, self.context.environment) else {
            return true;
        };
        let catalog = self.catalog;
        let is_temporary = |word: &str| matches!(word, "temp" | "temporary") || word.contains("pg_temp");
        self.context.catalog.is_none()
            || words.is_empty()
            || environment.settings.get("search_path").is_none_or(|path| path.to_ascii_lowercase().contains("pg_temp"))
            || words.iter().any(|word| is_temporary(word) || catalog.routines_named(word).any(is_users))
            || catalog
                .operators
                .values()
                .flatten()
                .any(|operator| catalog.routine(operator.routine).is_none_or(is_users))
            || catalog.particulars.type_routines.iter().any(|id| catalog.routine(*id).is_none_or(is_users))
    }

    /// Whether an ALTER TABLE leaves the rows of a table where they are. A new column has them rewritten if its default is
    /// volatile, or its type is a domain or has a user's cast.
    fn alters_in_place(&self, definition: &Definition, table: &Relation) -> bool {
        let is_volatile = |name: &Name| {
            let routines = name.last().into_iter().flat_map(|name| self.catalog.routines_named(name));
            routines
                .into_iter()
                .any(|routine| is_users(routine) || self.catalog.particulars.of_routine(routine.id).volatile)
        };
        let is_computed_type = |name: &Name| {
            name.last().is_some_and(|name| {
                SERIAL_TYPES.contains(&name.as_str())
                    || self.catalog.types_named(name).any(|(_, ty)| ty.ids.len() > 1 || !ty.casts.is_empty())
            })
        };
        let may_rewrite = || {
            // A function can be called as a field of its argument, so any name may be a call.
            definition.mentioned.iter().any(|name| is_volatile(name) || is_computed_type(name))
                || definition.operators.iter().any(|symbol| self.catalog.operators.contains_key(symbol))
                || self.catalog.particulars.has_own_casts
        };
        definition
            .in_place
            .as_ref()
            .is_some_and(|in_place| !(table.inheritance || in_place.adds_column && may_rewrite()))
    }

    /// Only the partition's own rows leave the family, so only those are disrupted there.
    fn detach(&mut self, partition: &'c Relation) -> PlanResult<()> {
        let scan = self.scans.len();
        self.relation(partition)?;
        let rows = self.scans.get_mut(scan).filter(|_| !partition.row_security).map(|scan| {
            scan.discarded = true;
            scan.need().project(&scan.vars).without_learnt()
        });
        self.write_whole(Extent::Table(partition.table), Event::Delete, true);
        if let Some((write, rows)) = self.template.writes.last_mut().zip(rows) {
            write.before = rows;
        }
        self.write_whole(Extent::Table(TableId(partition.id.0)), Event::Update, true);
        // No row of another table may refer to the partition's.
        for (child, _) in self.catalog.references_to(partition.table) {
            self.read(child, |read| ReadTemplate { visibility: Visibility::Latest, ..read });
        }
        Ok(())
    }

    /// Reads and writes a whole table, in a way that snapshots do not hide.
    pub(super) fn disrupt(&mut self, relation: &Relation, event: Event) {
        self.effects.writes = true;
        let mut tables = self.catalog.disrupted_with(relation);
        if !tables.is_empty() {
            // DDL scans the latest committed rows. If it fails or is rolled back, its write is dropped, and only this
            // read records what it saw.
            let visibility = if self.effects.changes_schema { Visibility::Latest } else { Visibility::Snapshot };
            self.read(relation, |read| ReadTemplate { visibility, ..read });
        }
        // Only DDL can take a relation out of its family, so TRUNCATE disrupts the family's id alone.
        tables.retain(|table| self.effects.changes_schema || *table == relation.table);
        for table in tables {
            self.write_whole(Extent::Table(table), event, true);
        }
    }

    fn touch_rows(&mut self, definition: &Definition) -> PlanResult<()> {
        (self.effects.writes, self.effects.changes_schema) = (true, true);
        self.run_routines(&self.catalog.event_triggers)?;
        for word in definition.confined_to.iter().flat_map(|(words, _)| words) {
            self.note_name(word);
        }
        let needs_catalog = !definition.tables.is_empty() || !definition.schemas.is_empty();
        if definition.anything || needs_catalog && self.context.catalog.is_none() {
            self.fall_back_on_everything("it may change or drop any table");
            self.read_extent(Extent::Everything, |read| read);
            self.write_whole(Extent::Everything, Event::Update, true);
            return Ok(());
        }
        if let Some(name) = &definition.detached {
            return self.existing(name)?.into_iter().try_for_each(|partition| self.detach(partition));
        }
        let absence = |read| ReadTemplate { visibility: Visibility::Absence, ..read };
        let mut is_in_place = definition.in_place.is_some();
        let event = if definition.drops { Event::Truncate } else { Event::Update };
        for name in definition.tables.iter().chain(&definition.perhaps_tables) {
            let found = self.relations(name);
            // A table that is not found is missing from our catalog, or does not exist, in which case the statement
            // fails or says IF EXISTS.
            self.effects.unknown_name |= found.is_empty() && definition.tables.contains(name);
            for relation in found {
                match definition.in_place.as_ref().filter(|_| self.alters_in_place(definition, relation)) {
                    Some(in_place) => {
                        self.schema_use
                            .extended
                            .extend((in_place.adds_column && !relation.temporary).then_some(relation.table));
                        // A constraint that has held keeps out the rows that would break it.
                        if in_place.checks_rows {
                            self.read(relation, absence);
                        }
                    }
                    None => {
                        is_in_place = false;
                        self.disrupt(relation, event);
                    }
                }
            }
        }
        let in_schemas = self.catalog.relations().filter(|relation| definition.schemas.contains(&relation.schema));
        in_schemas.for_each(|relation| self.disrupt(relation, event));
        let mut checked: Vec<_> = definition.checked.iter().flat_map(|name| self.relations(name)).collect();
        for table in definition.tables.iter().filter(|_| definition.validates).flat_map(|name| self.relations(name)) {
            let keys = self.catalog.family(table.table).flat_map(|member| &member.foreign_keys);
            checked.extend(keys.filter_map(|key| self.catalog.relation_by_id(key.parent)));
            checked.extend(self.catalog.references_to(table.table).map(|(child, _)| child));
        }
        let visibility = if is_in_place { Visibility::Absence } else { Visibility::Latest };
        for relation in checked {
            self.schema_use.referenced.extend(is_in_place.then_some(relation.table));
            self.read(relation, |read| ReadTemplate { visibility, ..read });
        }
        let has_catalog = self.context.catalog.is_some();
        if definition.clears_any || !definition.cleared.is_empty() && !has_catalog {
            self.read_extent(Extent::Everything, absence);
        }
        for name in definition.cleared.iter().filter(|_| has_catalog) {
            let found = self.relations(name);
            self.effects.unknown_name |= found.is_empty();
            found.into_iter().for_each(|relation| self.read(relation, absence));
        }
        for name in &definition.mentioned {
            self.make_value_of(name);
        }
        let operators = definition.operators.iter().filter_map(|symbol| self.catalog.operators.get(symbol)).flatten();
        self.pending_routines.extend(operators.map(|operator| operator.routine));
        for table in definition
            .tables
            .iter()
            .filter(|_| definition.rechecks)
            .flat_map(|name| self.relations(name))
            .collect::<Vec<_>>()
        {
            let checks = self.members(table).into_iter().flat_map(|member| &member.checks);
            self.pending_routines.extend(checks.flat_map(|check| &check.routines));
        }
        let routines: Vec<_> = definition.called.iter().flat_map(|name| self.routines(name)).collect();
        routines.into_iter().try_for_each(|routine| self.invoke(routine, &[]))
    }
}
