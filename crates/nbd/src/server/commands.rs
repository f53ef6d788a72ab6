//! What each request means for a volume.

use bytes::Bytes;
use hotplate_device::Zeroing;
use hotplate_export::{Client, IoError, MAX_REQUEST_BYTES, Payload, Place};

use super::negotiation::Agreement;
use crate::wire::*;

const MAX_DESCRIPTORS: usize = 256;

/// An error value, and a message for clients that take structured replies.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Failure(pub u32, pub &'static str);

impl From<IoError> for Failure {
    fn from(error: IoError) -> Self {
        match error {
            IoError::OutOfRange => Self(NBD_EINVAL, PAST_THE_END),
            IoError::TooLong => TOO_LONG,
            IoError::ReadOnly => READ_ONLY,
            IoError::Closed => Self(NBD_ESHUTDOWN, "the volume is no longer served"),
            IoError::Lost { .. } => Self(NBD_EIO, "the data was lost to damage on flash"),
            _ if error.is_passing() => UNFINISHED,
            _ if error.is_no_space() => Self(NBD_ENOSPC, "a device is full"),
            _ => Self(NBD_EIO, "a device failed; see the server's log"),
        }
    }
}

const PAST_THE_END: &str = "the request reaches past the end of the volume";
const TOO_LONG: Failure = Failure(NBD_EINVAL, "the request is longer than 32 MiB");
const READ_ONLY: Failure = Failure(NBD_EPERM, "the volume is read-only");
pub(super) const UNFINISHED: Failure = Failure(NBD_EIO, "a device is away; see the server's log");
const NOT_FAST: Failure = Failure(NBD_ENOTSUP, "zeroing is no faster than writing");

pub(super) enum Success {
    Done,
    Data(Vec<Bytes>),
    /// Lengths and states; never empty.
    Extents(Vec<[u32; 2]>),
}

/// Checks a request before anything is allocated for it, and returns the memory that it needs.
pub(super) fn admit(request: &Request, agreement: &Agreement) -> Result<usize, Failure> {
    let invalid = |why| Err(Failure(NBD_EINVAL, why));
    let (flags, changes) = match request.command {
        NBD_CMD_READ if agreement.structured => (NBD_CMD_FLAG_DF, false),
        NBD_CMD_READ | NBD_CMD_FLUSH | NBD_CMD_CACHE => (0, false),
        NBD_CMD_WRITE | NBD_CMD_TRIM => (0, true),
        NBD_CMD_WRITE_ZEROES => (NBD_CMD_FLAG_NO_HOLE | NBD_CMD_FLAG_FAST_ZERO, true),
        NBD_CMD_BLOCK_STATUS if agreement.block_status => (NBD_CMD_FLAG_REQ_ONE, false),
        _ => return invalid("the command is unknown, or was not negotiated"),
    };
    if request.flags & !(flags | NBD_CMD_FLAG_FUA) != 0 {
        return invalid("a flag does not go with the command");
    }
    if request.command == NBD_CMD_FLUSH {
        return Ok(0);
    }
    check_reservation(agreement)?;
    let volume = agreement.listing.export.disk().info();
    if changes && volume.read_only {
        return Err(READ_ONLY);
    }
    if request.len == 0 {
        return invalid("the request is empty");
    }
    let end = request.offset.checked_add(request.len.into());
    if end.is_none_or(|end| end > volume.size) {
        let writes = matches!(request.command, NBD_CMD_WRITE | NBD_CMD_WRITE_ZEROES);
        return Err(Failure(
            if writes { NBD_ENOSPC } else { NBD_EINVAL },
            PAST_THE_END,
        ));
    }
    if request.has(NBD_CMD_FLAG_FAST_ZERO) && request.has(NBD_CMD_FLAG_NO_HOLE) {
        return Err(NOT_FAST);
    }
    match request.command {
        NBD_CMD_READ | NBD_CMD_WRITE if request.len as usize > MAX_REQUEST_BYTES => Err(TOO_LONG),
        // Part of a block keeps the whole of it in memory.
        NBD_CMD_READ | NBD_CMD_WRITE => {
            let within_block = volume.block_size as usize - 1;
            let span = (request.offset as usize & within_block) + request.len as usize;
            Ok((span + within_block) & !within_block)
        }
        _ => Ok(0),
    }
}

