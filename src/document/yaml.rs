//! YAML as a tree that remembers lines and columns.
//!
//! Scalars stay text, so a column named `no` and a password `007` mean what was typed. No message here repeats a
//! value, and keys only when they are plain words: these files hold passwords.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::Path;
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, StrInput};

use super::{MAX_FILE_BYTES, advice};

/// Lines and columns count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };

    /// The position of a byte of a text.
    pub fn of(text: &str, offset: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let line = before.rsplit('\n').next().unwrap_or_default();
        Self { line: before.matches('\n').count() + 1, column: line.chars().count() + 1 }
    }

    pub fn problem(self, message: impl Into<String>) -> Problem {
        Problem { at: self, message: message.into() }
    }
}

impl From<saphyr_parser::Marker> for Position {
    fn from(marker: saphyr_parser::Marker) -> Self {
        Self { line: marker.line(), column: marker.col() + 1 }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.line, self.column)
    }
}

/// Something wrong at one place of a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{at}: {message}")]
pub struct Problem {
    pub at: Position,
    pub message: String,
}

impl Problem {
    pub fn in_file(&self, path: &Path) -> String {
        format!("{}:{self}", path.display())
    }
}

#[derive(Clone)]
pub struct Node {
    pub at: Position,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Null,
    Scalar(Rc<str>),
    List(Rc<[Node]>),
    Map(Rc<[(Node, Node)]>),
}

impl Node {
    fn height(&self) -> usize {
        let below = match &self.content {
            Content::List(items) => items.iter().map(Self::height).max(),
            Content::Map(entries) => entries.iter().map(|(key, value)| key.height().max(value.height())).max(),
            _ => None,
        };
        below.map_or(0, |height| height + 1)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    /// `what` names the node in an error, here and below.
    pub fn text(&self, what: &str) -> Result<&str, Problem> {
        match &self.content {
            Content::Scalar(text) => Ok(text),
            Content::Null => Err(self.at.problem(format!("{what} has no value"))),
            _ => Err(self.at.problem(format!("{what} takes a single value; quote it if it holds [, {{ or `: `"))),
        }
    }

    pub fn boolean(&self, what: &str) -> Result<bool, Problem> {
        boolean(self.text(what)?).ok_or_else(|| self.at.problem(format!("{what} takes true or false")))
    }

    /// The items of a list. Anything else is a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.content {
            Content::Null => &[],
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn entries(&self, what: &str) -> Result<&[(Self, Self)], Problem> {
        match &self.content {
            Content::Null => Ok(&[]),
            Content::Map(entries) => Ok(entries),
            _ => {
                Err(self.at.problem(format!("{what} must be made of `key: value` pairs, with a space after the colon")))
            }
        }
    }

    /// A mapping with these keys and no others, in any letter case and with `_` for `-`.
    pub fn fields<'a>(&'a self, what: &'a str, known: &[&'static str]) -> Result<Fields<'a>, Problem> {
        let mut values = BTreeMap::new();
        for (key, value) in self.entries(what)? {
            let written = key.text("a key")?;
            let spelled = written.to_ascii_lowercase().replace('_', "-");
            let Some(name) = known.iter().find(|name| **name == spelled) else {
                return Err(key.at.problem(unknown_key(written, what, known)));
            };
            if values.insert(*name, value).is_some() {
                return Err(key.at.problem(format!("`{name}` is given twice in {what}; keep one")));
            }
        }
        Ok(Fields { at: self.at, what, values })
    }
}

fn unknown_key(key: &str, what: &str, known: &[&str]) -> String {
    if key.contains(|c: char| c.is_whitespace() && !c.is_ascii() || matches!(c, '\u{200b}' | '\u{feff}')) {
        return "this key holds a no-break or invisible space, as pasted text can; retype the line".to_owned();
    }
    let plain = key.len() <= 40 && key.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_'));
    let shown = if plain { format!(" `{key}`") } else { String::new() };
    format!("unknown key{shown} in {what}; {}", advice(key, known.iter().copied()))
}

pub struct Fields<'a> {
    at: Position,
    what: &'a str,
    values: BTreeMap<&'static str, &'a Node>,
}

