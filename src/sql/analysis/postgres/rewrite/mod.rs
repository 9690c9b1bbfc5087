//! Turns PostgreSQL's tokens into ones that sqlparser reads correctly.
//!
//! Names, types and values become numbered [`Atom`]s, and a word stays a keyword only where PostgreSQL takes it for
//! one. Syntax that sqlparser lacks is respelt as something with the same operands, or dropped if it has none. Limits
//! on nesting are enforced here, before any tree exists whose depth could overflow the stack.

mod clause;
mod spelling;
mod word;

use std::collections::BTreeSet;

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::Token;

pub use self::spelling::Spellings;
use self::spelling::Step;
use super::cursor::{Cursor, Lexeme};
use super::type_name::type_name;
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::postgres::lower::{self, Atom, RowSelection, unsupported};
use crate::sql::analysis::syntax::{Comparator, Creation, Name, Parsed, RowLocks};
use crate::sql::token::Kind;

const MAX_BRACKETS: usize = 100;
/// Operators in one expression, or set operations in one query.
const MAX_CHAIN: usize = 10_000;
/// Joins that wait for their ON at the same time.
const MAX_OPEN_JOINS: usize = 12;

pub fn parse(cursor: Cursor) -> Result<Parsed, Unanalyzable> {
    let mut rewriter = Rewriter {
        cursor,
        previous: Lexeme::END,
        after_operand: false,
        frame: Frame::new(Clause::Start),
        outer: Vec::new(),
        tokens: Vec::new(),
        atoms: Vec::new(),
        operators: BTreeSet::new(),
        qualifies_operator: false,
        types: Vec::new(),
        creates: None,
        selection: RowSelection::default(),
        locks: RowLocks::default(),
    };
    let mut steps = Vec::new();
    let position = |rewriter: &Rewriter| {
        (cursor.rest().len() - rewriter.cursor.rest().len(), rewriter.tokens.len(), rewriter.atoms.len())
    };
    while !rewriter.cursor.is_done() {
        let first = rewriter.cursor.peek(0);
        let start = position(&rewriter);
        rewriter.step()?;
        let end = position(&rewriter);
        steps.push(Step { lexemes: start.0..end.0, tokens: start.1..end.1, atoms: start.2..end.2 });
        rewriter.previous = first;
        let Frame { chain, branches, open_joins, .. } = rewriter.frame;
        if rewriter.outer.len() > MAX_BRACKETS || chain + branches > MAX_CHAIN || open_joins > MAX_OPEN_JOINS {
            return Err(Unanalyzable::too_deep());
        }
    }
    let Rewriter { tokens, atoms, operators, qualifies_operator, types, creates, selection, locks, .. } = rewriter;
    let spellings = Spellings::new(cursor, &steps, &tokens, &atoms);
    let query = lower::parse(&PostgreSqlDialect {}, tokens, &atoms, spellings.as_ref(), selection)?;
    Ok(Parsed { query, operators, qualifies_operator, types, creates, skips_locked: selection.skips > 0, locks })
}

struct Rewriter<'a> {
    cursor: Cursor<'a>,
    /// The first token of the last step.
    previous: Lexeme<'a>,
    /// Whether an operand has just ended, so that an operator or a label comes next.
    after_operand: bool,
    frame: Frame,
    outer: Vec<Frame>,
    tokens: Vec<Token>,
    atoms: Vec<Atom>,
    operators: BTreeSet<String>,
    qualifies_operator: bool,
    types: Vec<Name>,
    creates: Option<Creation>,
    selection: RowSelection,
    locks: RowLocks,
}

/// The state inside one pair of brackets.
#[derive(Clone, Copy)]
struct Frame {
    clause: Clause,
    merge: bool,
    /// An ORDER BY has begun.
    ordered: bool,
    /// It has a LIMIT or a FETCH.
    limited: bool,
    skips_locked: bool,
    open_cases: usize,
    open_joins: usize,
    /// Upper bounds on the depth of the tree so far: of the current list item, of the deepest earlier one, and of the
    /// set operations above them.
    chain: usize,
    longest: usize,
    branches: usize,
    /// One more bracket was opened here than the statement has.
    doubled: bool,
    /// The `=` to come assigns to a part of a column.
    partial_assignment: bool,
}

