//! The packets that open a connection, which have a length but no tag.

use bytes::{BufMut, Bytes, BytesMut};

use super::frame::{Malformed, Reader, put_sized, put_string};

/// The server's own limit on a startup packet.
const MAX_BYTES: usize = 10_000;
const CANCEL: u32 = 80_877_102;
const TLS: u32 = 80_877_103;
const GSS: u32 = 80_877_104;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Opening {
    Startup(Startup),
    /// The process id and the secret, as BackendKeyData gave them.
    Cancel(Bytes),
    TlsRequest,
    GssRequest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub version: u32,
    pub parameters: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Opening {
    pub fn take(buffer: &mut BytesMut) -> Result<Option<Self>, Malformed> {
        let Some(length) = buffer.first_chunk().copied().map(i32::from_be_bytes) else { return Ok(None) };
        let size = usize::try_from(length).ok().filter(|size| (8..=MAX_BYTES).contains(size));
        let size = size.ok_or(Malformed::Length(length))?;
        if buffer.len() < size {
            return Ok(None);
        }
        let packet = buffer.split_to(size);
        let mut body = Reader(&packet[4..]);
        Ok(Some(match body.u32()? {
            CANCEL => Self::Cancel(Bytes::copy_from_slice(body.0)),
            TLS => Self::TlsRequest,
            GSS => Self::GssRequest,
            version => {
                let mut parameters = Vec::new();
                while let name @ [_, ..] = body.string()? {
                    parameters.push((name.to_vec(), body.string()?.to_vec()));
                }
                Self::Startup(Startup { version, parameters })
            }
        }))
    }

    pub fn put(&self, out: &mut BytesMut) {
        put_sized(out, |out| match self {
            Self::TlsRequest => out.put_u32(TLS),
            Self::GssRequest => out.put_u32(GSS),
            Self::Cancel(key) => {
                out.put_u32(CANCEL);
                out.put_slice(key);
            }
            Self::Startup(startup) => {
                out.put_u32(startup.version);
                for (name, value) in &startup.parameters {
                    put_string(out, name);
                    put_string(out, value);
                }
                out.put_u8(0);
            }
        });
    }
}

impl Startup {
    /// As in the server, the last duplicate wins.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.parameters.iter().rfind(|(each, _)| each == name.as_bytes()).map(|(_, value)| value.as_slice())
    }
}
