//! The labels whose values are known beforehand. Each is an enum, so its counters exist from the start, at zero.

use crate::certify::{Mode, Request};
use crate::footprint::Widening;
use crate::transaction::{AbortReason, Exemption, RetryOutcome};

pub(super) trait Label: Copy + PartialEq + 'static {
    const ALL: &[Self];

    fn text(self) -> &'static str;
}

macro_rules! label {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        label!(for $name { $($variant = $text,)+ });
    };
    (for $name:ident { $($variant:ident = $text:literal,)+ }) => {
        impl Label for $name {
            const ALL: &[Self] = &[$(Self::$variant),+];

            fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }
    };
}

label!(for Widening {
    Join = "join",
    Variable = "variable",
    Condition = "condition",
    Collation = "collation",
    Value = "value",
    Limit = "limit",
    RowSecurity = "row_security",
    Cascade = "cascade",
    Images = "images",
    UnknownCode = "unknown_code",
    Memory = "memory",
    Timing = "timing",
});

label!(for AbortReason {
    Unsafe = "unsafe",
    WriteConflict = "write_conflict",
    Deadlock = "deadlock",
    Daemon = "daemon",
    Other = "other",
});

label!(AbortVisibility {
    /// The client got the error.
    Visible = "visible",
    /// A replay took the transaction's place.
    Hidden = "hidden",
});

label!(for RetryOutcome {
    Resumed = "resumed",
    Conflicted = "conflicted",
    Diverged = "diverged",
    Exhausted = "exhausted",
    Ineligible = "ineligible",
    Cancelled = "cancelled",
});

label!(
    /// How much a statement was assumed to touch.
    Scope {
        Table = "table",
        Everything = "everything",
    }
);

label!(ConnectionRefusal {
    TooMany = "too_many",
    NotReady = "not_ready",
    LoginTimeout = "login_timeout",
    LoginFailed = "login_failed",
    Tls = "tls",
    Malformed = "malformed",
    BackendUnreachable = "backend_unreachable",
});

label!(
    /// Whether the proxy admits clients, and if not, why.
    Readiness {
        Starting = "starting",
        Ready = "ready",
        /// Another proxy certifies for the database.
        Standby = "standby",
        BackendUnreachable = "backend_unreachable",
        Draining = "draining",
    }
);

label!(Access {
    ReadOnly = "read_only",
    ReadWrite = "read_write",
});

label!(
    /// Whether a cycle was seen on snapshots, or worked out for a READ COMMITTED transaction.
    Evidence {
        Snapshot = "snapshot",
        Inferred = "inferred",
        /// Its rows or its order are not known well enough to tell.
        Undecided = "undecided",
    }
);

label!(for Exemption {
    Role = "role",
    Application = "application",
    Request = "request",
});

label!(
    /// How a wait in the queue ended.
    QueueOutcome {
        Granted = "granted",
        Expired = "expired",
        Deadlocked = "deadlocked",
        Cancelled = "cancelled",
    }
);

label!(
    /// What enforcement would do with a transaction whose conflict `observe` has let through.
    Forecast {
        Spared = "spared",
        Queued = "queued",
        Refused = "refused",
    }
);

impl Forecast {
    pub(crate) fn of(request: &Request) -> Self {
        match (request.read_committed, request.footprint.writes.is_empty()) {
            (true, true) => Self::Spared,
            (true, false) => Self::Queued,
            (false, _) => Self::Refused,
        }
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Spared => "enforcement would let it read one snapshot",
            Self::Queued => "enforcement would refuse it at first, and then queue its read",
            Self::Refused => "enforcement would refuse it",
        }
    }
}

label!(Reload {
    Success = "success",
    Failure = "failure",
});

label!(for Mode {
    Ssi = "ssi",
    Precise = "precise",
    Validate = "validate",
    Declarative = "declarative",
    Daemon = "daemon",
    Observe = "observe",
});
