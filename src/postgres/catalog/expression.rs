//! What a stored expression tree refers to.
//!
//! The trees are lists of `:field value` pairs in which constants are printed as numbers, so no text of a user's can
//! pass for a field.

#[derive(Default)]
pub struct References {
    /// Column numbers. 0 is the whole row, and system columns are negative.
    pub columns: Vec<i16>,
    pub routines: Vec<u32>,
    /// The types that it casts to.
    pub types: Vec<u32>,
}

impl References {
    pub fn of<'a>(trees: impl IntoIterator<Item = &'a String>) -> Self {
        let mut found = Self::default();
        for tree in trees {
            let words = tree.split([' ', '{', '}', '(', ')']);
            for (field, value) in words.clone().zip(words.skip(1)) {
                match field {
                    ":varattno" => found.columns.extend(value.parse::<i16>()),
                    ":funcid" | ":opfuncid" => found.routines.extend(value.parse().ok().filter(|id: &u32| *id != 0)),
                    ":resulttype" => found.types.extend(value.parse::<u32>()),
                    _ => {}
                }
            }
        }
        found
    }
}
