//! Tells statements apart by their first words, and finds the queries inside those that wrap one.

use super::cursor::{Cursor, Lexeme, lex};
use super::{ddl, plpgsql, rewrite};
use crate::footprint::Origin;
use crate::sql::analysis::postgres::lower::unsupported;
use crate::sql::analysis::syntax::{Command, CopyFormat, Name, Parsed, Program};
use crate::sql::analysis::{Source, Unanalyzable};
use crate::sql::postgres::lexer::Lexer;
use crate::sql::token::Lexing;

/// Blocks inside blocks, each of which takes a level of the stack to read.
const MAX_NESTED_BLOCKS: usize = 8;

pub fn exports_snapshot(origin: &Origin) -> bool {
    origin.as_str().to_ascii_lowercase().contains("pg_export_snapshot")
}

pub fn may_commit(source: &Source) -> bool {
    let first = Lexer::new(source.shape(), source.lexing()).next();
    // EXECUTE cannot end a transaction. A block that is wrongly taken for one that cannot runs in a block of ours, and fails there.
    let has_word_for_it = || {
        let text = source.shape().to_ascii_lowercase();
        let words = Vec::from_iter(
            text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_').filter(|word| !word.is_empty()),
        );
        // Only between dollars is the body sure to be spelt as it is read.
        Lexer::new(source.shape(), source.lexing()).any(|token| token.text.ends_with(b"'"))
            || words.iter().any(|word| matches!(*word, b"commit" | b"rollback" | b"call"))
            || words.windows(2).any(|pair| pair[0] == b"language" && pair[1] != b"plpgsql")
    };
    first.is_some_and(|first| first.is("call") || first.is("do") && has_word_for_it())
}

pub fn statement(source: &Source) -> Result<Command, Unanalyzable> {
    command(Cursor::new(&lex(source.shape(), source.lexing())?, source.lexing()), 0)
}

/// A query as the database prints it.
pub fn parse_stored(text: &str) -> Result<Parsed, Unanalyzable> {
    let tokens = lex(text.as_bytes(), Lexing::default())?;
    rewrite::parse(Cursor::new(&tokens, Lexing::default()).until(";"))
}

/// A name as an operator writes it.
pub fn parse_name(text: &str) -> Result<Name, Unanalyzable> {
    let tokens = lex(text.as_bytes(), Lexing::default())?;
    let mut cursor = Cursor::new(&tokens, Lexing::default());
    cursor.name().ok().filter(|_| cursor.is_done()).ok_or_else(|| Unanalyzable::new(format!("{text} is not a name")))
}

/// The body of a function in SQL.
pub fn script(text: &str, lexing: Lexing) -> Result<Program, Unanalyzable> {
    let tokens = lex(text.as_bytes(), lexing)?;
    let mut cursor = Cursor::new(&tokens, lexing);
    cursor.eat("begin atomic");
    let statement = |mut statement: Cursor| match statement.eat("return") {
        true => expression(statement),
        false if statement.sees("end") => Ok(Command::Nothing),
        false => command(statement, 1),
    };
    Ok(Program { commands: cursor.split(";").map(statement).collect::<Result<_, _>>()?, ..Program::default() })
}

/// The condition and the actions of a CREATE RULE.
pub fn rule(text: &str) -> Result<Vec<Command>, Unanalyzable> {
    let tokens = lex(text.as_bytes(), Lexing::default())?;
    let mut cursor = Cursor::new(&tokens, Lexing::default());
    cursor.until("where do");
    let mut commands = Vec::from_iter(cursor.eat("where").then(|| expression(cursor.until("do"))).transpose()?);
    cursor.advance();
    cursor.eat("instead");
    if !cursor.sees("nothing") {
        let mut ahead = cursor;
        let actions = ahead.brackets().filter(|_| ahead.sees(";")).unwrap_or(cursor);
        for action in actions.split(";") {
            commands.push(command(action, 1)?);
        }
    }
    Ok(commands)
}

/// What follows SELECT, as a query.
pub fn selection(cursor: Cursor) -> Result<Box<Parsed>, Unanalyzable> {
    let tokens = [&[Lexeme::keyword("select")], cursor.rest()].concat();
    rewrite::parse(Cursor::new(&tokens, cursor.lexing)).map(Box::new)
}

pub fn expression(cursor: Cursor) -> Result<Command, Unanalyzable> {
    selection(cursor).map(Command::Query)
}

pub fn query(cursor: Cursor) -> Result<Command, Unanalyzable> {
    match cursor.peek(0).is_any("select insert update delete merge with values table (") {
        true => Ok(Command::Query(Box::new(rewrite::parse(cursor)?))),
        false => Err(Unanalyzable::new("it is a kind of statement that is not analysed")),
    }
}

