//! Tells statements apart by their first words.

use super::parser::{Parsed, Parser};
use crate::catalog::{Catalog, Routine};
use crate::sql::analysis::syntax::{self, Command, Definition, Name, Program};
use crate::sql::analysis::{Source, Unanalyzable};
use crate::sql::firebird::autonomy::says_autonomous;
use crate::sql::firebird::lexer::Lexer;

const DEFINING: &str = "create alter recreate drop declare grant revoke comment";

pub fn statement(source: &Source, catalog: &Catalog) -> Parsed<Command> {
    let mut parser = Parser::new(source.shape(), catalog, source.lexing().standard_strings, false)?;
    if !source.lexing().utf8 && !source.shape().is_ascii() {
        return Err(Unanalyzable::new("it has a name beyond ASCII, and the connection is not in UTF-8"));
    }
    let command = if parser.sees_any(DEFINING) {
        return definition(&mut parser).map(Command::Define);
    } else if parser.sees("set") {
        // SET GENERATOR, SET ROLE or SET STATISTICS. They touch no row, but a rollback may not undo them.
        let is_ddl = parser.sees("set generator") || parser.sees("set statistics");
        let fires_triggers = is_ddl && !catalog.event_triggers.is_empty();
        let inner = if fires_triggers { Command::Define(Definition::default()) } else { Command::Nothing };
        return Ok(Command::Outside(Box::new(inner)));
    } else if parser.eat("execute block") {
        Command::Block(parser.anonymous_block()?)
    } else if parser.eat("execute procedure") {
        let query = parser.procedure_call()?;
        Command::Unreported(Box::new(parser.command(query)))
    } else if parser.sees_change() {
        let commands: Vec<_> = parser.changes()?.into_iter().map(|change| parser.command(change)).collect();
        match <[_; 1]>::try_from(commands) {
            Ok([only]) => only,
            Err(commands) => Command::Block(Program { commands, ..Program::default() }),
        }
    } else {
        let query = parser.query()?;
        parser.command(query)
    };
    parser.finish(command)
}

/// DDL. Firebird's snapshots do not cover metadata, so a running transaction sees it when a table's columns change or
/// the table is dropped.
fn definition(parser: &mut Parser) -> Parsed<Definition> {
    let mut definition = Definition { drops: parser.sees_any("drop recreate"), ..Definition::default() };
    definition.anything = parser.sees("alter domain") || parser.sees("alter index");
    let changes_table = ["alter table", "drop table", "recreate table", "recreate global temporary table"];
    if changes_table.into_iter().any(|words| parser.eat(words)) {
        definition.tables.push(vec![parser.name()?]);
        definition.checked = parser.skip_until(";");
    } else if parser.eat("create") && (parser.sees_any("index unique") || parser.peek(1).is("index")) {
        definition.checked = parser.skip_until(";");
        definition.called.clone_from(&definition.checked);
    }
    Ok(definition)
}

/// Whether a statement that is not understood may run an autonomous transaction, as far as any text shows.
pub fn may_commit<'c>(
    source: &Source,
    mut routines: impl Iterator<Item = &'c Routine>,
    is_declared: impl Fn(&Routine) -> bool,
) -> bool {
    let defines = Lexer::new(source.shape()).next().is_some_and(|first| first.is_any(DEFINING));
    !defines && (says_autonomous(source.shape()) || routines.any(|routine| routine.autonomous && !is_declared(routine)))
}

/// The query of a view.
pub fn view(text: &str, catalog: &Catalog) -> Parsed<syntax::Parsed> {
    let mut parser = Parser::new(text.as_bytes(), catalog, true, true)?;
    let query = parser.query()?;
    parser.eat("with check option");
    let parsed = syntax::Parsed {
        query,
        operators: Default::default(),
        qualifies_operator: false,
        types: std::mem::take(&mut parser.types),
        creates: None,
        skips_locked: false,
        locks: Default::default(),
    };
    parser.finish(parsed)
}

/// The body of a procedure, a function or a trigger.
pub fn procedural(text: &str, catalog: &Catalog) -> Parsed<Program> {
    let mut parser = Parser::new(text.as_bytes(), catalog, true, true)?;
    parser.eat("as");
    let program = parser.body()?;
    parser.finish(program)
}

/// A name as an operator writes it.
pub fn name(text: &str, catalog: &Catalog) -> Parsed<Name> {
    let mut parser = Parser::new(text.as_bytes(), catalog, true, true)?;
    let name = parser.routine_name()?;
    parser.finish(name)
}
