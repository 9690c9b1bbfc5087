//! DDL, as far as it touches rows that exist already.

use super::built_ins::{TEMPORARY_SCHEMA, is_temporary};
use super::command::query;
use super::cursor::Cursor;
use super::in_place::in_place;
use super::reach;
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::syntax::{Command, Creation, Definition, Name};
use crate::sql::token::Kind;

/// `None` if the statement is no DDL.
pub fn definition(cursor: Cursor) -> Option<Result<Command, Unanalyzable>> {
    let mut command = effect_on_rows(cursor)?;
    if let Ok(Command::Define(definition)) = &mut command {
        (definition.confined_to, definition.temporary) = (reach::confined_to(cursor), reach::temporary(cursor));
        definition.defines_routines = (1..4).any(|ahead| cursor.peek(ahead).is_any("function procedure"));
    }
    Some(command)
}

fn effect_on_rows(mut cursor: Cursor) -> Option<Result<Command, Unanalyzable>> {
    let word = cursor.advance();
    Some(match &word.text.to_ascii_lowercase()[..] {
        b"create" => create(cursor),
        b"alter" => alter(cursor).map(Command::Define),
        b"drop" => drop(cursor).map(Command::Define),
        b"grant" | b"revoke" | b"comment" | b"security" | b"reassign" | b"import" => {
            Ok(Command::Define(Definition::default()))
        }
        b"truncate" => {
            cursor.eat("table");
            names(cursor).map(|tables| Command::Truncate { tables, cascade: cursor.contains("cascade") })
        }
        b"refresh" => {
            cursor.eat("materialized view");
            cursor.eat("concurrently");
            cursor.name().map(Command::Refresh)
        }
        _ => return None,
    })
}

/// Reads from after CREATE or INTO to the end of the new table's name.
pub fn creation(cursor: &mut Cursor) -> Result<Creation, Unanalyzable> {
    let mut temporary = false;
    while cursor.peek(0).is_any("global local temp temporary unlogged")
        && (cursor.peek(1).is_name() || cursor.peek(1).is("table"))
    {
        temporary |= cursor.advance().is_any("temp temporary");
    }
    let _ = cursor.eat("table") || cursor.eat("materialized view");
    cursor.eat("if not exists");
    let name = cursor.name()?;
    temporary |= matches!(&name[..], [.., schema, _] if schema == TEMPORARY_SCHEMA || is_temporary(schema));
    Ok(Creation { name, temporary })
}

/// The first name of each item in a list of tables.
pub fn names(cursor: Cursor) -> Result<Vec<Name>, Unanalyzable> {
    let name = |mut item: Cursor| {
        item.eat("only");
        item.brackets().unwrap_or(item).name()
    };
    cursor.split(",").map(name).collect()
}

fn create(mut cursor: Cursor) -> Result<Command, Unanalyzable> {
    if cursor.eat("unique index") || cursor.eat("index") {
        cursor.until("on");
        cursor.advance();
        cursor.eat("only");
        let table = cursor.brackets().as_mut().unwrap_or(&mut cursor).name()?;
        return Ok(Command::Define(Definition { cleared: vec![table], ..Definition::default() }));
    }
    let mut ahead = cursor;
    while ahead.eat_any("global local temp temporary unlogged") {}
    if !ahead.sees("table") && !ahead.sees("materialized view") {
        return Ok(Command::Define(Definition::default()));
    }
    let creation = creation(&mut cursor)?;
    if cursor.eat("partition of") {
        // The default partition must hold no row that belongs in the new one.
        return Ok(Command::Define(Definition { cleared: vec![cursor.name()?], ..Definition::default() }));
    }
    let mut head = cursor.until("as");
    if !cursor.eat("as") {
        head.until("inherits");
        head.advance();
        // Inheriting from two parents merges their families, which changes the table id of one. So the parents count as
        // altered.
        let parents = head.brackets().map(names).transpose()?.filter(|parents| parents.len() > 1);
        return Ok(Command::Define(Definition { tables: parents.unwrap_or_default(), ..Definition::default() }));
    }
    let ends_with = |phrase: &str| {
        let mut tail = cursor;
        tail.take(cursor.rest().len().saturating_sub(phrase.split(' ').count()));
        tail.sees(phrase)
    };
    if ends_with("with no data") && !cursor.sees("execute") {
        return Ok(Command::Define(Definition::default()));
    }
    let length = cursor.rest().len() - if ends_with("with data") { 2 } else { 0 };
    let mut command = query(cursor.take(length))?;
    if let Command::Query(parsed) = &mut command {
        parsed.creates = Some(creation);
    }
    Ok(Command::Unreported(Box::new(command)))
}

