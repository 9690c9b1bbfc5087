//! Tells from its words what kind of statement this is.

use std::ops::Range;

use super::isolation::{self, LevelClause, Modes};
use super::{Command, Data, Setting, Statement};
use crate::sql::analysis::Environment;
use crate::sql::postgres::lexer::{Lexer, MAX_NAME_BYTES};
use crate::sql::token::{Kind, Lexing, Token};
use crate::sql::{Level, Name};

/// Tokens looked at. A list of transaction modes or parameter types is never near this long.
const MAX_TOKENS: usize = 4096;

const QUERIES: &[&str] = &["select", "update", "insert", "delete", "with", "values", "table", "merge", "("];
const REPLICATION: &[&str] = &[
    "identify_system",
    "timeline_history",
    "create_replication_slot",
    "alter_replication_slot",
    "read_replication_slot",
    "drop_replication_slot",
    "start_replication",
    "base_backup",
    "upload_manifest",
];
/// Settings beside [`Environment::SETTINGS`] that the relay has to know, and the words that stand for them.
const ENVIRONMENT: &[&str] = &[
    "all",
    "search_path",
    "schema",
    "role",
    "session_authorization",
    "authorization",
    "time",
    "client_encoding",
    "names",
    "standard_conforming_strings",
    "idle_in_transaction_session_timeout",
    "client_connection_check_interval",
];

pub(super) fn classify(span: Range<usize>, lexer: Lexer, lexing: Lexing) -> Statement {
    let mut tokens = lexer.take_while(|token| token.start < span.end).peekable();
    let (command, level_clauses) = match tokens.peek() {
        Some(first) if QUERIES.iter().any(|word| first.is(word)) => (Command::Data(Data::Query), Vec::new()),
        _ => Words { tokens: &tokens.take(MAX_TOKENS).collect::<Vec<_>>(), lexing }.classify(),
    };
    Statement { span, command, level_clauses }
}

#[derive(Clone, Copy)]
struct Words<'a> {
    tokens: &'a [Token<'a>],
    lexing: Lexing,
}

type Classified = (Command, Vec<LevelClause>);

