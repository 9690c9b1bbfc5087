//! The text that is being planned: the client's statement, or a view, rule or routine behind it.

use std::rc::Rc;
use std::sync::Arc;

use super::dynamic::TriggerCall;
use super::routine::is_users;
use super::scope::{Heading, Sym};
use super::variable::Followed;
use super::{Level, PlanResult, Planner};
use crate::catalog::{Dependencies, Event, Operator, Relation, RelationId, RelationKind, Routine, RoutineId, Type};
use crate::footprint::ColumnSet;
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::dialect::SchemaKind;
use crate::sql::analysis::template::Cause;
use crate::sql::token::Lexing;

/// The schemas in which unqualified names are looked up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Path {
    /// The first that has the name wins.
    Exact(Rc<[String]>),
    /// The name may be in any of these. The role is not known, so neither is which of the schemas it may use.
    Among(Rc<[String]>),
    Any,
}

#[derive(Clone, Debug)]
pub struct Frame {
    /// The path in force, which the routines that are called from here inherit.
    pub path: Path,
    /// The names were looked up when the text was stored, and are qualified unless they are built in.
    pub bound: bool,
    /// Set if the text runs as it was compiled, against a schema that may have gained or moved columns since.
    pub dependencies: Option<Arc<Dependencies>>,
    pub lexing: Lexing,
    /// It is not the client's statement.
    pub stored: bool,
    /// No user's operator can stand in for a built-in comparison in the current statement.
    pub trusts_operators: bool,
    pub cause: Option<Cause>,
    /// An exception handler may undo a write and carry on.
    pub catches: bool,
    /// Its queries run on the latest committed state, and not on the transaction's snapshot.
    pub sees_latest: bool,
    /// It is a cursor's query. The routines that it calls run as it is fetched, under any search path.
    pub is_fetched_later: bool,
    /// Firebird compiles it once for the attachment, and not anew for each statement.
    pub is_cached: bool,
    /// It is the query of a common table expression.
    pub in_cte: bool,
    /// Whether `session_replication_role` is `replica`, if that is known.
    pub replica: Option<bool>,
    /// Its expressions mean what they would in a statement of the session's: it has the same role and settings.
    pub has_session_settings: bool,
    /// Its tables are used with the privileges of the session's role, and so under that role's policies.
    pub has_session_privileges: bool,
    /// The operators of the current statement would be the same ones in a statement of the session's.
    pub has_session_operators: bool,
    /// A text argument of its routine may bring a collation, which its variables would take.
    pub has_foreign_collation: bool,
    pub locals: Locals,
}

/// The names that a routine or a rule adds to those of the tables.
#[derive(Clone, Debug, Default)]
pub struct Locals {
    pub routine: String,
    /// The values of `$1`, `$2` and so on.
    pub positional: Vec<Sym>,
    pub named: Vec<(String, Sym)>,
    /// NEW and OLD.
    pub records: Vec<(&'static str, Heading)>,
    pub transition_tables: Vec<String>,
    /// The fields of record variables whose values are followed.
    pub fields: Vec<([String; 2], Sym)>,
    /// Where the values go that are assigned to the variables which are followed.
    pub followed: Vec<Followed>,
    pub trigger: Option<TriggerCall>,
    /// A procedural language: any name that is no column is a variable, and a declared one may hide a column.
    pub procedural: bool,
}

impl Frame {
    pub fn session(path: Path, lexing: Lexing, replica: Option<bool>) -> Self {
        let (bound, stored, catches) = (false, false, false);
        Self {
            path,
            bound,
            dependencies: None,
            lexing,
            stored,
            trusts_operators: true,
            cause: None,
            catches,
            sees_latest: false,
            is_fetched_later: false,
            is_cached: false,
            in_cte: false,
            replica,
            has_session_settings: true,
            has_session_privileges: true,
            has_session_operators: true,
            has_foreign_collation: false,
            locals: Locals::default(),
        }
    }