/// An NBD client can neither hold nor register for a reservation, so any shuts it out.
pub(super) fn check_reservation(agreement: &Agreement) -> Result<(), Failure> {
    if agreement.listing.export.reservations().is_restricted() {
        return Err(Failure(
            NBD_EPERM,
            "a SCSI initiator has reserved the volume",
        ));
    }
    Ok(())
}

pub(super) fn changes_data(request: &Request) -> bool {
    matches!(
        request.command,
        NBD_CMD_WRITE | NBD_CMD_TRIM | NBD_CMD_WRITE_ZEROES
    )
}

/// Carries out an admitted request that changes data, once it is its turn.
pub(super) async fn change(
    client: &Client,
    agreement: &Agreement,
    request: Request,
    payload: Option<Payload>,
    place: Place,
) -> Result<Success, Failure> {
    // A reservation that is made after this finds the write pending, and gives it up.
    check_reservation(agreement)?;
    let outcome = match place.turn().await {
        true => execute(&client.at(&place), request, payload).await,
        false => Err(UNFINISHED),
    };
    outcome.or_else(|failure| check_reservation(agreement).and(Err(failure)))
}

/// Carries out an admitted request. A write brings its payload.
pub(super) async fn execute(
    client: &Client,
    request: Request,
    payload: Option<Payload>,
) -> Result<Success, Failure> {
    let (offset, len) = (request.offset, u64::from(request.len));
    let fua = request.has(NBD_CMD_FLAG_FUA);
    match (request.command, payload) {
        (_, Some(payload)) => client.write(payload, fua).await?,
        (NBD_CMD_READ, _) => return Ok(Success::Data(client.read(offset, len as usize).await?)),
        (NBD_CMD_BLOCK_STATUS, _) => return Ok(Success::Extents(extents(client, request).await?)),
        (NBD_CMD_FLUSH, _) => client.flush().await?,
        (NBD_CMD_TRIM, _) => drop(client.discard(offset, len, fua).await?),
        (NBD_CMD_CACHE, _) => client.prefetch(offset, len).await?,
        (NBD_CMD_WRITE_ZEROES, _) if request.has(NBD_CMD_FLAG_FAST_ZERO) => {
            if !client.write_zeroes_fast(offset, len, fua).await? {
                return Err(NOT_FAST);
            }
        }
        (NBD_CMD_WRITE_ZEROES, _) => {
            let keep = request.has(NBD_CMD_FLAG_NO_HOLE);
            let how = if keep {
                Zeroing::KeepAllocated
            } else {
                Zeroing::Deallocate
            };
            client.write_zeroes(offset, len, how, fua).await?;
        }
        (command, None) => unreachable!("command {command} was admitted"),
    }
    Ok(Success::Done)
}

async fn extents(client: &Client, request: Request) -> Result<Vec<[u32; 2]>, IoError> {
    let wanted = if request.has(NBD_CMD_FLAG_REQ_ONE) {
        1
    } else {
        MAX_DESCRIPTORS
    };
    let (mut offset, mut left) = (request.offset, u64::from(request.len));
    let mut descriptors = Vec::new();
    while left > 0 && descriptors.len() < wanted {
        let extent = client.extent(offset, left).await?;
        let len = extent.len.clamp(1, left);
        let state = if extent.hole {
            NBD_STATE_HOLE | NBD_STATE_ZERO
        } else {
            0
        };
        descriptors.push([len as u32, state]);
        (offset, left) = (offset + len, left - len);
    }
    Ok(descriptors)
}
