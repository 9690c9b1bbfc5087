//! Puts a catalog together from the server's rows, and replaces parts of it.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::queries::Server;
use super::rows::{BuiltInRows, RelationRows, RoleRow, SharedRows};
use super::types::Types;
use super::{Error, relations, routines};
use crate::catalog::{Catalog, Names, Relation, RelationId, RelationKind, Role, RoutineId, Series, Type};

/// A catalog, with what it takes to load a part of it again.
pub struct Assembly {
    pub server: Server,
    pub catalog: Catalog,
    built_ins: BuiltInRows,
    shared: SharedRows,
    /// The row types of the relations and their arrays, by their numbers.
    row_types: HashMap<u32, Arc<Type>>,
    /// The relations of which some definition could not be read.
    pub partial: BTreeSet<u32>,
    pub has_partial_routine: bool,
}

/// What else has to be loaded after some relations have been.
#[derive(Default)]
pub struct Consequences {
    pub loaded: BTreeSet<u32>,
    /// Their foreign keys lead to a table that has changed its family or the ids of its columns.
    pub referrers: BTreeSet<u32>,
    /// The printed body of a routine names one of the relations.
    pub shared: bool,
    /// A row type that other objects hold has changed.
    pub everything: bool,
}

impl Assembly {
    pub fn new(server: Server, [built_ins, shared, relations]: &[String; 3]) -> Result<Self, Error> {
        let (built_ins, shared) = (serde_json::from_str(built_ins)?, serde_json::from_str(shared)?);
        let (catalog, row_types, partial) = Default::default();
        let mut assembly = Self { server, catalog, built_ins, shared, row_types, partial, has_partial_routine: false };
        let rows: RelationRows = serde_json::from_str(relations)?;
        assembly.catalog = assembly.shared_part(&rows);
        assembly.has_partial_routine = assembly.catalog.partial;
        for (id, schema, name) in &assembly.built_ins.relations {
            assembly.catalog.add_relation(Relation::new(*id, schema, name, RelationKind::System));
        }
        assembly.add_relations(&rows);
        Ok(assembly)
    }

    /// The catalog as embedding programs get it, with the row types among [`Catalog::types`].
    pub fn with_all_types_listed(self) -> Catalog {
        let (mut catalog, relations) = (self.catalog.clone(), &self.catalog.relations);
        catalog.relations = Default::default();
        for relation in relations.all() {
            catalog.add_relation(relation.clone());
            let Some(ty) = relations.row_type(relation.id) else { continue };
            let array = ty.array.iter().map(|array| (format!("_{}", relation.name), array));
            for (name, ty) in array.chain([(relation.name.clone(), &ty.row)]) {
                catalog.types.entry(name).or_default().push((relation.schema.clone(), ty.clone()));
            }
        }
        catalog
    }

    /// A catalog without relations. `rows` may give row types that are newer than those at hand.
    fn shared_part(&self, rows: &RelationRows) -> Catalog {
        let (shared, mut catalog) = (&self.shared, Catalog::default());
        (catalog.search_path, catalog.unicode) = (self.server.search_path.clone(), shared.unicode);
        catalog.event_triggers = shared.event_triggers.iter().copied().map(RoutineId).collect();
        let roles = shared.roles_by_id();
        catalog.roles = shared.roles.iter().map(|row| (row.name.clone(), role(row, &roles))).collect();
        let types = Types::new(shared, rows, &self.row_types);
        routines::add(&self.built_ins, shared, &types, &mut catalog);
        types.publish(&mut catalog);
        let (particulars, version) = (&mut catalog.particulars, self.server.version);
        particulars.shows_used_tables = shared.shows_locks && shared.shows_used_tables;
        (particulars.shows_locks, particulars.flushes_counters) = (shared.shows_locks, shared.flushes_counters);
        particulars.default_levels.clone_from(&shared.default_levels);
        particulars.merge_follows_updates =
            matches!((version / 10_000, version % 10_000), (15, ..18) | (16, ..14) | (17, ..10) | (18, ..4));
        catalog
    }

    fn add_relations(&mut self, rows: &RelationRows) {
        let types = Types::new(&self.shared, rows, &self.row_types);
        self.partial.extend(relations::add(rows, &types, &self.shared.roles_by_id(), &mut self.catalog));
        let row_types = types.publish_row_types(&mut self.catalog);
        self.row_types.extend(row_types);
        self.catalog.partial = self.has_partial_routine || !self.partial.is_empty();
    }

