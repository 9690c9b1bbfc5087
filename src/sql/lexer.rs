//! PostgreSQL's lexical rules, with byte offsets.
//!
//! The proxy must cut and classify a query exactly as the server will, so this follows the server's scanner rather
//! than a general SQL tokenizer. It works on bytes and never fails: text that the server would reject comes out as
//! [`Kind::Invalid`].

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem;

/// The server cuts longer names to this many bytes.
pub const MAX_NAME_BYTES: usize = 63;

/// The session settings that change how text is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lexing {
    /// `standard_conforming_strings`: when off, a backslash escapes in plain strings too.
    pub standard_strings: bool,
    /// Whether bytes above 127 are UTF-8. If not, names and values that hold them are unknown to us.
    pub utf8: bool,
}

impl Default for Lexing {
    fn default() -> Self {
        Self { standard_strings: true, utf8: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or an unquoted name.
    Word,
    QuotedName,
    /// `U&"…"`.
    UnicodeName,
    /// A string, with any pieces that continue it on later lines.
    String(Quoting),
    Number,
    /// `$1`.
    Parameter,
    Operator,
    /// One of `( ) [ ] , ; . :` or `::`, `:=`, `..`.
    Punctuation,
    /// An unterminated string, name or comment, or a byte that starts no token.
    Invalid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    Plain,
    /// `E'…'`, or a plain string while `standard_conforming_strings` is off.
    Escaped,
    /// `U&'…'`.
    Unicode,
    /// `B'…'` and `X'…'`.
    Bits,
    Dollar,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    pub kind: Kind,
    pub start: usize,
    pub text: &'a [u8],
}

impl<'a> Token<'a> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(&self) -> Range<usize> {
        self.start..self.end()
    }

    /// Whether this is the given keyword, operator or punctuation, in any letter case.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Operator | Kind::Punctuation)
            && self.text.eq_ignore_ascii_case(text.as_bytes())
    }

    /// Whether it is one of some words, which have spaces between them.
    pub(crate) fn is_any(&self, words: &str) -> bool {
        words.split(' ').any(|word| self.is(word))
    }

    /// The name as the server stores it: folded unless quoted, and cut to length. `None` if we cannot tell.
    pub fn name(&self, lexing: Lexing) -> Option<String> {
        let mut name = match self.kind {
            Kind::Word => decode(self.text, lexing)?.to_ascii_lowercase(),
            Kind::QuotedName => decode(self.text.get(1..self.text.len() - 1)?, lexing)?.replace("\"\"", "\""),
            _ => return None,
        };
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
        Some(name)
    }

    /// The value of a string. `None` if it has backslash escapes or continues on another line.
    pub fn string(&self, lexing: Lexing) -> Option<Cow<'a, str>> {
        let Kind::String(quoting) = self.kind else { return None };
        let text = decode(self.text, lexing)?;
        if quoting == Quoting::Dollar {
            let tag = text.get(1..)?.find('$')? + 2;
            return text.get(tag..text.len() - tag).map(Cow::Borrowed);
        }
        let body = text.get(text.find('\'')? + 1..text.len() - 1)?;
        match quoting {
            Quoting::Bits | Quoting::Unicode => None,
            Quoting::Escaped if body.contains('\\') => None,
            _ if !body.contains('\'') => Some(Cow::Borrowed(body)),
            _ => body.split("''").all(|piece| !piece.contains('\'')).then(|| Cow::Owned(body.replace("''", "'"))),
        }
    }
}

fn decode(bytes: &[u8], lexing: Lexing) -> Option<&str> {
    (lexing.utf8 || bytes.is_ascii()).then(|| str::from_utf8(bytes).ok()).flatten()
}

