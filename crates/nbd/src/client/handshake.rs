//! Connecting to a server, and learning what it offers.

use std::io::{self, ErrorKind};

use bytes::Buf;
use hotplate_export::Budget;
use hotplate_net::{Pacing, printable};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::ServerName;

use super::NbdUrl;
use crate::wire::*;
use crate::{Link, Stream, tls};

/// What "Size constraints" tells a client to keep to when the server names no limit.
const DEFAULT_MAX_PAYLOAD: u32 = 32 << 20;
const MAX_REPLIES_PER_OPTION: usize = 64;

/// An export as its server describes it.
#[derive(Clone, Debug, Default)]
pub(super) struct Offer {
    pub size: u64,
    pub flags: u16,
    pub name: Vec<u8>,
    pub description: Vec<u8>,
    /// Every offset and length must be a multiple of this.
    pub alignment: u64,
    pub max_payload: u64,
    pub allocation_context: Option<u32>,
    pub on_loopback: bool,
}

impl Offer {
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    pub fn zeroes_fast(&self) -> bool {
        self.has(NBD_FLAG_SEND_WRITE_ZEROES) && self.has(NBD_FLAG_SEND_FAST_ZERO)
    }

    /// False for a trim or a fast zeroing that is not offered. A reconnect may change that.
    pub fn allows(&self, request: &Request) -> bool {
        match request.command {
            NBD_CMD_TRIM => self.has(NBD_FLAG_SEND_TRIM),
            _ => !request.has(NBD_CMD_FLAG_FAST_ZERO) || self.zeroes_fast(),
        }
    }
}

pub(super) async fn connect(url: &NbdUrl) -> io::Result<(Link, Offer)> {
    // Read each time, so that renewed certificates are picked up.
    let connector = url
        .tls_certificates
        .as_deref()
        .map(tls::connector)
        .transpose()?;
    let socket = TcpStream::connect((url.host.as_str(), url.port)).await?;
    hotplate_net::tune(&socket)?;
    let mut offer = Offer {
        name: url.export.clone().into(),
        alignment: 1,
        max_payload: DEFAULT_MAX_PAYLOAD.into(),
        on_loopback: socket.peer_addr()?.ip().is_loopback(),
        ..Offer::default()
    };
    let mut link = link_over(socket);
    let greeting = Greeting::parse(link.peek(Greeting::LEN).await?)?;
    link.received.consume(Greeting::LEN);
    let no_zeroes = greeting.flags & NBD_FLAG_NO_ZEROES != 0;
    let flags = NBD_FLAG_C_FIXED_NEWSTYLE | if no_zeroes { NBD_FLAG_C_NO_ZEROES } else { 0 };
    link.replies.push_slice(&flags.to_be_bytes());

    if let Some(connector) = connector {
        ask(&mut link, ClientOption::StartTls)
            .await?
            .map_err(|refusal| refusal.into_error("TLS"))?;
        require(
            link.received.bytes().is_empty(),
            "plain text after STARTTLS",
        )?;
        let name = url.tls_hostname.as_ref().unwrap_or(&url.host).clone();
        let name = ServerName::try_from(name).map_err(io::Error::other)?;
        link = link_over(connector.connect(name, link.into_stream()).await?);
    }
    let export = url.export.as_bytes();
    if ask(&mut link, ClientOption::StructuredReply).await?.is_ok() {
        offer.allocation_context = select_allocation(&mut link, export).await?;
    }
    let wanted = vec![NBD_INFO_NAME, NBD_INFO_DESCRIPTION, NBD_INFO_BLOCK_SIZE];
    match ask(
        &mut link,
        ClientOption::Info {
            go: true,
            export,
            wanted,
        },
    )
    .await?
    {
        Ok(replies) => learn(&mut offer, &replies)?,
        Err(refusal) if refusal.kind == NBD_REP_ERR_UNSUP => {
            link.replies
                .push_slice(&ClientOption::ExportName(export).encode());
            let len = 10 + if no_zeroes { 0 } else { EXPORT_NAME_PADDING };
            let mut answer = link.peek(len).await?;
            (offer.size, offer.flags) = (answer.get_u64(), answer.get_u16());
            link.received.consume(len);
        }
        Err(refusal) => return Err(refusal.into_error("the export")),
    }
    require(offer.size <= i64::MAX as u64, "impossible export size")?;
    // A last partial unit cannot be reached.
    offer.size -= offer.size % offer.alignment;
    Ok((link, offer))
}

