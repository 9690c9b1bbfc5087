//! Whole statements, and those that are neither queries, changes nor DDL: COPY, TRUNCATE and DO.

use super::consequence::Request;
use super::frame::{Frame, Locals};
use super::query::Audience;
use super::scope::{Heading, Scope};
use super::{PlanResult, Planner};
use crate::catalog::{Event, Relation};
use crate::footprint::Extent;
use crate::sql::analysis::syntax::{Command, CopyFormat, Creation, Definition, Name, Parsed, TemporaryDdl};

use crate::sql::analysis::{Source, Unanalyzable};

impl<'c> Planner<'c> {
    pub(super) fn statement(&mut self, source: &Source) -> PlanResult<()> {
        if source.is_oversized() {
            return Err(Unanalyzable::too_large());
        }
        self.command(&self.language().statement(source, self.catalog)?, Audience::Client)
    }

    pub(super) fn command(&mut self, command: &Command, audience: Audience) -> PlanResult<()> {
        match command {
            Command::Nothing => {}
            Command::Lock => self.note_session_use(|session| session.takes_locks = true),
            Command::Query(parsed) => drop(self.result(parsed, audience)?),
            Command::Assign { targets, assigned, query } => match &**query {
                Command::Query(parsed) => {
                    let heading = self.result(parsed, audience)?;
                    self.assign(targets, *assigned, &heading);
                }
                _ => return Err(Unanalyzable::new("it assigns the result of something that is no query")),
            },
            Command::Dynamic { text, arguments } => self.dynamic(text, arguments.as_deref())?,
            Command::Unreported(inner) => self.command(inner, Audience::Nobody)?,
            Command::Explained(inner) => self.explained(inner)?,
            Command::MoveCursor => self.note_session_use(|session| session.moves_cursors = true),
            Command::Cursor(query) => {
                self.note_session_use(|session| session.opens_cursors = true);
                self.look.is_impossible = true;
                let frame = Frame { is_fetched_later: true, ..self.frame.clone() };
                self.within(frame, |planner| planner.command(query, Audience::Nobody))?;
                // The time zone may have changed too by the time that a row is fetched.
                self.template.utc = false;
            }
            Command::Outside(inner) => {
                self.effects.irreversible = true;
                self.command(inner, audience)?;
            }
            Command::Block(program) => {
                self.is_block = true;
                let frame =
                    Frame { locals: Locals { procedural: true, ..Locals::default() }, ..self.frame.stored(false) };
                self.within(frame, |planner| planner.program(program))?;
            }
            Command::CopyOut { table, columns } => {
                for range in self.any_relation(table)?.0.ranges {
                    match columns.is_empty() {
                        true => self.touch_row(&range),
                        false => {
                            columns.iter().filter_map(|name| range.heading.find(name)).for_each(|sym| self.touch(sym))
                        }
                    }
                }
            }
            Command::CopyIn { table, columns, format, condition } => {
                self.copy_in(
                    table,
                    columns,
                    format.as_ref().filter(|_| audience == Audience::Client),
                    condition.as_deref(),
                )?;
            }
            Command::Truncate { tables, cascade } => self.truncate(tables, *cascade)?,
            Command::Refresh(name) => {
                self.run_routines(&self.catalog.event_triggers)?;
                for view in self.existing(name)? {
                    let rows = self.as_owner(|planner| planner.definition(view))?;
                    self.touch_all(&rows.heading);
                    self.disrupt(view, Event::Update);
                }
            }
            Command::Define(Definition { temporary: Some(ddl), .. }) if self.is_private_ddl(ddl) => {
                self.define_private(ddl)?;
            }
            // DDL inside a routine or a DO block could change what the names in the rest of the body mean.
            Command::Define(_) if self.frame.stored => return Err(Unanalyzable::new("it changes the schema")),
            Command::Define(definition) => self.define(definition)?,
            Command::Publish => self.effects.writes = true,
            Command::Set => (self.effects.changes_session, self.moves_path) = (true, true),
            Command::CheckDeferred if self.frame.catches => {
                return Err(Unanalyzable::new("it may catch the failure of an earlier statement's deferred check"));
            }
            Command::CheckDeferred if self.frame.stored && self.frame.path != self.context.path() => {
                return Err(Unanalyzable::new(
                    "it may fire an earlier statement's deferred triggers under another search path",
                ));
            }
            Command::CheckDeferred => {}
            Command::EndTransaction => (self.effects.commits, self.effects.irreversible) = (true, true),
        }
        Ok(())
    }

