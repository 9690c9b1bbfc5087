//! How much of the schema a DDL statement can change.

use super::cursor::Cursor;
use super::ddl::{creation, names};
use crate::sql::analysis::syntax::TemporaryDdl;
use crate::sql::token::Kind;

/// The kinds of object that matter only to statements which name them or their table, or reach them by name.
const CONFINED: &str = "table view index sequence trigger policy rule function procedure";

/// See [`Definition::confined_to`](crate::sql::analysis::syntax::Definition::confined_to).
pub fn confined_to(statement: Cursor) -> Option<(Vec<String>, Vec<String>)> {
    let mut cursor = statement;
    let verb = cursor.advance();
    cursor.eat("or replace");
    while cursor.eat_any("unique global local temp temporary unlogged materialized constraint") {}
    let kind = cursor.advance();
    let _ = cursor.eat("if not exists") || cursor.eat("if exists");
    let last_part = |mut cursor: Cursor| cursor.name().ok()?.pop();
    let made = match &verb.text.to_ascii_lowercase()[..] {
        b"comment" => return Some(Default::default()),
        b"create" if kind.is_any("index trigger policy rule") => Vec::new(),
        b"create" if kind.is_any(CONFINED) => vec![last_part(cursor)?],
        b"grant" | b"revoke" if is_on_tables(statement) => Vec::new(),
        b"alter" if kind.is("table") && !cursor.sees("all in") && !drops_dependents(statement) => {
            cursor.until("rename");
            cursor.eat("rename to").then_some(cursor).into_iter().map(last_part).collect::<Option<_>>()?
        }
        // Without a routine, a call may mean another overload, which the plan has followed too.
        b"drop" if kind.is_any(CONFINED) && !statement.contains("cascade") => Vec::new(),
        _ => return None,
    };
    Some((statement.names().ok()?.into_iter().flat_map(|(name, _)| name).collect(), made))
}

/// Whether it says CASCADE other than as the action of a foreign key.
fn drops_dependents(statement: Cursor) -> bool {
    statement
        .rest()
        .windows(3)
        .any(|words| words[2].is("cascade") && !(words[0].is("on") && words[1].is_any("delete update")))
}

/// Whether a GRANT or a REVOKE is of privileges on tables or sequences that it names.
fn is_on_tables(mut statement: Cursor) -> bool {
    let privileges = statement.until("on");
    statement.eat("on")
        && (statement.peek(0).is_any("table sequence")
            || privileges.contains("select insert update delete") && !statement.peek(0).is_any("all large"))
}

pub fn temporary(statement: Cursor) -> Option<TemporaryDdl> {
    let (mut cursor, mut ddl) = (statement, TemporaryDdl::default());
    if cursor.eat("drop table") {
        ddl.may_miss = cursor.eat("if exists");
        ddl.tables = names(cursor).ok().filter(|_| !cursor.contains("cascade"))?;
    } else if cursor.eat("alter table") {
        ddl.tables.push(cursor.name().ok()?);
        if cursor.contains("references") || !cursor.split(",").all(|action| action.sees("add")) {
            return None;
        }
    } else if cursor.eat("create index") || cursor.eat("create unique index") {
        cursor.until("on");
        cursor.advance();
        ddl.tables.push(cursor.name().ok().filter(|_| !statement.contains("concurrently"))?);
    } else if cursor.eat("create") && (0..3).any(|ahead| cursor.peek(ahead).is("table")) {
        ddl.created = Some(creation(&mut cursor).ok().filter(|creation| creation.temporary)?.name);
        if cursor.contains("references inherits partition of") {
            return None;
        }
        for mut item in { cursor }.brackets().into_iter().flat_map(|list| list.split(",")) {
            if item.eat("like") && item.contains("including") {
                ddl.copied.push(item.name().ok()?);
            }
        }
    } else {
        return None;
    }
    // A function can also be called as a field of its argument, so a name with a qualifier may be a call.
    let calls = cursor.names().ok()?.into_iter().flat_map(|(mut name, is_called)| {
        let field = (name.len() > 1).then(|| vec![name[name.len() - 1].clone()]);
        field.into_iter().chain(is_called.then(|| std::mem::take(&mut name)))
    });
    ddl.called = calls.collect();
    let symbols = cursor.rest().iter().filter(|token| token.kind == Kind::Operator);
    ddl.operators = symbols.map(|token| String::from_utf8_lossy(token.text).into_owned()).collect();
    // IN, BETWEEN, LIKE and CASE stand for these.
    ddl.operators.extend("= <> < <= > >= ~~ !~~ ~~* !~~* ~ !~".split(' ').map(str::to_owned));
    (!cursor.rest().windows(2).any(|pair| pair[0].is(")") && pair[1].is("."))).then_some(ddl)
}
