//! The framing of a handshake, for every kind of export.

use std::io;

use super::negotiation::Negotiation;
use crate::Link;
use crate::wire::OptionHeader;

/// Returns the client's flags.
pub(super) async fn greet(link: &mut Link) -> io::Result<Vec<u8>> {
    link.replies.push_slice(&Negotiation::greeting());
    take(link, 4).await
}

/// With its data.
pub(super) async fn next_option(link: &mut Link) -> io::Result<(u32, Vec<u8>)> {
    let header = OptionHeader::parse(&take(link, OptionHeader::LEN).await?)?;
    Ok((header.option, take(link, header.len).await?))
}

async fn take(link: &mut Link, len: usize) -> io::Result<Vec<u8>> {
    let bytes = link.peek(len).await?.to_vec();
    link.received.consume(len);
    Ok(bytes)
}