    /// The frame of text that the database keeps, when it is reached from this one.
    pub fn stored(&self, bound: bool) -> Self {
        let lexing = Lexing { utf8: true, standard_strings: bound || self.lexing.standard_strings };
        let Self { cause, catches, sees_latest, is_cached, .. } = *self;
        let (path, replica) = if self.is_fetched_later { (Path::Any, None) } else { (self.path.clone(), self.replica) };
        let Self { has_session_settings, has_session_privileges, has_foreign_collation, .. } = *self;
        Self {
            bound,
            stored: true,
            cause,
            catches,
            sees_latest,
            is_cached,
            has_session_settings,
            has_session_privileges,
            has_foreign_collation,
            ..Self::session(path, lexing, replica)
        }
    }

    pub fn variable(&self, name: &[String]) -> Option<Sym> {
        let Locals { routine, named, records, procedural, fields, .. } = &self.locals;
        let find = |wanted: &String| named.iter().find(|(name, _)| name == wanted).map(|(_, sym)| sym.clone());
        let known = match name {
            [variable] => find(variable),
            _ if let Some((_, sym)) = fields.iter().find(|(field, _)| field == name) => Some(sym.clone()),
            [first, ..] if find(first).is_some() => Some(Sym::Opaque),
            [label, variable] if label == routine => find(variable),
            [record, field] => {
                records.iter().find(|(name, _)| name == record).and_then(|(_, row)| row.find(field)).cloned()
            }
            _ => None,
        };
        known.or(procedural.then_some(Sym::Opaque))
    }

    pub fn may_prefer_variable(&self, name: &[String]) -> bool {
        let Locals { routine, named, records, procedural, .. } = &self.locals;
        let declared = |first: &String| {
            named.iter().any(|(name, _)| name == first)
                || name.len() > 1 && (first == routine || records.iter().any(|(name, _)| name == first))
        };
        *procedural && name.first().is_some_and(declared)
    }
}

/// Something whose planning can recurse into itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Routine(RoutineId),
    /// A trigger, by the relation that holds it and its place there.
    Trigger(RelationId, usize),
    Write(RelationId, Event, ColumnSet),
    Policies(RelationId),
    Rules(RelationId, Event),
}

/// A subject, with all that it inherits from the frame that reaches it.
pub type VisitKey = (Subject, Path, [bool; 3], Option<bool>);

#[derive(Default)]
pub struct Visit {
    count: usize,
    open: bool,
    widened: bool,
}

/// How a visit is to be planned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// With the values that reach it.
    Exact,
    /// For any values and whatever caused it, which covers all later visits too.
    Wide,
}

/// Visits after which the subject is planned once and for all, so that work grows with the schema and not with the
/// number of paths through it.
const MAX_EXACT_VISITS: usize = 8;

impl<'c> Planner<'c> {
    pub(super) fn within<T>(&mut self, frame: Frame, plan: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        let outer = (std::mem::replace(&mut self.frame, frame), std::mem::take(&mut self.level));
        let planned = self.with_own_routines(plan);
        (self.frame, self.level) = outer;
        planned
    }

