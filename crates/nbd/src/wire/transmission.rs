//! Requests and replies. A parser returns `None` until the whole header has arrived.

use bytes::{Buf, BufMut};

use super::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub flags: u16,
    pub command: u16,
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Request {
    pub const LEN: usize = 28;

    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(mut bytes) = bytes.get(..Self::LEN) else {
            return Ok(None);
        };
        require(bytes.get_u32() == NBD_REQUEST_MAGIC, "bad request magic")?;
        Ok(Some(Self {
            flags: bytes.get_u16(),
            command: bytes.get_u16(),
            cookie: bytes.get_u64(),
            offset: bytes.get_u64(),
            len: bytes.get_u32(),
        }))
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut out = &mut bytes[..];
        out.put_u32(NBD_REQUEST_MAGIC);
        out.put_u16(self.flags);
        out.put_u16(self.command);
        out.put_u64(self.cookie);
        out.put_u64(self.offset);
        out.put_u32(self.len);
        bytes
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// A simple reply or one chunk of a structured one, up to where its variable part begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Simple {
        cookie: u64,
        error: u32,
    },
    Structured {
        cookie: u64,
        done: bool,
        chunk: Chunk,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunk {
    None,
    /// `len` bytes of data follow.
    Data {
        offset: u64,
        len: u32,
    },
    Hole {
        offset: u64,
        len: u32,
    },
    /// The first descriptor. `more` bytes of further ones follow.
    BlockStatus {
        context: u32,
        len: u32,
        state: u32,
        more: u32,
    },
    /// `more` bytes follow, the first `message_len` of them a message.
    Error {
        error: u32,
        message_len: u16,
        more: u32,
    },
}

impl Reply {
    const SIMPLE_LEN: usize = 16;
    const CHUNK_HEADER_LEN: usize = 20;
    pub const MAX_LEN: usize = Self::CHUNK_HEADER_LEN + 12;

    /// Also returns how many bytes it took.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Malformed> {
        let mut rest = bytes;
        if rest.len() < Self::SIMPLE_LEN {
            return Ok(None);
        }
        let reply = match rest.get_u32() {
            NBD_SIMPLE_REPLY_MAGIC => Self::Simple {
                error: rest.get_u32(),
                cookie: rest.get_u64(),
            },
            NBD_STRUCTURED_REPLY_MAGIC if bytes.len() < Self::CHUNK_HEADER_LEN => return Ok(None),
            NBD_STRUCTURED_REPLY_MAGIC => {
                let done = rest.get_u16() & NBD_REPLY_FLAG_DONE != 0;
                let (kind, cookie, len) = (rest.get_u16(), rest.get_u64(), rest.get_u32());
                let Some(chunk) = Chunk::parse(kind, len, &mut rest)? else {
                    return Ok(None);
                };
                Self::Structured {
                    cookie,
                    done,
                    chunk,
                }
            }
            _ => return Err(Malformed("bad reply magic")),
        };
        Ok(Some((reply, bytes.len() - rest.len())))
    }

    pub fn encode<'a>(&self, space: &'a mut [u8; Self::MAX_LEN]) -> &'a [u8] {
        let mut out = &mut space[..];
        match *self {
            Self::Simple { cookie, error } => {
                out.put_u32(NBD_SIMPLE_REPLY_MAGIC);
                out.put_u32(error);
                out.put_u64(cookie);
            }
            Self::Structured {
                cookie,
                done,
                chunk,
            } => {
                let (kind, len) = chunk.kind_and_len();
                out.put_u32(NBD_STRUCTURED_REPLY_MAGIC);
                out.put_u16(if done { NBD_REPLY_FLAG_DONE } else { 0 });
                out.put_u16(kind);
                out.put_u64(cookie);
                out.put_u32(len);
                chunk.encode(&mut out);
            }
        }
        let len = Self::MAX_LEN - out.len();
        &space[..len]
    }

    pub fn cookie(&self) -> u64 {
        let (Self::Simple { cookie, .. } | Self::Structured { cookie, .. }) = self;
        *cookie
    }
}

impl Chunk {
    fn parse(kind: u16, len: u32, rest: &mut &[u8]) -> Result<Option<Self>, Malformed> {
        let (fixed, fits) = match kind {
            NBD_REPLY_TYPE_NONE => (0, len == 0),
            NBD_REPLY_TYPE_OFFSET_DATA => (8, len > 8),
            NBD_REPLY_TYPE_OFFSET_HOLE => (12, len == 12),
            NBD_REPLY_TYPE_BLOCK_STATUS => (12, len >= 12 && len % 8 == 4),
            NBD_REPLY_TYPE_FLAG_ERROR.. => (6, len >= 6),
            _ => return Err(Malformed("unknown type of reply chunk")),
        };
        require(fits, "a reply chunk has the wrong length")?;
        if rest.len() < fixed as usize {
            return Ok(None);
        }
        let more = len - fixed;
        Ok(Some(match kind {
            NBD_REPLY_TYPE_NONE => Self::None,
            NBD_REPLY_TYPE_OFFSET_DATA => Self::Data {
                offset: rest.get_u64(),
                len: more,
            },
            NBD_REPLY_TYPE_OFFSET_HOLE => Self::Hole {
                offset: rest.get_u64(),
                len: rest.get_u32(),
            },
            NBD_REPLY_TYPE_BLOCK_STATUS => Self::BlockStatus {
                context: rest.get_u32(),
                len: rest.get_u32(),
                state: rest.get_u32(),
                more,
            },
            _ => Self::Error {
                error: rest.get_u32(),
                message_len: rest.get_u16(),
                more,
            },
        }))
    }

    fn kind_and_len(&self) -> (u16, u32) {
        match *self {
            Self::None => (NBD_REPLY_TYPE_NONE, 0),
            Self::Data { len, .. } => (NBD_REPLY_TYPE_OFFSET_DATA, 8 + len),
            Self::Hole { .. } => (NBD_REPLY_TYPE_OFFSET_HOLE, 12),
            Self::BlockStatus { more, .. } => (NBD_REPLY_TYPE_BLOCK_STATUS, 12 + more),
            Self::Error { more, .. } => (NBD_REPLY_TYPE_ERROR, 6 + more),
        }
    }

    fn encode(&self, out: &mut &mut [u8]) {
        match *self {
            Self::None => {}
            Self::Data { offset, .. } => out.put_u64(offset),
            Self::Hole { offset, len } => {
                out.put_u64(offset);
                out.put_u32(len);
            }
            Self::BlockStatus {
                context,
                len,
                state,
                ..
            } => {
                out.put_slice([context, len, state].map(u32::to_be_bytes).as_flattened());
            }
            Self::Error {
                error, message_len, ..
            } => {
                out.put_u32(error);
                out.put_u16(message_len);
            }
        }
    }
}