    /// EXPLAIN without ANALYZE. The server only plans the statement, which reads and writes nothing except through the
    /// routines that it calls.
    fn explained(&mut self, inner: &Command) -> PlanResult<()> {
        let (before, effects) = (self.marks, self.effects);
        let (scans, reads, writes) = (self.scans.len(), self.template.reads.len(), self.template.writes.len());
        self.within(self.frame.clone(), |planner| planner.command(inner, Audience::Nobody))?;
        if self.marks.routines == before.routines && !self.frame.stored {
            self.scans[scans..].iter_mut().for_each(|scan| scan.discarded = true);
            self.template.reads.truncate(reads);
            self.template.writes.truncate(writes);
            self.look.is_impossible = true;
            self.schema_use.private_tables.clear();
            self.effects = effects;
        }
        Ok(())
    }

    fn result(&mut self, parsed: &Parsed, audience: Audience) -> PlanResult<Heading> {
        if audience == Audience::Client {
            self.note_result(parsed);
        }
        self.next_locks.clone_from(&parsed.locks.outermost);
        let rows = self.parsed(parsed, &Scope::default(), audience)?;
        self.touch_all(&rows.heading);
        let Some(Creation { name, temporary }) = &parsed.creates else { return Ok(rows.heading) };
        let definition = Definition {
            confined_to: Some((Vec::new(), name.last().cloned().into_iter().collect())),
            temporary: temporary.then(|| TemporaryDdl { created: Some(name.clone()), ..TemporaryDdl::default() }),
            ..Definition::default()
        };
        self.command(&Command::Define(definition), audience)?;
        // The new table has no id yet, but whoever reads it later depends on this transaction. So record an insert into
        // every table. A mode that tracks no reads does not need that.
        if !temporary && !self.context.directives.skip_reads {
            self.write_whole(Extent::Everything, Event::Insert, false);
        }
        Ok(rows.heading)
    }

    pub(super) fn existing(&mut self, name: &Name) -> PlanResult<Vec<&'c Relation>> {
        name.last().into_iter().for_each(|last| self.note_name(last));
        Some(self.relations(name)).filter(|found| !found.is_empty()).ok_or_else(|| self.missing("relation", name))
    }

    fn copy_in(
        &mut self,
        name: &Name,
        columns: &[String],
        format: Option<&CopyFormat>,
        condition: Option<&Parsed>,
    ) -> PlanResult<()> {
        let (mut target, joined) = self.target(name, None)?;
        target.scans().for_each(|scan| self.scans[scan].discarded = true);
        if let Some(condition) = condition {
            self.parsed(condition, &Scope::default().with(&joined.ranges), Audience::Nobody)?;
        }
        target.reported = format.is_some();
        let write = self.apply(&mut target, Request::wide(Event::Insert))?;
        match (target.table().filter(|_| target.is_plain()), write, format.filter(|_| target.reported)) {
            (Some(table), Some(_), Some(format)) => self.plan_copy(table, columns, format),
            (Some(table), ..) => self.fall_back(table, "the data that it copies in is not read"),
            _ => {}
        }
        Ok(())
    }

    fn truncate(&mut self, names: &[Name], cascade: bool) -> PlanResult<()> {
        let mut pending = names.iter().map(|name| self.existing(name)).collect::<PlanResult<Vec<_>>>()?.concat();
        let mut done = Vec::new();
        while let Some(table) = pending.pop() {
            if done.contains(&table.id) {
                continue;
            }
            done.push(table.id);
            self.disrupt(table, Event::Truncate);
            pending.extend(self.catalog.references_to(table.table).filter(|_| cascade).map(|(child, _)| child));
            for member in self.members(table) {
                let triggers =
                    member.triggers.iter().enumerate().filter(|(_, each)| each.events.contains(&Event::Truncate));
                triggers.into_iter().try_for_each(|(at, _)| self.fire(member, at, None))?;
            }
        }
        Ok(())
    }
}
