//! Calls of functions and procedures.
//!
//! Every overload that a call may mean is followed, and every statement of its body, whichever branch it is in. An
//! argument keeps its value only if the body never assigns or hides it. A built-in function is taken to touch no table
//! unless the dialect's `built_in` lists it, which holds for the releases that are tested and has to be checked for new ones.

use super::frame::{Locals, Manner, Path, Subject};
use super::query::Audience;
use super::scope::{Scope, Sym};
use super::value::terms;
use super::{PlanResult, Planner};
use crate::catalog::{Argument, Body, Comparison, Dependent, Event, Routine, RoutineId, RoutineKind, Type};
use crate::footprint::{Extent, Visibility};
use crate::sql::analysis::dialect::BuiltIn;
use crate::sql::analysis::syntax::{Call, Command, Expr, Modifier, Program};
use crate::sql::analysis::template::{ReadTemplate, Term, Waiting, WriteTemplate};
use crate::sql::analysis::{DeclaredFunction, Unanalyzable};
use std::sync::Arc;

impl<'c> Planner<'c> {
    pub(super) fn call(&mut self, call: &Call, scope: &Scope) -> PlanResult<()> {
        let references = (self.references, self.level.own_references);
        let mut arguments = self.values(&call.arguments, scope)?;
        self.values(&call.clauses, scope)?;
        self.level.windows |= call.windowed;
        if call.by_name || call.arguments.iter().any(Expr::expands) {
            arguments.fill(Sym::Opaque);
        }
        call.name.last().into_iter().for_each(|name| self.note_name(name));
        let mut candidates = self.routines(&call.name);
        // An ordered-set aggregate has arguments in WITHIN GROUP too.
        candidates.retain(|routine| routine.kind == RoutineKind::Aggregate || accepts(routine, arguments.len()));
        if !call.windowed && candidates.iter().any(|routine| routine.kind == RoutineKind::Aggregate) {
            self.level.aggregates = true;
            self.note_aggregate(call, &arguments, &candidates);
            self.level.outer_aggregates |= self.references > references.0 && self.level.own_references == references.1;
        }
        self.marks.unrepeatable += usize::from(self.may_resolve_otherwise(&call.name, &candidates));
        let never_fails = |routine: &&Routine| routine.kind == RoutineKind::Aggregate && is_total(&routine.name);
        let may_fail = candidates.is_empty() || !candidates.iter().all(never_fails);
        self.marks.fallible += usize::from(may_fail && self.references > references.0);
        // `name(x)` is also a way to write a cast.
        let is_cast = arguments.len() == 1 && !self.make_value_of(&call.name).is_empty();
        match call.name.last() {
            Some(name) if self.context.catalog.is_none() && self.language().is_system_name(&call.name) => {
                self.built_in(name)
            }
            _ if candidates.is_empty() && self.language().is_grammar_call(&call.name) => Ok(()),
            _ if candidates.is_empty() && !is_cast => Err(self.missing("function", &call.name)),
            _ => candidates.into_iter().try_for_each(|routine| self.invoke(routine, &arguments)),
        }
    }

    /// Runs the functions that `value.name` may be a call of, and says whether there are any.
    pub(super) fn call_as_attribute(&mut self, name: &str) -> PlanResult<bool> {
        if self.context.catalog.is_none() {
            return Err(self.missing("function", &[name.to_owned()]));
        }
        self.note_name(name);
        let mut candidates = self.routines(&[name.to_owned()]);
        candidates.retain(|routine| routine.kind != RoutineKind::Procedure && accepts(routine, 1));
        self.level.aggregates |= candidates.iter().any(|routine| routine.kind == RoutineKind::Aggregate);
        candidates.iter().try_for_each(|routine| self.invoke(routine, &[]))?;
        Ok(!candidates.is_empty())
    }

