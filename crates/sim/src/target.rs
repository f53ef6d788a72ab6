//! What a trace is replayed against: the engine, or for comparison the bare origin.

use std::sync::Arc;

use bytes::Bytes;
use hotplate_device::{Buf, Device, Zeroing};
use hotplate_export::{Client, IoError, MAX_REQUEST_BYTES, WriteCache};

use crate::{Error, Kind, Request};

/// All data is zeroes, which simulated disks do not store.
static ZEROES: [u8; Buf::MAX_LEN] = [0; Buf::MAX_LEN];

pub(crate) enum Target {
    Cache(Client),
    Origin(Bare),
}

/// An origin that keeps the same promises as the cache, so that the two compare fairly.
pub(crate) struct Bare {
    device: Arc<dyn Device>,
    write_cache: WriteCache,
}

impl Bare {
    pub fn new(device: Arc<dyn Device>, write_cache: WriteCache) -> Self {
        Self {
            device,
            write_cache,
        }
    }
}

impl Target {
    /// `replies` is scratch space.
    pub async fn serve(&self, request: Request, replies: &mut Vec<Bytes>) -> Result<(), Error> {
        let longest = match request.kind {
            Kind::Discard => u64::MAX,
            _ => MAX_REQUEST_BYTES as u64,
        };
        let (mut piece, end) = (request, request.offset + request.len);
        loop {
            piece.len = longest.min(end - piece.offset);
            match self {
                Self::Cache(client) => through_cache(client, piece, replies).await?,
                Self::Origin(origin) => directly(origin, piece)
                    .await
                    .map_err(|error| Error::Invalid(error.to_string()))?,
            }
            piece.offset += piece.len;
            if piece.offset == end {
                return Ok(());
            }
        }
    }
}

/// The same calls as the protocol servers make.
async fn through_cache(
    client: &Client,
    Request {
        kind, offset, len, ..
    }: Request,
    replies: &mut Vec<Bytes>,
) -> Result<(), IoError> {
    match kind {
        Kind::Read if client.try_read(offset, len as usize, replies) => replies.clear(),
        Kind::Read => drop(client.read(offset, len as usize).await?),
        Kind::Write | Kind::DurableWrite => {
            let fua = kind == Kind::DurableWrite;
            let mut payload = client.payload(offset, len as usize)?;
            while payload.missing() > 0 {
                payload.push(&ZEROES);
            }
            if let Err(payload) = client.try_write(payload, fua) {
                client.write(payload, fua).await?;
            }
        }
        Kind::Flush => client.flush().await?,
        Kind::Discard => drop(client.discard(offset, len, false).await?),
    }
    Ok(())
}

async fn directly(
    bare: &Bare,
    Request {
        kind, offset, len, ..
    }: Request,
) -> std::io::Result<()> {
    let origin = &bare.device;
    match kind {
        Kind::Read => drop(origin.read(offset, Buf::spanning(len as usize)).await?),
        Kind::Write | Kind::DurableWrite => {
            let lengths = (1..=len as usize).rev().step_by(ZEROES.len());
            let data = lengths.map(|left| Bytes::from_static(&ZEROES[..left.min(ZEROES.len())]));
            origin.write(offset, data.collect()).await?;
            if kind == Kind::DurableWrite || bare.write_cache != WriteCache::On {
                origin.flush().await?;
            }
        }
        Kind::Flush => origin.flush().await?,
        Kind::Discard => origin.zero(offset, len, Zeroing::Deallocate).await?,
    }
    Ok(())
}
