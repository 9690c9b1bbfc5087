//! Giving up on a statement.

use super::template::{AccessTemplate, ReadTemplate, WriteTemplate};
use super::{Directives, Effects, Fallback, Plan, SessionUse, Source};
use crate::catalog::Event;
use crate::footprint::{Extent, Widening};

/// A reason to assume that a statement may do anything.
#[derive(Debug)]
pub struct Unanalyzable {
    why: String,
    /// The innermost view or routine in which it arose.
    place: Option<String>,
    unknown_name: bool,
}

impl Unanalyzable {
    pub fn new(why: impl Into<String>) -> Self {
        Self { why: why.into(), place: None, unknown_name: false }
    }

    pub fn too_deep() -> Self {
        Self::new("it is nested too deeply to analyse")
    }

    pub fn dynamic() -> Self {
        Self::new("it runs dynamic SQL")
    }

    pub fn too_large() -> Self {
        Self::new("it is too large to analyse")
    }

    pub fn unknown(what: &str, name: &[String]) -> Self {
        Self {
            unknown_name: true,
            ..Self::new(format!("it names {what} {}, which is not in the catalog", name.join(".")))
        }
    }

    pub fn inside(mut self, place: &str) -> Self {
        self.place.get_or_insert_with(|| place.into());
        self
    }

    /// The plan that reads and writes everything. `commits` says whether the kind of statement can end a transaction.
    pub fn into_plan(self, source: &Source, commits: bool, directives: &Directives) -> Plan {
        let Self { why, place, unknown_name } = self;
        let origin = source.origin();
        let why = place.map_or_else(|| why.clone(), |place| format!("in {place}: {why}"));
        let read =
            ReadTemplate { widening: Some(Widening::UnknownCode), ..ReadTemplate::whole(Extent::Everything, None) };
        let (writes, changes_schema, changes_session, irreversible) = (true, true, true, true);
        Plan {
            exports_snapshot: source.dialect.language().exports_snapshot(&origin),
            origin,
            effects: Effects {
                writes,
                changes_schema,
                changes_session,
                irreversible,
                commits,
                defers: false,
                unknown_name,
            },
            returning: None,
            reached: Default::default(),
            revisions: 0,
            schema_use: Default::default(),
            widenings: Vec::new(),
            look: None,
            generated: Default::default(),
            named_settings: Vec::new(),
            session_use: SessionUse { calls_routines: true, opens_cursors: true, ..SessionUse::default() },
            fallbacks: vec![Fallback { table: None, why }],
            template: AccessTemplate {
                reads: Vec::from_iter((!directives.skip_reads).then_some(read)),
                writes: vec![WriteTemplate::whole(Extent::Everything, Event::Update, None)],
                ..AccessTemplate::default()
            },
        }
    }
}
