//! The syntax that the planner understands. Whatever cannot be put in these terms is not analysed.

mod command;
mod spelling;

use std::collections::BTreeSet;

pub use command::{
    Assigned, Command, CopyFormat, Definition, InPlace, Outcome, Program, TemporaryDdl, TextPart, Variable,
    VariableType,
};
pub use spelling::{Bound, Direction, Locking, Page, Piece, Spelt};

/// A name with its qualifiers, each folded as the database folds it.
pub type Name = Vec<String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Literal<T> {
    Null,
    Boolean(bool),
    Number(T),
    /// A string, whose type depends on where it stands.
    Text(T),
    /// Counted from 1.
    Parameter(usize),
    Unknown,
}

impl<T> Literal<T> {
    pub fn map<'a, U>(&'a self, text: impl FnOnce(&'a T) -> U) -> Literal<U> {
        match self {
            Self::Null => Literal::Null,
            Self::Boolean(truth) => Literal::Boolean(*truth),
            Self::Number(number) => Literal::Number(text(number)),
            Self::Text(string) => Literal::Text(text(string)),
            Self::Parameter(number) => Literal::Parameter(*number),
            Self::Unknown => Literal::Unknown,
        }
    }
}

/// A query or a change, with what it uses in places that the tree does not show.
#[derive(Debug)]
pub struct Parsed {
    pub query: Query,
    /// The symbols of its operators, also of those that syntax such as IN stands for.
    pub operators: BTreeSet<String>,
    /// One of them is named with OPERATOR(), and so may be of any schema.
    pub qualifies_operator: bool,
    /// Names that may be of types.
    pub types: Vec<Name>,
    /// Set for SELECT INTO, and for a table or a materialized view that CREATE fills from a query.
    pub creates: Option<Creation>,
    /// One of its queries has SKIP LOCKED.
    pub skips_locked: bool,
    pub locks: RowLocks,
}

/// What the locking clauses of a statement ask for.
#[derive(Debug, Default)]
pub struct RowLocks {
    /// One of them has no SKIP LOCKED.
    pub takes_every_row: bool,
    /// One of them has NOWAIT.
    pub fails_at_once: bool,
    /// Set if the outermost query keeps others from changing its rows: the tables that it names, or none for all.
    pub outermost: Option<Vec<String>>,
}

/// A table that is made from a query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Creation {
    pub name: Name,
    pub temporary: bool,
}

#[derive(Debug)]
pub struct Query {
    pub with: Vec<Cte>,
    pub recursive: bool,
    pub body: Body,
    /// The ORDER BY of a body that is no plain SELECT.
    pub order: Vec<Expr>,
    /// The operands of LIMIT and OFFSET.
    pub limits: Vec<Expr>,
    /// The database computes all of its rows, whichever of them an outer condition keeps.
    pub materialized: bool,
    pub page: Option<Page>,
}

#[derive(Debug)]
pub struct Cte {
    pub alias: Alias,
    pub query: Query,
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Query(Box<Query>),
    Values(Vec<Vec<Expr>>),
    /// Any mix of UNION, INTERSECT and EXCEPT.
    Combined(Vec<Body>),
    Change(Box<Change>),
}

#[derive(Debug)]
pub struct Select {
    /// DISTINCT, with the expressions of DISTINCT ON.
    pub distinct: Option<Vec<Expr>>,
    pub items: Vec<Item>,
    pub from: Vec<Table>,
    pub filter: Option<Expr>,
    pub group: Vec<Expr>,
    /// HAVING, and what named windows partition and order by.
    pub others: Vec<Expr>,
    pub has_having: bool,
    /// It sees every row of its tables that passes its conditions, as it does not with TABLESAMPLE or SKIP LOCKED.
    pub sees_all_rows: bool,
    pub order: Vec<Expr>,
}

#[derive(Debug)]
pub struct Item {
    pub value: Expr,
    pub alias: Option<String>,
}

/// An item of a FROM clause.
#[derive(Debug)]
pub enum Table {
    Named { name: Name, alias: Option<Alias> },
    Query { query: Box<Query>, lateral: bool, alias: Option<Alias> },
    Function { call: Expr, alias: Option<Alias> },
    Joined { first: Box<Table>, joins: Vec<Join>, alias: Option<Alias> },
}

#[derive(Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub table: Table,
    pub on: JoinOn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Debug)]
pub enum JoinOn {
    Condition(Expr),
    Using(Vec<String>),
    Natural,
}

/// INSERT, UPDATE, DELETE or MERGE.
#[derive(Debug)]
pub struct Change {
    pub target: Name,
    pub alias: Option<String>,
    pub kind: ChangeKind,
    pub returning: Option<Vec<Item>>,
}

