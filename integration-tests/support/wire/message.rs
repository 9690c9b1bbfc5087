//! Building frontend messages and reading backend ones.

use std::fmt;

use bytes::Buf;

#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(tag: u8, body: impl Into<Vec<u8>>) -> Self {
        Self { tag, body: body.into() }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&[self.tag][..], &(self.body.len() as u32 + 4).to_be_bytes(), &self.body].concat()
    }

    /// A field of an ErrorResponse or NoticeResponse: `C` is the SQLSTATE, `M` the message, `D` the detail.
    pub fn field(&self, code: u8) -> Option<String> {
        let field = self.body.split(|&byte| byte == 0).find(|field| field.first() == Some(&code))?;
        Some(String::from_utf8_lossy(&field[1..]).into_owned())
    }

    /// The columns of a DataRow.
    pub fn columns(&self) -> Vec<Option<Vec<u8>>> {
        let mut body = self.body.as_slice();
        let count = body.get_u16();
        (0..count).map(|_| usize::try_from(body.get_i32()).ok().map(|n| body.copy_to_bytes(n).to_vec())).collect()
    }

    /// A reply in brief: its tag, then a row's values, an error's SQLSTATE, a command tag or a status.
    pub fn summary(&self) -> String {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace('\0', " ").trim_end().to_owned();
        let column = |value: Option<Vec<u8>>| value.map_or("NULL".into(), |value| text(&value));
        let detail = match self.tag {
            b'D' => self.columns().into_iter().map(column).collect::<Vec<_>>().join("|"),
            b'E' | b'N' => self.field(b'C').unwrap_or_default(),
            b'C' | b'Z' | b'S' | b'd' => text(&self.body),
            _ => return char::from(self.tag).into(),
        };
        format!("{} {detail}", char::from(self.tag))
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.body[..self.body.len().min(400)].escape_ascii().to_string();
        write!(f, "{} {}", char::from(self.tag), shown.replace(r"\x00", "·").replace(r"\'", "'"))
    }
}

/// Replies in brief, such as `T, D 1|a, C SELECT 1, Z I` or `E 40001, Z I`.
pub fn transcript(replies: &[Message]) -> String {
    replies.iter().map(Message::summary).collect::<Vec<_>>().join(", ")
}

/// The SQLSTATE of each error among `replies`.
pub fn errors(replies: &[Message]) -> Vec<String> {
    replies.iter().filter(|reply| reply.tag == b'E').filter_map(|error| error.field(b'C')).collect()
}

pub fn cstring(text: impl AsRef<[u8]>) -> Vec<u8> {
    [text.as_ref(), &[0]].concat()
}

/// A value behind its length, which is -1 for NULL.
pub fn counted(value: Option<&[u8]>) -> Vec<u8> {
    [&value.map_or(-1, |value| value.len() as i32).to_be_bytes(), value.unwrap_or_default()].concat()
}

fn list<T, B: AsRef<[u8]>>(items: &[T], encode: impl Fn(&T) -> B) -> Vec<u8> {
    let mut bytes = (items.len() as u16).to_be_bytes().to_vec();
    items.iter().for_each(|item| bytes.extend(encode(item).as_ref()));
    bytes
}

pub fn query(sql: impl AsRef<[u8]>) -> Message {
    Message::new(b'Q', cstring(sql))
}

pub fn parse(name: &str, sql: impl AsRef<[u8]>) -> Message {
    parse_typed(name, sql, &[])
}

pub fn parse_typed(name: &str, sql: impl AsRef<[u8]>, types: &[u32]) -> Message {
    Message::new(b'P', [cstring(name), cstring(sql), list(types, |oid| oid.to_be_bytes())].concat())
}

/// Binds parameters as text, and asks for text.
pub fn bind(portal: &str, statement: &str, values: &[&str]) -> Message {
    bind_with(portal, statement, &[], &values.iter().map(|value| Some(value.as_bytes())).collect::<Vec<_>>(), &[])
}

/// Binds with format codes (0 text, 1 binary) for the parameters and for the results.
pub fn bind_with(portal: &str, statement: &str, formats: &[u16], values: &[Option<&[u8]>], results: &[u16]) -> Message {
    let codes = |codes| list(codes, |code: &u16| code.to_be_bytes());
    let values = list(values, |value| counted(*value));
    Message::new(b'B', [cstring(portal), cstring(statement), codes(formats), values, codes(results)].concat())
}

pub fn describe_statement(name: &str) -> Message {
    Message::new(b'D', cstring(format!("S{name}")))
}

pub fn describe_portal(name: &str) -> Message {
    Message::new(b'D', cstring(format!("P{name}")))
}

pub fn close_statement(name: &str) -> Message {
    Message::new(b'C', cstring(format!("S{name}")))
}

pub fn close_portal(name: &str) -> Message {
    Message::new(b'C', cstring(format!("P{name}")))
}

pub fn execute(portal: &str) -> Message {
    execute_at_most(portal, 0)
}

pub fn execute_at_most(portal: &str, rows: u32) -> Message {
    Message::new(b'E', [cstring(portal), rows.to_be_bytes().into()].concat())
}

/// Parse, Bind and Execute of the unnamed statement, with no Sync.
pub fn unsynced(sql: &str) -> Vec<Message> {
    vec![parse("", sql), bind("", "", &[]), execute("")]
}

/// Parse, Bind, Execute and Sync of the unnamed statement.
pub fn synced(sql: &str) -> Vec<Message> {
    [unsynced(sql), vec![sync()]].concat()
}

pub fn sync() -> Message {
    Message::new(b'S', [])
}

pub fn flush() -> Message {
    Message::new(b'H', [])
}

pub fn copy_data(data: impl Into<Vec<u8>>) -> Message {
    Message::new(b'd', data)
}

pub fn copy_done() -> Message {
    Message::new(b'c', [])
}

pub fn copy_fail(reason: &str) -> Message {
    Message::new(b'f', cstring(reason))
}

/// A fast-path call with text arguments and a text result.
pub fn function_call(oid: u32, arguments: &[&str]) -> Message {
    let arguments = list(arguments, |argument| counted(Some(argument.as_bytes())));
    Message::new(b'F', [&oid.to_be_bytes()[..], &[0, 0], &arguments, &[0, 0]].concat())
}

pub fn terminate() -> Message {
    Message::new(b'X', [])
}
