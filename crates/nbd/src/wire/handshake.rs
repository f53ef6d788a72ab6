//! The messages of fixed newstyle negotiation.

use bytes::{Buf, BufMut};

use super::*;

/// Room for the longest export name and several metadata queries.
const MAX_OPTION_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub flags: u16,
}

impl Greeting {
    pub const LEN: usize = 18;

    pub fn parse(mut bytes: &[u8]) -> Result<Self, Malformed> {
        require(
            bytes.try_get_u64()? == NBDMAGIC,
            "this is not an NBD server",
        )?;
        let (style, flags) = (bytes.try_get_u64()?, bytes.try_get_u16()?);
        let fixed = style == IHAVEOPT && flags & NBD_FLAG_FIXED_NEWSTYLE != 0;
        require(fixed, "the server does not speak fixed newstyle")?;
        Ok(Self { flags })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(NBDMAGIC);
        out.put_u64(IHAVEOPT);
        out.put_u16(self.flags);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionHeader {
    pub option: u32,
    pub len: usize,
}

impl OptionHeader {
    pub const LEN: usize = 16;

    pub fn parse(mut bytes: &[u8]) -> Result<Self, Malformed> {
        require(bytes.try_get_u64()? == IHAVEOPT, "bad option magic")?;
        let (option, len) = (bytes.try_get_u32()?, bytes.try_get_u32()? as usize);
        require(len <= MAX_OPTION_BYTES, "an option is longer than 16 KiB")?;
        Ok(Self { option, len })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionReplyHeader {
    pub option: u32,
    pub kind: u32,
    pub len: usize,
}

impl OptionReplyHeader {
    pub const LEN: usize = 20;

    pub fn parse(mut bytes: &[u8]) -> Result<Self, Malformed> {
        require(
            bytes.try_get_u64()? == NBD_REP_MAGIC,
            "bad option reply magic",
        )?;
        let (option, kind) = (bytes.try_get_u32()?, bytes.try_get_u32()?);
        let len = bytes.try_get_u32()? as usize;
        require(
            len <= MAX_OPTION_BYTES,
            "an option reply is longer than 16 KiB",
        )?;
        Ok(Self { option, kind, len })
    }

    pub fn encode_with(option: u32, kind: u32, data: &[u8], out: &mut Vec<u8>) {
        out.put_u64(NBD_REP_MAGIC);
        out.put_u32(option);
        out.put_u32(kind);
        put_counted(out, data);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientOption<'a> {
    ExportName(&'a [u8]),
    Abort,
    List,
    StartTls,
    /// `NBD_OPT_GO` or `NBD_OPT_INFO`.
    Info {
        go: bool,
        export: &'a [u8],
        wanted: Vec<u16>,
    },
    StructuredReply,
    /// `NBD_OPT_SET_META_CONTEXT` or `NBD_OPT_LIST_META_CONTEXT`.
    MetaContext {
        set: bool,
        export: &'a [u8],
        queries: Vec<&'a [u8]>,
    },
    Unknown(u32),
}

impl<'a> ClientOption<'a> {
    pub fn parse(option: u32, mut data: &'a [u8]) -> Result<Self, Malformed> {
        let parsed = match option {
            NBD_OPT_EXPORT_NAME => return Ok(Self::ExportName(data)),
            NBD_OPT_ABORT => return Ok(Self::Abort),
            NBD_OPT_LIST => Self::List,
            NBD_OPT_STARTTLS => Self::StartTls,
            NBD_OPT_STRUCTURED_REPLY => Self::StructuredReply,
            NBD_OPT_INFO | NBD_OPT_GO => Self::Info {
                go: option == NBD_OPT_GO,
                export: take_string(&mut data)?,
                wanted: (0..data.try_get_u16()?)
                    .map(|_| data.try_get_u16())
                    .collect::<Result<_, _>>()?,
            },
            NBD_OPT_LIST_META_CONTEXT | NBD_OPT_SET_META_CONTEXT => Self::MetaContext {
                set: option == NBD_OPT_SET_META_CONTEXT,
                export: take_string(&mut data)?,
                queries: (0..data.try_get_u32()?)
                    .map(|_| take_string(&mut data))
                    .collect::<Result<_, _>>()?,
            },
            _ => return Ok(Self::Unknown(option)),
        };
        require(data.is_empty(), "an option is longer than its contents")?;
        Ok(parsed)
    }

    pub fn code(&self) -> u32 {
        match self {
            Self::ExportName(_) => NBD_OPT_EXPORT_NAME,
            Self::Abort => NBD_OPT_ABORT,
            Self::List => NBD_OPT_LIST,
            Self::StartTls => NBD_OPT_STARTTLS,
            Self::Info { go: true, .. } => NBD_OPT_GO,
            Self::Info { go: false, .. } => NBD_OPT_INFO,
            Self::StructuredReply => NBD_OPT_STRUCTURED_REPLY,
            Self::MetaContext { set: true, .. } => NBD_OPT_SET_META_CONTEXT,
            Self::MetaContext { set: false, .. } => NBD_OPT_LIST_META_CONTEXT,
            Self::Unknown(option) => *option,
        }
    }

    /// With its header.
    pub fn encode(&self) -> Vec<u8> {
        let mut data = Vec::new();
        match self {
            Self::ExportName(export) => data.put_slice(export),
            Self::Info { export, wanted, .. } => {
                put_counted(&mut data, export);
                data.put_u16(wanted.len() as u16);
                wanted.iter().for_each(|&kind| data.put_u16(kind));
            }
            Self::MetaContext {
                export, queries, ..
            } => {
                put_counted(&mut data, export);
                data.put_u32(queries.len() as u32);
                queries
                    .iter()
                    .for_each(|query| put_counted(&mut data, query));
            }
            _ => {}
        }
        let mut out = Vec::new();
        out.put_u64(IHAVEOPT);
        out.put_u32(self.code());
        put_counted(&mut out, &data);
        out
    }
}

/// The data of `NBD_REP_INFO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Info<'a> {
    Export {
        size: u64,
        flags: u16,
    },
    Name(&'a [u8]),
    Description(&'a [u8]),
    BlockSize {
        minimum: u32,
        preferred: u32,
        maximum: u32,
    },
    Unknown(u16),
}

impl<'a> Info<'a> {
    pub fn parse(mut data: &'a [u8]) -> Result<Self, Malformed> {
        Ok(match data.try_get_u16()? {
            NBD_INFO_EXPORT => Self::Export {
                size: data.try_get_u64()?,
                flags: data.try_get_u16()?,
            },
            NBD_INFO_NAME => Self::Name(data),
            NBD_INFO_DESCRIPTION => Self::Description(data),
            NBD_INFO_BLOCK_SIZE => {
                let (minimum, preferred) = (data.try_get_u32()?, data.try_get_u32()?);
                let maximum = data.try_get_u32()?;
                let sound = minimum.is_power_of_two() && minimum <= maximum.min(64 << 10);
                require(sound, "impossible block sizes")?;
                Self::BlockSize {
                    minimum,
                    preferred,
                    maximum,
                }
            }
            kind => Self::Unknown(kind),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let with_kind = |kind: u16, data: &[u8]| [&kind.to_be_bytes(), data].concat();
        match *self {
            Self::Export { size, flags } => {
                let mut out = with_kind(NBD_INFO_EXPORT, &size.to_be_bytes());
                out.put_u16(flags);
                out
            }
            Self::Name(name) => with_kind(NBD_INFO_NAME, name),
            Self::Description(text) => with_kind(NBD_INFO_DESCRIPTION, text),
            Self::BlockSize {
                minimum,
                preferred,
                maximum,
            } => {
                let sizes = [minimum, preferred, maximum].map(u32::to_be_bytes);
                with_kind(NBD_INFO_BLOCK_SIZE, sizes.as_flattened())
            }
            Self::Unknown(kind) => with_kind(kind, &[]),
        }
    }
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let len = data.try_get_u32()? as usize;
    require(len <= NBD_MAX_STRING, "a string is longer than 4096 bytes")?;
    data.split_off(..len)
        .ok_or(Malformed("a string is longer than its option"))
}

fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}
