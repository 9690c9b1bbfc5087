//! The columns that stored text was compiled against, for a database that goes on running it as it was compiled.

use foldhash::{HashMap, HashSet};

use super::{RelationId, RoutineId};

/// The owner of a stored text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dependent {
    View(RelationId),
    Routine(RoutineId),
}

/// The columns that one text uses, by the name of their relation. A column that is not listed may have been added after
/// the text was compiled, so a name in the text need not mean it.
#[derive(Clone, Debug, Default)]
pub struct Dependencies(HashMap<String, HashSet<String>>);

impl Dependencies {
    pub fn add(&mut self, relation: &str, column: &str) {
        self.0.entry(relation.to_owned()).or_default().insert(column.to_owned());
    }

    pub fn includes(&self, relation: &str, column: &str) -> bool {
        self.0.get(relation).is_some_and(|columns| columns.contains(column))
    }
}
