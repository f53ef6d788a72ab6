//! The server's answers to options, with no I/O.

use std::io;
use std::net::IpAddr;

use bytes::{Buf, BufMut};
use hotplate_export::MAX_REQUEST_BYTES;
use hotplate_net::printable;

use super::exports::{Exports, Listing};
use crate::wire::*;

/// Our number for `base:allocation`.
pub(super) const ALLOCATION_CONTEXT: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tls {
    Unavailable,
    Required,
    Started,
}

/// What the handshake settled.
pub(super) struct Agreement {
    pub listing: Listing,
    pub structured: bool,
    pub block_status: bool,
}

/// What follows once the answer is sent.
pub(super) enum Step {
    NextOption,
    StartTls,
    Abort,
    Transmit(Agreement),
}

pub(super) struct Negotiation<'a> {
    exports: &'a Exports,
    peer: IpAddr,
    tls: Tls,
    no_zeroes: bool,
    structured: bool,
    /// The export for which `base:allocation` was selected.
    block_status_of: Option<String>,
}

struct Answer {
    option: u32,
    bytes: Vec<u8>,
}

impl Answer {
    fn add(&mut self, kind: u32, data: &[u8]) {
        OptionReplyHeader::encode_with(self.option, kind, data, &mut self.bytes);
    }

    fn accept(&mut self, step: Step) -> Step {
        self.add(NBD_REP_ACK, &[]);
        step
    }

    fn refuse(&mut self, error: u32, why: &str) -> Step {
        self.add(error, why.as_bytes());
        Step::NextOption
    }
}

impl<'a> Negotiation<'a> {
    pub fn greeting() -> Vec<u8> {
        let mut bytes = Vec::new();
        let flags = NBD_FLAG_FIXED_NEWSTYLE | NBD_FLAG_NO_ZEROES;
        Greeting { flags }.encode(&mut bytes);
        bytes
    }

    pub fn new(
        exports: &'a Exports,
        peer: IpAddr,
        tls: Tls,
        mut client_flags: &[u8],
    ) -> Result<Self, Malformed> {
        let flags = client_flags.try_get_u32()?;
        let known = NBD_FLAG_C_FIXED_NEWSTYLE | NBD_FLAG_C_NO_ZEROES;
        require(flags & !known == 0, "unknown client flags")?;
        Ok(Self {
            exports,
            peer,
            tls,
            no_zeroes: flags & NBD_FLAG_C_NO_ZEROES != 0,
            structured: false,
            block_status_of: None,
        })
    }

    pub fn answer(&mut self, option: u32, data: &[u8]) -> io::Result<(Vec<u8>, Step)> {
        let mut answer = Answer {
            option,
            bytes: Vec::new(),
        };
        if option == NBD_OPT_SET_META_CONTEXT {
            self.block_status_of = None;
        }
        let step = match ClientOption::parse(option, data) {
            Ok(ClientOption::Abort) => answer.accept(Step::Abort),
            Ok(ClientOption::StartTls) => self.start_tls(&mut answer),
            Ok(ClientOption::ExportName(name)) => self.export_name(name, &mut answer.bytes)?,
            _ if self.tls == Tls::Required && option != NBD_OPT_STARTTLS => answer.refuse(
                NBD_REP_ERR_TLS_REQD,
                "this server requires TLS: use nbds://",
            ),
            Ok(ClientOption::List) => self.list(&mut answer),
            Ok(ClientOption::StructuredReply) => {
                self.structured = true;
                answer.accept(Step::NextOption)
            }
            Ok(ClientOption::Info { go, export, wanted }) => {
                match self.exports.find(export, self.peer) {
                    Some(listing) => self.info(listing, go, &wanted, &mut answer),
                    None => answer.refuse(NBD_REP_ERR_UNKNOWN, &no_such_export(export)),
                }
            }
            Ok(ClientOption::MetaContext {
                set,
                export,
                queries,
            }) => match self.exports.find(export, self.peer) {
                Some(listing) => self.meta_context(&listing, set, &queries, &mut answer),
                None => answer.refuse(NBD_REP_ERR_UNKNOWN, &no_such_export(export)),
            },
            Ok(ClientOption::Unknown(_)) => answer.refuse(NBD_REP_ERR_UNSUP, "unknown option"),
            Err(Malformed(why)) => answer.refuse(NBD_REP_ERR_INVALID, why),
        };
        Ok((answer.bytes, step))
    }