#[derive(Debug)]
pub enum ChangeKind {
    Insert(Insert),
    /// UPDATE, or DELETE if it has no assignments.
    Modify {
        assignments: Option<Vec<Assignment>>,
        from: Vec<Table>,
        filter: Option<Expr>,
    },
    Merge {
        source: Table,
        on: Expr,
        clauses: Vec<MergeClause>,
    },
}

#[derive(Debug)]
pub struct Insert {
    /// A name of several parts is a field of a column.
    pub columns: Vec<Name>,
    /// `None` for DEFAULT VALUES.
    pub source: Option<Query>,
    /// OVERRIDING USER VALUE.
    pub ignores_identities: bool,
    pub conflict: Option<Conflict>,
}

#[derive(Debug)]
pub struct Conflict {
    pub arbiter: Arbiter,
    /// DO UPDATE, with its condition.
    pub update: Option<(Vec<Assignment>, Option<Expr>)>,
}

#[derive(Debug)]
pub enum Arbiter {
    Any,
    Columns(Vec<String>),
    Constraint(String),
}

#[derive(Debug)]
pub struct Assignment {
    pub columns: Vec<Name>,
    /// A row if there are several columns.
    pub value: Expr,
}

#[derive(Debug)]
pub struct MergeClause {
    /// WHEN NOT MATCHED BY SOURCE.
    pub unmatched_target: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Debug)]
pub enum MergeAction {
    Insert { columns: Vec<Name>, values: Vec<Expr> },
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparator {
    pub fn from_symbol(symbol: &str) -> Option<Self> {
        Some(match symbol {
            "=" => Self::Equal,
            "<>" | "!=" => Self::NotEqual,
            "<" => Self::Less,
            "<=" => Self::LessOrEqual,
            ">" => Self::Greater,
            ">=" => Self::GreaterOrEqual,
            _ => return None,
        })
    }

    /// The comparator that is true where this one is false.
    pub fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    /// The comparator that says the same with its operands swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
}

#[derive(Debug)]
pub enum Expr {
    Column(Name),
    /// `*`, or `name.*`.
    Star(Name),
    /// A value that each execution supplies.
    Slot(usize),
    Literal(Literal<String>),
    Default,
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    Compare(Comparator, Box<Expr>, Box<Expr>),
    /// IS NOT DISTINCT FROM.
    Same(Box<Expr>, Box<Expr>),
    /// IS NULL, or IS NOT NULL if false. On a row, neither is the negation of the other.
    IsNull(Box<Expr>, bool),
    /// IS TRUE or IS FALSE.
    Is(Box<Expr>, bool),
    Between {
        value: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
        symmetric: bool,
    },
    /// A comparison that holds for some member of a set. IN is one, and ALL the negation of one.
    Any(Comparator, Box<Expr>, Members),
    /// LIKE with the usual escape character.
    Like(Box<Expr>, Box<Expr>),
    Arithmetic(Arithmetic, Box<Expr>, Box<Expr>),
    Cast(Box<Expr>, TypeName),
    Row(Vec<Expr>),
    Array(Vec<Expr>),
    Call(Box<Call>),
    /// A field of a composite value, or all of them.
    Field(Box<Expr>, Option<String>),
    Exists(Box<Query>),
    Subquery(Box<Query>),
    /// ROLLUP, CUBE or GROUPING SETS.
    GroupingSets(Vec<Expr>),
    /// One element of an array, with its subscripts.
    Element(Box<Expr>, Vec<Expr>),
    Spelt(Box<Spelt>),
    /// Something computed from these operands alone.
    Other(Vec<Expr>),
}

#[derive(Debug)]
pub enum Members {
    List(Vec<Expr>),
    Array(Box<Expr>),
    Query(Box<Query>),
}

#[derive(Debug)]
pub struct Call {
    pub name: Name,
    pub arguments: Vec<Expr>,
    /// Some argument is passed by name, so their order says nothing.
    pub by_name: bool,
    /// The operands of FILTER, ORDER BY, WITHIN GROUP and OVER.
    pub clauses: Vec<Expr>,
    pub windowed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TypeName {
    pub name: Name,
    pub modifier: Modifier,
    pub array: bool,
}

/// The number in a type's brackets that cuts or rounds its values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Modifier {
    #[default]
    None,
    Fixed(i32),
    Slot(usize),
    Unknown,
}

impl Expr {
    /// Whether it stands for any number of columns in a list.
    pub fn expands(&self) -> bool {
        matches!(self, Self::Star(_) | Self::Field(_, None))
    }

    /// The name of the result column that the expression makes, where that is certain.
    pub fn column_name(&self) -> Option<&str> {
        match self {
            Self::Column(name) => name.last().map(String::as_str),
            Self::Call(call) => call.name.last().map(String::as_str),
            Self::Field(_, name) => name.as_deref(),
            Self::Cast(value, _) => value.column_name(),
            _ => None,
        }
    }
}