impl<'a> Fields<'a> {
    /// A key without a value counts as absent.
    pub fn get(&self, name: &str) -> Option<&'a Node> {
        self.values.get(name).copied().filter(|node| !node.is_null())
    }

    pub fn require(&self, name: &str) -> Result<&'a Node, Problem> {
        self.get(name).ok_or_else(|| self.at.problem(format!("{} needs `{name}`", self.what)))
    }
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// The one document of a text. An empty text gives a null.
pub fn parse(text: &str) -> Result<Node, Problem> {
    let mut builder = Builder { text, parser: Parser::new_from_str(text), anchors: HashMap::new(), weight: 0 };
    let mut document = Node { at: Position::START, content: Content::Null };
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => return Ok(document),
            (Event::DocumentStart(_), at) => match builder.node(0)?.filter(|node| !node.is_null()) {
                Some(node) if document.is_null() => document = node,
                Some(_) => return Err(at.problem("a second document starts here; remove the `---` and join the two")),
                None => {}
            },
            _ => {}
        }
    }
}

struct Builder<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, (Node, usize)>,
    /// Nodes and bytes so far, with every alias expanded, since that is what a reader of the tree will walk.
    weight: usize,
}

impl<'a> Builder<'a> {
    const MAX_DEPTH: usize = 32;
    const MAX_WEIGHT: usize = 2 * MAX_FILE_BYTES as usize;

    fn next(&mut self) -> Result<(Event<'a>, Position), Problem> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.into())),
            Some(Err(error)) => Err(self.syntax_error(&error)),
            None => Ok((Event::StreamEnd, Position::START)),
        }
    }

    fn syntax_error(&self, error: &ScanError) -> Problem {
        let at = Position::from(*error.marker());
        let line = |back: usize| self.text.lines().nth(at.line.saturating_sub(back)).unwrap_or_default();
        let hint = match line(1).chars().find(|c| *c != ' ') {
            Some('\t') => "; indent with spaces, not tabs",
            Some('`') => return at.problem("not valid YAML: remove the ``` lines that came with the pasted text"),
            _ if [line(1), line(2)].concat().contains('\u{a0}') => "; retype the no-break space on or before this line",
            _ => "",
        };
        // The scanner quotes the character that it stopped at, which may be the first of a password.
        let cause =
            if error.info().starts_with("unexpected character") { "this value needs quotes" } else { error.info() };
        at.problem(format!("not valid YAML: {cause}{hint}"))
    }

    /// The next node, or `None` at the end of the list or mapping around it.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, Problem> {
        let (event, at) = self.next()?;
        let too_deep = || at.problem(format!("nested deeper than the limit of {} levels", Self::MAX_DEPTH));
        if depth > Self::MAX_DEPTH {
            return Err(too_deep());
        }
        let weight_before = self.weight;
        self.weight += 1;
        let (content, anchor) = match event {
            Event::Scalar(.., Some(tag)) if !tag.is_yaml_core_schema() => {
                return Err(at.problem("YAML reads a leading ! as a tag; put the value in quotes"));
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) if matches!(&*text, "" | "~" | "null" | "NULL") => {
                (Content::Null, anchor)
            }
            Event::Scalar(text, _, anchor, _) => {
                self.weight += text.len();
                (Content::Scalar(text.into()), anchor)
            }
            Event::SequenceStart(anchor, _) => (Content::List(self.children(depth)?.into()), anchor),
            Event::MappingStart(anchor, _) => {
                let children = self.children(depth)?;
                let pairs = children.as_chunks().0.iter().map(|[key, value]| (key.clone(), value.clone()));
                (Content::Map(pairs.collect()), anchor)
            }
            Event::Alias(anchor) => {
                let (node, weight) = self.anchors.get(&anchor).ok_or_else(|| at.problem("this alias holds itself"))?;
                if depth + node.height() > Self::MAX_DEPTH {
                    return Err(too_deep());
                }
                self.weight += weight;
                (node.content.clone(), 0)
            }
            _ => return Ok(None),
        };
        if self.weight > Self::MAX_WEIGHT {
            return Err(at.problem(format!("the document expands beyond the limit of {}MiB", Self::MAX_WEIGHT >> 20)));
        }
        let node = Node { at, content };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.weight - weight_before));
        }
        Ok(Some(node))
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>, Problem> {
        std::iter::from_fn(|| self.node(depth + 1).transpose()).collect()
    }
}
