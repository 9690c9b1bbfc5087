//! Why an access covers more rows than its statement touched.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Widening {
    Join,
    Variable,
    Condition,
    Collation,
    Value,
    Limit,
    RowSecurity,
    Cascade,
    Images,
    UnknownCode,
    Memory,
    /// The rows are certain, but not which transaction saw the other.
    Timing,
}

impl Widening {
    /// The cause, in words for a developer.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Join => "its keys come from a join or a subquery",
            Self::Variable => "its keys come from a variable or a recursive query",
            Self::Condition => "only the server can evaluate one of its conditions",
            Self::Collation => "only the server knows the order of its collation",
            Self::Value => "one of its values could not be read exactly",
            Self::Limit => "only the server knows where its LIMIT, min or max stops",
            Self::RowSecurity => "only the server knows which rows its policies admit",
            Self::Cascade => "the rows that a cascade reaches are not known",
            Self::Images => "some values of the rows that it wrote are not known",
            Self::UnknownCode => "it runs code that could not be analysed",
            Self::Timing => "a commit landed while a snapshot was being taken",
            Self::Memory => "its transaction's footprint was widened to fit in memory",
        }
    }
}
