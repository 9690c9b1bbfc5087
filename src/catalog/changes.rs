//! How far a change of the schema reaches, and what has changed from one catalog to the next.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

pub type Names = BTreeSet<String>;

/// What some DDL may have changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Only the relations of these names, in any schema. With `routines`, also routines of these names.
    Named {
        names: Names,
        routines: bool,
    },
    Anything,
}

impl Default for Reach {
    fn default() -> Self {
        Self::Named { names: Names::new(), routines: false }
    }
}

impl Reach {
    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Named { names, routines }, Self::Named { names: more, routines: also }) => {
                names.extend(more.iter().cloned());
                *routines |= also;
            }
            _ => *self = Self::Anything,
        }
    }

    pub fn names(&self) -> Option<&Names> {
        if let Self::Named { names, .. } = self { Some(names) } else { None }
    }
}

/// A catalog's place in a series of catalogs that differ only in a few relations each. A load of anything else starts a new
/// series.
#[derive(Clone, Debug, Default)]
pub struct Series {
    identity: Arc<()>,
    position: u64,
    /// The names of the relations that changed at each of the last steps, the newest first.
    steps: VecDeque<Arc<Names>>,
}

impl Series {
    const MAX_STEPS: usize = 256;

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn advance(&mut self, changed: Names) {
        self.position += 1;
        self.steps.truncate(Self::MAX_STEPS - 1);
        self.steps.push_front(changed.into());
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.identity, &other.identity)
    }

    /// What has changed since an earlier position. `None` if that is no longer known.
    pub fn steps_since(&self, position: u64) -> Option<impl Iterator<Item = &Names>> {
        let count =
            usize::try_from(self.position.checked_sub(position)?).ok().filter(|count| *count <= self.steps.len())?;
        Some(self.steps.iter().take(count).map(|names| &**names))
    }
}