fn alter(mut cursor: Cursor) -> Result<Definition, Unanalyzable> {
    let mut definition = Definition::default();
    if cursor.eat("table") || cursor.eat("foreign table") || cursor.eat("materialized view") {
        if cursor.sees("all in tablespace") {
            return Ok(definition);
        }
        cursor.eat("if exists");
        cursor.eat("only");
        definition.tables.push(cursor.brackets().as_mut().unwrap_or(&mut cursor).name()?);
        return alter_table(cursor, &mut definition).map(|()| definition);
    }
    if cursor.eat_any("index view sequence") {
        cursor.eat("if exists");
        definition.perhaps_tables.push(cursor.name()?);
    } else if cursor.eat("schema") {
        definition.schemas.extend(cursor.contains("rename").then(|| cursor.label()).transpose()?);
    } else if cursor.sees("extension") && cursor.contains("update") {
        return Err(Unanalyzable::new("it runs an extension's script"));
    } else if cursor.eat("domain") {
        // A new constraint is tried on every column of the domain.
        definition.clears_any = true;
        note_names(cursor, &mut definition)?;
    } else if cursor.eat("type") {
        cursor.name()?;
        // We compare enums by their labels, and attributes are part of stored values. So renaming a label or changing
        // an attribute may change any table.
        definition.anything = cursor.sees("rename value") || cursor.contains("attribute");
    }
    Ok(definition)
}

/// What the expressions of a statement may run.
fn note_names(cursor: Cursor, definition: &mut Definition) -> Result<(), Unanalyzable> {
    for (name, called) in cursor.names()? {
        definition.called.extend(called.then(|| name.clone()));
        definition.mentioned.push(name);
    }
    let symbols = cursor.rest().iter().filter(|token| token.kind == Kind::Operator);
    definition.operators.extend(symbols.map(|token| String::from_utf8_lossy(token.text).into_owned()));
    Ok(())
}

/// The other tables that an ALTER TABLE names.
fn alter_table(mut cursor: Cursor, definition: &mut Definition) -> Result<(), Unanalyzable> {
    note_names(cursor, definition)?;
    definition.validates = cursor.contains("validate type attach detach enforced");
    definition.rechecks = cursor.contains("validate type attach");
    definition.in_place = in_place(cursor);
    if let (true, mut partition) = (cursor.rest().last().is_some_and(|last| last.is("concurrently")), cursor)
        && partition.eat("detach partition")
    {
        definition.detached = Some(partition.name()?);
    }
    while !cursor.is_done() {
        if cursor.eat("references") {
            definition.checked.push(cursor.name()?);
        } else if cursor.eat("attach partition") || cursor.eat("detach partition") || cursor.eat("inherit") {
            definition.perhaps_tables.extend(cursor.peek(0).is_name().then(|| cursor.name()).transpose()?);
        } else {
            cursor.advance();
        }
    }
    Ok(())
}

fn drop(mut cursor: Cursor) -> Result<Definition, Unanalyzable> {
    let mut definition = Definition { drops: true, ..Definition::default() };
    if cursor.eat("table") || cursor.eat("foreign table") || cursor.eat("materialized view") {
        cursor.eat("if exists");
        definition.tables = names(cursor)?;
    } else if cursor.eat("schema") {
        cursor.eat("if exists");
        definition.schemas = if cursor.contains("cascade") { names(cursor)?.concat() } else { Vec::new() };
    } else if !cursor.peek(0).is_any("view index sequence trigger rule policy procedure statistics") {
        // Dropping a type, a function or a role's objects can take columns and tables with it.
        definition.anything = cursor.sees("owned") || cursor.contains("cascade");
    }
    Ok(definition)
}
