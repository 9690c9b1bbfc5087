//! What a client sends once the login is over.

use std::sync::Arc;

use bytes::Bytes;

use super::format::{Format, Row};
use super::{Decoded, Handle, NEWEST, Reader, Stop, Writer, op};

/// The options of [`op::FREE`].
pub const CLOSE: u32 = 1;
pub const DROP: u32 = 2;
pub const UNPREPARE: u32 = 4;
/// The option of [`op::CANCEL`] that interrupts the running request.
pub const RAISE: u32 = 3;

/// What earlier packets of a connection have declared.
pub trait Declared {
    fn newest(&self) -> Handle;
    fn parameters(&self, statement: Handle) -> Option<Arc<Format>>;
    fn message(&self, program: Handle, number: u16) -> Option<Arc<Format>>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sql {
    pub text: Bytes,
    pub dialect: u16,
}

impl Sql {
    pub fn new(text: &str) -> Self {
        Self { text: Bytes::copy_from_slice(text.as_bytes()), dialect: 3 }
    }

    /// Whether it is in dialect 3. Old clients send ten times the dialect, plus the version of their parser.
    pub fn has_modern_dialect(&self) -> bool {
        self.dialect == 3 || self.dialect / 10 == 3
    }

    fn decode(reader: &mut Reader) -> Decoded<(Self, Bytes)> {
        let (dialect, text, items) = (reader.short()?, reader.owned()?, reader.owned()?);
        reader.skip_ints(1)?;
        Ok((Self { text, dialect }, items))
    }

    fn encode(&self, writer: Writer, items: &[u8]) -> Writer {
        writer.int(self.dialect).string(&self.text).string(items).int(u16::MAX)
    }
}

/// The rows that go with one run of a statement.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Call {
    /// Set if the packet declares a format for parameters, which later ones may then leave out.
    pub declares: Option<Arc<Format>>,
    pub parameters: Option<Row>,
    /// Whether a singleton comes before the response.
    pub returns: bool,
    pub output: Option<Arc<Format>>,
}

impl Call {
    fn decode(reader: &mut Reader, known: Option<Arc<Format>>, returns: bool) -> Decoded<Self> {
        let mut call = Self { declares: Format::of_row(reader.string()?)?, returns, ..Self::default() };
        reader.skip_ints(1)?;
        if reader.short()? != 0 {
            call.parameters = Some(Row::decode(reader, call.declares.clone().or(known))?);
        }
        if returns {
            call.output = Format::of_row(reader.string()?)?;
            reader.skip_ints(1)?;
        }
        Ok(call)
    }

    fn encode(&self, writer: Writer) -> Writer {
        let writer = match &self.parameters {
            Some(row) => writer.string(&row.format.blr).zeros(1).int(1u32).padded(&row.bytes),
            None => writer.zeros(3),
        };
        match self.returns {
            true => writer.string(self.output.as_ref().map_or(&[][..], |format| &format.blr)).zeros(1),
            false => writer,
        }
    }
}

/// What the proxy needs of a packet besides its handles.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Nothing,
    Attach {
        name: Bytes,
        parameters: Bytes,
    },
    /// The parameters of a transaction, the items of an info request, or BLR.
    Bytes(Bytes),
    Option(u32),
    Blob([u8; 8]),
    /// With the items of the description that it asks for.
    Prepare(Sql, Bytes),
    Execute(Call),
    Immediate(Sql, Call),
    Fetch(Option<Arc<Format>>),
}

/// A handle, and where in its packet it stands.
type Placed = Option<(Handle, usize)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub op: u32,
    pub body: Body,
    object: Placed,
    transaction: Placed,
    bytes: Vec<u8>,
}

impl Request {
    pub fn decode(reader: &mut Reader, declared: &impl Declared) -> Decoded<Self> {
        let (start, op) = (reader.position(), reader.int()?);
        let mut request = Self { op, body: Body::Nothing, object: None, transaction: None, bytes: Vec::new() };
        for field in layout(op)?.bytes() {
            let at = reader.position() - start;
            match field {
                b'o' => {
                    let handle = reader.short()?;
                    request.object = Some((if handle == NEWEST { declared.newest() } else { handle }, at));
                }
                b't' => request.transaction = Some((reader.short()?, at)),
                b'i' => reader.skip_ints(1)?,
                b's' => drop(reader.string()?),
                _ => request.body = request.decode_body(field, reader, declared)?,
            }
        }
        request.bytes = reader.since(start).to_vec();
        Ok(request)
    }

    fn decode_body(&self, field: u8, reader: &mut Reader, declared: &impl Declared) -> Decoded<Body> {
        Ok(match (field, &self.body) {
            (b'B', Body::Bytes(name)) => Body::Attach { name: name.clone(), parameters: reader.owned()? },
            (b'B', _) => Body::Bytes(reader.owned()?),
            (b'Q', _) => Body::Blob(reader.padded(8)?.try_into().unwrap_or_default()),
            (b'O', _) => Body::Option(reader.short()?.into()),
            (b'F', _) => Body::Fetch(Format::of_row(reader.string()?)?),
            (b'P', _) => Sql::decode(reader).map(|(sql, items)| Body::Prepare(sql, items))?,
            (b'C', _) => {
                let returns = self.op != op::EXECUTE;
                Body::Execute(Call::decode(reader, self.object.and_then(|(id, _)| declared.parameters(id)), returns)?)
            }
            (b'I', Body::Execute(call)) => Body::Immediate(Sql::decode(reader)?.0, call.clone()),
            (b'I', _) => Body::Immediate(Sql::decode(reader)?.0, Call::default()),
            _ => {
                let number = reader.short()?;
                reader.skip_ints(1)?;
                Row::decode(reader, declared.message(self.object(), number)).and(Ok(Body::Nothing))?
            }
        })
    }

