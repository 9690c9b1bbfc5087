//! Finds code that releases all of a session's advisory locks, whether or not the analysis understands it.

use foldhash::HashSet;

use crate::catalog::Catalog;
use crate::sql::analysis::Source;

const UNLOCK_ALL: &str = "pg_advisory_unlock_all";

/// Whether the function's name occurs in the statement, in any trigger's routine, or in a routine that those name in
/// turn. Words inside strings count, since dynamic SQL may run them.
pub fn may_unlock_all(source: &Source, catalog: &Catalog) -> bool {
    let statement = String::from_utf8_lossy(source.shape());
    let triggers = catalog.relations().flat_map(|relation| &relation.triggers);
    let mut seen: HashSet<_> = triggers.map(|trigger| trigger.routine).collect();
    let mut pending: Vec<_> =
        seen.iter().filter_map(|id| catalog.routine(*id)?.body.text()).chain([&*statement]).collect();
    while let Some(code) = pending.pop() {
        for word in code.split(|letter: char| !letter.is_alphanumeric() && letter != '_') {
            let folded = word.to_ascii_lowercase();
            if folded == UNLOCK_ALL {
                return true;
            }
            let named = catalog.routines_named(word).chain(catalog.routines_named(&folded));
            pending.extend(named.filter(|routine| seen.insert(routine.id)).filter_map(|routine| routine.body.text()));
        }
    }
    false
}
