//! Words within expressions.

use sqlparser::tokenizer::Token;

use super::super::type_name::{interval_fields, literal_prefix};
use super::{Clause, Rewriter, comparison};
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::postgres::lower::{Atom, unsupported};
use crate::sql::analysis::syntax::Comparator;

const SESSION_VALUES: &str = "current_catalog current_date current_role current_schema current_time current_timestamp \
    current_user localtime localtimestamp session_user user";

impl Rewriter<'_> {
    pub(super) fn word(&mut self) -> Result<(), Unanalyzable> {
        if self.is_bare_label() {
            return self.label();
        }
        if self.argument_keyword()? || self.clause_keyword()? || self.operator_keyword()? || self.operand_keyword() {
            return Ok(());
        }
        let word = self.cursor.peek(0);
        if word.is_name() || word.is_any("left right") && self.cursor.peek(1).is("(") {
            return self.name();
        }
        self.cursor.advance();
        self.keywords(&String::from_utf8_lossy(word.text));
        self.after_operand = word.is_any("null true false end asc desc");
        Ok(())
    }

    /// Nearly any word can name a result column without AS, as in `SELECT a like FROM t`.
    fn is_bare_label(&self) -> bool {
        let (word, next) = (self.cursor.peek(0), self.cursor.peek(1));
        let ends_item = next.is_any(", ) from") || next.text.is_empty();
        let postfix = word.is_any("isnull notnull") || self.frame.open_cases > 0;
        self.frame.clause == Clause::Items && self.after_operand && ends_item && !postfix && !word.is("from")
    }

    pub(super) fn label(&mut self) -> Result<(), Unanalyzable> {
        let label = self.cursor.label()?;
        self.atom(Atom::Name(vec![label]));
        Ok(())
    }

    pub(super) fn name(&mut self) -> Result<(), Unanalyzable> {
        if !self.after_operand
            && let Some(ty) = literal_prefix(&mut self.cursor)
        {
            self.value();
            interval_fields(&mut self.cursor, &ty);
            self.postfix(Atom::Type(ty));
            return Ok(());
        }
        let name = self.cursor.name()?;
        if self.cursor.eat(". *") {
            self.atom(Atom::Star(name));
            return Ok(());
        }
        // `SET a[i] = x` becomes `SET a = a[i] || x`.
        if self.frame.clause == Clause::Assignments && self.previous.is_any("set ,") && self.cursor.sees("[") {
            self.atom(Atom::Name(name.clone()));
            self.emit(Token::Eq);
            self.frame.partial_assignment = true;
        }
        self.atom(Atom::Name(name));
        Ok(())
    }

    fn argument_keyword(&mut self) -> Result<bool, Unanalyzable> {
        if self.frame.clause == Clause::Cast && self.cursor.eat("as") {
            self.emit(Token::RParen);
            return self.cast().map(|()| true);
        }
        if self.frame.clause != Clause::Arguments || self.frame.open_cases > 0 {
            return Ok(false);
        }
        if self.after_operand && self.cursor.eat_any("from for in placing similar escape value") {
            self.emit(Token::Comma);
        } else if self.cursor.eat("returning") {
            self.emit(Token::Comma);
            self.atom(Atom::Grammar);
            self.cast()?;
        } else {
            return Ok(self.cursor.eat_any("both leading trailing from"));
        }
        Ok(true)
    }

    fn operator_keyword(&mut self) -> Result<bool, Unanalyzable> {
        if self.cursor.sees("operator (") {
            self.qualifies_operator = true;
            return self.qualified_operator().map(|()| true);
        }
        if !self.after_operand {
            return Ok(false);
        }
        let negation = usize::from(self.cursor.sees("not"));
        let symbols = [("in", "= <>"), ("between", "< <= > >="), ("like", "~~ !~~"), ("ilike", "~~* !~~*")];
        if let Some((word, symbols)) = symbols.into_iter().find(|(word, _)| self.cursor.peek(negation).is(word)) {
            self.cursor.take(negation + 1);
            self.keywords(&format!("{}{word}", if negation == 1 { "not " } else { "" }));
            self.uses(symbols);
            if self.cursor.eat("symmetric") {
                self.atom(Atom::Symmetric);
                self.infix("||");
            }
            self.cursor.eat("asymmetric");
        } else if self.cursor.eat("is") {
            self.is_test();
        } else if self.cursor.peek(0).is_any("isnull notnull") {
            let test = if self.cursor.advance().is("isnull") { "is null" } else { "is not null" };
            self.keywords(test);
            (self.after_operand, self.frame.chain) = (true, self.frame.chain + 1);
        } else if self.cursor.eat("collate") {
            self.cursor.name()?;
            self.postfix(Atom::Grammar);
        } else if self.cursor.eat("at time zone") || self.cursor.eat("overlaps") {
            self.infix("||");
        } else if self.cursor.eat("at local") {
            self.postfix(Atom::Grammar);
        } else if self.cursor.eat("within group") {
            self.keywords("within group");
        } else if self.previous.is(")") && self.cursor.sees("filter ( where") {
            self.cursor.advance();
            self.keywords("filter");
        } else if self.previous.is(")") && self.cursor.eat("over") {
            self.keywords("over");
            if self.cursor.eat("(") {
                self.open(Token::LParen, Clause::Window);
            }
        } else if self.frame.clause != Clause::From && self.cursor.sees("escape") || self.sees_escape_value() {
            self.cursor.advance();
            self.keywords("escape");
        } else {
            self.note_operator();
            return Ok(false);
        }
        Ok(true)
    }

    fn sees_escape_value(&self) -> bool {
        self.cursor.sees("escape") && self.cursor.peek(1).is_value()
    }

    fn note_operator(&mut self) {
        if self.cursor.peek(0).is_any("and or") {
            self.frame.chain += 1;
        } else if self.cursor.sees("similar") || self.cursor.sees("not similar") {
            self.uses("~ !~");
        }
    }

    fn is_test(&mut self) {
        self.frame.chain += 1;
        let opening = if self.cursor.eat("not") { "is not" } else { "is" };
        self.keywords(opening);
        if self.cursor.eat("distinct from") {
            self.uses("=");
            return self.keywords("distinct from");
        }
        self.cursor.eat_any("nfc nfd nfkc nfkd");
        let json = self.cursor.sees("json");
        if self.cursor.eat_any("unknown document normalized json") {
            if json {
                self.cursor.eat_any("value scalar array object");
                let _ = self.cursor.eat("with unique") || self.cursor.eat("without unique");
                self.cursor.eat("keys");
            }
            self.keywords("unknown");
            self.after_operand = true;
        }
    }

    /// `OPERATOR(schema.op)`, which means what its symbol does only in `pg_catalog`.
    fn qualified_operator(&mut self) -> Result<(), Unanalyzable> {
        self.cursor.advance();
        let inside = self.cursor.brackets().ok_or_else(unsupported)?;
        let symbol = String::from_utf8_lossy(inside.rest().last().ok_or_else(unsupported)?.text);
        self.uses(&symbol);
        self.other_operator(if inside.sees("pg_catalog") { &symbol } else { "||" });
        Ok(())
    }

    fn operand_keyword(&mut self) -> bool {
        let (word, call) = (self.cursor.peek(0), self.cursor.peek(1).is("("));
        if word.is_any("case end") {
            self.case_keyword();
            return false;
        }
        if self.after_operand {
            return false;
        }
        let mut after = self.cursor;
        after.advance();
        let before = std::mem::replace(&mut self.cursor, after);
        if word.is_any(SESSION_VALUES) {
            self.atom(Atom::Grammar);
        } else if word.is("default") {
            self.atom(Atom::Default);
        } else if !(word.is("variadic") || call && self.grammar_function(&word.text.to_ascii_lowercase())) {
            self.cursor = before;
            return false;
        }
        true
    }

    fn case_keyword(&mut self) {
        if self.cursor.sees("case") {
            self.uses("=");
            self.frame.open_cases += 1;
        } else if self.cursor.sees("end") {
            self.frame.open_cases = self.frame.open_cases.saturating_sub(1);
        }
    }

    /// Opens a call of something that belongs to the grammar, and says whether the word was such a thing.
    fn grammar_function(&mut self, word: &[u8]) -> bool {
        let word = str::from_utf8(word).unwrap_or_default();
        match word {
            "coalesce" | "greatest" | "least" | "grouping" | "xmlconcat" => {
                self.open_call(Atom::Grammar, Clause::Other)
            }
            "nullif" => {
                self.uses("=");
                self.open_call(Atom::Grammar, Clause::Other);
            }
            "position" | "trim" => self.open_call(Atom::Grammar, Clause::Arguments),
            "substring" | "overlay" | "json_object" | "json_array" => {
                self.open_call(Atom::Name(vec![word.into()]), Clause::Arguments)
            }
            "extract" => {
                self.open_call(Atom::Grammar, Clause::Arguments);
                self.cursor.advance();
            }
            "row" => self.open_call(Atom::Row, Clause::Other),
            "rollup" | "cube" if self.frame.clause == Clause::Group => {
                self.open_call(Atom::GroupingSets, Clause::Group)
            }
            "array" => {
                self.open_call(Atom::Grammar, Clause::Other);
                self.double();
            }
            "cast" => {
                self.cursor.advance();
                self.open(Token::LParen, Clause::Cast);
                self.emit(Token::LParen);
            }
            "exists" => self.keywords("exists"),
            "any" | "some" | "all" => return self.quantifier(word),
            _ => return false,
        }
        true
    }

    /// ANY and ALL are kept after a comparison. After other operators, only their operand matters.
    fn quantifier(&mut self, word: &str) -> bool {
        let Some(last) = self.tokens.last_mut() else { return false };
        if matches!(last, Token::LParen) || matches!(last, Token::Word(_)) && !self.previous.is_any("like ilike not") {
            return false;
        }
        match Comparator::from_symbol(&last.to_string()) {
            Some(comparator) => {
                *last = comparison(comparator);
                self.keywords(word);
            }
            None => {
                self.open_call(Atom::Grammar, Clause::Other);
                self.double();
            }
        }
        true
    }
}
