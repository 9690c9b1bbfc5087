//! All relations of a database, with their indexes. A copy shares whatever is not changed in it, so it costs nothing.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::Arc;

use rpds::{HashTrieMapSync, RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::{Relation, RelationId, Type};
use crate::footprint::TableId;

/// The ids under each key, in their order.
type Index<K> = HashTrieMapSync<K, RedBlackTreeSetSync<RelationId>>;

#[derive(Clone, Debug, Default)]
pub struct Relations {
    by_id: RedBlackTreeMapSync<RelationId, Relation>,
    by_name: Index<String>,
    families: Index<TableId>,
    referrers: Index<TableId>,
    /// The type of each relation's rows, where the catalog does not list it among the other types.
    row_types: HashTrieMapSync<RelationId, RowType>,
}

#[derive(Clone, Debug)]
pub struct RowType {
    pub row: Arc<Type>,
    pub array: Option<Arc<Type>>,
}

fn file<K: Eq + Hash + Clone>(index: &mut Index<K>, key: K, id: RelationId) {
    match index.get_mut(&key) {
        Some(ids) => ids.insert_mut(id),
        None => index.insert_mut(key, RedBlackTreeSetSync::from_iter([id])),
    }
}

fn unfile<K: Eq + Hash + Clone>(index: &mut Index<K>, key: &K, id: RelationId) {
    if index.get_mut(key).is_some_and(|ids| ids.remove_mut(&id) && ids.is_empty()) {
        index.remove_mut(key);
    }
}

fn parents_of(relation: &Relation) -> BTreeSet<TableId> {
    relation.foreign_keys.iter().map(|key| key.parent_table).collect()
}

impl Relations {
    pub fn add(&mut self, relation: Relation) {
        file(&mut self.by_name, relation.name.clone(), relation.id);
        file(&mut self.families, relation.table, relation.id);
        parents_of(&relation).into_iter().for_each(|parent| file(&mut self.referrers, parent, relation.id));
        self.by_id.insert_mut(relation.id, relation);
    }

    pub fn remove(&mut self, id: RelationId) {
        let Some(relation) = self.by_id.get(&id) else { return };
        unfile(&mut self.by_name, &relation.name, id);
        unfile(&mut self.families, &relation.table, id);
        parents_of(relation).iter().for_each(|parent| unfile(&mut self.referrers, parent, id));
        self.by_id.remove_mut(&id);
        self.row_types.remove_mut(&id);
    }

    pub fn set_row_type(&mut self, id: RelationId, row_type: RowType) {
        self.row_types.insert_mut(id, row_type);
    }

    pub fn row_type(&self, id: RelationId) -> Option<&RowType> {
        self.row_types.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Relation> {
        self.by_id.values()
    }

    pub fn get(&self, id: RelationId) -> Option<&Relation> {
        self.by_id.get(&id)
    }

    pub fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Relation> + use<'a> {
        self.listed(self.by_name.get(name))
    }

    pub fn family(&self, table: TableId) -> impl Iterator<Item = &Relation> {
        self.listed(self.families.get(&table))
    }

    /// The relations that have a foreign key into a family.
    pub fn referrers(&self, table: TableId) -> impl Iterator<Item = &Relation> {
        self.listed(self.referrers.get(&table))
    }

    fn listed<'a>(&'a self, ids: Option<&'a RedBlackTreeSetSync<RelationId>>) -> impl Iterator<Item = &'a Relation> {
        ids.into_iter().flatten().filter_map(|id| self.by_id.get(id))
    }
}