    /// Plans with a level of its own, and returns that too.
    pub(super) fn on_new_level<T>(&mut self, plan: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<(T, Level)> {
        let outer = std::mem::take(&mut self.level);
        let planned = self.descend(plan)?;
        let inner = std::mem::replace(&mut self.level, outer);
        self.level.aggregates |= inner.outer_aggregates;
        self.level.outer_aggregates |= inner.outer_aggregates;
        Ok((planned, inner))
    }

    /// The routines behind operators and types run under the search path and for the cause of the text that uses them.
    fn with_own_routines<T>(&mut self, plan: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        let (outer, first_scan) = (std::mem::take(&mut self.pending_routines), self.scans.len());
        let planned = self.descend(|planner| {
            let planned = plan(planner)?;
            planner.run_pending_routines(first_scan).map(|()| planned)
        });
        self.pending_routines = outer;
        planned
    }

    pub(super) fn visit(
        &mut self,
        subject: Subject,
        plan: impl FnOnce(&mut Self, Manner) -> PlanResult<()>,
    ) -> PlanResult<()> {
        let Frame { catches, sees_latest, is_fetched_later, replica, .. } = self.frame;
        let key = (subject, self.frame.path.clone(), [catches, sees_latest, is_fetched_later], replica);
        let visit = self.visits.entry(key.clone()).or_default();
        if visit.widened {
            self.marks.writes += usize::from(self.effects.writes);
            // If a wide visit is still under way, this text lies inside it, where nothing is evaluated again.
            self.marks.unrepeatable += usize::from(self.look.has_mutable_wide_visit);
            return Ok(());
        }
        visit.count += 1;
        visit.widened = std::mem::replace(&mut visit.open, true) || visit.count > MAX_EXACT_VISITS;
        let (manner, cause) = (if visit.widened { Manner::Wide } else { Manner::Exact }, self.frame.cause);
        self.frame.cause = cause.filter(|_| manner == Manner::Exact);
        let before = self.marks;
        // A wide visit stands for later ones, which may come under another role.
        self.as_anyone(manner == Manner::Wide, |planner| planner.with_own_routines(|planner| plan(planner, manner)))?;
        self.look.has_mutable_wide_visit |= manner == Manner::Wide
            && (self.marks.unrepeatable > before.unrepeatable || self.marks.mutable_calls > before.mutable_calls);
        self.frame.cause = cause;
        self.visits.entry(key).or_default().open = false;
        Ok(())
    }

    /// Where names are looked up once another role has taken over, under `own` or else under the session's path.
    pub(super) fn path_of_any_role(&self, own: Option<&Vec<String>>) -> Path {
        let schemas = self.context.environment.and_then(|environment| self.language().searched(own, environment));
        schemas.map_or(Path::Any, |schemas| Path::Among(schemas.into()))
    }

    /// Plans what the database runs as the owner of a table, for whom `$user` and the usable schemas differ.
    pub(super) fn as_owner<T>(&mut self, plan: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        let outer = self.frame.path.clone();
        if matches!(outer, Path::Exact(_)) {
            self.frame.path = self.path_of_any_role(None);
        }
        let planned = self.as_anyone(true, plan);
        self.frame.path = outer;
        planned
    }

    /// Plans, if `is_so`, what may run under another role or other settings than the session's.
    fn as_anyone<T>(&mut self, is_so: bool, plan: impl FnOnce(&mut Self) -> T) -> T {
        let outer = (self.frame.has_session_settings, self.frame.has_session_privileges);
        (self.frame.has_session_settings, self.frame.has_session_privileges) = (outer.0 && !is_so, outer.1 && !is_so);
        let planned = plan(self);
        (self.frame.has_session_settings, self.frame.has_session_privileges) = outer;
        planned
    }

    /// Notes that the session's search path has ruled out a meaning of a name that would have given another footprint.
    fn note_choice<T>(
        &self,
        name: &[String],
        named: impl Iterator<Item = T>,
        chosen: &[T],
        matters: impl Fn(&T) -> bool,
    ) {
        let is_sessions =
            || matches!(self.frame.path, Path::Exact(_)) || self.frame.path == self.path_of_any_role(None);
        let ruled_out = || named.filter(&matters).count() > chosen.iter().filter(|each| matters(each)).count();
        if name.len() == 1 && !self.frame.bound && ruled_out() && is_sessions() {
            self.note_session_use(|session| session.relies_on_search_path = true);
        }
    }

    /// The things of one name that may be meant, given the schema of each. `first_wins` is false for routines, which
    /// are also chosen by their arguments.
    fn candidates<T>(
        &self,
        name: &[String],
        mut named: Vec<T>,
        schema: impl Fn(&T) -> &str,
        first_wins: bool,
    ) -> Vec<T> {
        let kind = |schema: &str| self.language().schema_kind(schema);
        let path = match (name, &self.frame.path) {
            ([.., qualifier, _], _) if kind(qualifier) == SchemaKind::OwnTemporary => {
                let own = |schema: &str| {
                    self.context.environment.is_none_or(|own| own.schemas.iter().any(|each| each == schema))
                };
                named.retain(|each| kind(schema(each)) == SchemaKind::Temporary && own(schema(each)));
                return named;
            }
            ([.., qualifier, _], _) => std::slice::from_ref(qualifier),
            _ if self.frame.bound => &[self.behaviour().system_schema.to_owned()],
            (_, Path::Exact(path) | Path::Among(path)) => path,
            (_, Path::Any) => return named,
        };
        let by_role = |searched: &str, schema: &str| {
            matches!(self.frame.path, Path::Among(_))
                && kind(searched) == SchemaKind::OwnRole
                && self.catalog.roles.contains_key(schema)
        };
        let rank =
            |each: &T| path.iter().position(|searched| searched == schema(each) || by_role(searched, schema(each)));
        named.retain(|each| rank(each).is_some());
        if first_wins && matches!(self.frame.path, Path::Exact(_)) {
            named.sort_by_key(rank);
            // Normally the first match wins. But the backend keeps the plans of prepared statements and routines when a
            // new table hides the one that they use, so where that may have happened, keep every candidate.
            let temporary = named.first().is_some_and(|first| kind(schema(first)) == SchemaKind::Temporary);
            if !(self.outlives_catalog || self.frame.stored && temporary) {
                named.truncate(1);
            }
        }
        named
    }

    /// The users' operators that a symbol may mean. Without a schema, none is ever looked for in a temporary one.
    pub(super) fn operators(&self, symbol: &str, may_be_qualified: bool) -> Vec<&'c Operator> {
        let all = self.catalog.operators.get(symbol).map_or(&[][..], Vec::as_slice);
        let schemas =
            self.catalog.particulars.operator_schemas.get(symbol).filter(|schemas| schemas.len() == all.len());
        let Some(schemas) = schemas.filter(|_| !may_be_qualified && !self.frame.bound) else {
            return all.iter().collect();
        };
        let named = || {
            schemas.iter().zip(all).filter(|(schema, _)| self.language().schema_kind(schema) != SchemaKind::Temporary)
        };
        let name = [symbol.to_owned()];
        let chosen = self.candidates(&name, named().collect(), |(schema, _)| schema, false);
        let matters = |(_, operator): &(_, &Operator)| {
            operator.shadows || self.catalog.routine(operator.routine).is_none_or(is_users)
        };
        self.note_choice(&name, named(), &chosen, matters);
        chosen.into_iter().map(|(_, operator)| operator).collect()
    }