impl Frame {
    fn new(clause: Clause) -> Self {
        let (merge, doubled, partial_assignment) = (false, false, false);
        Self {
            clause,
            merge,
            ordered: false,
            limited: false,
            skips_locked: false,
            open_cases: 0,
            open_joins: 0,
            chain: 0,
            longest: 0,
            branches: 0,
            doubled,
            partial_assignment,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Clause {
    /// Where a statement that writes may begin.
    Start,
    With,
    Items,
    From,
    Group,
    Order,
    Limit,
    InsertTarget,
    UpdateTarget,
    Assignments,
    NamedWindows,
    Window,
    WindowFrame,
    Cast,
    /// The arguments of a function such as SUBSTRING, which keywords separate.
    Arguments,
    Other,
}

impl Rewriter<'_> {
    fn step(&mut self) -> Result<(), Unanalyzable> {
        let token = self.cursor.peek(0);
        match token.kind {
            Kind::Word => return self.word(),
            Kind::QuotedName | Kind::UnicodeName => return self.name(),
            Kind::String(_) | Kind::Number | Kind::Parameter => self.value(),
            Kind::Operator => {
                self.cursor.advance();
                self.operator(&String::from_utf8_lossy(token.text));
            }
            Kind::Punctuation => return self.punctuation(),
            Kind::Invalid => return Err(unsupported()),
        }
        Ok(())
    }

    fn emit(&mut self, token: Token) {
        self.after_operand = matches!(token, Token::RParen | Token::RBracket);
        self.tokens.push(token);
    }

    fn keywords(&mut self, phrase: &str) {
        phrase.split(' ').for_each(|word| self.emit(Token::make_keyword(word)));
    }

    fn atom(&mut self, atom: Atom) {
        self.emit(Token::make_word(&self.atoms.len().to_string(), Some('"')));
        self.atoms.push(atom);
        self.after_operand = true;
    }

    fn postfix(&mut self, atom: Atom) {
        self.frame.chain += 1;
        self.emit(Token::DoubleColon);
        self.atom(atom);
    }

    /// An operator with the precedence of those that users define.
    fn infix(&mut self, symbol: &str) {
        self.frame.chain += 1;
        self.emit(Token::CustomBinaryOperator(symbol.into()));
    }

    fn uses(&mut self, symbols: &str) {
        self.frame.chain += 1;
        self.operators.extend(symbols.split(' ').map(str::to_owned));
    }

    fn value(&mut self) {
        let token = self.cursor.advance();
        self.atom(token.slot.map_or_else(|| Atom::Literal(self.cursor.literal(&token)), Atom::Slot));
        if self.cursor.eat("uescape") {
            self.cursor.advance();
        }
    }

    fn operator(&mut self, symbol: &str) {
        if symbol == "*" && !self.after_operand || symbol == "=>" {
            return self.emit(if symbol == "*" { Token::Mul } else { Token::RArrow });
        }
        if symbol == "=" && std::mem::take(&mut self.frame.partial_assignment) {
            return self.infix("||");
        }
        self.uses(if symbol == "!=" { "<>" } else { symbol });
        let token = match symbol {
            "+" => Token::Plus,
            "-" => Token::Minus,
            "*" => Token::Mul,
            "/" => Token::Div,
            "%" => Token::Mod,
            "^" => Token::Caret,
            _ => match Comparator::from_symbol(symbol) {
                Some(comparator) => comparison(comparator),
                None => return self.other_operator(symbol),
            },
        };
        self.emit(token);
    }

    /// Any other operator. A prefix operator becomes an infix one with a dummy left operand, which keeps its precedence
    /// and means nothing to the planner.
    fn other_operator(&mut self, symbol: &str) {
        if !self.after_operand {
            self.atom(Atom::Grammar);
        }
        self.infix(symbol);
    }

    fn punctuation(&mut self) -> Result<(), Unanalyzable> {
        match self.cursor.advance().text {
            b"(" => self.bracket(),
            b"[" => self.open(Token::LBracket, Clause::Other),
            b")" => {
                self.close(Token::RParen)?;
                self.column_definitions()?;
            }
            b"]" => self.close(Token::RBracket)?,
            b"," => {
                self.frame.longest = self.frame.longest.max(std::mem::take(&mut self.frame.chain));
                self.emit(Token::Comma);
            }
            b"::" => self.cast()?,
            b"." if self.cursor.eat("*") => self.postfix(Atom::Field(None)),
            b"." => {
                let field = self.cursor.label()?;
                self.postfix(Atom::Field(Some(field)));
            }
            b":" if self.frame.clause == Clause::Arguments => self.emit(Token::Comma),
            b":" => self.emit(Token::Colon),
            b":=" => self.emit(Token::RArrow),
            _ => return Err(unsupported()),
        }
        Ok(())
    }

    fn cast(&mut self) -> Result<(), Unanalyzable> {
        let ty = type_name(&mut self.cursor).ok_or_else(unsupported)?;
        self.postfix(Atom::Type(ty));
        Ok(())
    }

    fn bracket(&mut self) {
        let clause = match self.frame.clause {
            Clause::With if self.previous.is_any("as not materialized") => Clause::Start,
            Clause::NamedWindows => Clause::Window,
            Clause::From if !self.after_operand => Clause::From,
            Clause::Group if self.cursor.eat(")") => return self.empty_call(Atom::GroupingSets),
            _ => Clause::Other,
        };
        let rows_as_operand = clause == Clause::Other && self.frame.clause != Clause::InsertTarget;
        self.open(Token::LParen, clause);
        if rows_as_operand {
            self.wrap_values();
        }
    }

    /// sqlparser accepts VALUES as a subquery only in FROM, so elsewhere it becomes `SELECT * FROM (VALUES …)`.
    fn wrap_values(&mut self) {
        if self.cursor.sees("values (") {
            self.select_all_from();
            self.double();
        }
    }

    fn select_all_from(&mut self) {
        self.keywords("select");
        self.emit(Token::Mul);
        self.keywords("from");
    }

    fn empty_call(&mut self, function: Atom) {
        self.atom(function);
        self.emit(Token::LParen);
        self.emit(Token::RParen);
    }

    fn open(&mut self, bracket: Token, clause: Clause) {
        self.outer.push(std::mem::replace(&mut self.frame, Frame::new(clause)));
        self.emit(bracket);
    }

    /// Opens the bracket that comes next as the arguments of a function.
    fn open_call(&mut self, function: Atom, clause: Clause) {
        self.cursor.advance();
        self.atom(function);
        self.open(Token::LParen, clause);
    }

    fn double(&mut self) {
        self.frame.doubled = true;
        self.emit(Token::LParen);
    }

    fn close(&mut self, bracket: Token) -> Result<(), Unanalyzable> {
        let inner = std::mem::replace(&mut self.frame, self.outer.pop().ok_or_else(unsupported)?);
        self.frame.chain += inner.chain.max(inner.longest) + inner.branches + 1;
        if inner.doubled {
            self.emit(Token::RParen);
        }
        self.emit(bracket);
        Ok(())
    }
}

fn comparison(comparator: Comparator) -> Token {
    match comparator {
        Comparator::Equal => Token::Eq,
        Comparator::NotEqual => Token::Neq,
        Comparator::Less => Token::Lt,
        Comparator::LessOrEqual => Token::LtEq,
        Comparator::Greater => Token::Gt,
        Comparator::GreaterOrEqual => Token::GtEq,
    }
}
