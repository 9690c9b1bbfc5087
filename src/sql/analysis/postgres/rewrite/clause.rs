//! Words that begin or end a clause.

use sqlparser::tokenizer::Token;

use super::super::ddl::creation;
use super::{Clause, Rewriter};
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::postgres::lower::{Atom, unsupported};
use crate::sql::analysis::syntax::Literal;
use crate::sql::token::Kind;

/// Phrases that mean the same to sqlparser, with the clause that each begins.
const OPENINGS: &[(&str, Clause)] = &[
    ("select", Clause::Items),
    ("returning", Clause::Items),
    ("from", Clause::From),
    ("having", Clause::Other),
    ("window", Clause::NamedWindows),
    ("limit", Clause::Limit),
    ("offset", Clause::Limit),
    ("do nothing", Clause::Other),
    ("do update", Clause::UpdateTarget),
    ("on conflict on constraint", Clause::Other),
];

impl Rewriter<'_> {
    pub(super) fn clause_keyword(&mut self) -> Result<bool, Unanalyzable> {
        if self.cursor.sees("limit") || self.cursor.sees("fetch") {
            self.frame.limited = true;
            self.selection.limits += 1;
            self.selection.limit_skips |= self.frame.skips_locked;
        }
        if self.frame_keyword() || OPENINGS.iter().any(|(phrase, clause)| self.begin(phrase, *clause)) {
            return Ok(true);
        }
        Ok(self.query_keyword()? || self.ordering_keyword()? || self.join_keyword()? || self.change_keyword()?)
    }

    fn frame_keyword(&mut self) -> bool {
        if self.frame.clause != Clause::WindowFrame || self.frame.open_cases > 0 {
            return false;
        }
        if ["unbounded preceding", "unbounded following", "current row"].iter().any(|bound| self.cursor.eat(bound)) {
            self.atom(Atom::Grammar);
        } else if !(self.after_operand && self.cursor.eat_any("preceding following")) {
            return false;
        }
        if self.cursor.eat("and") {
            self.emit(Token::Comma);
        } else if self.cursor.sees("exclude") {
            self.cursor.until(")");
        }
        true
    }

    /// Copies a phrase if it comes next.
    fn copy(&mut self, phrase: &str) -> bool {
        let seen = self.cursor.eat(phrase);
        if seen {
            self.keywords(phrase);
        }
        seen
    }

    fn begin(&mut self, phrase: &str, clause: Clause) -> bool {
        let seen = self.copy(phrase);
        if seen {
            self.frame.clause = clause;
        }
        seen
    }

    fn query_keyword(&mut self) -> Result<bool, Unanalyzable> {
        let in_with = self.frame.clause == Clause::With;
        if self.cursor.eat("with ordinality") {
            return self.column_definitions().map(|()| true);
        } else if self.begin("with", Clause::With) {
            let _ = !self.cursor.peek(1).is_any("as (") && self.copy("recursive");
        } else if self.copy("as") {
            if in_with {
                let _ = self.cursor.eat("not materialized") || self.copy("materialized");
            } else if self.cursor.peek(0).is_word() {
                self.label()?;
            }
        } else if in_with && self.previous.is_any(") search") && self.cursor.peek(0).is_any("search cycle") {
            let last = if self.cursor.sees("search") { "set" } else { "using" };
            self.cursor.until(last);
            self.cursor.advance();
            self.cursor.label()?;
        } else if self.cursor.eat("table") {
            self.select_all_from();
            self.frame.clause = Clause::From;
        } else if self.cursor.sees("values (") {
            self.begin("values", Clause::Other);
        } else if self.frame.clause == Clause::Items && self.cursor.eat("into") {
            self.creates = Some(creation(&mut self.cursor)?);
        } else if self.begin("where", Clause::Other) {
            if self.cursor.eat("current of") {
                self.cursor.label()?;
                self.atom(Atom::Grammar);
            }
        } else if self.begin("group by", Clause::Group) {
            self.cursor.eat_any("all distinct");
        } else if self.cursor.eat("grouping sets") {
            self.open_call(Atom::GroupingSets, Clause::Group);
        } else if ["union", "intersect", "except"].into_iter().any(|word| self.begin(word, Clause::Other)) {
            self.frame.branches += 1;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn ordering_keyword(&mut self) -> Result<bool, Unanalyzable> {
        let (word, next, clause) = (self.cursor.peek(0), self.cursor.peek(1), self.frame.clause);
        let (in_window, ordering) = (clause == Clause::Window, matches!(clause, Clause::Window | Clause::Order));
        if self.cursor.sees("order by") {
            self.begin("order by", if in_window { Clause::Window } else { Clause::Order });
            self.frame.ordered = true;
        } else if in_window
            && word.is_any("rows range groups")
            && (self.after_operand || self.previous.is_any("( over"))
        {
            // The bounds of the frame become further keys of the window's order.
            self.cursor.advance();
            self.cursor.eat("between");
            if self.frame.ordered {
                self.emit(Token::Comma)
            } else {
                self.keywords("order by")
            }
            self.frame.clause = Clause::WindowFrame;
        } else if ordering && word.is("using") && next.kind == Kind::Operator {
            self.cursor.take(2);
            self.uses(&String::from_utf8_lossy(next.text));
            // The key no longer sorts as its column does.
            self.postfix(Atom::Grammar);
        } else if word.is("fetch") && next.is_any("first next") {
            self.cursor.take(2);
            self.keywords("limit");
            self.frame.clause = Clause::Limit;
            if self.cursor.peek(0).is_any("row rows") {
                self.atom(Atom::Literal(Literal::Number("1".into())));
            }
        } else if clause == Clause::Limit && self.after_operand && self.cursor.eat_any("row rows") {
            self.cursor.eat("with ties");
        } else if self.cursor.eat("for") {
            self.lock_clause()?;
        } else {
            let nulls = ordering && (self.copy("nulls first") || self.copy("nulls last"));
            self.after_operand |= nulls;
            return Ok(nulls || self.copy("partition by") || self.cursor.eat("only"));
        }
        Ok(true)
    }

    /// Under snapshot isolation a statement that locks sees the same rows or fails, unless it has SKIP LOCKED.
    fn lock_clause(&mut self) -> Result<(), Unanalyzable> {
        let strengths = ["update", "no key update", "share", "key share", "read only"];
        let strength = strengths.into_iter().find(|strength| self.cursor.eat(strength)).ok_or_else(unsupported)?;
        let (mut more, mut tables) = (self.cursor.eat("of"), Vec::new());
        while more {
            tables.extend(self.cursor.name()?.pop());
            more = self.cursor.eat(",");
        }
        if self.outer.is_empty() && !matches!(strength, "key share" | "read only") {
            self.locks.outermost = Some(tables);
        }
        self.selection.locks = true;
        let fails_at_once = self.cursor.eat("nowait");
        self.locks.fails_at_once |= fails_at_once;
        if !fails_at_once && self.cursor.eat("skip locked") {
            self.frame.skips_locked = true;
            self.selection.skips += 1;
            self.selection.limit_skips |= self.frame.limited;
        } else {
            self.locks.takes_every_row |= strength != "read only";
        }
        Ok(())
    }

    fn join_keyword(&mut self) -> Result<bool, Unanalyzable> {
        if self.frame.clause != Clause::From {
            return Ok(false);
        }
        if !self.after_operand && self.cursor.sees("rows from (") {
            self.cursor.take(2);
            self.open_call(Atom::Grammar, Clause::From);
            return Ok(true);
        }
        if self.cursor.eat("tablesample") {
            self.selection.samples = true;
            self.cursor.name()?;
            let arguments =
                [self.cursor.brackets(), self.cursor.eat("repeatable").then(|| self.cursor.brackets()).flatten()];
            // The arguments are dropped from the statement, which is safe only if they use no column and run no
            // routine.
            let is_constant = arguments.iter().flatten().flat_map(|inside| inside.rest()).all(|token| token.is_value());
            return if is_constant { Ok(true) } else { Err(unsupported()) };
        }
        let word = self.cursor.peek(0);
        if word.is_any("using natural") {
            self.uses("=");
        }
        if word.is("join") && !self.previous.is_any("cross natural") {
            self.frame.open_joins += 1;
        } else if word.is_any("on using") {
            self.frame.open_joins = self.frame.open_joins.saturating_sub(1);
        }
        Ok(false)
    }

    /// Drops the `(a int, b text)` after a function in FROM. Its columns are unknown to the planner anyway.
    pub(super) fn column_definitions(&mut self) -> Result<(), Unanalyzable> {
        let mut ahead = self.cursor;
        ahead.eat("as");
        let alias = ahead.peek(0).is_name().then(|| ahead.label()).transpose()?;
        let defines = ahead.sees("(") && ahead.peek(1).is_name() && ahead.peek(2).is_name();
        if self.frame.clause == Clause::From && defines && alias.as_deref() != Some("values") {
            let names = ahead.brackets().ok_or_else(unsupported)?.names()?;
            self.types.extend(names.into_iter().map(|(name, _)| name));
            self.cursor = ahead;
            alias.into_iter().for_each(|alias| self.atom(Atom::Name(vec![alias])));
        }
        Ok(())
    }

    fn change_keyword(&mut self) -> Result<bool, Unanalyzable> {
        let clause = self.frame.clause;
        if clause == Clause::Start || clause == Clause::With && self.previous.is_any(") search cycle") {
            self.frame.merge = self.begin("merge into", Clause::From);
            return Ok(self.frame.merge
                || self.begin("insert into", Clause::InsertTarget)
                || self.begin("update", Clause::UpdateTarget)
                || self.begin("delete from", Clause::From));
        }
        if self.frame.merge && self.frame.open_cases == 0 && self.merge_keyword() {
            return Ok(true);
        }
        if self.cursor.sees("on conflict (") || self.cursor.sees("on conflict do") {
            self.begin("on conflict", Clause::Other);
            let mut ahead = self.cursor;
            let columns = ahead.brackets().is_some_and(|inside| inside.split(",").all(|item| item.rest().len() == 1));
            if !(columns && ahead.sees("do")) {
                // Drop a conflict target that has an expression or a predicate. Any unique index then counts as a
                // possible arbiter.
                self.cursor.until("do");
            }
            return Ok(true);
        }
        Ok(match clause {
            Clause::UpdateTarget => {
                (self.after_operand || !self.previous.is_any("update only")) && self.begin("set", Clause::Assignments)
            }
            Clause::InsertTarget => {
                self.cursor.eat("overriding system value")
                    || self.copy("overriding user value")
                    || self.copy("default values")
            }
            _ => false,
        })
    }

    fn merge_keyword(&mut self) -> bool {
        if self.cursor.eat("then insert default values") {
            self.keywords("then insert values");
            self.emit(Token::LParen);
            self.atom(Atom::Default);
            self.emit(Token::RParen);
            return true;
        }
        let phrases = [
            ("when matched", Clause::Other),
            ("when not matched by source", Clause::Other),
            ("when not matched by target", Clause::Other),
            ("when not matched", Clause::Other),
            ("then insert", Clause::InsertTarget),
            ("then update", Clause::UpdateTarget),
            ("then delete", Clause::Other),
        ];
        phrases.into_iter().any(|(phrase, clause)| self.begin(phrase, clause))
    }
}