fn link_over(stream: impl Stream + 'static) -> Link {
    // A client charges nothing: the driver bounds its requests.
    Link::new(
        Box::new(stream),
        Budget::default().allowance(),
        Pacing::default(),
    )
}

async fn select_allocation(link: &mut Link, export: &[u8]) -> io::Result<Option<u32>> {
    let option = ClientOption::MetaContext {
        set: true,
        export,
        queries: vec![BASE_ALLOCATION],
    };
    let replies = ask(link, option).await?.unwrap_or_default();
    Ok(replies.iter().find_map(|reply| {
        let (id, name) = reply.data.split_first_chunk()?;
        let selected = reply.kind == NBD_REP_META_CONTEXT && name == BASE_ALLOCATION;
        selected.then(|| u32::from_be_bytes(*id))
    }))
}

fn learn(offer: &mut Offer, replies: &[OptionReply]) -> Result<(), Malformed> {
    for reply in replies.iter().filter(|reply| reply.kind == NBD_REP_INFO) {
        match Info::parse(&reply.data)? {
            Info::Export { size, flags } => (offer.size, offer.flags) = (size, flags),
            Info::Name(name) => offer.name = name.into(),
            Info::Description(text) => offer.description = text.into(),
            Info::BlockSize {
                minimum, maximum, ..
            } => {
                offer.alignment = minimum.into();
                offer.max_payload = (maximum.min(DEFAULT_MAX_PAYLOAD) / minimum * minimum).into();
            }
            Info::Unknown(_) => {}
        }
    }
    require(
        offer.has(NBD_FLAG_HAS_FLAGS),
        "the server did not describe the export",
    )
}

struct OptionReply {
    kind: u32,
    data: Vec<u8>,
}

impl OptionReply {
    fn into_error(self, what: &str) -> io::Error {
        let (kind, why) = match self.kind {
            NBD_REP_ERR_UNKNOWN => (ErrorKind::NotFound, "it has none of that name"),
            NBD_REP_ERR_TLS_REQD => (
                ErrorKind::PermissionDenied,
                "it requires TLS, so use nbds://",
            ),
            NBD_REP_ERR_POLICY => (ErrorKind::PermissionDenied, "its policy forbids it"),
            NBD_REP_ERR_UNSUP => (ErrorKind::Unsupported, "it does not support it"),
            _ => (ErrorKind::Other, "it cannot serve it"),
        };
        let mut message = format!("the server refused {what}: {why}");
        if !self.data.is_empty() {
            message += &format!(" ({})", printable(&self.data));
        }
        io::Error::new(kind, message)
    }
}

/// The replies before the acknowledgement, or the refusal.
async fn ask(
    link: &mut Link,
    option: ClientOption<'_>,
) -> io::Result<Result<Vec<OptionReply>, OptionReply>> {
    link.replies.push_slice(&option.encode());
    let mut replies = Vec::new();
    while replies.len() < MAX_REPLIES_PER_OPTION {
        let header = OptionReplyHeader::parse(link.peek(OptionReplyHeader::LEN).await?)?;
        require(header.option == option.code(), "a reply to another option")?;
        link.received.consume(OptionReplyHeader::LEN);
        let reply = OptionReply {
            kind: header.kind,
            data: link.peek(header.len).await?.to_vec(),
        };
        link.received.consume(header.len);
        match reply.kind {
            NBD_REP_ACK => return Ok(Ok(replies)),
            NBD_REP_FLAG_ERROR.. => return Ok(Err(reply)),
            _ => replies.push(reply),
        }
    }
    Err(Malformed("too many replies to one option").into())
}
