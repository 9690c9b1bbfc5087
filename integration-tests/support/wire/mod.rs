//! A PostgreSQL client that sends exactly the messages it is given. It shares no code with the proxy's codec.
//!
//! ```ignore
//! let replies = wire.exchange(&[parse("", "SELECT 1"), bind("", "", &[]), execute(""), sync()]).await;
//! assert_eq!(transcript(&replies), "1, 2, D 1, C SELECT 1, Z I");
//! ```

mod message;

use bytes::{Buf, BytesMut};
use postgres_protocol::authentication::{md5_hash, sasl};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub use message::*;

use super::{Endpoint, patiently};

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const PROTOCOL_3_2: u32 = 3 << 16 | 2;
pub const CANCEL_REQUEST: u32 = 80_877_102;
pub const SSL_REQUEST: u32 = 80_877_103;
pub const GSS_REQUEST: u32 = 80_877_104;

pub struct Wire {
    stream: TcpStream,
    received: BytesMut,
    /// What the server said while logging in, but for its password challenges.
    pub greeting: Vec<Message>,
}

impl Wire {
    /// A connection on which nothing has been sent.
    pub async fn open(endpoint: &Endpoint) -> Self {
        let stream = TcpStream::connect(endpoint.address()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, received: BytesMut::new(), greeting: Vec::new() }
    }

    /// Logs in, with `parameters` added to the startup packet.
    pub async fn connect(endpoint: &Endpoint, parameters: &[(&str, &str)]) -> Self {
        let mut wire = Self::open(endpoint).await;
        wire.log_in(endpoint, PROTOCOL_3_0, parameters).await.unwrap_or_else(|error| panic!("login failed: {error:?}"));
        wire
    }

    /// Sends the startup packet and answers any challenge. Fails with the server's ErrorResponse.
    pub async fn log_in(&mut self, to: &Endpoint, version: u32, parameters: &[(&str, &str)]) -> Result<(), Message> {
        let own = [("user", to.user.as_str()), ("database", to.database.as_str())];
        let texts = own.iter().chain(parameters).flat_map(|&(name, value)| [name, value]).chain([""]);
        self.send_packet(version, &texts.flat_map(cstring).collect::<Vec<u8>>()).await;
        let password = to.password.as_bytes();
        let mut scram = sasl::ScramSha256::new(password, sasl::ChannelBinding::unsupported());
        loop {
            let message = self.receive().await;
            let answer = match (message.tag, message.body.as_slice()) {
                (b'R', [0, 0, 0, 3]) => cstring(password),
                (b'R', &[0, 0, 0, 5, a, b, c, d]) => cstring(md5_hash(to.user.as_bytes(), password, [a, b, c, d])),
                (b'R', [0, 0, 0, 10, ..]) => [cstring(sasl::SCRAM_SHA_256), counted(Some(scram.message()))].concat(),
                (b'R', [0, 0, 0, 11, challenge @ ..]) => {
                    scram.update(challenge).map(|()| scram.message().into()).unwrap()
                }
                (b'R', [0, 0, 0, 12, proof @ ..]) => {
                    scram.finish(proof).unwrap();
                    continue;
                }
                (b'E', _) => return Err(message),
                (b'Z', _) => return Ok(()),
                _ => {
                    self.greeting.push(message);
                    continue;
                }
            };
            self.send(&[Message::new(b'p', answer)]).await;
        }
    }

    /// The body of BackendKeyData: the pid, then the cancel key.
    pub fn key(&self) -> Vec<u8> {
        self.greeting.iter().find(|message| message.tag == b'K').expect("no BackendKeyData").body.clone()
    }

    pub fn pid(&self) -> u32 {
        self.key().as_slice().get_u32()
    }

    /// Asks, on a new connection to `endpoint`, that this one's statement be cancelled.
    pub async fn cancel(&self, endpoint: &Endpoint) {
        let mut other = Self::open(endpoint).await;
        other.send_packet(CANCEL_REQUEST, &self.key()).await;
        assert_eq!(other.until_closed().await, []);
    }