/// `depth` counts the bodies around the statement.
pub fn command(mut cursor: Cursor, depth: usize) -> Result<Command, Unanalyzable> {
    let whole = cursor;
    let unreported = |command: Command| Command::Unreported(Box::new(command));
    let word = cursor.advance();
    Ok(match &word.text.to_ascii_lowercase()[..] {
        b"" | b"show" | b"checkpoint" => Command::Nothing,
        b"lock" => Command::Lock,
        b"notify" | b"listen" | b"unlisten" | b"analyze" | b"analyse" | b"reindex" | b"cluster" => Command::Publish,
        b"set" if cursor.sees("constraints") && cursor.contains("immediate") => Command::CheckDeferred,
        b"set" if cursor.sees("constraints") => Command::Nothing,
        b"set" | b"reset" => Command::Set,
        b"commit" | b"rollback" if depth > 0 => Command::EndTransaction,
        b"call" => unreported(expression(cursor)?),
        b"do" if depth < MAX_NESTED_BLOCKS => block(cursor, depth)?,
        b"copy" => copy(cursor)?,
        b"explain" => explain(cursor)?,
        b"declare" => {
            cursor.label()?;
            if cursor.until("for").contains("hold") && depth > 0 {
                return Err(Unanalyzable::new("it may declare a cursor that outlives the transaction"));
            }
            cursor.advance();
            Command::Cursor(Box::new(query(cursor)?))
        }
        _ => ddl::definition(whole).unwrap_or_else(|| query(whole))?,
    })
}

fn explain(mut cursor: Cursor) -> Result<Command, Unanalyzable> {
    let bracketed = cursor.sees("(") && !cursor.peek(1).is_any("select with values table (");
    let runs = match bracketed.then(|| cursor.brackets()).flatten() {
        Some(options) => options.split(",").any(|mut option| {
            option.label().is_ok_and(|name| name == "analyze" || name == "analyse")
                && !option.peek(0).is_any("false off")
        }),
        None => [cursor.eat_any("analyze analyse"), cursor.eat("verbose")][0],
    };
    if cursor.sees("declare") {
        cursor.until("for");
        cursor.advance();
    }
    let inner = Box::new(ddl::definition(cursor).unwrap_or_else(|| query(cursor))?);
    Ok(if runs { Command::Unreported(inner) } else { Command::Explained(inner) })
}

fn block(mut cursor: Cursor, depth: usize) -> Result<Command, Unanalyzable> {
    let mut code = None;
    while !cursor.is_done() {
        if cursor.eat("language") {
            let language = cursor.advance();
            if language.name(cursor.lexing).as_deref().or(language.string(cursor.lexing).as_deref()) != Some("plpgsql")
            {
                return Err(Unanalyzable::new("its language is not analysed"));
            }
        } else {
            code = Some(cursor.advance().string(cursor.lexing).ok_or_else(unsupported)?);
        }
    }
    let lexing = Lexing { utf8: true, ..cursor.lexing };
    plpgsql::nested(&code.ok_or_else(unsupported)?, lexing, depth + 1).map(Command::Block)
}

fn copy(mut cursor: Cursor) -> Result<Command, Unanalyzable> {
    let old_binary = cursor.eat("binary");
    let (command, through_client) = match cursor.brackets() {
        Some(inside) => (Command::Unreported(Box::new(query(inside)?)), cursor.peek(1).is_any("stdin stdout")),
        None => {
            let table = cursor.name()?;
            let columns = cursor.brackets().into_iter().flat_map(|list| list.split(",")).map(|mut item| item.label());
            let columns = columns.collect::<Result<_, _>>()?;
            let through_client = cursor.peek(1).is_any("stdin stdout");
            if !cursor.eat("from") {
                (Command::CopyOut { table, columns }, through_client)
            } else {
                cursor.advance();
                let format = copy_format(cursor.until("where")).filter(|_| through_client && !old_binary);
                let condition = cursor.eat("where").then(|| selection(cursor)).transpose()?;
                (Command::CopyIn { table, columns, format, condition }, through_client)
            }
        }
    };
    Ok(if through_client { command } else { Command::Outside(Box::new(command)) })
}

/// Reads the options in either syntax. Any that changes the data in a way we do not follow gives `None`.
fn copy_format(mut cursor: Cursor) -> Option<CopyFormat> {
    cursor.eat("with");
    let (mut options, mut format) = (cursor.brackets().unwrap_or(cursor), CopyFormat::default());
    while !options.is_done() {
        let option = options.label().ok()?;
        let mut value = || {
            options.eat("as");
            options.advance().slot
        };
        match option.as_str() {
            "format" | "text" => {}
            "csv" => format.csv = true,
            "binary" => format.binary = true,
            "delimiter" => format.delimiter = Some(value()?),
            "null" => format.null = Some(value()?),
            "quote" => format.quote = Some(value()?),
            "escape" => format.escape = Some(value()?),
            "header" | "freeze" => {
                let off = options.eat_any("false off");
                options.eat_any("true on match");
                format.header |= option == "header" && !off;
            }
            _ => return None,
        }
        options.eat(",");
    }
    Some(format)
}
