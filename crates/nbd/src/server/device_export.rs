//! One device, served to one authenticated client at a time: the standby's end of a mirror.
//!
//! It offers FUA and no flush, so every write is durable when it is answered, and a commit takes
//! one round trip. The writes that arrive together share one flush of the device.

use std::future::ready;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hotplate_device::{Buf, Device};
use hotplate_net::{Accepted, CancellationToken, Endpoint, Expect, Transfer};
use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use tokio::time::timeout;

use super::haggling::{greet, next_option};
use crate::wire::*;
use crate::{Link, ServerTls};

/// Reads and flushes in flight.
const MAX_RUNNING: usize = 32;
const MAX_WRITES_PER_FLUSH: usize = 128;
const RECEIVE_BYTES: usize = 128 << 10;
/// How long a new client waits for one that may just be leaving.
const SEAT_PATIENCE: Duration = Duration::from_secs(1);

/// The present client, or else the last.
#[derive(Clone, Debug)]
pub struct Contact {
    pub address: SocketAddr,
    pub is_connected: bool,
    pub last_heard: Instant,
    dismissed: CancellationToken,
}

pub struct DeviceExport {
    device: Arc<dyn Device>,
    tls: ServerTls,
    seat: tokio::sync::Mutex<()>,
    contact: Mutex<Option<Contact>>,
}

/// The right to use the device.
struct Seat<'a> {
    export: &'a DeviceExport,
    dismissed: CancellationToken,
    _held: MutexGuard<'a, ()>,
}

/// The cookies of one read, or of the writes that shared a flush.
type Answer = (Vec<u64>, io::Result<Vec<Bytes>>);

impl DeviceExport {
    pub const MAX_REQUEST_BYTES: u32 = 1 << 20;
    /// A client that has been silent for this long gives way to a new one.
    pub const SILENCE: Duration = Duration::from_secs(3);

    /// Writes are made one after the other, so `device` should take them into memory. One that is
    /// cancelled must have no later effect.
    pub fn new(device: Arc<dyn Device>, tls: ServerTls) -> Self {
        assert!(tls.authenticates_clients(), "anyone could write");
        Self {
            device,
            tls,
            seat: tokio::sync::Mutex::default(),
            contact: Mutex::default(),
        }
    }

    pub fn contact(&self) -> Option<Contact> {
        self.contact.lock().clone()
    }

    /// Serves one connection, from the greeting on.
    pub async fn serve(self: Arc<Self>, accepted: Accepted) -> io::Result<()> {
        let stop = accepted.endpoint.stop.clone();
        let serving = async {
            let link: Link = accepted.endpoint.link(Box::new(accepted.stream));
            let Some((link, seat)) = self.negotiate(link, &accepted.endpoint).await? else {
                return Ok(());
            };
            accepted.endpoint.login.complete();
            let ended = seat.dismissed.run_until_cancelled(self.transmit(link));
            ended.await.unwrap_or(Ok(()))
        };
        stop.run_until_cancelled(serving).await.unwrap_or(Ok(()))
    }

    async fn negotiate(
        &self,
        mut link: Link,
        endpoint: &Endpoint,
    ) -> io::Result<Option<(Link, Seat<'_>)>> {
        greet(&mut link).await?;
        let mut is_authenticated = false;
        loop {
            let (option, data) = next_option(&mut link).await?;
            let mut answer = |kind, data: &[u8]| {
                let mut bytes = Vec::new();
                OptionReplyHeader::encode_with(option, kind, data, &mut bytes);
                link.replies.push_slice(&bytes);
            };
            match ClientOption::parse(option, &data)? {
                ClientOption::Abort | ClientOption::ExportName(_) => return Ok(None),
                ClientOption::StartTls if !is_authenticated => {
                    answer(NBD_REP_ACK, &[]);
                    link = endpoint.link(self.tls.accept(link, RECEIVE_BYTES).await?);
                    is_authenticated = true;
                }
                _ if !is_authenticated => answer(NBD_REP_ERR_TLS_REQD, &[]),
                ClientOption::Info { go, .. } => {
                    let seat = match go {
                        true => self.take_seat(endpoint.peer).await,
                        false => None,
                    };
                    if go && seat.is_none() {
                        answer(NBD_REP_ERR_POLICY, b"another primary is using this standby");
                        continue;
                    }
                    (self.facts().iter()).for_each(|fact| answer(NBD_REP_INFO, &fact.encode()));
                    answer(NBD_REP_ACK, &[]);
                    if let Some(seat) = seat {
                        return Ok(Some((link, seat)));
                    }
                }
                _ => answer(NBD_REP_ERR_UNSUP, &[]),
            }
        }
    }