/// The tokens of a text, without white space and comments.
#[derive(Clone, Debug)]
pub struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    lexing: Lexing,
    /// The end of a run of `+` and `-` that is known to split into single operators.
    signs_end: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], lexing: Lexing) -> Self {
        Self { text, at: 0, lexing, signs_end: 0 }
    }

    fn peek(&self, ahead: usize) -> u8 {
        self.text.get(self.at + ahead).copied().unwrap_or(0)
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        while self.text.get(self.at).is_some_and(|byte| wanted(*byte)) {
            self.at += 1;
        }
    }

    fn skip_line(&mut self) {
        self.skip_while(|byte| !matches!(byte, b'\n' | b'\r'));
    }

    /// Returns false if the text ends inside the comment.
    fn skip_block_comment(&mut self) -> bool {
        let mut depth = 0usize;
        while self.at < self.text.len() {
            match (self.peek(0), self.peek(1)) {
                (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                _ => self.at += 1,
            }
            if depth == 0 {
                return true;
            }
        }
        false
    }

    fn scan(&mut self) -> Kind {
        let plain = if self.lexing.standard_strings { Quoting::Plain } else { Quoting::Escaped };
        match (self.peek(0).to_ascii_lowercase(), self.peek(1), self.peek(2)) {
            (b'\'', ..) => self.string(1, plain),
            (b'e', b'\'', _) => self.string(2, Quoting::Escaped),
            (b'b' | b'x', b'\'', _) => self.string(2, Quoting::Bits),
            (b'u', b'&', b'\'') => self.string(3, Quoting::Unicode),
            (b'u', b'&', b'"') => self.quoted_name(3, Kind::UnicodeName),
            (b'"', ..) => self.quoted_name(1, Kind::QuotedName),
            (b'$', b'0'..=b'9', _) => {
                self.at += 1;
                self.skip_while(|byte| byte.is_ascii_digit());
                Kind::Parameter
            }
            (b'$', ..) => self.dollar_string(),
            (b'0'..=b'9', ..) | (b'.', b'0'..=b'9', _) => self.number(),
            (b':', b':' | b'=', _) | (b'.', b'.', _) => self.take(2, Kind::Punctuation),
            (b'(' | b')' | b'[' | b']' | b',' | b';' | b'.' | b':', ..) => self.take(1, Kind::Punctuation),
            (byte, ..) if starts_name(byte) => {
                self.skip_while(|byte| continues_name(byte) || byte == b'$');
                Kind::Word
            }
            (byte, ..) if is_operator(byte) => self.operator(),
            _ => self.take(1, Kind::Invalid),
        }
    }

    fn take(&mut self, bytes: usize, kind: Kind) -> Kind {
        self.at += bytes;
        kind
    }

    fn unterminated(&mut self) -> Kind {
        self.at = self.text.len();
        Kind::Invalid
    }

    fn string(&mut self, opening: usize, quoting: Quoting) -> Kind {
        self.at += opening;
        while self.at < self.text.len() {
            match (self.peek(0), self.peek(1)) {
                (b'\\', _) if quoting == Quoting::Escaped => self.at += 2,
                (b'\'', b'\'') if quoting != Quoting::Bits => self.at += 2,
                (b'\'', _) => {
                    self.at += 1;
                    if !self.continues_string() {
                        return Kind::String(quoting);
                    }
                }
                _ => self.at += 1,
            }
        }
        self.unterminated()
    }

    /// A string goes on, under the same quoting, if only white space with a newline lies before the next quote.
    fn continues_string(&mut self) -> bool {
        let (end, mut newline) = (self.at, false);
        loop {
            match (self.peek(0), self.peek(1)) {
                (b'\n' | b'\r', _) => (newline, self.at) = (true, self.at + 1),
                (b'-', b'-') => self.skip_line(),
                (byte, _) if is_space(byte) => self.at += 1,
                (b'\'', _) if newline => {
                    self.at += 1;
                    return true;
                }
                _ => {
                    self.at = end;
                    return false;
                }
            }
        }
    }

    fn quoted_name(&mut self, opening: usize, kind: Kind) -> Kind {
        self.at += opening;
        while self.at < self.text.len() {
            match (self.peek(0), self.peek(1)) {
                (b'"', b'"') => self.at += 2,
                (b'"', _) => return self.take(1, kind),
                _ => self.at += 1,
            }
        }
        self.unterminated()
    }

    fn dollar_string(&mut self) -> Kind {
        let start = self.at;
        self.at += 1;
        self.skip_while(continues_name);
        if self.peek(0) != b'$' {
            self.at = start + 1;
            return Kind::Invalid;
        }
        self.at += 1;
        let tag = &self.text[start..self.at];
        match memmem::find(&self.text[self.at..], tag) {
            Some(body) => self.take(body + tag.len(), Kind::String(Quoting::Dollar)),
            None => self.unterminated(),
        }
    }

    /// Letters that trail a number stay in it: they are a base prefix from PostgreSQL 16 on, or else an error.
    fn number(&mut self) -> Kind {
        let digit = |byte: u8| byte.is_ascii_digit() || byte == b'_';
        self.skip_while(digit);
        if self.peek(0) == b'.' && self.peek(1) != b'.' {
            self.at += 1;
            self.skip_while(digit);
        }
        if let (b'e' | b'E', b'+' | b'-', b'0'..=b'9') = (self.peek(0), self.peek(1), self.peek(2)) {
            self.at += 2;
        }
        self.skip_while(continues_name);
        Kind::Number
    }

    fn operator(&mut self) -> Kind {
        let start = self.at;
        if start < self.signs_end {
            return self.take(1, Kind::Operator);
        }
        while is_operator(self.peek(0)) && !matches!((self.peek(0), self.peek(1)), (b'-', b'-') | (b'/', b'*')) {
            self.at += 1;
        }
        // `a>-1` is `a > -1`: only an operator with a character from outside the standard may end in a sign.
        if !self.text[start..self.at].iter().any(|byte| b"~!@#^&|`?%".contains(byte)) {
            self.signs_end = self.at;
            while self.at > start + 1 && matches!(self.text[self.at - 1], b'+' | b'-') {
                self.at -= 1;
            }
        }
        Kind::Operator
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            self.skip_while(is_space);
            let start = self.at;
            let kind = match (*self.text.get(start)?, self.peek(1)) {
                (b'-', b'-') => {
                    self.skip_line();
                    continue;
                }
                (b'/', b'*') => match self.skip_block_comment() {
                    true => continue,
                    false => self.unterminated(),
                },
                _ => self.scan(),
            };
            return Some(Token { kind, start, text: &self.text[start..self.at] });
        }
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0b | 0x0c)
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn continues_name(byte: u8) -> bool {
    starts_name(byte) || byte.is_ascii_digit()
}

fn is_operator(byte: u8) -> bool {
    b"+-*/<>=~!@#^&|`?%".contains(&byte)
}
