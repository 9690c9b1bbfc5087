//! The values that a statement makes up and shows to its client: numbers from sequences, uuids and times.

/// Whether a replay can give the client the same values again.
#[derive(Debug, Default)]
pub(crate) enum Generated {
    /// It shows none.
    #[default]
    Nothing,
    /// It is a query of no table, so a replay can repeat its rows without working them out.
    Rows,
    /// It is an INSERT of VALUES, in which a replay can write them out.
    Columns(GeneratedInsert),
    /// A replay would show others.
    Unrepeatable,
}

#[derive(Debug)]
pub(crate) struct GeneratedInsert {
    /// The columns that each row of VALUES goes to.
    pub given: Vec<String>,
    /// The columns that hold generated values, each with its place among the appended columns of RETURNING.
    pub generated: Vec<(String, usize)>,
}