    fn facts(&self) -> [Info<'static>; 2] {
        [
            Info::Export {
                size: self.device.info().size,
                flags: NBD_FLAG_HAS_FLAGS | NBD_FLAG_SEND_FUA,
            },
            Info::BlockSize {
                minimum: 512,
                preferred: 4096,
                maximum: Self::MAX_REQUEST_BYTES,
            },
        ]
    }

    /// The last client's connection has ended by then, so none of its writes can come later.
    async fn take_seat(&self, address: SocketAddr) -> Option<Seat<'_>> {
        let is_silent = |contact: &Contact| contact.last_heard.elapsed() >= Self::SILENCE;
        if let Some(silent) = self.contact().filter(is_silent) {
            silent.dismissed.cancel();
        }
        let _held = timeout(SEAT_PATIENCE, self.seat.lock()).await.ok()?;
        let dismissed = CancellationToken::new();
        *self.contact.lock() = Some(Contact {
            address,
            is_connected: true,
            last_heard: Instant::now(),
            dismissed: dismissed.clone(),
        });
        Some(Seat {
            export: self,
            dismissed,
            _held,
        })
    }

    fn edit_contact(&self, edit: impl FnOnce(&mut Contact)) {
        if let Some(contact) = &mut *self.contact.lock() {
            edit(contact);
        }
    }

    async fn transmit(&self, mut link: Link) -> io::Result<()> {
        let mut running = FuturesUnordered::<BoxFuture<'_, Answer>>::new();
        let mut unflushed = Vec::new();
        loop {
            let has_room = running.len() < MAX_RUNNING
                && unflushed.len() < MAX_WRITES_PER_FLUSH
                && !link.replies.is_full();
            if has_room && let Some(request) = Request::parse(link.received.bytes())? {
                link.received.consume(Request::LEN);
                self.edit_contact(|contact| contact.last_heard = Instant::now());
                let is_plain = request.flags & !NBD_CMD_FLAG_FUA == 0
                    && request.len <= Self::MAX_REQUEST_BYTES;
                require(is_plain, "a request that was not offered")?;
                match request.command {
                    NBD_CMD_DISC => return link.close().await,
                    NBD_CMD_WRITE => {
                        let data = receive(&mut link, request.len as usize).await?;
                        match self.device.write(request.offset, data).await {
                            Ok(()) => unflushed.push(request.cookie),
                            Err(error) => reply(&mut link, (vec![request.cookie], Err(error))),
                        }
                    }
                    _ => running.push(Box::pin(async move {
                        (vec![request.cookie], self.read(request).await)
                    })),
                }
                continue;
            }
            let expect = match has_room {
                true => Expect::Requests,
                false => Expect::Nothing,
            };
            tokio::select! {
                biased;
                Some(answer) = running.next() => reply(&mut link, answer),
                moved = link.transfer(expect) => if moved? == Transfer::Ended {
                    return Ok(());
                },
                // Nothing more has arrived.
                () = ready(()), if !unflushed.is_empty() => {
                    let cookies = std::mem::take(&mut unflushed);
                    running.push(Box::pin(async {
                        (cookies, self.device.flush().await.map(|()| Vec::new()))
                    }));
                }
            }
        }
    }

    async fn read(&self, request: Request) -> io::Result<Vec<Bytes>> {
        if request.command != NBD_CMD_READ {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let bufs = Buf::spanning(request.len as usize);
        let bufs = self.device.read(request.offset, bufs).await?;
        Ok(bufs.into_iter().map(Buf::freeze).collect())
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        (self.export).edit_contact(|contact| contact.is_connected = false);
    }
}

async fn receive(link: &mut Link, len: usize) -> io::Result<Vec<Bytes>> {
    let mut data = Vec::new();
    for mut buf in Buf::spanning(len) {
        let len = buf.len();
        buf.copy_from_slice(link.peek(len).await?);
        link.received.consume(len);
        data.push(buf.freeze());
    }
    Ok(data)
}

fn reply(link: &mut Link, (cookies, outcome): Answer) {
    let error = match outcome.as_ref().map_err(io::Error::kind) {
        Ok(_) => 0,
        Err(io::ErrorKind::InvalidInput) => NBD_EINVAL,
        Err(_) => NBD_EIO,
    };
    for cookie in cookies {
        let header = Reply::Simple { cookie, error };
        (link.replies).push_slice(header.encode(&mut [0; Reply::MAX_LEN]));
    }
    for piece in outcome.unwrap_or_default() {
        link.replies.push_data(piece);
    }
}