    pub(super) fn relations(&self, name: &[String]) -> Vec<&'c Relation> {
        let named = || name.last().into_iter().flat_map(|last| self.catalog.relations_named(last));
        let private = self.private_table(name);
        let shared = named().filter(|relation| private.is_none() || !self.may_be_private(relation));
        let mut chosen = self.candidates(name, shared.collect(), |relation| &relation.schema, true);
        chosen.extend(private);
        self.note_choice(name, named(), &chosen, |relation| {
            relation.kind != RelationKind::System && !relation.temporary
        });
        chosen
    }

    pub(super) fn routines(&self, name: &[String]) -> Vec<&'c Routine> {
        let named = || name.last().into_iter().flat_map(|last| self.catalog.routines_named(last));
        let chosen = self.candidates(name, named().collect(), |routine| &routine.schema, false);
        self.note_choice(name, named(), &chosen, |routine| is_users(routine));
        chosen
    }

    pub(super) fn types(&self, name: &[String]) -> Vec<Arc<Type>> {
        let Some(last) = name.last() else { return Vec::new() };
        if self.context.catalog.is_none() {
            return self.language().built_in_type(name).into_iter().collect();
        }
        let named = self.catalog.types_named(last).collect::<Vec<_>>();
        self.candidates(name, named.iter().collect(), |(schema, _)| schema, true)
            .into_iter()
            .map(|(_, ty)| Arc::clone(ty))
            .collect()
    }

    /// Why a statement with this unknown name cannot be analysed.
    pub(super) fn missing(&self, what: &str, name: &[String]) -> Unanalyzable {
        match self.context.catalog {
            Some(_) => Unanalyzable::unknown(what, name),
            None => Unanalyzable::new("the schema is not known at the moment, as after DDL that has not committed"),
        }
    }
}
