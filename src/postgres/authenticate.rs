//! Carries a login between a client and the backend, which alone decides it.
//!
//! Every method is relayed as it is, but for SCRAM with TLS on both legs: there the client would bind its proof to
//! our certificate and the backend expect its own, so the proxy runs one exchange with each.

use std::io;

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

use super::peer::Peer;
use super::scram::{self, Secret};
use super::watch::Postgres;
use super::wire::backend::{self, authentication, tag};
use super::wire::{Frame, Reader, frontend};

/// The server's own limit on an authentication message.
const MAX_MESSAGE_BYTES: usize = 65_535;

pub struct Login<'a> {
    pub client: &'a mut Peer,
    pub backend: &'a mut Peer,
    pub postgres: &'a Postgres,
    pub user: &'a str,
    /// The certificate that the client saw, if it uses TLS.
    pub certificate: Option<&'a [u8]>,
}

pub async fn receive(peer: &mut Peer) -> io::Result<Frame> {
    peer.receive(|input| Frame::take(input, MAX_MESSAGE_BYTES)).await
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

fn text(bytes: &[u8]) -> io::Result<&str> {
    str::from_utf8(bytes).map_err(|_| invalid("a SCRAM message is not UTF-8"))
}

/// The kind and the data of an Authentication message.
fn request(frame: &Frame) -> Option<(u32, &[u8])> {
    let mut reader = frame.reader();
    (frame.tag() == tag::AUTHENTICATION).then_some((reader.u32().ok()?, reader.0))
}

/// Whether the backend's first message lets the client in, with no challenge before it.
pub fn asks_for_nothing(first: &Frame) -> bool {
    matches!(request(first), Some((authentication::OK, _)))
}

impl Login<'_> {
    /// Starts from the backend's first message, and returns its last: AuthenticationOk or an error. The client has not
    /// been sent that one.
    pub async fn run(mut self, mut frame: Frame) -> io::Result<Frame> {
        loop {
            frame = match request(&frame) {
                Some((authentication::OK, _)) => return Ok(frame),
                None if frame.tag() == tag::ERROR => return Ok(frame),
                Some((authentication::SASL, mechanisms)) if self.must_adapt(mechanisms) => self.adapt().await?,
                None | Some((authentication::SASL_FINAL, _)) => {
                    self.client.output.extend_from_slice(frame.as_bytes());
                    receive(self.backend).await?
                }
                // The last step of GSSAPI needs no answer, so whoever speaks first goes next.
                Some(_) => {
                    self.client.send(&frame).await?;
                    tokio::select! {
                        answer = answer(self.client) => self.ask_backend(&answer?).await?,
                        next = receive(self.backend) => next?,
                    }
                }
            };
        }
    }

    /// A binding can be relayed only if the client sees the backend's own certificate.
    fn must_adapt(&self, mechanisms: &[u8]) -> bool {
        mechanisms.split(|byte| *byte == 0).any(|name| name == scram::BOUND.as_bytes())
            && self.certificate != self.backend.socket.peer_certificate()
    }

    async fn ask_client(&mut self, kind: u32, data: &[u8]) -> io::Result<Frame> {
        self.client.send(&backend::authentication(kind, data)).await?;
        answer(self.client).await
    }

    async fn ask_backend(&mut self, frame: &Frame) -> io::Result<Frame> {
        self.backend.send(frame).await?;
        receive(self.backend).await
    }

    async fn adapt(&mut self) -> io::Result<Frame> {
        let Some(certificate) = self.certificate else {
            // Without TLS a client refuses an offer of binding, and tells the backend truthfully that it cannot bind.
            let answer = self.ask_client(authentication::SASL, format!("{}\0\0", scram::PLAIN).as_bytes()).await?;
            return self.ask_backend(&answer).await;
        };
        match self.postgres.scram_secret(self.user).await {
            Some(secret) => self.pass_key(&Secret::parse(&secret), scram::end_point(certificate)).await,
            None => self.pass_password().await,
        }
    }

    /// Runs SCRAM on both legs, and carries the client's key from one to the other.
    async fn pass_key(&mut self, secret: &Secret, binding: Option<Vec<u8>>) -> io::Result<Frame> {
        let our_nonce = scram::nonce();
        let our_first = format!("n=,r={our_nonce}");
        let reply = self.ask_backend(&frontend::sasl_start(scram::PLAIN, format!("n,,{our_first}").as_bytes())).await?;
        let Some((authentication::SASL_CONTINUE, backend_first)) = request(&reply) else { return Ok(reply) };
        let backend_first = text(backend_first)?;
        let (backend_nonce, salt) = backend_first.split_once(',').ok_or_else(|| invalid("the backend sent no salt"))?;

        let (client_key, client_exchange) = self.take_key(secret, binding, salt).await?;

        let unproved = format!("c={},{backend_nonce}", scram::encode("n,,"));
        let exchange = format!("{our_first},{backend_first},{unproved}");
        let proof = scram::encode(secret.mask(&client_key, &exchange));
        let reply = self.ask_backend(&frontend::sasl_continue(format!("{unproved},p={proof}").as_bytes())).await?;
        match request(&reply) {
            Some((authentication::SASL_FINAL, signature)) if signature == secret.server_final(&exchange).as_bytes() => {
                Ok(backend::authentication(
                    authentication::SASL_FINAL,
                    secret.server_final(&client_exchange).as_bytes(),
                ))
            }
            Some(_) => Err(invalid("the backend did not prove that it knows the role's secret")),
            None => Ok(reply),
        }
    }

    /// Plays the server up to the client's proof. Returns the key in that proof, and the text of the exchange.
    async fn take_key(
        &mut self,
        secret: &Secret,
        binding: Option<Vec<u8>>,
        salt: &str,
    ) -> io::Result<(Vec<u8>, String)> {
        let malformed = || invalid("malformed SCRAM message");
        let offer = if binding.is_some() {
            format!("{}\0{}\0\0", scram::BOUND, scram::PLAIN)
        } else {
            format!("{}\0\0", scram::PLAIN)
        };
        let start = self.ask_client(authentication::SASL, offer.as_bytes()).await?;
        let mut reader: Reader = start.reader();
        let first = reader.string().and_then(|_| reader.value()).ok().flatten().ok_or_else(malformed)?;
        let (flag, client_first) = text(first)?.split_once(",,").ok_or_else(malformed)?;
        let bound_to = match (flag, binding) {
            ("p=tls-server-end-point", Some(binding)) => binding,
            ("n", _) | ("y", None) => Vec::new(),
            _ => return Err(invalid("SCRAM channel binding negotiation failed")),
        };
        let nonce = scram::attribute(client_first, 'r').ok_or_else(malformed)?.to_owned() + &scram::nonce();
        let our_first = format!("r={nonce},{salt}");
        let last = self.ask_client(authentication::SASL_CONTINUE, our_first.as_bytes()).await?;
        let (unproved, proof) = text(last.body())?.rsplit_once(",p=").ok_or_else(malformed)?;
        if unproved != format!("c={},r={nonce}", scram::encode([flag.as_bytes(), b",,", &bound_to].concat())) {
            return Err(invalid("SCRAM channel binding check failed"));
        }
        let exchange = format!("{client_first},{our_first},{unproved}");
        Ok((secret.mask(&scram::decode(proof).ok_or_else(malformed)?, &exchange), exchange))
    }

    /// Without the role's secret, asks the client for its password inside TLS and runs SCRAM with that.
    async fn pass_password(&mut self) -> io::Result<Frame> {
        let answer = self.ask_client(authentication::PASSWORD, &[]).await?;
        let password = answer.reader().string().map_err(|_| invalid("malformed password message"))?;
        let mut exchange = ScramSha256::new(password, ChannelBinding::unsupported());
        let mut reply = self.ask_backend(&frontend::sasl_start(scram::PLAIN, exchange.message())).await?;
        if let Some((authentication::SASL_CONTINUE, challenge)) = request(&reply) {
            exchange.update(challenge)?;
            reply = self.ask_backend(&frontend::sasl_continue(exchange.message())).await?;
        }
        match request(&reply) {
            Some((authentication::SASL_FINAL, signature)) => {
                exchange.finish(signature)?;
                receive(self.backend).await
            }
            Some(_) => Err(invalid("the backend broke off the SCRAM exchange")),
            None => Ok(reply),
        }
    }
}

/// The client's next message, which must be part of the login: anything else would reach the backend unseen.
async fn answer(client: &mut Peer) -> io::Result<Frame> {
    let frame = receive(client).await?;
    match frame.tag() {
        b'p' => Ok(frame),
        b'X' => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Err(invalid("expected a password response")),
    }
}