impl Words<'_> {
    fn classify(self) -> Classified {
        let verb = self.tokens.first().filter(|token| token.kind == Kind::Word);
        let verb = verb.and_then(|token| token.name(self.lexing)).unwrap_or_default();
        let rest = self.skip(1);
        let command = match verb.as_str() {
            "begin" | "start" | "set" if self.tokens.len() == MAX_TOKENS => {
                Command::Unsupported("the statement has too many options; shorten it")
            }
            "begin" | "start" => return self.begin(),
            "set" => return self.set(),
            "reset" => return self.reset(),
            "commit" | "rollback" if rest.starts(&["prepared"]) => {
                Command::FinishPrepared { id: self.string_at(2), commit: verb == "commit" }
            }
            "commit" | "end" => Command::Commit { chain: self.ends(&["and", "chain"]) },
            "rollback" if self.has("to") => self.last_name(Command::RollbackTo),
            "rollback" | "abort" => Command::Rollback { chain: self.ends(&["and", "chain"]) },
            "savepoint" => self.last_name(Command::Savepoint),
            "release" => self.last_name(Command::Release),
            "prepare" => self.prepare(),
            "execute" => named(self.tokens.get(1), Command::Execute),
            "deallocate" if self.ends(&["all"]) => Command::Deallocate(None),
            "deallocate" => self.last_name(|name| Command::Deallocate(Some(name))),
            "discard" if rest.starts(&["all"]) => Command::DiscardAll,
            "discard" if rest.starts(&["temp"]) || rest.starts(&["temporary"]) => Command::DiscardTemporary,
            "fetch" | "move" => self.last_name(Command::Fetch),
            "show" => Command::Show { isolation: rest.names_isolation() },
            "lock" => Command::Lock,
            "listen" | "unlisten" | "notify" | "checkpoint" => Command::Inert { takes_snapshot: false },
            "close" | "discard" | "load" => Command::Inert { takes_snapshot: true },
            "vacuum" | "cluster" | "reindex" => Command::Maintenance,
            // With several tables it commits after each, and so lets go of its lock.
            "analyze" | "analyse" if self.has(",") || rest.skip_if("verbose").tokens.is_empty() => Command::Maintenance,
            "create" | "drop" | "alter" if rest.cannot_run_in_block(&verb) => Command::Maintenance,
            "alter" if self.has("detach") && self.ends(&["concurrently"]) => Command::Data(Data::Stepwise),
            "copy" => Command::Data(Data::Copy),
            "do" | "call" => Command::Data(Data::Routine),
            "declare" if self.before("for").has_pair("with", "hold") => Command::Data(Data::HeldCursor),
            "declare" => Command::Data(Data::Cursor),
            verb if REPLICATION.contains(&verb) => Command::Replication,
            _ => Command::Data(Data::Other),
        };
        (command, Vec::new())
    }

    fn cannot_run_in_block(self, verb: &str) -> bool {
        match verb {
            _ if self.starts(&["subscription"]) => true,
            "alter" => self.starts(&["system"]) || self.starts(&["database"]) && self.has("tablespace"),
            _ => {
                self.starts(&["database"])
                    || self.starts(&["tablespace"])
                    || self.skip_if("unique").starts(&["index", "concurrently"])
            }
        }
    }

    fn begin(self) -> Classified {
        let list = self.skip(1).skip_if("work").skip_if("transaction");
        let (modes, mut clauses) = isolation::modes(list.tokens, false);
        if modes.level.is_none() {
            let at = self.tokens[..self.tokens.len() - list.tokens.len()].last().map_or(0, Token::end);
            clauses.push(LevelClause {
                span: at..at,
                asked: None,
                for_session: false,
                around: (" isolation level ", " "),
            });
        }
        (Command::Begin(modes), clauses)
    }

    fn set(self) -> Classified {
        let unscoped = self.skip(1).skip_if("local").skip_if("session").skip_if("session");
        if unscoped.starts(&["transaction", "snapshot"]) {
            return (Command::ImportSnapshot(unscoped.string_at(2)), Vec::new());
        }
        if unscoped.starts(&["transaction"]) {
            let (modes, clauses) = isolation::modes(unscoped.tokens, false);
            return (Command::SetTransaction { modes, reset: false }, clauses);
        }
        if unscoped.starts(&["characteristics"]) {
            return (Command::Set(Setting::Environment), isolation::modes(unscoped.tokens, true).1);
        }
        let value = unscoped.tokens.get(2).filter(|_| unscoped.tokens.len() == 3);
        let clause = |for_session| {
            let value = value?;
            let text = value.string(self.lexing).map(Into::into).or_else(|| value.name(self.lexing));
            let asked = match text {
                _ if value.is("default") => None,
                Some(text) => Some(Level::parse(&text)?),
                // A string with escapes. Taking it for the strongest level is safe whatever it says.
                None => Some(matches!(value.kind, Kind::String(_)).then_some(Level::Serializable)?),
            };
            Some(LevelClause { span: value.span(), asked, for_session, around: ("'", "'") })
        };
        match unscoped.setting_name().as_deref() {
            Some("transaction_isolation") => match clause(false) {
                Some(clause) => (set_level(clause.asked, false), vec![clause]),
                None => (Command::Set(Setting::Unknown), Vec::new()),
            },
            Some("default_transaction_isolation") => {
                (Command::Set(Setting::Environment), clause(true).into_iter().collect())
            }
            Some("constraints") => (Command::Inert { takes_snapshot: false }, Vec::new()),
            name => (Command::Set(setting(name)), Vec::new()),
        }
    }

    fn reset(self) -> Classified {
        let rest = self.skip(1).skip_if("session");
        let name = rest.setting_name();
        let whole = match rest.tokens {
            [only] if name.as_deref() == Some("transaction_isolation") => Some(only.end()),
            [.., last] if rest.tokens.len() == 3 && rest.starts(&["transaction", "isolation", "level"]) => {
                Some(last.end())
            }
            _ => None,
        };
        match (self.tokens.first(), whole) {
            (Some(first), Some(end)) => {
                let around = ("SET transaction_isolation = '", "'");
                let clause = LevelClause { span: first.start..end, asked: None, for_session: false, around };
                (set_level(None, true), vec![clause])
            }
            _ => (Command::Set(setting(name.as_deref())), Vec::new()),
        }
    }

    fn prepare(self) -> Command {
        if self.skip(1).starts(&["transaction"]) && !self.has("as") {
            return Command::PrepareTransaction(self.string_at(2));
        }
        let body = self.tokens.iter().skip_while(|token| !token.is("as")).nth(1);
        let body = body.zip(self.tokens.first()).map_or(0, |(body, first)| body.start - first.start);
        named(self.tokens.get(1), |name| Command::Prepare { name, body })
    }

    fn names_isolation(self) -> bool {
        let name = self.setting_name().unwrap_or_default();
        matches!(name.as_str(), "all" | "transaction" | "transaction_isolation" | "default_transaction_isolation")
    }

    /// Settings ignore letter case, even when quoted.
    fn setting_name(self) -> Option<String> {
        let name = match self.tokens.first()? {
            token if token.kind == Kind::UnicodeName && !self.has("uescape") => unescape(token.text),
            token => token.name(self.lexing),
        };
        Some(name?.to_ascii_lowercase())
    }

    fn skip(self, count: usize) -> Self {
        Self { tokens: self.tokens.get(count..).unwrap_or_default(), ..self }
    }

    fn before(self, word: &str) -> Self {
        Self { tokens: self.tokens.split(|token| token.is(word)).next().unwrap_or_default(), ..self }
    }

    fn skip_if(self, word: &str) -> Self {
        self.skip(usize::from(self.starts(&[word])))
    }

    fn starts(self, words: &[&str]) -> bool {
        self.tokens.len() >= words.len() && self.tokens.iter().zip(words).all(|(token, word)| token.is(word))
    }

    fn ends(self, words: &[&str]) -> bool {
        self.skip(self.tokens.len().saturating_sub(words.len())).starts(words)
    }

    fn has(self, word: &str) -> bool {
        self.tokens.iter().any(|token| token.is(word))
    }

    fn has_pair(self, first: &str, second: &str) -> bool {
        (0..self.tokens.len()).any(|at| self.skip(at).starts(&[first, second]))
    }

    fn string_at(self, at: usize) -> Option<std::sync::Arc<str>> {
        self.tokens.get(at)?.string(self.lexing).map(Into::into)
    }

    fn last_name(self, command: impl FnOnce(Name) -> Command) -> Command {
        let escaped = self.tokens.iter().find(|token| token.kind == Kind::UnicodeName);
        named(escaped.or(self.tokens.last()), command)
    }
}