    /// Sends a packet of the startup phase, which has a code in place of a tag.
    pub async fn send_packet(&mut self, code: u32, body: &[u8]) {
        self.send_bytes(&[&(body.len() as u32 + 8).to_be_bytes(), &code.to_be_bytes(), body].concat()).await;
    }

    pub async fn send(&mut self, messages: &[Message]) {
        self.send_bytes(&messages.iter().flat_map(Message::encode).collect::<Vec<u8>>()).await;
    }

    /// Keeps reading while it writes, so that a large pipeline cannot fill both directions. A closed connection shows
    /// at the next receive.
    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        let (mut reader, mut writer) = self.stream.split();
        let drain = async { while reader.read_buf(&mut self.received).await.is_ok_and(|length| length > 0) {} };
        patiently("the server to read", async {
            tokio::select! { biased; _ = writer.write_all(bytes) => {}, () = drain => {} }
        })
        .await;
    }

    /// The one-byte answer to SSLRequest or GSSENCRequest.
    pub async fn receive_byte(&mut self) -> u8 {
        assert!(self.fill(1).await, "the connection closed");
        self.received.get_u8()
    }

    /// The next message, or `None` once the connection has closed.
    pub async fn try_receive(&mut self) -> Option<Message> {
        self.fill(5).await.then_some(())?;
        let length = 1 + (&self.received[1..5]).get_u32() as usize;
        self.fill(length).await.then_some(())?;
        let frame = self.received.split_to(length);
        Some(Message::new(frame[0], &frame[5..]))
    }

    pub async fn receive(&mut self) -> Message {
        self.try_receive().await.expect("the connection closed")
    }

    /// The messages up to and including the first with one of `tags`.
    pub async fn until(&mut self, tags: &[u8]) -> Vec<Message> {
        let mut replies = Vec::new();
        let open = self.receive_until(&mut replies, |reply| tags.contains(&reply.tag)).await;
        assert!(open, "the connection closed after {replies:#?}");
        replies
    }

    pub async fn until_closed(&mut self) -> Vec<Message> {
        let mut replies = Vec::new();
        while let Some(reply) = self.try_receive().await {
            replies.push(reply);
        }
        replies
    }

    /// Sends `messages` and gives the replies up to the first ReadyForQuery.
    pub async fn exchange(&mut self, messages: &[Message]) -> Vec<Message> {
        self.send(messages).await;
        self.until(b"Z").await
    }

    /// The [`transcript`] of a simple Query.
    pub async fn query(&mut self, sql: &str) -> String {
        transcript(&self.exchange(&[query(sql)]).await)
    }

    /// Plays rounds of messages as a driver would: after each, it waits for the reply that its last message calls
    /// for. Stops early if the connection closes.
    pub async fn converse(&mut self, rounds: &[Vec<Message>]) -> Vec<Message> {
        let mut replies = Vec::new();
        for round in rounds {
            let has = |tags: &[u8]| round.iter().any(|message| tags.contains(&message.tag));
            let awaited: &[u8] = match round.last().map(|message| message.tag) {
                Some(b'H') if has(b"E") => b"CEGIs",
                Some(b'H') if has(b"cf") => b"CE",
                Some(b'H') => b"123E",
                _ if has(b"cf") => b"Z",
                _ => b"GZ",
            };
            self.send(round).await;
            if !self.receive_until(&mut replies, |reply| awaited.contains(&reply.tag)).await {
                break;
            }
        }
        replies
    }

    /// Adds to `replies` up to and including one that is `last`. Gives `false` if the connection closes first.
    pub async fn receive_until(&mut self, replies: &mut Vec<Message>, last: impl Fn(&Message) -> bool) -> bool {
        loop {
            let next = tokio::time::timeout(super::PATIENCE / 2, self.try_receive()).await;
            let Some(reply) = next.unwrap_or_else(|_| panic!("no more replies after {replies:#?}")) else {
                return false;
            };
            let done = last(&reply);
            replies.push(reply);
            if done {
                return true;
            }
        }
    }

    async fn fill(&mut self, length: usize) -> bool {
        while self.received.len() < length {
            self.received.reserve(16 << 10);
            if !patiently("a reply", self.stream.read_buf(&mut self.received)).await.is_ok_and(|read| read > 0) {
                return false;
            }
        }
        true
    }
}