    pub(super) fn routine_by_id(&self, id: RoutineId) -> PlanResult<&'c Routine> {
        self.catalog.routine(id).ok_or_else(|| Unanalyzable::unknown("function", &[id.0.to_string()]))
    }

    pub(super) fn run_routines(&mut self, ids: &[RoutineId]) -> PlanResult<()> {
        ids.iter().try_for_each(|id| self.invoke(self.routine_by_id(*id)?, &[]))
    }

    /// Plans the pending routines. They may run for the rows of every scan from `first_scan` on.
    pub(super) fn run_pending_routines(&mut self, first_scan: usize) -> PlanResult<()> {
        let (scans, before) = (first_scan..self.scans.len(), self.marks);
        while let Some(id) = self.pending_routines.pop_first() {
            self.run_routines(&[id])?;
        }
        if self.marks.writes > before.writes {
            for scan in scans.clone() {
                if self.scans[scan].waiting != Waiting::No {
                    self.note_repeated_writes(scan);
                }
            }
        }
        self.look.needs_same_transaction |=
            self.marks.mutable_calls > before.mutable_calls && self.marks.users_code > before.users_code;
        self.guard_dropped_rows(scans, before);
        // Any expression may have run them.
        self.look.has_unrepeatable_operators |= self.marks.unrepeatable > before.unrepeatable;
        self.look.has_users_operators |= self.marks.users_code > before.users_code;
        Ok(())
    }

    pub(super) fn invoke(&mut self, routine: &'c Routine, arguments: &[Sym]) -> PlanResult<()> {
        let before = self.marks.writes;
        self.enter(routine, arguments)?;
        self.marks.writing_calls += usize::from(self.marks.writes > before);
        Ok(())
    }

    fn enter(&mut self, routine: &'c Routine, arguments: &[Sym]) -> PlanResult<()> {
        let traits = self.catalog.particulars.of_routine(routine.id);
        self.returns_sets |= traits.returns_set;
        self.marks.volatile_calls += usize::from(traits.volatile);
        let is_repeatable = match routine.body {
            Body::BuiltIn | Body::Harmless => {
                traits.immutable || self.language().is_constant_in_transaction(&routine.name)
            }
            _ => !traits.volatile && self.declaration(routine).is_none(),
        };
        self.marks.unrepeatable += usize::from(!is_repeatable || traits.returns_set);
        self.marks.mutable_calls += usize::from(!traits.immutable);
        self.note_generator(routine);
        self.marks.users_code += usize::from(is_users(routine) && !traits.from_extension);
        if routine.body == Body::BuiltIn && self.language().names_setting(&routine.name) {
            let name = terms(arguments.first().cloned()).and_then(|mut terms| terms.pop());
            self.named_settings.extend((!self.named_settings.contains(&name)).then_some(name));
        }
        if self.language().may_read_undefined_setting(routine, arguments.len()) {
            self.note_session_use(|session| session.reads_settings = true);
        }
        if !is_users(routine) {
            return self.run(routine, Locals::default());
        }
        self.marks.routines += 1;
        self.reach(&routine.name);
        self.marks.fallible += 1;
        let mutable_calls = self.marks.mutable_calls;
        self.visit(Subject::Routine(routine.id), |planner, manner| {
            // If an output argument comes before an input, languages and versions differ in how they number the
            // arguments, so their values are not followed.
            let in_order = routine.arguments.iter().is_sorted_by_key(|argument| !argument.input);
            let given = arguments.iter().filter(|_| manner == Manner::Exact && in_order && !routine.variadic);
            let mut positional: Vec<_> =
                routine.arguments.iter().zip(given).map(|(each, sym)| planner.pass(each, sym)).collect();
            // All textual arguments share one collation, which a column or a domain among them decides.
            let collatable =
                |each: &Argument| each.ty.comparison.is_textual() || each.ty.comparison == Comparison::Opaque;
            let is_collated = |(each, sym): (&Argument, &Sym)| {
                planner.brings_collation(&each.ty) || collatable(each) && !planner.has_plain_collation(sym)
            };
            if routine.arguments.iter().zip(arguments).any(is_collated) {
                let texts = routine.arguments.iter().zip(&mut positional).filter(|(each, _)| collatable(each));
                texts.for_each(|(_, sym)| *sym = Sym::Opaque);
            }
            positional.resize(routine.arguments.len(), Sym::Opaque);
            let outer = planner.frame.has_foreign_collation;
            let is_plain = |sym: &Sym| matches!(sym, Sym::Term(_)) && planner.has_plain_collation(sym);
            let is_foreign = |(at, each): (usize, &Argument)| {
                each.input
                    && collatable(each)
                    && (planner.brings_collation(&each.ty) || !arguments.get(at).is_some_and(is_plain))
            };
            planner.frame.has_foreign_collation |=
                manner == Manner::Wide || routine.arguments.iter().enumerate().any(is_foreign);
            let ran = planner.run(routine, Locals { positional, ..Locals::default() });
            planner.frame.has_foreign_collation = outer;
            ran
        })?;
        // If it is wrongly marked IMMUTABLE, a cached plan may hold a result from another transaction.
        self.marks.unrepeatable += usize::from(traits.immutable && self.marks.mutable_calls > mutable_calls);
        Ok(())
    }

    pub(super) fn brings_collation(&self, ty: &Type) -> bool {
        ty.ids.first().is_some_and(|id| self.catalog.particulars.collated_types.contains(id))
    }

    fn has_plain_collation(&self, sym: &Sym) -> bool {
        match sym {
            Sym::Term(term) => !term.casts_to(&|ty| self.brings_collation(ty)),
            Sym::Var(var) => self.vars[*var].ty.comparison != Comparison::Opaque,
            Sym::Opaque => false,
        }
    }

    fn pass(&mut self, argument: &Argument, sym: &Sym) -> Sym {
        let (Sym::Term(term), true) = (sym, argument.input) else { return Sym::Opaque };
        self.note_use(term, &argument.ty);
        let element = self.element_type(&argument.ty);
        let (array, ty) = (element.is_some(), element.unwrap_or_else(|| argument.ty.clone()));
        let cast = Term::Cast { value: Box::new(term.clone()), ty, modifier: Modifier::None, array };
        Sym::Term(Term::Varying(Box::new(cast)))
    }

    /// The type of an array's elements, if we compare those.
    fn element_type(&self, array: &Type) -> Option<Arc<Type>> {
        let id = array.ids.first().filter(|_| array.name.ends_with("[]") && array.casts.is_empty())?;
        let mut types = self.catalog.types.values().flatten().map(|(_, ty)| ty);
        types.find(|ty| ty.array_ids.first() == Some(id) && ty.comparison != Comparison::Opaque).cloned()
    }

    pub(super) fn run(&mut self, routine: &'c Routine, mut locals: Locals) -> PlanResult<()> {
        self.note_name(&routine.name);
        if let Some(declaration) = self.declaration(routine) {
            self.effects.commits |= routine.kind == RoutineKind::Procedure;
            return self
                .declared(declaration)
                .map_err(|cause| cause.inside(&format!("the declaration of {}", declaration.name)));
        }
        self.run_routines(&routine.helpers)?;
        self.reach(&routine.name);
        let mut frame = self.frame.stored(matches!(routine.body, Body::BoundSql(_)));
        frame.is_cached = true;
        frame.dependencies = self.catalog.dependencies(Dependent::Routine(routine.id));
        let program = match &routine.body {
            Body::BuiltIn => return self.built_in(&routine.name),
            Body::Harmless => return Ok(()),
            Body::Opaque => Err(Unanalyzable::new("its code cannot be read")),
            Body::Sql(text) | Body::BoundSql(text) => {
                self.spend(text.len()).and_then(|()| self.language().script(text, frame.lexing))
            }
            Body::Procedural(text) => {
                self.spend(text.len()).and_then(|()| self.language().procedural(text, frame.lexing, self.catalog))
            }
        };
        if routine.search_path.is_some() || routine.changes_role && matches!(frame.path, Path::Exact(_)) {
            frame.path = self.path_of_any_role(routine.search_path.as_ref());
        }
        let traits = self.catalog.particulars.of_routine(routine.id);
        self.revisions += u64::from(traits.revision);
        frame.has_session_settings &= !traits.has_settings && !routine.changes_role;
        frame.has_session_privileges &= !routine.changes_role;
        if traits.defines_settings {
            self.note_session_use(|session| session.defines_settings = true);
        }
        frame.replica = if traits.sets_replication_role { Some(true) } else { frame.replica };
        if routine.body.text().is_some_and(|text| self.language().may_set_replica(text.as_bytes())) {
            self.note_session_use(|session| session.sets_replication_role = true);
        }
        let names = routine.arguments.iter().map(|argument| argument.name.clone());
        locals.named = names.zip(locals.positional.iter().cloned().chain(std::iter::repeat(Sym::Opaque))).collect();
        locals.routine.clone_from(&routine.name);
        locals.procedural = matches!(routine.body, Body::Procedural(_));
        frame.locals = locals;
        let ran = program.and_then(|program| self.within(frame, |planner| planner.program(&program)));
        ran.map_err(|cause| cause.inside(&routine.qualified_name()))
    }

    /// Plans the statements of a body in the current frame, as if each ran any number of times and in any order.
    pub(super) fn program(&mut self, program: &Program) -> PlanResult<()> {
        let followed = self.follow_variables(program);
        let Locals { positional, named, records, trigger, .. } = &mut self.frame.locals;
        let mut own_names = program.declared.iter().chain(program.assigned.iter().flatten());
        trigger.take_if(|_| program.has_aliases || own_names.any(|name| name.starts_with("tg_")));
        let changes = |name: &String| {
            program.has_aliases
                || program.declared.contains(name)
                || program.assigned.iter().flatten().any(|part| part == name)
        };
        for ((_, sym), position) in named.iter_mut().zip(positional).filter(|((name, _), _)| changes(name)) {
            (*sym, *position) = (Sym::Opaque, Sym::Opaque);
        }
        records
            .iter_mut()
            .filter(|(name, _)| program.declared.iter().any(|each| each == name))
            .for_each(|(_, row)| row.columns.clear());
        named.extend(followed);
        named.extend(program.declared.iter().map(|name| (name.clone(), Sym::Opaque)));
        self.frame.catches |= program.catches;
        // Without a catalog, a variable's type may be a domain with any check.
        if self.context.catalog.is_none() && !program.types.is_empty() {
            return Err(self.missing("type", &[]));
        }
        program.types.iter().for_each(|name| drop(self.make_value_of(name)));
        self.commands(&program.commands)
    }

    pub(super) fn commands(&mut self, commands: &[Command]) -> PlanResult<()> {
        commands.iter().try_for_each(|command| self.command(command, Audience::Nobody))
    }

    fn built_in(&mut self, name: &str) -> PlanResult<()> {
        let latest = |read| ReadTemplate { visibility: Visibility::Latest, ..read };
        self.note_session_use(|session| session.takes_locks |= self.language().takes_lock(name));
        match self.language().built_in(name) {
            BuiltIn::Pure => {}
            BuiltIn::RunsQueries => return Err(Unanalyzable::new(format!("{name} runs queries of its own"))),
            BuiltIn::ChecksAnyDomain
                if self.context.catalog.is_some() && self.catalog.particulars.checked_types.is_empty() => {}
            BuiltIn::ChecksAnyDomain => {
                return Err(Unanalyzable::new(format!("{name} may run the check of any domain")));
            }
            BuiltIn::ChangesSession => (self.effects.changes_session, self.moves_path) = (true, true),
            BuiltIn::Notifies => self.effects.writes = true,
            BuiltIn::Irreversible => self.effects.irreversible = true,
            BuiltIn::ReadsLastDrawn => self.note_session_use(|session| session.reads_last_drawn = true),
            BuiltIn::MovesCursor => self.note_session_use(|session| session.moves_cursors = true),
            // The descriptor of a large object lasts as a cursor does.
            BuiltIn::Reads(table) => {
                self.note_session_use(|session| session.opens_cursors = true);
                self.read_extent(Extent::Table(table), |read| read);
            }
            BuiltIn::Exports(table) => {
                self.read_extent(Extent::Table(table), |read| read);
                self.effects.irreversible = true;
            }
            BuiltIn::ReadsLatest(table) => {
                self.note_session_use(|session| session.opens_cursors = true);
                self.read_extent(Extent::Table(table), latest);
            }
            BuiltIn::Writes(table) => {
                self.read_extent(Extent::Table(table), latest);
                self.write_whole(Extent::Table(table), Event::Update, false);
            }
        }
        Ok(())
    }

    /// Adds a write of any rows, with no consequences.
    pub(super) fn write_whole(&mut self, extent: Extent, event: Event, disruptive: bool) {
        (self.effects.writes, self.marks.writes) = (true, self.marks.writes + 1);
        self.template
            .writes
            .push(WriteTemplate { disruptive, ..WriteTemplate::whole(extent, event, self.frame.cause) });
    }

    pub(super) fn declaration(&self, routine: &Routine) -> Option<&'c DeclaredFunction> {
        let names_it =
            |declared: &&DeclaredFunction| match self.language().name(&declared.name, self.catalog).as_deref() {
                Ok([name]) => *name == routine.name,
                Ok([.., schema, name]) => *name == routine.name && *schema == routine.schema,
                _ => false,
            };
        self.context.directives.functions.iter().find(names_it)
    }

    /// Plans a routine from its declaration in the rule file. That lists only tables, so unless it is `inert` the
    /// routine may do anything else. An unqualified table may be in any schema.
    fn declared(&mut self, declaration: &DeclaredFunction) -> PlanResult<()> {
        self.effects.irreversible |= !declaration.inert;
        self.effects.changes_session |= !declaration.inert;
        let (reads, writes) =
            (declaration.reads.iter().map(|name| (name, false)), declaration.writes.iter().map(|name| (name, true)));
        for (name, writes) in reads.chain(writes) {
            let name = self.language().name(name, self.catalog)?;
            let relations = name.last().into_iter().flat_map(|last| self.catalog.relations_named(last));
            let relations: Vec<_> = relations
                .filter(|relation| name.iter().rev().nth(1).is_none_or(|schema| *schema == relation.schema))
                .collect();
            if relations.is_empty() {
                return Err(self.missing("relation", &name));
            }
            for relation in relations {
                self.read_whole(relation)?;
                if writes {
                    self.write_anything(&vec![relation.schema.clone(), relation.name.clone()])?;
                }
            }
        }
        Ok(())
    }
}

/// Whether a call may run code of a user's, which the analysis has to follow.
pub fn is_users(routine: &Routine) -> bool {
    !matches!(routine.body, Body::BuiltIn | Body::Harmless) || !routine.helpers.is_empty()
}

/// Whether an aggregate never raises an error, whatever rows it is given.
fn is_total(aggregate: &str) -> bool {
    ["count", "min", "max", "bool_and", "bool_or", "every"].iter().any(|name| aggregate.eq_ignore_ascii_case(name))
}

fn accepts(routine: &Routine, count: usize) -> bool {
    let inputs = routine.arguments.iter().filter(|argument| argument.input).count();
    routine.body == Body::BuiltIn
        || count + routine.optional >= inputs && (routine.variadic || count <= routine.arguments.len())
}
