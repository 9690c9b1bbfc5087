//! PSQL: the bodies of procedures, functions, triggers and EXECUTE BLOCK. Their control flow is left out.

use std::mem::take;

use super::parser::{Parsed, Parser, unexpected};
use super::query::{call, plain};
use crate::sql::analysis::Unanalyzable;
use crate::sql::analysis::syntax::{self, Body, Command, Expr, Program, Query};

/// Reserved words, so no domain can have one of these names.
const PLAIN_TYPES: &str =
    "smallint int integer bigint numeric decimal dec boolean date time timestamp char character varchar";

impl Parser<'_> {
    pub fn command(&mut self, query: Query) -> Command {
        let parsed = syntax::Parsed {
            query,
            operators: Default::default(),
            qualifies_operator: false,
            types: take(&mut self.types),
            creates: None,
            skips_locked: false,
            locks: Default::default(),
        };
        Command::Query(Box::new(parsed))
    }

    fn run(&mut self, query: Query) {
        let command = self.command(query);
        self.program.commands.push(command);
    }

    fn evaluate(&mut self, values: Vec<Expr>) {
        self.run(plain(Body::Values(vec![values])));
    }

    /// What follows EXECUTE PROCEDURE.
    pub fn procedure_call(&mut self) -> Parsed<Query> {
        let (name, start) = (self.routine_name()?, self.at);
        let mut arguments =
            self.bracketed(Self::exprs).ok().filter(|_| self.is_done() || self.sees_any("; returning_values"));
        if arguments.is_none() {
            self.at = start;
            arguments = (!self.is_done() && !self.sees_any("; returning_values")).then(|| self.exprs()).transpose()?;
        }
        Ok(plain(Body::Values(vec![vec![call(name, arguments.unwrap_or_default())]])))
    }

    /// What follows EXECUTE BLOCK.
    pub fn anonymous_block(&mut self) -> Parsed<Program> {
        let parameter = |parser: &mut Self| {
            let name = parser.name()?;
            let is_built_in = parser.sees_any(PLAIN_TYPES);
            let types = parser.skip_until("=");
            parser.expect("=")?;
            // A parameter with its own collation, from COLLATE, a domain or TYPE OF, is compared under that collation.
            // So use its value only if it has a plain built-in type.
            let is_plain = is_built_in && !types.iter().any(|word| word[0] == "COLLATE");
            Ok((name, Some(parser.slot().ok_or_else(unexpected)?).filter(|_| is_plain), types))
        };
        let parameters =
            self.sees("(").then(|| self.bracketed(|parser| parser.list(parameter))).transpose()?.unwrap_or_default();
        let mut types = self.skip_until("as");
        self.expect("as")?;
        // Parse the body twice. The first pass finds the parameters that are never assigned, and the second uses their
        // values.
        let (start, assigned) = (self.at, self.body()?.assigned);
        for (name, slot, mut own_types) in parameters {
            types.append(&mut own_types);
            let slot = slot.filter(|_| !assigned.contains(&vec![format!(":{name}")]));
            self.constants.extend(slot.map(|slot| (name, slot)));
        }
        (self.at, self.program.types) = (start, types);
        self.body()
    }

    /// Declarations, and then a block.
    pub fn body(&mut self) -> Parsed<Program> {
        while self.eat("declare") {
            if self.sees_any("procedure function") {
                return Err(Unanalyzable::new("it declares a routine of its own"));
            }
            self.eat("variable");
            let name = self.name()?;
            self.program.declared.push(format!(":{name}"));
            let types = self.skip_until("; = default for");
            self.program.types.extend(types);
            if self.eat("for") {
                let query = self.bracketed(Self::query)?;
                self.run(query);
            } else if self.eat_any("= default") {
                let value = self.expr()?;
                self.evaluate(vec![value]);
            }
            self.expect(";")?;
        }
        self.step()?;
        Ok(take(&mut self.program))
    }

    fn step(&mut self) -> Parsed<()> {
        self.nested(|parser| {
            if parser.peek(1).is(":") && parser.peek(2).is("while")
                || parser.peek(1).is(":") && parser.peek(2).is("for")
            {
                parser.at += 2;
            }
            if parser.eat("begin") {
                parser.block()
            } else if parser.sees_any("if while") {
                parser.branches()
            } else if parser.eat("in autonomous transaction do") {
                parser.program.commands.push(Command::EndTransaction);
                parser.step()
            } else if parser.sees("execute statement") || parser.sees("for execute statement") {
                Err(Unanalyzable::new("it runs SQL that it puts together itself"))
            } else if parser.eat("for") {
                let query = parser.query()?;
                parser.run(query);
                parser.after("into", Self::targets)?;
                parser.after("as cursor", Self::name)?;
                parser.expect("do").and_then(|()| parser.step())
            } else {
                parser.simple_step().and_then(|()| parser.expect(";"))
            }
        })
    }

    fn block(&mut self) -> Parsed<()> {
        while !self.eat("end") {
            if self.eat("when") {
                self.program.catches = true;
                self.skip_until("do");
                self.expect("do")?;
            }
            self.step()?;
        }
        Ok(())
    }

    /// IF and WHILE. A chain of ELSE IF is parsed in a loop, so that a long one does not count as deep nesting.
    fn branches(&mut self) -> Parsed<()> {
        while self.eat_any("if while") {
            let condition = self.bracketed(Self::expr)?;
            self.evaluate(vec![condition]);
            let is_loop = self.eat("do");
            if !is_loop {
                self.expect("then")?;
            }
            self.step()?;
            if is_loop || !self.eat("else") {
                return Ok(());
            }
        }
        self.step()
    }

    fn simple_step(&mut self) -> Parsed<()> {
        let assigns = self.peek(1).is("=") || self.peek(1).is(".") || self.sees(":");
        if assigns {
            self.targets()?;
            let value = self.expect("=").and_then(|()| self.expr())?;
            self.evaluate(vec![value]);
        } else if self.sees_any("select with") {
            let query = self.query()?;
            self.run(query);
        } else if self.sees_change() {
            self.changes()?.into_iter().for_each(|change| self.run(change));
        } else if self.eat("execute procedure") {
            let query = self.procedure_call()?;
            self.run(query);
            if self.eat("returning_values") {
                if self.sees("(") { self.bracketed(Self::targets) } else { self.targets() }?;
            }
        } else if self.eat_any("suspend exit break leave continue open close") {
            self.sees_name().then(|| self.name()).transpose()?;
        } else if self.eat("exception") {
            self.sees_name().then(|| self.name()).transpose()?;
            let message = match self.eat("using") {
                true => self.bracketed(Self::exprs)?,
                false => Vec::from_iter((!self.sees(";")).then(|| self.expr()).transpose()?),
            };
            self.evaluate(message);
        } else if self.eat("fetch") {
            let position =
                (!self.peek(1).is("from") && self.eat_any("absolute relative")).then(|| self.sum()).transpose()?;
            self.evaluate(Vec::from_iter(position));
            self.skip_until("into ;");
        } else {
            // An event is published by the commit, like a write.
            self.program.commands.extend(self.sees("post_event").then_some(Command::Publish));
            let is_call = !self.eat_any("post_event return");
            let value = if is_call { self.primary() } else { self.expr() }?;
            self.evaluate(vec![value]);
        }
        self.after("into", Self::targets).map(drop)
    }

    /// Variables that are assigned.
    fn targets(&mut self) -> Parsed<()> {
        let names = self.list(|parser| {
            parser.eat(":");
            parser.column()
        })?;
        let variable = |name: Vec<String>| if let [only] = &name[..] { vec![format!(":{only}")] } else { name };
        self.program.assigned.extend(names.into_iter().map(variable));
        Ok(())
    }
}