    /// The statement, blob or program that the request is about.
    pub fn object(&self) -> Handle {
        self.object.map_or(0, |(handle, _)| handle)
    }

    /// The transaction that the request names, or 0.
    pub fn transaction(&self) -> Handle {
        self.transaction.map_or(0, |(handle, _)| handle)
    }

    /// The packet for the backend. It never says [`NEWEST`], since the newest object there may be one of ours.
    pub fn encode(&self) -> Vec<u8> {
        self.encode_for(self.transaction())
    }

    /// The same, for another transaction than it names.
    pub fn encode_for(&self, transaction: Handle) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for (handle, at) in self.object.into_iter().chain(self.transaction.map(|(_, at)| (transaction, at))) {
            bytes[at..at + 4].copy_from_slice(&u32::from(handle).to_be_bytes());
        }
        bytes
    }
}

/// The fields of a request: `o`bject and `t`ransaction handles, `i`ntegers, `s`trings, a program's `M`essage, and in
/// the other capitals its [`Body`].
fn layout(op: u32) -> Decoded<&'static str> {
    Ok(match op {
        op::DISCONNECT | op::EXIT | op::DUMMY | op::PING => "",
        op::ATTACH | op::CREATE | op::SERVICE_ATTACH => "iBB",
        op::DETACH | op::DROP_DATABASE | op::SERVICE_DETACH | op::ALLOCATE => "i",
        op::CANCEL => "O",
        op::BEGIN | op::RECONNECT | op::COMPILE => "iB",
        op::COMMIT | op::COMMIT_RETAINING | op::ROLLBACK | op::ROLLBACK_RETAINING | op::PREPARE => "t",
        op::PREPARE2 => "ts",
        op::PREPARE_STATEMENT => "toP",
        op::EXECUTE | op::EXECUTE2 => "otC",
        op::IMMEDIATE => "tiI",
        op::IMMEDIATE2 => "CtiI",
        op::FETCH => "oFii",
        op::FREE => "oO",
        op::SET_CURSOR => "osi",
        op::INFO_DATABASE => "iisi",
        op::INFO_TRANSACTION => "tiBi",
        op::INFO_SQL | op::INFO_BLOB | op::INFO_REQUEST => "oiBi",
        op::CREATE_BLOB | op::OPEN_BLOB => "tQ",
        op::CREATE_BLOB2 | op::OPEN_BLOB2 => "stQ",
        op::GET_SEGMENT | op::PUT_SEGMENT | op::BATCH_SEGMENTS => "ois",
        op::SEEK_BLOB => "oii",
        op::CANCEL_BLOB | op::CLOSE_BLOB | op::RELEASE => "o",
        op::START | op::START_AND_RECEIVE => "oitii",
        op::RECEIVE => "oiiii",
        op::START_AND_SEND | op::START_SEND_AND_RECEIVE => "oitM",
        op::SEND => "oiiM",
        op::CONNECT_REQUEST => "iii",
        op::QUEUE_EVENTS => "isiii",
        op::CANCEL_EVENTS => "ii",
        op::SERVICE_INFO => "iissi",
        op::SERVICE_START => "iis",
        op::GET_SLICE | op::PUT_SLICE => {
            return Err(Stop::because("array slices cannot pass through the proxy; read the elements in SQL"));
        }
        _ => return Err(Stop::because(format!("operation {op} cannot pass through the proxy"))),
    })
}

/// A request that names one object and nothing else, such as a commit.
pub fn about(op: u32, handle: Handle) -> Writer {
    Writer::new(op).int(handle)
}

pub fn begin(tpb: &[u8]) -> Writer {
    about(op::BEGIN, 0).string(tpb)
}

pub fn info(op: u32, handle: Handle, items: &[u8]) -> Writer {
    about(op, handle).zeros(1).string(items).int(0x7fffu32)
}

pub fn prepare(transaction: Handle, statement: Handle, sql: &Sql, items: &[u8]) -> Writer {
    sql.encode(about(op::PREPARE_STATEMENT, transaction).int(statement), items)
}

pub fn execute(statement: Handle, transaction: Handle, call: &Call) -> Writer {
    call.encode(about(if call.returns { op::EXECUTE2 } else { op::EXECUTE }, statement).int(transaction))
}

pub fn immediate(transaction: Handle, sql: &Sql, call: &Call) -> Writer {
    let head = if call.returns { call.encode(Writer::new(op::IMMEDIATE2)) } else { Writer::new(op::IMMEDIATE) };
    sql.encode(head.int(transaction).zeros(1), &[])
}

pub fn fetch(statement: Handle, format: &Format, rows: u16) -> Writer {
    about(op::FETCH, statement).string(&format.blr).zeros(1).int(rows)
}

pub fn free(statement: Handle, option: u32) -> Writer {
    about(op::FREE, statement).int(option)
}
