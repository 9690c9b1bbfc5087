//! A place in the queue, and when two are in each other's way.

use crate::footprint::{Origin, Read, Write};

#[derive(Clone, Debug)]
pub enum Place {
    /// For rows that are to stay as they are until the transaction ends. With `for_update`, it is likely to write them.
    Read {
        read: Read,
        for_update: bool,
    },
    Write(Write),
    /// Transactions that take their places in orders that deadlock go one at a time, from this statement on.
    Turn(Origin),
}

impl Place {
    pub fn statement(&self) -> &Origin {
        match self {
            Self::Read { read, .. } => &read.origin,
            Self::Write(write) => &write.origin,
            Self::Turn(statement) => statement,
        }
    }

    /// It only schedules, so it need not be sure.
    pub fn blocks(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Read { read: ours, for_update }, Self::Read { read: theirs, for_update: also }) => {
                (*for_update || *also) && ours.extent == theirs.extent && ours.rows.intersects(&theirs.rows)
            }
            // A new row's generated key is not known yet, and would seem to be every reader's.
            (Self::Read { read, .. }, Self::Write(write)) | (Self::Write(write), Self::Read { read, .. }) => {
                read.overlaps(write) && (!write.before.is_none() || read.certainly_overlaps(write))
            }
            // The backend would order these itself, but perhaps the other way round.
            (Self::Write(ours), Self::Write(theirs)) => {
                ours.extent == theirs.extent
                    && ours.before == theirs.before
                    && !ours.before.is_none()
                    && !ours.before.is_all()
            }
            (Self::Turn(_), other) | (other, Self::Turn(_)) => matches!(other, Self::Turn(_)),
        }
    }
}