    /// Replaces all but the relations. False if those hold something that has changed, and must be loaded again too.
    pub fn replace_shared(&mut self, server: Server, document: &str) -> Result<bool, Error> {
        let old = std::mem::replace(&mut self.shared, serde_json::from_str(document)?);
        self.server = server;
        let mut catalog = self.shared_part(&RelationRows::default());
        self.has_partial_routine = catalog.partial;
        catalog.partial |= !self.partial.is_empty();
        let (new, kept) = (&mut catalog.particulars, std::mem::take(&mut self.catalog.particulars));
        new.checked_types.extend(kept.checked_types.iter().filter(|id| self.row_types.contains_key(id)));
        (new.policies, new.row_casts) = (kept.policies, kept.row_casts);
        new.valid_checks = kept.valid_checks;
        new.unchecked_foreign_keys = kept.unchecked_foreign_keys;
        new.unvalidated_foreign_keys = kept.unvalidated_foreign_keys;
        new.deferrable_foreign_keys = kept.deferrable_foreign_keys;
        catalog.relations = std::mem::take(&mut self.catalog.relations);
        self.catalog = catalog;
        Ok(self.shared.only_adds_or_drops_since(&old))
    }

    /// Replaces the relations in the document. Those among `asked` that it lacks have been dropped.
    pub fn replace_relations(&mut self, asked: &BTreeSet<u32>, document: &str) -> Result<Consequences, Error> {
        let (rows, old) = (serde_json::from_str::<RelationRows>(document)?, self.catalog.relations.clone());
        let wanted = || rows.relations.iter().filter(|row| row.is_wanted);
        let loaded = BTreeSet::from_iter(wanted().map(|row| row.id).chain(asked.iter().copied()));
        loaded.iter().for_each(|id| self.remove(RelationId(*id)));
        self.add_relations(&rows);

        let new = &self.catalog.relations;
        let (mut names, mut referrers, mut has_family) = (Names::new(), BTreeSet::new(), false);
        for id in loaded.iter().copied().map(RelationId) {
            let (before, after) = (old.get(id), new.get(id));
            for (relation, among) in before.map(|each| (each, &old)).into_iter().chain(after.map(|each| (each, new))) {
                has_family |= among.family(relation.table).nth(1).is_some();
                let parents = relation.foreign_keys.iter().map(|key| key.parent_table).collect::<HashSet<_>>();
                let parents = parents.into_iter().flat_map(|parent| among.family(parent));
                names.extend(parents.chain([relation]).map(|each| each.name.clone()));
                // DROP INDEX finds its table by the name of the index.
                names.extend(relation.indexes.iter().map(|index| index.name.clone()));
            }
            if let Some((before, _)) = before.zip(after).filter(|(before, after)| is_renumbered(before, after)) {
                referrers.extend(old.referrers(before.table).map(|referrer| referrer.id.0));
            }
        }
        match has_family {
            true => self.catalog.series = Series::default(),
            false => self.catalog.series.advance(names),
        }
        let has_other_type = |id| {
            old.row_type(id)
                .zip(self.catalog.relations.row_type(id))
                .is_some_and(|(before, after)| before.row != after.row)
        };
        Ok(Consequences {
            shared: wanted().any(|row| row.is_in_routine),
            everything: wanted().any(|row| row.has_used_row_type && has_other_type(RelationId(row.id))),
            referrers: &referrers - &loaded,
            loaded,
        })
    }

    fn remove(&mut self, id: RelationId) {
        let Catalog { relations, particulars, .. } = &mut self.catalog;
        for ty in relations.row_type(id).into_iter().flat_map(|ty| ty.array.iter().chain([&ty.row])) {
            for id in ty.ids.first().into_iter() {
                self.row_types.remove(id);
                particulars.checked_types.remove(id);
            }
        }
        relations.remove(id);
        particulars.policies.remove_mut(&id);
        particulars.valid_checks.remove_mut(&id);
        particulars.row_casts.remove(&id);
        particulars.unchecked_foreign_keys.remove(&id);
        particulars.unvalidated_foreign_keys.remove(&id);
        particulars.deferrable_foreign_keys.remove(&id);
        self.partial.remove(&id.0);
    }
}

/// Whether the table or one of its columns has another id, so that foreign keys no longer lead to it.
fn is_renumbered(before: &Relation, after: &Relation) -> bool {
    let ids = after.columns.iter().map(|column| column.id).collect::<HashSet<_>>();
    before.table != after.table || before.columns.iter().any(|column| !ids.contains(&column.id))
}

fn role(row: &RoleRow, roles: &HashMap<u32, &RoleRow>) -> Role {
    let (mut holds, mut pending) = (BTreeSet::new(), vec![row]);
    while let Some(held) = pending.pop() {
        if holds.insert(held.name.clone()) {
            pending.extend(held.inherits.iter().filter_map(|id| roles.get(id)));
        }
    }
    let reads_everything = row.superuser || holds.contains("pg_read_all_data");
    Role { holds, reads_everything, bypasses_row_security: row.superuser || row.bypasses_row_security }
}
