//! The actions of ALTER TABLE that no snapshot can tell from a change made before it.

use super::cursor::Cursor;
use crate::sql::analysis::syntax::InPlace;

/// These have the table rewritten, or let the analysis rely on something that an older snapshot may not show.
const NOT_IN_PLACE: &str = "primary unique exclude generated";

/// `actions` is what follows the name of the table.
pub fn in_place(actions: Cursor) -> Option<InPlace> {
    let mut all = InPlace::default();
    for mut action in actions.split(",") {
        if action.eat("add") {
            let is_constraint = action.peek(0).is_any("constraint check foreign not");
            let has_not_null = action.rest().windows(2).any(|pair| pair[0].is("not") && pair[1].is("null"));
            // Without a default, NOT NULL holds only because the table is empty now.
            let has_default = action.rest().windows(2).any(|pair| pair[0].is("default") && !pair[1].is("null"));
            if action.contains(NOT_IN_PLACE) || has_not_null && (is_constraint || !has_default) {
                return None;
            }
            all.adds_column |= !is_constraint;
            all.checks_rows |= action.contains("check references");
        } else if action.sees("validate constraint") {
            all.checks_rows = true;
        } else if action.eat("alter") {
            action.eat("column");
            action.label().ok()?;
            ["set default", "drop default", "drop not null", "set statistics"].iter().find(|each| action.sees(each))?;
        } else if !(action.peek(0).is_any("set reset") && action.peek(1).is("(")) {
            return None;
        }
    }
    Some(all)
}