/// The name in `U&"…"`, if its escapes are all of four digits.
fn unescape(token: &[u8]) -> Option<String> {
    let mut pieces = str::from_utf8(token.get(3..token.len() - 1)?).ok()?.split('\\');
    let mut name = pieces.next()?.to_owned();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(4).filter(|(digits, _)| !digits.starts_with('+'))?;
        name.push(char::from_u32(u32::from_str_radix(digits, 16).ok()?)?);
        name.push_str(rest);
    }
    Some(name)
}

fn set_level(level: Option<Level>, reset: bool) -> Command {
    // PostgreSQL resets this setting to READ COMMITTED, not to the session's default.
    let modes = Modes { level: level.or(Some(Level::ReadCommitted)), ..Modes::default() };
    Command::SetTransaction { modes, reset }
}

fn setting(name: Option<&str>) -> Setting {
    match name {
        None | Some("transaction_read_only") => Setting::Unknown,
        Some("default_transaction_isolation") => Setting::Environment,
        Some(name) if ENVIRONMENT.contains(&name) || Environment::SETTINGS.contains(&name) => Setting::Environment,
        Some(_) => Setting::Other,
    }
}

fn named(token: Option<&Token>, command: impl FnOnce(Name) -> Command) -> Command {
    let mut name = match token {
        Some(token) if token.kind == Kind::UnicodeName => {
            return Command::Unsupported("U&\"…\" cannot name a savepoint, statement or cursor; write the name out");
        }
        Some(token) if token.kind == Kind::QuotedName => {
            let mut escaping = false;
            let kept = |byte: &u8| {
                escaping = *byte == b'"' && !escaping;
                !escaping
            };
            token.text[1..token.text.len() - 1].iter().copied().filter(kept).collect()
        }
        Some(token) => token.text.to_ascii_lowercase(),
        None => Vec::new(),
    };
    name.truncate(str::from_utf8(&name).map_or(MAX_NAME_BYTES, |name| name.floor_char_boundary(MAX_NAME_BYTES)));
    command(name.into())
}
