//! When an access happened, in a transaction whose statements each take a snapshot of their own.

use super::ColumnSet;

/// The ticks are those of the certifier's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timing {
    /// Before the statement left for the backend.
    pub sent: u64,
    /// After its reply, or [`Timing::OPEN`] if the access may happen up to the commit.
    pub answered: u64,
    pub manner: Manner,
}

/// What a read sees of the commits that land while its statement runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Any of them, or none.
    Unknown,
    /// Those before one moment, which is the same for all reads of the statement.
    OneSnapshot,
    /// It locks the rows that it uses, so it sees their newest versions, and those stay so until the transaction ends.
    /// It can miss only a row that a change of the `deciding` columns has brought among them.
    Locking { deciding: ColumnSet },
    /// It waits for whoever is inserting such a row, and then sees it, as ON CONFLICT DO NOTHING does.
    AwaitingInserts,
}

impl Timing {
    pub const OPEN: u64 = u64::MAX;

    /// The same, for a read that has to hold until the verdict.
    pub fn left_open(self) -> Self {
        let manner = if self.manner == Manner::OneSnapshot { Manner::Unknown } else { self.manner };
        Self { answered: Self::OPEN, manner, ..self }
    }
}