    fn start_tls(&mut self, answer: &mut Answer) -> Step {
        match self.tls {
            Tls::Unavailable => {
                answer.refuse(NBD_REP_ERR_POLICY, "this server has no TLS certificate")
            }
            Tls::Started => answer.refuse(NBD_REP_ERR_INVALID, "TLS has already started"),
            Tls::Required => {
                self.tls = Tls::Started;
                answer.accept(Step::StartTls)
            }
        }
    }

    /// This option has no way to report an error but to close.
    fn export_name(&self, name: &[u8], out: &mut Vec<u8>) -> io::Result<Step> {
        require(
            self.tls != Tls::Required,
            "an export was chosen without TLS",
        )?;
        let listing = self.exports.find(name, self.peer);
        let listing = listing.ok_or_else(|| io::Error::other(no_such_export(name)))?;
        out.put_u64(listing.export.disk().info().size);
        out.put_u16(self.transmission_flags(&listing));
        if !self.no_zeroes {
            out.put_bytes(0, EXPORT_NAME_PADDING);
        }
        Ok(self.agree(listing))
    }

    fn list(&self, answer: &mut Answer) -> Step {
        for name in self.exports.names(self.peer) {
            let len = (name.len() as u32).to_be_bytes();
            answer.add(NBD_REP_SERVER, &[&len, name.as_bytes()].concat());
        }
        answer.accept(Step::NextOption)
    }

    fn info(&self, listing: Listing, go: bool, wanted: &[u16], answer: &mut Answer) -> Step {
        let volume = listing.export.disk().info();
        let mut tell = |info: Info| answer.add(NBD_REP_INFO, &info.encode());
        tell(Info::Export {
            size: volume.size,
            flags: self.transmission_flags(&listing),
        });
        if wanted.contains(&NBD_INFO_NAME) {
            tell(Info::Name(listing.export.disk().name().as_bytes()));
        }
        if wanted.contains(&NBD_INFO_BLOCK_SIZE) {
            tell(Info::BlockSize {
                minimum: 1,
                preferred: volume.block_size,
                maximum: MAX_REQUEST_BYTES as u32,
            });
        }
        answer.accept(if go {
            self.agree(listing)
        } else {
            Step::NextOption
        })
    }

    fn meta_context(
        &mut self,
        listing: &Listing,
        set: bool,
        queries: &[&[u8]],
        answer: &mut Answer,
    ) -> Step {
        if set && !self.structured {
            return answer.refuse(NBD_REP_ERR_INVALID, "ask for structured replies first");
        }
        let lists_all = !set && (queries.is_empty() || queries.contains(&&b"base:"[..]));
        if lists_all || queries.contains(&BASE_ALLOCATION) {
            let id = if set { ALLOCATION_CONTEXT } else { 0 };
            answer.add(
                NBD_REP_META_CONTEXT,
                &[&id.to_be_bytes(), BASE_ALLOCATION].concat(),
            );
            if set {
                self.block_status_of = Some(listing.export.disk().name().to_owned());
            }
        }
        answer.accept(Step::NextOption)
    }

    fn transmission_flags(&self, listing: &Listing) -> u16 {
        let always = NBD_FLAG_HAS_FLAGS
            | NBD_FLAG_SEND_FLUSH
            | NBD_FLAG_CAN_MULTI_CONN
            | NBD_FLAG_SEND_CACHE;
        let writing = NBD_FLAG_SEND_FUA
            | NBD_FLAG_SEND_TRIM
            | NBD_FLAG_SEND_WRITE_ZEROES
            | NBD_FLAG_SEND_FAST_ZERO;
        let access = if listing.export.disk().info().read_only {
            NBD_FLAG_READ_ONLY
        } else {
            writing
        };
        always | access | if self.structured { NBD_FLAG_SEND_DF } else { 0 }
    }

    fn agree(&self, listing: Listing) -> Step {
        Step::Transmit(Agreement {
            structured: self.structured,
            block_status: self.block_status_of.as_deref() == Some(listing.export.disk().name()),
            listing,
        })
    }
}

fn no_such_export(name: &[u8]) -> String {
    match name {
        [] => "there is no default export for this client: name one".to_owned(),
        name => format!("there is no export \"{}\" for this client", printable(name)),
    }
}
